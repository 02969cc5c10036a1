"""The smoother. The last columns of a gain give x[t - 1] from e, x[t] and v, so the law of x given
all the data passes backwards by a linear map, starting from white noise at the end of a sequence.
"""

from typing import NamedTuple

import numpy as np

from .._runtime.compilation import inplace_kernel, kernel
from .._runtime.simd import (
    LANES,
    at,
    combine,
    load,
    multiply,
    multiply_add,
    short_loops,
    store,
    zeros,
)
from .._typing import Floats, Integers
from ._factor import Scratch
from ._forward import Track, repeat
from ._gains import CONVERGED, EARLIER, IMPLIED, OBSERVED, REST, ROW, UNKNOWN, Gains


class Sums(NamedTuple):
    """Posterior covariances, added up by step within the sequence; the last bin takes the rest.

    They are those of s[t], of s[t - 1], and between s[t - 1] and s[t]. With no bins, none is made.
    """

    current: Floats
    previous: Floats
    cross: Floats


@inplace_kernel
def smooth_means(
    gains: Gains, track: Track, age: Integers, white: Floats, spare: Floats, mean: Floats
) -> None:
    """Smooth the means of a block into ``mean``. ``age`` also covers the step after the block.

    Row 0 of ``white`` holds the mean of x at the block's last step, and leaves with the one before.
    """
    short_loops()
    pool, facts, cells, _ = gains
    gain_of, means, shifts = track
    for slot in range(len(age) - 1, 0, -1):
        gain = gain_of[slot]
        skip, n_unknown = facts[gain, OBSERVED], facts[gain, UNKNOWN]
        root, count = facts[gain, ROW] + skip, n_unknown if age[slot] else 0
        for column in range(0, n_unknown + facts[gain, EARLIER], LANES):
            store(spare, 0, column, combine(zeros(), white, 0, 0, pool, root, skip + column, count))
        for i in range(mean.shape[1]):
            mean[slot - 1, i] = at(means, slot, i)
        for a in range(n_unknown):
            if cells[gain, skip + a] < mean.shape[1]:
                mean[slot - 1, cells[gain, skip + a]] += at(spare, 0, a)
        for j in range(facts[gain, EARLIER]):
            white[0, j] = at(shifts, slot, j) + at(spare, 0, n_unknown + j)


