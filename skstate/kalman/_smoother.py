"""The Rauch-Tung-Striebel smoother and backward sampling, in the filter's white coordinates.

In the symbols of `_gains`, the last columns of a gain say that

    x[t - 1] = e @ A + x[t] @ B + v @ C

The filter has found e @ A, the *correction*. No data bear on v, which stays white. So if x[t] has
the mean m and the covariance P given all the data, x[t - 1] has

    the mean  e @ A + m @ B        and the covariance  B.T @ P @ B + C.T @ C

B is the smoother's gain, found without inverting a predicted covariance. The recursion starts from
white noise at the end of a sequence, and L maps each result to the state's unknown cells. Drawing
x and v in place of averaging over them gives a path: forward filtering, backward sampling.

Each kernel takes the ``age`` of a block's steps and of the step after, which is 0 if a sequence
ends with the block.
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
from ._factorisation import Scratch
from ._filter import FilterHistory, copy_covariance
from ._gains import (
    CONVERGENCE_TOL,
    FIRST_ROW,
    IMPLIED,
    N_KNOWN,
    N_PREVIOUS,
    N_REST,
    N_UNKNOWN,
    Gains,
)


class CovarianceSums(NamedTuple):
    """Smoothed covariances for EM, summed by the age of step t; the last bin takes all the rest.

    Each has the shape (n_bins, state_dim, state_dim). With no bins, nothing is summed.
    """

    #: Of s[t].
    current: Floats
    #: Of s[t - 1]. Bin 0 collects the last step of each sequence, which precedes nothing.
    previous: Floats
    #: Between s[t - 1] and s[t].
    cross: Floats


def make_covariance_sums(n_bins: int, state_dim: int) -> CovarianceSums:
    """Sums that start at zero."""
    shape = (n_bins, state_dim, state_dim)
    return CovarianceSums(np.zeros(shape), np.zeros(shape), np.zeros(shape))


@inplace_kernel
def smooth_means(
    gains: Gains,
    history: FilterHistory,
    age: Integers,
    white_mean: Floats,
    work: Floats,
    out_mean: Floats,
) -> None:
    """Smooth the means of a block into ``out_mean``.

    Row 0 of ``white_mean`` enters as m at the block's last step, and leaves as m before its first.
    """
    short_loops()
    pool, headers, cells, _ = gains
    gain_indexes, means, corrections = history
    for slot in range(len(age) - 1, 0, -1):
        gain = gain_indexes[slot]
        n_known = headers[gain, N_KNOWN]
        n_unknown = headers[gain, N_UNKNOWN]
        sqrt_row = headers[gain, FIRST_ROW] + n_known
        n_terms = n_unknown if age[slot] else 0  # m is zero at the end of a sequence
        # work = m @ [L, B]
        for column in range(0, n_unknown + headers[gain, N_PREVIOUS], LANES):
            total = combine(zeros(), white_mean, 0, 0, pool, sqrt_row, n_known + column, n_terms)
            store(work, 0, column, total)
        for i in range(out_mean.shape[1]):
            out_mean[slot - 1, i] = at(means, slot, i)
        for a in range(n_unknown):
            if cells[gain, n_known + a] < out_mean.shape[1]:
                out_mean[slot - 1, cells[gain, n_known + a]] += at(work, 0, a)
        for j in range(headers[gain, N_PREVIOUS]):
            white_mean[0, j] = at(corrections, slot, j) + at(work, 0, n_unknown + j)


@inplace_kernel
def smooth_covariances(
    gains: Gains,
    gain_indexes: Integers,
    age: Integers,
    white_cov: Floats,
    scratch: Scratch,
    out_covariance: Floats,
    sums: CovarianceSums,
) -> None:
    """Smooth the covariances of a block into ``out_covariance``, and add them to ``sums``.

    ``white_cov`` enters as P at the block's last step, and leaves as P before its first.
    """
    short_loops()
    pool, headers, cells, _ = gains
    product, work, right_factor, state_cov, cross_cov = scratch
    current_sums, previous_sums, cross_sums = sums
    n_bins = len(current_sums)
    full = out_covariance.shape[1] > 1
    converged = False  # the step just done left P as it found it
    for slot in range(len(age) - 1, 0, -1):
        gain = gain_indexes[slot]
        t = slot - 1
        n_known = headers[gain, N_KNOWN]
        n_unknown = headers[gain, N_UNKNOWN]
        n_previous = headers[gain, N_PREVIOUS]
        sqrt_row = headers[gain, FIRST_ROW] + n_known
        previous = gain_indexes[slot - 1]
        if age[slot] == 0:
            converged = False
            for i in range(n_unknown):
                for j in range(n_unknown):
                    white_cov[i, j] = 1.0 if i == j else 0.0

        if converged and gain == previous and age[t]:
            if len(out_covariance):
                copy_covariance(out_covariance, t, t + 1)
        else:
            # product = P @ [L, B]
            shape = (n_unknown, n_unknown, n_unknown + n_previous)
            multiply(product, (white_cov, 0, 0), (pool, sqrt_row, n_known), shape, False)

            # state_cov = L.T @ P @ L, with its diagonal in row 0 of `work`.
            if full or n_bins:
                shape = (n_unknown, n_unknown, n_unknown)
                multiply(state_cov, (pool, sqrt_row, n_known), (product, 0, 0), shape, False)
            for column in range(0, n_unknown, LANES):
                total = zeros()
                for j in range(n_unknown):
                    sqrt_lanes = load(pool, sqrt_row + j, n_known + column)
                    total = multiply_add(total, sqrt_lanes, load(product, j, column))
                store(work, 0, column, total)
            if len(out_covariance):
                for a in range(n_unknown):
                    cell = cells[gain, n_known + a]
                    if cell < out_covariance.shape[2]:
                        variance = max(at(work, 0, a), 0.0)
                        if full:
                            out_covariance[t, cell, cell] = variance
                            for b in range(a):
                                other = cells[gain, n_known + b]
                                entry = state_cov[b, a]
                                out_covariance[t, cell, other] = entry
                                out_covariance[t, other, cell] = entry
                        else:
                            out_covariance[t, 0, cell] = variance

            # cross_cov = (the previous step's L).T @ B.T @ P @ L
            n_cells = n_known + n_unknown
            if n_bins:
                known_before = headers[previous, N_KNOWN]
                shape = (n_previous, n_unknown, n_unknown)
                multiply(work, (pool, sqrt_row, n_cells), (product, 0, 0), shape, False)
                previous_sqrt = (pool, headers[previous, FIRST_ROW] + known_before, known_before)
                shape = (n_previous, n_previous, n_unknown)
                multiply(cross_cov, previous_sqrt, (work, 0, 0), shape, False)

            # The P of x[t - 1], as one product of the gain's last columns with `right_factor`.
            n_rest = headers[gain, N_REST]
            if n_rest == IMPLIED:
                # C.T @ C = I - A.T @ A - B.T @ B, so the factor is (-A, P @ B - B), and I is added.
                top_row = sqrt_row - n_known
                n_rows = n_cells
                for column in range(0, n_previous, LANES):
                    for j in range(n_cells):
                        if j >= n_known:
                            smoothed = load(product, j - n_known, n_unknown + column)
                        else:
                            smoothed = zeros()
                        weights = load(pool, top_row + j, n_cells + column)
                        store(right_factor, j, column, multiply_add(smoothed, -1.0, weights))
            else:
                # The factor is (P @ B, C).
                top_row = sqrt_row
                n_rows = n_unknown + n_rest
                for column in range(0, n_previous, LANES):
                    for j in range(n_unknown):
                        store(right_factor, j, column, load(product, j, n_unknown + column))
                    for j in range(n_unknown, n_rows):
                        store(right_factor, j, column, load(pool, sqrt_row + j, n_cells + column))
            shape = (n_previous, n_rows, n_previous)
            multiply(work, (pool, top_row, n_cells), (right_factor, 0, 0), shape, False)
            if n_rest == IMPLIED:
                for j in range(n_previous):
                    work[j, j] += 1.0
            converged = gain == previous and age[t] > 0 and _unchanged(white_cov, work, n_previous)
            for i in range(n_previous):
                for column in range(0, n_previous, LANES):
                    store(white_cov, i, column, load(work, i, column))

        if n_bins:
            this_bin = min(age[t], n_bins - 1)
            next_bin = min(age[slot], n_bins - 1)
            known_before = headers[previous, N_KNOWN]
            for b in range(n_unknown):
                cell = cells[gain, n_known + b]
                for a in range(n_unknown):
                    current_sums[this_bin, cell, cells[gain, n_known + a]] += at(state_cov, b, a)
                    previous_sums[next_bin, cell, cells[gain, n_known + a]] += at(state_cov, b, a)
                for a in range(n_previous):
                    previous_cell = cells[previous, known_before + a]
                    cross_sums[this_bin, previous_cell, cell] += at(cross_cov, a, b)


@inplace_kernel
def _unchanged(old: Floats, new: Floats, n_rows: int) -> bool:
    """Whether two covariances agree, relative to the standard deviations of the new one."""
    for i in range(n_rows):
        for j in range(i + 1):
            if (new[i, j] - old[i, j]) ** 2 > CONVERGENCE_TOL**2 * new[i, i] * new[j, j]:
                return False
    return True


@kernel
def sample_backward(
    gains: Gains,
    history: FilterHistory,
    age: Integers,
    rng: np.random.Generator,
    white_draws: Floats,
    draws: Floats,
) -> None:
    """Draw a block of each path into ``draws``, of shape (n_steps, n_draws, n_hidden).

    ``white_draws``, of shape (n_draws, state_dim), enters as each path's x at the block's last
    step, and leaves as its x before the first.
    """
    short_loops()
    pool, headers, cells, _ = gains
    gain_indexes, means, corrections = history
    previous_draw = np.empty(white_draws.shape[1])
    for slot in range(len(age) - 1, 0, -1):
        gain = gain_indexes[slot]
        n_known = headers[gain, N_KNOWN]
        n_unknown = headers[gain, N_UNKNOWN]
        n_previous = headers[gain, N_PREVIOUS]
        sqrt_row = headers[gain, FIRST_ROW] + n_known
        for path in range(len(white_draws)):
            for i in range(draws.shape[2]):
                draws[slot - 1, path, i] = means[slot, i]
            for i in range(n_previous):
                previous_draw[i] = corrections[slot, i]
            # The rows of x[t], which is drawn already unless the sequence ends here, and of v.
            for j in range(n_unknown + headers[gain, N_REST]):
                x = white_draws[path, j] if j < n_unknown and age[slot] else rng.standard_normal()
                for a in range(j, n_unknown):
                    cell = cells[gain, n_known + a]
                    if cell < draws.shape[2]:
                        draws[slot - 1, path, cell] += x * pool[sqrt_row + j, n_known + a]
                for i in range(n_previous):
                    previous_draw[i] += x * pool[sqrt_row + j, n_known + n_unknown + i]
            for i in range(n_previous):
                white_draws[path, i] = previous_draw[i]
