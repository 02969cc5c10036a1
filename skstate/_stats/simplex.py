"""Learning rows of probabilities from counts, with entries that are held."""

from dataclasses import dataclass

import numpy as np

from .._typing import Booleans, Floats


@dataclass(frozen=True)
class SimplexLearner:
    """The ``free`` entries of a row share what the others leave. Each gets ``pseudocount``."""

    free: Booleans
    pseudocount: float

    @property
    def n_parameters(self) -> int:
        return int(np.maximum(self.free.sum(axis=-1) - 1, 0).sum())

    def update(self, current: Floats, counts: Floats) -> Floats:
        return self._share(current, counts + self.pseudocount)

    def penalty(self, current: Floats) -> float:
        """The pseudocounts' divergence from even shares."""
        if not self.pseudocount:
            return 0.0
        even = self._share(current, np.ones(current.shape))[self.free]
        return -self.pseudocount * float(
            np.log(np.maximum(current[self.free], 1e-300) / np.maximum(even, 1e-300)).sum()
        )

    def flatten(self, current: Floats) -> Floats:
        return np.sqrt(current[self.free])

    def unflatten(self, vector: Floats, like: Floats) -> Floats:
        weights = np.zeros(like.shape)
        weights[self.free] = vector**2 + 1e-3 * like[self.free]  # a zero could never be left
        return self._share(like, weights)

    def _share(self, current: Floats, weights: Floats) -> Floats:
        weights = weights * self.free
        total = weights.sum(axis=-1, keepdims=True)
        room = np.maximum(1 - (current * ~self.free).sum(axis=-1, keepdims=True), 0)
        return np.where(
            self.free & (total > 0), room * weights / np.where(total > 0, total, 1), current
        )
