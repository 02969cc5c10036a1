"""Sequential Gaussian conditioning, for regressions on rows with gaps or uncertain regressors.

A row is a vector v of n variables: p regressors, then the targets. Each regression gives v a joint
Gaussian distribution, which is conditioned on one observed target after another. Each of these is
a scalar Kalman update, so no matrix is inverted, and rows with different gaps take the same path.
That lets `LANES` rows be processed at once, each in one lane of a vector register.
"""

import numpy as np

from .._runtime.compilation import inplace_kernel, kernel
from .._runtime.simd import (
    LANES,
    at,
    broadcast,
    combine,
    load,
    multiply_add,
    short_loops,
    store,
    zeros,
)
from .._typing import Floats, Integers

#: Empty arrays for the arguments of `condition` that a caller does not need.
NO_REGRESSOR_COV = np.empty((0, 1, 1))
NO_RESPONSIBILITIES = np.empty((0, 0))
NO_MAPS = np.empty((0, 0, 0))

#: Keeps the precision of a target finite when its variance is zero.
MIN_VARIANCE = 1e-300
#: Variances are multiplied together, which saves a logarithm for each, for as long as their product
#: stays in this range, well clear of underflow and overflow.
MIN_PRODUCT = 1e-200
MAX_PRODUCT = 1e200

#: The rows of the scratch array, as `_observe_targets` uses them.
_MINUS_PRECISION = 0
_WEIGHTED_ERROR = 1
_DEVIANCE = 2
_VARIANCE_PRODUCT = 3


