"""The covariance side of the square-root Kalman filter. It depends on the gaps, not the values.

Only the unknown cells of the state are random. After step t they are their mean plus x[t] @ L,
where x[t] is white given the rows so far. One step rotates (x[t - 1], the new noise) into
(e, x[t], v): the standardised innovations, the next white vector, and a rest that nothing later
depends on. The result is a *gain*, a block of rows in a pool:

                  known cells      unknown cells   x[t - 1]
    e             triangular       .               .
    x[t]          0                L               .
    v             0                0               .

Each column says how that quantity is made of e, x[t] and v. Nothing is inverted, so any
covariance may be singular. This is the post-array of an array algorithm: the rows of e hold the
Cholesky factor of the innovations' covariance, and then the Kalman gain for standardised ones.

A gain depends only on the gain before and on which cells are known, so gains are linked and
reused: along a sequence once they converge, and between sequences with the same gaps.
"""

from typing import NamedTuple

from .._runtime.compilation import inline_kernel
from .._runtime.simd import at
from .._typing import Floats, Integers

# The columns of ``Gains.headers``.
FIRST_ROW = 0  # where the gain starts in the pool
N_KNOWN = 1  # the number of known cells, and so of rows of e
N_UNKNOWN = 2  # the number of unknown cells, and so of rows of x[t]
N_PREVIOUS = 3  # the length of x[t - 1]
N_REST = 4  # the number of rows of v, or IMPLIED
GAP_HASH = 5  # a hash of which cells of the pair are missing
FIRST_LINK = 6  # from here on, gains that have followed this one; 0 for none
HEADER_WIDTH = 10

#: In place of the number of rows of v: they are left out, being whatever makes x[t - 1] white.
IMPLIED = -1

# Two gains are reserved.
CARRIED = 0  # carries over the last step of the block before
INITIAL = 1  # precedes every sequence
N_RESERVED = 2

#: Two square roots this close, relative to each cell's standard deviation, are the same.
CONVERGENCE_TOL = 1e-12


class Gains(NamedTuple):
    """The gains made so far. A gain is referred to by its index in the last three arrays."""

    #: (n_rows, 2 * state_dim), padded: the blocks, one below another.
    pool: Floats
    #: (n_gains, HEADER_WIDTH)
    headers: Integers
    #: (n_gains, state_dim): the known cells and then the unknown ones, by their index in the state.
    cells: Integers
    #: (n_gains,): the log density of a zero innovation.
    log_normalisers: Floats


@inline_kernel
def same_covariance(gains: Gains, gain: int, other: int) -> bool:
    """Whether two gains leave the same cells unknown, with the same square root L."""
    pool, headers, cells, _ = gains
    n_known = headers[gain, N_KNOWN]
    other_n_known = headers[other, N_KNOWN]
    sqrt_row = headers[gain, FIRST_ROW] + n_known
    other_sqrt_row = headers[other, FIRST_ROW] + other_n_known
    same = headers[gain, N_UNKNOWN] == headers[other, N_UNKNOWN]
    i = 0
    while same and i < headers[gain, N_UNKNOWN]:
        variance = 0.0
        squared_change = 0.0
        for j in range(i + 1):
            entry = at(pool, sqrt_row + j, n_known + i)
            variance += entry**2
            squared_change += (entry - at(pool, other_sqrt_row + j, other_n_known + i)) ** 2
        same_cell = cells[gain, n_known + i] == cells[other, other_n_known + i]
        same = same_cell and squared_change <= CONVERGENCE_TOL**2 * variance
        i += 1
    return same


@inline_kernel
def link(headers: Integers, gain: int, successor: int) -> None:
    """Record that ``successor`` can follow ``gain``, over the last link if none is free."""
    column = FIRST_LINK
    while column < HEADER_WIDTH - 1 and headers[gain, column] != 0:
        column += 1
    headers[gain, column] = successor
