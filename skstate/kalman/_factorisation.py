"""One covariance step of the square-root Kalman filter, by Householder QR or by Cholesky.

In the symbols of `_gains`, the *pre-array* says how a step's cells are made of white variables:

                  known cells   unknown cells   x[t - 1]
    x[t - 1]      L @ transition                identity
    new noise     noise_sqrt                    0

Any rotation of its rows describes the same distribution, and the one that makes it upper
triangular is the gain. Householder reflections find it for any model. When a fair fraction of
every cell's variance is new noise, the Cholesky factor of the pre-array's Gram matrix is the same
gain, without the rows of v, in half the time.
"""

from typing import NamedTuple

import numpy as np

from .._runtime.compilation import inplace_kernel, unsigned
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
from .._typing import Floats
from ._gains import FIRST_ROW, IMPLIED, INITIAL, N_KNOWN, N_PREVIOUS, N_REST, N_UNKNOWN, Gains

#: A cell whose standard deviation shrinks by this factor within a step is known exactly.
RANK_TOL = 2e-14
#: The fraction of a cell's variance that must be new for Cholesky's method to keep its digits.
MIN_NEW_VARIANCE = 1e-3
#: A running product is moved into its logarithm once it leaves this range, before it can overflow.
MIN_PRODUCT = 1e-100
MAX_PRODUCT = 1e100
#: `multiply` makes this many rows at a time, so the Cholesky factor is made in panels of as many.
PANEL_ROWS = 4

# The modes, which say what the gains are for.
FILTER = 0  # leaves out the columns of x[t - 1]
SMOOTH = 1
DRAW = 2  # needs the rows of v written out

#: Aligned work matrices of one shape, each large enough for a pre-array.
Scratch = tuple[Floats, Floats, Floats, Floats, Floats]


class PaddedSystem(NamedTuple):
    """A `System` with its time axes folded into the rows, and padded where lanes are loaded."""

    n_hidden: int
    #: (n_times * state_dim, pair_dim), padded.
    transition: Floats
    #: (n_times * pair_dim, pair_dim), padded.
    noise_sqrt: Floats
    #: (n_times * pair_dim, pair_dim)
    noise_cov: Floats
    initial_mean: Floats
    initial_sqrt: Floats


