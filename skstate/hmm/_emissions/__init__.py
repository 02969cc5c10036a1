"""Emission distributions: one class in one file each. No code outside names a particular one.

Each emission models a group of columns, and the groups are independent given the state.
"""

from .bound import BoundEmission, RowScorer
from .protocol import Emission, Masks, ParameterDict, Shapes
from .selection import CHAIN_PARAMETERS, choose_emissions, placeholder_rows

__all__ = [
    "CHAIN_PARAMETERS",
    "BoundEmission",
    "Emission",
    "Masks",
    "ParameterDict",
    "RowScorer",
    "Shapes",
    "choose_emissions",
    "placeholder_rows",
]
