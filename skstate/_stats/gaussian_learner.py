"""The M step of a bank of Gaussian regressions, with its prior and its floor."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._typing import Booleans, Floats, Integers
from .constrained_regression import Equation, Regression
from .gaussian_regressions import GaussianRegressions, RegressionRows

#: Each regression also sees this many rows of the whole data.
PRIOR_ROWS = 0.01
#: Every cell is fitted as if it had this much noise, in standard units. Unlike a fixed prior, that
#: gives large and small states the same floor, so a constant column favours neither.
FLOOR = 1e-8


@dataclass(frozen=True)
class GaussianRegressionsLearner:
    """``overall`` has the mean second moments of all the rows."""

    #: 1 where an entry is learnt, and 0 where it is held.
    free: GaussianRegressions
    center: Floats
    scale: Floats
    overall: Floats

    @classmethod
    def prepare(
        cls, rows: RegressionRows, scale: Floats, free: GaussianRegressions
    ) -> "GaussianRegressionsLearner":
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

    def update(self, regressions: GaussianRegressions, moments: Floats) -> GaussianRegressions:
        moments, p, used = (
            moments + PRIOR_ROWS * self.overall,
            regressions.weights.shape[2],
            self._used,
        )
        moments = moments + moments[:, :1, :1] * self._jitter
        held = regressions.covariances[~self.free.covariances.astype(bool)]
        if used is None or held.any():
            pairs = [self._update_one(regressions, moments, k) for k in range(len(moments))]
            return GaussianRegressions(
                np.array([w[0, :, :p] for w, _ in pairs]), np.array([c[0] for _, c in pairs])
            )
        scale = self.scale[used]
        gram = moments[:, used[:, None], used] / scale / scale[:, None]
        cross = regressions.residuals(self.center) @ moments[:, :, used] / scale
        step = np.linalg.solve(gram, cross.transpose(0, 2, 1)).transpose(0, 2, 1) / scale
        weights = regressions.weights.copy()
        weights[:, :, used] += step
        weights[:, :, 0] -= step @ self.center[used]
        regressions = GaussianRegressions(weights, regressions.covariances)
        residuals = regressions.residuals(self.center)
        squares = residuals @ moments @ residuals.transpose(0, 2, 1)
        squares = (squares + squares.transpose(0, 2, 1)) / (2 * moments[:, :1, :1])
        return GaussianRegressions(weights, squares * self.free.covariances)

    @cached_property
    def _jitter(self) -> Floats:
        return FLOOR * np.diag(np.append(0, self.scale[1:] ** 2))

    def _misfits(self, regressions: GaussianRegressions, moments: Floats) -> Floats:
        residuals = regressions.residuals(self.center)
        squares = residuals @ moments @ residuals.transpose(0, 2, 1)
        return np.einsum("kaa->k", np.linalg.solve(regressions.covariances, squares)) * self._learnt

    @cached_property
    def _learnt(self) -> Booleans:
        return np.asarray(
            self.free.weights.any(axis=(1, 2)) | self.free.covariances.any(axis=(1, 2))
        )

    def row_costs(self, regressions: GaussianRegressions) -> Floats:
        """What the floor takes from the log density of each row, by regression."""
        return self._misfits(regressions, self._jitter) / 2

    def _update_one(
        self, regressions: GaussianRegressions, moments: Floats, k: int
    ) -> tuple[Floats, Floats]:
        _, d, p = regressions.weights.shape
        free = np.pad(self.free.weights[k], [(0, 0), (0, d)]).astype(bool)
        noise = self.free.covariances[k].astype(bool)
        regression = Regression(
            np.arange(p, p + d), free, noise, 0, self.center, self.scale, 0.0, 0.0
        )
        weights = np.pad(regressions.weights[k : k + 1], [(0, 0), (0, 0), (0, d)])
        equation = regression.update(
            Equation(weights, regressions.covariances[k : k + 1]), moments[k : k + 1]
        )
        return equation.weights, equation.covariance

    def penalty(self, regressions: GaussianRegressions) -> float:
        """What the prior takes from the log-likelihood, up to a constant."""
        spread = self.scale[regressions.weights.shape[2] :]
        sizes = (
            np.linalg.slogdet(regressions.covariances / spread / spread[:, None])[1] * self._learnt
        )
        return (
            PRIOR_ROWS
            * float(np.sum(sizes + self._misfits(regressions, self.overall + self._jitter)))
            / 2
        )

    def flatten(self, regressions: GaussianRegressions) -> Floats:
        p = regressions.weights.shape[2]
        spread = self.scale[p:, None]
        weights = -regressions.residuals(self.center)[:, :, :p] * self.scale[:p] / spread
        return np.concatenate(
            [weights.ravel(), (regressions.covariances / spread / spread.T).ravel()]
        )

    def unflatten(self, vector: Floats, like: GaussianRegressions) -> GaussianRegressions | None:
        p, change = like.weights.shape[2], vector - self.flatten(like)
        spread = self.scale[p:, None]
        step = change[: like.weights.size].reshape(like.weights.shape) * spread / self.scale[:p]
        step[:, :, 0] -= step @ self.center[:p]
        noise = change[like.weights.size :].reshape(like.covariances.shape) * spread * spread.T
        covariances = like.covariances + noise * self.free.covariances
        if np.linalg.eigvalsh(covariances / spread / spread.T).min() <= 1e-12:
            return None
        return GaussianRegressions(like.weights + step * self.free.weights, covariances)
