"""The filter, a step at a time."""

from typing import Any

import numpy as np

from .._sequences.arrays import Floats, Integers
from ._factor import FILTER
from ._forward import CURRENT
from ._inference import Checkpoint, Engine, make_output
from ._system import System, make_steps


class KalmanTracker:
    """``observed`` and ``controls`` are places in a row. A missing control keeps its last value."""

    def __init__(self, system: System, observed: Integers, controls: Integers) -> None:
        self.system, self.observed, self.controls = system, observed, controls
        self._open(None)
        self.restart()

    def _open(self, checkpoint: Checkpoint | None) -> None:
        self.engine = Engine(self.system, 200, smoothing=False)
        self.engine.resume(checkpoint or self.engine.opening)
        self.pair = np.full((1, self.system.transition.shape[2]), np.nan)

    def __getstate__(self) -> dict[str, Any]:
        state = {
            name: getattr(self, name) for name in ("system", "observed", "controls", "age", "held")
        }
        return state | {"checkpoint": self.engine.checkpoint(0)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._open(self.__dict__.pop("checkpoint"))

    def restart(self) -> None:
        self.age, self.held = 0, np.zeros(len(self.controls))

    def step(self, row: Floats) -> tuple[Floats, Floats, float]:
        engine, n_hidden = self.engine, self.system.n_hidden
        self.pair[0, n_hidden:] = row[self.observed]
        held = np.where(np.isnan(row[self.controls]), self.held, row[self.controls])
        steps = make_steps(self.system, self.pair, held[None], np.array([self.age]))
        output, gain = make_output(1, n_hidden, "covariance"), engine.cursor.copy()
        if not engine.advance(steps, 0, 1, output, FILTER):  # the pool of gains is full
            engine.resume(engine.checkpoint(0))
            gain = engine.cursor.copy()
            engine.advance(steps, 0, 1, output, FILTER)
        if output.log_density[0] == -np.inf:
            engine.cursor[CURRENT] = gain[CURRENT]
            raise ValueError(
                "The model gives this row a probability of zero, so it was not taken in. Give the "
                "observations some noise, or leave the row's cells missing."
            )
        engine.track.means[0] = engine.track.means[1]
        self.age, self.held = self.age + 1, held
        return output.mean[0], output.spread[0], float(output.log_density[0])
