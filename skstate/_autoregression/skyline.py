"""Symmetric positive definite systems whose rows reach back only so far.

Row ``i`` holds columns ``first[i]`` to ``i``, and ``first`` never decreases. Entry (i, j) is
``entries[base[i] + j]``. The Cholesky factor has the same shape, and is made in place.
"""

from typing import NamedTuple

import numpy as np

from .._runtime.compilation import inline_kernel, inplace_kernel, unsigned
from .._runtime.progress import chunks
from .._typing import Floats, Integers


class Skyline(NamedTuple):
    first: Integers
    base: Integers
    entries: Floats


def make_skyline(first: Integers) -> Skyline:
    rows = np.arange(len(first))
    ends = np.cumsum(rows - first + 1)
    return Skyline(first, ends - 1 - rows, np.zeros(ends[-1] if len(ends) else 0))


@inline_kernel
def _dot(left: Floats, i: int, right: Floats, j: int, count: int) -> float:
    total, a, b = 0.0, unsigned(i), unsigned(j)
    for k in range(unsigned(count)):
        total += left[a + k] * right[b + k]
    return total


def _row_cost(matrix: Skyline) -> float:
    return (len(matrix.entries) / max(len(matrix.first), 1)) ** 2 / 4


def factorise(matrix: Skyline) -> None:
    for span in chunks("linear smoother", len(matrix.first), _row_cost(matrix)):
        _factorise(matrix, span.start, span.stop)


@inplace_kernel
def _factorise(matrix: Skyline, begin: int, end: int) -> None:
    first, base, entries = matrix
    for i in range(begin, end):
        start, row = first[i], base[i]
        for j in range(start, i):
            overlap = _dot(entries, row + start, entries, base[j] + start, j - start)
            entries[row + j] = (entries[row + j] - overlap) / entries[base[j] + j]
        overlap = _dot(entries, row + start, entries, row + start, i - start)
        entries[row + i] = np.sqrt(max(entries[row + i] - overlap, 1e-14 * entries[row + i]))


@inplace_kernel
def solve_lower(factor: Skyline, vector: Floats) -> None:
    first, base, entries = factor
    for i in range(len(first)):
        overlap = _dot(entries, base[i] + first[i], vector, first[i], i - first[i])
        vector[i] = (vector[i] - overlap) / entries[base[i] + i]


@inplace_kernel
def solve_upper(factor: Skyline, vector: Floats) -> None:
    first, base, entries = factor
    for i in range(len(first) - 1, -1, -1):
        vector[i] /= entries[base[i] + i]
        value, row, start = vector[i], unsigned(base[i] + first[i]), unsigned(first[i])
        for k in range(unsigned(i - first[i])):
            vector[start + k] -= entries[row + k] * value


def near_inverse(factor: Skyline, near: Floats) -> None:
    """``near[i, k]`` becomes entry (i, i + k) of the inverse, by Takahashi's recursion.

    Only a moving window of the inverse is held. Entries outside the skyline are left alone.
    """
    n = len(factor.first)
    reach = int((np.arange(n) - factor.first).max(initial=0)) + 1
    window, column, cursor = np.zeros(4 * reach**2), np.zeros(reach), (n - 1, 2 * reach)
    for span in chunks("variances", n, 2 * _row_cost(factor), backward=True):
        cursor = _invert(factor, span.start, span.stop, *cursor, window, column, near)


@inplace_kernel
def _invert(
    factor: Skyline,
    start: int,
    stop: int,
    last: int,
    place: int,
    window: Floats,
    column: Floats,
    near: Floats,
) -> tuple[int, int]:
    """Unknown j sits at ``place`` in the window, and ``last`` is the last row to reach it."""
    (first, base, entries), reach, size = factor, len(column), 2 * len(column)
    for j in range(stop - 1, start - 1, -1):
        while first[last] > j:
            last -= 1
        count = last - j
        if place == 0:
            for a in range(count - 1, -1, -1):
                for b in range(count):
                    window[(reach + a) * size + reach + b] = window[a * size + b]
            place = reach
        place -= 1
        pivot = entries[base[j] + j]
        for a in range(count):
            column[a] = entries[base[j + 1 + a] + j] / pivot
        for a in range(count):
            entry = -_dot(window, (place + 1 + a) * size + place + 1, column, 0, count)
            window[place * size + place + 1 + a] = window[(place + 1 + a) * size + place] = entry
        own = place * size + place
        window[own] = 1 / pivot**2 - _dot(window, own + 1, column, 0, count)
        for a in range(min(count + 1, near.shape[1])):
            near[j, a] = window[own + a]
    return last, place
