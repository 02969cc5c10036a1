"""Cumulative columns, modelled by their increments.

The readings on either side of a gap fix its total, which is shared out in proportion to the
estimated increments: pro-rata benchmarking.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import ndtr

from ..._saving.records import saved
from ..._sequences.packed import Packed
from ..._stats.scaling import Scaling
from ..._typing import Booleans, Floats, Integers
from .nonnegative import NonNegative
from .observations import Observations
from .protocol import Context, Samples
from .running_sums import (
    Sums,
    beta_quantile,
    bridge_variance,
    first_fraction,
    gamma_quantile,
    sum_runs,
)

#: A fall is a reset if it loses this fraction of the reading.
RESET_FRACTION = 0.5
#: An increment of this many times the 90% quantile of the rises is beyond any ordinary tail.
GLITCH_FACTOR = 50
#: A detected meter rises at least this often, and this many times for each reset.
MIN_RISES = 5
#: Noise as large as its increments' would have made it fall this often. A mere trend fails that.
MIN_EXPECTED_FALLS = 8
NOISE_WINDOW = 21


class _Gaps(NamedTuple):
    """For each missing step: the nearest readings, and the increments ``since`` and ``until``."""

    before: Floats
    after: Floats
    since: Sums
    until: Sums
    #: Which readings tell its value. The rest rise from ``before``.
    is_between: Booleans
    is_backward: Booleans


@saved("types.meter")
@dataclass(frozen=True)
class Meter:
    """One column that never falls, but for a reset. One that does may fall in its gaps too."""

    increments: NonNegative
    #: Whether the readings are so sparse that each stands for the mean increment since the last.
    uses_rates: bool
    is_whole: bool
    #: A larger increment is a glitch, as when a logger writes 0 and then the reading again.
    max_increment: float
    #: Between the errors of successive increments.
    correlation: float
    #: Of the readings in training, for a sequence that has none.
    readings: Scaling

    width = 1
    is_monotone = False
    is_intermittent = True

    @classmethod
    def learn(cls, column: int, packed: Packed) -> "Meter":
        """``packed`` has just that column."""
        observations = Observations(packed, causal=True)
        readings = packed.values[packed.observed]
        uses_rates = 2 * np.sum(packed.observed & (observations.elapsed == 1)) < len(readings)
        increments = _increments(observations, bool(uses_rates))
        rises = increments[increments > 0]
        max_increment = GLITCH_FACTOR * np.quantile(rises, 0.9) if len(rises) else np.inf
        increments[increments > max_increment] = np.nan
        known = increments if (increments >= 0).any() else np.zeros((1, 1))
        return cls(
            NonNegative.learn(np.array([column]), "linear", known, ["nonnegative"]),
            bool(uses_rates),
            bool((readings == np.rint(readings)).all()),
            float(max_increment),
            _autocorrelation(increments[~np.isnan(increments)]),
            Scaling.learn(packed.values),
        )

    @property
    def columns(self) -> Integers:
        return self.increments.columns

    @property
    def slope(self) -> Floats:
        return np.ones(1)

    def violations(self, observations: Observations) -> Booleans:
        """The rules of the increments, whose fractions are those of the readings."""
        values = observations.values
        falls = (values < observations.previous) & ~_is_reset(observations.previous, values)
        return np.dstack([falls, np.zeros(falls.shape, bool), values > np.floor(values)])

    def encode(self, context: Context) -> Floats:
        increments = _increments(context.observations, self.uses_rates, context.violated[..., 0])
        return np.where(np.abs(increments) > self.max_increment, np.nan, increments)

    def log_jacobian(self, context: Context) -> float:
        return 0.0

    def moments(self, context: Context, mean: Floats, std: Floats) -> tuple[Floats, Floats]:
        increments, variance = self.increments.moments(context, mean, std)
        gaps = self._gaps(context, increments, np.sqrt(variance))
        fraction, fraction_variance = self._fraction(context, gaps)
        readings = self._place(context, gaps, gaps.since.mean, gaps.until.mean, fraction)
        variance = np.select(
            [context.observations.packed.observed, gaps.is_between, gaps.is_backward],
            [0.0, self._between_variance(context, gaps, fraction_variance), gaps.until.variance],
            gaps.since.variance + np.where(np.isnan(gaps.before), self.readings.scale**2, 0.0),
        )
        return readings, variance

    def decode(self, context: Context, samples: Samples) -> Floats:
        if samples.are_paths:
            increments = self.increments.decode(context, samples)[..., 0]
            gaps = self._gaps(context, increments, np.zeros(increments.shape))
            sums = gaps.since.mean, gaps.until.mean, first_fraction(gaps.since, gaps.until)[0]
            readings = self._place(context, gaps, *sums)
        else:
            readings = self._quantiles(context, samples)
        return self.nearest_valid(context, readings)[..., None]

    def nearest_valid(self, context: Context, mean: Floats) -> Floats:
        return np.where(self.is_whole & ~context.violated[..., 2], np.rint(mean), mean)

    def _quantiles(self, context: Context, samples: Samples) -> Floats:
        increments, variance = self.increments.moments(context, samples.mean, samples.std)
        gaps = self._gaps(context, increments, np.sqrt(variance))
        normal = samples.normal[..., 0]
        fraction, fraction_variance = self._fraction(context, gaps)
        quantiles = [
            gamma_quantile(gaps.since, normal),
            gamma_quantile(gaps.until, -normal),
            beta_quantile(fraction, fraction_variance, normal),
        ]
        readings = self._place(context, gaps, *quantiles)
        mean, variance = self.moments(context, samples.mean, samples.std)
        has_no_reading = np.isnan(gaps.before) & np.isnan(gaps.after)
        gaussian = mean + normal * np.sqrt(variance)
        gaussian = np.where(has_no_reading & (mean >= 0), gaussian.clip(0), gaussian)
        return np.where(context.violated[..., 0] | has_no_reading, gaussian, readings)

    def _fraction(self, context: Context, gaps: _Gaps) -> tuple[Floats, Floats]:
        """The mean and variance of the share of a gap's total that is used up.

        Sparse readings say nothing of how the increments vary within a gap, so they are even.
        """
        fraction, variance = first_fraction(gaps.since, gaps.until)
        if self.uses_rates and gaps.is_between.any():
            fraction = np.where(
                gaps.is_between, np.nan_to_num(_elapsed_fraction(context.observations)), fraction
            )
        return fraction, variance

    def _gaps(self, context: Context, increments: Floats, std: Floats) -> _Gaps:
        observations = context.observations
        packed = observations.packed
        missing = ~packed.observed[:, 0]
        increments = np.ascontiguousarray(increments)
        std = np.ascontiguousarray(std)
        memory = observations.memory
        carried = np.zeros((3, std.shape[1])) if memory is None else memory.sums
        restarts = ~missing | ((packed.age == 0) & (memory is None))
        since = sum_runs(increments, std, restarts, missing, self.correlation, carried)
        # Backwards, a step's sum takes the increment of the step after it.
        until = sum_runs(
            np.roll(increments[::-1], 1, axis=0),
            np.roll(std[::-1], 1, axis=0),
            (~missing | (packed.remaining == 0))[::-1].copy(),
            missing[::-1].copy(),
            self.correlation,
            np.zeros(carried.shape),
        )[:, ::-1]
        before = observations.previous
        after = observations.following
        # After a reset the meter rose from 0, so it was reset once going back would pass that.
        was_reset = _is_reset(before, after) & ~context.violated[..., 0]
        is_backward = (np.isnan(before) & ~np.isnan(after)) | (was_reset & (until[0] <= after))
        is_between = ~np.isnan(before + after) & ~was_reset
        return _Gaps(before, after, Sums(*since), Sums(*until), is_between, is_backward)

    def _place(
        self, context: Context, gaps: _Gaps, since: Floats, until: Floats, fraction: Floats
    ) -> Floats:
        """The readings, given the sums of the increments and the first one's share of both."""
        before = gaps.before
        after = gaps.after
        may_fall = context.violated[..., 0]
        between = np.minimum(before + (after - before) * fraction, after)
        if may_fall.any():  # increments of either sign share the surprise evenly instead
            surprise = after - before - since - until
            evenly = before + since + _elapsed_fraction(context.observations) * surprise
            between = np.where(may_fall, evenly, between)
        backward = np.maximum(after - until, np.where((after >= 0) & ~may_fall, 0.0, -np.inf))
        forward = np.where(np.isnan(before), self.readings.center, before) + since
        observed = context.observations.packed.observed
        conditions = [observed, gaps.is_between, gaps.is_backward]
        return np.select(conditions, [context.observations.values, between, backward], forward)

    @staticmethod
    def _between_variance(context: Context, gaps: _Gaps, fraction_variance: Floats) -> Floats:
        pro_rata = fraction_variance * (gaps.after - gaps.before) ** 2
        return np.where(context.violated[..., 0], bridge_variance(gaps.since, gaps.until), pro_rata)


