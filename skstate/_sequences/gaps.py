"""The gaps of packed sequences: find them, bridge them, and make more that look like them."""

from typing import NamedTuple

import numpy as np

from .._typing import Booleans, Floats, Integers
from .packed import Packed, ranges


class Runs(NamedTuple):
    """Maximal runs of marked cells down a column, none of which crosses into another sequence."""

    column: Integers
    start: Integers
    length: Integers


def find_runs(marked: Booleans, bounds: Integers) -> Runs:
    opens, closes = marked.copy(), marked.copy()
    opens[1:] &= ~marked[:-1]
    closes[:-1] &= ~marked[1:]
    opens[bounds[:-1]] = marked[bounds[:-1]]
    closes[bounds[1:] - 1] = marked[bounds[1:] - 1]
    column, start = np.nonzero(opens.T)
    return Runs(column, start, np.nonzero(closes.T)[1] + 1 - start)


def paint(runs: Runs, shape: tuple[int, ...], amount: Integers | int = 1) -> Integers:
    """Add up ``amount`` over the cells of each run."""
    edges = np.zeros((shape[0] + 1, shape[1]), np.int32)
    np.add.at(edges, (runs.start, runs.column), amount)
    np.subtract.at(edges, (runs.start + runs.length, runs.column), amount)
    return np.cumsum(edges[:-1], axis=0, dtype=np.int32)


def gap_lengths(missing: Booleans, bounds: Integers) -> Integers:
    """For each cell, the length of the gap that it is in; 0 if it is observed."""
    runs = find_runs(missing, bounds)
    return paint(runs, missing.shape, runs.length)


def distances_to_data(packed: Packed) -> tuple[Integers, Integers]:
    """Steps back, and ahead, to the nearest observed cell of the column; -1 if there is none."""
    back, ahead = np.zeros((2, *packed.values.shape), np.int32)
    for number, column in enumerate(packed.values.T):
        rows = np.flatnonzero(np.isnan(column))
        sequence, places = np.searchsorted(packed.bounds, rows, side="right"), np.arange(len(rows))
        # Within one gap, a row's number less its place among the missing ones stays the same.
        gap = rows - places
        before = rows - (places - np.searchsorted(gap, gap)) - 1
        after = rows + (np.searchsorted(gap, gap, side="right") - places)
        back[rows, number] = np.where(before >= packed.bounds[sequence - 1], rows - before, -1)
        ahead[rows, number] = np.where(after < packed.bounds[sequence], after - rows, -1)
    return back, ahead


def interpolate(packed: Packed, causal: bool = False) -> Floats:
    """Straight lines across gaps, level at the ends, and 0 where a sequence lacks the column.

    If ``causal``, the last observed value, and 0 before the first.
    """
    back, ahead = distances_to_data(packed)
    filled = packed.values.copy()
    row, column = np.nonzero(back != 0)
    before, after = back[row, column], ahead[row, column]
    earlier = np.where(before < 0, 0.0, packed.values[row - np.maximum(before, 0), column])
    if not causal:
        later = np.where(after < 0, earlier, packed.values[row + np.maximum(after, 0), column])
        share = np.where(before < 0, 1.0, before / np.maximum(before + after, 1))
        earlier = earlier + share * (later - earlier)
    filled[row, column] = earlier
    return filled


def sample_gap_mask(packed: Packed, fraction: float, rng: np.random.Generator) -> Booleans:
    """Choose about ``fraction`` of the observed cells, in gaps shaped like the table's own.

    A shape is a length and the columns that are missing together for just that long. Shapes are
    drawn from the table's and laid down at random, so only columns that have gaps get more. A
    table with no gaps gets single cells, runs in one column and runs of whole rows.
    """
    observed = packed.observed
    runs = find_runs(~observed & observed.any(axis=0), packed.bounds)
    for shapes in (runs, _stock_shapes(packed)):
        hidden = observed & _scatter(shapes, packed, fraction, rng)
        if hidden.any():
            return hidden
    hidden.flat[rng.choice(np.flatnonzero(observed))] = True
    return hidden


def _stock_shapes(packed: Packed) -> Runs:
    """Three kinds of gap that cover as many cells each. ``start`` only tells shapes apart."""
    n_columns = packed.values.shape[1]
    length = int(np.clip(np.median(packed.lengths) // 20, 2, 20))
    columns = np.tile(np.arange(n_columns), length + 2)
    start = np.minimum(np.arange(len(columns)), (length + 1) * n_columns)
    return Runs(columns, start, np.where(start < length * n_columns, 1, length))


def _scatter(runs: Runs, packed: Packed, fraction: float, rng: np.random.Generator) -> Booleans:
    if not len(runs.start):
        return np.zeros(packed.values.shape, bool)
    key = runs.start * (len(packed) + 21) + runs.length
    order = np.argsort(key, kind="stable")
    _, first, width = np.unique(key[order], return_index=True, return_counts=True)
    # No gap takes more than half a sequence, nor so much of the table that one gap is the score.
    longest = max(1, min(packed.lengths.max() // 2, int(fraction * len(packed))))
    length = np.minimum(runs.length[order][first], longest)
    cells = fraction * len(packed) * len(np.unique(runs.column))
    count = int(np.ceil(cells / np.mean(length * width)))
    # Evenly spaced through the sorted lengths, so that rare long gaps keep their share.
    picks = ((np.arange(count) + rng.random()) * len(first) / count).astype(np.int64)
    shape = np.argsort(length, kind="stable")[picks]
    start = rng.integers(len(packed), size=count)
    sequence = np.searchsorted(packed.bounds, start, side="right") - 1
    size = np.minimum(length[shape], np.maximum(packed.lengths[sequence] // 2, 1))
    start = np.minimum(start, packed.bounds[sequence + 1] - size)
    members = order[ranges(first[shape], width[shape])]
    placed = Runs(runs.column[members], *(np.repeat(a, width[shape]) for a in (start, size)))
    return paint(placed, packed.values.shape) > 0
