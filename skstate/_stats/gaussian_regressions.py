"""Several Gaussian regressions on the same rows, one for each state or regime.

A row is a vector v: regressors, one of which is the constant 1, and then the targets. Targets may
be missing, and regressors may be uncertain.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._runtime.compilation import kernel, unsigned
from .._runtime.progress import paced
from .._typing import Booleans, Floats, Integers
from .conditioning import NO_DOUBT, NO_MAPS, NO_SHARES, condition

#: Complete rows are turned on their side so many at a time, so that loops over them vectorise.
STRIP = 256


class Bank(NamedTuple):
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

    def about(self, center: Floats) -> "Bank":
        """The same regressions, of ``v - center``."""
        weights = -self.residuals(center)[:, :, : self.weights.shape[2]]
        return Bank(np.ascontiguousarray(weights), np.ascontiguousarray(self.covariances))


class Rows(NamedTuple):
    """``values`` is ``v - center``. ``rough`` rows have gaps, or regressors with ``doubt``."""

    values: Floats
    center: Floats
    rough: Integers
    doubt: Floats

    @classmethod
    def of(
        cls, v: Floats, center: Floats, rough: Integers | None = None, doubt: Floats | None = None
    ) -> "Rows":
        rough = np.flatnonzero(np.isnan(v @ np.zeros(v.shape[1]))) if rough is None else rough
        return cls(
            np.subtract(v, center, order="C"), center, rough, NO_DOUBT if doubt is None else doubt
        )

    def part(self, span: slice) -> "Rows":
        within = slice(*np.searchsorted(self.rough, [span.start, span.stop]))
        return Rows(
            self.values[span], self.center, self.rough[within] - span.start, self.doubt[within]
        )


def row_cost(bank: Bank) -> float:
    """Roughly, the nanoseconds that the densities of a complete row take."""
    count, d, p = bank.weights.shape
    return count * (1 + d * (d + p) / 8)


def log_densities(bank: Bank, rows: Rows) -> Floats:
    """Of the observed targets, with shape (rows, regressions)."""
    residuals, factors = bank.residuals(rows.center), np.linalg.cholesky(bank.covariances)
    table, whiteners = (
        np.empty((len(rows.values), len(factors))),
        np.linalg.solve(factors, residuals),
    )
    levels = -np.log(np.sqrt(2 * np.pi) * factors.diagonal(0, 1, 2)).sum(axis=1)
    for span in paced("densities", len(table), row_cost(bank)):
        _complete_densities(whiteners, levels, rows.values[span], table[span])
    for span, conditioned in _condition_rough(bank, rows):
        table[rows.rough[span]] = conditioned[0]
    return table


def weighted_moments(bank: Bank, rows: Rows, shares: Floats) -> Floats:
    """The second moments of ``v - center`` for each regression, weighted by ``shares``."""
    complete, n = np.ones(len(shares), np.bool_), len(rows.center)
    complete[rows.rough], shares = False, np.ascontiguousarray(shares)
    moments = np.zeros((shares.shape[1], n, n))
    for span in paced("moments", len(shares), row_cost(bank)):
        _complete_moments(rows.values[span], shares[span], complete[span], moments)
    for _, conditioned in _condition_rough(bank, rows, shares=shares):
        moments += conditioned[1]
    return moments


def project_rough(bank: Bank, rows: Rows, maps: Floats) -> tuple[Floats, Floats]:
    """The mean and covariance of ``maps[k] @ (v - center)`` in the rough rows, under each k."""
    mean = np.empty((len(rows.rough), *maps.shape[:2]))
    covariance = np.empty((*mean.shape, maps.shape[1]))
    for span, conditioned in _condition_rough(bank, rows, maps=np.ascontiguousarray(maps)):
        mean[span], covariance[span] = conditioned[2:]
    return mean, covariance


def _condition_rough(
    bank: Bank, rows: Rows, shares: Floats = NO_SHARES, maps: Floats = NO_MAPS
) -> Iterator[tuple[slice, tuple[Floats, ...]]]:
    if len(rows.rough):
        centred, cost = bank.about(rows.center), row_cost(bank) * (8 + len(rows.center))
        for span in paced("gaps", len(rows.rough), cost):
            yield (
                span,
                condition(*centred, rows.values, rows.rough[span], rows.doubt[span], shares, maps),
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
def _complete_moments(values: Floats, shares: Floats, complete: Booleans, moments: Floats) -> None:
    count, n, _ = moments.shape
    strip, weights = np.empty((n, STRIP)), np.empty(STRIP)
    for start in range(0, len(values), STRIP):
        first, size = unsigned(start), unsigned(min(STRIP, len(values) - start))
        for b in range(n):
            for t in range(size):
                strip[b, t] = values[first + t, b] if complete[first + t] else 0.0
        for k in range(count):
            for t in range(size):
                weights[t] = shares[first + t, k]
            for a in range(n):
                for b in range(a + 1):
                    total = 0.0
                    for t in range(size):
                        total += weights[t] * strip[a, t] * strip[b, t]
                    moments[k, b, a] = moments[k, a, b] = moments[k, a, b] + total
