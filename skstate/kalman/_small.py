"""The smoother of a constant model whose state has at most eight cells, compiled for each size.

With scattered gaps no gain can be reused, and at this size the square-root filter spends its time
on bookkeeping. Here the covariance of the whole state is updated one observed cell at a time, and
the backward pass is Durbin and Koopman's. Both subtract variances, so they give up, and leave the
work to the square-root form, before that can cost half their digits.
"""

from typing import NamedTuple

import numpy as np

from .._runtime.checkpoints import blocks_backward
from .._runtime.compilation import as_tuple, inline_kernel, inplace_kernel
from .._runtime.simd import (
    LANES,
    aligned_zeros,
    at,
    combine,
    load,
    multiply_add,
    padded,
    store,
    zeros,
)
from .._typing import Floats, Integers
from ._backward import Sums
from ._forward import Output
from ._system import Steps, System, companion, persistence

#: The least share of a variance that may be left by a subtraction.
KEPT = 1e-5
#: Rounding acts as a noise, which a model that forgets more slowly than this adds up. Its own noise
#: must then have, in every direction, this share of the variances that were rounded.
LASTING, FRESH = 0.99, 1e-7
#: Rows of the record of one block of steps, which should stay in the cache.
BLOCK_ROWS = 2**14

#: A step's record is its filtered covariance, the gain of each cell, and then these rows: the mean;
#: the size of the terms of each predicted variance; each cell's error over its variance; and one
#: over that variance, or 0 if it is missing.
MEAN, TERMS, PULL, PRECISION, EXTRA = range(5)

Size = tuple[int, ...]


class Matrices(NamedTuple):
    """``s[t] = s[t - 1] @ moves + noise``. The last row of ``opening`` is the initial mean.

    That of ``noise`` has the largest size of terms whose rounding is harmless.
    """

    moves: Floats
    reverse: Floats
    noise: Floats
    opening: Floats
    identity: Floats


class _GivenUp(Exception):
    pass


def suits(system: System, steps: Steps) -> bool:
    """Gains can be reused some 50 steps after the gaps last changed."""
    if len(system.initial_mean) > LANES or system.horizon > 1:
        return False
    return 50 * _count_changes(steps.pairs) > len(steps.age)


