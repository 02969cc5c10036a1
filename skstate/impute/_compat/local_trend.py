"""The Kalman filter of a local linear trend, one column at a time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._runtime.compilation import kernel
from ..._saving.records import saved
from ..._typing import Floats, Integers

#: The weight of the past in the running variance of the innovations.
FORGETTING_FACTOR = 0.95
#: The path closes at least this fraction of its distance to each value.
MIN_PATH_GAIN = 0.02


class TrendEstimates(NamedTuple):
    """From the rows so far. Each is (n_steps, n_columns)."""

    #: The sum of the slopes, drawn slowly to the data. Shocks and seasons hardly move it.
    path: Floats
    level: Floats
    slope: Floats
    slope_variance: Floats
    #: The steps since the last value, or -1 before the first.
    horizon: Floats
    #: The fading sum of the squared standardised innovations, and their weight.
    squares: Floats
    weight: Floats


@saved("impute.local_trend")
@dataclass(frozen=True)
class LocalTrend:
    """Each field is of shape (n_columns,). The last two are the prior of a sequence's slope."""

    level_shock: Floats
    slope_shock: Floats
    slope: Floats
    slope_variance: Floats

    def filter(self, rows: Floats, age: Integers, state: Floats | None = None) -> TrendEstimates:
        """The rows follow ``state``, if it is given, and it is kept up to date."""
        if state is None:
            state = initial_trend_state(len(self.slope))
        parameters = np.array([self.level_shock, self.slope_shock, self.slope, self.slope_variance])
        return TrendEstimates(*_filter(np.ascontiguousarray(rows), age, parameters, state))

    def extrapolation_variance(self, estimates: TrendEstimates) -> Floats:
        """What the error of the slope, and its later shocks, add to a forecast."""
        horizon = np.maximum(estimates.horizon, 0)
        at_origin = np.maximum(estimates.slope_variance - horizon * self.slope_shock, 0)
        return horizon**2 * (at_origin + self.slope_shock * horizon / 3)


def initial_trend_state(n_columns: int) -> Floats:
    """The rows of `TrendEstimates`, the level's variance, its covariance, and a count."""
    return np.zeros((10, n_columns))


@kernel
def _filter(rows: Floats, age: Integers, parameters: Floats, state: Floats) -> Floats:
    """The Kalman filter, whose level is diffuse until the first value."""
    estimates = np.empty((7, len(rows), rows.shape[1]))
    path = state[0]
    level = state[1]
    slope = state[2]
    slope_variance = state[3]
    horizon = state[4]
    squares = state[5]
    weight = state[6]
    level_variance = state[7]
    covariance = state[8]
    count = state[9]
    for t in range(len(rows)):
        for j in range(rows.shape[1]):
            noise = 1 - parameters[0, j]
            if age[t] == 0:
                state[:, j] = 0.0
                horizon[j] = -1.0
            if count[j] > 0:
                horizon[j] += 1
                path[j] += slope[j]
                level[j] += slope[j]
                level_variance[j] += 2 * covariance[j] + slope_variance[j] + parameters[0, j]
                covariance[j] += slope_variance[j]
                slope_variance[j] += parameters[1, j]
            value = rows[t, j]
            if not np.isnan(value):
                if count[j] == 0:
                    level[j] = value
                    level_variance[j] = noise
                    slope[j] = parameters[2, j]
                    slope_variance[j] = parameters[3, j]
                else:
                    innovation = value - level[j]
                    variance = level_variance[j] + noise
                    level[j] += level_variance[j] / variance * innovation
                    slope[j] += covariance[j] / variance * innovation
                    slope_variance[j] -= covariance[j] ** 2 / variance
                    covariance[j] *= noise / variance
                    level_variance[j] *= noise / variance
                    squares[j] = FORGETTING_FACTOR * squares[j] + innovation**2 / variance
                    weight[j] = FORGETTING_FACTOR * weight[j] + 1
                count[j] += 1
                horizon[j] = 0.0
                path[j] += max(1 / count[j], MIN_PATH_GAIN) * (value - path[j])
            for k in range(7):
                estimates[k, t, j] = state[k, j]
    return estimates
