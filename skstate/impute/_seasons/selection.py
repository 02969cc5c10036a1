"""Choose the seasons, by the held-out error of a small linear model with and without each."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._autoregression.learning import learn_var_process
from ..._saving.records import saved
from ..._sequences.packed import Packed, sample_segments
from ..._typing import Booleans, Floats, Integers
from .._local_statistics import related_columns
from .._validation import MIN_CELLS, held_out_steps, mask_segments
from .alignment import Alignment
from .learning import GapFillers, fit_levels, fit_scales, moving_average, residuals_of
from .periods import Period, find_period, multiple_of
from .profile import Profile
from .seasons import Seasons
from .smoothing import Cycle

#: A season must have been seen so many times, and a cycle has at most so many shorter ones.
MIN_CYCLES = 2.0
MAX_PARTS = 31
#: A profile takes a cycle's worth of the rows from which the columns' covariance is learnt. A table
#: with fewer rows for each column than the first can spare that only from so many cycles.
ROWS_PER_COLUMN = 3
MIN_CYCLES_IF_WIDE = 5.0
#: Without dates, a day that is found may make a week of so many days.
WEEK_LENGTHS = (7, 5, 6)
#: A season is tried if it holds this fraction of the variance around a moving average, and a week
#: joins its day if their difference holds the second fraction of what is left, in some column.
MIN_STRENGTH = 0.02
MIN_CONTRAST = 0.03
#: The profiles of the first and the last third agree this well, if a period that is found is exact.
MIN_COHERENCE = 0.6
#: The small model has so many columns at most, these lags, and is fitted to so many rows.
MAX_COLUMNS = 8
LAGS = np.array([1, 2, 3, 6])
MAX_ROWS = 2500
#: The seasons are chosen on so many steps, or on more if that is not enough for the longest.
MAX_STEPS = 60_000
#: See ``BUDGET`` in ``_validation``.
EFFORT = 0.1
#: A season must lower the log of the error by this much, and so must its scales.
MIN_GAIN = 0.01


@saved("seasons.settings")
@dataclass(frozen=True)
class SeasonSettings:
    """The periods that the caller gave, or None to choose among the ``calendar``'s and others."""

    given: tuple[Period, ...] | None = ()
    calendar: tuple[Period, ...] = ()


class SeasonFits(NamedTuple):
    """The seasons of the training data, and how to fit them to less of it."""

    final: Seasons
    cycles: list[Cycle]
    has_scales: bool
    fillers: GapFillers | None

    def refit(self, packed: Packed) -> Seasons:
        """The same seasons, from the observed cells of ``packed`` alone."""
        packed = _on_whole_steps(packed, self.final.origin)
        profiles = _fit_profiles(packed, self.cycles, self.fillers, self.has_scales)
        return replace(self.final, profiles=profiles)


def select_seasons(
    training: Packed, settings: SeasonSettings, is_dated: bool, may_scale: bool
) -> SeasonFits | None:
    """None if there is no season. ``training`` has a time: its age, unless it ``is_dated``."""
    assert training.time is not None
    if settings.given == ():
        return None
    origin = float(np.angle(np.exp(2j * np.pi * (training.time % 1)).sum()) / (2 * np.pi))
    packed = _on_whole_steps(training, origin)
    trial = _Trial(packed)
    periods = (
        _choose_periods(trial, settings.calendar) if settings.given is None else settings.given
    )
    if not periods:
        return None
    cycles = group_cycles(periods)
    has_scales = may_scale and trial.loss(cycles, True) < trial.loss(cycles, False) - MIN_GAIN
    fillers = _learn_fillers(packed, cycles, sample_segments(packed, MAX_ROWS))
    profiles = _fit_profiles(packed, cycles, fillers, has_scales)
    starts_at_zero = 0.0 if is_dated else 1 - 1 / len(packed.lengths)
    alignment = Alignment.learn(residuals_of(packed, profiles), starts_at_zero)
    return SeasonFits(Seasons(periods, profiles, origin, alignment), cycles, has_scales, fillers)


