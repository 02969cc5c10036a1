"""Estimators that fill the gaps of a table.

An imputer is a line of stages, each in a module of its own:

1. ``_column_types`` and ``_scaler``: from the caller's columns to standard units.
2. ``_normaliser``: without each sequence's own level and scale, and without the ``_seasons``.
3. ``_base_models`` and ``_network``: several estimates of every cell.
4. ``_stacking``: their weighted mean.
5. ``_calibration``: the predictive distribution around it.
6. ``_trend``: the gaps at the ends of a column that has a trend.
7. ``_column_types`` again, and ``_bounds``: the values that a column can take.

``_stack`` runs stages 2 to 6 and ``_fitting`` learns them. ``_stages`` wraps them in 1 and 7.
"""

from ._analog import AnalogHMMImputer
from ._kalman import KalmanImputer

__all__ = ["AnalogHMMImputer", "KalmanImputer"]
