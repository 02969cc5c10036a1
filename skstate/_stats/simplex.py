"""The M step of categorical distributions, with additive smoothing and fixed entries."""

from dataclasses import dataclass

import numpy as np

from .._typing import Booleans, Floats

#: An extrapolated probability gets this fraction of its last value added, since EM could never move
#: it away from zero.
RETAINED_FRACTION = 1e-3


@dataclass(frozen=True)
class SimplexLearner:
    """Learns an array of probabilities that sum to 1 along the last axis."""

    #: Shaped like the probabilities. A row's free entries share the mass that its fixed ones leave.
    free: Booleans
    #: Added to the count of each free entry.
    pseudocount: float

    @property
    def n_parameters(self) -> int:
        """The degrees of freedom: in each row, one fewer than its free entries."""
        return int(np.maximum(self.free.sum(axis=-1) - 1, 0).sum())

    def update(self, probabilities: Floats, counts: Floats) -> Floats:
        """Make the free entries proportional to their smoothed counts."""
        return self._normalise(probabilities, counts + self.pseudocount)

    def penalty(self, probabilities: Floats) -> float:
        """The negative log of the pseudocounts' Dirichlet prior; zero for uniform free entries."""
        if not self.pseudocount:
            return 0.0
        uniform = self._normalise(probabilities, np.ones(probabilities.shape))[self.free]
        ratios = np.maximum(probabilities[self.free], 1e-300) / np.maximum(uniform, 1e-300)
        return -self.pseudocount * float(np.log(ratios).sum())

    def flatten(self, probabilities: Floats) -> Floats:
        """The square roots of the free entries, so that no extrapolation makes one negative."""
        return np.sqrt(probabilities[self.free])

    def unflatten(self, vector: Floats, like: Floats) -> Floats:
        """Nearly the inverse of `flatten`, with the fixed entries of ``like``."""
        weights = np.zeros(like.shape)
        weights[self.free] = vector**2 + RETAINED_FRACTION * like[self.free]
        return self._normalise(like, weights)

    def _normalise(self, probabilities: Floats, weights: Floats) -> Floats:
        """Share each row's free mass in proportion to ``weights``. A row without any is kept."""
        weights = weights * self.free
        total = weights.sum(axis=-1, keepdims=True)
        fixed_mass = (probabilities * ~self.free).sum(axis=-1, keepdims=True)
        free_mass = np.maximum(1 - fixed_mass, 0)
        normalised = free_mass * weights / np.where(total > 0, total, 1)
        return np.where(self.free & (total > 0), normalised, probabilities)
