"""Several Gaussian regressions on the same rows, one for each state or regime.

A row is a vector v: regressors, one of which is the constant 1, and then the targets. Targets may
be missing, and regressors may be uncertain.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._runtime.compilation import kernel, unsigned
from .._runtime.progress import chunks
from .._typing import Booleans, Floats, Integers
from .conditioning import NO_MAPS, NO_REGRESSOR_COV, NO_RESPONSIBILITIES, condition

#: Complete rows are turned on their side so many at a time, so that loops over them vectorise.
STRIP = 256


class GaussianRegressions(NamedTuple):
    """``targets = weights[k] @ regressors + noise``, whose covariance is ``covariances[k]``."""

    weights: Floats
    covariances: Floats

    def residuals(self, center: Floats) -> Floats:
        """The matrices from ``v - center`` to the noise. Entry 0 of v is the constant."""
        count, d, p = self.weights.shape
        matrices = np.empty((count, d, p + d))
        matrices[:, :, :p], matrices[:, :, p:] = -self.weights, np.eye(d)
        matrices[:, :, 0] += matrices @ center
        return matrices

    def centered_at(self, center: Floats) -> "GaussianRegressions":
        """The same regressions, of ``v - center``."""
        weights = -self.residuals(center)[:, :, : self.weights.shape[2]]
        return GaussianRegressions(
            np.ascontiguousarray(weights), np.ascontiguousarray(self.covariances)
        )


class RegressionRows(NamedTuple):
    """``values`` is ``v - center``. ``incomplete`` rows have gaps, or regressors with ``regressor_cov``."""

    values: Floats
    center: Floats
    incomplete: Integers
    regressor_cov: Floats

    @classmethod
    def of(
        cls,
        v: Floats,
        center: Floats,
        incomplete: Integers | None = None,
        regressor_cov: Floats | None = None,
    ) -> "RegressionRows":
        incomplete = (
            np.flatnonzero(np.isnan(v @ np.zeros(v.shape[1]))) if incomplete is None else incomplete
        )
        return cls(
            np.subtract(v, center, order="C"),
            center,
            incomplete,
            NO_REGRESSOR_COV if regressor_cov is None else regressor_cov,
        )

    def part(self, span: slice) -> "RegressionRows":
        within = slice(*np.searchsorted(self.incomplete, [span.start, span.stop]))
        return RegressionRows(
            self.values[span],
            self.center,
            self.incomplete[within] - span.start,
            self.regressor_cov[within],
        )


def row_cost(regressions: GaussianRegressions) -> float:
    """Roughly, the nanoseconds that the densities of a complete row take."""
    count, d, p = regressions.weights.shape
    return count * (1 + d * (d + p) / 8)


def log_densities(regressions: GaussianRegressions, rows: RegressionRows) -> Floats:
    """Of the observed targets, with shape (rows, regressions)."""
    residuals, factors = (
        regressions.residuals(rows.center),
        np.linalg.cholesky(regressions.covariances),
    )
    table, whiteners = (
        np.empty((len(rows.values), len(factors))),
        np.linalg.solve(factors, residuals),
    )
    levels = -np.log(np.sqrt(2 * np.pi) * factors.diagonal(0, 1, 2)).sum(axis=1)
    for span in chunks("densities", len(table), row_cost(regressions)):
        _complete_densities(whiteners, levels, rows.values[span], table[span])
    for span, conditioned in _condition_incomplete(regressions, rows):
        table[rows.incomplete[span]] = conditioned[0]
    return table


def weighted_moments(
    regressions: GaussianRegressions, rows: RegressionRows, responsibilities: Floats
) -> Floats:
    """The second moments of ``v - center`` for each regression, weighted by ``responsibilities``."""
    complete, n = np.ones(len(responsibilities), np.bool_), len(rows.center)
    complete[rows.incomplete], responsibilities = False, np.ascontiguousarray(responsibilities)
    moments = np.zeros((responsibilities.shape[1], n, n))
    for span in chunks("moments", len(responsibilities), row_cost(regressions)):
        _complete_moments(rows.values[span], responsibilities[span], complete[span], moments)
    for _, conditioned in _condition_incomplete(
        regressions, rows, responsibilities=responsibilities
    ):
        moments += conditioned[1]
    return moments


def project_incomplete(
    regressions: GaussianRegressions, rows: RegressionRows, maps: Floats
) -> tuple[Floats, Floats]:
    """The mean and covariance of ``maps[k] @ (v - center)`` in the rough rows, under each k."""
    mean = np.empty((len(rows.incomplete), *maps.shape[:2]))
    covariance = np.empty((*mean.shape, maps.shape[1]))
    for span, conditioned in _condition_incomplete(
        regressions, rows, maps=np.ascontiguousarray(maps)
    ):
        mean[span], covariance[span] = conditioned[2:]
    return mean, covariance


def _condition_incomplete(
    regressions: GaussianRegressions,
    rows: RegressionRows,
    responsibilities: Floats = NO_RESPONSIBILITIES,
    maps: Floats = NO_MAPS,
) -> Iterator[tuple[slice, tuple[Floats, ...]]]:
    if len(rows.incomplete):
        centred, cost = (
            regressions.centered_at(rows.center),
            row_cost(regressions) * (8 + len(rows.center)),
        )
        for span in chunks("gaps", len(rows.incomplete), cost):
            yield (
                span,
                condition(
                    *centred,
                    rows.values,
                    rows.incomplete[span],
                    rows.regressor_cov[span],
                    responsibilities,
                    maps,
                ),
            )


@kernel
def _complete_densities(whiteners: Floats, levels: Floats, values: Floats, table: Floats) -> None:
    count, d, n = whiteners.shape
    strip, white, total = np.empty((n, STRIP)), np.empty(STRIP), np.empty(STRIP)
    for start in range(0, len(values), STRIP):
        first, size = unsigned(start), unsigned(min(STRIP, len(values) - start))
        for b in range(1, n):
            for t in range(size):
                strip[b, t] = values[first + t, b]
        for k in range(count):
            for t in range(size):
                total[t] = levels[k]
            for a in range(d):
                for t in range(size):
                    white[t] = whiteners[k, a, 0]
                for b in range(1, n - d + a + 1):  # the rest of the row is zero
                    weight = whiteners[k, a, b]
                    for t in range(size):
                        white[t] += weight * strip[b, t]
                for t in range(size):
                    total[t] -= 0.5 * white[t] * white[t]
            for t in range(size):
                table[first + t, k] = total[t]


@kernel
def _complete_moments(
    values: Floats, responsibilities: Floats, complete: Booleans, moments: Floats
) -> None:
    count, n, _ = moments.shape
    strip, weights = np.empty((n, STRIP)), np.empty(STRIP)
    for start in range(0, len(values), STRIP):
        first, size = unsigned(start), unsigned(min(STRIP, len(values) - start))
        for b in range(n):
            for t in range(size):
                strip[b, t] = values[first + t, b] if complete[first + t] else 0.0
        for k in range(count):
            for t in range(size):
                weights[t] = responsibilities[first + t, k]
            for a in range(n):
                for b in range(a + 1):
                    total = 0.0
                    for t in range(size):
                        total += weights[t] * strip[a, t] * strip[b, t]
                    moments[k, b, a] = moments[k, a, b] = moments[k, a, b] + total
