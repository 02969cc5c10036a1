"""Hold-out validation: segments of the training data, with cells masked in several patterns."""

from typing import NamedTuple

import numpy as np

from .._autoregression.sparse_columns import find_sparse_columns
from .._sequences.gaps import Runs, paint, sample_gap_mask
from .._sequences.packed import Packed, join, sample_segments
from .._typing import Booleans, Floats, Integers
from ._base_models import LinearSmoother
from ._local_statistics import relative_change
from ._piecewise import find_piecewise_columns

#: A table of fewer rows cannot spare any.
MIN_ROWS = 60
#: A quarter of the rows are held out, but no more than this.
MAX_HELD_OUT = 3000
#: Few held-out rows are repeated, under other masks, up to about this many and five times.
TARGET_ROWS = 1500
#: The multiplications that the linear smoother may spend on one pattern, at an effort of 1.
BUDGET = 3e8
#: The longest gap that is masked, in steps. None is longer than a third of its sequence.
MAX_GAP = 120
#: A mixed mask hides this fraction of the cells in each of three kinds of gap. Every other one
#: hides more single cells, since a later table may be much emptier than the training one.
MIXED_FRACTION = 0.07
HEAVY_FRACTION = 0.3
#: Nothing is learnt from fewer validation cells than this.
MIN_CELLS = 10
#: Training data counts as noise-free if it has less than this fraction of the given noise.
CLEAN_FRACTION = 0.5


class MaskedValidation(NamedTuple):
    """``masked`` is ``truth`` with the cells ``hidden`` erased, and maybe with noise added."""

    masked: Packed
    truth: Floats
    hidden: Booleans
    #: (n_steps,): the held-out step that each is a copy of.
    origin: Integers
    #: The steps of the first pattern, which lead.
    n_first: int = 0


class HoldOut(NamedTuple):
    """The ``steps`` of the training data that are held out, and those as ``segments``."""

    steps: Booleans
    segments: Packed
    #: The sensors' noise, as the training data has it or else as validation must add it.
    training_noise: Floats | None
    added_noise: Floats | None
    #: (n_columns,): which are mostly missing in the training data.
    sparse: Booleans
    #: (n_columns,): see `StackSettings`.
    intermittent: Booleans
    #: (n_columns,): see `find_piecewise_columns`.
    piecewise: Booleans
    #: (n_columns,): the typical change in the segments, over that in the other steps.
    relative_change: Floats
    #: See `StackSettings`.
    legacy: bool = False

    @property
    def usable(self) -> bool:
        return bool(self.segments.observed.sum() >= MIN_CELLS)

    def mask(
        self,
        patterns: list[str],
        effort: float,
        linear: LinearSmoother,
        max_rows: int | None = None,
    ) -> MaskedValidation:
        max_lag = int(linear.process.lags[-1])
        return mask_segments(
            self.segments, patterns, effort, max_lag, linear.noise, self.added_noise, max_rows
        )


def make_hold_out(
    training: Packed, noise: Floats | None, max_nugget: Floats, intermittent: Booleans, legacy: bool
) -> HoldOut:
    steps = held_out_steps(training)
    is_held_out = np.zeros(len(training), bool)
    is_held_out[steps] = True
    segments = training.at(steps)
    hold_out = HoldOut(
        is_held_out,
        segments,
        training_noise=noise,
        added_noise=None,
        sparse=find_sparse_columns(training) & (not legacy),
        intermittent=intermittent,
        piecewise=find_piecewise_columns(training) & (not legacy),
        relative_change=relative_change(segments, training.masked(is_held_out[:, None])),
        legacy=legacy,
    )
    # A catalog is often cleaner than the sensors that it will serve.
    if noise is not None and np.mean(max_nugget / noise.diagonal()) < CLEAN_FRACTION:
        return hold_out._replace(training_noise=None, added_noise=noise)
    return hold_out


