"""The filter a step at a time, with fixed-lag smoothing."""

import numpy as np

from .._sequences.arrays import Floats
from ..chain import _logs
from ..chain._inference import log
from ._model import Model


class HMMTracker:
    """``recent`` has the log filtered laws of the last ``lag + 1`` steps."""

    def __init__(self, model: Model, lag: int) -> None:
        self.model, self.lag = model, lag
        self.probabilities: dict[str, Floats] = {}
        self.restart()

    def restart(self) -> None:
        self.recent: list[Floats] = []

    def step(self, row: Floats) -> tuple[None, None, float]:
        trellis = self.model.trellis(self.model.read(row[None]), np.array([0, 1]))
        transition = log(trellis.transition)
        law = _logs.predict(self.recent[-1], transition) if self.recent else log(trellis.start)
        law = law + trellis.logs[trellis.index[0]]
        log_density = _logs.log_total(law)
        if log_density == -np.inf:
            raise ValueError(
                "The model gives this row a probability of zero, so it was not taken in. Replace "
                "some zero probabilities by small ones, or leave the row's cells missing."
            )
        self.recent = [*self.recent, law - log_density][-self.lag - 1 :]
        self.probabilities = {"proba": np.exp(self.recent[-1])}
        if 0 < self.lag < len(self.recent):
            laws = np.array(self.recent)
            _logs.backward(transition, np.arange(len(laws)), laws, np.zeros(transition.shape))
            self.probabilities["lagged_proba"] = laws[0]
        return None, None, log_density