def condition(
    weights: Floats,
    covariances: Floats,
    values: Floats,
    incomplete: Integers,
    regressor_cov: Floats,
    responsibilities: Floats,
    maps: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Condition v on the observed targets of each ``incomplete`` row, under each regression.

    Parameters
    ----------
    weights, covariances
        The fields of a `GaussianRegressions`, centred as ``values`` is.
    values, incomplete, regressor_cov
        The fields of a `RegressionRows`.
    responsibilities : (n_rows, n_regressions), or `NO_RESPONSIBILITIES`
        The weight of each row in the second moments.
    maps : (n_regressions, n_outputs, n), or `NO_MAPS`
        Linear functions of v whose distribution is wanted.

    Returns
    -------
    log_likelihoods : (n_incomplete, n_regressions)
        The log density of the observed targets.
    moments : (n_regressions, n, n)
        The weighted sum of the expected ``outer(v, v)``; empty without ``responsibilities``.
    projected_mean : (n_incomplete, n_regressions, n_outputs)
    projected_cov : (n_incomplete, n_regressions, n_outputs, n_outputs)
        The conditional distribution of ``maps[k] @ v``.
    """
    n_incomplete = len(incomplete)
    n_regressions = len(weights)
    n = values.shape[1]
    n_outputs = maps.shape[1]
    n_moments = n_regressions * n * n if len(responsibilities) else 0

    log_likelihoods = np.empty((n_incomplete, n_regressions))
    lane_moments = np.zeros((n_moments, LANES))
    projected_mean = np.empty((n_incomplete, n_regressions, n_outputs))
    projected_cov = np.empty((n_incomplete, n_regressions, n_outputs, n_outputs))
    _condition(
        weights,
        covariances,
        values,
        incomplete,
        regressor_cov,
        responsibilities,
        maps,
        log_likelihoods,
        lane_moments,
        projected_mean,
        projected_cov,
    )
    moments = NO_MAPS
    if len(responsibilities):
        moments = lane_moments.sum(axis=1).reshape(n_regressions, n, n)
    return log_likelihoods, moments, projected_mean, projected_cov


@kernel
def _condition(
    weights: Floats,
    covariances: Floats,
    values: Floats,
    incomplete: Integers,
    regressor_cov: Floats,
    responsibilities: Floats,
    maps: Floats,
    log_likelihoods: Floats,
    lane_moments: Floats,
    projected_mean: Floats,
    projected_cov: Floats,
) -> None:
    """Fill the outputs of `condition`.

    Every array made here has a last axis of lanes, one for each row of the batch. The covariance of
    variables b and c is ``cov[b * n + c]``, and is kept for c <= b only.
    """
    short_loops()
    n_regressions, _, p = weights.shape
    n = values.shape[1]
    n_certain = 0 if len(regressor_cov) else p  # the leading variables that have no variance
    cells = np.empty((n, LANES))
    prior_cov = np.empty((p * p, LANES))
    mean = np.empty((n, LANES))
    cov = np.zeros((n * n, LANES))
    column = np.empty((n, LANES))
    scratch = np.empty((4, LANES))
    for start in range(0, len(incomplete), LANES):
        # Load a batch. The lanes that a short one leaves over repeat its last row.
        n_lanes = min(LANES, len(incomplete) - start)
        for lane in range(LANES):
            row = start + min(lane, n_lanes - 1)
            for b in range(n):
                cells[b, lane] = values[incomplete[row], b]
            for b in range(n_certain, p):
                for c in range(b + 1):
                    prior_cov[b * p + c, lane] = regressor_cov[row, b, c]

        for k in range(n_regressions):
            # The joint distribution of v: first the regressors, then each target from them.
            for b in range(p):
                store(mean, b, 0, load(cells, b, 0))
                for c in range(n_certain, b + 1):
                    store(cov, b * n + c, 0, load(prior_cov, b * p + c, 0))
            for a in range(p, n):
                total = zeros()
                for b in range(p):
                    total = multiply_add(total, weights[k, a - p, b], load(mean, b, 0))
                store(mean, a, 0, total)
                for c in range(n_certain, a + 1):
                    total = broadcast(covariances[k, a - p, c - p] if c >= p else 0.0)
                    for b in range(n_certain, p):
                        weight = weights[k, a - p, b]
                        total = multiply_add(total, weight, load(cov, max(b, c) * n + min(b, c), 0))
                    store(cov, a * n + c, 0, total)

            _observe_targets(cells, n_certain, p, mean, cov, column, scratch)
            for lane in range(n_lanes):
                deviance = scratch[_DEVIANCE, lane] + np.log(scratch[_VARIANCE_PRODUCT, lane])
                log_likelihoods[start + lane, k] = -0.5 * deviance
            if len(responsibilities):
                for lane in range(LANES):
                    weight = (
                        responsibilities[incomplete[start + lane], k] if lane < n_lanes else 0.0
                    )
                    scratch[0, lane] = weight
                _add_moments(scratch, mean, cov, k * n * n, lane_moments)
            for i in range(maps.shape[1]):
                _project(
                    maps[k], i, mean, cov, column, scratch, start, k, projected_mean, projected_cov
                )


@inplace_kernel
def _observe_targets(
    cells: Floats,
    n_certain: int,
    p: int,
    mean: Floats,
    cov: Floats,
    column: Floats,
    scratch: Floats,
) -> None:
    """Update ``mean`` and ``cov`` by each target in turn. A missing one has a precision of zero.

    Minus twice the log density is left as ``scratch[_DEVIANCE] + log(scratch[_VARIANCE_PRODUCT])``.
    """
    n = len(cells)
    store(scratch, _DEVIANCE, 0, zeros())
    store(scratch, _VARIANCE_PRODUCT, 0, broadcast(1.0))
    for a in range(p, n):
        for lane in range(LANES):
            observed = not np.isnan(at(cells, a, lane))
            variance = max(at(cov, a * n + a, lane), MIN_VARIANCE)
            error = at(cells, a, lane) - at(mean, a, lane) if observed else 0.0
            precision = 1 / variance if observed else 0.0
            factor = 2 * np.pi * variance if observed else 1.0
            weighted_error = error * precision
            scratch[_MINUS_PRECISION, lane] = -precision
            scratch[_WEIGHTED_ERROR, lane] = weighted_error
            scratch[_DEVIANCE, lane] += error * scratch[_WEIGHTED_ERROR, lane]
            if MIN_PRODUCT < scratch[_VARIANCE_PRODUCT, lane] * factor < MAX_PRODUCT:
                scratch[_VARIANCE_PRODUCT, lane] *= factor
            else:
                scratch[_DEVIANCE, lane] += np.log(factor)

        for b in range(n_certain, n):
            store(column, b, 0, load(cov, max(a, b) * n + min(a, b), 0))
        for b in range(n_certain, n):
            updated = multiply_add(
                load(mean, b, 0), load(scratch, _WEIGHTED_ERROR, 0), load(column, b, 0)
            )
            store(mean, b, 0, updated)
            minus_gain = multiply_add(
                zeros(), load(scratch, _MINUS_PRECISION, 0), load(column, b, 0)
            )
            for c in range(n_certain, b + 1):
                updated = multiply_add(load(cov, b * n + c, 0), minus_gain, load(column, c, 0))
                store(cov, b * n + c, 0, updated)


@inplace_kernel
def _add_moments(
    responsibilities: Floats, mean: Floats, cov: Floats, offset: int, lane_moments: Floats
) -> None:
    """Add ``responsibilities[0] * (cov + outer(mean, mean))`` to the matrix at ``offset``."""
    n = len(mean)
    for b in range(n):
        for c in range(b + 1):
            moment = multiply_add(load(cov, b * n + c, 0), load(mean, b, 0), load(mean, c, 0))
            total = load(lane_moments, offset + b * n + c, 0)
            total = multiply_add(total, load(responsibilities, 0, 0), moment)
            store(lane_moments, offset + b * n + c, 0, total)
            store(lane_moments, offset + c * n + b, 0, total)


@inplace_kernel
def _project(
    matrix: Floats,
    i: int,
    mean: Floats,
    cov: Floats,
    column: Floats,
    scratch: Floats,
    start: int,
    k: int,
    projected_mean: Floats,
    projected_cov: Floats,
) -> None:
    """Write the mean of entry ``i`` of ``matrix @ v``, and its covariance with entries up to it."""
    short_loops()
    n = len(mean)
    n_lanes = min(LANES, len(projected_mean) - start)
    for c in range(n):  # column = cov @ matrix[i]
        total = zeros()
        for b in range(n):
            total = multiply_add(total, at(matrix, i, b), load(cov, max(b, c) * n + min(b, c), 0))
        store(column, c, 0, total)
    store(scratch, 0, 0, combine(zeros(), matrix, i, 0, mean, 0, 0, n))
    for j in range(i + 1):
        store(scratch, 1, 0, combine(zeros(), matrix, j, 0, column, 0, 0, n))
        for lane in range(n_lanes):
            projected_mean[start + lane, k, i] = scratch[0, lane]
            covariance = scratch[1, lane]
            projected_cov[start + lane, k, i, j] = covariance
            projected_cov[start + lane, k, j, i] = covariance
