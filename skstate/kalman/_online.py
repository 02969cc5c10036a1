"""The filter, a step at a time."""

from typing import Any

import numpy as np

from .._runtime.simd import aligned_zeros
from .._typing import Floats, Integers
from ._factor import FILTER
from ._forward import CURRENT
from ._inference import Checkpoint, Engine, make_output
from ._system import Steps, System, make_steps


class OnlineKalmanFilter:
    """``observed`` and ``controls`` are places in a row. A missing control keeps its last value."""

    def __init__(self, system: System, observed: Integers, controls: Integers) -> None:
        self.system, self.observed, self.controls = system, observed, controls
        self._open(None)
        self.restart()

    def _open(self, checkpoint: Checkpoint | None) -> None:
        """Make every buffer once: a step takes less time than making an array."""
        system, n_pair = self.system, self.system.transition.shape[2]
        self.engine = engine = Engine(system, 200, smoothing=False)
        engine.resume(checkpoint or engine.opening)
        self.steps = Steps(
            np.full((1, n_pair), np.nan), aligned_zeros(1, n_pair), np.zeros(1, np.int64)
        )
        self.seen, self.ages = self.steps.pairs[0, system.n_hidden :], self.steps.age.data
        self.earlier, self.latest = engine.track.means[:2]
        self.output = make_output(1, system.n_hidden, "covariance")
        self.mean, self.covariance = self.output.mean[0], self.output.covariance[0]
        self.advance = engine.prepare(self.steps, 0, 1, self.output, FILTER)
        self.steady = False

    def __getstate__(self) -> dict[str, Any]:
        state = {
            name: getattr(self, name) for name in ("system", "observed", "controls", "age", "held")
        }
        return state | {"checkpoint": self.engine.checkpoint(0)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._open(self.__dict__.pop("checkpoint"))

    def restart(self) -> None:
        self.age, self.held, self.steady = 0, np.zeros(len(self.controls)), False

    def step(self, row: Floats) -> tuple[Floats, Floats, float]:
        engine, held = self.engine, self.held
        if len(held):
            held = np.where(np.isnan(row[self.controls]), held, row[self.controls])
            row = row[self.observed]
        self.seen[:], self.ages[0] = row, self.age
        if not self.steady:
            self.steps.drift[:] = make_steps(
                self.system, self.steps.pairs, held[None], self.steps.age
            ).drift
            self.steady = self.age > 0 and self.system.horizon == 1 and not len(held)
        gain = engine.cursor.item(CURRENT)
        if not self.advance():  # the pool of gains is full
            engine.resume(engine.checkpoint(0))
            gain = engine.cursor.item(CURRENT)
            self.advance()
        log_density = self.output.log_density.item()
        if log_density == -np.inf:
            engine.cursor[CURRENT] = gain
            raise ValueError(
                "The model gives this row a probability of zero, so it was not taken in. Give the "
                "observations some noise, or leave the row's cells missing."
            )
        self.earlier[:] = self.latest
        self.age, self.held = self.age + 1, held
        return self.mean.copy(), self.covariance.copy(), log_density
