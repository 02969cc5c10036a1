"""The Kalman filter with sequential updates and Durbin and Koopman's smoother, for small states.

This serves a constant model whose state has at most eight cells, so that a row of a matrix is one
vector of lanes, and it is compiled for each size. With scattered gaps no gain can be reused, and at
this size the square-root filter spends its time on bookkeeping.

Going forward, the mean m and the covariance P of the whole state are conditioned on one known cell
at a time, so nothing but a number is inverted. With e the error of cell i:

    f = P[i, i]        k = P[i] / f        m += e * k        P -= outer(P[i], k)

Going back, the vector r and the matrix N sum up what later steps say of the state. They are zero at
the end of a sequence. Given all the data, the state has the mean ``m + r @ P`` and the covariance
``P - P @ N @ P``, and its covariance with the next state is ``P @ Z``. Each known cell, last first,
is then taken in, with u the unit vector of cell i:

    G = I - outer(u, k)        r = G @ r + u * e / f        N = G @ N @ G.T + outer(u, u) / f

Both passes subtract variances. They give up, and leave the work to the square-root form, before
that can cost half their digits.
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
from ._filter import Output
from ._smoother import CovarianceSums
from ._system import Steps, System, companion_form, spectral_radius

#: The smallest fraction of a variance that a subtraction may leave.
MIN_REMAINING_VARIANCE = 1e-5
#: Rounding acts as a noise, which a model whose spectral radius is above this adds up.
SLOW_DECAY = 0.99
#: Such a model's own noise must have, in every direction, this fraction of the rounded variances.
MIN_NOISE_FRACTION = 1e-7
#: The range of f within which the product over eight cells can neither overflow nor underflow.
MIN_VARIANCE = 1e-30
MAX_VARIANCE = 1e30
#: The square-root filter can reuse its gains about this many steps after the gaps last changed.
STEPS_TO_CONVERGE = 50
#: Rows of the records of one block of steps, which should stay in the cache.
BLOCK_ROWS = 2**14

# A step's *record* is the filtered P, then the k of each cell, and then these rows.
MEAN = 0  # the filtered m
MAGNITUDE = 1  # of the terms that each predicted variance was summed from
WEIGHTED_ERROR = 2  # each cell's e / f
PRECISION = 3  # each cell's 1 / f, or 0 if it is unknown
N_VECTORS = 4

#: A tuple of length ``state_dim``. Its length is part of its type, so a constant to the compiler.
StaticSize = tuple[int, ...]


class Matrices(NamedTuple):
    """The companion form, padded. Each is (state_dim, state_dim), two of them with one more row."""

    #: The transpose of ``transition``, which multiplies a row vector from the right.
    transposed: Floats
    transition: Floats
    #: The noise's covariance, then the largest MAGNITUDE of each cell whose rounding is harmless.
    noise: Floats
    #: The initial covariance, then the initial mean.
    initial: Floats
    identity: Floats


class _PrecisionLoss(Exception):
    """The forward pass gave up."""


def is_suitable(system: System, steps: Steps) -> bool:
    """Whether the model is small and constant, with gaps that change too often to reuse gains."""
    if system.state_dim > LANES or system.horizon > 1:
        return False
    return STEPS_TO_CONVERGE * _count_gap_changes(steps.pairs) > len(steps.age)


def smooth(system: System, steps: Steps, output: Output, sums: CovarianceSums) -> bool:
    """Smooth into ``output`` and add to ``sums``; or give up, leave ``sums``, and return False."""
    matrices = _make_matrices(system)
    if matrices is None:
        return False
    state_dim = system.state_dim
    size = (0,) * state_dim
    record_rows = 2 * state_dim + N_VECTORS
    block_steps = min(len(steps.age), max(BLOCK_ROWS // record_rows, 1))
    records = aligned_zeros((block_steps + 1) * record_rows, state_dim)
    work = aligned_zeros(4 * state_dim, state_dim)
    adjoints = aligned_zeros(2 * state_dim + 1, state_dim)
    totals = aligned_zeros(5 * state_dim if len(sums.current) else 0, state_dim)
    age = np.append(steps.age, 0)

    def filter_block(start: int, stop: int, checkpoint: Floats) -> tuple[int, Floats]:
        """Fill ``records``. A checkpoint is the record of the step before."""
        records[:record_rows] = checkpoint
        stop = min(stop, start + block_steps)
        log_density = output.log_density
        if not _forward(size, matrices, as_tuple(steps), start, stop, records, work, log_density):
            raise _PrecisionLoss
        last = (stop - start) * record_rows
        return stop, records[last : last + record_rows].copy()

    initial = aligned_zeros(record_rows, state_dim)
    try:
        for start, stop in blocks_backward(filter_block, initial, steps.age):
            block = (steps.pairs[start:stop], age[start : stop + 1])
            results = (output.mean[start:stop], output.covariance[start:stop], totals)
            if not _backward(size, matrices, *block, records, adjoints, work, *results):
                return False
    except _PrecisionLoss:
        return False
    if len(totals):
        bins = totals.reshape(5, state_dim, LANES)[..., :state_dim]
        sums.current[:] += bins[:2]
        sums.previous[:] += bins[2:4]
        sums.cross[1] += bins[4]
    return True


def _make_matrices(system: System) -> Matrices | None:
    """The kernels' matrices, as a plain tuple; None if no amount of rounding is harmless."""
    companion = companion_form(system, 0)
    max_magnitudes = _max_magnitudes(system, companion.noise_sqrt)
    if not max_magnitudes.all():
        return None
    matrices = Matrices(
        transposed=padded(companion.transition.T),
        transition=padded(companion.transition),
        noise=padded(np.vstack([companion.noise_cov, max_magnitudes])),
        initial=padded(np.vstack([system.initial_cov, system.initial_mean])),
        identity=padded(np.eye(system.state_dim)),
    )
    return as_tuple(matrices)


