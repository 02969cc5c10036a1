"""Regressions with multivariate Student's t noise, by EM on each row's Gaussian weight.

Their ``covariances`` are then scale matrices. Given its weight, a row is Gaussian with the whole
covariance divided by that weight, that of any uncertain regressors included.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import digamma, gammaln

from .._typing import Booleans, Floats
from .gaussian_regressions import (
    GaussianRegressions,
    RegressionRows,
    log_densities,
    weighted_moments,
)

FREEDOM = "degrees_of_freedom"
#: Learnt degrees of freedom start at the first and stay within the second, so a variance exists.
INITIAL_FREEDOM = 5.0
FREEDOM_RANGE = (2.1, 200.0)
#: Their gamma prior has a shape of 2 and this rate (Juarez and Steel 2010).
PRIOR_RATE = 0.1
#: Incomplete rows are conditioned again with every covariance this many times as large. What is in
#: proportion to it can then be told from what is not.
WIDENING = 4.0
MAX_DISTANCE = 1e300


def solve_increasing(
    function: Callable[[Floats], Floats], limits: tuple[float, float], shape: tuple[int, ...]
) -> Floats:
    """The positive roots of an increasing function within limits, by bisection on their logs."""
    lower = np.full(shape, np.log(limits[0]))
    width = np.log(limits[1] / limits[0])
    for _ in range(44):
        width /= 2
        lower = np.where(function(np.exp(lower + width)) < 0, lower + width, lower)
    return np.exp(lower)


def student_log_densities(
    regressions: GaussianRegressions, freedom: Floats, rows: RegressionRows
) -> Floats:
    """Of each row's observed targets: (n_rows, n_regressions)."""
    log_normalisers, distances, n_observed = _decompose(regressions, rows)
    halves = np.arange(regressions.covariances.shape[1] + 1)[:, None] / 2
    constants = gammaln(freedom / 2 + halves) - gammaln(freedom / 2) - halves * np.log(freedom / 2)
    exponents = (freedom + n_observed[:, None]) / 2
    return log_normalisers + constants[n_observed] - exponents * np.log1p(distances / freedom)


def student_statistics(
    regressions: GaussianRegressions,
    freedom: Floats,
    rows: RegressionRows,
    responsibilities: Floats,
) -> tuple[Floats, Floats]:
    """The weighted moments; and (2, n_regressions): the rows, and the sum of log w - w + 1."""
    _, distances, n_observed = _decompose(regressions, rows)
    weights = (freedom + n_observed[:, None]) / (freedom + distances)
    moments = weighted_moments(regressions, rows, responsibilities * weights)
    if len(rows.incomplete):  # the weight divides a missing cell's variance, and so cancels there
        rest = (responsibilities * (1 - weights))[rows.incomplete]
        own = _incomplete(rows)
        wider = weighted_moments(*_widened(regressions, own), rest)
        moments += (wider - weighted_moments(regressions, own, rest)) / (WIDENING - 1)
    shapes = (freedom + np.arange(regressions.covariances.shape[1] + 1)[:, None]) / 2
    excess = (digamma(shapes) - np.log(shapes))[n_observed] + np.log(weights) - weights + 1
    sums = [np.ones(len(weights)) @ each for each in (responsibilities, responsibilities * excess)]
    return moments, np.array(sums)


def conditional_variance_factors(
    regressions: GaussianRegressions, freedom: Floats, rows: RegressionRows
) -> Floats:
    """By incomplete row and regression, what multiplies the Gaussian's conditional variance."""
    _, distances, n_observed = _decompose(regressions, _incomplete(rows))
    return (freedom + distances) / (freedom + n_observed[:, None] - 2)


def update_freedom(freedom: Floats, free: Booleans, sums: Floats) -> Floats:
    """The M step, from the second result of `student_statistics`."""
    n_rows, excess = sums

    def slope(value: Floats) -> Floats:
        """Minus the derivative of the expected log posterior."""
        own = n_rows * (np.log(value / 2) - digamma(value / 2)) + excess
        return PRIOR_RATE - 1 / value - own / 2

    return np.where(free, solve_increasing(slope, FREEDOM_RANGE, freedom.shape), freedom)


def within_freedom_range(given: dict[str, Floats], free: dict[str, Booleans]) -> dict[str, Floats]:
    """The starting values, with free degrees of freedom moved to where an M step may put them.

    From outside that range the first step can lower the objective, which EM takes for convergence.
    """
    if FREEDOM not in given or FREEDOM not in free:
        return given
    freedom = given[FREEDOM]
    return given | {FREEDOM: np.where(free[FREEDOM], freedom.clip(*FREEDOM_RANGE), freedom)}


def freedom_log_prior(freedom: Floats, free: Booleans) -> float:
    return float(np.sum((np.log(freedom) - PRIOR_RATE * freedom)[free]))


def unflatten_freedom(logs: Floats, free: Booleans, like: Floats) -> Floats:
    """From the coordinates in which SQUAREM extrapolates them."""
    return np.where(free, np.exp(logs.clip(*np.log(FREEDOM_RANGE))), like)


def variance_factors(freedom: Floats) -> Floats:
    """From a scale matrix to a covariance."""
    return np.divide(freedom, freedom - 2, out=np.full(freedom.shape, np.inf), where=freedom > 2)


def _decompose(
    regressions: GaussianRegressions, rows: RegressionRows
) -> tuple[Floats, Floats, np.ndarray]:
    """Each Gaussian log density's constant and squared distance; each row's observed targets."""
    n_targets = regressions.covariances.shape[1]
    densities = log_densities(regressions, rows)
    constants = np.empty(densities.shape)
    constants[:] = -np.linalg.slogdet(2 * np.pi * regressions.covariances)[1] / 2
    distances = 2 * (constants - densities)
    n_observed = np.full(len(densities), n_targets)
    if len(rows.incomplete):
        own = _incomplete(rows)
        counts = np.count_nonzero(~np.isnan(own.values[:, -n_targets:]), axis=1)
        wider = log_densities(*_widened(regressions, own)) + counts[:, None] * np.log(WIDENING) / 2
        narrow = densities[rows.incomplete]
        distances[rows.incomplete] = 2 * (wider - narrow) / (1 - 1 / WIDENING)
        # The constant is lost in a far row's rounding, so it is taken at the centre of the noise.
        constants[rows.incomplete] = log_densities(*_at_center(regressions, own))
        n_observed[rows.incomplete] = counts
    return constants, np.nan_to_num(distances, nan=MAX_DISTANCE).clip(0, MAX_DISTANCE), n_observed


def _incomplete(rows: RegressionRows) -> RegressionRows:
    everything = np.arange(len(rows.incomplete))
    return rows._replace(values=rows.values[rows.incomplete], incomplete=everything)


def _widened(
    regressions: GaussianRegressions, rows: RegressionRows
) -> tuple[GaussianRegressions, RegressionRows]:
    wider = regressions._replace(covariances=WIDENING * regressions.covariances)
    return wider, rows._replace(regressor_cov=WIDENING * rows.regressor_cov)


def _at_center(
    regressions: GaussianRegressions, rows: RegressionRows
) -> tuple[GaussianRegressions, RegressionRows]:
    """The same gaps and uncertainty, with every mean and every known cell at 0."""
    return regressions, rows._replace(values=0 * rows.values, center=0 * rows.center)
