"""The Gaussian smoother and Kalman filter of a vector autoregression: the reference model."""

from dataclasses import dataclass

import numpy as np

from ..._autoregression.filter import initial_state, resume_filter, run_filter
from ..._autoregression.process import VARProcess
from ..._saving.records import saved
from ..._sequences.packed import Packed
from ..._typing import Floats
from .._level_shift import LevelShift, initial_running_mean
from .protocol import Estimate, Prediction, Query


@saved("impute.linear")
@dataclass(frozen=True)
class LinearSmoother:
    """``process`` describes the data less its ``level``, seen through the sensors' ``noise``."""

    process: VARProcess
    noise: Floats | None
    level: LevelShift

    estimates = (Estimate("linear", is_reference=True),)

    @property
    def n_columns(self) -> int:
        return self.process.offsets.shape[1]

    @property
    def step_cost(self) -> float:
        return 60.0 * (self.n_columns + 2)

    def predict(self, packed: Packed, query: Query) -> Prediction:
        level = self.level.estimate(packed, query.causal)
        centered = packed.with_values(packed.values - level)
        if query.causal:
            filtered = run_filter(self.process, centered, self.noise, query.full_covariance)
            means = {"linear": filtered.mean + level}
            return Prediction(means, filtered.covariance, filtered.log_density)
        output = "covariance" if query.full_covariance else "variance"
        smoothed = self.process.smooth(centered, self.noise, output, query.n_draws, query.rng)
        means = {"linear": smoothed.mean + level}
        return Prediction(means, smoothed.covariance, deviations=smoothed.deviations)

    def simulate(self, n_steps: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The observations and the noise-free rows of one new sequence."""
        states = self.process.simulate(n_steps, rng)
        if self.noise is None:
            return states, states
        noise = rng.standard_normal(states.shape) @ np.linalg.cholesky(self.noise).T
        return states + noise, states

    def online_filter(self) -> "OnlineLinearFilter":
        return OnlineLinearFilter(self)


@saved("impute.online_linear")
class OnlineLinearFilter:
    """Holds the Kalman filter's ``state`` and the ``running_mean`` behind the level."""

    def __init__(self, model: LinearSmoother) -> None:
        self.model = model
        self.restart()

    def restart(self) -> None:
        self.age = 0
        self.state = initial_state(self.model.process)
        self.running_mean = initial_running_mean(self.model.n_columns)

    def step(self, row: Floats, query: Query) -> Prediction:
        model = self.model
        age = np.array([self.age])
        level = model.level.resume(row[None], age, self.running_mean)
        filtered, self.state = resume_filter(
            model.process, row[None] - level, age, model.noise, True, self.state
        )
        self.age += 1
        means = {"linear": filtered.mean + level}
        return Prediction(means, filtered.covariance, filtered.log_density)
