"""The square-root Kalman filter, over one block of steps.

In the symbols of `_gains`, a step has four stages:

1. Find the gain that follows the previous one under this step's gaps, or else make it.
2. Predict the mean of the state.
3. Solve the gain's triangle for the standardised innovations e, by forward substitution. Their
   squared norm is the Mahalanobis term of the log density.
4. Add e times the gain's other columns to the mean of the unknown cells, and keep the like product
   for x[t - 1], which the smoother needs.

Only the first stage touches a covariance, so a step whose gain is reused costs a few products of a
vector and a matrix.
"""

from typing import NamedTuple

import numpy as np

from .._runtime.compilation import inline_kernel, inplace_kernel, signed
from .._runtime.simd import LANES, at, combine, load, short_loops, store, zeros
from .._typing import Floats, Integers
from ._factorisation import FILTER, PaddedSystem, Scratch, make_gain
from ._gains import (
    FIRST_LINK,
    FIRST_ROW,
    GAP_HASH,
    HEADER_WIDTH,
    INITIAL,
    N_KNOWN,
    N_PREVIOUS,
    N_REST,
    N_UNKNOWN,
    Gains,
    link,
    same_covariance,
)
from ._system import Steps

# The entries of the cursor, which holds the filter's place between calls.
N_GAINS = 0  # gains made
N_POOL_ROWS = 1  # rows of the pool in use
CURRENT_GAIN = 2  # the latest step's gain
STEADY_GAIN = 3  # the gain that the filter last converged to; 0 for none
CURSOR_LENGTH = 4

#: A cell that is predicted without noise may miss its value by this much, relative to the largest
#: number in the state, and still be put down to rounding. Beyond it the row is impossible.
EXACT_PREDICTION_TOL = 1e-8
#: The shift and the odd multiplier that mix the bits of the hash of the gaps.
HASH_SHIFT = 29
HASH_MULTIPLIER = 0x5851F42D4C957F2D


class FilterHistory(NamedTuple):
    """What is kept of a block: slot ``t + 1`` for its step t, and slot 0 for the step before."""

    #: (n_slots,): the step's gain.
    gain_indexes: Integers
    #: (n_slots, state_dim), padded: the filtered mean of the state.
    means: Floats
    #: (n_slots, state_dim), padded: the mean of x[t - 1] given e. No rows unless smoothing.
    corrections: Floats


class Output(NamedTuple):
    """Results for the first ``n_cells`` of the state. An array with no rows is not computed."""

    #: (n_steps, n_cells)
    mean: Floats
    #: (n_steps, n_cells, n_cells), or (n_steps, 1, n_cells) for the variances alone.
    covariance: Floats
    #: (n_steps,): of each step's known cells, given the steps before.
    log_density: Floats
    #: (n_steps, n_observed): standardised, and NaN where a cell is missing.
    innovations: Floats


def make_output(
    n_steps: int, n_cells: int = 0, covariance: str | None = None, n_innovations: int = 0
) -> Output:
    """Allocate the results that are asked for. ``covariance`` is "diagonal", "full" or None."""
    n_covariance_rows = n_cells if covariance == "full" else 1
    return Output(
        mean=np.empty((n_steps if n_cells else 0, n_cells)),
        covariance=np.zeros((n_steps if covariance else 0, n_covariance_rows, n_cells)),
        log_density=np.empty(n_steps),
        innovations=np.full((n_steps if n_innovations else 0, n_innovations), np.nan),
    )


