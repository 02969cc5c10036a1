"""Statistics of a column's own differences: its variogram's nugget, and its local volatility."""

import numpy as np

from .._runtime.compilation import kernel
from .._sequences.gaps import distances_to_data, interpolate
from .._sequences.packed import Packed
from .._typing import Floats, Integers

#: The slowest running mean keeps 0.99 of its past at each value, which in so many leaves 1e-9.
RUNNING_MEAN_MEMORY = 2000
#: A local mean also sees this many amounts of 1, which is all it has far from data.
PRIOR_COUNT = 0.5
#: An autocorrelation needs so many pairs of successive cells, or else counts as 0.
MIN_CHANGES = 10


def nugget_range(packed: Packed) -> tuple[Floats, Floats]:
    """The variance of white noise in each column, by extrapolating the variogram to lag 0.

    The first is for a rough signal, whose variogram is linear, and the second for a smooth one,
    whose variogram is quadratic. The truth usually lies between.
    """
    at_one = _mean_change(packed, lag=1, power=2) / 2
    at_two = _mean_change(packed, lag=2, power=2) / 2
    linear = np.minimum(2 * at_one - at_two, at_one)
    quadratic = (4 * at_one - at_two) / 3
    return np.nan_to_num(linear).clip(0), np.nan_to_num(quadratic, nan=np.inf).clip(0)


def typical_change(packed: Packed) -> Floats:
    """Each column's mean absolute change in one step."""
    return np.maximum(np.nan_to_num(_mean_change(packed, lag=1, power=1), nan=1.0), 1e-9)


def variance_and_autocorrelation(residuals: Packed) -> tuple[Floats, Floats]:
    """Each column's, around 0. The second is at lag 1, and never negative."""
    values = residuals.values
    n_observed = np.maximum(residuals.observed.sum(axis=0), 1)
    variance = np.nansum(values**2, axis=0) / n_observed + 1e-6
    changes = np.diff(values, axis=0)[residuals.age[1:] > 0]
    n_changes = np.count_nonzero(~np.isnan(changes), axis=0)
    semivariance = np.nansum(changes**2, axis=0) / np.maximum(2 * n_changes, 1) + 1e-6
    return variance, np.maximum(1 - semivariance / variance, 0) * (n_changes >= MIN_CHANGES)


def related_columns(packed: Packed, count: int) -> tuple[Integers, Floats]:
    """For each column the ``count`` others most like it, and the sign of each one's correlation.

    Values and changes count alike, since columns that merely share a trend are of little help.
    """
    filled = interpolate(packed)
    likeness = np.zeros((filled.shape[1], filled.shape[1]))
    for values in (filled - filled.mean(axis=0), np.diff(filled, axis=0)[packed.age[1:] > 0]):
        unit = values / np.sqrt(np.sum(values**2, axis=0) + 1e-12)
        likeness += unit.T @ unit
    strength = np.abs(likeness).round(9)  # so that equal columns tie
    np.fill_diagonal(strength, -1)
    related = np.argsort(-strength, axis=1, kind="stable")[:, : min(count, len(strength) - 1)]
    return related, np.where(np.take_along_axis(likeness, related, 1) < 0, -1.0, 1.0)


def later_sums(amounts: Packed, forgetting: float) -> Floats:
    """The `fading_sums` of the amounts after each step, in its own sequence."""
    remaining = amounts.remaining
    carried = np.zeros((2, amounts.values.shape[1]))
    sums = fading_sums(amounts.values[::-1].copy(), remaining[::-1].copy(), carried, forgetting)
    return np.roll(sums[::-1], -1, axis=0) * (remaining > 0)[:, None, None]


def mean_from_sums(sums: Floats) -> Floats:
    """The means for what `fading_sums` returns."""
    return (sums[:, 0] + PRIOR_COUNT) / (sums[:, 1] + PRIOR_COUNT)


@kernel
def fading_sums(amounts: Floats, age: Integers, carried: Floats, forgetting: float) -> Floats:
    """Of shape (n_steps, 2, n_columns): the weighted sum of the amounts so far, and their weight.

    The past keeps ``forgetting`` of its weight at each new amount. ``carried`` has those of the
    step before, and is kept up to date.
    """
    sums = np.empty((len(amounts), 2, amounts.shape[1]))
    for t in range(len(amounts)):
        for j in range(amounts.shape[1]):
            if age[t] == 0:
                carried[0, j] = 0.0
                carried[1, j] = 0.0
            if not np.isnan(amounts[t, j]):
                carried[0, j] = forgetting * carried[0, j] + amounts[t, j]
                carried[1, j] = forgetting * carried[1, j] + 1
            sums[t, 0, j] = carried[0, j]
            sums[t, 1, j] = carried[1, j]
    return sums


def _mean_change(packed: Packed, lag: int, power: int) -> Floats:
    """NaN for a column that has no two values so far apart."""
    changes = np.abs(packed.values[lag:] - packed.values[:-lag])[packed.age[lag:] >= lag] ** power
    count = np.count_nonzero(~np.isnan(changes), axis=0)
    return np.nansum(changes, axis=0) / np.where(count, count, np.nan)


def sequence_sizes(packed: Packed) -> tuple[Floats, Floats]:
    """Each sequence's mean absolute change in a step that has one, and its standard deviation.

    Both are (n_sequences, n_columns). A change across a gap counts as a random walk's would. The
    typical sequence's change counts as one more, on a log scale, and stands in for none.
    """
    starts = packed.bounds[:-1]
    elapsed = np.roll(distances_to_data(packed)[0], 1, axis=0) + 1
    elapsed[starts] = 0
    previous = np.take_along_axis(packed.values, np.arange(len(packed))[:, None] - elapsed, axis=0)
    counted = packed.observed & (elapsed > 0)
    changes = np.where(counted, np.abs(packed.values - previous) / np.sqrt(elapsed.clip(1)), 0.0)
    sums = np.add.reduceat(changes, starts)
    counts = np.add.reduceat(changes > 0, starts, dtype=np.int64)
    logs = np.log(np.where(counts > 0, sums, 1.0) / counts.clip(1))
    typical = np.sum(counts * logs, axis=0) / counts.sum(axis=0).clip(1)
    n_observed = np.add.reduceat(packed.observed, starts, dtype=np.int64).clip(1)
    means = np.add.reduceat(np.nan_to_num(packed.values), starts) / n_observed
    squares = np.nan_to_num(packed.values - np.repeat(means, packed.lengths, axis=0)) ** 2
    spread = np.sqrt(np.add.reduceat(squares, starts) / n_observed)
    return np.exp((counts * logs + typical) / (counts + 1)), spread
