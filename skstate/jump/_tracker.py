"""The filter, a step at a time."""

import numpy as np

from .._core.gaussians import log_densities
from .._sequences.arrays import Floats
from ._bridge import Window, follow
from ._model import Model, observation_rows
from ._regimes import filter_regimes
from ._states import state_moments


class JumpTracker:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.probabilities: dict[str, Floats] = {}
        self.restart()

    def restart(self) -> None:
        self.age, self.window = (
            0,
            (self.model.bridge.mean.copy(), self.model.bridge.covariance.copy()),
        )
        self.law: Floats | None = None
        self.sums: Floats | None = None

    def step(self, row: Floats) -> tuple[Floats, Floats, float]:
        model, age, size = self.model, np.array([self.age]), len(self.window[0])
        window = Window(np.empty((1, size)), np.zeros(1, np.int64), np.empty((1, size, size)))
        follow(
            model.bridge,
            row[None],
            age,
            window.rough,
            False,
            self.window,
            window.means,
            window.doubt,
        )
        rows = observation_rows(row[None], window, model.center)
        laws, weights, log_density = filter_regimes(
            model.switching, log_densities(model.observations, rows), age, self.law
        )
        dynamics, origin = model.dynamics(rows, age)
        mean, spread, self.sums = state_moments(
            model.switching, dynamics, weights, age, laws, True, self.sums
        )
        self.age, self.law, self.probabilities = (
            self.age + 1,
            laws[0],
            {"proba": laws[0].sum(axis=1)},
        )
        return mean[0] + origin, spread[0], float(log_density[0])
