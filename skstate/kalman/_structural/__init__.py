"""Structural time series models of one column each (Harvey 1989), and their likelihood."""

from .learning import StructuralFit, fit_structural
from .model import StructuralModel
from .recursions import Filtered, StructuralState

__all__ = ["Filtered", "StructuralFit", "StructuralModel", "StructuralState", "fit_structural"]
