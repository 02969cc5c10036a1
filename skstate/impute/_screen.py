"""Wild values, which no expert should learn from or follow.

A smoother finds them by a running median, as in the Hampel filter but with one limit for a column.
A causal pass can only screen the jumps that would spoil a running statistic for good.
"""

import numpy as np
from scipy.ndimage import median_filter

from .._runtime.compilation import kernel
from .._sequences.packed import Packed
from .._typing import Booleans, Floats, Integers

#: The median is of this many observed values, so up to two wild ones in a row are found.
WINDOW = 5
#: Fewer observed values than this say too little about a column to call any of them wild.
MIN_VALUES = 20
#: A burst is a run of up to half so many wild values, as from a sensor's passing fault. A flood or
#: a heartbeat also lasts a while, so it must be wilder by this factor: no value of sixteen real
#: tables was.
BURST_WINDOW = 201
BURST_FACTOR = 3.0
#: A jump is wild beyond this many mean absolute changes. Heavy-tailed data seldom gets so far.
MAX_JUMP = 50.0
#: A sequence's own changes are known once it has so many values.
MIN_CHANGES = 4
#: More wild values in a row than this are a new level, as for `find_spikes`.
MAX_RUN = 2


def spike_limits(packed: Packed, exempt: Booleans) -> Floats:
    """For each column, the distance from the running median beyond which a value is wild.

    It is ten times a large ordinary distance plus twice the column's central range, so that only
    values far outside the data's own behaviour count. It scales with the column's units.
    """
    limits = np.full(packed.values.shape[1], np.inf)
    for column, cells in enumerate(packed.values.T):
        values = cells[~np.isnan(cells)]
        if len(values) < MIN_VALUES or exempt[column]:
            continue
        central_range = np.subtract(*np.quantile(values, [0.98, 0.02], method="nearest"))
        if central_range > 0:
            large_distance = np.quantile(_distances_to_median(values), 0.97, method="lower")
            limits[column] = 10 * large_distance + 2 * central_range
    return limits


def find_spikes(packed: Packed, limits: Floats, bursts_too: bool = True) -> Booleans:
    """Wild values that stand alone, or come in a burst.

    A spike within two values of a sequence's end might be a shift, as might a burst at its end.
    """
    spikes = np.zeros(packed.values.shape, bool)
    sequence = np.repeat(np.arange(len(packed.lengths)), packed.lengths)
    inner = slice(WINDOW // 2, -(WINDOW // 2))
    for column, cells in enumerate(packed.values.T):
        rows = np.flatnonzero(~np.isnan(cells))
        if len(rows) >= WINDOW and np.ptp(cells[rows]) > limits[column]:
            in_one_sequence = sequence[rows[: 1 - WINDOW]] == sequence[rows[WINDOW - 1 :]]
            wild = _distances_to_median(cells[rows])[inner] > limits[column]
            spikes[rows[inner], column] = in_one_sequence & wild
            if bursts_too:
                burst_limit = BURST_FACTOR * limits[column]
                spikes[rows, column] |= _find_bursts(cells[rows], sequence[rows], burst_limit)
    return spikes


def _find_bursts(values: Floats, sequence: Integers, limit: float) -> Booleans:
    """``values`` are a column's observed ones, and ``sequence`` says which each is in."""
    wild = np.zeros(len(values), bool)
    half = BURST_WINDOW // 2
    bounds = np.flatnonzero(np.diff(sequence, prepend=-1, append=-1))
    ranges = np.maximum.reduceat(values, bounds[:-1]) - np.minimum.reduceat(values, bounds[:-1])
    for number in np.flatnonzero(ranges > limit):
        own = slice(bounds[number], bounds[number + 1])
        medians = median_filter(np.pad(values[own], half, mode="edge"), size=BURST_WINDOW)
        wild[own] = np.abs(values[own] - medians[half:-half]) > limit
    return wild


def _distances_to_median(values: Floats) -> Floats:
    return np.abs(values - median_filter(values, size=WINDOW, mode="mirror"))


def initial_screen(n_columns: int) -> Floats:
    """Four rows: the count, the last value, the sum of absolute changes, and the run of wild."""
    return np.zeros((4, n_columns))


@kernel
def screen_outliers(rows: Floats, age: Integers, typical_change: Floats, state: Floats) -> Floats:
    """The rows with NaN for jumps that are wild by their sequence's changes and by the typical."""
    screened = rows.copy()
    count = state[0]
    last = state[1]
    change_sum = state[2]
    run = state[3]
    for t in range(len(rows)):
        for j in range(rows.shape[1]):
            if age[t] == 0:
                count[j] = 0.0
                change_sum[j] = 0.0
                run[j] = 0.0
            if np.isnan(rows[t, j]):
                continue
            jump = abs(rows[t, j] - last[j]) if count[j] > 0 else 0.0
            usual = max(change_sum[j] / max(count[j] - 1, 1.0), typical_change[j])
            if count[j] >= MIN_CHANGES and run[j] < MAX_RUN and jump > MAX_JUMP * usual:
                screened[t, j] = np.nan
                run[j] += 1
            else:
                count[j] += 1
                last[j] = rows[t, j]
                change_sum[j] += jump
                run[j] = 0.0
    return screened