def _is_reset(before: Floats, after: Floats) -> Booleans:
    return (after >= 0) & (after < (1 - RESET_FRACTION) * before)


def _increments(
    observations: Observations, uses_rates: bool, may_fall: Booleans | bool = False
) -> Floats:
    """Unknown across a reset, and without ``uses_rates`` across a gap."""
    changes = (observations.values - observations.previous) / observations.elapsed
    unknown = _is_reset(observations.previous, observations.values) & np.logical_not(may_fall)
    if not uses_rates:
        unknown |= observations.elapsed != 1
    return np.where(unknown, np.nan, changes)


def _elapsed_fraction(observations: Observations) -> Floats:
    """How far through its gap each step is."""
    backwards = Packed(
        observations.values[::-1], len(observations.packed) - observations.packed.bounds[::-1]
    )
    remaining = Observations(backwards, causal=True).elapsed[::-1]
    return observations.elapsed / (observations.elapsed + remaining)


def _autocorrelation(values: Floats) -> float:
    if len(values) < 3 or np.ptp(values) == 0:
        return 0.0
    centered = (values - values.mean()) / np.ptp(values)
    return max(float(centered[1:] @ centered[:-1] / (centered @ centered)), 0.0)


def falls(column: Packed) -> Booleans:
    """The readings that are below the one before, and no reset."""
    previous = Observations(column, causal=True).previous
    return (column.values < previous) & ~_is_reset(previous, column.values)


def looks_like_meter(column: Packed) -> bool:
    """Whether a column never falls, although its increments are so uneven that noise would."""
    observations = Observations(column, causal=True)
    changes = column.values - observations.previous
    n_resets = int(np.sum(changes < 0))
    if np.sum(changes > 0) < MIN_RISES * max(n_resets, 1) or falls(column).any():
        return False
    rates = (changes / observations.elapsed)[changes >= 0]
    rates = rates / rates.max()
    # Nearby noise, since that of a growing series grows with it.
    noise_variance = uniform_filter1d(np.diff(rates) ** 2 / 2, NOISE_WINDOW)
    noise_std = np.sqrt(np.maximum(noise_variance, 1e-12))
    return bool(ndtr(-rates[1:] / noise_std).sum() >= MIN_EXPECTED_FALLS)
