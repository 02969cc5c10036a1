"""Standard units, in which every model learns, so that the data's own units never matter."""

from dataclasses import dataclass

import numpy as np

from .._typing import Floats


@dataclass(frozen=True)
class Scaling:
    center: Floats
    scale: Floats

    @classmethod
    def learn(cls, values: Floats) -> "Scaling":
        """A constant column is scaled by its size, and an empty one is left alone."""
        center, scale = np.zeros(values.shape[1]), np.ones(values.shape[1])
        for place, column in enumerate(values.T):
            cells = column[~np.isnan(column)]
            if size := np.abs(cells).max(initial=0.0):
                cells = cells / size  # so that squares cannot overflow
                center[place], spread = cells.mean() * size, cells.std()
                scale[place] = (spread if spread > 1e-14 else 1.0) * size
        return cls(center, scale)

    def standardise(self, values: Floats) -> Floats:
        # The limit keeps squared distances finite.
        return np.clip((values - self.center) / self.scale, -1e100, 1e100)

    def restore(self, values: Floats) -> Floats:
        return values * self.scale + self.center
