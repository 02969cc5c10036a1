"""Estimators that fill the gaps of a table."""

from ._analog import AnalogHMMImputer

__all__ = ["AnalogHMMImputer"]
