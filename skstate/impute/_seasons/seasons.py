"""All the seasons of a table: their levels add up, and their scales multiply."""

from dataclasses import dataclass

import numpy as np

from ..._saving.records import saved
from ..._sequences.packed import Packed
from ..._typing import Booleans, Floats
from .alignment import Alignment, initial_alignment
from .periods import Period
from .profile import Profile
from .resting import TOLERANCE, settle


@saved("seasons.all")
@dataclass(frozen=True)
class Seasons:
    """A profile may serve two of the ``periods``, as a week's serves the day too."""

    periods: tuple[Period, ...]
    profiles: tuple[Profile, ...]
    #: The fraction of a step by which the training stamps came after the epoch's steps.
    origin: float
    alignment: Alignment
    #: (n_columns,): see `with_resting_phases`.
    resting: Floats

    def estimate(self, packed: Packed, causal: bool) -> tuple[Floats, Floats]:
        """The level and the scale of each cell: by its time, or else by the data's own phase."""
        if packed.time is not None:
            return self.at(packed.time)
        level = np.zeros(packed.values.shape)
        scale = np.ones(packed.values.shape)
        for profile in self.profiles:
            rest = packed.with_values(packed.values - level)
            own_level, own_scale = self.alignment.estimate(profile, rest, causal)
            level += own_level
            scale *= own_scale
        return level, scale

    def at(self, time: Floats) -> tuple[Floats, Floats]:
        """The level and the scale at each time."""
        steps = np.rint(time - self.origin)
        level, scale = self.profiles[0].at(steps)
        for profile in self.profiles[1:]:
            own_level, own_scale = profile.at(steps)
            level += own_level
            scale *= own_scale
        return level, scale

    def settle(self, level: Floats, gaps: Booleans, mean: Floats, std: Floats) -> None:
        """Draw the gaps whose ``level`` is a resting one towards it, in place."""
        cells = gaps & (np.abs(level - self.resting) < TOLERANCE)
        if cells.any():
            resting = self.resting[np.nonzero(cells)[1]]
            mean[cells], std[cells] = settle(mean[cells], std[cells], resting)


@saved("seasons.online")
class OnlineSeasons:
    """`Seasons.estimate`, causal, a step at a time."""

    def __init__(self, seasons: Seasons) -> None:
        self.seasons = seasons
        self.states = [initial_alignment(profile) for profile in seasons.profiles]

    def step(self, row: Floats, age: int, time: float) -> tuple[Floats, Floats]:
        """``time`` is NaN until the sequence has shown a stamp."""
        seasons = self.seasons
        if not np.isnan(time):
            return seasons.at(np.array([time]))
        level = np.zeros((1, len(row)))
        scale = np.ones((1, len(row)))
        for profile, state in zip(seasons.profiles, self.states, strict=True):
            own = seasons.alignment.resume(profile, row - level, np.array([age]), state)
            level += own[0]
            scale *= own[1]
        return level, scale
