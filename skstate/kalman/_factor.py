"""Make a gain, by triangularising the array that says how a step's cells are made.

Householder reflections work for any model. When every cell has a fair share of fresh noise,
Cholesky's method on the array's Gram matrix gives the same gain in half the time.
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
from ._gains import EARLIER, IMPLIED, OBSERVED, OPENING, REST, ROW, UNKNOWN, Gains

#: A cell whose spread shrinks by this factor within a step is known exactly.
EXACT = 2e-14
#: The least share of a cell's variance that must be fresh for Cholesky's method to keep its digits.
FRESH = 1e-3

#: What the gains are for. FILTER leaves out the columns of x[t - 1], and DRAW needs the rows of v.
FILTER, SMOOTH, DRAW = range(3)

Scratch = tuple[Floats, Floats, Floats, Floats, Floats]


class Operands(NamedTuple):
    """A ``System`` with padded rows, and its time axis folded into them."""

    n_hidden: int
    transition: Floats
    noise_root: Floats
    noise_cov: Floats
    initial_mean: Floats
    initial_root: Floats


@inplace_kernel
def make_gain(
    operands: Operands,
    pairs: Floats,
    t: int,
    age: int,
    earlier: int,
    gain: int,
    purpose: int,
    gains: Gains,
    scratch: Scratch,
) -> None:
    """Fill in ``gain``, which follows ``earlier`` at step ``t``. Its first row is already set."""
    short_loops()
    n_hidden, transition, noise_root, noise_cov, initial_mean, initial_root = operands
    pool, facts, cells, normalisers = gains
    work, spare, gram, _, _ = scratch
    n_pair, n_state = pairs.shape[1], len(initial_mean)
    n_seen, skip, k = n_pair - n_hidden, facts[earlier, OBSERVED], facts[earlier, UNKNOWN]

    n_cells = 0
    for turn in range(n_pair):
        cells[gain, n_cells] = turn + n_hidden if turn < n_seen else turn - n_seen
        n_cells += not np.isnan(pairs[t, cells[gain, n_cells]])
    n_observed = n_cells
    for cell in range(n_state if earlier == OPENING else n_pair):
        if cell >= n_pair or np.isnan(pairs[t, cell]):
            cells[gain, n_cells] = cell
            n_cells += 1
    n_noisy = n_cells

    # The first k rows of `work` are the part that x[t - 1] has in each cell.
    root, first_row = facts[earlier, ROW] + skip, age * n_state * (len(transition) > n_state)
    for i in range(k):
        for column in range(0, n_pair, LANES):
            store(gram, i, column, load(transition, first_row + cells[earlier, skip + i], column))
        for column in range(0, n_state, LANES):
            store(work, i, column, zeros())
    for j in range(k):
        for column in range(0, n_pair, LANES):
            store(
                spare, j, column, combine(zeros(), pool, root + j, skip + j, gram, j, column, k - j)
            )
    for a in range(unsigned(n_cells)):
        for j in range(unsigned(k)):
            work[j, a] = at(spare, j, cells[gain, a])
    for i in range(k):
        moved = cells[earlier, skip + i] + n_seen  # an earlier observation goes one lag down
        if n_pair <= moved < n_state:
            for j in range(i + 1):
                work[j, n_cells] = pool[root + j, skip + i]
            cells[gain, n_cells] = moved
            n_cells += 1
    facts[gain, OBSERVED], facts[gain, UNKNOWN] = n_observed, n_cells - n_observed
    facts[gain, EARLIER], facts[gain, REST] = k, IMPLIED
    first, width = facts[gain, ROW], n_cells + k * (purpose != FILTER)

    first_noise = age * n_pair * (len(noise_root) > n_pair)
    fresh = earlier != OPENING and n_noisy == n_cells and purpose != DRAW
    if fresh:
        multiply(gram, (work, 0, 0), (work, 0, 0), (n_cells, k, n_cells), True)
        for a in range(unsigned(n_cells)):
            cell = cells[gain, a]
            for j in range(unsigned(width - n_cells)):
                gram[a, unsigned(n_cells) + j] = work[j, a]
            for b in range(a, unsigned(n_cells)):
                gram[a, b] += at(noise_cov, first_noise + cell, cells[gain, b])
            stair = cell - n_hidden if cell >= n_hidden else cell + n_seen
            fresh &= at(noise_root, first_noise + stair, cell) ** 2 > FRESH * gram[a, a]
    if not (fresh and _cholesky(gram, n_cells, width, pool, first, spare)):
        noise = initial_root if earlier == OPENING else noise_root
        n_noises = len(noise) if earlier == OPENING else n_pair
        for j in range(k):
            for a in range(n_cells, width):
                work[j, a] = a - n_cells == j
        for j in range(n_noises):
            for column in range(0, width, LANES):
                store(work, k + j, column, zeros())
            for a in range(unsigned(n_noisy)):
                work[unsigned(k + j), a] = at(noise, first_noise + j, cells[gain, a])
        shape = (k + n_noises, n_observed, n_cells, width)
        facts[gain, REST] = _householder(work, shape, pool, first, spare)

    product, normaliser = 1.0, 0.0
    for a in range(n_observed):
        if at(pool, first + a, a) > 0:
            product *= np.sqrt(2 * np.pi) * at(pool, first + a, a)
        if not 1e-100 < product < 1e100:
            product, normaliser = 1.0, normaliser - np.log(product)
    normalisers[gain] = normaliser - np.log(product)


@inplace_kernel
def _cholesky(
    gram: Floats, n_cells: int, width: int, pool: Floats, first: int, spare: Floats
) -> bool:
    """Write the upper factor of ``gram`` in the pool, or give up if a cell would lose digits."""
    short_loops()
    for strip in range(0, n_cells, 4):
        start = strip // LANES * LANES
        shape = (4, strip, width - start)
        multiply(spare, (pool, first, strip), (pool, first, start), shape, False)
        for a in range(strip, min(strip + 4, n_cells)):
            variance = at(gram, a, a) - at(spare, a - strip, a - start)
            for b in range(strip, a):
                variance -= at(pool, first + b, a) ** 2
            if not variance > FRESH * at(gram, a, a):
                return False
            scale = 1 / np.sqrt(variance)
            for column in range(start, width, LANES):
                total = load(spare, a - strip, column - start)
                for b in range(strip, a):
                    total = multiply_add(
                        total, at(pool, first + b, a), load(pool, first + b, column)
                    )
                total = multiply_add(load(gram, a, column), -1.0, total)
                store(pool, first + a, column, multiply_add(zeros(), scale, total))
            for column in range(0, start, LANES):
                store(pool, first + a, column, zeros())
            for column in range(unsigned(start), unsigned(a)):
                pool[unsigned(first + a), column] = 0.0
    return True


@inplace_kernel
def _householder(
    work: Floats, shape: tuple[int, int, int, int], pool: Floats, first: int, spare: Floats
) -> int:
    """Reflect the rows of ``work`` into the pool; return the number of rows of v."""
    short_loops()
    n_rows, n_observed, n_cells, width = shape
    for column in range(0, n_cells, LANES):
        total = zeros()
        for row in range(n_rows):
            total = multiply_add(total, load(work, row, column), load(work, row, column))
        store(spare, 0, column, total)  # each cell's variance before this step's update
    pivot, reach = 0, 0
    for a in range(n_cells):
        # The noise is a staircase, so most rows are still zero in this column.
        last = n_rows
        while last > reach and at(work, last - 1, a) == 0:
            last -= 1
        reach, variance = last, 0.0
        for row in range(unsigned(pivot), unsigned(reach)):
            spare[1, row] = at(work, row, a)
            variance += at(work, row, a) ** 2
        for column in range(0, width, LANES):
            store(pool, first + a, column, zeros())
        if variance <= EXACT**2 * at(spare, 0, a):
            for row in range(n_observed, a):
                variance += at(pool, first + row, a) ** 2
            for row in range(n_observed, a if variance <= EXACT**2 * at(spare, 0, a) else 0):
                pool[first + row, a] = 0.0
            continue
        # With the largest entry as pivot, a tiny noise keeps its digits beside a vague prior.
        largest = pivot
        for row in range(pivot + 1, reach):
            largest = row if abs(spare[1, row]) > abs(spare[1, largest]) else largest
        for column in range(a // LANES * LANES, width, LANES):
            moved = load(work, pivot, column)
            store(work, pivot, column, load(work, largest, column))
            store(work, largest, column, moved)
        head = spare[1, largest]
        spare[1, largest] = spare[1, pivot]
        norm = np.sqrt(variance) if head >= 0 else -np.sqrt(variance)
        spare[1, pivot] = head + norm
        factor, sign = -1 / (norm * (head + norm)), -1.0 if head >= 0 else 1.0
        for column in range(a // LANES * LANES, width, LANES):
            overlap = combine(zeros(), spare, 1, pivot, work, pivot, column, reach - pivot)
            overlap = multiply_add(zeros(), factor, overlap)
            for row in range(pivot, reach):
                turned = multiply_add(load(work, row, column), at(spare, 1, row), overlap)
                store(work, row, column, turned)
            store(pool, first + a, column, multiply_add(zeros(), sign, load(work, pivot, column)))
        for column in range(a // LANES * LANES, a):
            pool[first + a, column] = 0.0
        pool[first + a, a] = abs(norm)
        pivot += 1
    for row in range(n_rows - pivot):
        for column in range(n_cells // LANES * LANES, width, LANES):
            store(pool, first + n_cells + row, column, load(work, pivot + row, column))
    return n_rows - pivot
