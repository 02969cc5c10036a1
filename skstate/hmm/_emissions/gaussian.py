"""The multivariate Gaussian emission, computed as a regression on a constant in each state."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np
from scipy.special import ndtr

from ..._core.checks import check_covariance
from ..._saving.records import saved
from ..._stats.conditioning import NO_MAPS, NO_REGRESSOR_COV, NO_RESPONSIBILITIES, condition
from ..._stats.gaussian_learner import GaussianRegressionsLearner
from ..._stats.gaussian_regressions import (
    GaussianRegressions,
    RegressionRows,
    log_densities,
    row_cost,
    weighted_moments,
)
from ..._stats.scaling import Scaling
from ..._typing import Booleans, Floats, Integers
from .bound import NOT_TRAINING, BoundEmission, RowScorer, TrainingTable
from .protocol import Masks, ParameterDict, Shapes

#: Cells are clipped to this magnitude, so that their squares stay finite.
MAX_CELL = 1e100

_FIRST_ROW = np.zeros(1, np.int64)


@saved("hmm.gaussian")
@dataclass(frozen=True)
class GaussianEmission(BoundEmission):
    """One Gaussian over all the "gaussian" and "diagonal" columns."""

    columns: Integers
    #: (n_features,), true for a column that is uncorrelated with the rest.
    diagonal: Booleans
    #: (n_features,), the training mean. Cells are measured from it, so that offsets cost no digits.
    center: Floats
    learner: GaussianRegressionsLearner = NOT_TRAINING

    squarem_rank: ClassVar[int] = 1

    @classmethod
    def bind(cls, columns: Integers, table: TrainingTable) -> list[Self]:
        """One emission for all the columns."""
        diagonal = np.array([table.kinds[column] == "diagonal" for column in columns])
        return [cls(columns, diagonal, Scaling.learn(table.rows[:, columns]).center)]

    def param_shapes(self, n_states: int, n_features: int) -> Shapes:
        """A mean and a full covariance matrix for each state, even if it is diagonal."""
        return {"means": (n_states, n_features), "covariances": (n_states, n_features, n_features)}

    def validate_param(self, name: str, value: Floats, shape: tuple[int, ...]) -> Floats:
        """A row of variances may stand for a diagonal covariance matrix."""
        if value.ndim == 1:
            value = value[:, None]
        if name == "covariances" and value.shape == shape[:2]:
            value = value[..., None] * np.eye(shape[1])
        return super().validate_param(name, value, shape)

    def check_param(self, name: str, value: Floats) -> None:
        """Covariances must be positive definite."""
        if name == "covariances":
            check_covariance(name, value, definite=True)

    def restrict_free(self, free: Masks, given: ParameterDict) -> Masks:
        """Covariances stay symmetric, and those of a diagonal column stay zero."""
        uncorrelated = np.logical_or.outer(self.diagonal, self.diagonal)
        np.fill_diagonal(uncorrelated, False)
        if "covariances" in given and np.triu(uncorrelated & (given["covariances"] != 0)).any():
            raise ValueError("covariances has correlations, but emission is 'diagonal'. Zero them.")
        mask = free["covariances"]
        return {"covariances": mask & mask.transpose(0, 2, 1) & ~uncorrelated}

    def encode(self, rows: Floats) -> RegressionRows:
        """The constant regressor, followed by the centred cells."""
        design = np.ones((len(rows), 1 + len(self.columns)))
        np.clip(rows.take(self.columns, axis=1), -MAX_CELL, MAX_CELL, out=design[:, 1:])
        return RegressionRows.from_rows(design, np.append(0, self.center))

    def log_likelihood(self, params: ParameterDict, data: RegressionRows) -> Floats:
        """The marginal density of each step's observed cells."""
        return log_densities(as_regressions(params), data)

    def row_scorer(self, params: ParameterDict) -> RowScorer:
        """Centre the regressions once, and reuse one row of memory."""
        centered = as_regressions(params).centered_at(np.append(0, self.center))
        design = np.ones((1, 1 + len(self.center)))
        return partial(self._condition_row, centered, design)

    def _condition_row(self, centered: GaussianRegressions, design: Floats, row: Floats) -> Floats:
        cells = np.minimum(np.maximum(row[0, self.columns], -MAX_CELL), MAX_CELL)
        design[0, 1:] = cells - self.center
        return condition(
            *centered, design, _FIRST_ROW, NO_REGRESSOR_COV, NO_RESPONSIBILITIES, NO_MAPS
        )[0]

    def step_cost(self, n_states: int) -> float:
        """The default, plus the cost of whitening a row in each state."""
        shapes = self.param_shapes(n_states, len(self.columns))
        regressions = as_regressions({name: np.empty(shape) for name, shape in shapes.items()})
        return super().step_cost(n_states) + row_cost(regressions)

    def moments(self, params: ParameterDict) -> tuple[Floats, Floats]:
        """The means, and the diagonals of the covariances."""
        return params["means"], np.einsum("kaa->ka", params["covariances"])

    def cdf(self, params: ParameterDict, X: Floats) -> Floats:
        """Each column's own."""
        means, variances = self.moments(params)
        return ndtr((X[:, None] - means) / np.sqrt(variances))

    def sample(self, params: ParameterDict, states: Integers, rng: np.random.Generator) -> Floats:
        """Colour white noise by the Cholesky factor, one state at a time."""
        draws = np.empty((len(states), len(self.columns)))
        for state, cholesky in enumerate(np.linalg.cholesky(params["covariances"])):
            in_state = states == state
            noise = rng.standard_normal((in_state.sum(), len(cholesky)))
            draws[in_state] = params["means"][state] + noise @ cholesky.T
        return draws

    def start_training(
        self, rows: Floats, data: RegressionRows, free: Masks, pseudocount: float
    ) -> Self:
        """Set up the prior and the variance floor, in the units of the training rows."""
        scale = np.append(1, Scaling.learn(rows[:, self.columns]).scale)
        learnt = as_regressions(
            {name: free[name].astype(np.float64) for name in ("means", "covariances")}
        )
        return replace(self, learner=GaussianRegressionsLearner.prepare(data, scale, learnt))

    def finish_training(
        self, data: RegressionRows, statistics: dict[str, Floats], order: Integers
    ) -> Self:
        """Drop the learner."""
        return replace(self, learner=NOT_TRAINING)

    def pooled_params(self, n_states: int) -> ParameterDict:
        """The mean and the variances of all the training rows."""
        covariance = np.diag(self.learner.scale[1:] ** 2)
        return {
            "means": np.tile(self.center, (n_states, 1)),
            "covariances": np.tile(covariance, (n_states, 1, 1)),
        }

    def sufficient_statistics(
        self, params: ParameterDict, data: RegressionRows, responsibilities: Floats
    ) -> dict[str, Floats]:
        """The expected second moments, with missing cells conditioned on the observed ones."""
        moments = weighted_moments(as_regressions(params), data, responsibilities)
        return {"gaussian_moments": moments}

    def m_step(
        self, params: ParameterDict, statistics: dict[str, Floats], free: Masks
    ) -> ParameterDict:
        """Weighted least squares, under the prior and the variance floor."""
        updated = self.learner.update(as_regressions(params), statistics["gaussian_moments"])
        return as_params(updated)

    def log_prior(self, params: ParameterDict) -> float:
        """A weak conjugate prior, centred on all the training rows."""
        return -self.learner.penalty(as_regressions(params))

    def step_penalty(self, params: ParameterDict) -> Floats:
        """What the variance floor takes from each state's log density, so that EM is monotone."""
        return self.learner.row_penalties(as_regressions(params))

    def n_parameters(self, free: Masks) -> int:
        """The free means, and one triangle of the free covariances."""
        return self.learner.n_parameters

    def flatten(self, params: ParameterDict) -> Floats:
        """The means and covariances in standard units."""
        return self.learner.flatten(as_regressions(params))

    def unflatten(self, vector: Floats, like: ParameterDict) -> ParameterDict | None:
        """None if a covariance is not positive definite."""
        regressions = self.learner.unflatten(vector, as_regressions(like))
        return None if regressions is None else as_params(regressions)


def as_regressions(params: ParameterDict) -> GaussianRegressions:
    """The means become the weights of the one regressor, a constant."""
    return GaussianRegressions(params["means"][..., None], params["covariances"])


def as_params(regressions: GaussianRegressions) -> ParameterDict:
    """The inverse of `as_regressions`."""
    return {"means": regressions.weights[..., 0], "covariances": regressions.covariances}
