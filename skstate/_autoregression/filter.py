"""Kalman filter for a vector autoregression, whose state is only the unknown cells.

The companion state would hold every cell within the longest lag. Those that were observed exactly
have no variance, so the filter carries the covariance of just the others: the *active* cells. They
are ``cells[low:high]`` in a buffer, the oldest first, with the same rows and columns of
``covariance``. A step appends its unknown cells and drops those that no lag refers to any more.
The cells of a row are assimilated one at a time (sequential processing).
"""

from typing import NamedTuple

import numpy as np

from .._core.continuous import Moments
from .._runtime.compilation import inplace_kernel, kernel, unsigned
from .._runtime.progress import chunks
from .._runtime.simd import LANES, at, combine, load, multiply_add, store, zeros
from .._saving.records import saved
from .._sequences.packed import Packed
from .._typing import Floats, Integers
from .process import VARProcess


@saved("var.filter_state")
class FilterState(NamedTuple):
    """All that the filter needs to go on from a step."""

    #: (max_lag + 1, n_features): the means of the latest rows, in a ring indexed by age.
    means: Floats
    #: (n_active,): each active cell, as ``age * n_features + feature``, the oldest first.
    cells: Integers
    #: (n_active, n_active)
    covariance: Floats


def initial_state(process: VARProcess) -> FilterState:
    """The state before the first step, with no active cell."""
    means = np.zeros((process.lags[-1] + 1, process.n_features))
    return FilterState(means, np.empty(0, np.int64), np.empty((0, 0)))


def run_filter(process: VARProcess, packed: Packed, noise: Floats | None, full: bool) -> Moments:
    """Filter whole sequences, with covariances if ``full`` and otherwise variances."""
    return resume_filter(process, packed.values, packed.age, noise, full, initial_state(process))[0]


def resume_filter(
    process: VARProcess,
    rows: Floats,
    age: Integers,
    noise: Floats | None,
    full: bool,
    state: FilterState,
) -> tuple[Moments, FilterState]:
    """Filter the rows that follow ``state``, which is left as it is; also return the next one."""
    n_steps, n_features = rows.shape
    rows = np.ascontiguousarray(rows)
    mean = np.empty((n_steps, n_features))
    filtered_cov = np.zeros((n_steps, n_features if full else 1, n_features))
    log_density = np.zeros(n_steps)

    n_unknown = np.isnan(rows).sum(axis=1) if noise is None else np.full(n_steps, n_features)
    buffers = _make_buffers(state, n_unknown)
    means, cells, covariance = buffers
    scratch = np.zeros((3, n_features, len(cells) + n_features + LANES))
    model = process.lags, process.coefficients, process.offsets, process.covariances
    noise = np.empty((0, 0)) if noise is None else noise
    mean_active = n_unknown.sum() / n_steps * len(means)
    step_cost = n_features * (mean_active + n_features) ** 2 / 4

    low, high = 0, len(state.cells)
    for span in chunks("linear filter", n_steps, step_cost):
        output = mean[span], filtered_cov[span], log_density[span]
        low, high = _filter(
            model, noise, rows[span], age[span], buffers, low, high, scratch, output
        )

    moments = Moments(mean, filtered_cov if full else filtered_cov[:, 0], log_density)
    active = slice(low, high)
    return moments, FilterState(means, cells[active].copy(), covariance[active, active].copy())


def _make_buffers(state: FilterState, n_unknown: Integers) -> tuple[Floats, Integers, Floats]:
    """Copy the fields of ``state``, with room for steps that have ``n_unknown`` cells each."""
    ring_size, n_features = state.means.shape
    n_active = len(state.cells)
    room = int(n_unknown[0])
    if len(n_unknown) > 1:
        # The active cells slide along the buffer, and move back when they come to its end.
        totals = np.cumsum(n_unknown)
        moving_totals = np.append(totals[:ring_size], totals[ring_size:] - totals[:-ring_size])
        room = 2 * int(moving_totals.max())
    capacity = n_active + room + n_features
    cells = np.zeros(capacity, np.int64)
    cells[:n_active] = state.cells
    covariance = np.zeros((capacity, capacity + LANES))
    covariance[:n_active, :n_active] = state.covariance
    return state.means.copy(), cells, covariance


