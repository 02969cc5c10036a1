"""Fit the profiles of given cycles to a table with gaps, by EM.

Means of the observed cells alone would have an error of their own in each column, since each lacks
other cycles, and that would spoil the relations between the columns. So the gaps are filled from
the neighbours and the other columns, and the means taken again.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...._autoregression.learning import fit_var
from ...._autoregression.process import VARProcess
from ...._sequences.packed import Packed
from ...._typing import Floats, Integers
from ..._piecewise import find_piecewise_columns
from ..._statistics import variance_and_autocorrelation
from .detrending import moving_average
from .profile import Profile
from .resting import with_resting_phases
from .smoothing import Cycle, smooth_phase_means

FIRST_LAG = np.array([1])
N_E_STEPS = 3
#: Each step of EM may recover as little of a profile as the observed fraction of its column.
#: Below this fraction, the steps are extrapolated, at a rate of no more than the second.
MIN_OBSERVED_FOR_EM = 0.5
MAX_RATE = 0.9
#: No phase counts as calmer than this fraction of the usual. Later data may stir where training
#: was calm, and would then enter the model as so many times larger.
MIN_SCALE = 0.4
#: A departure that lasts all day does not follow the scales, so their logs are shrunk by this much
#: of its autocorrelation. On six real tables that beat full scales, none, and a validated choice.
SHRINKAGE = 0.7
#: A scale divides the trend too, and so prints a false season on it. Its log is halved where the
#: trend has this multiple of the variance of the departures from it, and fades out beyond.
TREND_RATIO = 2.0
#: What a spoilt relation between two columns costs, against a scale that is not a column's own.
POOLING = 10.0
#: A residual counts for no more than this many of its column's mean absolute ones.
MAX_RESIDUAL = 6.0


class GapFillers(NamedTuple):
    """First-order autoregressions of a table with its seasons, and without them."""

    seasonal: VARProcess
    adjusted: VARProcess

    @classmethod
    def learn(cls, packed: Packed, cycles: Sequence[Cycle], steps: Integers) -> "GapFillers":
        """The autoregressions are fitted to those ``steps``."""
        piecewise = find_piecewise_columns(packed)
        seasonal = fit_var(
            packed.at(steps), None, FIRST_LAG, piecewise=piecewise, quick=True
        ).process
        profiles = _flat_profiles(packed, cycles)
        _em_step(packed, cycles, profiles, seasonal)
        residuals = residuals_of(packed.at(steps), profiles)
        return cls(seasonal, fit_var(residuals, None, FIRST_LAG, piecewise=piecewise).process)


def fit_profiles(
    packed: Packed, cycles: list[Cycle], fillers: GapFillers | None, has_scales: bool
) -> tuple[tuple[Profile, ...], Floats]:
    """The level of each cycle, and if wanted its scale; and see `with_resting_phases`."""
    profiles = fit_levels(packed, cycles, fillers)
    resting = _set_resting_phases(packed, cycles, profiles)
    if has_scales:
        pooling = np.eye(1) if fillers is None else _pooling_weights(fillers.adjusted)
        profiles = _fit_scales(packed, cycles, profiles, pooling)
    return tuple(profiles), resting


def refit_profiles(
    packed: Packed, cycles: list[Cycle], fillers: GapFillers | None, fitted: Sequence[Profile]
) -> tuple[tuple[Profile, ...], Floats]:
    """The same for a part of the cells that gave the ``fitted`` ones, which keep their scales.

    One step of EM from there leaves of a cell only what its fill takes from the old level.
    """
    profiles = [replace(each, scale=np.ones(each.scale.shape)) for each in fitted]
    if fillers is None:
        _backfit(residuals_of(packed, profiles), cycles, profiles)
    else:
        _em_step(packed, cycles, profiles, fillers.adjusted)
    resting = _set_resting_phases(packed, cycles, profiles)
    pairs = zip(profiles, fitted, strict=True)
    return tuple(replace(each, scale=old.scale) for each, old in pairs), resting


def _set_resting_phases(packed: Packed, cycles: list[Cycle], profiles: list[Profile]) -> Floats:
    profiles[0], resting = with_resting_phases(packed, cycles[0], profiles[0])
    for later in profiles[1:]:  # a year must not lift the nights
        later.level[:, ~np.isnan(resting)] = 0
    return resting


def learn_fillers(packed: Packed, cycles: list[Cycle], steps: Integers) -> GapFillers | None:
    """None for a single column, which has no relations to spoil."""
    return GapFillers.learn(packed, cycles, steps) if packed.values.shape[1] > 1 else None


def fit_levels(
    packed: Packed, cycles: Sequence[Cycle], fillers: GapFillers | None = None
) -> list[Profile]:
    """Profiles with a scale of 1. Without ``fillers``, they are those of the observed cells."""
    profiles = _flat_profiles(packed, cycles)
    if fillers is None:
        for _ in range(2):  # the first pass only takes the seasons out of the moving average
            _backfit(residuals_of(packed, profiles), cycles, profiles)
        return profiles
    _em_step(packed, cycles, profiles, fillers.seasonal)
    path = []
    for _ in range(N_E_STEPS):
        _em_step(packed, cycles, profiles, fillers.adjusted)
        path.append([profile.level for profile in profiles])
    observed = packed.observed
    sparse = observed.sum(axis=0) < MIN_OBSERVED_FOR_EM * observed.any(axis=1).sum()
    for profile, *levels in zip(profiles, *path[-3:], strict=True):
        profile.level[:, sparse] = _limit(*levels)[:, sparse]
    return profiles


def _limit(first: Floats, second: Floats, third: Floats) -> Floats:
    """Aitken's extrapolation of three iterates, with a rate of convergence for each column."""
    earlier = second - first
    later = third - second
    rate = np.sum(earlier * later, axis=0) / (np.sum(earlier**2, axis=0) + 1e-300)
    rate = rate.clip(0, MAX_RATE)
    return third + rate / (1 - rate) * later


