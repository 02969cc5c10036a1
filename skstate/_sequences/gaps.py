"""The gaps of packed sequences: find them, bridge them, and make more that look like them."""

from typing import NamedTuple

import numpy as np

from .._typing import Booleans, Floats, Integers
from .packed import Packed, ranges

#: A table without gaps gets runs of its median sequence length divided by this.
_DEFAULT_RUN_DIVISOR = 20
#: The limits on the length of those runs.
_MIN_DEFAULT_RUN = 2
_MAX_DEFAULT_RUN = 20


class Runs(NamedTuple):
    """Maximal runs of marked cells down a column, none of which crosses into another sequence.

    Each field has shape (n_runs,).
    """

    column: Integers
    start: Integers
    length: Integers


def find_runs(marked: Booleans, bounds: Integers) -> Runs:
    """Run-length encode a mask of shape (n_steps, n_features), one column after another."""
    is_first = marked.copy()
    is_first[1:] &= ~marked[:-1]
    is_first[bounds[:-1]] = marked[bounds[:-1]]
    is_last = marked.copy()
    is_last[:-1] &= ~marked[1:]
    is_last[bounds[1:] - 1] = marked[bounds[1:] - 1]
    column, start = np.nonzero(is_first.T)
    stop = np.nonzero(is_last.T)[1] + 1
    return Runs(column, start, stop - start)


def paint(runs: Runs, shape: tuple[int, ...], amount: Integers | int = 1) -> Integers:
    """Add up ``amount`` over the cells of each run, in an array of (n_steps, n_features)."""
    edges = np.zeros((shape[0] + 1, shape[1]), np.int32)
    # With a flat index and one dtype, ``at`` is far faster.
    amounts = np.broadcast_to(np.asarray(amount, np.int32), runs.start.shape)
    np.add.at(edges.ravel(), runs.start * shape[1] + runs.column, amounts)
    np.subtract.at(edges.ravel(), (runs.start + runs.length) * shape[1] + runs.column, amounts)
    return np.cumsum(edges[:-1], axis=0, dtype=np.int32)


def gap_lengths(missing: Booleans, bounds: Integers) -> Integers:
    """For each cell, the length of the gap that it is in; 0 if it is observed."""
    runs = find_runs(missing, bounds)
    return paint(runs, missing.shape, runs.length)


def distances_to_data(packed: Packed) -> tuple[Integers, Integers]:
    """The steps from each cell to the previous observed cell of its column, and to the next.

    Both have shape (n_steps, n_features). They are 0 at an observed cell, and -1 where the
    sequence has no such cell.
    """
    to_previous, to_next = np.zeros((2, *packed.values.shape), np.int32)
    for j, column in enumerate(packed.values.T):
        steps = np.flatnonzero(np.isnan(column))
        next_bound = np.searchsorted(packed.bounds, steps, side="right")
        rank = np.arange(len(steps))
        # Within one gap, a step's number less its rank among the missing ones stays the same.
        gap = steps - rank
        before = steps - (rank - np.searchsorted(gap, gap)) - 1
        after = steps + (np.searchsorted(gap, gap, side="right") - rank)
        to_previous[steps, j] = np.where(
            before >= packed.bounds[next_bound - 1], steps - before, -1
        )
        to_next[steps, j] = np.where(after < packed.bounds[next_bound], after - steps, -1)
    return to_previous, to_next


def interpolate(packed: Packed, causal: bool = False) -> Floats:
    """Linear interpolation across gaps, level at the ends, and 0 where a sequence lacks the column.

    If ``causal``, the last observation carried forward, and 0 before the first.
    """
    to_previous, to_next = distances_to_data(packed)
    filled = packed.values.copy()
    step, column = np.nonzero(to_previous != 0)
    before = to_previous[step, column]
    earlier = np.where(before < 0, 0.0, packed.values[step - np.maximum(before, 0), column])
    if causal:
        filled[step, column] = earlier
        return filled
    after = to_next[step, column]
    later = np.where(after < 0, earlier, packed.values[step + np.maximum(after, 0), column])
    weight = np.where(before < 0, 1.0, before / np.maximum(before + after, 1))
    filled[step, column] = earlier + weight * (later - earlier)
    return filled


def sample_gap_mask(packed: Packed, fraction: float, rng: np.random.Generator) -> Booleans:
    """Choose about ``fraction`` of the observed cells, in gaps shaped like the table's own.

    A shape is a length and the columns that are missing together for just that long. Shapes are
    drawn from the table's and laid down at random, so only columns that have gaps get more. A
    table with no gaps gets single cells, runs in one column and runs of whole rows.
    """
    observed = packed.observed
    runs = find_runs(~observed & observed.any(axis=0), packed.bounds)
    for shapes in (runs, _default_shapes(packed)):
        hidden = observed & _scatter(shapes, packed, fraction, rng)
        if hidden.any():
            return hidden
    hidden.flat[rng.choice(np.flatnonzero(observed))] = True
    return hidden


def _default_shapes(packed: Packed) -> Runs:
    """Single cells, runs in one column and runs of whole rows, which cover as many cells each.

    ``start`` only tells shapes apart.
    """
    n_features = packed.values.shape[1]
    typical = np.median(packed.lengths) // _DEFAULT_RUN_DIVISOR
    length = int(np.clip(typical, _MIN_DEFAULT_RUN, _MAX_DEFAULT_RUN))
    columns = np.tile(np.arange(n_features), length + 2)
    start = np.minimum(np.arange(len(columns)), (length + 1) * n_features)
    return Runs(columns, start, np.where(start < length * n_features, 1, length))


def _scatter(runs: Runs, packed: Packed, fraction: float, rng: np.random.Generator) -> Booleans:
    """Mark about ``fraction`` of the cells in the columns of ``runs``, with copies of their shapes.

    Runs that have the same start and length form one shape.
    """
    if not len(runs.start):
        return np.zeros(packed.values.shape, bool)
    n_steps = len(packed)
    # The factor exceeds every length, so that each pair of start and length has its own key.
    key = runs.start * (n_steps + _MAX_DEFAULT_RUN + 1) + runs.length
    order = np.argsort(key, kind="stable")
    _, first_run, width = np.unique(key[order], return_index=True, return_counts=True)
    # No gap takes more than half a sequence, nor so much of the table that one gap is the score.
    max_length = max(1, min(packed.lengths.max() // 2, int(fraction * n_steps)))
    length = np.minimum(runs.length[order][first_run], max_length)

    n_cells = fraction * n_steps * len(np.unique(runs.column))
    n_gaps = int(np.ceil(n_cells / np.mean(length * width)))
    # Systematic sampling of the sorted lengths, so that rare long gaps keep their proportion.
    ranks = ((np.arange(n_gaps) + rng.random()) * len(first_run) / n_gaps).astype(np.int64)
    shape = np.argsort(length, kind="stable")[ranks]

    start = rng.integers(n_steps, size=n_gaps)
    sequence = np.searchsorted(packed.bounds, start, side="right") - 1
    gap_length = np.minimum(length[shape], np.maximum(packed.lengths[sequence] // 2, 1))
    start = np.minimum(start, packed.bounds[sequence + 1] - gap_length)
    gap_width = width[shape]
    members = order[ranges(first_run[shape], gap_width)]
    placed = Runs(
        runs.column[members], np.repeat(start, gap_width), np.repeat(gap_length, gap_width)
    )
    return paint(placed, packed.values.shape) > 0
