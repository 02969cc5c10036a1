"""Phases at which a column always rests at its least value, as solar power does at night.

A linear model would carry the day's departures into the night, and a scale of 0 would turn any
later stirring into a spike. So the model runs as usual, and a spike-and-slab prior then draws its
estimate to the resting value, unless the estimate is clearly above it.
"""

from dataclasses import replace

import numpy as np

from ...._sequences.packed import Packed
from ...._typing import Booleans, Floats
from .profile import Profile
from .smoothing import Cycle, fold_onto, nearest_phase

#: A phase rests if it was never above the least value, though seen so many times, and so often that
#: chance would make any phase seem to rest with no more than this probability.
MIN_COUNT = 5
SIGNIFICANCE = 0.1
#: The odds that it then rests in a gap too. An estimate of three standard deviations evens them.
PRIOR_ODDS = 100.0
#: A level within this of the resting value marks such a phase, in standard units.
TOLERANCE = 1e-3


def with_resting_phases(packed: Packed, cycle: Cycle, profile: Profile) -> tuple[Profile, Floats]:
    """The profile with those levels made exact, and each column's resting value or NaN."""
    assert packed.time is not None
    least = np.fmin.reduce(packed.values)
    fold = fold_onto(nearest_phase(packed.time, cycle) % cycle.n_phases, cycle)
    seen = fold @ packed.observed.astype(np.float64)
    stirred = fold @ (packed.values > least).astype(np.float64)
    chance = 1 - stirred.sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
    rests = _rests(seen, stirred, chance)
    # The days of a week also vouch for one another.
    by_part = cycle.n_parts, -1, len(least)
    daily = _rests(seen.reshape(by_part).sum(0), stirred.reshape(by_part).sum(0), chance)
    rests |= np.tile(daily, (cycle.n_parts, 1))
    level = np.where(rests, least, profile.level)
    return replace(profile, level=level), np.where(rests.any(axis=0), least, np.nan)


def _rests(seen: Floats, stirred: Floats, chance: Floats) -> Booleans:
    """From counts of shape (n_phases, n_columns), and each column's overall chance of resting."""
    return (stirred == 0) & (seen >= MIN_COUNT) & (len(seen) * chance**seen < SIGNIFICANCE)


def settle(mean: Floats, std: Floats, resting: Floats) -> tuple[Floats, Floats]:
    """The moments of cells at a resting phase, from the model's."""
    departure = mean - resting
    deviations = np.clip(departure / np.maximum(std, 1e-100), 0, 100)
    stirs = 1 / (1 + PRIOR_ODDS * np.exp(-(deviations**2) / 2))
    std_if_stirring = np.hypot(std, np.sqrt(1 - stirs) * departure)
    return resting + stirs * departure, np.sqrt(stirs) * std_if_stirring