def smooth(system: System, steps: Steps, output: Output, sums: Sums) -> bool:
    """As ``run_smoother``; False if it gave up, and then ``sums`` is untouched."""
    n, (moves, root, _) = len(system.initial_mean), companion(system, 0)
    opening = np.vstack([system.initial_root.T @ system.initial_root, system.initial_mean])
    noise = np.vstack([root.T @ root, _ceilings(system, root)])
    if not noise[-1].all():
        return False
    matrices = as_tuple(map(padded, (moves.T, moves, noise, opening, np.eye(n))))
    size, height, age = (0,) * n, 2 * n + EXTRA, np.append(steps.age, 0)
    room = min(len(steps.age), max(BLOCK_ROWS // height, 1))
    record, work = aligned_zeros((room + 1) * height, n), aligned_zeros(4 * n, n)
    totals = aligned_zeros(5 * n * (len(sums.current) > 0), n)

    def run(start: int, stop: int, before: Floats) -> tuple[int, Floats]:
        record[:height], stop = before, min(stop, start + room)
        if not _forward(
            size, matrices, as_tuple(steps), start, stop, record, work, output.log_density
        ):
            raise _GivenUp
        return stop, record[(stop - start) * height :][:height].copy()

    carried = aligned_zeros(2 * n + 1, n)
    try:
        for start, stop in blocks_backward(run, aligned_zeros(height, n), steps.age):
            span = slice(start, stop)
            moments = output.mean[span], output.covariance[span], totals
            if not _backward(
                size,
                matrices,
                steps.pairs[span],
                age[start : stop + 1],
                record,
                carried,
                work,
                *moments,
            ):
                return False
    except _GivenUp:
        return False
    if len(totals):
        parts = totals.reshape(5, n, LANES)[..., :n]
        sums.current[:] += parts[:2]
        sums.previous[:] += parts[2:4]
        sums.cross[1] += parts[4]
    return True


def _ceilings(system: System, root: Floats) -> Floats:
    ceilings, n_pair = np.full(root.shape[1], np.inf), len(root)
    if persistence(system) > LASTING:
        spread = np.linalg.norm(root[:, :n_pair], axis=0)
        least = np.linalg.svd(root[:, :n_pair] / np.where(spread > 0, spread, 1), compute_uv=False)[
            -1
        ]
        ceilings[:n_pair] = (least * spread) ** 2 / FRESH * (least**2 > FRESH)
    return ceilings


@inplace_kernel
def _count_changes(pairs: Floats) -> int:
    count = 0
    for t in range(1, len(pairs)):
        changed = False
        for i in range(pairs.shape[1]):
            changed |= np.isnan(at(pairs, t, i)) != np.isnan(at(pairs, t - 1, i))
        count += changed
    return count


@inline_kernel
def _symmetric_times(
    size: Size, left: Floats, first: int, right: Floats, top: int, out: Floats, to: int
) -> None:
    """``out[to:] = left[first:] @ right[top:]``, reading only the upper triangle of ``left``."""
    for i in range(len(size)):
        total = zeros()
        for j in range(len(size)):
            total = multiply_add(
                total, at(left, first + min(i, j), max(i, j)), load(right, top + j, 0)
            )
        store(out, to + i, 0, total)


@inplace_kernel
def _forward(
    size: Size,
    matrices: Matrices,
    steps: Steps,
    start: int,
    stop: int,
    record: Floats,
    work: Floats,
    log_density: Floats,
) -> bool:
    (moves, reverse, noise, opening, identity), (pairs, drift, ages) = matrices, steps
    n, height, own_drift = len(size), 2 * len(size) + EXTRA, len(drift) == len(ages)
    for t in range(start, stop):
        now, before = (t - start + 1) * height, (t - start) * height
        rows, mean, terms = now + 2 * n, load(drift, t * own_drift, 0), zeros()
        if ages[t]:
            mean = combine(mean, record, before + 2 * n + MEAN, 0, moves, 0, 0, n)
            _symmetric_times(size, record, before, moves, 0, work, 0)
            for i in range(n):
                store(record, now + i, 0, combine(load(noise, i, 0), reverse, i, 0, work, 0, 0, n))
                squares = multiply_add(zeros(), load(moves, i, 0), load(moves, i, 0))
                terms = multiply_add(terms, abs(at(record, before + i, i)), squares)
                terms = multiply_add(terms, load(noise, i, 0), load(identity, i, 0))
        else:
            mean = multiply_add(load(opening, n, 0), 1.0 * own_drift, mean)
            for i in range(n):
                store(record, now + i, 0, load(opening, i, 0))
                terms = multiply_add(terms, load(opening, i, 0), load(identity, i, 0))
        store(record, rows + MEAN, 0, mean)
        store(record, rows + TERMS, 0, terms)
        misfit, product = 0.0, 1.0
        for i in range(pairs.shape[1]):
            error, variance = at(pairs, t, i) - at(record, rows + MEAN, i), at(record, now + i, i)
            record[rows + PRECISION, i] = 0.0
            if at(record, rows + TERMS, i) > at(noise, n, i):
                return False
            if np.isnan(at(pairs, t, i)):
                continue
            if not (KEPT * at(record, rows + TERMS, i) < variance and 1e-30 < variance < 1e30):
                return False
            precision, cross = 1 / variance, load(record, now + i, 0)
            store(work, 0, 0, cross)
            gain = multiply_add(zeros(), precision, cross)
            store(record, now + n + i, 0, gain)
            store(record, rows + MEAN, 0, multiply_add(load(record, rows + MEAN, 0), error, gain))
            for j in range(n):
                store(
                    record,
                    now + j,
                    0,
                    multiply_add(load(record, now + j, 0), -at(work, 0, j), gain),
                )
            record[rows + PULL, i], record[rows + PRECISION, i] = error * precision, precision
            misfit, product = misfit + error * error * precision, product * 2 * np.pi * variance
        log_density[t] = -0.5 * (misfit + np.log(product))
    return True


@inplace_kernel
def _backward(
    size: Size,
    matrices: Matrices,
    pairs: Floats,
    age: Integers,
    record: Floats,
    carried: Floats,
    work: Floats,
    mean: Floats,
    spread: Floats,
    totals: Floats,
) -> bool:
    """With m and P filtered, the smoothed law is ``m + r @ P`` and ``P - P @ N @ P``.

    ``carried`` holds N; then Z, such that ``P @ Z`` is the covariance with the next state; then r.
    ``totals`` has the two bins of ``Sums.current``, those of ``previous``, and the last ``cross``.
    """
    moves, reverse, _, _, identity = matrices
    n, height, full = len(size), 2 * len(size) + EXTRA, spread.shape[1] > 1
    z, r, pulled, smoothed, spare, moved = n, 2 * n, 0, n, 2 * n, 3 * n  # rows of `carried`, `work`
    for t in range(len(pairs) - 1, -1, -1):
        now = (t + 1) * height
        rows = now + 2 * n
        for i in range(0 if age[t + 1] else r + 1):
            store(carried, i, 0, zeros())
        store(
            work, spare, 0, combine(load(record, rows + MEAN, 0), carried, r, 0, record, now, 0, n)
        )
        _symmetric_times(size, carried, 0, record, now, work, pulled)
        _symmetric_times(size, record, now, work, pulled, work, smoothed)
        for i in range(n):
            store(
                work,
                smoothed + i,
                0,
                multiply_add(load(record, now + i, 0), -1.0, load(work, smoothed + i, 0)),
            )
        for i in range(mean.shape[1]):
            known = i < pairs.shape[1] and at(record, rows + PRECISION, i) > 0
            mean[t, i] = at(pairs, t, i) if known else at(work, spare, i)
        for i in range(pairs.shape[1]):
            unknown, variance = at(record, rows + PRECISION, i) == 0, at(work, smoothed + i, i)
            if unknown & (not variance >= KEPT * at(record, rows + TERMS, i)):
                return False
            for j in range(0 if full else i, i + 1 if i < spread.shape[2] and len(spread) else 0):
                entry = (
                    at(work, smoothed + j, i)
                    if unknown & (at(record, rows + PRECISION, j) == 0)
                    else 0.0
                )
                spread[t, i * full, j] = spread[t, j * full, i] = entry
        if len(totals):
            _symmetric_times(size, record, now, carried, z, work, moved)
            for i in range(n):
                for to, source in (
                    ((age[t] > 0) * n, smoothed),
                    ((2 + (age[t + 1] > 0)) * n, smoothed),
                    (4 * n, moved),
                ):
                    store(
                        totals,
                        to + i,
                        0,
                        multiply_add(load(totals, to + i, 0), 1.0, load(work, source + i, 0)),
                    )
                store(
                    work,
                    pulled + i,
                    0,
                    multiply_add(load(identity, i, 0), -1.0, load(work, pulled + i, 0)),
                )
        if age[t] == 0:
            continue
        for i in range(pairs.shape[1] - 1, -1, -1):
            if at(record, rows + PRECISION, i) == 0:
                continue
            gain, unit = now + n + i, load(identity, i, 0)
            store(work, spare, 0, combine(zeros(), record, gain, 0, carried, 0, 0, n))
            pull, own = at(record, rows + PULL, i), at(record, rows + PRECISION, i)
            for j in range(n):
                pull -= at(record, gain, j) * at(carried, r, j)
                own += at(record, gain, j) * at(work, spare, j)
                store(carried, j, 0, multiply_add(load(carried, j, 0), -at(work, spare, j), unit))
            store(
                carried,
                i,
                0,
                multiply_add(
                    multiply_add(load(carried, i, 0), own, unit), -1.0, load(work, spare, 0)
                ),
            )
            store(carried, r, 0, multiply_add(load(carried, r, 0), pull, unit))
            if len(totals):
                taken = combine(zeros(), record, gain, 0, work, pulled, 0, n)
                store(work, pulled + i, 0, multiply_add(load(work, pulled + i, 0), -1.0, taken))
        store(carried, r, 0, combine(zeros(), carried, r, 0, reverse, 0, 0, n))
        _symmetric_times(size, carried, 0, reverse, 0, work, moved)
        for i in range(n):
            store(carried, i, 0, combine(zeros(), moves, i, 0, work, moved, 0, n))
        for i in range(n if len(totals) else 0):
            store(carried, z + i, 0, combine(zeros(), moves, i, 0, work, pulled, 0, n))
    return True