@inplace_kernel
def make_gain(
    system: PaddedSystem,
    pairs: Floats,
    t: int,
    age: int,
    previous: int,
    gain: int,
    mode: int,
    gains: Gains,
    scratch: Scratch,
) -> None:
    """Fill in ``gain``, which follows the gain ``previous`` at step ``t``. FIRST_ROW is set."""
    short_loops()
    n_hidden, transition, noise_sqrt, noise_cov, initial_mean, initial_sqrt = system
    pool, headers, cells, log_normalisers = gains
    pre_array, work, gram, _, _ = scratch
    pair_dim = pairs.shape[1]
    state_dim = len(initial_mean)
    n_observed = pair_dim - n_hidden
    known_before = headers[previous, N_KNOWN]
    n_previous = headers[previous, N_UNKNOWN]

    # List the cells that receive noise: the known ones, observations first, and then the unknown.
    n_cells = 0
    for i in range(pair_dim):
        cells[gain, n_cells] = i + n_hidden if i < n_observed else i - n_observed
        if not np.isnan(pairs[t, cells[gain, n_cells]]):
            n_cells += 1
    n_known = n_cells
    for cell in range(state_dim if previous == INITIAL else pair_dim):
        if cell >= pair_dim or np.isnan(pairs[t, cell]):
            cells[gain, n_cells] = cell
            n_cells += 1
    n_noisy = n_cells

    # The pre-array's rows of x[t - 1] are L @ transition. `gram` first holds the latter's rows.
    sqrt_row = headers[previous, FIRST_ROW] + known_before
    transition_row = age * state_dim if len(transition) > state_dim else 0
    for i in range(n_previous):
        for column in range(0, pair_dim, LANES):
            row = transition_row + cells[previous, known_before + i]
            store(gram, i, column, load(transition, row, column))
        for column in range(0, state_dim, LANES):
            store(pre_array, i, column, zeros())
    for j in range(n_previous):
        for column in range(0, pair_dim, LANES):
            propagated = combine(
                zeros(), pool, sqrt_row + j, known_before + j, gram, j, column, n_previous - j
            )
            store(work, j, column, propagated)
    for a in range(unsigned(n_cells)):
        for j in range(unsigned(n_previous)):
            pre_array[j, a] = at(work, j, cells[gain, a])

    # An earlier observation that is unknown goes one lag down, and receives no noise.
    for i in range(n_previous):
        lagged_cell = cells[previous, known_before + i] + n_observed
        if pair_dim <= lagged_cell < state_dim:
            for j in range(i + 1):
                pre_array[j, n_cells] = pool[sqrt_row + j, known_before + i]
            cells[gain, n_cells] = lagged_cell
            n_cells += 1

    headers[gain, N_KNOWN] = n_known
    headers[gain, N_UNKNOWN] = n_cells - n_known
    headers[gain, N_PREVIOUS] = n_previous
    headers[gain, N_REST] = IMPLIED
    first_row = headers[gain, FIRST_ROW]
    width = n_cells if mode == FILTER else n_cells + n_previous

    # Form the Gram matrix, and see whether every cell has enough new noise to factor it.
    noise_row = age * pair_dim if len(noise_sqrt) > pair_dim else 0
    try_cholesky = previous != INITIAL and n_noisy == n_cells and mode != DRAW
    if try_cholesky:
        multiply(gram, (pre_array, 0, 0), (pre_array, 0, 0), (n_cells, n_previous, n_cells), True)
        for a in range(unsigned(n_cells)):
            cell = cells[gain, a]
            for j in range(unsigned(width - n_cells)):
                gram[a, unsigned(n_cells) + j] = pre_array[j, a]
            for b in range(a, unsigned(n_cells)):
                gram[a, b] += at(noise_cov, noise_row + cell, cells[gain, b])
            diagonal = cell - n_hidden if cell >= n_hidden else cell + n_observed
            new_variance = at(noise_sqrt, noise_row + diagonal, cell) ** 2
            try_cholesky &= new_variance > MIN_NEW_VARIANCE * gram[a, a]

    # Failing that, complete the pre-array with the identity and the noise, and reflect it.
    if not (try_cholesky and _cholesky(gram, n_cells, width, pool, first_row, work)):
        noise = initial_sqrt if previous == INITIAL else noise_sqrt
        n_noises = len(noise) if previous == INITIAL else pair_dim
        for j in range(n_previous):
            for a in range(n_cells, width):
                pre_array[j, a] = 1.0 if a - n_cells == j else 0.0
        for j in range(n_noises):
            for column in range(0, width, LANES):
                store(pre_array, n_previous + j, column, zeros())
            for a in range(unsigned(n_noisy)):
                pre_array[unsigned(n_previous + j), a] = at(noise, noise_row + j, cells[gain, a])
        shape = (n_previous + n_noises, n_known, n_cells, width)
        headers[gain, N_REST] = _householder(pre_array, shape, pool, first_row, work)

    # The normalising constant is the product of the innovations' standard deviations.
    product = 1.0
    log_normaliser = 0.0
    for a in range(n_known):
        if at(pool, first_row + a, a) > 0:
            product *= np.sqrt(2 * np.pi) * at(pool, first_row + a, a)
        if not MIN_PRODUCT < product < MAX_PRODUCT:
            log_normaliser = log_normaliser - np.log(product)
            product = 1.0
    log_normalisers[gain] = log_normaliser - np.log(product)