def _flat_profiles(packed: Packed, cycles: Sequence[Cycle]) -> list[Profile]:
    shapes = [(cycle.n_phases, packed.values.shape[1]) for cycle in cycles]
    return [
        Profile(cycle.steps, np.zeros(shape), np.ones(shape))
        for cycle, shape in zip(cycles, shapes, strict=True)
    ]


def _em_step(
    packed: Packed, cycles: Sequence[Cycle], profiles: list[Profile], process: VARProcess
) -> None:
    """Refit ``profiles`` in place. Empty rows stay so, since they lack every column alike."""
    residuals = residuals_of(packed, profiles)
    posterior = process.smooth(residuals, None, n_draws=1, rng=np.random.default_rng(0))
    is_empty = packed.observed.sum(axis=1, keepdims=True) == 0
    completed = packed.with_values(posterior.mean).masked(is_empty)
    _backfit(completed, cycles, profiles, posterior.deviations[:, 0])


def _fit_scales(
    packed: Packed, cycles: Sequence[Cycle], profiles: list[Profile], pooling: Floats
) -> list[Profile]:
    """The same profiles, with a scale from the mean absolute residual of each phase."""
    assert packed.time is not None
    residuals = residuals_of(packed, profiles)
    trend = moving_average(residuals, max(cycle.steps for cycle in cycles), n_periods=4)
    departures = residuals.values - trend
    variance, autocorrelation = variance_and_autocorrelation(residuals.with_values(departures))
    exponent = 1 - SHRINKAGE * autocorrelation
    damping = 1 / (1 + (np.mean(trend**2, axis=0) / variance / TREND_RATIO) ** 2)
    sizes = np.abs(departures)
    scaled = []
    for cycle, profile in zip(cycles, profiles, strict=True):
        typical = np.nansum(sizes, axis=0) / np.maximum(packed.observed.sum(axis=0), 1) + 1e-12
        excess = packed.with_values(np.minimum(sizes / typical, MAX_RESIDUAL) - 1)
        scale = np.hypot(np.maximum(1 + smooth_phase_means(excess, cycle), 0), MIN_SCALE)
        scale = np.exp(damping * (exponent * np.log(scale) @ pooling))
        scaled.append(replace(profile, scale=scale / np.sqrt(np.mean(scale**2, axis=0))))
        sizes = sizes / scaled[-1].at(packed.time)[1]
    return scaled


def _pooling_weights(process: VARProcess) -> Floats:
    """A Laplacian smoother over the columns: (n_columns, n_columns), with rows that sum to 1.

    Unequal scales make the relation between two columns vary with the phase. An edge weighs the
    squared error that this adds to the regression of one on the rest, over its residual variance.
    """
    covariance = process.covariances[0]
    std = np.sqrt(covariance.diagonal())
    precision = np.linalg.inv(covariance / np.outer(std, std))
    root = np.sqrt(precision.diagonal())
    edges = POOLING * precision**2 / np.outer(root, root)
    return np.linalg.inv(np.diag(1 + edges.sum(axis=1)) - edges)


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


def _backfit(
    residuals: Packed,
    cycles: Sequence[Cycle],
    profiles: list[Profile],
    deviation: Floats | None = None,
) -> None:
    """Refit each of ``profiles`` in place, given the others.

    As in classical decomposition, a moving average over one period stands for the trend.
    """
    assert residuals.time is not None
    values = residuals.values
    for number, cycle in enumerate(cycles):
        trend = moving_average(residuals.with_values(values), cycle.steps)
        seasonal = values + profiles[number].at(residuals.time)[0]
        level = smooth_phase_means(residuals.with_values(seasonal - trend), cycle, deviation)
        profiles[number] = replace(profiles[number], level=level - level.mean(axis=0))
        values = seasonal - profiles[number].at(residuals.time)[0]
