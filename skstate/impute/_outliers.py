"""Spike detection by a running median, as in the Hampel filter but with one limit for a column."""

import numpy as np
from scipy.ndimage import median_filter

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
