"""Skyline (envelope) Cholesky factorisation, with the Takahashi recursion for the inverse.

A skyline matrix is symmetric positive definite, and each row is zero to the left of some column.
The Cholesky factor has no fill outside that envelope, so it is computed in place.
"""

from typing import NamedTuple

import numpy as np

from .._runtime.compilation import inline_kernel, inplace_kernel, unsigned
from .._runtime.progress import chunks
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


def _row_cost(matrix: Skyline) -> float:
    """Roughly, the nanoseconds that factorising a row takes."""
    mean_row_length = len(matrix.entries) / max(len(matrix.first_column), 1)
    return mean_row_length**2 / 4


def cholesky_inplace(matrix: Skyline) -> None:
    """Overwrite the matrix with its lower Cholesky factor."""
    for span in chunks("linear smoother", len(matrix.first_column), _row_cost(matrix)):
        _cholesky_rows(matrix, span.start, span.stop)


@inplace_kernel
def _cholesky_rows(matrix: Skyline, start: int, stop: int) -> None:
    """Factorise rows ``start`` to ``stop``, given that the earlier ones are done."""
    first_column, row_offset, entries = matrix
    for i in range(start, stop):
        first = first_column[i]
        row = row_offset[i]
        for j in range(first, i):
            product = _dot(entries, row + first, entries, row_offset[j] + first, j - first)
            entries[row + j] = (entries[row + j] - product) / entries[row_offset[j] + j]
        product = _dot(entries, row + first, entries, row + first, i - first)
        diagonal = entries[row + i]
        entries[row + i] = np.sqrt(max(diagonal - product, MIN_RELATIVE_PIVOT * diagonal))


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
    Entries outside the envelope are left at zero. Only a moving window of the inverse is held.
    """
    n_rows = len(cholesky.first_column)
    bandwidth = int((np.arange(n_rows) - cholesky.first_column).max(initial=0)) + 1
    band = np.zeros((n_rows, n_diagonals))
    window = np.zeros(4 * bandwidth**2)
    column = np.zeros(bandwidth)
    last_row = n_rows - 1
    position = 2 * bandwidth
    for span in chunks("variances", n_rows, 2 * _row_cost(cholesky), backward=True):
        last_row, position = _takahashi(
            cholesky, span.start, span.stop, last_row, position, window, column, band
        )
    return band


@inplace_kernel
def _takahashi(
    cholesky: Skyline,
    start: int,
    stop: int,
    last_row: int,
    position: int,
    window: Floats,
    column: Floats,
    band: Floats,
) -> tuple[int, int]:
    """Fill in ``band`` from row ``stop - 1`` down to ``start``; return ``last_row, position``.

    ``window`` is a flattened square of twice the bandwidth. The row of the inverse that was
    computed last is at ``position`` in it, and ``last_row`` is the factor's last row to have an
    entry in that column.
    """
    first_column, row_offset, entries = cholesky
    bandwidth = len(column)
    stride = 2 * len(column)
    for j in range(stop - 1, start - 1, -1):
        while first_column[last_row] > j:
            last_row -= 1
        n_below = last_row - j
        if position == 0:  # move what is still needed to the window's far corner
            for a in range(n_below - 1, -1, -1):
                for b in range(n_below):
                    window[(bandwidth + a) * stride + bandwidth + b] = window[a * stride + b]
            position = bandwidth
        position -= 1
        pivot = entries[row_offset[j] + j]
        for a in range(n_below):
            column[a] = entries[row_offset[j + 1 + a] + j] / pivot
        for a in range(n_below):
            other = position + 1 + a
            entry = -_dot(window, other * stride + position + 1, column, 0, n_below)
            window[position * stride + other] = entry
            window[other * stride + position] = entry
        diagonal = position * stride + position
        window[diagonal] = 1 / pivot**2 - _dot(window, diagonal + 1, column, 0, n_below)
        for a in range(min(n_below + 1, band.shape[1])):
            band[j, a] = window[diagonal + a]
    return last_row, position
