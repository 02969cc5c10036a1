"""What `PairwiseKalman` asks of a model, and the answers of a pairwise one."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .._core.continuous import Moments
from .._core.em_estimator import WINDOW, windows
from .._core.stream import OnlineFilter
from .._runtime.zero_probability import require_possible
from .._sequences.packed import Packed
from .._typing import Floats, Integers
from ._blocks import BlockFilter
from ._controls import other_indexes, split_controls
from ._filter import Output, make_output
from ._inference import run_filter, run_smoother, sample_paths, step_cost
from ._online import OnlineKalmanFilter
from ._simulation import simulate
from ._system import Steps, System, make_steps, unlabelled_pairs


class Engine(Protocol):
    """Each ``packed`` has whole sequences of all the features, known ones included."""

    @property
    def step_cost(self) -> float:
        """Roughly, the nanoseconds that smoothing takes for a step."""

    def moments(self, packed: Packed, causal: bool, full: bool) -> Moments:
        """The hidden state's means, with its covariances if ``full`` and else its variances."""

    def point_estimate(self, packed: Packed, causal: bool) -> Floats:
        """The means alone, which spares the smoother its covariances."""

    def log_densities(self, packed: Packed) -> Iterator[tuple[slice, Floats]]:
        """Spans of steps in turn, each with its log densities."""

    def innovations(self, packed: Packed) -> Floats:
        """The standardised errors of the one-step forecasts."""

    def forecast_moments(self, packed: Packed) -> tuple[Floats, Floats, Floats, Floats]:
        """The filtered means and variances of the hidden state, then those of the observations."""

    def draw(self, packed: Packed, n_draws: int, rng: np.random.Generator) -> Floats:
        """Hidden paths given the data: (n_steps, n_draws, n_states)."""

    def simulate(self, rows: Floats, rng: np.random.Generator) -> Floats:
        """The states of one sequence. Fills ``rows``, which have only the inputs, in place."""

    def online_filter(self) -> OnlineFilter:
        """A filter for one sequence of a stream."""


@dataclass(frozen=True)
class PairwiseEngine:
    """See `Engine`."""

    system: System
    control_indexes: Integers

    @property
    def step_cost(self) -> float:
        return step_cost(self.system.state_dim)

    def moments(self, packed: Packed, causal: bool, full: bool) -> Moments:
        kind = "full" if full else "diagonal"
        output = self._infer(packed, causal, n_cells=self.system.n_hidden, covariance=kind)
        covariance = output.covariance if full else output.covariance[:, 0]
        return Moments(output.mean, covariance, output.log_density)

    def point_estimate(self, packed: Packed, causal: bool) -> Floats:
        return self._infer(packed, causal, n_cells=self.system.n_hidden).mean

    def log_densities(self, packed: Packed) -> Iterator[tuple[slice, Floats]]:
        """Only a checkpoint and the controls are carried from window to window."""
        system = self.system
        block_filter = BlockFilter(system, min(len(packed), WINDOW), smoothing=False)
        checkpoint = block_filter.initial
        last_controls = None
        for span in windows(packed, system.pair_dim, self.step_cost):
            age = packed.age_within(span)
            if age[0] == 0:
                last_controls = None
            window = packed.part(span)
            observations, controls = split_controls(window, self.control_indexes, last_controls)
            last_controls = controls[-1]
            pairs = unlabelled_pairs(observations, system.n_hidden)
            steps = make_steps(system, pairs, controls, age)
            output = make_output(span.stop - span.start)
            checkpoint = block_filter.filter(steps, output, checkpoint)
            yield span, output.log_density

    def innovations(self, packed: Packed) -> Floats:
        n_observed = len(self._observed_indexes)
        return self._infer(packed, causal=True, n_innovations=n_observed).innovations

    def forecast_moments(self, packed: Packed) -> tuple[Floats, Floats, Floats, Floats]:
        system = self.system
        output = self._infer(packed, causal=True, n_cells=system.pair_dim, covariance="diagonal")
        hidden_mean, observed_mean = np.hsplit(output.mean, [system.n_hidden])
        hidden_variance, observed_variance = np.hsplit(output.covariance[:, 0], [system.n_hidden])
        return hidden_mean, hidden_variance, observed_mean, observed_variance

    def draw(self, packed: Packed, n_draws: int, rng: np.random.Generator) -> Floats:
        draws, log_density = sample_paths(self.system, self._steps(packed), n_draws, rng)
        require_possible(log_density)
        return draws

    def simulate(self, rows: Floats, rng: np.random.Generator) -> Floats:
        intercepts = self._steps(Packed.single(rows)).intercepts
        pairs = simulate(self.system, intercepts, len(rows), rng)
        rows[:, self._observed_indexes] = pairs[:, self.system.n_hidden :]
        return pairs[:, : self.system.n_hidden]

    def online_filter(self) -> OnlineFilter:
        return OnlineKalmanFilter(self.system, self._observed_indexes, self.control_indexes)

    @property
    def _observed_indexes(self) -> Integers:
        n_features = self.system.pair_dim - self.system.n_hidden + len(self.control_indexes)
        return other_indexes(self.control_indexes, n_features)

    def _steps(self, packed: Packed) -> Steps:
        observations, controls = split_controls(packed, self.control_indexes)
        pairs = unlabelled_pairs(observations, self.system.n_hidden)
        return make_steps(self.system, pairs, controls, packed.age)

    def _infer(self, packed: Packed, causal: bool, **results: Any) -> Output:
        """Filter or smooth, for the ``results`` that `make_output` names."""
        run = run_filter if causal else run_smoother
        output = run(self.system, self._steps(packed), make_output(len(packed), **results))
        require_possible(output.log_density)
        return output
