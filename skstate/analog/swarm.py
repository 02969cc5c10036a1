"""A particle smoother on the linear dynamics around each catalog state.

The hidden Markov model jumps between catalog states, and where those are sparse it loses the timing
or the track. A particle keeps its own position, and takes only its rule from the nearest state.
"""

from typing import NamedTuple

import numpy as np

from .._core.compiled import kernel
from .._sequences.arrays import Floats, Integers
from .._sequences.packed import Packed
from .pruning import lottery

N_PARTICLES = 3000
#: A step's estimate is settled once at least this many later steps are in.
LAG = 160


class Rules(NamedTuple):
    """Near ``delays[i]``, the next row is ``slopes[i] @ delays + offsets[i]``, give or take
    ``spread[i]``, and the next state is near one of ``ahead[i]``.
    """

    delays: Floats
    slopes: Floats
    offsets: Floats
    spread: Floats
    ahead: Integers


def smooth_swarm(rules: Rules, packed: Packed, width: Floats) -> tuple[Floats, Floats]:
    """The mean and variance of each step. ``width`` is the variance of each observed cell."""
    mean, variance = np.empty((2, *packed.values.shape))
    _swarm(
        rules,
        np.ascontiguousarray(packed.values),
        packed.age,
        packed.remaining,
        width,
        mean,
        variance,
    )
    return mean, variance


@kernel
def _swarm(
    rules: Rules,
    rows: Floats,
    ages: Integers,
    remaining: Integers,
    width: Floats,
    mean: Floats,
    variance: Floats,
) -> None:
    n, d = N_PARTICLES, rows.shape[1]
    history, parents = np.empty((2 * LAG, n, d)), np.empty((2 * LAG, n), np.int64)
    points, nearest = np.empty((n, rules.delays.shape[1])), np.empty(n, np.int64)
    misfits, settled = np.zeros(n), 0
    for t in range(len(rows)):
        age, slot, seen = ages[t], t % (2 * LAG), np.flatnonzero(~np.isnan(rows[t]))
        if age:
            _move(rules, points, nearest, age)
        added = _misfits(points, rows[t], seen, width) if age else misfits
        if age == 0 or added.min() > len(seen) + 8:  # lost, so draw afresh from the whole catalog
            pool = np.arange(0, len(rules.delays), len(rules.delays) // (10 * n) + 1)
            nearest[:] = pool[_resample(_misfits(rules.delays[pool], rows[t], seen, width), n, age)]
            points[:], misfits[:], added = rules.delays[nearest], 0.0, np.zeros(n)
        misfits += added
        weights = np.exp(misfits.min() - misfits) if len(seen) else np.ones(1)
        closing = remaining[t] == 0 or t + 1 - settled == 2 * LAG
        parents[slot] = np.arange(n)
        if closing or weights.sum() ** 2 < 0.7 * len(weights) * (weights**2).sum():
            parents[slot] = _resample(misfits, n, age)
            points, nearest, misfits[:] = points[parents[slot]], nearest[parents[slot]], 0.0
        history[slot] = points[:, :d]
        if closing:
            lineage, stop = np.arange(n), t + 1 if remaining[t] == 0 else settled + LAG
            for step in range(t, settled - 1, -1):
                for a in range(d if step < stop else 0):
                    values = history[step % (2 * LAG), :, a][lineage]
                    mean[step, a], variance[step, a] = values.mean(), values.var()
                lineage = parents[step % (2 * LAG)][lineage]
            settled = stop


@kernel
def _move(rules: Rules, points: Floats, nearest: Integers, age: int) -> None:
    delays, slopes, offsets, spread, ahead = rules
    d, size = slopes.shape[1:]
    row = np.empty(d)
    for p in range(len(points)):
        i = nearest[p]
        for a in range(d):
            row[a] = offsets[i, a] + spread[i, a] * np.sqrt(12.0) * (lottery(p * d + a, age) - 0.5)
            for b in range(size):
                row[a] += slopes[i, a, b] * points[p, b]
        for b in range(size - 1, -1, -1):
            points[p, b] = points[p, b - d] if b >= d else row[b]
        best = np.inf
        for k in range(ahead.shape[1]):
            distance = 0.0
            for b in range(size):
                distance += (points[p, b] - delays[ahead[i, k], b]) ** 2
            if distance < best:
                best, nearest[p] = distance, ahead[i, k]
        if not best < 0.1 * size:  # too far for any rule to hold
            points[p] = delays[nearest[p]]


@kernel
def _misfits(points: Floats, row: Floats, seen: Integers, width: Floats) -> Floats:
    misfits = np.zeros(len(points))
    for a in seen:
        for p in range(len(points)):
            misfits[p] += 0.5 * (points[p, a] - row[a]) ** 2 / width[a]
    return misfits


@kernel
def _resample(misfits: Floats, n: int, age: int) -> Integers:
    cumulative = np.cumsum(np.exp(misfits.min() - misfits))
    marks = (np.arange(n) + lottery(0, -2 - age)) / n * cumulative[-1]
    return np.minimum(np.searchsorted(cumulative, marks), len(misfits) - 1)
