"""What an imputer asks of its model."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from .._core.continuous import Moments
from .._core.stream import OnlineFilter
from .._sequences.packed import Packed
from .._typing import Floats
from ._columns import Samples


class Model(Protocol):
    """What an imputer learns. It works in standard units, and its state is the noise-free row."""

    @property
    def noise(self) -> Floats | None:
        """The covariance of the sensors' noise; None if observed cells are true."""

    @property
    def step_cost(self) -> float:
        """Roughly, the nanoseconds that smoothing takes for a step."""

    @property
    def memory(self) -> int:
        """The observed steps beyond which a row hardly matters to a fill."""

    def with_options(self, **options: Any) -> "Model":
        """Under the estimator's parameters that need no new fit."""

    def hidden_errors(self, causal: bool) -> Floats | None:
        """(2, n_columns): its RMSE and a straight line's, on cells that `fit` hid."""

    def moments(self, packed: Packed, causal: bool, full: bool) -> Moments:
        """The posterior of each step, with ``full`` covariances or just variances."""

    def point_estimate(
        self, packed: Packed, causal: bool, observed_too: bool = True
    ) -> tuple[Floats, Floats]:
        """The estimate of each cell and its standard deviation: (n_steps, n_columns) each.

        Without ``observed_too``, the observed cells may come back as they are.
        """

    def quantiles(self, packed: Packed, causal: bool) -> Callable[[Floats], Samples]:
        """From standard normal values to each cell's quantiles at their levels."""

    def observation_variance(self) -> Floats:
        """What an observation adds to the variance of each column's state."""

    def draw(self, packed: Packed, n_draws: int, rng: np.random.Generator) -> Samples | Floats:
        """Posterior paths; a bare (n_steps, n_draws, n_columns) if they are of real rows."""

    def simulate(self, n_steps: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The observations and the states of one new sequence."""

    def online_filter(self) -> OnlineFilter:
        """Start a causal pass, a step at a time."""