def _max_magnitudes(system: System, noise_sqrt: Floats) -> Floats:
    """For each cell, the largest variance whose rounding the model's own noise drowns."""
    limits = np.full(system.state_dim, np.inf)
    if spectral_radius(system) > SLOW_DECAY:
        pair_sqrt = noise_sqrt[:, : system.pair_dim]
        std = np.linalg.norm(pair_sqrt, axis=0)
        standardised = pair_sqrt / np.where(std > 0, std, 1)
        min_singular_value = np.linalg.svd(standardised, compute_uv=False)[-1]
        if min_singular_value**2 > MIN_NOISE_FRACTION:
            limits[: system.pair_dim] = (min_singular_value * std) ** 2 / MIN_NOISE_FRACTION
        else:
            limits[: system.pair_dim] = 0.0
    return limits


@inplace_kernel
def _count_gap_changes(pairs: Floats) -> int:
    """The number of steps whose unknown cells are not those of the step before."""
    n_changes = 0
    for t in range(1, len(pairs)):
        changed = False
        for i in range(pairs.shape[1]):
            changed |= np.isnan(at(pairs, t, i)) != np.isnan(at(pairs, t - 1, i))
        if changed:
            n_changes += 1
    return n_changes


@inline_kernel
def _symmetric_product(
    size: StaticSize,
    left: Floats,
    left_row: int,
    right: Floats,
    right_row: int,
    out: Floats,
    out_row: int,
) -> None:
    """Multiply the matrices that start at those rows, reading the upper triangle of ``left``."""
    for i in range(len(size)):
        total = zeros()
        for j in range(len(size)):
            entry = at(left, left_row + min(i, j), max(i, j))
            total = multiply_add(total, entry, load(right, right_row + j, 0))
        store(out, out_row + i, 0, total)