def held_out_steps(training: Packed) -> Integers:
    """The steps to validate on, in two to six segments."""
    if len(training) < MIN_ROWS:
        return np.empty(0, np.int64)
    n_steps = min(len(training) // 4, MAX_HELD_OUT)
    return sample_segments(training, n_steps, count=int(np.clip(n_steps // 400, 2, 6)))


def mask_segments(
    segments: Packed,
    patterns: list[str],
    effort: float,
    max_lag: int,
    noise: Floats | None,
    added_noise: Floats | None,
    max_rows: int | None = None,
) -> MaskedValidation:
    """Each pattern of gaps in a copy of the segments, as far as the linear smoother can afford.

    ``noise`` is what the estimates assume, and ``added_noise`` what the segments still lack of it.
    """
    rng = np.random.default_rng(0)
    n_copies = int(np.clip(TARGET_ROWS // len(segments), 1, 5))
    parts = []
    masks = []
    origins = []
    for number, pattern in enumerate(patterns):
        # Each pattern starts from another segment, in case it cannot afford them all.
        first = segments.bounds[number * len(segments.lengths) // len(patterns)]
        steps = np.roll(np.arange(len(segments)), -first)
        part = join([segments.at(steps)] * n_copies)
        mask = PATTERNS[pattern](part, rng) & part.observed
        unknown = mask | ~part.observed | (noise is not None)
        n_steps = min(_affordable_steps(unknown, max_lag, effort * BUDGET), max_rows or len(part))
        parts.append(part.at(np.arange(min(n_steps, len(part)))))
        masks.append(mask[:n_steps])
        origins.append(np.tile(steps, n_copies)[:n_steps])
    truth = join(parts)
    hidden = np.concatenate(masks)
    masked = truth.masked(hidden)
    if added_noise is not None:
        errors = rng.standard_normal(hidden.shape) @ np.linalg.cholesky(added_noise).T
        masked = masked.with_values(masked.values + errors)
    return MaskedValidation(masked, truth.values, hidden, np.concatenate(origins), len(parts[0]))


def training_mask(packed: Packed, number: int, rng: np.random.Generator) -> Booleans:
    """Observed cells to learn from: by turns in gaps like the table's own, and in every kind."""
    if number % 2 == 0 and not packed.observed.all():
        return _own_gaps(packed, rng)
    n_steps, n_columns = packed.values.shape
    hidden = rng.random((n_steps, n_columns)) < (
        HEAVY_FRACTION if number % 4 == 3 else MIXED_FRACTION
    )
    hidden |= _runs(n_steps, n_columns, _max_gap(packed), MIXED_FRACTION, rng)
    hidden |= _runs(n_steps, 1, _max_gap(packed), MIXED_FRACTION, rng)
    return hidden & packed.observed


def smoothing_costs(unknown: Booleans, max_lag: int) -> Floats:
    """For each step. An unknown cell costs the square of the others within the longest lag."""
    n_unknown = unknown.sum(axis=1)
    bandwidth = np.convolve(n_unknown, np.ones(max_lag + 1))[: len(n_unknown)]
    return n_unknown * bandwidth**2 / 2


def _affordable_steps(unknown: Booleans, max_lag: int, budget: float) -> int:
    return max(int(np.searchsorted(np.cumsum(smoothing_costs(unknown, max_lag)), budget)), 30)


def _own_gaps(part: Packed, rng: np.random.Generator) -> Booleans:
    """Gaps shaped like the table's own, or single cells if it has none."""
    if part.observed.any() and not part.observed.all():
        return sample_gap_mask(part, 0.15, rng)
    return rng.random(part.values.shape) < 0.1


def _half_of_cells(part: Packed, rng: np.random.Generator) -> Booleans:
    return rng.random(part.values.shape) < 0.5


def _column_runs(part: Packed, rng: np.random.Generator) -> Booleans:
    n_steps, n_columns = part.values.shape
    return _runs(n_steps, n_columns, _max_gap(part), 0.25, rng)


def _row_runs(part: Packed, rng: np.random.Generator) -> Booleans:
    n_steps, n_columns = part.values.shape
    return np.repeat(_runs(n_steps, 1, _max_gap(part), 0.4, rng), n_columns, axis=1)


def _sparse_sensors(part: Packed, rng: np.random.Generator) -> Booleans:
    """Each sequence keeps some of the columns, and those only at a regular period."""
    n_sequences = len(part.lengths)
    sequence = np.repeat(np.arange(n_sequences), part.lengths)
    uniform = rng.random((n_sequences, part.values.shape[1]))
    kept = (uniform < 0.3) | (uniform == uniform.min(axis=1, keepdims=True))
    period = rng.integers(2, max(3, min(_max_gap(part), 50)), n_sequences)
    return ~(kept[sequence] & (part.age % period[sequence] == 0)[:, None])


PATTERNS = {
    "own": _own_gaps,
    "cells": _half_of_cells,
    "columns": _column_runs,
    "rows": _row_runs,
    "sparse": _sparse_sensors,
}


def _max_gap(part: Packed) -> int:
    return int(np.clip(part.typical_length // 3, 1, MAX_GAP))


def _runs(
    n_steps: int, n_columns: int, max_length: int, fraction: float, rng: np.random.Generator
) -> Booleans:
    """Runs down the columns, of log-uniform lengths, over about that fraction of the cells."""
    log_range = np.log(max_length + 1)
    n_runs = int(np.ceil(fraction * n_steps * n_columns * log_range / max_length))
    length = np.minimum(np.exp(rng.uniform(0, log_range, n_runs)).astype(np.int64), n_steps)
    column = rng.integers(n_columns, size=n_runs)
    start = rng.integers(n_steps - length + 1)
    return paint(Runs(column, start, length), (n_steps, n_columns)) > 0
