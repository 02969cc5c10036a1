"""EM for a Markov or semi-Markov switching regression.

Only the regimes are hidden. States and regimes that are known count as observations.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._runtime.parallel import Shared, map_tasks
from .._runtime.shards import make_shards, sum_statistics
from .._stats.gaussian_learner import GaussianRegressionsLearner
from .._stats.gaussian_regressions import GaussianRegressions, RegressionRows, weighted_moments
from .._stats.simplex import SimplexLearner
from .._stats.student import FREEDOM, freedom_log_prior, unflatten_freedom, update_freedom
from .._typing import Booleans, Floats
from ..chain._logit import WEIGHTS, LogitLearner, update_chain
from ._dimensions import PROBABILITIES, Dimensions, ParameterDict
from ._parameters import SwitchingParameters
from ._statistics import EStepParameters, Shard, Statistics
from ._training_rows import RowMaker, TrainingData, transition_covariates

#: The lengths of a sojourn share at most this many pseudocounts.
SOJOURN_PSEUDOCOUNTS = 3
#: With gaps, the first state's regression is itself fitted by EM, in this many iterations.
N_INITIAL_STATE_ITERATIONS = 21


@dataclass(frozen=True)
class SwitchingEM:
    """The problem that the EM driver solves. The first state is fitted apart, at the end.

    Attributes
    ----------
    dimensions : Dimensions
    data : TrainingData
    row_maker : RowMaker
    rows, regression_learners : dict
        By equation.
    probability_learners : dict
        By parameter.
    n_steps : int
        How many steps have an observation. The objective is a mean over these.
    free_freedom : (n_branches,)
        The degrees of freedom that are learnt; empty under Gaussian noise.
    uses_own_lag_model : bool
        Whether missing lags follow the model being learnt, as they will after the fit. EM is then
        not monotone, so by default they follow one plain autoregression throughout.
    """

    dimensions: Dimensions
    data: TrainingData
    row_maker: RowMaker
    rows: dict[str, RegressionRows]
    regression_learners: dict[str, GaussianRegressionsLearner]
    probability_learners: dict[str, Any]
    n_steps: int
    free_freedom: Booleans
    uses_own_lag_model: bool = False

    @classmethod
    def prepare(
        cls,
        dimensions: Dimensions,
        data: TrainingData,
        free: dict[str, Booleans],
        pseudocount: float,
    ) -> "SwitchingEM":
        """Lay out the regressions' rows, and make a learner for each group of parameters."""
        row_maker = RowMaker.learn(dimensions, data)
        rows = row_maker.rows(data)
        indicators: ParameterDict = {name: mask.astype(np.float64) for name, mask in free.items()}
        regression_learners = {
            equation: GaussianRegressionsLearner.prepare(
                rows[equation],
                row_maker.scales[equation],
                dimensions.regressions(indicators, equation),
            )
            for equation in rows
        }
        if dimensions.robust:
            learner = regression_learners["observation_cov"]
            regression_learners["observation_cov"] = learner.without_outliers(
                rows["observation_cov"]
            )
        pseudocounts = dict.fromkeys(PROBABILITIES, pseudocount)
        pseudocounts["sojourn"] *= min(1, SOJOURN_PSEUDOCOUNTS / dimensions.max_sojourn)
        probability_learners: dict[str, Any] = {
            name: SimplexLearner(free[name], pseudocounts[name]) for name in PROBABILITIES
        }
        if (covariates := transition_covariates(dimensions, data)) is not None:
            probability_learners[WEIGHTS] = LogitLearner.prepare(covariates, free, pseudocount)
        free_freedom = free.get(FREEDOM, np.zeros(0, bool)).ravel()
        n_steps = max(int(data.observed.observed.any(axis=1).sum()), 1)
        return cls(
            dimensions,
            data,
            row_maker,
            rows,
            regression_learners,
            probability_learners,
            n_steps,
            free_freedom,
        )

    @property
    def equations(self) -> list[str]:
        """Those that EM fits."""
        return [equation for equation in self.rows if equation != "initial_cov"]

    @property
    def n_parameters(self) -> int:
        """How many free parameters EM fits."""
        total = sum(self.regression_learners[equation].n_parameters for equation in self.equations)
        total += int(self.free_freedom.sum())
        return total + sum(learner.n_parameters for learner in self.probability_learners.values())

    @cached_property
    def whole(self) -> Shard:
        """All the sequences as one shard."""
        return self.row_maker.shard(self.data, self.rows)

    @cached_property
    def shards(self) -> list[Shared[Shard]]:
        """The E step's tasks, each sent to a cluster only once."""
        spans = make_shards(self.whole.bounds, self.dimensions.step_cost)
        return [Shared(self.whole.part(span)) for span in spans]

    def over(self, shards: Sequence[Any], n_observed_steps: int) -> Self:
        """The same problem, but that `e_step` is of other data."""
        other = replace(self, n_steps=n_observed_steps)
        vars(other)["shards"] = shards
        return other

    def with_own_lag_model(self) -> "SwitchingEM":
        """The same problem, with ``uses_own_lag_model``."""
        other = replace(self, uses_own_lag_model=True)
        vars(other)["shards"] = self.shards  # which a cluster has already
        return other

    def _regressions(self, values: ParameterDict) -> dict[str, GaussianRegressions]:
        """By equation."""
        return {name: self.dimensions.regressions(values, name) for name in self.equations}

    def _e_step_parameters(
        self, values: ParameterDict, regressions: dict[str, GaussianRegressions]
    ) -> EStepParameters:
        """Work out once what every shard needs."""
        row_penalties = {
            equation: self.regression_learners[equation].row_penalties(regressions[equation])
            for equation in regressions
        }
        if not self.uses_own_lag_model:
            return EStepParameters(values, row_penalties, None)
        return EStepParameters(values, row_penalties, self.model(values, np.empty(0)).lag_model)

    def model(self, values: ParameterDict, state_center: Floats) -> SwitchingParameters:
        """Those values, for inference on the training data."""
        dimensions = self.dimensions
        center = self.rows["observation_cov"].center
        known = np.r_[center[1 : dimensions.n_known], np.zeros(dimensions.n_transition_columns)]
        return SwitchingParameters(
            dimensions, values, center[-dimensions.n_observed :], state_center, known
        )

    def e_step(self, parameters: ParameterDict) -> tuple[float, Statistics]:
        """The penalised log-likelihood per observed step, and the sufficient statistics."""
        regressions = self._regressions(parameters)
        shard_parameters = self._e_step_parameters(parameters, regressions)
        statistics = sum_statistics(Shard.e_step, self.shards, shard_parameters)
        penalty = sum(
            self.regression_learners[equation].penalty(regressions[equation])
            for equation in regressions
        )
        penalty += sum(
            learner.penalty(parameters[name]) for name, learner in self.probability_learners.items()
        )
        if self.dimensions.robust:
            penalty -= freedom_log_prior(parameters[FREEDOM].ravel(), self.free_freedom)
        return float(statistics["log_likelihood"] - penalty) / self.n_steps, statistics

    def m_step(self, statistics: Statistics, parameters: ParameterDict) -> ParameterDict:
        """Update the free entries of each group of parameters, independently."""
        values = parameters | update_chain(self.probability_learners, parameters, statistics)
        counts = {}
        if self.dimensions.robust:
            counts["observation_cov"] = statistics[FREEDOM][0]
            old_freedom = parameters[FREEDOM]
            freedom = update_freedom(old_freedom.ravel(), self.free_freedom, statistics[FREEDOM])
            values[FREEDOM] = freedom.reshape(old_freedom.shape)
        for equation, old in self._regressions(parameters).items():
            new = self.regression_learners[equation].update(
                old, statistics[equation], counts.get(equation)
            )
            values |= self.dimensions.named_values(new, equation)
        return values

    def alternatives(self, parameters: ParameterDict) -> list[ParameterDict]:
        """No other points are tried before EM stops."""
        return []

    def flatten(self, parameters: ParameterDict) -> Floats:
        """One vector, in the coordinates in which the driver extrapolates."""
        parts = []
        for name, learner in self.probability_learners.items():
            parts.append(learner.flatten(parameters[name]))
        for equation, regressions in self._regressions(parameters).items():
            parts.append(self.regression_learners[equation].flatten(regressions))
        if self.dimensions.robust:
            parts.append(np.log(parameters[FREEDOM]).ravel())
        return np.concatenate(parts)

    def unflatten(self, vector: Floats, like: ParameterDict) -> ParameterDict | None:
        """The inverse of `flatten`; None if the vector is no valid model."""
        values = dict(like)
        for name, learner in self.probability_learners.items():
            part, vector = np.split(vector, [learner.free.sum()])
            values[name] = learner.unflatten(part, like[name])
        for equation, old in self._regressions(like).items():
            part, vector = np.split(vector, [old.weights.size + old.covariances.size])
            new = self.regression_learners[equation].unflatten(part, old)
            if new is None:
                return None
            values |= self.dimensions.named_values(new, equation)
        if self.dimensions.robust:
            freedom = unflatten_freedom(vector, self.free_freedom, like[FREEDOM].ravel())
            values[FREEDOM] = freedom.reshape(like[FREEDOM].shape)
        return values

    def smooth(self, values: ParameterDict) -> tuple[Floats, Floats]:
        """`Shard.smooth` over all the shards."""
        parameters = self._e_step_parameters(values, self._regressions(values))
        results = map_tasks("regimes", Shard.smooth, [(shard, parameters) for shard in self.shards])
        probabilities, transition_counts = zip(*results, strict=True)
        return np.concatenate(probabilities), sum(transition_counts[1:], transition_counts[0])

    def state_moments(self, values: ParameterDict, groups: list[slice]) -> list[Floats]:
        """The sufficient statistics of the state's equation, for each group of steps."""
        parameters = self._e_step_parameters(values, self._regressions(values))
        weights = self.whole.responsibilities(parameters)
        weights[self.whole.bounds[:-1]] = 0.0
        regressions = self.dimensions.regressions(values, "state_cov")
        rows = self.rows["state_cov"]
        return [weighted_moments(regressions, rows.part(span), weights[span]) for span in groups]

    def fit_initial_state(self, values: ParameterDict, probabilities: Floats) -> ParameterDict:
        """A sequence is taken to start like any step of its first regime, so all steps count."""
        learner = self.regression_learners.get("initial_cov")
        if learner is None or not learner.n_parameters:
            return values
        rows = self.rows["initial_cov"]
        regressions = self.dimensions.regressions(values, "initial_cov")
        # A sequence's first steps are incomplete even without gaps, for want of lags.
        has_gaps = len(rows.incomplete) > np.sum(self.whole.age < 2)
        for _ in range(N_INITIAL_STATE_ITERATIONS if has_gaps else 1):
            moments = weighted_moments(regressions, rows, probabilities)
            regressions = learner.update(regressions, moments)
        return values | self.dimensions.named_values(regressions, "initial_cov")