@inplace_kernel
def filter_block(
    system: PaddedSystem,
    steps: Steps,
    start: int,
    stop: int,
    smoothing: bool,
    mode: int,
    gains: Gains,
    cursor: Integers,
    history: FilterHistory,
    scratch: Scratch,
    output: Output,
) -> int:
    """Filter from ``start`` until ``stop`` or until a buffer is full; return the next step.

    With ``smoothing``, the mean and covariance of ``output`` are left to the smoother.
    """
    short_loops()
    n_hidden, transition, noise_sqrt, _, initial_mean, _ = system
    pairs, intercepts, ages = steps
    pool, headers, cells, log_normalisers = gains
    gain_indexes, means, corrections = history
    out_mean, out_covariance, log_density, innovations = output
    max_gain_rows = len(scratch[0])
    work = scratch[1]  # row 0 holds e, and row 1 its effect on the unknown cells
    state_dim = len(initial_mean)
    pair_dim = pairs.shape[1]
    n_observed = pair_dim - n_hidden
    time_invariant = len(transition) == state_dim and len(noise_sqrt) == pair_dim
    gain = cursor[CURRENT_GAIN]
    stop = min(stop, start + len(means) - 1)
    for t in range(start, stop):
        slot = t - start + 1
        age = ages[t]
        transition_row = age * state_dim if len(transition) > state_dim else 0

        # 1. Find the gain, or make it.
        gap_hash = signed(0)  # which wraps round without the JIT too
        for i in range(pair_dim):
            gap_hash = (gap_hash ^ (gap_hash >> HASH_SHIFT)) * HASH_MULTIPLIER + 1
            if np.isnan(at(pairs, t, i)):
                gap_hash += 1
        previous = gain if age else INITIAL
        gain = 0
        for i in range(FIRST_LINK, HEADER_WIDTH):
            successor = headers[previous, i]
            if successor != 0 and headers[successor, GAP_HASH] == gap_hash:
                gain = successor
                break
        if gain == 0:
            gain = cursor[N_GAINS]
            if gain == len(headers) or cursor[N_POOL_ROWS] + max_gain_rows >= len(pool):
                cursor[CURRENT_GAIN] = previous
                return t
            headers[gain, FIRST_ROW] = cursor[N_POOL_ROWS]
            headers[gain, GAP_HASH] = gap_hash
            for i in range(FIRST_LINK, HEADER_WIDTH):
                headers[gain, i] = 0
            make_gain(system, pairs, t, age, previous, gain, mode, gains, scratch)
            link(headers, previous, gain)
            cursor[N_GAINS] += 1
            n_rest = max(headers[gain, N_REST], 0)
            cursor[N_POOL_ROWS] += headers[gain, N_KNOWN] + headers[gain, N_UNKNOWN] + n_rest
            if time_invariant and age:
                steady = cursor[STEADY_GAIN]
                if steady and same_covariance(gains, gain, steady):
                    link(headers, gain, steady)
                elif same_covariance(gains, gain, previous):
                    link(headers, gain, gain)
                    cursor[STEADY_GAIN] = gain
        gain_indexes[slot] = gain

        # 2. Predict the mean.
        intercept_row = t if len(intercepts) == len(ages) else 0
        if age:
            for column in range(0, pair_dim, LANES):
                intercept = load(intercepts, intercept_row, column)
                predicted = combine(
                    intercept, means, slot - 1, 0, transition, transition_row, column, state_dim
                )
                store(means, slot, column, predicted)
            for i in range(pair_dim, state_dim):
                means[slot, i] = at(means, slot - 1, i - n_observed)
        else:
            for i in range(state_dim):
                means[slot, i] = initial_mean[i]
            if len(intercepts) == len(ages):
                for i in range(pair_dim):
                    means[slot, i] += intercepts[t, i]

        # 3. Standardise the innovations.
        first_row = headers[gain, FIRST_ROW]
        n_known = headers[gain, N_KNOWN]
        n_cells = n_known + headers[gain, N_UNKNOWN]
        n_corrections = 0 if mode == FILTER else headers[gain, N_PREVIOUS]
        mahalanobis = 0.0
        for a in range(n_known):
            cell = cells[gain, a]
            value = at(pairs, t, cell)
            expected = at(means, slot, cell)
            for b in range(a):
                expected += work[0, b] * at(pool, first_row + b, a)
            std = at(pool, first_row + a, a)
            if std > 0:
                work[0, a] = (value - expected) / std
                mahalanobis += work[0, a] ** 2
            else:
                work[0, a] = 0.0
                magnitude = _max_magnitude(means, slot, state_dim, value)
                if abs(value - expected) > EXACT_PREDICTION_TOL * magnitude:
                    mahalanobis = np.inf
            means[slot, cell] = value
            if len(innovations) and cell >= n_hidden:
                innovations[t, cell - n_hidden] = work[0, a]
        log_density[t] = log_normalisers[gain] - 0.5 * mahalanobis

        # 4. Update the means of the unknown cells and of x[t - 1].
        for column in range(n_known, n_cells, LANES):
            store(work, 1, column, combine(zeros(), work, 0, 0, pool, first_row, column, n_known))
        for a in range(n_known, n_cells):
            means[slot, cells[gain, a]] += at(work, 1, a)
        for column in range(0, n_corrections, LANES):
            correction = combine(zeros(), work, 0, 0, pool, first_row, n_cells + column, n_known)
            store(corrections, slot, column, correction)

        if len(out_mean) and not smoothing:
            for i in range(out_mean.shape[1]):
                out_mean[t, i] = at(means, slot, i)
        if len(out_covariance) and not smoothing:
            if slot > 1 and gain == gain_indexes[slot - 1]:
                copy_covariance(out_covariance, t, t - 1)
            else:
                _write_covariance(gains, gain, out_covariance, t)
    cursor[CURRENT_GAIN] = gain
    return stop


@inline_kernel
def _max_magnitude(means: Floats, slot: int, state_dim: int, value: float) -> float:
    """The largest of the numbers whose rounding a prediction without noise may carry."""
    magnitude = abs(value)
    for i in range(state_dim):
        magnitude = max(magnitude, abs(means[slot, i]))
    return magnitude


@inline_kernel
def copy_covariance(covariance: Floats, t: int, source: int) -> None:
    """``covariance[t] = covariance[source]``, without making an array."""
    for a in range(covariance.shape[1]):
        for b in range(covariance.shape[2]):
            covariance[t, a, b] = covariance[source, a, b]


@inline_kernel
def _write_covariance(gains: Gains, gain: int, covariance: Floats, t: int) -> None:
    """Put L.T @ L, or its diagonal, in the unknown cells of ``covariance[t]``."""
    pool, headers, cells, _ = gains
    n_known = headers[gain, N_KNOWN]
    sqrt_row = headers[gain, FIRST_ROW] + n_known
    full = covariance.shape[1] > 1
    for a in range(n_known, n_known + headers[gain, N_UNKNOWN]):
        if cells[gain, a] < covariance.shape[2]:
            for b in range(n_known if full else a, a + 1):
                total = 0.0
                for j in range(b - n_known + 1):
                    total += at(pool, sqrt_row + j, a) * at(pool, sqrt_row + j, b)
                if full:
                    covariance[t, cells[gain, a], cells[gain, b]] = total
                    covariance[t, cells[gain, b], cells[gain, a]] = total
                else:
                    covariance[t, 0, cells[gain, a]] = total
