"""Skyline (envelope) Cholesky factorisation, with the Takahashi recursion for the inverse.

A skyline matrix is symmetric positive definite, and each row is zero to the left of some column.
The Cholesky factor has no fill outside that envelope, so it is computed in place.
"""

from typing import NamedTuple

import numpy as np

from .._runtime.compilation import inline_kernel, inplace_kernel, unsigned
from .._runtime.progress import chunks
from .._runtime.simd import LANES, Lanes, aligned_zeros, at, load, multiply_add, store, zeros
from .._typing import Floats, Integers

#: A squared pivot is at least this fraction of its diagonal entry, so that it stays positive when
#: rounding cancels it.
MIN_RELATIVE_PIVOT = 1e-14


class Skyline(NamedTuple):
    """The lower triangle of a skyline matrix, or its Cholesky factor, stored row by row."""

    #: (n_rows,). Row ``i`` holds columns ``first_column[i]`` to ``i``. It never decreases.
    first_column: Integers
    #: (n_rows,). Entry (i, j) is ``entries[row_offset[i] + j]``.
    row_offset: Integers
    #: (n_entries,)
    entries: Floats


def make_skyline(first_column: Integers) -> Skyline:
    """A matrix of zeros with the given envelope."""
    rows = np.arange(len(first_column))
    row_ends = np.cumsum(rows - first_column + 1)
    n_entries = row_ends[-1] if len(row_ends) else 0
    return Skyline(first_column, row_ends - 1 - rows, np.zeros(n_entries))


@inline_kernel
def _dot(left: Floats, left_start: int, right: Floats, right_start: int, length: int) -> float:
    """The dot product of two runs of ``length`` entries."""
    total = 0.0
    i = unsigned(left_start)
    j = unsigned(right_start)
    for k in range(unsigned(length)):
        total += left[i + k] * right[j + k]
    return total


@inplace_kernel
def _weighted_rows(weights: Floats, start: int, panel: Floats, row: int, n_rows: int) -> Lanes:
    """``weights[start:][:n_rows] @ panel[row:][:n_rows]``.

    It keeps four sums, so that no addition waits for the one before.
    """
    sum_0 = sum_1 = sum_2 = sum_3 = zeros()
    k = 0
    while k + 4 <= n_rows:
        sum_0 = multiply_add(sum_0, weights[unsigned(start + k)], load(panel, row + k, 0))
        k += 1
        sum_1 = multiply_add(sum_1, weights[unsigned(start + k)], load(panel, row + k, 0))
        k += 1
        sum_2 = multiply_add(sum_2, weights[unsigned(start + k)], load(panel, row + k, 0))
        k += 1
        sum_3 = multiply_add(sum_3, weights[unsigned(start + k)], load(panel, row + k, 0))
        k += 1
    total = multiply_add(multiply_add(sum_0, 1.0, sum_1), 1.0, multiply_add(sum_2, 1.0, sum_3))
    while k < n_rows:
        total = multiply_add(total, weights[unsigned(start + k)], load(panel, row + k, 0))
        k += 1
    return total


def _bandwidth(matrix: Skyline) -> int:
    """The length of the longest row."""
    return int((np.arange(len(matrix.first_column)) - matrix.first_column).max(initial=0)) + 1


def _row_cost(matrix: Skyline) -> float:
    """Roughly, the nanoseconds that factorising a row takes."""
    mean_row_length = len(matrix.entries) / max(len(matrix.first_column), 1)
    return mean_row_length**2 / 10


def cholesky_inplace(matrix: Skyline) -> None:
    """Overwrite the matrix with its lower Cholesky factor."""
    panel = aligned_zeros(_bandwidth(matrix) + LANES, LANES)
    for span in chunks("linear smoother", len(matrix.first_column), _row_cost(matrix)):
        _cholesky_rows(matrix, span.start, span.stop, panel)


@inplace_kernel
def _cholesky_rows(matrix: Skyline, start: int, stop: int, panel: Floats) -> None:
    """Factorise rows ``start`` to ``stop``, given that the earlier ones are done.

    Each is a forward substitution with the rows above it. `LANES` rows go through that together,
    as the columns of ``panel``, whose row 0 is the matrix's column ``left``.
    """
    first_column, row_offset, entries = matrix
    for top in range(start, stop, LANES):
        bottom = top + LANES if top + LANES < stop else stop
        left = first_column[top]
        for j in range(bottom - left):
            store(panel, j, 0, zeros())
        for i in range(top, bottom):
            for j in range(first_column[i], i + 1):
                panel[unsigned(j - left), unsigned(i - top)] = entries[unsigned(row_offset[i] + j)]
        for j in range(left, bottom):
            row = row_offset[j]
            first = left if j < top else first_column[j]
            if j >= top:  # one of the panel's own, which now lacks only its pivot
                for k in range(first, j):
                    entries[unsigned(row + k)] = at(panel, k - left, j - top)
            explained = _weighted_rows(entries, row + first, panel, first - left, j - first)
            residual = multiply_add(load(panel, j - left, 0), -1.0, explained)
            if j >= top:
                store(panel, j - left, 0, residual)
                floor = MIN_RELATIVE_PIVOT * entries[row + j]
                entries[row + j] = np.sqrt(max(at(panel, j - left, j - top), floor))
            store(panel, j - left, 0, multiply_add(zeros(), 1 / entries[row + j], residual))


