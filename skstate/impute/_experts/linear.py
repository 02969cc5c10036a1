"""The Gaussian smoother and the Kalman filter of a vector autoregression."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._autoregression.filter import FilterState, initial_state, resume_filter
from ..._autoregression.learning import fit_var
from ..._autoregression.process import VARProcess
from ..._core.continuous import variances
from ..._saving.records import saved
from ..._sequences.packed import Packed
from ..._typing import Floats
from .._holdout import Fold
from .._piecewise import find_piecewise_columns
from .._protocol import Context, Estimate, Expert
from .._stage import ExpertStage, Learner, TrainingSet
from .._statistics import RUNNING_MEAN_MEMORY
from .level_shift import LevelShift, initial_running_mean

#: The smoother forgets within so many times its longest lag.
MEMORY_LAGS = 20


@saved("expert.linear_state")
class LinearState(NamedTuple):
    filter: FilterState
    running_mean: Floats


@saved("expert.linear")
@dataclass(frozen=True)
class Linear(Expert):
    """``process`` describes the data less its ``level``, seen through the sensors' ``noise``."""

    process: VARProcess
    noise: Floats | None
    level: LevelShift

    name = "linear"
    parameters = ("lags",)
    is_generative = True

    @property
    def memory(self) -> float:
        return max(RUNNING_MEAN_MEMORY, MEMORY_LAGS * int(self.process.lags[-1]))

    @property
    def step_cost(self) -> float:
        return 60.0 * (self.process.n_features + 2)

    def smooth(self, data: Packed, context: Context) -> Estimate:
        request = context.request
        level = self.level.estimate(data, causal=False)
        output = "covariance" if request.full_covariance else "variance"
        centered = data.with_values(data.values - level)
        mean, covariance, deviations = self.process.smooth(
            centered, self.noise, output, request.n_draws, request.rng
        )
        assert covariance is not None
        return _estimate(mean + level, covariance)._replace(deviations=deviations)

    def start(self) -> LinearState:
        return LinearState(
            initial_state(self.process), initial_running_mean(self.process.n_features)
        )

    def filter(
        self, data: Packed, context: Context, state: LinearState | None
    ) -> tuple[Estimate, LinearState]:
        state = state or self.start()
        level = self.level.resume(data.values, context.age, state.running_mean)
        full = context.request.full_covariance
        filtered, following = resume_filter(
            self.process, data.values - level, context.age, self.noise, full, state.filter
        )
        estimate = _estimate(filtered.mean + level, filtered.covariance)
        return estimate._replace(log_density=filtered.log_density), state._replace(filter=following)

    def simulate(self, n_steps: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        states = self.process.simulate(n_steps, rng)
        if self.noise is None:
            return states, states
        noise = rng.standard_normal(states.shape) @ np.linalg.cholesky(self.noise).T
        return states + noise, states

    def attributes(self) -> dict[str, Any]:
        return {"lags": self.process.lags.copy()}


def _estimate(mean: Floats, covariance: Floats) -> Estimate:
    return Estimate(
        mean, variances(covariance), covariance=covariance if covariance.ndim == 3 else None
    )


class LinearStage(ExpertStage):
    """EM runs once. A fold takes its last M step again, without the withheld steps."""

    expert = Linear
    is_linear = True

    def fit(self, data: TrainingSet) -> Learner[Linear | None]:
        piecewise = find_piecewise_columns(data.original)
        fit = fit_var(
            data.adjusted, data.own_noise, data.settings.lags, data.intermittent, piecewise
        )
        level = LevelShift.learn(data.adjusted)

        def without(fold: Fold) -> Linear | None:
            process = fit.without(fold.steps(len(data.original)))
            return None if process is None else Linear(process, data.settings.noise, level)

        return without
