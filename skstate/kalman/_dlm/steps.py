"""The prediction and the update of a square-root Kalman filter, by Givens rotations.

A filtered state of n numbers is ``mean + w @ S``, with w white noise. It is held in one array of
shape (2n + 1, 2n), whose right half says the same of the w of the step before:

    [S     A]    on w
    [0     B]    on further white noise
    [mean  c]

That half is what the smoother needs, and is left out if ``width`` is n. Nothing is inverted, and no
variance is subtracted from another, so a month of uncertainty can meet a microsecond of it.
"""

import numpy as np

from ..._runtime.compilation import inline_kernel, inplace_kernel
from ..._typing import Floats
from .arrays import Block, Readings, Results, Workspace
from .discretisation import MIN_PIVOT, NOISE_SQRT, TRANSITION, discretise
from .student import student_update

#: A sum that cancels to this fraction of its terms is zero.
CANCELLATION = 1e-14
#: Without any noise, a reading may differ from its prediction by this fraction.
AGREEMENT = 1e-9
LOG_2_PI = np.log(2 * np.pi)


@inline_kernel
def _rotate(matrix: Floats, i: int, k: int, a: float, b: float, start: int, stop: int) -> float:
    """Rotate those columns of the rows i and k so that (a, b) becomes (its norm, 0)."""
    norm = np.sqrt(a * a + b * b)
    if not norm > 0:
        return norm
    cosine = a / norm
    sine = b / norm
    for column in range(start, stop):
        upper = matrix[i, column]
        lower = matrix[k, column]
        matrix[i, column] = cosine * upper + sine * lower
        matrix[k, column] = cosine * lower - sine * upper
    return norm


@inline_kernel
def triangularise(matrix: Floats, size: int, width: int) -> None:
    """Make the first ``size`` columns of the first ``2 * size`` rows upper triangular."""
    for i in range(size):
        for k in range(i + 1, 2 * size):
            if matrix[k, i] != 0:
                matrix[i, i] = _rotate(matrix, i, k, matrix[i, i], matrix[k, i], i + 1, width)
                matrix[k, i] = 0.0


@inline_kernel
def predict(
    block: Block,
    readings: Readings,
    t: int,
    previous: Floats,
    state: Floats,
    width: int,
    work: Workspace,
) -> None:
    """Write the ``state`` at step t before its readings."""
    size = len(block.states)
    last = 2 * size
    for i in range(last + 1):
        for j in range(width):
            state[i, j] = 0.0
    if readings.age[t] == 0:
        for j in range(size):
            state[last, j] = block.initial_mean[j]
            for i in range(size):
                state[i, j] = block.initial_sqrt[i, j]
        return
    if readings.elapsed[t] != work.elapsed[0]:
        work.elapsed[0] = readings.elapsed[t]
        discretise(block.dynamics, readings.elapsed[t], work.matrices)
    for j in range(size):
        for k in range(size):
            coefficient = work.matrices[TRANSITION, j, k]
            state[size + k, j] = work.matrices[NOISE_SQRT, k, j]
            if coefficient != 0:
                state[last, j] += coefficient * previous[last, k]
                for i in range(size):
                    state[i, j] += coefficient * previous[i, k]
        if len(readings.intercepts):
            state[last, j] += readings.intercepts[t, block.states[j]]
    for j in range(size, width):
        state[j - size, j] = 1.0
    triangularise(state, size, width)


@inplace_kernel
def inflate(state: Floats, factor: float, width: int, stack: Floats) -> None:
    """Add as much noise to a predicted state as multiplies its standard deviations by a factor."""
    size = stack.shape[1]
    for i in range(size):
        for j in range(size):
            state[i, j] *= factor
    if width == size:
        return
    for i in range(size):
        for j in range(size):
            stack[i, j] = state[size + i, size + j]
            stack[size + i, j] = state[i, size + j] * np.sqrt(1 - 1 / factor**2)
            state[i, size + j] /= factor
    triangularise(stack, size, size)
    for i in range(size):
        for j in range(size):
            state[size + i, size + j] = stack[i, j]


@inline_kernel
def _loading(block: Block, readings: Readings, t: int, sensor: int, state: int) -> float:
    regressor = block.regressor_of[state]
    loading = block.observation[sensor, state]
    return loading if regressor < 0 else loading * readings.regressors[t, regressor]


@inline_kernel
def load_row(block: Block, readings: Readings, t: int, weights: Floats, work: Workspace) -> None:
    """Put the readings of step t in the workspace."""
    for j in range(len(block.sensors)):
        sensor = block.sensors[j]
        work.targets[j] = readings.values[t, sensor]
        work.noise[j] = block.noise_variance[j]
        if len(readings.variances) and not np.isnan(readings.variances[t, sensor]):
            work.noise[j] = readings.variances[t, sensor]
        if len(weights):
            work.noise[j] /= weights[t, sensor]
        for k in range(len(block.states)):
            work.loadings[j, k] = _loading(block, readings, t, j, k)
    if len(block.noise_correlation):
        _decorrelate(block.noise_correlation, work)


