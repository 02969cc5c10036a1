"""The M step of `GaussianRegressions`: weighted least squares with a weak conjugate prior.

As there, v is a row of n variables, and ``moments`` is what `weighted_moments` returns.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._typing import Booleans, Floats, Integers
from .constrained_regression import ConstrainedRegression, Equation
from .gaussian_regressions import GaussianRegressions, RegressionRows
from .scaling import Scaling

#: Under Student's t, the prior sees no cell further outside these quantiles than they are apart.
BULK = (0.05, 0.95)
#: The weight, in rows, of a prior made from the pooled data. It keeps a state from collapsing.
PRIOR_ROWS = 0.01
#: The pooled variance includes the distance between the states, which would swamp a tight one. So
#: the weight falls where it is more than this many times a small squared change, down to a minimum.
MAX_POOLED_RATIO = 1e3
MIN_PRIOR_ROWS = 1e-6
#: That change is this quantile of those from row to row, the zeros left out.
SMALL_CHANGE_QUANTILE = 0.25
#: Every cell is fitted as if it had this much noise variance, in standard units. Unlike a fixed
#: prior, that gives large and small states the same floor, so a constant column favours neither.
JITTER_VARIANCE = 1e-8
#: An extrapolated covariance is rejected unless its eigenvalues exceed this, in standard units.
MIN_EIGENVALUE = 1e-12


@dataclass(frozen=True)
class GaussianRegressionsLearner:
    """Which entries of the regressions are learnt, in which units, and under which prior."""

    #: 1 where an entry is free, and 0 where it is fixed.
    free: GaussianRegressions
    #: (n,) each: the standard units of v.
    center: Floats
    scale: Floats
    #: (n, n): the mean second moments of ``v - center`` over all rows.
    pooled_moments: Floats
    prior_rows: float

    @classmethod
    def prepare(
        cls, rows: RegressionRows, scale: Floats, free: GaussianRegressions
    ) -> "GaussianRegressionsLearner":
        """Make the prior from ``rows``. A gap counts as independent noise of its column's scale."""
        filled = np.nan_to_num(rows.values)
        pooled_moments = filled.T @ filled / len(filled)
        missing_fraction = np.isnan(rows.values).mean(axis=0)
        pooled_moments += np.diag(missing_fraction * scale**2)
        targets = slice(free.weights.shape[2], None)
        prior_rows = _prior_rows(rows.values[:, targets], scale[targets])
        return cls(free, rows.center, scale, pooled_moments, prior_rows)

    @property
    def n_parameters(self) -> int:
        """The number of free entries, counting each symmetric pair once."""
        return int(self.free.weights.sum() + np.tril(self.free.covariances).sum())

    def without_outliers(self, rows: RegressionRows) -> "GaussianRegressionsLearner":
        """With the prior and the units of the rows clipped to their bulk, for Student's t noise."""
        lower, upper = np.quantile(np.nan_to_num(rows.values), BULK, axis=0)
        margin = np.where(upper > lower, upper - lower, np.inf)
        clipped = rows.values.clip(lower - margin, upper + margin)
        scale = np.where(upper > lower, Scaling.learn(clipped).scale, self.scale)
        return self.prepare(rows._replace(values=clipped), scale, self.free)

    def update(
        self, regressions: GaussianRegressions, moments: Floats, counts: Floats | None = None
    ) -> GaussianRegressions:
        """The regressions that maximise the expected log-likelihood, less the penalties.

        ``counts`` are the rows of each, if ``moments`` has weighted them as Student's t does.
        """
        moments = moments + self.prior_rows * self.pooled_moments
        if counts is None:
            return self._maximise(regressions, moments + moments[:, :1, :1] * self._jitter)
        n_rows = counts[:, None, None] + self.prior_rows
        # With the covariances in these units, the weighted rows stand for the true ones.
        ratio = n_rows / moments[:, :1, :1]
        scaled = regressions._replace(covariances=ratio * regressions.covariances)
        weights, covariances = self._maximise(scaled, moments + n_rows * self._jitter)
        covariances = np.where(self.free.covariances, covariances / ratio, regressions.covariances)
        return GaussianRegressions(weights, covariances)

    def _maximise(self, regressions: GaussianRegressions, moments: Floats) -> GaussianRegressions:
        fixed_covariances = regressions.covariances[~self.free.covariances.astype(bool)]
        if self._common_regressors is None or fixed_covariances.any():
            return self._update_constrained(regressions, moments)
        return self._update_least_squares(regressions, moments, self._common_regressors)

    def row_penalties(self, regressions: GaussianRegressions) -> Floats:
        """What the jitter subtracts from the log density of each row: (n_regressions,)."""
        return self._mahalanobis(regressions, self._jitter) / 2

    def penalty(self, regressions: GaussianRegressions) -> float:
        """What the prior subtracts from the log-likelihood, up to a constant."""
        n_regressors = regressions.weights.shape[2]
        scale = self.scale[n_regressors:]
        standardised = regressions.covariances / scale / scale[:, None]
        log_determinants = np.linalg.slogdet(standardised)[1] * self._is_learnt
        mahalanobis = self._mahalanobis(regressions, self.pooled_moments + self._jitter)
        return self.prior_rows * float(np.sum(log_determinants + mahalanobis)) / 2

    def flatten(self, regressions: GaussianRegressions) -> Floats:
        """All the weights and then all the covariances, free or not, in standard units."""
        n_regressors = regressions.weights.shape[2]
        target_scale = self.scale[n_regressors:, None]
        centered_weights = -regressions.residual_map(self.center)[:, :, :n_regressors]
        weights = centered_weights * self.scale[:n_regressors] / target_scale
        covariances = regressions.covariances / target_scale / target_scale.T
        return np.concatenate([weights.ravel(), covariances.ravel()])

    def unflatten(self, vector: Floats, like: GaussianRegressions) -> GaussianRegressions | None:
        """The inverse of `flatten`, with the fixed entries of ``like``; None if it is invalid."""
        n_regressors = like.weights.shape[2]
        target_scale = self.scale[n_regressors:, None]
        step = vector - self.flatten(like)

        weight_step = step[: like.weights.size].reshape(like.weights.shape)
        weight_step = weight_step * target_scale / self.scale[:n_regressors]
        weight_step[:, :, 0] -= weight_step @ self.center[:n_regressors]
        weights = like.weights + weight_step * self.free.weights

        cov_step = step[like.weights.size :].reshape(like.covariances.shape)
        cov_step = cov_step * target_scale * target_scale.T
        covariances = like.covariances + cov_step * self.free.covariances
        eigenvalues = np.linalg.eigvalsh(covariances / target_scale / target_scale.T)
        if eigenvalues.min() <= MIN_EIGENVALUE:
            return None
        return GaussianRegressions(weights, covariances)

    @cached_property
    def _common_regressors(self) -> Integers | None:
        """The regressors to learn, if plain least squares will do, and otherwise None.

        It will if every target of every regression learns the same ones, with an intercept, and the
        free part of the noise is full or diagonal.
        """
        free_weights, free_cov = self.free
        first = free_weights[0, 0]
        full_or_diagonal = free_cov.all() or (free_cov == np.eye(free_cov.shape[1])).all()
        if full_or_diagonal and first[0] and (free_weights == first).all():
            return np.flatnonzero(first)
        return None

    @cached_property
    def _jitter(self) -> Floats:
        """The covariance, (n, n), of the noise that every variable but the constant is given."""
        return JITTER_VARIANCE * np.diag(np.append(0, self.scale[1:] ** 2))

    @cached_property
    def _is_learnt(self) -> Booleans:
        """Whether each regression has any free entry. The others are not penalised."""
        has_free_weights = self.free.weights.any(axis=(1, 2))
        return np.asarray(has_free_weights | self.free.covariances.any(axis=(1, 2)))

    def _scatter(self, regressions: GaussianRegressions, moments: Floats) -> Floats:
        """The residuals' sum of squares and products, shaped like the covariances."""
        residual_map = regressions.residual_map(self.center)
        return residual_map @ moments @ residual_map.transpose(0, 2, 1)

    def _mahalanobis(self, regressions: GaussianRegressions, moments: Floats) -> Floats:
        """The expected squared Mahalanobis distance of such a row, under each learnt regression."""
        whitened = np.linalg.solve(regressions.covariances, self._scatter(regressions, moments))
        return np.einsum("kaa->k", whitened) * self._is_learnt

    def _update_least_squares(
        self, regressions: GaussianRegressions, moments: Floats, used: Integers
    ) -> GaussianRegressions:
        """Regress the current residuals on the ``used`` regressors, for all regressions at once."""
        scale = self.scale[used]
        gram = moments[:, used[:, None], used] / scale / scale[:, None]
        cross = regressions.residual_map(self.center) @ moments[:, :, used] / scale
        step = np.linalg.solve(gram, cross.transpose(0, 2, 1)).transpose(0, 2, 1) / scale
        weights = regressions.weights.copy()
        weights[:, :, used] += step
        weights[:, :, 0] -= step @ self.center[used]

        scatter = self._scatter(GaussianRegressions(weights, regressions.covariances), moments)
        n_rows = moments[:, :1, :1]
        covariances = (scatter + scatter.transpose(0, 2, 1)) / (2 * n_rows)
        return GaussianRegressions(weights, covariances * self.free.covariances)

    def _update_constrained(
        self, regressions: GaussianRegressions, moments: Floats
    ) -> GaussianRegressions:
        """Fit each regression in turn as a `ConstrainedRegression`, which allows any entries to be
        fixed.
        """
        _, n_targets, n_regressors = regressions.weights.shape
        # An `Equation` has a weight for every variable. Those of the targets are fixed at zero.
        padding = [(0, 0), (0, 0), (0, n_targets)]
        free_weights = np.pad(self.free.weights, padding).astype(bool)
        weights = []
        covariances = []
        for k in range(len(moments)):
            regression = ConstrainedRegression(
                targets=np.arange(n_regressors, n_regressors + n_targets),
                free_weights=free_weights[k],
                free_covariance=self.free.covariances[k].astype(bool),
                constant=0,
                center=self.center,
                scale=self.scale,
                ridge=0.0,
                floor=0.0,
            )
            padded_weights = np.pad(regressions.weights[k : k + 1], padding)
            equation = Equation(padded_weights, regressions.covariances[k : k + 1])
            equation = regression.update(equation, moments[k : k + 1])
            weights.append(equation.weights[0, :, :n_regressors])
            covariances.append(equation.covariance[0])
        return GaussianRegressions(np.array(weights), np.array(covariances))


def _prior_rows(targets: Floats, scale: Floats) -> float:
    """The weight of the prior: the least that any of the columns asks for."""
    weight = PRIOR_ROWS
    for column, std in zip(targets.T, scale, strict=True):
        changes = np.abs(np.diff(column))
        changes = changes[changes > 0]
        if len(changes):
            small = np.quantile(changes, SMALL_CHANGE_QUANTILE) / std
            weight = min(weight, PRIOR_ROWS * MAX_POOLED_RATIO * float(small) ** 2)
    return max(weight, MIN_PRIOR_ROWS)
