"""Standard units, in which every model learns, so that the data's own units never matter."""

from dataclasses import dataclass

import numpy as np

from .._sequences.arrays import Floats


@dataclass(frozen=True)
class Scaling:
    center: Floats
    scale: Floats

    @classmethod
    def learn(cls, values: Floats) -> "Scaling":
        """A constant column is scaled by its size, and an empty one is left alone."""
        observed = ~np.isnan(values)
        count = np.maximum(observed.sum(axis=0), 1)
        size = np.max(np.abs(values), axis=0, where=observed, initial=0.0)
        size[size == 0] = 1.0
        shrunk = values / size  # so that squares cannot overflow
        center = np.sum(shrunk, axis=0, where=observed) / count
        spread = np.sqrt(np.sum((shrunk - center) ** 2, axis=0, where=observed) / count)
        return cls(center * size, np.where(spread > 1e-14, spread, 1.0) * size)

    def standardise(self, values: Floats) -> Floats:
        # The limit keeps squared distances finite.
        return np.clip((values - self.center) / self.scale, -1e100, 1e100)

    def restore(self, values: Floats) -> Floats:
        return values * self.scale + self.center