@inplace_kernel
def _decorrelate(correlation: Floats, work: Workspace) -> None:
    """Take from each reading what those before it tell of its noise: an LDL decomposition."""
    slopes = work.slopes  # its diagonal keeps the standard deviations
    for j in range(len(correlation)):
        if np.isnan(work.targets[j]):
            continue
        slopes[j, j] = np.sqrt(work.noise[j])
        for k in range(j):
            slopes[j, k] = 0.0
            if np.isnan(work.targets[k]) or work.noise[k] == 0:
                continue
            covariance = correlation[j, k] * slopes[j, j] * slopes[k, k]
            for i in range(k):
                if slopes[j, i] != 0:
                    covariance -= slopes[j, i] * slopes[k, i] * work.noise[i]
            slopes[j, k] = covariance / work.noise[k]
            work.noise[j] -= slopes[j, k] * covariance
            work.targets[j] -= slopes[j, k] * work.targets[k]
            for i in range(work.loadings.shape[1]):
                work.loadings[j, i] -= slopes[j, k] * work.loadings[k, i]
        if work.noise[j] < MIN_PIVOT * slopes[j, j] ** 2:
            work.noise[j] = 0.0


@inline_kernel
def _isolate_signal(state: Floats, loadings: Floats, size: int, width: int) -> float:
    """Rotate w so that a sensor sees only its first entry, and give the loading on that."""
    first = 0.0
    for i in range(size):
        loading = 0.0
        magnitude = 0.0
        for k in range(size):
            loading += state[i, k] * loadings[k]
            magnitude += abs(state[i, k] * loadings[k])
        if abs(loading) <= CANCELLATION * magnitude:
            continue
        first = loading if i == 0 else _rotate(state, 0, i, first, loading, 0, width)
    return first


@inline_kernel
def update(state: Floats, width: int, quadrature: Floats, work: Workspace) -> float:
    """Condition on the workspace's readings in turn, and give their log density."""
    size = len(work.vector)
    log_density = 0.0
    for j in range(len(work.targets)):
        work.innovations[j] = np.nan
        work.weights[j] = np.nan
        if np.isnan(work.targets[j]):
            continue
        error = work.targets[j]
        for k in range(size):
            error -= state[2 * size, k] * work.loadings[j, k]
        loading = _isolate_signal(state, work.loadings[j], size, width)
        noise = work.noise[j]
        work.signal_variance[j] = loading * loading
        work.weights[j] = 1.0
        variance = loading * loading + noise
        if variance == 0:
            work.innovations[j] = 0.0
            log_density -= 0.0 if abs(error) <= AGREEMENT * abs(work.targets[j]) else np.inf
            continue
        root = np.sqrt(variance)
        innovation = error / root
        work.innovations[j] = innovation
        if len(quadrature) and noise > 0:
            scale = np.sqrt(noise)
            own, shift, remaining, work.weights[j] = student_update(
                error / np.copysign(scale, loading), loading * loading / noise, quadrature[j]
            )
            log_density += own - np.log(scale)
        else:
            shift = innovation * (loading / root)
            remaining = noise / variance
            log_density -= (LOG_2_PI + np.log(variance) + innovation * innovation) / 2
        shrinkage = np.sqrt(remaining)
        for k in range(width):
            state[2 * size, k] += shift * state[0, k]
            state[0, k] *= shrinkage
    return log_density


@inline_kernel
def write_moments(
    block: Block, readings: Readings, t: int, mean: Floats, root: Floats, results: Results
) -> None:
    """Of a state that is ``mean + w @ root``. Rows and columns past its size are not read."""
    size = len(block.states)
    for j in range(size):
        if len(results.mean):
            results.mean[t, block.states[j]] = mean[j]
        if len(results.variance):
            results.variance[t, block.states[j]] = _column_product(root, size, j, j)
        if len(results.covariance):
            for k in range(j + 1):
                covariance = _column_product(root, size, j, k)
                results.covariance[t, block.states[j], block.states[k]] = covariance
                results.covariance[t, block.states[k], block.states[j]] = covariance
    for j in range(len(block.sensors) if len(results.signal_mean) else 0):
        signal = 0.0
        variance = 0.0
        for i in range(size):
            signal += _loading(block, readings, t, j, i) * mean[i]
            loading = 0.0
            for k in range(size):
                loading += root[i, k] * _loading(block, readings, t, j, k)
            variance += loading * loading
        results.signal_mean[t, block.sensors[j]] = signal
        results.signal_variance[t, block.sensors[j]] = variance


@inline_kernel
def _column_product(matrix: Floats, n_rows: int, j: int, k: int) -> float:
    total = 0.0
    for i in range(n_rows):
        total += matrix[i, j] * matrix[i, k]
    return total