def _fit_profiles(
    packed: Packed, cycles: list[Cycle], fillers: GapFillers | None, has_scales: bool
) -> tuple[Profile, ...]:
    profiles = fit_levels(packed, cycles, fillers)
    return tuple(fit_scales(packed, cycles, profiles) if has_scales else profiles)


def _learn_fillers(packed: Packed, cycles: list[Cycle], steps: Integers) -> GapFillers | None:
    """None for a single column, which has no relations to spoil."""
    return GapFillers.learn(packed, cycles, steps) if packed.values.shape[1] > 1 else None


def group_cycles(periods: tuple[Period, ...]) -> list[Cycle]:
    """A period that divides a longer one is held by it, and the longest of those is its part."""
    cycles = []
    for period in periods:
        if any(period.steps < other.steps and _is_part(period, other) for other in periods):
            continue
        parts = [
            other for other in periods if other.steps < period.steps and _is_part(other, period)
        ]
        part = max(parts, default=period, key=lambda each: each.steps)
        cycles.append(Cycle(part.steps, round(period.steps / part.steps)))
    return cycles


def _is_part(short: Period, long: Period) -> bool:
    return short.divides(long) and long.steps / short.steps < MAX_PARTS + 0.5


def _on_whole_steps(packed: Packed, origin: float) -> Packed:
    assert packed.time is not None
    return replace(packed, time=np.rint(packed.time - origin))


def _choose_periods(trial: "_Trial", calendar: tuple[Period, ...]) -> tuple[Period, ...]:
    """Greedily: the calendar's from the shortest, and then up to two that the data shows."""
    chosen: tuple[Period, ...] = ()
    if not trial.usable:
        return chosen
    for period in calendar:
        chosen = trial.extended(chosen, period)
    tried = list(calendar)
    for _ in range(2):
        found = find_period(residuals_of(trial.packed, trial.profiles(group_cycles(chosen))))
        if found is None or any(_is_akin(found, other) for other in tried):
            break
        tried.append(found)
        if trial.keeps_phase(chosen, found):
            chosen = trial.extended(chosen, found)
        if found not in chosen:
            break
        if not calendar:
            weeks = [multiple_of(found, n_days) for n_days in WEEK_LENGTHS]
            week = max(weeks, key=lambda each: trial.strength(chosen, each))
            chosen = trial.extended(chosen, week)
    return chosen


def _is_akin(found: Period, other: Period) -> bool:
    """Whether it is the same period, or a harmonic of it, as nearly as a peak can tell."""
    ratio = other.steps / found.steps
    return ratio > 0.9 and abs(ratio / round(ratio) - 1) < 0.03