@kernel
def _filter(
    model: tuple[Integers, Floats, Floats, Floats],
    noise: Floats,
    rows: Floats,
    ages: Integers,
    buffers: tuple[Floats, Integers, Floats],
    low: int,
    high: int,
    scratch: Floats,
    output: tuple[Floats, Floats, Floats],
) -> tuple[int, int]:
    """Filter ``rows`` into ``output``; return the new ``low, high``.

    ``noise`` has no rows if observed cells are exact.
    """
    lags, coefficients, offsets, innovation_covs = model
    means, cells, covariance = buffers
    mean, filtered_cov, log_density = output
    n_features = rows.shape[1]
    ring_size = len(means)
    full = filtered_cov.shape[1] > 1
    predicted_cov = scratch[0]
    gains = scratch[1]
    weights = scratch[2]
    corrections = weights  # the weights are spent by the time that these are made
    lag_number = np.zeros(ring_size + 1, np.int64)  # from 1, and 0 where the process has no lag
    regressors = np.empty(len(cells), np.int64)
    innovations = np.empty((1, n_features))
    for k in range(len(lags)):
        lag_number[lags[k]] = k + 1

    for t in range(len(rows)):
        age = ages[t]
        if age == 0:
            low = high
        if high + n_features > len(cells):
            _move_to_front(cells, covariance, low, high)
            low, high = 0, high - low

        # Predict the row's mean.
        row_mean = means[age % ring_size]
        order = 0
        while order < len(lags) and lags[order] <= age:
            order += 1
        for a in range(n_features):
            total = offsets[order, a]
            for k in range(order):
                for b in range(unsigned(n_features)):
                    coefficient = coefficients[order, a, unsigned(k * n_features) + b]
                    total += coefficient * at(means, (age - lags[k]) % ring_size, b)
            row_mean[a] = total

        # Predict its covariances, from the active cells that lie at one of the lags.
        n_regressors = 0
        for i in range(low, high):
            k = lag_number[age - cells[i] // n_features] - 1
            if k >= 0:
                term = k * n_features + cells[i] % n_features
                for a in range(n_features):
                    weights[a, n_regressors] = coefficients[order, a, term]
                regressors[n_regressors] = i
                n_regressors += 1
        used = regressors[:n_regressors]
        _predict_cov(covariance, innovation_covs[order], weights, used, low, high, predicted_cov)

        # Update the means of the active cells, and drop the cells that are now too old.
        n_observed, log_density[t] = _whiten_innovations(
            predicted_cov, noise, rows[t], row_mean, low, high, gains, innovations
        )
        for column in range(low, high + n_features, LANES):
            lanes = combine(zeros(), innovations, 0, 0, gains, 0, column, n_observed)
            store(corrections, 0, column, lanes)
        for i in range(low, high):
            means[cells[i] // n_features % ring_size, cells[i] % n_features] += corrections[0, i]
        while low < high and cells[low] < (age + 1 - lags[-1]) * n_features:
            low += 1

        # Update the row's own mean, and append its unknown cells.
        end = high
        for a in range(n_features):
            if len(noise) > 0 or np.isnan(rows[t, a]):
                row_mean[a] += corrections[0, high + a]
                cells[end] = age * n_features + a
                end += 1
            else:
                row_mean[a] = rows[t, a]
            mean[t, a] = row_mean[a]

        _update_cov(predicted_cov, gains[:n_observed], cells, low, high, end, covariance)
        for i in range(high, end):
            covariance[i, i] = max(covariance[i, i], 0.0)
            if full:
                for j in range(high, end):
                    filtered_cov[t, cells[i] % n_features, cells[j] % n_features] = covariance[i, j]
            else:
                filtered_cov[t, 0, cells[i] % n_features] = covariance[i, i]
        high = end
    return low, high


@inplace_kernel
def _move_to_front(cells: Integers, covariance: Floats, low: int, high: int) -> None:
    """Move the active cells, and their covariance, to the start of the buffers."""
    for i in range(high - low):
        cells[i] = cells[low + i]
        for j in range(high - low):
            covariance[i, j] = covariance[low + i, low + j]


@inplace_kernel
def _predict_cov(
    covariance: Floats,
    innovation_cov: Floats,
    weights: Floats,
    regressors: Integers,
    low: int,
    high: int,
    predicted_cov: Floats,
) -> None:
    """Write the new row's covariance with the active cells and, from column ``high``, itself.

    ``weights[a, k]`` is the coefficient of feature ``a`` on the active cell ``regressors[k]``.
    """
    for a in range(len(predicted_cov)):
        for column in range(low, high, LANES):
            total = zeros()
            for k in range(len(regressors)):
                lanes = load(covariance, regressors[k], column)
                total = multiply_add(total, at(weights, a, k), lanes)
            store(predicted_cov, a, column, total)
    for a in range(len(predicted_cov)):
        for b in range(a + 1):
            entry = innovation_cov[a, b]
            for k in range(len(regressors)):
                entry += at(predicted_cov, a, regressors[k]) * at(weights, b, k)
            predicted_cov[a, high + b] = entry
            predicted_cov[b, high + a] = entry


@inplace_kernel
def _whiten_innovations(
    predicted_cov: Floats,
    noise: Floats,
    row: Floats,
    predicted_mean: Floats,
    low: int,
    high: int,
    gains: Floats,
    innovations: Floats,
) -> tuple[int, float]:
    """Whiten the observed cells' innovations by Gram-Schmidt; return their number and log density.

    Row ``s`` of ``gains`` is the covariance of ``innovations[0, s]`` with the columns of
    ``predicted_cov``, and then with each feature's observation noise. As that innovation has unit
    variance, this is also its Kalman gain.
    """
    n_features = len(row)
    noise_start = high + n_features
    n_observed = 0
    log_density = 0.0
    for a in range(n_features):
        if np.isnan(row[a]):
            continue
        for i in range(unsigned(low), unsigned(noise_start)):
            gains[n_observed, i] = predicted_cov[a, i]
        for b in range(n_features):
            gains[n_observed, noise_start + b] = noise[a, b] if len(noise) else 0.0
        innovation = row[a] - predicted_mean[a]
        for s in range(n_observed):
            projection = gains[s, high + a] + gains[s, noise_start + a]
            innovation -= projection * innovations[0, s]
            for column in range(low, high + 2 * n_features, LANES):
                lanes = load(gains, n_observed, column)
                lanes = multiply_add(lanes, -projection, load(gains, s, column))
                store(gains, n_observed, column, lanes)
        variance = gains[n_observed, high + a] + gains[n_observed, noise_start + a]
        scale = 1 / np.sqrt(max(variance, 1e-300))
        for i in range(unsigned(low), unsigned(high + 2 * n_features)):
            gains[n_observed, i] *= scale
        innovations[0, n_observed] = innovation * scale
        log_density += np.log(scale) - 0.5 * (np.log(2 * np.pi) + innovations[0, n_observed] ** 2)
        n_observed += 1
    return n_observed, log_density


@inplace_kernel
def _update_cov(
    predicted_cov: Floats,
    gains: Floats,
    cells: Integers,
    low: int,
    high: int,
    end: int,
    covariance: Floats,
) -> None:
    """Append the row's unknown cells, ``cells[high:end]``, and subtract ``gains.T @ gains``."""
    n_features = len(predicted_cov)
    for i in range(high, end):
        feature = cells[i] % n_features
        for j in range(low, end):
            entry = predicted_cov[feature, j if j < high else high + cells[j] % n_features]
            covariance[i, j] = entry
            covariance[j, i] = entry
        for s in range(len(gains)):
            gains[s, i] = gains[s, high + feature]
    if len(gains) == 0:
        return
    for i in range(low, end):
        for column in range(low, end, LANES):
            total = zeros()
            for s in range(len(gains)):
                total = multiply_add(total, at(gains, s, i), load(gains, s, column))
            store(covariance, i, column, multiply_add(load(covariance, i, column), -1.0, total))
