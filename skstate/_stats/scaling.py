"""Standardisation. Every model learns in standard units, so the data's own units never matter."""

from dataclasses import dataclass

import numpy as np

from .._typing import Floats

#: A column is constant, but for rounding, if its standard deviation is no more than this fraction
#: of its largest magnitude.
CONSTANT_TOLERANCE = 1e-14
#: Standardised values are clipped to this, which keeps squared distances finite.
MAX_STANDARD_VALUE = 1e100


@dataclass(frozen=True)
class Scaling:
    """The origin and the unit of each column, both of shape (n_features,)."""

    center: Floats
    scale: Floats

    @classmethod
    def learn(cls, values: Floats) -> "Scaling":
        """The mean and standard deviation of each column's observed cells.

        A constant column is scaled by its magnitude, and an empty one is left alone.
        """
        center = np.zeros(values.shape[1])
        scale = np.ones(values.shape[1])
        for j, column in enumerate(values.T):
            cells = column[~np.isnan(column)]
            magnitude = np.abs(cells).max(initial=0.0)
            if magnitude == 0:
                continue
            cells = cells / magnitude  # so that squares cannot overflow
            center[j] = cells.mean() * magnitude
            relative_std = cells.std()
            scale[j] = relative_std * magnitude if relative_std > CONSTANT_TOLERANCE else magnitude
        return cls(center, scale)

    def standardise(self, values: Floats) -> Floats:
        """From the data's units to standard ones."""
        return np.clip((values - self.center) / self.scale, -MAX_STANDARD_VALUE, MAX_STANDARD_VALUE)

    def restore(self, values: Floats) -> Floats:
        """From standard units to the data's."""
        return values * self.scale + self.center
