"""The base models of the stack. To add one, write a `BaseModel` and list it in ``_fitting``."""

from .analog import AnalogSmoother
from .cycles import SimilarCycles
from .ensemble import BaseModels, BasePredictions, Cells, OnlineBaseModels
from .interpolation import Interpolation
from .linear import LinearSmoother
from .protocol import (
    BaseModel,
    Estimate,
    Estimates,
    Prediction,
    Query,
    Surroundings,
    reference_index,
)

__all__ = [
    "AnalogSmoother",
    "BaseModel",
    "BaseModels",
    "BasePredictions",
    "Cells",
    "Estimate",
    "Estimates",
    "Interpolation",
    "LinearSmoother",
    "OnlineBaseModels",
    "Prediction",
    "Query",
    "SimilarCycles",
    "Surroundings",
    "reference_index",
]
