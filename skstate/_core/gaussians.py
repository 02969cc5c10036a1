"""Several Gaussian regressions on the same rows, one for each state or regime.

A row is a vector v: regressors, one of which is the constant 1, and then the targets. Targets may
be missing, and regressors may be uncertain.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._sequences.arrays import Booleans, Floats, Integers
from .compiled import kernel, unsigned
from .conditioning import NO_DOUBT, NO_MAPS, NO_SHARES, condition
from .progress import paced
from .regression import Equation, Regression

#: Each regression also sees this many rows of the whole data.
PRIOR_ROWS = 0.01
#: Every cell is fitted as if it had this much noise, in standard units. Unlike a fixed prior, that
#: gives large and small states the same floor, so a constant column favours neither.
FLOOR = 1e-8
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


@dataclass(frozen=True)
class BankLearner:
    """The M step of a bank. ``overall`` has the mean second moments of all the rows."""

    #: 1 where an entry is learnt, and 0 where it is held.
    free: Bank
    center: Floats
    scale: Floats
    overall: Floats

    @classmethod
    def prepare(cls, rows: Rows, scale: Floats, free: Bank) -> "BankLearner":
        filled = np.nan_to_num(rows.values)
        overall = filled.T @ filled / len(filled)
        overall += np.diag(np.isnan(rows.values).mean(axis=0) * scale**2)
        return cls(free, rows.center, scale, overall)

    @property
    def n_parameters(self) -> int:
        return int(self.free.weights.sum() + np.tril(self.free.covariances).sum())

    @cached_property
    def _used(self) -> Integers | None:
        """The regressors, if every equation learns the same ones and a full or diagonal noise."""
        used, noise = self.free.weights[0, 0], self.free.covariances
        plain = noise.all() or (noise == np.eye(noise.shape[1])).all()
        return (
            np.flatnonzero(used)
            if plain and used[0] and (self.free.weights == used).all()
            else None
        )

    def update(self, bank: Bank, moments: Floats) -> Bank:
        moments, p, used = moments + PRIOR_ROWS * self.overall, bank.weights.shape[2], self._used
        moments = moments + moments[:, :1, :1] * self._jitter
        held = bank.covariances[~self.free.covariances.astype(bool)]
        if used is None or held.any():
            pairs = [self._update_one(bank, moments, k) for k in range(len(moments))]
            return Bank(
                np.array([w[0, :, :p] for w, _ in pairs]), np.array([c[0] for _, c in pairs])
            )
        scale = self.scale[used]
        gram = moments[:, used[:, None], used] / scale / scale[:, None]
        cross = bank.residuals(self.center) @ moments[:, :, used] / scale
        step = np.linalg.solve(gram, cross.transpose(0, 2, 1)).transpose(0, 2, 1) / scale
        weights = bank.weights.copy()
        weights[:, :, used] += step
        weights[:, :, 0] -= step @ self.center[used]
        bank = Bank(weights, bank.covariances)
        residuals = bank.residuals(self.center)
        squares = residuals @ moments @ residuals.transpose(0, 2, 1)
        squares = (squares + squares.transpose(0, 2, 1)) / (2 * moments[:, :1, :1])
        return Bank(weights, squares * self.free.covariances)

    @cached_property
    def _jitter(self) -> Floats:
        return FLOOR * np.diag(np.append(0, self.scale[1:] ** 2))

    def _misfits(self, bank: Bank, moments: Floats) -> Floats:
        residuals = bank.residuals(self.center)
        squares = residuals @ moments @ residuals.transpose(0, 2, 1)
        return np.einsum("kaa->k", np.linalg.solve(bank.covariances, squares)) * self._learnt

    @cached_property
    def _learnt(self) -> Booleans:
        return np.asarray(
            self.free.weights.any(axis=(1, 2)) | self.free.covariances.any(axis=(1, 2))
        )

    def row_costs(self, bank: Bank) -> Floats:
        """What the floor takes from the log density of each row, by regression."""
        return self._misfits(bank, self._jitter) / 2

    def _update_one(self, bank: Bank, moments: Floats, k: int) -> tuple[Floats, Floats]:
        _, d, p = bank.weights.shape
        free = np.pad(self.free.weights[k], [(0, 0), (0, d)]).astype(bool)
        noise = self.free.covariances[k].astype(bool)
        regression = Regression(
            np.arange(p, p + d), free, noise, 0, self.center, self.scale, 0.0, 0.0
        )
        weights = np.pad(bank.weights[k : k + 1], [(0, 0), (0, 0), (0, d)])
        equation = regression.update(
            Equation(weights, bank.covariances[k : k + 1]), moments[k : k + 1]
        )
        return equation.weights, equation.covariance

    def penalty(self, bank: Bank) -> float:
        """What the prior takes from the log-likelihood, up to a constant."""
        spread = self.scale[bank.weights.shape[2] :]
        sizes = np.linalg.slogdet(bank.covariances / spread / spread[:, None])[1] * self._learnt
        return (
            PRIOR_ROWS * float(np.sum(sizes + self._misfits(bank, self.overall + self._jitter))) / 2
        )

    def flatten(self, bank: Bank) -> Floats:
        p = bank.weights.shape[2]
        spread = self.scale[p:, None]
        weights = -bank.residuals(self.center)[:, :, :p] * self.scale[:p] / spread
        return np.concatenate([weights.ravel(), (bank.covariances / spread / spread.T).ravel()])

    def unflatten(self, vector: Floats, like: Bank) -> Bank | None:
        p, change = like.weights.shape[2], vector - self.flatten(like)
        spread = self.scale[p:, None]
        step = change[: like.weights.size].reshape(like.weights.shape) * spread / self.scale[:p]
        step[:, :, 0] -= step @ self.center[:p]
        noise = change[like.weights.size :].reshape(like.covariances.shape) * spread * spread.T
        covariances = like.covariances + noise * self.free.covariances
        if np.linalg.eigvalsh(covariances / spread / spread.T).min() <= 1e-12:
            return None
        return Bank(like.weights + step * self.free.weights, covariances)
