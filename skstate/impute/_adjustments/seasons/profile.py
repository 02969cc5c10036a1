"""One season's level and scale at each phase."""

from dataclasses import dataclass

import numpy as np

from ...._saving.records import saved
from ...._typing import Floats


@saved("seasons.profile")
@dataclass(frozen=True)
class Profile:
    """The phases are evenly spaced over the ``period``, in steps, from time 0."""

    period: float
    #: (n_phases, n_columns) each. The scale has a root mean square of 1.
    level: Floats
    scale: Floats

    def at(self, time: Floats) -> tuple[Floats, Floats]:
        """The level and the scale at each time, by linear interpolation."""
        n_phases = len(self.level)
        whole, fraction = np.divmod(time * (n_phases / self.period), 1)
        before = whole.astype(np.int64) % n_phases
        if not fraction.any():
            return self.level.take(before, axis=0), self.scale.take(before, axis=0)
        after = (before + 1) % n_phases
        level, scale = (
            table[before] + fraction[:, None] * (table[after] - table[before])
            for table in (self.level, self.scale)
        )
        return level, scale
