"""The tests that a season must pass, down to the held-out error of a small linear model."""

import numpy as np

from ..._autoregression.lags import max_candidate_lag
from ..._autoregression.learning import learn_var_process
from ..._runtime.parallel import map_tasks
from ..._sequences.gaps import gap_lengths
from ..._sequences.packed import Packed, sample_segments
from ..._typing import Booleans, Floats, Integers
from .._local_statistics import related_columns
from .._validation import MIN_CELLS, held_out_steps, mask_segments
from .detrending import moving_average
from .learning import fit_levels, learn_fillers, residuals_of
from .periods import Period, group_cycles, is_part, with_period
from .profile import Profile
from .smoothing import Cycle

#: A season must have been seen so many times.
MIN_CYCLES = 2.0
#: A profile takes a cycle's worth of the rows from which the columns' covariance is learnt. A table
#: with fewer rows for each column than the first can spare that only from so many cycles.
ROWS_PER_COLUMN = 3
MIN_CYCLES_IF_WIDE = 5.0
#: A season is tried if it holds this fraction of the variance around a moving average, and a week
#: joins its day if their difference holds the second fraction of what is left, in some column.
MIN_STRENGTH = 0.02
MIN_CONTRAST = 0.03
#: This fraction of a profile's variance counts as left, whatever is added. A fit to an exact cycle
#: leaves a tenth of that, which any multiple of the period would seem to explain.
PROFILE_ERROR = 2e-3
#: In some column, the thirds of the time must correlate this well in how their profiles change over
#: a part of the cycle. The profiles have so many phases at most, and the cycle so many parts.
MIN_COHERENCE = 0.4
N_COARSE_PHASES = 168
N_PARTS_OF_CYCLE = 12
#: A period that is found must leave no more than this fraction of the autocovariance at its lag.
MAX_COVARIANCE_LEFT = 0.4
#: The small model has so many columns at most, these lags, and is fitted to so many rows.
MAX_COLUMNS = 8
LAGS = np.array([1, 2, 3, 6])
MAX_ROWS = 2500
#: The seasons are chosen on so many steps at most.
MAX_STEPS = 60_000
#: See ``BUDGET`` in ``_validation``.
EFFORT = 0.1
#: A season must lower the log of the error in long gaps by this much.
MIN_GAIN = 0.015
#: It may raise that of the gaps of up to so many steps by this much.
MAX_SHORT_GAP = 4
MAX_HARM = 0.03
#: Besides segments, this fraction at the end is held out, but no more than so many steps.
LAST_FRACTION = 0.15
MAX_LAST_STEPS = 1500

#: The cycles, and a seasonal lag of the small model or else 0.
_Setting = tuple[list[Cycle], int]