@inplace_kernel
def smooth_spreads(
    gains: Gains,
    gain_of: Integers,
    age: Integers,
    white: Floats,
    scratch: Scratch,
    spread: Floats,
    sums: Sums,
) -> None:
    """As ``smooth_means``, for covariances: ``white`` holds that of x."""
    short_loops()
    pool, facts, cells, _ = gains
    mixed, spare, extra, own, lagged = scratch
    current, previous, cross = sums
    n_bins, full = len(current), spread.shape[1] > 1
    settled = False  # the step just done left the covariance of x as it found it
    for slot in range(len(age) - 1, 0, -1):
        gain, t = gain_of[slot], slot - 1
        skip, n, k = facts[gain, OBSERVED], facts[gain, UNKNOWN], facts[gain, EARLIER]
        root, earlier = facts[gain, ROW] + skip, gain_of[slot - 1]
        if age[slot] == 0:
            settled = False
            for i in range(n):
                for j in range(n):
                    white[i, j] = i == j
        if settled and gain == earlier and age[t]:
            if len(spread):
                repeat(spread, t, t + 1)
        else:
            multiply(mixed, (white, 0, 0), (pool, root, skip), (n, n, n + k), False)
            if full or n_bins:
                multiply(own, (pool, root, skip), (mixed, 0, 0), (n, n, n), False)
            for column in range(0, n, LANES):
                total = zeros()
                for j in range(n):
                    total = multiply_add(
                        total, load(pool, root + j, skip + column), load(mixed, j, column)
                    )
                store(spare, 0, column, total)
            if len(spread):
                for a in range(n):
                    cell = cells[gain, skip + a]
                    if cell < spread.shape[2]:
                        spread[t, cell * full, cell] = max(at(spare, 0, a), 0.0)
                        for b in range(a if full else 0):
                            other = cells[gain, skip + b]
                            spread[t, cell, other] = spread[t, other, cell] = own[b, a]
            if n_bins:
                before = facts[earlier, OBSERVED]
                multiply(spare, (pool, root, skip + n), (mixed, 0, 0), (k, n, n), False)
                multiply(
                    lagged,
                    (pool, facts[earlier, ROW] + before, before),
                    (spare, 0, 0),
                    (k, k, n),
                    False,
                )
            rest, column_of_x = facts[gain, REST], skip + n
            if rest == IMPLIED:  # white, less the parts of e and x[t], plus what x[t] now is
                for column in range(0, k, LANES):
                    for j in range(skip + n):
                        kept = load(mixed, j - skip, n + column) if j >= skip else zeros()
                        part = load(pool, root - skip + j, column_of_x + column)
                        store(extra, j, column, multiply_add(kept, -1.0, part))
            else:
                for column in range(0, k, LANES):
                    for j in range(n):
                        store(extra, j, column, load(mixed, j, n + column))
                    for j in range(n, n + rest):
                        store(extra, j, column, load(pool, root + j, column_of_x + column))
            top, depth = (root - skip, skip + n) if rest == IMPLIED else (root, n + rest)
            multiply(spare, (pool, top, column_of_x), (extra, 0, 0), (k, depth, k), False)
            for j in range(k if rest == IMPLIED else 0):
                spare[j, j] += 1.0
            settled = gain == earlier and age[t] > 0 and _unchanged(white, spare, k)
            for i in range(k):
                for column in range(0, k, LANES):
                    store(white, i, column, load(spare, i, column))
        if n_bins:
            now, then = min(age[t], n_bins - 1), min(age[slot], n_bins - 1)
            before = facts[earlier, OBSERVED]
            for b in range(n):
                cell = cells[gain, skip + b]
                for a in range(n):
                    current[now, cell, cells[gain, skip + a]] += at(own, b, a)
                    previous[then, cell, cells[gain, skip + a]] += at(own, b, a)
                for a in range(k):
                    cross[now, cells[earlier, before + a], cell] += at(lagged, a, b)


@inplace_kernel
def _unchanged(old: Floats, new: Floats, size: int) -> bool:
    for i in range(size):
        for j in range(i + 1):
            if (new[i, j] - old[i, j]) ** 2 > CONVERGED**2 * new[i, i] * new[j, j]:
                return False
    return True


@kernel
def draw_block(
    gains: Gains,
    track: Track,
    age: Integers,
    rng: np.random.Generator,
    white: Floats,
    draws: Floats,
) -> None:
    """As ``smooth_means``, with a row of ``white`` for each path of ``draws[step]``."""
    short_loops()
    pool, facts, cells, _ = gains
    gain_of, means, shifts = track
    earlier = np.empty(white.shape[1])
    for slot in range(len(age) - 1, 0, -1):
        gain = gain_of[slot]
        skip, n, k = facts[gain, OBSERVED], facts[gain, UNKNOWN], facts[gain, EARLIER]
        root = facts[gain, ROW] + skip
        for path in range(len(white)):
            for i in range(draws.shape[2]):
                draws[slot - 1, path, i] = means[slot, i]
            for i in range(k):
                earlier[i] = shifts[slot, i]
            for j in range(n + facts[gain, REST]):
                x = white[path, j] if j < n and age[slot] else rng.standard_normal()
                for a in range(j, n):
                    if cells[gain, skip + a] < draws.shape[2]:
                        draws[slot - 1, path, cells[gain, skip + a]] += x * pool[root + j, skip + a]
                for i in range(k):
                    earlier[i] += x * pool[root + j, skip + n + i]
            for i in range(k):
                white[path, i] = earlier[i]
