"""The local linear trend model of one column at a time (Harvey 1989, section 2.3).

``value = level + noise``; the level moves by the slope and a shock, and the slope by a shock.
Every variance is a multiple of one that is estimated as the filter runs, so the size of a series
does not matter.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from .._runtime.compilation import kernel
from .._saving.records import saved
from .._sequences.packed import Packed
from .._typing import Floats, Integers

#: The candidates for the variance of the level's shock; the noise has the rest of 1.
LEVEL_SHOCKS = (0.0, 0.01, 0.1, 0.5, 1.0)
#: And for that of the slope's, from a straight line to one that bends within a few steps.
SLOPE_SHOCKS = (0.0, 1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1.0)
#: A slope that moves must bring the forecast error down to this fraction of a fixed one's.
BENDING_MARGIN = 0.95
#: Forecasts are scored up to this fraction of a sequence ahead, so that no season passes for a
#: slope, and from origins after this fraction of it.
MAX_HORIZON = 0.2
BURN_IN = 0.3
#: The variance of a slope of which nothing is known.
DIFFUSE = 1e6
#: A new sequence's slope may differ by this fraction from the typical, even if none has so far.
SLOPE_TOLERANCE = 0.25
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


def fit_local_trend(column: Packed) -> tuple[LocalTrend, float]:
    """The model of one column, and its forecast error over that of the best without a slope."""
    shocks = np.array(list(product(LEVEL_SHOCKS, SLOPE_SHOCKS))).T
    zeros = np.zeros(shocks.shape[1])
    errors = _forecast_errors(LocalTrend(shocks[0], shocks[1], zeros, zeros + DIFFUSE), column)
    best = np.argmin(np.where(shocks[1] > 0, errors / BENDING_MARGIN, errors))
    model = _with_prior(shocks[0, [best]], shocks[1, [best]], column)
    zeros = np.zeros(len(LEVEL_SHOCKS))
    flat = _forecast_errors(LocalTrend(np.array(LEVEL_SHOCKS), zeros, zeros, zeros), column)
    return model, float(errors[best] / flat.min())


def _forecast_errors(candidates: LocalTrend, column: Packed) -> Floats:
    """Each candidate's RMSE from rolling origins: a geometric mean over sequences and horizons."""
    values = column.values
    age = column.age
    remaining = column.remaining
    estimates = candidates.filter(np.repeat(values, len(candidates.slope), axis=1), age)
    length = age + remaining + 1
    is_origin = column.observed[:, 0] & (age >= BURN_IN * length) & (estimates.weight[:, 0] > 0)
    logs = [np.zeros((1, len(candidates.slope)))]
    for horizon in 2 ** np.arange(int(np.log2(max(MAX_HORIZON * length.max(), 1))) + 1):
        origins = np.flatnonzero(is_origin & (remaining >= horizon))
        origins = origins[column.observed[origins + horizon, 0]]
        if len(origins):
            forecasts = estimates.level[origins] + horizon * estimates.slope[origins]
            squares = (forecasts - values[origins + horizon]) ** 2
            starts = np.unique(origins - age[origins], return_index=True)[1]
            logs.append(np.log(np.add.reduceat(squares, starts) + 1e-12))
    return np.exp(np.concatenate(logs).mean(axis=0) / 2)


def _with_prior(level_shock: Floats, slope_shock: Floats, column: Packed) -> LocalTrend:
    """Centre the prior on the sequences' last slopes, which later rows would start from."""
    diffuse = LocalTrend(level_shock, slope_shock, np.zeros(1), np.full(1, DIFFUSE))
    estimates = diffuse.filter(column.values, column.age)
    ends = column.bounds[1:] - 1
    ends = ends[estimates.weight[ends, 0] > 1]
    if not len(ends):
        return diffuse
    slopes = estimates.slope[ends]
    slope = np.median(slopes, axis=0)
    variances = estimates.squares[ends] / estimates.weight[ends] + 1e-12
    deviations = ((slopes - slope) ** 2 + (SLOPE_TOLERANCE * slope) ** 2) / variances
    variance = np.mean(deviations, axis=0) + np.median(estimates.slope_variance[ends]) / len(ends)
    return LocalTrend(level_shock, slope_shock, slope, np.minimum(variance, DIFFUSE))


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
