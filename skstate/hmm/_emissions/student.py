"""The multivariate Student's t emission, for columns with heavy tails."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self, TypeVar

import numpy as np
from scipy.special import stdtr

from ..._saving.records import saved
from ..._stats import student
from ..._stats.gaussian_regressions import RegressionRows
from ..._stats.student import FREEDOM
from ..._typing import Booleans, Floats, Integers
from .bound import NOT_TRAINING, BoundEmission, TrainingTable
from .gaussian import GaussianEmission, as_params, as_regressions
from .protocol import Masks, ParameterDict, Shapes

Item = TypeVar("Item")
#: The Gaussian's name for each parameter.
GAUSSIAN_NAMES = {"locations": "means", "scale_matrices": "covariances"}


@saved("hmm.student")
@dataclass(frozen=True)
class StudentEmission(BoundEmission):
    """One t over all its columns. Given each row's weight, it is ``gaussian``."""

    columns: Integers
    gaussian: GaussianEmission
    #: (n_states,): the degrees of freedom that are learnt.
    free_freedom: Booleans = NOT_TRAINING

    squarem_rank: ClassVar[int] = 1

    @classmethod
    def bind(cls, columns: Integers, table: TrainingTable) -> list[Self]:
        return [cls(columns, gaussian) for gaussian in GaussianEmission.bind(columns, table)]

    def param_shapes(self, n_states: int, n_features: int) -> Shapes:
        return _as_own(self.gaussian.param_shapes(n_states, n_features)) | {FREEDOM: (n_states,)}

    def validate_param(self, name: str, value: Floats, shape: tuple[int, ...]) -> Floats:
        if name == FREEDOM:
            if value.shape not in ((), shape) or not (value > 0).all():
                raise ValueError(f"{name} must be a positive number, or one for each state.")
            return np.full(shape, value)
        try:
            return self.gaussian.validate_param(GAUSSIAN_NAMES[name], value, shape)
        except ValueError as error:
            raise ValueError(str(error).replace(GAUSSIAN_NAMES[name], name)) from None

    def restrict_free(self, free: Masks, given: ParameterDict) -> Masks:
        return _as_own(self.gaussian.restrict_free(_as_gaussian(free), _as_gaussian(given)))

    def encode(self, rows: Floats) -> RegressionRows:
        return self.gaussian.encode(rows)

    def log_likelihood(self, params: ParameterDict, data: RegressionRows) -> Floats:
        regressions = as_regressions(_as_gaussian(params))
        return student.student_log_densities(regressions, params[FREEDOM], data)

    def step_cost(self, n_states: int) -> float:
        return 3 * self.gaussian.step_cost(n_states)

    def moments(self, params: ParameterDict) -> tuple[Floats, Floats]:
        """The location stands for a mean that does not exist."""
        locations, squares = self.gaussian.moments(_as_gaussian(params))
        return locations, squares * student.variance_factors(params[FREEDOM])[:, None]

    def cdf(self, params: ParameterDict, X: Floats) -> Floats:
        locations, squares = self.gaussian.moments(_as_gaussian(params))
        return stdtr(params[FREEDOM][:, None], (X[:, None] - locations) / np.sqrt(squares))

    def sample(self, params: ParameterDict, states: Integers, rng: np.random.Generator) -> Floats:
        locations = params["locations"][states]
        noise = self.gaussian.sample(_as_gaussian(params), states, rng) - locations
        freedom = params[FREEDOM][states, None]
        return locations + noise / np.sqrt(rng.chisquare(freedom) / freedom)

    def start_training(
        self, rows: Floats, data: RegressionRows, free: Masks, pseudocount: float
    ) -> Self:
        gaussian = self.gaussian.start_training(rows, data, _as_gaussian(free), pseudocount)
        gaussian = replace(gaussian, learner=gaussian.learner.without_outliers(data))
        return replace(self, gaussian=gaussian, free_freedom=free[FREEDOM])

    def finish_training(
        self, data: RegressionRows, statistics: dict[str, Floats], order: Integers
    ) -> Self:
        gaussian = self.gaussian.finish_training(data, statistics, order)
        return replace(self, gaussian=gaussian, free_freedom=NOT_TRAINING)

    def pooled_params(self, n_states: int) -> ParameterDict:
        freedom = np.full(n_states, student.INITIAL_FREEDOM)
        return _as_own(self.gaussian.pooled_params(n_states)) | {FREEDOM: freedom}

    def sufficient_statistics(
        self, params: ParameterDict, data: RegressionRows, responsibilities: Floats
    ) -> dict[str, Floats]:
        regressions = as_regressions(_as_gaussian(params))
        moments, sums = student.student_statistics(
            regressions, params[FREEDOM], data, responsibilities
        )
        return {"student_moments": moments, "student_sums": sums}

    def m_step(
        self, params: ParameterDict, statistics: dict[str, Floats], free: Masks
    ) -> ParameterDict:
        sums = statistics["student_sums"]
        regressions = as_regressions(_as_gaussian(params))
        updated = self.gaussian.learner.update(regressions, statistics["student_moments"], sums[0])
        freedom = student.update_freedom(params[FREEDOM], free[FREEDOM], sums)
        return _as_own(as_params(updated)) | {FREEDOM: freedom}

    def log_prior(self, params: ParameterDict) -> float:
        own = student.freedom_log_prior(params[FREEDOM], self.free_freedom)
        return self.gaussian.log_prior(_as_gaussian(params)) + own

    def step_penalty(self, params: ParameterDict) -> Floats:
        return self.gaussian.step_penalty(_as_gaussian(params))

    def n_parameters(self, free: Masks) -> int:
        return self.gaussian.n_parameters(_as_gaussian(free)) + int(free[FREEDOM].sum())

    def flatten(self, params: ParameterDict) -> Floats:
        return np.r_[np.log(params[FREEDOM]), self.gaussian.flatten(_as_gaussian(params))]

    def unflatten(self, vector: Floats, like: ParameterDict) -> ParameterDict | None:
        logs, rest = np.split(vector, [len(self.free_freedom)])
        others = self.gaussian.unflatten(rest, _as_gaussian(like))
        if others is None:
            return None
        freedom = student.unflatten_freedom(logs, self.free_freedom, like[FREEDOM])
        return _as_own(others) | {FREEDOM: freedom}


def _as_gaussian(named: dict[str, Item]) -> dict[str, Item]:
    return {theirs: named[ours] for ours, theirs in GAUSSIAN_NAMES.items() if ours in named}


def _as_own(named: dict[str, Item]) -> dict[str, Item]:
    return {ours: named[theirs] for ours, theirs in GAUSSIAN_NAMES.items() if theirs in named}
