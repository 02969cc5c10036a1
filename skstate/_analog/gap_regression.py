"""Locally weighted ridge regression of a whole gap on the rows at its two edges.

The HMM crosses a gap a step at a time, so it forgets how the stretch began: its pace and its
amplitude. Here an analog is a whole window of the catalog, as long as the gap and its edges. The
windows whose edges are nearest give a mean, and a linear correction for what still differs.

The measurements below are of gaps of 50 and 100 frames, in eight walks of the CMU motion capture.
"""

import numpy as np

from .._runtime.progress import chunks
from .._sequences.packed import Packed
from .._typing import Booleans, Floats, Integers
from .catalog import Catalog

#: Edges tell of a gap only if the dynamics are nearly deterministic. Catalogs with a mean forecast
#: error of 0.04, in standard units, gained; those with 0.27 and 0.42 gained nothing or lost 3%.
MAX_FORECAST_MSE = 0.1
#: A shorter run of empty rows is left to the autoregression, which needs no search.
MIN_GAP = 10
#: An edge has so many rows, whose weight falls by a factor of e in so many. Edges half as long did
#: as well, and edges twice as long 3% worse.
EDGE_ROWS = 10
EDGE_DECAY = 3.0
#: Each edge must have this fraction of its weight observed. The HMM makes more of sparse rows,
#: since it gathers evidence from further away.
MIN_EDGE_COVERAGE = 0.4
#: The regression is on so many windows. Twice as many did 1% worse, and four times 2%.
N_NEIGHBORS = 200
#: They are local only as a small part of all the windows. Past the maximum, evenly spaced ones
#: are searched, which bounds the time for a gap.
MIN_WINDOWS = 5 * N_NEIGHBORS
MAX_WINDOWS = 20_000
#: The ridge, as a multiple of the neighbours' mean squared distance, so that it also restrains
#: extrapolation to edges unlike any of theirs. The error varies by 1% from 0.001 to 0.015.
RIDGE = 0.002


def regress_gaps(catalog: Catalog, packed: Packed, excluded_states: Integers) -> Floats:
    """An estimate of each long run of empty rows that has good edges, and NaN for all other rows.

    ``excluded_states`` is that of `Observations`. No window overlaps those of a gap or its edges.
    """
    estimate = np.full(packed.values.shape, np.nan)
    ends = catalog.trajectory_ends
    if ends is None or catalog.forecast_mse.mean() > MAX_FORECAST_MSE:
        return estimate
    states = np.arange(len(catalog.values))
    n_later_states = ends[np.searchsorted(ends, states)] - states
    age = packed.age
    remaining = packed.remaining
    starts, stops = _long_gaps(packed)
    gap_cost = 2 * EDGE_ROWS * catalog.values[:MAX_WINDOWS].size
    for span in chunks("gaps", len(starts), gap_cost):
        for start, stop in zip(starts[span], stops[span], strict=True):
            first = start - min(EDGE_ROWS, age[start])
            steps = slice(first, stop + min(EDGE_ROWS, remaining[stop - 1]))
            rows = packed.values[steps]
            gap = slice(start - first, stop - first)
            observed = ~np.isnan(rows)
            if not (_is_covered(observed[: gap.start][::-1]) and _is_covered(observed[gap.stop :])):
                continue
            windows = _find_windows(n_later_states, len(rows), excluded_states[steps])
            if len(windows) >= MIN_WINDOWS:
                estimate[start:stop] = _regress_gap(catalog.values, windows, rows, gap)
    return estimate


def _long_gaps(packed: Packed) -> tuple[Integers, Integers]:
    """The starts and stops of the runs of `MIN_GAP` or more empty rows inside a sequence."""
    nonempty = np.flatnonzero(packed.observed.any(axis=1))
    distances = np.diff(nonempty)
    chosen = (distances > MIN_GAP) & (distances <= packed.remaining[nonempty[:-1]])
    return nonempty[:-1][chosen] + 1, nonempty[1:][chosen]


def _is_covered(observed: Booleans) -> bool:
    """Whether enough of an edge is observed. Its rows are in order of distance from the gap."""
    row_weights = np.exp(-np.arange(EDGE_ROWS) / EDGE_DECAY)
    observed_weight = observed.mean(axis=1) @ row_weights[: len(observed)]
    return bool(observed_weight >= MIN_EDGE_COVERAGE * row_weights.sum())


def _find_windows(n_later_states: Integers, length: int, excluded_states: Integers) -> Integers:
    """The first states of the windows that lie within one trajectory and have no excluded state."""
    usable = n_later_states >= length - 1
    for low, high in excluded_states:
        if high > low:
            usable[max(low - length + 1, 0) : high] = False
    windows = np.flatnonzero(usable)
    return windows[:: len(windows) // MAX_WINDOWS + 1]


def _regress_gap(values: Floats, windows: Integers, rows: Floats, gap: slice) -> Floats:
    """Estimate ``rows[gap]`` from the windows of ``values`` that start at ``windows``."""
    offsets = np.arange(len(rows))
    rows_from_gap = np.maximum(gap.start - 1 - offsets, offsets - gap.stop).clip(0)
    row_weights = np.exp(-rows_from_gap / EDGE_DECAY)
    observed = ~np.isnan(rows)
    squared_distances = np.zeros(len(windows))
    for step in np.flatnonzero(observed.any(axis=1)):
        differences = values.take(windows + step, axis=0) - np.nan_to_num(rows[step])
        squared_distances += differences**2 @ (row_weights[step] * observed[step])
    nearest = np.argpartition(squared_distances, N_NEIGHBORS)[:N_NEIGHBORS]
    neighbors = windows[nearest]
    squared_distances = squared_distances[nearest]
    weights = np.exp(-squared_distances / (np.median(squared_distances) + 1e-12))
    weights /= weights.sum()

    # The dual form: the estimate is a weighted sum of the windows, however many cells an edge has.
    steps, features = np.nonzero(observed)
    inputs = values[neighbors[:, None] + steps, features] - rows[steps, features]
    inputs *= np.sqrt(row_weights[steps])
    input_mean = weights @ inputs
    inputs = (inputs - input_mean) * np.sqrt(weights)[:, None]
    ridge = RIDGE * weights @ squared_distances + 1e-12
    gram = inputs @ inputs.T + ridge * np.eye(N_NEIGHBORS)
    weights -= np.sqrt(weights) * np.linalg.solve(gram, inputs @ input_mean)
    estimate = np.zeros(rows[gap].shape)
    for weight, neighbor in zip(weights, neighbors, strict=True):
        estimate += weight * values[neighbor:][gap]
    return estimate