@inplace_kernel
def _forward(
    size: StaticSize,
    matrices: Matrices,
    steps: Steps,
    start: int,
    stop: int,
    records: Floats,
    work: Floats,
    log_density: Floats,
) -> bool:
    """Filter a block into ``records``, which start with that of the step before; or give up."""
    transposed, transition, noise, initial, identity = matrices
    pairs, intercepts, ages = steps
    state_dim = len(size)
    record_rows = 2 * state_dim + N_VECTORS
    intercept_per_step = len(intercepts) == len(ages)
    for t in range(start, stop):
        # The rows at which this step's record, the one before, and this one's vectors start.
        current = (t - start + 1) * record_rows
        previous = (t - start) * record_rows
        vectors = current + 2 * state_dim

        # Predict.
        mean = load(intercepts, t if intercept_per_step else 0, 0)
        magnitude = zeros()
        if ages[t]:
            previous_mean = previous + 2 * state_dim + MEAN
            mean = combine(mean, records, previous_mean, 0, transposed, 0, 0, state_dim)
            _symmetric_product(size, records, previous, transposed, 0, work, 0)
            for i in range(state_dim):
                predicted = combine(load(noise, i, 0), transition, i, 0, work, 0, 0, state_dim)
                store(records, current + i, 0, predicted)
                squares = multiply_add(zeros(), load(transposed, i, 0), load(transposed, i, 0))
                magnitude = multiply_add(magnitude, abs(at(records, previous + i, i)), squares)
                magnitude = multiply_add(magnitude, load(noise, i, 0), load(identity, i, 0))
        else:
            intercept_weight = 1.0 if intercept_per_step else 0.0
            mean = multiply_add(load(initial, state_dim, 0), intercept_weight, mean)
            for i in range(state_dim):
                store(records, current + i, 0, load(initial, i, 0))
                magnitude = multiply_add(magnitude, load(initial, i, 0), load(identity, i, 0))
        store(records, vectors + MEAN, 0, mean)
        store(records, vectors + MAGNITUDE, 0, magnitude)

        # Update, one known cell at a time.
        mahalanobis = 0.0
        determinant = 1.0  # of 2 pi times the innovations' covariance
        for i in range(pairs.shape[1]):
            error = at(pairs, t, i) - at(records, vectors + MEAN, i)
            variance = at(records, current + i, i)
            records[vectors + PRECISION, i] = 0.0
            if at(records, vectors + MAGNITUDE, i) > at(noise, state_dim, i):
                return False
            if np.isnan(at(pairs, t, i)):
                continue
            min_remaining = MIN_REMAINING_VARIANCE * at(records, vectors + MAGNITUDE, i)
            if not (min_remaining < variance and MIN_VARIANCE < variance < MAX_VARIANCE):
                return False
            precision = 1 / variance
            cross_cov = load(records, current + i, 0)
            store(work, 0, 0, cross_cov)
            gain = multiply_add(zeros(), precision, cross_cov)
            store(records, current + state_dim + i, 0, gain)
            updated = multiply_add(load(records, vectors + MEAN, 0), error, gain)
            store(records, vectors + MEAN, 0, updated)
            for j in range(state_dim):
                updated = multiply_add(load(records, current + j, 0), -at(work, 0, j), gain)
                store(records, current + j, 0, updated)
            records[vectors + WEIGHTED_ERROR, i] = error * precision
            records[vectors + PRECISION, i] = precision
            mahalanobis = mahalanobis + error * error * precision
            determinant = determinant * 2 * np.pi * variance
        log_density[t] = -0.5 * (mahalanobis + np.log(determinant))
    return True