def _sample_columns(packed: Packed) -> Integers:
    """Evenly spread columns, each with the one most like it, whose relation seasons may spoil."""
    n_columns = packed.values.shape[1]
    if n_columns <= MAX_COLUMNS:
        return np.arange(n_columns)
    spread = np.linspace(0, n_columns - 1, MAX_COLUMNS // 2).astype(np.int64)
    return np.union1d(spread, related_columns(packed, 1)[0][spread])


def _pays(gains: Floats) -> bool:
    """In long gaps; on the last steps, as it must on later data; and without harm to short gaps."""
    short, long = gains.mean(axis=0)
    return bool(long > MIN_GAIN and gains[1].mean() > 0 and short > -MAX_HARM)


class Trial:
    """A few of those ``columns`` of the training data, with some segments held out and masked."""

    def __init__(self, packed: Packed, columns: Booleans) -> None:
        self.n_columns = packed.values.shape[1]
        packed = packed.at(sample_segments(packed, MAX_STEPS, count=3))
        packed = packed.with_values(packed.values[:, columns])
        self.packed = packed.with_values(packed.values[:, _sample_columns(packed)])
        n_inner = len(packed) - min(int(LAST_FRACTION * len(packed)), MAX_LAST_STEPS)
        inner = held_out_steps(packed.part(slice(0, n_inner)))
        steps = np.append(inner, np.arange(n_inner, len(packed))) if len(inner) else inner
        self.is_last = steps >= n_inner
        self.held_out: Booleans = np.isin(np.arange(len(self.packed)), steps)
        self.losses: dict[tuple[tuple[Cycle, ...], int], Floats] = {}
        self.fitted: dict[tuple[Cycle, ...], list[Profile]] = {(): []}
        self.refined: dict[tuple[Cycle, ...], list[Profile]] = {(): []}
        kept = np.flatnonzero(~self.held_out)
        self.sample = kept[sample_segments(self.packed.at(kept), MAX_ROWS, count=3)]
        longest = self.packed.at(self.sample).lengths.max()
        self.max_lag = min(max_candidate_lag(packed), longest // 2)
        self.lags = LAGS[max(longest // 3, 1) >= LAGS]
        self.usable = len(steps) > 0 and longest > 1
        if self.usable:
            patterns = ["own", "cells", "columns", "rows"]
            segments = self.packed.at(steps)
            self.validation = mask_segments(segments, patterns, EFFORT, self.lags[-1], None, None)
            self.usable = self.validation.hidden.sum() >= MIN_CELLS

    def extended(
        self, chosen: tuple[Period, ...], period: Period, part: Period | None = None
    ) -> tuple[Period, ...]:
        """With that period too, if it is strong enough and it validates.

        A week brings the day that is its ``part``, which may not have validated on its own.
        """
        more = with_period(chosen, period)
        if part is not None and part not in more and is_part(part, period):
            more = with_period(more, part)
        is_week = any(is_part(other, period) for other in chosen)
        if self.strength(chosen, period) < (MIN_CONTRAST if is_week else MIN_STRENGTH):
            return chosen
        if not self._recurs(chosen, period):
            return chosen
        # Where the linear smoother could reach back a whole period, the season must beat that.
        lag = round(period.steps)
        lag = lag if lag < self.max_lag else 0
        gains = self._gains((group_cycles(chosen), lag), (group_cycles(more), lag))
        return more if _pays(gains) else chosen

    def strength(self, chosen: tuple[Period, ...], period: Period) -> float:
        """The largest fraction of a column's variance that the period adds to the profiles."""
        time = self.packed.time
        assert time is not None
        n_rows = np.count_nonzero(self.packed.observed.any(axis=1))
        is_wide = n_rows < ROWS_PER_COLUMN * self.n_columns
        if (
            n_rows < (MIN_CYCLES_IF_WIDE if is_wide else MIN_CYCLES) * period.steps
            or np.ptp(time) + 1 < period.steps
        ):
            return 0.0
        explained = sum(each.level.var(axis=0) for each in self.profiles(group_cycles(chosen)))
        floor = (PROFILE_ERROR * explained + 1e-9) * len(time)
        before, after = (
            np.nansum(self._detrended(periods, period) ** 2, axis=0) + floor
            for periods in (chosen, with_period(chosen, period))
        )
        return float(np.max(1 - after / before))

    def is_exact(self, chosen: tuple[Period, ...], period: Period) -> bool:
        """Whether a profile takes out what repeats at that lag, as a heartbeat's would not."""
        lag = round(period.steps)
        covariances = []
        for periods in (chosen, with_period(chosen, period)):
            detrended = self._detrended(periods, period)
            products = (detrended[lag:] * detrended[:-lag])[self.packed.age[lag:] >= lag]
            covariances.append(np.nansum(products))
        return bool(covariances[1] < MAX_COVARIANCE_LEFT * covariances[0])

    def _recurs(self, chosen: tuple[Period, ...], period: Period) -> bool:
        """Whether each third of the time shows the same profile, as a random walk's would not."""
        time = self.packed.time
        assert time is not None
        if np.ptp(time) < 3 * MIN_CYCLES * period.steps:
            return True
        detrended = np.nan_to_num(self._detrended(chosen, period))
        n_phases = min(round(period.steps), N_COARSE_PHASES)
        phase = (time % period.steps * n_phases // period.steps).astype(np.int64)
        third = np.searchsorted(np.quantile(time, [1 / 3, 2 / 3]), time)
        sums = np.zeros((3, n_phases, detrended.shape[1]))
        np.add.at(sums, (third, phase), detrended)
        # Differences between phases have many more degrees of freedom than a wandering level.
        changes = sums - np.roll(sums, max(n_phases // N_PARTS_OF_CYCLE, 1), axis=1)
        unit = changes / np.sqrt(np.sum(changes**2, axis=1, keepdims=True) + 1e-12)
        correlations = np.sum(unit * np.roll(unit, 1, axis=0), axis=1).mean(axis=0)
        return bool(correlations.max() > MIN_COHERENCE)

    def _detrended(self, periods: tuple[Period, ...], window: Period) -> Floats:
        """The residuals of those periods, less their moving average over one ``window``."""
        residuals = residuals_of(self.packed, self.profiles(group_cycles(periods)))
        return residuals.values - moving_average(residuals, window.steps)

    def profiles(self, cycles: list[Cycle]) -> list[Profile]:
        """Fitted without the held-out steps."""
        if tuple(cycles) not in self.fitted:
            self.fitted[tuple(cycles)] = fit_levels(self._without_held_out, cycles)
        return self.fitted[tuple(cycles)]

    def _refined_profiles(self, cycles: list[Cycle]) -> list[Profile]:
        """As `profiles`, but by EM."""
        if tuple(cycles) not in self.refined:
            fillers = learn_fillers(self._without_held_out, cycles, self.sample)
            self.refined[tuple(cycles)] = fit_levels(self._without_held_out, cycles, fillers)
        return self.refined[tuple(cycles)]

    def _gains(self, before: _Setting, after: _Setting) -> Floats:
        """The fall in `_losses`."""
        losses = map_tasks("seasons", self._losses, [before, after], local=True)
        return losses[0] - losses[1]

    def _losses(self, cycles: list[Cycle], seasonal_lag: int) -> Floats:
        """The columns' mean log absolute error: (inner or last steps, short or long gaps)."""
        key = tuple(cycles), seasonal_lag
        if key in self.losses:
            return self.losses[key]
        errors = self._errors(self._refined_profiles(cycles), seasonal_lag)
        masked, _, hidden, origin, _ = self.validation
        is_last = self.is_last[origin, None]
        is_long = gap_lengths(hidden, masked.bounds) > MAX_SHORT_GAP
        losses = np.empty((2, 2))
        for last, long in np.ndindex(2, 2):
            sums = np.sum(errors, axis=0, where=hidden & (is_last == last) & (is_long == long))
            losses[last, long] = np.mean(np.log(sums + 1e-3 * sums.mean() + 1e-12))
        self.losses[key] = losses
        return losses

    @property
    def _without_held_out(self) -> Packed:
        return self.packed.masked(self.held_out[:, None])

    def _errors(self, profiles: list[Profile], seasonal_lag: int) -> Floats:
        masked, truth, *_ = self.validation
        sample = residuals_of(self.packed.at(self.sample), profiles)
        lags = (
            np.union1d(self.lags, [seasonal_lag, seasonal_lag + 1]) if seasonal_lag else self.lags
        )
        process = learn_var_process(sample, None, lags)[0]
        estimate = process.smooth(residuals_of(masked, profiles), None).mean
        return np.abs(estimate - residuals_of(masked.with_values(truth), profiles).values)
