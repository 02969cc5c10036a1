"""Several Gaussian regressions on the same rows, one for each state or regime.

A row is a vector v: regressors, one of which is the constant 1, and then the targets. Targets may
be missing, and regressors may be uncertain.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._sequences.arrays import Booleans, Floats, Integers
from .compiled import kernel
from .regression import Equation, Regression

#: Each regression also sees this many rows of the whole data.
PRIOR_ROWS = 0.01
#: Every cell is fitted as if it had this much noise, in standard units. Unlike a fixed prior, that
#: gives large and small states the same floor, so a constant column favours neither.
FLOOR = 1e-8


class Bank(NamedTuple):
    """``targets = weights[k] @ regressors + noise``, whose covariance is ``covariances[k]``."""

    weights: Floats
    covariances: Floats

    def residuals(self, center: Floats) -> Floats:
        """The matrices from ``v - center`` to the noise. Entry 0 of v is the constant."""
        identity = np.broadcast_to(np.eye(self.weights.shape[1]), self.covariances.shape)
        matrices = np.concatenate([-self.weights, identity], axis=2)
        matrices[:, :, 0] += matrices @ center
        return matrices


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
        return cls(v - center, center, rough, np.empty((0, 1, 1)) if doubt is None else doubt)


def log_densities(bank: Bank, rows: Rows) -> Floats:
    """Of the observed targets, with shape (rows, regressions)."""
    residuals, factors = bank.residuals(rows.center), np.linalg.cholesky(bank.covariances)
    table = np.empty((len(rows.values), len(factors)))
    levels = -np.log(np.sqrt(2 * np.pi) * np.einsum("kaa->ka", factors)).sum(axis=1)
    _complete_densities(
        np.linalg.solve(factors, residuals).transpose(1, 2, 0).copy(), levels, rows.values, table
    )
    if len(rows.rough):
        table[rows.rough] = _rough(bank, rows, np.empty((0, 0)), np.empty((0, 0, 0)))[0]
    return table


def weighted_moments(bank: Bank, rows: Rows, shares: Floats) -> Floats:
    """The second moments of ``v - center`` for each regression, weighted by ``shares``."""
    complete = np.ones(len(shares), np.bool_)
    complete[rows.rough] = False
    moments = _complete_moments(rows.values, shares, complete).transpose(2, 0, 1)
    return (
        moments + _rough(bank, rows, shares, np.empty((0, 0, 0)))[1] if len(rows.rough) else moments
    )


def project_rough(bank: Bank, rows: Rows, maps: Floats) -> tuple[Floats, Floats]:
    """The mean and covariance of ``maps[k] @ (v - center)`` in the rough rows, under each k."""
    if not len(rows.rough):
        return np.empty((0, *maps.shape[:2])), np.empty((0, *maps.shape[:2], maps.shape[1]))
    return _rough(bank, rows, np.empty((0, 0)), np.ascontiguousarray(maps))[2:]


def _rough(
    bank: Bank, rows: Rows, shares: Floats, maps: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    weights = np.ascontiguousarray(-bank.residuals(rows.center)[:, :, : bank.weights.shape[2]])
    covariances = np.ascontiguousarray(bank.covariances)
    return _condition(weights, covariances, rows.values, rows.rough, rows.doubt, shares, maps)


@kernel
def _complete_densities(whiteners: Floats, levels: Floats, values: Floats, table: Floats) -> None:
    for t in range(len(values)):
        for k in range(len(levels)):
            total = levels[k]
            for a in range(len(whiteners)):
                white = 0.0
                for b in range(values.shape[1]):
                    white += whiteners[a, b, k] * values[t, b]
                total -= 0.5 * white * white
            table[t, k] = total


@kernel
def _complete_moments(values: Floats, shares: Floats, complete: Booleans) -> Floats:
    n, count = values.shape[1], shares.shape[1]
    first, second = np.triu_indices(n)
    sums, products, weights = (
        np.zeros((len(first), count)),
        np.zeros((512, len(first))),
        np.zeros((512, count)),
    )
    for start in range(0, len(values), 512):
        size = min(512, len(values) - start)
        for t in range(size):
            for c in range(len(first)):
                product = values[start + t, first[c]] * values[start + t, second[c]]
                products[t, c] = product if complete[start + t] else 0.0
            for k in range(count):
                weights[t, k] = shares[start + t, k]
        sums += products[:size].T @ weights[:size]
    moments = np.empty((n, n, count))
    for c in range(len(first)):
        for k in range(count):
            moments[first[c], second[c], k] = moments[second[c], first[c], k] = sums[c, k]
    return moments


@kernel
def _condition(
    weights: Floats,
    covariances: Floats,
    values: Floats,
    rough: Integers,
    doubt: Floats,
    shares: Floats,
    maps: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Make the joint law of v under each regression, and condition it on one cell after another."""
    (count, d, p), n, m = weights.shape, values.shape[1], maps.shape[1]
    table, moments = np.zeros((len(rough), count)), np.zeros((count, n, n))
    projected, spread = np.zeros((len(rough), count, m)), np.zeros((len(rough), count, m, m))
    mean, joint, column, low = np.empty(n), np.zeros((n, n)), np.empty(n), 0 if len(doubt) else p
    for g, t in enumerate(rough):
        for k in range(count):
            for b in range(p):
                mean[b] = values[t, b]
                for c in range(low, p):
                    joint[b, c] = doubt[g, b, c]
            for a in range(d):
                mean[p + a] = 0.0
                for b in range(p):
                    mean[p + a] += weights[k, a, b] * mean[b]
                for c in range(low, p + a + 1):
                    entry = covariances[k, a, c - p] if c >= p else 0.0
                    for b in range(low, p):
                        entry += weights[k, a, b] * joint[b, c]
                    joint[p + a, c] = joint[c, p + a] = entry
            for a in range(p, n):
                if not np.isnan(values[t, a]):
                    variance, error = max(joint[a, a], 1e-300), values[t, a] - mean[a]
                    table[g, k] -= 0.5 * (np.log(2 * np.pi * variance) + error**2 / variance)
                    for b in range(low, n):
                        column[b] = joint[a, b]
                    for b in range(low, n):
                        mean[b] += column[b] / variance * error
                        for c in range(low, n):
                            joint[b, c] -= column[b] / variance * column[c]
            for b in range(n if len(shares) else 0):
                for c in range(n):
                    moments[k, b, c] += shares[t, k] * (joint[b, c] + mean[b] * mean[c])
            for i in range(m):
                for b in range(n):
                    projected[g, k, i] += maps[k, i, b] * mean[b]
                    for j in range(m):
                        for c in range(n):
                            spread[g, k, i, j] += maps[k, i, b] * joint[b, c] * maps[k, j, c]
    return table, moments, projected, spread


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
