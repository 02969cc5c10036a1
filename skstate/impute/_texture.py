"""What a column's own differences say: its spikes, its noise, and how lively it is just now."""

import numpy as np
from scipy.ndimage import median_filter

from .._runtime.compilation import kernel
from .._sequences.packed import Packed
from .._typing import Booleans, Floats, Integers

#: The weight that a local mean gives to the past at each new amount.
FADING = 0.9


def _departures(column: Floats) -> Floats:
    """How far each value is from the median of the five around it."""
    return np.abs(column - median_filter(column, size=5, mode="mirror"))


def spike_limits(packed: Packed) -> Floats:
    """For each column, the departure beyond which a value is wild. It need not be standardised."""
    limits = np.full(packed.values.shape[1], np.inf)
    for number, column in enumerate(packed.values.T):
        column = column[~np.isnan(column)]
        if len(column) >= 20:
            spread = np.subtract(*np.quantile(column, [0.98, 0.02], method="nearest"))
            limit = 10 * np.quantile(_departures(column), 0.97, method="lower") + 2 * spread
            limits[number] = limit if spread > 0 else np.inf
    return limits


def find_spikes(packed: Packed, limits: Floats) -> Booleans:
    """Wild values that stand alone. One within two values of a sequence's end might be a shift."""
    spikes = np.zeros(packed.values.shape, bool)
    sequence = np.repeat(np.arange(len(packed.lengths)), packed.lengths)
    for number, column in enumerate(packed.values.T):
        rows = np.flatnonzero(~np.isnan(column))
        if len(rows) >= 5 and np.ptp(column[rows]) > limits[number]:
            inside = sequence[rows[:-4]] == sequence[rows[4:]]
            spikes[rows[2:-2], number] = inside & (_departures(column[rows])[2:-2] > limits[number])
    return spikes


def _mean_change(packed: Packed, lag: int, power: int) -> Floats:
    """NaN for a column that has no two values so far apart."""
    changes = np.abs(packed.values[lag:] - packed.values[:-lag])[packed.age[lag:] >= lag] ** power
    count = np.count_nonzero(~np.isnan(changes), axis=0)
    return np.nansum(changes, axis=0) / np.where(count, count, np.nan)


def noise_range(packed: Packed) -> tuple[Floats, Floats]:
    """The variance of white noise in each column if the signal is rough, and if it is smooth."""
    one, two = (_mean_change(packed, lag, 2) / 2 for lag in (1, 2))
    rough, smooth = np.minimum(2 * one - two, one), (4 * one - two) / 3
    return np.nan_to_num(rough).clip(0), np.nan_to_num(smooth, nan=np.inf).clip(0)


def typical_change(packed: Packed) -> Floats:
    return np.maximum(np.nan_to_num(_mean_change(packed, 1, 1), nan=1.0), 1e-9)


def changes(packed: Packed, typical: Floats) -> Floats:
    """Each cell's distance from the one before, as a multiple of the typical; NaN if unknown."""
    moves = np.abs(np.diff(packed.values, axis=0, prepend=np.nan)) / typical
    moves[packed.bounds[:-1]] = np.nan
    return moves


def local_mean(amounts: Packed, causal: bool) -> Floats:
    """A fading mean of the nearby amounts in each column. With few of them, it tends to 1."""
    tally = np.zeros((2, amounts.values.shape[1]))
    sums = accumulate(amounts.values, amounts.age, tally)
    if not causal:
        later = accumulate(amounts.values[::-1].copy(), amounts.remaining[::-1].copy(), tally)[::-1]
        sums[:-1] += later[1:] * (amounts.remaining[:-1] > 0)[:, None, None]
    return to_mean(sums)


def to_mean(sums: Floats) -> Floats:
    return (sums[:, 0] + 0.5) / (sums[:, 1] + 0.5)


@kernel
def accumulate(amounts: Floats, age: Integers, tally: Floats) -> Floats:
    """Fading sums of the amounts so far, and of their count. They carry on in ``tally``."""
    sums = np.empty((len(amounts), 2, amounts.shape[1]))
    for t in range(len(amounts)):
        for a in range(amounts.shape[1]):
            if age[t] == 0:
                tally[0, a], tally[1, a] = 0.0, 0.0
            if not np.isnan(amounts[t, a]):
                tally[0, a] = FADING * tally[0, a] + amounts[t, a]
                tally[1, a] = FADING * tally[1, a] + 1
            sums[t, 0, a], sums[t, 1, a] = tally[0, a], tally[1, a]
    return sums
