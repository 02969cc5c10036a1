"""A particle smoother on the linear dynamics around each catalog state.

The hidden Markov model jumps between catalog states, and where those are sparse it loses the timing
or the track. A particle keeps its own position, and takes only its rule from the nearest state.
"""

from typing import NamedTuple

import numpy as np

from .._runtime.compilation import inplace_kernel, kernel
from .._runtime.progress import chunks
from .._sequences.packed import Packed
from .._typing import Floats, Integers
from .pruning import lottery

N_PARTICLES = 3000
#: A step's estimate is settled once at least this many later steps are in.
LAG = 160


class LocalLinearModels(NamedTuple):
    """Near ``delays[i]``, the next row is ``slopes[i] @ delays + offsets[i]``, give or take
    ``spread[i]``, and the next state is near one of ``ahead[i]``.
    """

    delays: Floats
    slopes: Floats
    offsets: Floats
    spread: Floats
    ahead: Integers


class Particles(NamedTuple):
    """The particles, each with its nearest state and minus its log weight.

    ``history`` and ``parents`` are rings of their latest rows, and of whom each descended from.
    """

    points: Floats
    nearest: Integers
    misfits: Floats
    history: Floats
    parents: Integers


def particle_smoother(
    rules: LocalLinearModels, packed: Packed, width: Floats
) -> tuple[Floats, Floats]:
    """The mean and variance of each step. ``width`` is the variance of each observed cell."""
    n, (n_steps, d) = N_PARTICLES, packed.values.shape
    mean, variance = np.empty((2, n_steps, d))
    particles = np.empty((n, rules.delays.shape[1])), np.empty(n, np.int64), np.zeros(n)
    swarm = Particles(*particles, np.empty((2 * LAG, n, d)), np.empty((2 * LAG, n), np.int64))
    steps, settled = (np.ascontiguousarray(packed.values), packed.age, packed.remaining), 0
    for span in chunks("particles", n_steps, 20 * swarm.points.size):
        settled = _particle_filter(
            rules, steps, span.start, span.stop, settled, width, swarm, mean, variance
        )
    return mean, variance


@kernel
def _particle_filter(
    rules: LocalLinearModels,
    steps: tuple[Floats, Integers, Integers],
    start: int,
    stop: int,
    settled: int,
    width: Floats,
    swarm: Particles,
    mean: Floats,
    variance: Floats,
) -> int:
    """Take the steps from ``start`` to ``stop``; return how many estimates are then settled."""
    (rows, ages, remaining), (points, nearest, misfits, history, parents) = steps, swarm
    n, every = len(points), len(rules.delays) // (10 * len(points)) + 1
    added, spare, earlier = np.empty(n), np.empty(points.shape), np.empty(n, np.int64)
    in_catalog, room = np.empty(-(-len(rules.delays) // every)), np.empty(10 * n)
    for t in range(start, stop):
        age, slot, n_seen = ages[t], t % (2 * LAG), 0
        for a in range(rows.shape[1]):
            n_seen += not np.isnan(rows[t, a])
        if age:
            _move(rules, points, nearest, age)
        lost = age == 0 or _misfits(points, 1, rows[t], width, added) > n_seen + 8
        if lost:  # draw afresh from the whole catalog
            _misfits(rules.delays, every, rows[t], width, in_catalog)
            _resample(in_catalog, age, True, room, nearest)
        for p in range(n):
            nearest[p] *= every if lost else 1
            parents[slot, p], earlier[p], misfits[p] = (
                p,
                nearest[p],
                0.0 if lost else misfits[p] + added[p],
            )
            for b in range(points.shape[1]):
                spare[p, b] = rules.delays[nearest[p], b] if lost else points[p, b]
        closing = remaining[t] == 0 or t + 1 - settled == 2 * LAG
        drawn = (closing or n_seen > 0) and _resample(misfits, age, closing, room, parents[slot])
        for p in range(n):
            parent = parents[slot, p]
            nearest[p], misfits[p] = earlier[parent], 0.0 if drawn else misfits[p]
            for b in range(points.shape[1]):
                points[p, b] = spare[parent, b]
            for a in range(rows.shape[1]):
                history[slot, p, a] = points[p, a]
        if closing:
            until = t + 1 if remaining[t] == 0 else settled + LAG
            _settle(swarm, t, settled, until, earlier, mean, variance)
            settled = until
    return settled


@inplace_kernel
def _settle(
    swarm: Particles,
    t: int,
    start: int,
    stop: int,
    lineage: Integers,
    mean: Floats,
    variance: Floats,
) -> None:
    """The moments, from ``start`` to ``stop``, of the ancestors of the particles of step ``t``."""
    n = len(lineage)
    for p in range(n):
        lineage[p] = p
    for step in range(t, start - 1, -1):
        slot = step % (2 * LAG)
        for a in range(mean.shape[1] if step < stop else 0):
            total, squares = 0.0, 0.0
            for p in range(n):
                total += swarm.history[slot, lineage[p], a]
            for p in range(n):
                squares += (swarm.history[slot, lineage[p], a] - total / n) ** 2
            mean[step, a], variance[step, a] = total / n, squares / n
        for p in range(n):
            lineage[p] = swarm.parents[slot, lineage[p]]


@kernel
def _move(rules: LocalLinearModels, points: Floats, nearest: Integers, age: int) -> None:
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
            for b in range(size):
                points[p, b] = delays[nearest[p], b]


@inplace_kernel
def _misfits(points: Floats, every: int, row: Floats, width: Floats, misfits: Floats) -> float:
    """Those of one point in ``every``; returns the least."""
    least = np.inf
    for p in range(len(misfits)):
        total = 0.0
        for a in range(len(row)):
            total += (
                0.0 if np.isnan(row[a]) else 0.5 * (points[p * every, a] - row[a]) ** 2 / width[a]
            )
        misfits[p], least = total, min(least, total)
    return least


@inplace_kernel
def _resample(
    misfits: Floats, age: int, always: bool, cumulative: Floats, chosen: Integers
) -> bool:
    """Choose by evenly spaced lots, unless the weights are still even enough to keep."""
    least, total, squares, i = np.inf, 0.0, 0.0, 0
    for p in range(len(misfits)):
        least = min(least, misfits[p])
    for p in range(len(misfits)):
        weight = np.exp(least - misfits[p])
        cumulative[p], total, squares = total + weight, total + weight, squares + weight**2
    if not (always or total**2 < 0.7 * len(misfits) * squares):
        return False
    lot = lottery(0, -2 - age)
    for p in range(len(chosen)):
        while i < len(misfits) - 1 and cumulative[i] < (p + lot) / len(chosen) * total:
            i += 1
        chosen[p] = i
    return True