@inplace_kernel
def _cholesky(
    gram: Floats, n_cells: int, width: int, pool: Floats, first_row: int, work: Floats
) -> bool:
    """Write the upper factor of ``gram`` in the pool; False if a cell would lose digits."""
    short_loops()
    for panel in range(0, n_cells, PANEL_ROWS):
        # What the rows above the panel already explain.
        start = panel // LANES * LANES
        shape = (PANEL_ROWS, panel, width - start)
        multiply(work, (pool, first_row, panel), (pool, first_row, start), shape, False)
        for a in range(panel, min(panel + PANEL_ROWS, n_cells)):
            variance = at(gram, a, a) - at(work, a - panel, a - start)
            for b in range(panel, a):
                variance -= at(pool, first_row + b, a) ** 2
            if not variance > MIN_NEW_VARIANCE * at(gram, a, a):
                return False
            inverse_std = 1 / np.sqrt(variance)
            for column in range(start, width, LANES):
                explained = load(work, a - panel, column - start)
                for b in range(panel, a):
                    weight = at(pool, first_row + b, a)
                    explained = multiply_add(explained, weight, load(pool, first_row + b, column))
                residual = multiply_add(load(gram, a, column), -1.0, explained)
                store(pool, first_row + a, column, multiply_add(zeros(), inverse_std, residual))
            for column in range(0, start, LANES):
                store(pool, first_row + a, column, zeros())
            for column in range(unsigned(start), unsigned(a)):
                pool[unsigned(first_row + a), column] = 0.0
    return True


@inplace_kernel
def _householder(
    pre_array: Floats, shape: tuple[int, int, int, int], pool: Floats, first_row: int, work: Floats
) -> int:
    """Triangularise the pre-array into the pool, with row pivoting; return the number of rows of v.

    Row 0 of ``work`` holds each cell's predicted variance, and row 1 the Householder vector.
    """
    short_loops()
    n_rows, n_known, n_cells, width = shape
    for column in range(0, n_cells, LANES):
        total = zeros()
        for row in range(n_rows):
            total = multiply_add(total, load(pre_array, row, column), load(pre_array, row, column))
        store(work, 0, column, total)
    pivot = 0
    stop_row = 0
    for a in range(n_cells):
        # The noise is triangular, so most rows are still zero in this column.
        last = n_rows
        while last > stop_row and at(pre_array, last - 1, a) == 0:
            last -= 1
        stop_row = last
        variance = 0.0
        for row in range(unsigned(pivot), unsigned(stop_row)):
            work[1, row] = at(pre_array, row, a)
            variance += at(pre_array, row, a) ** 2
        for column in range(0, width, LANES):
            store(pool, first_row + a, column, zeros())

        # The cells before this one determine it, so its row stays zero. If the known cells alone
        # do, its column of L is only rounding, and is cleared too.
        if variance <= RANK_TOL**2 * at(work, 0, a):
            for row in range(n_known, a):
                variance += at(pool, first_row + row, a) ** 2
            if variance <= RANK_TOL**2 * at(work, 0, a):
                for row in range(n_known, a):
                    pool[first_row + row, a] = 0.0
            continue

        # With the largest entry as pivot, a tiny noise keeps its digits beside a vague prior.
        largest = pivot
        for row in range(pivot + 1, stop_row):
            largest = row if abs(work[1, row]) > abs(work[1, largest]) else largest
        for column in range(a // LANES * LANES, width, LANES):
            displaced = load(pre_array, pivot, column)
            store(pre_array, pivot, column, load(pre_array, largest, column))
            store(pre_array, largest, column, displaced)
        leading = work[1, largest]
        work[1, largest] = work[1, pivot]

        # Reflect, and give the finished row the sign that makes its diagonal positive.
        norm = np.sqrt(variance) if leading >= 0 else -np.sqrt(variance)
        work[1, pivot] = leading + norm
        factor = -1 / (norm * (leading + norm))
        sign = -1.0 if leading >= 0 else 1.0
        for column in range(a // LANES * LANES, width, LANES):
            overlap = combine(zeros(), work, 1, pivot, pre_array, pivot, column, stop_row - pivot)
            overlap = multiply_add(zeros(), factor, overlap)
            for row in range(pivot, stop_row):
                reflected = multiply_add(load(pre_array, row, column), at(work, 1, row), overlap)
                store(pre_array, row, column, reflected)
            finished = multiply_add(zeros(), sign, load(pre_array, pivot, column))
            store(pool, first_row + a, column, finished)
        for column in range(a // LANES * LANES, a):
            pool[first_row + a, column] = 0.0
        pool[first_row + a, a] = abs(norm)
        pivot += 1

    n_rest = n_rows - pivot
    for row in range(n_rest):
        for column in range(n_cells // LANES * LANES, width, LANES):
            store(pool, first_row + n_cells + row, column, load(pre_array, pivot + row, column))
    return n_rest
