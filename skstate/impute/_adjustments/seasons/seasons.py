"""All the seasons of a table: their levels add up, and their scales multiply."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...._saving.records import saved
from ...._sequences.packed import Packed
from ...._typing import Booleans, Floats, Integers
from ..._protocol import Adjustment, CellScaling
from ..._stage import Period
from .alignment import Alignment, AlignmentState, initial_alignment
from .profile import Profile
from .resting import TOLERANCE, settle


@saved("seasons.all")
@dataclass(frozen=True)
class Seasons(Adjustment):
    """A profile may serve two of the ``periods``, as a week's serves the day too."""

    periods: tuple[Period, ...]
    profiles: tuple[Profile, ...]
    #: The fraction of a step by which the training stamps came after the epoch's steps.
    origin: float
    alignment: Alignment
    #: (n_columns,): see `with_resting_phases`.
    resting: Floats

    def smooth(self, data: Packed) -> CellScaling:
        return self._scaling(
            data, lambda number, rest: self.alignment.smooth(self.profiles[number], rest)
        )

    def start(self) -> list[AlignmentState]:
        return [initial_alignment(profile) for profile in self.profiles]

    def filter(
        self, data: Packed, age: Integers, state: list[AlignmentState] | None
    ) -> CellScaling:
        def align(number: int, rest: Packed) -> tuple[Floats, Floats]:
            own = (state or self.start())[number]
            return self.alignment.filter(self.profiles[number], rest.values, age, own)

        return self._scaling(data, align)

    def simulate(self, n_steps: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        return self.at(self.origin + np.arange(n_steps))

    def _scaling(
        self, data: Packed, align: Callable[[int, Packed], tuple[Floats, Floats]]
    ) -> CellScaling:
        """By each step's time, or else by the phase that the data shows of each profile."""
        identity = CellScaling.identity(data.values.shape)
        level, scale = identity[:2] if data.time is None else self.at(data.time)
        for number in range(len(self.profiles) if data.time is None else 0):
            own_level, own_scale = align(number, data.with_values(data.values - level))
            level = level + own_level
            scale = scale * own_scale
        return identity._replace(level=level, scale=scale, seasonal=level, seasonal_scale=scale)

    def at(self, time: Floats) -> tuple[Floats, Floats]:
        """The level and the scale at each time."""
        steps = np.rint(time - self.origin)
        level, scale = self.profiles[0].at(steps)
        for profile in self.profiles[1:]:
            own_level, own_scale = profile.at(steps)
            level += own_level
            scale *= own_scale
        return level, scale

    def settle(self, scaling: CellScaling, gaps: Booleans, mean: Floats, std: Floats) -> None:
        """Draw the gaps whose level is a resting one towards it, in place."""
        cells = gaps & (np.abs(scaling.level - self.resting) < TOLERANCE)
        if cells.any():
            resting = self.resting[np.nonzero(cells)[1]]
            mean[cells], std[cells] = settle(mean[cells], std[cells], resting)
