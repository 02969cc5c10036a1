"""The filter, a step at a time."""

from functools import cached_property
from typing import Any

import numpy as np

from .._runtime.compilation import as_tuple
from .._stats.conditioning import NO_RESPONSIBILITIES, condition
from .._stats.gaussian_regressions import GaussianRegressions
from .._typing import Floats
from ._lag_model import follow, opening_law
from ._model import Model, context_center
from ._regimes import filter_regimes
from ._states import Dynamics, state_moments

_FIRST = np.zeros(1, np.int64)


class OnlineJumpFilter:
    """Every row is treated as if it had gaps, which for a single row is the shortest way."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.probabilities: dict[str, Floats] = {}
        self.restart()

    @cached_property
    def _prepared(self) -> tuple[Floats, GaussianRegressions, tuple[Floats, ...]]:
        center = context_center(self.model.center, len(self.window[0]))
        return center, self.model.observations.centered_at(center), self.model.state_equations()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_prepared"}

    def restart(self) -> None:
        self.age, self.window = 0, opening_law(self.model.bridge)
        self.law: Floats | None = None
        self.sums: Floats | None = None

    def step(self, row: Floats) -> tuple[Floats, Floats, float]:
        model, (center, bank, (slopes, maps, noises, origin)) = self.model, self._prepared
        age, d, size = np.array([self.age]), len(row), len(center) - 1
        row = np.minimum(np.maximum(row[None], -1e100), 1e100)
        means, spread = np.empty((1, size)), np.empty((1, size, size))
        follow(as_tuple(model.bridge), row, age, _FIRST, False, self.window, means, spread)
        context, doubt = np.ones((1, size + 1)), np.zeros((1, size + 1 - d, size + 1 - d))
        context[:, 1:-d], context[:, -d:], doubt[:, 1:, 1:] = means[:, d:], row, spread[:, d:, d:]
        context -= center
        own = maps[:, int(self.age == 0)].copy()
        logs, _, drifts, doubts = condition(*bank, context, _FIRST, doubt, NO_RESPONSIBILITIES, own)
        probabilities, weights, log_density = filter_regimes(model.switching, logs, age, self.law)
        dynamics = Dynamics(slopes, maps, noises, context, _FIRST, drifts, doubts)
        mean, covariance, self.sums = state_moments(
            model.switching, dynamics, weights, age, probabilities, True, self.sums
        )
        self.age, self.law = self.age + 1, probabilities[0]
        self.probabilities = {"proba": probabilities[0].sum(axis=1)}
        return mean[0] + origin, covariance[0], float(log_density[0])
