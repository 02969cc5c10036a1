"""Fit the profiles of given cycles to a table with gaps, by EM.

Means of the observed cells alone would have an error of their own in each column, since each lacks
other cycles, and that would spoil the relations between the columns. So the gaps are filled from
the neighbours and the other columns, and the means taken again.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._autoregression.learning import learn_var_process
from ..._autoregression.process import VARProcess
from ..._sequences.packed import Packed
from ..._typing import Booleans, Floats
from .profile import Profile
from .smoothing import Cycle, smooth_phase_means

N_E_STEPS = 3
#: No phase's scale is below this fraction of the usual. Later data may stir where training was
#: calm, and would then enter the model as so many times larger.
MIN_SCALE = 0.25
#: A residual counts for no more than this many of its column's mean absolute ones.
MAX_RESIDUAL = 6.0


def fit_levels(
    packed: Packed, cycles: Sequence[Cycle], process: VARProcess | None = None
) -> list[Profile]:
    """Profiles with a scale of 1. ``process`` describes the residuals, and fills their gaps."""
    levels = [np.zeros((cycle.n_phases, packed.values.shape[1])) for cycle in cycles]
    profiles = [
        Profile(cycle.steps, level, np.ones(level.shape))
        for cycle, level in zip(cycles, levels, strict=True)
    ]
    residuals = packed.values
    for _ in range(2):  # the first pass only takes the seasons out of the moving average
        residuals = _backfit(packed.with_values(residuals), cycles, profiles)
    if process is None or packed.observed.all():
        return profiles
    rng = np.random.default_rng(0)
    for _ in range(N_E_STEPS):
        gappy = packed.with_values(residuals).masked(~packed.observed)
        posterior = process.smooth(gappy, None, n_draws=1, rng=rng)
        completed = packed.with_values(np.where(_is_informed(packed), posterior.mean, np.nan))
        residuals = _backfit(completed, cycles, profiles, posterior.deviations[:, 0])
    return profiles


def _is_informed(packed: Packed) -> Booleans:
    """Which rows are worth filling, as a column: an empty one lacks every column alike."""
    return packed.observed.any(axis=1, keepdims=True)


def fit_residual_process(packed: Packed, profiles: Sequence[Profile]) -> VARProcess:
    """A first-order autoregression, which is all that `fit_levels` needs."""
    return learn_var_process(residuals_of(packed, profiles), None, np.array([1]))[0]


def fit_scales(packed: Packed, cycles: Sequence[Cycle], profiles: list[Profile]) -> list[Profile]:
    """The same profiles, with the mean absolute residual of each phase as its scale."""
    assert packed.time is not None
    residuals = residuals_of(packed, profiles)
    sizes = np.abs(residuals.values - moving_average(residuals, 4 * max(c.steps for c in cycles)))
    scaled = []
    for cycle, profile in zip(cycles, profiles, strict=True):
        typical = np.nansum(sizes, axis=0) / np.maximum(packed.observed.sum(axis=0), 1) + 1e-12
        excess = packed.with_values(np.minimum(sizes / typical, MAX_RESIDUAL) - 1)
        scale = np.hypot(np.maximum(1 + smooth_phase_means(excess, cycle).means, 0), MIN_SCALE)
        scaled.append(replace(profile, scale=scale / np.sqrt(np.mean(scale**2, axis=0))))
        sizes = sizes / scaled[-1].at(packed.time)[1]
    return scaled


def residuals_of(packed: Packed, profiles: Sequence[Profile]) -> Packed:
    """The cells less the levels, over the scales."""
    assert packed.time is not None
    residuals = packed.values.copy()
    scale = np.ones(residuals.shape)
    for profile in profiles:
        own_level, own_scale = profile.at(packed.time)
        residuals -= own_level
        scale *= own_scale
    return packed.with_values(residuals / scale)


def moving_average(packed: Packed, n_steps: float) -> Floats:
    """The mean of the observed cells in a window around each step, within its sequence."""
    steps = np.arange(len(packed))
    width = np.minimum(round(n_steps), np.repeat(packed.lengths, packed.lengths))
    start = np.clip(steps - width // 2, steps - packed.age, steps + packed.remaining + 1 - width)

    def window_sums(values: Floats) -> Floats:
        sums = np.cumsum(np.vstack([np.zeros(values.shape[1]), values]), axis=0)
        return sums[start + width] - sums[start]

    counts = window_sums(packed.observed.astype(np.float64))
    return window_sums(np.nan_to_num(packed.values)) / np.maximum(counts, 1)


def _backfit(
    residuals: Packed,
    cycles: Sequence[Cycle],
    profiles: list[Profile],
    deviation: Floats | None = None,
) -> Floats:
    """Refit each of ``profiles`` in place, given the others; return the new residuals.

    As in classical decomposition, a moving average over one period stands for the trend.
    """
    assert residuals.time is not None
    values = residuals.values
    for number, cycle in enumerate(cycles):
        trend = moving_average(residuals.with_values(values), cycle.steps)
        seasonal = values + profiles[number].at(residuals.time)[0]
        level = smooth_phase_means(residuals.with_values(seasonal - trend), cycle, deviation).means
        profiles[number] = replace(profiles[number], level=level - level.mean(axis=0))
        values = seasonal - profiles[number].at(residuals.time)[0]
    return values
