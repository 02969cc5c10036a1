"""The structural model: a reading is a level, a short-memory term, a season and white noise.

The level moves by a shock and by a slope, which is a first-order autoregression around a constant
drift. The short-memory term is another such autoregression. Each harmonic of the season is a damped
rotation. All but the level are stationary, so the model is the same backwards in time.

With the level's shock alone, the smoother is linear interpolation.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._saving.records import saved
from ..._sequences.packed import Packed
from ..._typing import Floats, Integers
from .recursions import (
    Filtered,
    StructuralState,
    System,
    initial_state,
    run_filter,
    run_smoother,
)

#: The first states. The season's pairs follow.
LEVEL, SLOPE, DRIFT, SHORT = range(4)


@saved("structural.model")
@dataclass(frozen=True)
class StructuralModel:
    """Independent models, one for each column. The last axis of each array is theirs."""

    #: The variances of the white noise and of the level's shock.
    noise: Floats
    level: Floats
    #: The stationary variances of the drift, of the slope around it, and of the short term.
    drift: Floats
    slope: Floats
    short: Floats
    #: The steps in which each part forgets by a factor of e.
    slope_time: Floats
    short_time: Floats
    season_time: Floats
    #: (n_harmonics, n_columns): the stationary variance of each harmonic.
    season: Floats
    #: In steps.
    period: float

    def take(self, columns: Integers) -> "StructuralModel":
        """The models of those columns."""
        fields = {name: getattr(self, name) for name in self.__dataclass_fields__}
        del fields["period"]
        return replace(self, **{name: each[..., columns] for name, each in fields.items()})

    @cached_property
    def system(self) -> System:
        """The state-space form."""
        n_harmonics, n_columns = self.season.shape
        ones = np.ones(n_columns)
        zeros = np.zeros(n_columns)
        slope_factor = np.exp(-1 / self.slope_time)
        angles = 2 * np.pi * np.arange(1, n_harmonics + 1).repeat(2)[:, None] / self.period
        season_factor = np.exp(-1 / self.season_time)
        signs = np.resize([1, -1], (len(angles), 1))
        own = [ones, slope_factor, ones, np.exp(-1 / self.short_time)]
        other = [ones, 1 - slope_factor, zeros, zeros]
        stationary = np.vstack(
            [zeros, self.slope, zeros, self.short, self.season.repeat(2, axis=0)]
        )
        times = [ones, self.slope_time, ones, self.short_time, *[self.season_time] * len(angles)]
        shock_variance = -np.expm1(-2 / np.array(times)) * stationary
        shock_variance[LEVEL] = self.level
        covariance = np.eye(len(stationary))[..., None] * stationary
        covariance[SLOPE : DRIFT + 1, SLOPE : DRIFT + 1] += self.drift
        seasonal = SHORT + 1 + np.arange(len(angles))
        return System(
            partner=np.r_[SLOPE, DRIFT, LEVEL, SHORT, seasonal ^ 1],
            summed=np.r_[LEVEL, SHORT, seasonal[::2]],
            own=np.vstack([*own, season_factor * np.cos(angles)]),
            other=np.vstack([*other, season_factor * signs * np.sin(angles)]),
            shock_variance=shock_variance,
            initial_covariance=covariance,
            noise_variance=np.array(self.noise),
        )

    def start(self) -> StructuralState:
        """What `filter` carries from row to row."""
        return initial_state(self.system)

    def filter(self, rows: Floats, age: Integers, state: StructuralState | None = None) -> Filtered:
        """The rows follow ``state``, if it is given, and it is kept up to date."""
        return run_filter(self.system, rows, age, state or self.start())

    def smooth(self, packed: Packed) -> tuple[Floats, Floats, Filtered]:
        """Each reading's mean and variance given all the others, and given the earlier ones.

        The variance is infinite where the sequence has no other reading.
        """
        filtered = run_filter(self.system, packed.values, packed.age, self.start(), True)
        mean, variance = run_smoother(self.system, packed.values, packed.remaining, filtered)
        leading = np.isinf(filtered.variance)
        backward = self.filter(packed.values[::-1], packed.remaining[::-1].copy())
        mean[leading] = backward.mean[::-1][leading]
        variance[leading] = backward.variance[::-1][leading]
        return mean, variance, filtered
