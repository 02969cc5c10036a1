"""The patterns of gaps that are laid over a table, to judge estimates or to train a network."""

import numpy as np

from .._sequences.gaps import Runs, paint, sample_gap_mask
from .._sequences.packed import Packed
from .._typing import Booleans, Floats

#: The longest run that is hidden, in steps. None is longer than a third of its sequence.
MAX_GAP = 120
#: The share of the cells that a mask hides: in gaps like the table's own, and in any other.
OWN_FRACTION = 0.15
OTHER_FRACTION = 0.3


def own_gaps(part: Packed, rng: np.random.Generator) -> Booleans:
    """Gaps shaped like the table's own, or single cells if it has none."""
    if part.observed.any() and not part.observed.all():
        return sample_gap_mask(part, OWN_FRACTION, rng)
    return cells(part, rng, OWN_FRACTION)


def cells(part: Packed, rng: np.random.Generator, fraction: float = OTHER_FRACTION) -> Booleans:
    return rng.random(part.values.shape) < fraction


def column_runs(
    part: Packed, rng: np.random.Generator, fraction: float = OTHER_FRACTION
) -> Booleans:
    """Runs down the columns, of log-uniform lengths."""
    n_steps, n_columns = part.values.shape
    max_length = _max_gap(part)
    log_range = np.log(max_length + 1)
    n_runs = int(np.ceil(fraction * n_steps * n_columns * log_range / max_length))
    # Stratified, so that the rare long runs keep their proportion.
    levels = (np.arange(n_runs) + rng.random(n_runs)) / n_runs
    length = np.exp(levels * log_range).astype(np.int64)
    column = rng.integers(n_columns, size=n_runs)
    start = rng.integers(n_steps - length + 1)
    return paint(Runs(column, start, length), (n_steps, n_columns)) > 0


def row_runs(part: Packed, rng: np.random.Generator, fraction: float = OTHER_FRACTION) -> Booleans:
    """Outages of whole rows."""
    rows = column_runs(part.with_values(part.values[:, :1]), rng, fraction)
    return np.repeat(rows, part.values.shape[1], axis=1)


def open_ends(part: Packed, rng: np.random.Generator) -> Booleans:
    """In each sequence, some columns start late, stop early, or are never read."""
    shape = len(part.lengths), part.values.shape[1]
    is_cut = rng.permuted(np.broadcast_to(np.arange(shape[1]), shape), axis=1) % 3 == 0
    share = np.repeat(is_cut * rng.uniform(0, 1.2, shape) ** 2, part.lengths, axis=0)
    is_late = np.repeat(rng.random(shape) < 0.5, part.lengths, axis=0)
    distance = np.where(is_late, part.age[:, None], part.remaining[:, None])
    return distance < share * np.repeat(part.lengths, part.lengths)[:, None]


def sparse_sensors(part: Packed, rng: np.random.Generator) -> Booleans:
    """Each sequence keeps some of the columns, and those only at a regular period."""
    uniform = rng.random((len(part.lengths), part.values.shape[1]))
    kept = (uniform < OTHER_FRACTION) | (uniform == uniform.min(axis=1, keepdims=True))
    period = rng.integers(2, max(3, _max_gap(part) // 2), len(part.lengths))
    is_read = part.age % np.repeat(period, part.lengths) == 0
    return ~(np.repeat(kept, part.lengths, axis=0) & is_read[:, None])


def smoothing_costs(unknown: Booleans, max_lag: int) -> Floats:
    """The linear smoother's multiplications at each step.

    An unknown cell costs half the square of the number of others within the longest lag.
    """
    n_unknown = unknown.sum(axis=1)
    bandwidth = np.convolve(n_unknown, np.ones(max_lag + 1))[: len(n_unknown)]
    return n_unknown * bandwidth**2 / 2


def _max_gap(part: Packed) -> int:
    return int(np.clip(part.typical_length // 3, 1, MAX_GAP))