def _sample_columns(packed: Packed) -> Integers:
    """Evenly spread columns, each with the one most like it, whose relation seasons may spoil."""
    n_columns = packed.values.shape[1]
    if n_columns <= MAX_COLUMNS:
        return np.arange(n_columns)
    spread = np.linspace(0, n_columns - 1, MAX_COLUMNS // 2).astype(np.int64)
    return np.union1d(spread, related_columns(packed, 1)[0][spread])


class _Trial:
    """A few columns of the training data, with some segments held out and masked."""

    def __init__(self, packed: Packed) -> None:
        self.n_columns = packed.values.shape[1]
        packed = packed.at(sample_segments(packed, MAX_STEPS, count=3))
        self.packed = packed.with_values(packed.values[:, _sample_columns(packed)])
        steps = held_out_steps(self.packed)
        self.held_out: Booleans = np.isin(np.arange(len(self.packed)), steps)
        self.losses: dict[tuple[tuple[Cycle, ...], bool], float] = {}
        self.fitted: dict[tuple[Cycle, ...], list[Profile]] = {(): []}
        kept = np.flatnonzero(~self.held_out)
        self.sample = kept[sample_segments(self.packed.at(kept), MAX_ROWS)]
        longest = self.packed.at(self.sample).lengths.max()
        self.lags = LAGS[max(longest // 3, 1) >= LAGS]
        self.usable = len(steps) > 0 and longest > 1
        if self.usable:
            patterns = ["own", "columns", "rows"]
            segments = self.packed.at(steps)
            self.validation = mask_segments(segments, patterns, EFFORT, self.lags[-1], None, None)
            self.usable = self.validation.hidden.sum() >= MIN_CELLS

    def extended(self, chosen: tuple[Period, ...], period: Period) -> tuple[Period, ...]:
        """With that period too, if it is strong enough and it validates."""
        more = tuple(sorted([*chosen, period], key=lambda each: each.steps))
        is_week = any(_is_part(other, period) for other in chosen)
        if self.strength(chosen, period) < (MIN_CONTRAST if is_week else MIN_STRENGTH):
            return chosen
        gain = self.loss(group_cycles(chosen), False) - self.loss(group_cycles(more), False)
        return more if gain > MIN_GAIN else chosen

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
        variances = []
        for periods in (chosen, tuple(sorted([*chosen, period], key=lambda each: each.steps))):
            residuals = residuals_of(self.packed, self.profiles(group_cycles(periods)))
            detrended = residuals.values - moving_average(residuals, period.steps)
            variances.append(np.nansum(detrended**2, axis=0) + 1e-9 * len(time))
        return float(np.max(1 - variances[1] / variances[0]))

    def keeps_phase(self, chosen: tuple[Period, ...], period: Period) -> bool:
        """Whether the early steps' profile fits the late ones, as a heartbeat's would not."""
        residuals = residuals_of(self.packed, self.profiles(group_cycles(chosen)))
        time = residuals.time
        assert time is not None
        if np.ptp(time) < 3 * MIN_CYCLES * period.steps:
            return True
        first, last = np.quantile(time, [1 / 3, 2 / 3])
        early, late = (
            fit_levels(residuals.masked(hidden[:, None]), [Cycle(period.steps, 1)])[0].level
            for hidden in (time > first, time < last)
        )
        return bool(np.sum(early * late) > MIN_COHERENCE * np.sum(early**2 + late**2) / 2)

    def profiles(self, cycles: list[Cycle]) -> list[Profile]:
        """Fitted without the held-out steps."""
        if tuple(cycles) not in self.fitted:
            self.fitted[tuple(cycles)] = fit_levels(self._without_held_out, cycles)
        return self.fitted[tuple(cycles)]

    def loss(self, cycles: list[Cycle], has_scales: bool) -> float:
        """The log of the mean absolute error, averaged over the columns."""
        key = tuple(cycles), has_scales
        if not self.usable:
            return 0.0
        if key not in self.losses:
            profiles = self.profiles(cycles)
            if cycles and (fillers := _learn_fillers(self._without_held_out, cycles, self.sample)):
                profiles = fit_levels(self._without_held_out, cycles, fillers)
            if has_scales:
                profiles = fit_scales(self._without_held_out, cycles, profiles)
            errors = np.where(self.validation.hidden, self._errors(profiles), 0).sum(axis=0)
            self.losses[key] = float(np.mean(np.log(errors + 1e-3 * errors.mean() + 1e-12)))
        return self.losses[key]

    @property
    def _without_held_out(self) -> Packed:
        return self.packed.masked(self.held_out[:, None])

    def _errors(self, profiles: list[Profile]) -> Floats:
        masked, truth, *_ = self.validation
        assert masked.time is not None
        sample = residuals_of(self.packed.at(self.sample), profiles)
        process = learn_var_process(sample, None, self.lags)[0]
        estimate = process.smooth(residuals_of(masked, profiles), None).mean
        errors = np.abs(estimate - residuals_of(masked.with_values(truth), profiles).values)
        for profile in profiles:
            errors *= profile.at(masked.time)[1]
        return errors