@inplace_kernel
def solve_lower(cholesky: Skyline, vector: Floats) -> None:
    """Forward substitution, in place."""
    first_column, row_offset, entries = cholesky
    for i in range(len(first_column)):
        first = first_column[i]
        product = _dot(entries, row_offset[i] + first, vector, first, i - first)
        vector[i] = (vector[i] - product) / entries[row_offset[i] + i]


@inplace_kernel
def solve_upper(cholesky: Skyline, vector: Floats) -> None:
    """Back substitution with the transposed factor, in place."""
    first_column, row_offset, entries = cholesky
    for i in range(len(first_column) - 1, -1, -1):
        vector[i] /= entries[row_offset[i] + i]
        solved = vector[i]
        row_start = unsigned(row_offset[i] + first_column[i])
        first = unsigned(first_column[i])
        for k in range(unsigned(i - first_column[i])):
            vector[first + k] -= entries[row_start + k] * solved


def inverse_band(cholesky: Skyline, n_diagonals: int) -> Floats:
    """The first diagonals of the inverse matrix, by the Takahashi recursion.

    The result has shape (n_rows, n_diagonals), with entry (i, i + k) of the inverse at ``[i, k]``.
    Entries outside the envelope may be left at zero. Only a moving window of the inverse is held.
    """
    n_rows = len(cholesky.first_column)
    reach = _bandwidth(cholesky) + LANES
    band = np.zeros((n_rows, n_diagonals))
    window = np.zeros(4 * reach**2)
    panel = aligned_zeros(reach + 1, LANES)
    last_row = n_rows - 1
    origin = n_rows - 2 * reach
    for span in chunks("variances", n_rows, 2 * _row_cost(cholesky), backward=True):
        last_row, origin = _takahashi(
            cholesky, span.start, span.stop, last_row, origin, window, panel, band
        )
    return band


@inplace_kernel
def _takahashi(
    cholesky: Skyline,
    start: int,
    stop: int,
    last_row: int,
    origin: int,
    window: Floats,
    panel: Floats,
    band: Floats,
) -> tuple[int, int]:
    """Fill in ``band`` from row ``stop - 1`` down to ``start``; return ``last_row, origin``.

    With L the factor and Z the inverse, ``Z[j, c] * L[j, j] = -sum(Z[c, k] * L[k, j] for k > j)``
    for c > j. ``panel`` holds a block of `LANES` columns of L, down to ``last_row``, and a spare
    row. The terms from below the block are summed for all its columns at once.

    ``window`` is a flattened square of Z, whose first row and column are ``origin``.
    """
    first_column, row_offset, entries = cholesky
    spare = len(panel) - 1
    stride = 2 * spare
    for bottom in range(stop, start, -LANES):
        top = bottom - LANES if bottom - LANES > start else start
        while first_column[last_row] >= bottom:
            last_row -= 1
        n_block = bottom - top
        n_rows = last_row + 1 - top
        if top < origin:  # move what is still needed to the window's far corner
            shift = stride - (last_row + 1 - origin)
            for i in range(last_row - origin, bottom - 1 - origin, -1):
                for cell in range(i * stride + bottom - origin, i * stride + last_row + 1 - origin):
                    window[unsigned(cell + shift * (stride + 1))] = window[unsigned(cell)]
            origin -= shift
        corner = (top - origin) * (stride + 1)

        for a in range(n_rows):
            row = row_offset[top + a] + top
            for b in range(LANES):
                is_inside = first_column[top + a] <= top + b and b <= a and b < n_block
                panel[unsigned(a), b] = entries[unsigned(row + b)] if is_inside else 0.0

        for a in range(n_rows - 1, -1, -1):
            row = corner + a * stride
            if a < n_block:
                for k in range(a + 1, n_block):
                    weight = at(panel, k, a)
                    other = corner + k * stride
                    for c in range(unsigned(a + 1), unsigned(n_rows)):
                        window[unsigned(row) + c] += weight * window[unsigned(other) + c]
                factor = -1 / at(panel, a, a)
                for c in range(a + 1, n_rows):
                    window[unsigned(row + c)] *= factor
                    window[unsigned(corner + c * stride + a)] = window[unsigned(row + c)]
            below = _weighted_rows(window, row + n_block, panel, n_block, n_rows - n_block)
            store(panel, spare, 0, below)
            for b in range(a if a < n_block else n_block):
                window[unsigned(corner + b * stride + a)] = at(panel, spare, b)
            if a < n_block:
                total = at(panel, spare, a)
                for k in range(a + 1, n_block):
                    total += at(panel, k, a) * window[unsigned(row + k)]
                window[row + a] = (1 / at(panel, a, a) - total) / at(panel, a, a)
                for k in range(band.shape[1]):
                    band[top + a, k] = window[unsigned(row + a + k)] if a + k < n_rows else 0.0
    return last_row, origin
