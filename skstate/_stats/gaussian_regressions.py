"""Gaussian linear regressions, one for each state or regime: densities and sufficient statistics.

A row is a vector v of n variables: the regressors, the first of which is the constant 1, and then
the targets. Targets may be missing, and regressors may be uncertain.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._runtime.compilation import kernel, unsigned
from .._runtime.progress import chunks
from .._typing import Booleans, Floats, Integers
from .conditioning import NO_MAPS, NO_REGRESSOR_COV, NO_RESPONSIBILITIES, condition

#: Complete rows are transposed this many at a time, so that loops over them vectorise.
BLOCK_ROWS = 256


class GaussianRegressions(NamedTuple):
    """``targets = weights[k] @ regressors + noise``, whose covariance is ``covariances[k]``."""

    #: (n_regressions, n_targets, n_regressors)
    weights: Floats
    #: (n_regressions, n_targets, n_targets)
    covariances: Floats

    def residual_map(self, center: Floats) -> Floats:
        """The matrices from ``v - center`` to the noise: (n_regressions, n_targets, n)."""
        n_regressions, n_targets, n_regressors = self.weights.shape
        matrices = np.empty((n_regressions, n_targets, n_regressors + n_targets))
        matrices[:, :, :n_regressors] = -self.weights
        matrices[:, :, n_regressors:] = np.eye(n_targets)
        matrices[:, :, 0] += matrices @ center
        return matrices

    def centered_at(self, center: Floats) -> "GaussianRegressions":
        """The same regressions in terms of ``v - center``, laid out for a kernel."""
        n_regressors = self.weights.shape[2]
        weights = -self.residual_map(center)[:, :, :n_regressors]
        covariances = np.ascontiguousarray(self.covariances)
        return GaussianRegressions(np.ascontiguousarray(weights), covariances)


class RegressionRows(NamedTuple):
    """The data of `GaussianRegressions`, with the rows that need conditioning listed apart."""

    #: (n_rows, n): ``v - center``, with NaN for a missing target.
    values: Floats
    #: (n,): zero for the constant.
    center: Floats
    #: (n_incomplete,): in order, the rows that have gaps or uncertain regressors.
    incomplete: Integers
    #: (n_incomplete, n_regressors, n_regressors), or empty if all regressors are certain.
    regressor_cov: Floats

    @classmethod
    def from_rows(
        cls,
        v: Floats,
        center: Floats,
        incomplete: Integers | None = None,
        regressor_cov: Floats | None = None,
    ) -> "RegressionRows":
        """Centre the rows ``v``. By default, the incomplete ones are those with gaps."""
        if incomplete is None:
            # The product carries any NaN of a row through, without a mask of all the cells.
            incomplete = np.flatnonzero(np.isnan(v @ np.zeros(v.shape[1])))
        if regressor_cov is None:
            regressor_cov = NO_REGRESSOR_COV
        return cls(np.subtract(v, center, order="C"), center, incomplete, regressor_cov)

    def part(self, span: slice) -> "RegressionRows":
        """The rows in ``span``, numbered from zero."""
        within = slice(*np.searchsorted(self.incomplete, [span.start, span.stop]))
        incomplete = self.incomplete[within] - span.start
        regressor_cov = self.regressor_cov[within]
        return RegressionRows(self.values[span], self.center, incomplete, regressor_cov)


def row_cost(regressions: GaussianRegressions) -> float:
    """Roughly, the nanoseconds that the densities of a complete row take."""
    n_regressions, n_targets, n_regressors = regressions.weights.shape
    return n_regressions * (1 + n_targets * (n_targets + n_regressors) / 8)


def log_densities(regressions: GaussianRegressions, rows: RegressionRows) -> Floats:
    """The log density of each row's observed targets: (n_rows, n_regressions)."""
    cholesky = np.linalg.cholesky(regressions.covariances)
    whiteners = np.linalg.solve(cholesky, regressions.residual_map(rows.center))
    log_normalisers = -np.log(np.sqrt(2 * np.pi) * cholesky.diagonal(0, 1, 2)).sum(axis=1)
    log_likelihoods = np.empty((len(rows.values), len(cholesky)))
    for span in chunks("densities", len(log_likelihoods), row_cost(regressions)):
        _complete_densities(whiteners, log_normalisers, rows.values[span], log_likelihoods[span])
    for span, (conditioned, _, _, _) in _condition_incomplete(regressions, rows):
        log_likelihoods[rows.incomplete[span]] = conditioned
    return log_likelihoods


