"""Choose the seasons by forward selection, and fit them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._saving.records import saved
from ..._sequences.packed import Packed, sample_segments
from .._piecewise import find_piecewise_columns
from .alignment import Alignment
from .learning import GapFillers, fit_profiles, learn_fillers, residuals_of
from .periods import (
    PEAK_TOLERANCE,
    YEARS,
    Period,
    find_periods,
    group_cycles,
    multiple_of,
    with_period,
)
from .seasons import Seasons
from .smoothing import Cycle
from .trial import MAX_ROWS, Trial

#: A period that is found must hold this much of the variance, since it is the best of many. If one
#: of these multiples then holds as much of the rest, it was only a harmonic.
MIN_FOUND_STRENGTH = 0.1
HARMONICS = (2, 3, 4)
NEARLY_AS_STRONG = 0.8
#: It must also have been seen so many times, unless it is a year; and a week of it, so many.
MIN_FOUND_CYCLES = 5
MIN_FOUND_WEEKS = 3
#: A peak this near a period of the calendar is that period. A tidal day is 3.5% from a solar one.
CALENDAR_TOLERANCE = 0.015
#: Any period is near a higher harmonic than this of any other.
MAX_HARMONIC = 7
#: Without dates, a day that is found may make a week of so many days.
WEEK_LENGTHS = (7, 5, 6)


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
        profiles, resting = fit_profiles(packed, self.cycles, self.fillers, self.has_scales)
        return replace(self.final, profiles=profiles, resting=resting)


def select_seasons(
    training: Packed, settings: SeasonSettings, is_dated: bool, has_scales: bool
) -> SeasonFits | None:
    """None if there is no season. ``training`` has a time: its age, unless it ``is_dated``."""
    assert training.time is not None
    if settings.given == ():
        return None
    origin = float(np.angle(np.exp(2j * np.pi * (training.time % 1)).sum()) / (2 * np.pi))
    packed = _on_whole_steps(training, origin)
    periods = settings.given or _find_seasons(packed, settings.calendar)
    if not periods:
        return None
    cycles = group_cycles(periods)
    fillers = learn_fillers(packed, cycles, sample_segments(packed, MAX_ROWS))
    profiles, resting = fit_profiles(packed, cycles, fillers, has_scales)
    starts_at_zero = 0.0 if is_dated else 1 - 1 / len(packed.lengths)
    alignment = Alignment.learn(residuals_of(packed, profiles), starts_at_zero)
    return SeasonFits(
        Seasons(periods, profiles, origin, alignment, resting), cycles, has_scales, fillers
    )


def _on_whole_steps(packed: Packed, origin: float) -> Packed:
    assert packed.time is not None
    return replace(packed, time=np.rint(packed.time - origin))


def _find_seasons(packed: Packed, calendar: tuple[Period, ...]) -> tuple[Period, ...]:
    """Piecewise linear columns, such as a schedule, are asked only if the others show none."""
    piecewise = find_piecewise_columns(packed)
    periods = _choose_periods(Trial(packed, ~piecewise), calendar)
    if periods or not piecewise.any():
        return periods
    return _choose_periods(Trial(packed, piecewise), calendar)


def _choose_periods(trial: Trial, calendar: tuple[Period, ...]) -> tuple[Period, ...]:
    """Greedily: the calendar's from the shortest, and then up to two that the data shows."""
    chosen: tuple[Period, ...] = ()
    if not trial.usable:
        return chosen
    for shorter, period in zip([None, *calendar], calendar, strict=False):
        chosen = trial.extended(chosen, period, shorter)
    tried: list[Period] = []
    for _ in range(2):
        found = _first_period_left(trial, chosen, tried, calendar)
        if found is None:
            break
        tried.append(found)
        day = _whole_period(trial, with_period(chosen, found), found)
        before = chosen
        chosen = trial.extended(chosen, day)
        with_day = with_period(before, day)
        week = (
            None
            if calendar
            else _best_multiple(trial, with_day, day, WEEK_LENGTHS, MIN_FOUND_WEEKS)
        )
        if week is not None:
            chosen = trial.extended(chosen, week, day)
        if chosen == before:
            break
    return chosen


def _whole_period(trial: Trial, chosen: tuple[Period, ...], found: Period) -> Period:
    """What was found may be a harmonic, as under a day with twin peaks.

    But weekends also lend strength to a few days together, so no week may be clearly stronger.
    """
    whole = _best_multiple(trial, chosen, found, HARMONICS, MIN_FOUND_CYCLES)
    if whole is None:
        return found
    week = _best_multiple(trial, chosen, found, WEEK_LENGTHS, MIN_FOUND_WEEKS)
    rival = 0.0 if week is None else trial.strength(chosen, week)
    return whole if trial.strength(chosen, whole) >= NEARLY_AS_STRONG * rival else found


def _best_multiple(
    trial: Trial,
    chosen: tuple[Period, ...],
    period: Period,
    factors: tuple[int, ...],
    min_cycles: int,
) -> Period | None:
    """The first that is about as strong as any, if that is strong and has been seen so often."""
    multiples = [multiple_of(period, factor) for factor in factors]
    multiples = [each for each in multiples if each.steps * min_cycles <= len(trial.packed)]
    strengths = np.array([trial.strength(chosen, each) for each in multiples])
    if not strengths.max(initial=0) > MIN_FOUND_STRENGTH:
        return None
    return multiples[int(np.argmax(strengths >= NEARLY_AS_STRONG * strengths.max()))]


def _first_period_left(
    trial: Trial, chosen: tuple[Period, ...], tried: list[Period], calendar: tuple[Period, ...]
) -> Period | None:
    peaks = find_periods(residuals_of(trial.packed, trial.profiles(group_cycles(chosen))))
    peaks = _unlike(peaks, [*chosen, *tried], PEAK_TOLERANCE)
    peaks = _unlike(peaks, calendar, CALENDAR_TOLERANCE)
    longest = len(trial.packed) / MIN_FOUND_CYCLES
    peaks = [peak for peak in peaks if peak.steps <= longest or peak.steps in YEARS]
    strong = (peak for peak in peaks if trial.strength(chosen, peak) > MIN_FOUND_STRENGTH)
    return next((peak for peak in strong if trial.is_exact(chosen, peak)), None)


def _unlike(peaks: list[Period], others: Sequence[Period], tolerance: float) -> list[Period]:
    """Those that are none of the ``others``, nor a harmonic of one, within a relative tolerance."""

    def is_akin(ratio: float) -> bool:
        return 0.9 < ratio < MAX_HARMONIC + 0.5 and abs(ratio / round(ratio) - 1) < tolerance

    return [peak for peak in peaks if not any(is_akin(each.steps / peak.steps) for each in others)]
