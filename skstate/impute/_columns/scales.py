"""Box-Cox scales for non-negative columns: linear, square root and logarithm. Each keeps 0 at 0."""

import numpy as np

from ..._typing import Floats

SCALES = ("linear", "sqrt", "log")
#: A column with this fraction of zeros is intermittent.
MIN_ZEROS = 0.2
#: Keeps a variance finite.
MAX_VALUE = 1e150


def to_scale(scale: str, values: Floats, unit: Floats | float) -> Floats:
    """``unit`` is a small value of the column, below which the logarithm turns linear."""
    if scale == "linear":
        return values
    return np.sqrt(values / unit) if scale == "sqrt" else np.log1p(values / unit)


def from_scale(scale: str, encoded: Floats, unit: Floats | float, knee: Floats | float) -> Floats:
    """The inverse of `to_scale`, continued along its tangent beyond ``knee``.

    The data says nothing of a tail far beyond it, and an exponential one would swamp the mean.
    """
    if scale == "linear":
        return encoded
    below = np.minimum(encoded, knee)
    with np.errstate(over="ignore"):
        if scale == "sqrt":
            values: Floats = unit * below * (2 * encoded - below)
        else:
            below = np.minimum(below, 700)  # or infinity would meet 0
            values = unit * (np.expm1(below) + np.exp(below) * (encoded - below))
    return np.minimum(values, MAX_VALUE)


def log_derivative(scale: str, values: Floats, unit: Floats) -> Floats:
    """That of `to_scale`. A square root's is infinite at 0, where it is taken at ``unit``."""
    if scale == "linear":
        return np.zeros(values.shape)
    if scale == "sqrt":
        return -np.log(2 * unit * np.sqrt(np.where(values > 0, values / unit, 1.0)))
    return -np.log(values + unit)


def is_intermittent(values: Floats) -> bool:
    """Whether observed values are often exactly 0."""
    return bool(np.mean(values == 0) >= MIN_ZEROS)


def small_unit(values: Floats) -> float:
    """A hundredth of the least value; or if there are zeros, the lower quartile of the others."""
    positive = values[values > 0]
    if len(positive) == len(values):
        return float(positive.min() / 100)
    return float(np.quantile(positive, 0.25)) if len(positive) else 1.0
