"""Estimators that fill the gaps of a table.

An imputer is a line of stages, each in a module of its own:

1. ``_column_types`` and ``_scaler``: from the caller's columns to standard units.
2. ``_base_models``: several estimates of every cell.
3. ``_stacking``: their weighted mean.
4. ``_calibration``: the predictive distribution around it.
5. ``_column_types`` again, and ``_bounds``: the values that a column can take.

``_stack`` runs stages 2 to 4 and ``_fitting`` learns them. ``_stages`` wraps them in 1 and 5.
"""

from ._analog import AnalogHMMImputer
from ._kalman import KalmanImputer

__all__ = ["AnalogHMMImputer", "KalmanImputer"]
