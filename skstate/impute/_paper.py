"""The analog model as published, as an imputer's `Model`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._analog.model import AnalogModel
from .._core.continuous import Moments
from .._core.stream import OnlineFilter
from .._sequences.packed import Packed
from .._typing import Floats
from ._columns import Samples
from ._statistics import RUNNING_MEAN_MEMORY


@dataclass(frozen=True)
class PaperModel:
    """Its estimates and paths are made of training rows, so the column types leave them be."""

    analog: AnalogModel

    @property
    def noise(self) -> Floats | None:
        return self.analog.noise

    @property
    def step_cost(self) -> float:
        return self.analog.step_cost

    @property
    def memory(self) -> int:
        return RUNNING_MEAN_MEMORY

    def with_options(self, **options: Any) -> "PaperModel":
        return PaperModel(replace(self.analog, **options))

    def hidden_errors(self, causal: bool) -> None:
        return None

    def moments(self, packed: Packed, causal: bool, full: bool) -> Moments:
        return self.analog.moments(packed, causal, full)

    def point_estimate(
        self, packed: Packed, causal: bool, observed_too: bool = True
    ) -> tuple[Floats, Floats]:
        estimate = self.analog.point_estimate(packed, causal)
        return estimate, np.zeros(estimate.shape)

    def quantiles(self, packed: Packed, causal: bool) -> Callable[[Floats], Samples]:
        mean, std = self.analog.predictive(packed, causal)

        def at(scores: Floats) -> Samples:
            normal = np.broadcast_to(scores[:, None], (len(mean), len(scores), mean.shape[1]))
            return Samples(
                mean, std, mean[:, None] + normal * std[:, None], normal, are_paths=False
            )

        return at

    def observation_variance(self) -> Floats:
        return self.analog.observation_variance()

    def draw(self, packed: Packed, n_draws: int, rng: np.random.Generator) -> Floats:
        return self.analog.draw(packed, n_draws, rng)

    def simulate(self, n_steps: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        return self.analog.simulate(n_steps, rng)

    def online_filter(self) -> OnlineFilter:
        return self.analog.online_filter()