@inplace_kernel
def _backward(
    size: StaticSize,
    matrices: Matrices,
    pairs: Floats,
    age: Integers,
    records: Floats,
    adjoints: Floats,
    work: Floats,
    out_mean: Floats,
    out_covariance: Floats,
    totals: Floats,
) -> bool:
    """Smooth a block from its ``records``, or give up. ``age`` also covers the step after.

    ``adjoints`` carries N, Z and r, one below another, from block to block. ``totals`` is empty, or
    stacks five bins of `CovarianceSums`: two of ``current``, two of ``previous``, and ``cross[1]``.
    """
    transposed, transition, _, _, identity = matrices
    state_dim = len(size)
    record_rows = 2 * state_dim + N_VECTORS
    full = out_covariance.shape[1] > 1
    # Rows of `adjoints`.
    z_row = state_dim
    r_row = 2 * state_dim
    # Rows of `work`.
    reduction_row = 0  # N @ P, and later I - N @ P
    smoothed_row = state_dim
    vector_row = 2 * state_dim
    product_row = 3 * state_dim
    for t in range(len(pairs) - 1, -1, -1):
        current = (t + 1) * record_rows
        vectors = current + 2 * state_dim
        if age[t + 1] == 0:
            for i in range(r_row + 1):
                store(adjoints, i, 0, zeros())

        # The smoothed mean and covariance.
        mean = load(records, vectors + MEAN, 0)
        mean = combine(mean, adjoints, r_row, 0, records, current, 0, state_dim)
        store(work, vector_row, 0, mean)
        _symmetric_product(size, adjoints, 0, records, current, work, reduction_row)
        _symmetric_product(size, records, current, work, reduction_row, work, smoothed_row)
        for i in range(state_dim):
            filtered = load(records, current + i, 0)
            smoothed = multiply_add(filtered, -1.0, load(work, smoothed_row + i, 0))
            store(work, smoothed_row + i, 0, smoothed)

        # Write them out. A known cell is exactly its value, with no variance.
        for i in range(out_mean.shape[1]):
            known = i < pairs.shape[1] and at(records, vectors + PRECISION, i) > 0
            out_mean[t, i] = at(pairs, t, i) if known else at(work, vector_row, i)
        for i in range(pairs.shape[1]):
            unknown = at(records, vectors + PRECISION, i) == 0
            variance = at(work, smoothed_row + i, i)
            min_remaining = MIN_REMAINING_VARIANCE * at(records, vectors + MAGNITUDE, i)
            if unknown & (not variance >= min_remaining):
                return False
            if i < out_covariance.shape[2] and len(out_covariance):
                if full:
                    for j in range(i + 1):
                        both_unknown = unknown & (at(records, vectors + PRECISION, j) == 0)
                        entry = at(work, smoothed_row + j, i) if both_unknown else 0.0
                        out_covariance[t, i, j] = entry
                        out_covariance[t, j, i] = entry
                else:
                    out_covariance[t, 0, i] = variance if unknown else 0.0

        # Add to the sums for EM, and start on the Z of the step before.
        if len(totals):
            _symmetric_product(size, records, current, adjoints, z_row, work, product_row)
            current_bin = 1 if age[t] > 0 else 0
            previous_bin = 3 if age[t + 1] > 0 else 2
            additions = (
                (current_bin * state_dim, smoothed_row),
                (previous_bin * state_dim, smoothed_row),
                (4 * state_dim, product_row),
            )
            for i in range(state_dim):
                for target, source in additions:
                    total = load(totals, target + i, 0)
                    total = multiply_add(total, 1.0, load(work, source + i, 0))
                    store(totals, target + i, 0, total)
                unit = load(identity, i, 0)
                complement = multiply_add(unit, -1.0, load(work, reduction_row + i, 0))
                store(work, reduction_row + i, 0, complement)
        if age[t] == 0:
            continue

        # Take in the known cells, last first. G changes only entry i of r, and that row and column
        # of N.
        for i in range(pairs.shape[1] - 1, -1, -1):
            if at(records, vectors + PRECISION, i) == 0:
                continue
            gain_row = current + state_dim + i
            unit = load(identity, i, 0)
            gain_times_n = combine(zeros(), records, gain_row, 0, adjoints, 0, 0, state_dim)
            store(work, vector_row, 0, gain_times_n)
            r_change = at(records, vectors + WEIGHTED_ERROR, i)
            diagonal_change = at(records, vectors + PRECISION, i)
            for j in range(state_dim):
                r_change -= at(records, gain_row, j) * at(adjoints, r_row, j)
                diagonal_change += at(records, gain_row, j) * at(work, vector_row, j)
                updated = multiply_add(load(adjoints, j, 0), -at(work, vector_row, j), unit)
                store(adjoints, j, 0, updated)
            updated = multiply_add(load(adjoints, i, 0), diagonal_change, unit)
            store(adjoints, i, 0, multiply_add(updated, -1.0, load(work, vector_row, 0)))
            store(adjoints, r_row, 0, multiply_add(load(adjoints, r_row, 0), r_change, unit))
            if len(totals):
                removed = combine(zeros(), records, gain_row, 0, work, reduction_row, 0, state_dim)
                updated = multiply_add(load(work, reduction_row + i, 0), -1.0, removed)
                store(work, reduction_row + i, 0, updated)

        # Carry r, N and Z back through the transition.
        carried = combine(zeros(), adjoints, r_row, 0, transition, 0, 0, state_dim)
        store(adjoints, r_row, 0, carried)
        _symmetric_product(size, adjoints, 0, transition, 0, work, product_row)
        for i in range(state_dim):
            carried = combine(zeros(), transposed, i, 0, work, product_row, 0, state_dim)
            store(adjoints, i, 0, carried)
        if len(totals):
            for i in range(state_dim):
                carried = combine(zeros(), transposed, i, 0, work, reduction_row, 0, state_dim)
                store(adjoints, z_row + i, 0, carried)
    return True
