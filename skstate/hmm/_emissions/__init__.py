"""Emission distributions: one class in one file each. No code outside names a particular one.

Each emission models a group of columns, and the groups are independent given the state.
"""

from .bound import BoundEmission, RowScorer
from .gaussian import GaussianEmission
from .protocol import Emission, Masks, ParameterDict, Shapes
from .selection import (
    CHAIN_PARAMETERS,
    PARAMETERS,
    PROBABILITIES,
    by_column,
    choose_emissions,
    placeholder_rows,
    resolve_emissions,
)

__all__ = [
    "CHAIN_PARAMETERS",
    "PARAMETERS",
    "PROBABILITIES",
    "BoundEmission",
    "Emission",
    "GaussianEmission",
    "Masks",
    "ParameterDict",
    "RowScorer",
    "Shapes",
    "by_column",
    "choose_emissions",
    "placeholder_rows",
    "resolve_emissions",
]
