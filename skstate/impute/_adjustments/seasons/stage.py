"""Propose the seasons that the periodogram shows, and fit them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ...._sequences.epoch import DAYS_PER_YEAR
from ...._sequences.packed import Packed, sample_segments
from ..._holdout import Fold
from ..._pilot import MAX_ROWS
from ..._stage import Period, TrainingSet
from ..protocol import AdjustmentStage
from .alignment import Alignment
from .learning import fit_profiles, learn_fillers, refit_profiles, residuals_of
from .periodogram import MIN_EVIDENCE, Periodogram
from .periods import group_cycles, is_part, period_of
from .seasons import Seasons

#: Without dates, a day may make a week of so many days, and a year is one of days or of weeks.
WEEK_LENGTHS = (7, 5, 6)
YEARS = (DAYS_PER_YEAR, DAYS_PER_YEAR / 7)
#: The data may suggest so many periods, each of which it has shown so many times.
MAX_FOUND = 2
MIN_FOUND_CYCLES = 5


@dataclass(frozen=True)
class SeasonStage(AdjustmentStage):
    """The ``periods``, of which the last is the one proposed."""

    periods: tuple[Period, ...] = ()
    is_given: bool = False
    is_expected: bool = False

    name = "seasons"

    @property
    def lag(self) -> int:
        return round(self.periods[-1].steps)

    def propose(self, chosen: TrainingSet, tried: Sequence["SeasonStage"]) -> "SeasonStage | None":
        """The calendar's from the shortest, and then those that the data shows."""
        settings = chosen.settings.seasons
        if settings.given is not None:
            return SeasonStage(settings.given, is_given=True) if settings.given else None
        seen = [each.periods[-1] for each in tried]
        packed = _on_whole_steps(chosen.adjusted, _origin(chosen.original))
        known = [each.steps for each in [*chosen.periods, *seen]]
        for period in settings.calendar if set(seen) <= set(settings.calendar) else ():
            if period.steps > max(known, default=0) and _is_shown(packed, period, known):
                parts = [each for each in settings.calendar if is_part(each, period)]
                return SeasonStage(
                    tuple(dict.fromkeys([*chosen.periods, *parts])), is_expected=True
                )
        found = [each for each in seen if each not in settings.calendar]
        for periods in _found_periods(packed, found, known, has_calendar=bool(settings.calendar)):
            return SeasonStage(tuple(dict.fromkeys([*chosen.periods, *periods])))
        return None

    def add_to(self, data: TrainingSet) -> TrainingSet:
        periods = tuple(sorted(self.periods, key=lambda each: each.steps))
        origin = _origin(data.original)
        packed = _on_whole_steps(data.adjusted, origin)
        cycles = group_cycles(periods)
        fillers = learn_fillers(packed, cycles, sample_segments(packed, MAX_ROWS))
        has_scales = data.settings.noise is None
        profiles, resting = fit_profiles(packed, cycles, fillers, has_scales)
        starts_at_zero = 0.0 if data.is_dated else 1 - 1 / len(packed.lengths)
        alignment = Alignment.learn(residuals_of(packed, profiles), starts_at_zero)
        seasons = Seasons(periods, profiles, origin, alignment, resting)

        @cache
        def without(fold: Fold) -> Seasons:
            if not fold.withheld.any():
                return seasons
            masked = packed.masked(fold.withheld)
            profiles, resting = refit_profiles(masked, cycles, fillers, seasons.profiles)
            return replace(seasons, profiles=profiles, resting=resting)

        return replace(data, adjustments=(*data.adjustments, without), periods=periods)


def _origin(packed: Packed) -> float:
    """The fraction of a step by which the stamps come after the epoch's steps."""
    assert packed.time is not None
    return float(np.angle(np.exp(2j * np.pi * (packed.time % 1)).sum()) / (2 * np.pi))


def _on_whole_steps(packed: Packed, origin: float) -> Packed:
    assert packed.time is not None
    return replace(packed, time=np.rint(packed.time - origin))


def _is_shown(packed: Packed, period: Period, known: list[float]) -> bool:
    if len(packed) < 2 * period.steps:
        return False
    evidence = Periodogram(packed, period.steps).evidence(np.array([period.steps]), known)
    return bool(evidence[0] > MIN_EVIDENCE)


def _found_periods(
    packed: Packed, found: list[Period], known: list[float], has_calendar: bool
) -> Iterator[tuple[Period, ...]]:
    """What is left to try, the likeliest first: the week of a day just tried, or a new period."""
    periodogram = Periodogram(packed)
    if found and not has_calendar and not any(is_part(each, found[-1]) for each in found[:-1]):
        weeks = found[-1].steps * np.array(WEEK_LENGTHS)
        evidence = periodogram.evidence(weeks, known) - np.log(len(weeks))
        if evidence.max() > MIN_EVIDENCE:
            yield found[-1], period_of(weeks[evidence.argmax()])
    if len(found) < MAX_FOUND:
        max_period = min(len(packed) // MIN_FOUND_CYCLES, periodogram.n_steps // 2)
        period = strongest_period(periodogram, max_period, known, () if has_calendar else YEARS)
        if period is not None and (period in YEARS or periodogram.keeps_step(period, known)):
            days = [
                round(period / count)
                for count in WEEK_LENGTHS
                if period >= 2 * count and period not in YEARS
            ]
            share = [periodogram.strength(day) / periodogram.strength(period) for day in days]
            is_week = max(share, default=0) > 2 / 5 and days[np.argmax(share)] not in known
            yield (period_of(days[np.argmax(share)] if is_week else period),)


def strongest_period(
    periodogram: Periodogram,
    max_period: int,
    known: Sequence[float] = (),
    likely: Sequence[float] = (),
    min_evidence: float = MIN_EVIDENCE,
) -> float | None:
    """The whole number of steps, or the ``likely`` period, with most evidence, if that is enough.

    The whole numbers share the chance of one mistake, by Bonferroni's rule.
    """
    periods = np.append(likely, np.arange(2.0, max_period + 1))
    evidence = periodogram.evidence(periods, known)
    evidence[len(likely) :] -= np.log(max(max_period - 1, 1))
    if not evidence.max(initial=-np.inf) > min_evidence:
        return None
    return float(periods[evidence.argmax()])