def weighted_moments(
    regressions: GaussianRegressions, rows: RegressionRows, responsibilities: Floats
) -> Floats:
    """The expected outer products of ``v - center``, summed over rows: (n_regressions, n, n).

    ``responsibilities``, of shape (n_rows, n_regressions), are the weights of the sum.
    """
    responsibilities = np.ascontiguousarray(responsibilities)
    n_rows, n_regressions = responsibilities.shape
    n = len(rows.center)
    complete = np.ones(n_rows, np.bool_)
    complete[rows.incomplete] = False
    moments = np.zeros((n_regressions, n, n))
    for span in chunks("moments", n_rows, row_cost(regressions)):
        _complete_moments(rows.values[span], responsibilities[span], complete[span], moments)
    for _, (_, conditioned, _, _) in _condition_incomplete(regressions, rows, responsibilities):
        moments += conditioned
    return moments


def project_incomplete(
    regressions: GaussianRegressions, rows: RegressionRows, maps: Floats
) -> tuple[Floats, Floats]:
    """The mean and covariance of ``maps[k] @ (v - center)`` in each incomplete row, under each k.

    `condition` gives the shapes.
    """
    maps = np.ascontiguousarray(maps)
    mean = np.empty((len(rows.incomplete), *maps.shape[:2]))
    covariance = np.empty((*mean.shape, maps.shape[1]))
    for span, (_, _, span_mean, span_cov) in _condition_incomplete(regressions, rows, maps=maps):
        mean[span] = span_mean
        covariance[span] = span_cov
    return mean, covariance


def _condition_incomplete(
    regressions: GaussianRegressions,
    rows: RegressionRows,
    responsibilities: Floats = NO_RESPONSIBILITIES,
    maps: Floats = NO_MAPS,
) -> Iterator[tuple[slice, tuple[Floats, Floats, Floats, Floats]]]:
    """Yield spans of ``rows.incomplete``, each with what `condition` returns for it."""
    if not len(rows.incomplete):
        return
    weights, covariances = regressions.centered_at(rows.center)
    cost = row_cost(regressions) * (8 + len(rows.center))
    for span in chunks("gaps", len(rows.incomplete), cost):
        incomplete = rows.incomplete[span]
        regressor_cov = rows.regressor_cov[span]
        result = condition(
            weights, covariances, rows.values, incomplete, regressor_cov, responsibilities, maps
        )
        yield span, result


@kernel
def _complete_densities(
    whiteners: Floats, log_normalisers: Floats, values: Floats, log_likelihoods: Floats
) -> None:
    """Fill ``log_likelihoods`` as if every row were complete. The caller overwrites the others.

    ``whiteners[k]`` takes a row of ``values`` to independent residuals of unit variance.
    """
    n_regressions, n_targets, n = whiteners.shape
    block = np.empty((n, BLOCK_ROWS))
    residual = np.empty(BLOCK_ROWS)
    total = np.empty(BLOCK_ROWS)
    for start in range(0, len(values), BLOCK_ROWS):
        first = unsigned(start)
        n_rows = unsigned(min(BLOCK_ROWS, len(values) - start))
        for b in range(1, n):
            for t in range(n_rows):
                block[b, t] = values[first + t, b]
        for k in range(n_regressions):
            for t in range(n_rows):
                total[t] = log_normalisers[k]
            for a in range(n_targets):
                for t in range(n_rows):
                    residual[t] = whiteners[k, a, 0]
                for b in range(1, n - n_targets + a + 1):  # the rest of the whitener's row is zero
                    weight = whiteners[k, a, b]
                    for t in range(n_rows):
                        residual[t] += weight * block[b, t]
                for t in range(n_rows):
                    total[t] -= 0.5 * residual[t] * residual[t]
            for t in range(n_rows):
                log_likelihoods[first + t, k] = total[t]


@kernel
def _complete_moments(
    values: Floats, responsibilities: Floats, complete: Booleans, moments: Floats
) -> None:
    """Add the weighted outer products of the ``complete`` rows to ``moments``."""
    n_regressions, n, _ = moments.shape
    block = np.empty((n, BLOCK_ROWS))
    weights = np.empty(BLOCK_ROWS)
    for start in range(0, len(values), BLOCK_ROWS):
        first = unsigned(start)
        n_rows = unsigned(min(BLOCK_ROWS, len(values) - start))
        for b in range(n):
            for t in range(n_rows):
                block[b, t] = values[first + t, b] if complete[first + t] else 0.0
        for k in range(n_regressions):
            for t in range(n_rows):
                weights[t] = responsibilities[first + t, k]
            for a in range(n):
                for b in range(a + 1):
                    total = 0.0
                    for t in range(n_rows):
                        total += weights[t] * block[a, t] * block[b, t]
                    moments[k, b, a] = moments[k, a, b] = moments[k, a, b] + total
