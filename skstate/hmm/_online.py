"""The filter a step at a time, with fixed-lag smoothing."""

from functools import cached_property, reduce
from typing import Any

import numpy as np

from .._typing import Floats
from ..chain import _log_space
from ..chain._inference import log
from ._emissions import Scorer
from ._model import Model

_STEPS = np.arange(2)


class OnlineHMMFilter:
    """``recent`` has the log filtered laws of the last ``lag + 1`` steps."""

    def __init__(self, model: Model, lag: int) -> None:
        self.model, self.lag = model, lag
        self.probabilities: dict[str, Floats] = {}
        self.restart()

    @cached_property
    def _prepared(self) -> tuple[Floats, Floats, list[Scorer]]:
        values = self.model.values
        scorers = [emission.scorer(values) for emission in self.model.emissions]
        return log(values["start"]), np.ascontiguousarray(log(values["transition"])), scorers

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_prepared"}

    def restart(self) -> None:
        self.recent: list[Floats] = []

    def step(self, row: Floats) -> tuple[None, None, float]:
        start, transition, scorers = self._prepared
        logs = reduce(np.add, [score(row[None]) for score in scorers])
        probabilities, density = np.empty((2, len(start))), np.empty(1)
        probabilities[0], age = (
            (self.recent[-1], _STEPS[1:]) if self.recent else (start, _STEPS[:1])
        )
        _log_space.forward(start, transition, logs, _STEPS[:1], age, probabilities, density)
        if density[0] == -np.inf:
            raise ValueError(
                "The model gives this row a probability of zero, so it was not taken in. Replace "
                "some zero probabilities by small ones, or leave the row's cells missing."
            )
        self.recent = [*self.recent, probabilities[1]][-self.lag - 1 :]
        self.probabilities = {"proba": np.exp(probabilities[1])}
        if 0 < self.lag < len(self.recent):
            probabilities, transition_counts = np.array(self.recent), np.zeros(transition.shape)
            _log_space.backward(
                transition,
                np.arange(len(probabilities)),
                probabilities,
                transition_counts,
                0,
                len(probabilities),
            )
            self.probabilities["lagged_proba"] = probabilities[0]
        return None, None, float(density[0])
