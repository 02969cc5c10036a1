"""Estimators that fill the gaps of a table.

    columns -> screen -> adjustments -> experts ----------> blend -------> valid values
    types,     wild      panel levels,  structural, linear, weights and    bounds
    scales     values    seasons        analog, network     intervals

``_pipeline`` runs the middle of that line, and ``_typed_model`` its two ends. ``_selection`` learns
it, and every choice is judged by ``_holdout``.
"""

from . import _compat  # noqa: F401
from ._analog import AnalogHMMImputer
from ._kalman import KalmanImputer

__all__ = ["AnalogHMMImputer", "KalmanImputer"]
