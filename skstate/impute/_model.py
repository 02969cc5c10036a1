"""What an imputer asks of its model."""

from typing import Protocol

import numpy as np

from .._core.continuous import Moments
from .._core.stream import OnlineFilter
from .._sequences.packed import Packed
from .._typing import Floats


class Model(Protocol):
    """What an imputer learns. It works in standard units, and its state is the noise-free row."""

    @property
    def noise(self) -> Floats | None: ...

    @property
    def step_cost(self) -> float:
        """Roughly, the nanoseconds that smoothing takes for a step."""

    def moments(self, packed: Packed, causal: bool, full: bool) -> Moments: ...

    def point(self, packed: Packed, causal: bool) -> Floats: ...

    def interval(self, packed: Packed, causal: bool, coverage: float) -> tuple[Floats, Floats]: ...

    def observation_variance(self) -> Floats: ...

    def draw(self, packed: Packed, n_draws: int, rng: np.random.Generator) -> Floats: ...

    def simulate(self, n_steps: int, rng: np.random.Generator) -> tuple[Floats, Floats]: ...

    def tracker(self) -> OnlineFilter: ...
