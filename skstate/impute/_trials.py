"""Stretches of the training data with cells hidden, on which estimates are tried."""

from typing import NamedTuple

import numpy as np

from .._sequences.gaps import Runs, paint, sample_gap_mask
from .._sequences.packed import Packed, join, sample_segments
from .._typing import Booleans, Floats, Integers

#: Fewer rows than this cannot spare any.
LEAST_ROWS = 60
#: The multiplications that the linear smoother may spend on one kind of trial.
BUDGET = 3e8


class Trials(NamedTuple):
    """``seen`` is ``truth`` with the cells ``hidden`` erased, and maybe with noise added."""

    seen: Packed
    truth: Floats
    hidden: Booleans


def set_aside(training: Packed) -> Integers:
    """The steps to validate on: a quarter of a small table, and a few thousand of a large one."""
    n_steps = min(len(training) // 4, 3000)
    if len(training) < LEAST_ROWS:
        return np.empty(0, np.int64)
    return sample_segments(training, n_steps, count=int(np.clip(n_steps // 400, 2, 6)))


def make_trials(
    stretches: Packed,
    kinds: list[str],
    reach: int,
    noise: Floats | None,
    added: Floats | None,
    effort: float,
) -> Trials:
    """Each kind of gap in a copy of the stretches, as far as a smoother of that reach can afford.

    ``noise`` is what the estimates assume, and ``added`` what the stretches still lack of it.
    """
    rng, parts, masks = np.random.default_rng(0), [], []
    repeats = int(np.clip(1500 // len(stretches), 1, 5))
    for number, kind in enumerate(kinds):
        # Each kind starts from another stretch, in case it cannot afford them all.
        first = stretches.bounds[number * len(stretches.lengths) // len(kinds)]
        part = join([stretches.at(np.roll(np.arange(len(stretches)), -first))] * repeats)
        hidden = _hide(kind, part, rng) & part.observed
        unknown = (hidden | ~part.observed | (noise is not None)).sum(axis=1)
        within = np.convolve(unknown, np.ones(reach + 1))[: len(unknown)]
        count = max(int(np.searchsorted(np.cumsum(unknown * within**2 / 2), effort * BUDGET)), 30)
        parts.append(part.at(np.arange(min(count, len(part)))))
        masks.append(hidden[:count])
    truth, hidden = join(parts), np.concatenate(masks)
    seen = truth.masked(hidden)
    if added is not None:
        seen = seen.with_values(
            seen.values + rng.standard_normal(hidden.shape) @ np.linalg.cholesky(added).T
        )
    return Trials(seen, truth.values, hidden)


def _hide(kind: str, part: Packed, rng: np.random.Generator) -> Booleans:
    n_steps, n_columns = part.values.shape
    if kind == "own" and not part.observed.all() and part.observed.any():
        return sample_gap_mask(part, 0.15, rng)
    if kind in ("own", "cells"):
        return rng.random(part.values.shape) < (0.1 if kind == "own" else 0.5)
    longest = int(np.clip(np.median(np.repeat(part.lengths, part.lengths)) // 3, 1, 120))
    if kind == "columns":
        return _runs(n_steps, n_columns, longest, 0.25, rng)
    if kind == "rows":
        return np.repeat(_runs(n_steps, 1, longest, 0.4, rng), n_columns, axis=1)
    # "sparse": in each sequence some of the columns, and those only now and then.
    sequence = np.repeat(np.arange(len(part.lengths)), part.lengths)
    order = rng.random((len(part.lengths), n_columns))
    watched = (order < 0.3) | (order == order.min(axis=1, keepdims=True))
    period = rng.integers(2, max(3, min(longest, 50)), len(part.lengths))
    return ~(watched[sequence] & (part.age % period[sequence] == 0)[:, None])


def _runs(
    n_steps: int, n_columns: int, longest: int, share: float, rng: np.random.Generator
) -> Booleans:
    """Runs whose lengths are even on a log scale."""
    count = int(np.ceil(share * n_steps * n_columns * np.log(longest + 1) / longest))
    length = np.minimum(
        np.exp(rng.uniform(0, np.log(longest + 1), count)).astype(np.int64), n_steps
    )
    runs = Runs(rng.integers(n_columns, size=count), rng.integers(n_steps - length + 1), length)
    return paint(runs, (n_steps, n_columns)) > 0
