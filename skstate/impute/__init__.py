"""Estimators that fill the gaps of a table."""

from ._analog import AnalogHMMImputer
from ._kalman import KalmanImputer

__all__ = ["AnalogHMMImputer", "KalmanImputer"]
