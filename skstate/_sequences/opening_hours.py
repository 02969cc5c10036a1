"""A weekly timetable of steps: learnt from stamps, and written as "Mon-Fri 09:30-15:30".

A slot is a time of the week at which there is a step. All times are whole microseconds of local
time, counted from midnight or from Monday's midnight.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._runtime.memory import check_memory
from .._typing import AnyArray, Booleans, Floats, Integers
from .calendars import Calendar
from .zones import Zone

SECOND = 10**6
DAY = 86400 * SECOND
WEEK = 7 * DAY

_MONDAY = np.datetime64("1970-01-05", "us")
_DAY_NAMES = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
_TIME = re.compile(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d(?:\.\d{1,6})?))?")
#: A stamp within this fraction of a step of a slot is in it: the jitter that any step allows.
_TOLERANCE = 0.25
#: Within the hours of other days, a time is closed only if dropped rows would leave any time of
#: the timetable empty so often with less than this probability.
_SIGNIFICANCE = 0.05
#: The units in which people set clocks, in seconds, the roundest first.
ROUND_SECONDS = (86400, 3600, 1800, 900, 600, 300, 60, 30, 10, 5, 1, 0.1, 0.01, 1e-3, 1e-4, 1e-5)


@dataclass(frozen=True)
class OpeningHours(Calendar):
    """Counts slots. A stamp outside them is a step of its own, between its two neighbours."""

    step: int
    #: (n_slots,), sorted.
    slots: Integers

    def _locate(self, times: Integers) -> tuple[Integers, Booleans]:
        """The number of the slot that each time is in or has last passed, and whether it is in."""
        weeks, within_week = np.divmod(times, WEEK)
        around = np.concatenate([self.slots[-1:] - WEEK, self.slots, self.slots[:1] + WEEK])
        slot, is_in = _find_slots(within_week, around, self.step)
        return weeks * len(self.slots) + slot - 1, is_in

    def distances(self, dates: AnyArray) -> Floats:
        slot, is_in = self._locate(_since_monday(dates))
        return (np.diff(slot) + (~is_in[1:] & (dates[1:] != dates[:-1]))).astype(np.float64)

    def closed(self, dates: AnyArray) -> Booleans:
        return ~self._locate(_since_monday(dates))[1]

    def shift_instants(self, utc: AnyArray, counts: Integers, zone: Zone) -> AnyArray:
        """The slot so many after each instant, in UTC. A clock change drops or repeats slots."""
        weeks = _since_monday(utc) // WEEK + counts // len(self.slots)
        # Two weeks more allow for the zone's offset, and for the slots that clock changes drop.
        first = min(weeks.min(), _since_monday(utc).min() // WEEK) - 2
        last = max(weeks.max(), _since_monday(utc).max() // WEEK) + 3
        check_memory(
            48.0 * (last - first) * len(self.slots),
            f"Listing the opening hours of {last - first:,} weeks",
            "Set a longer time_step.",
        )
        local = (np.arange(first, last + 1)[:, None] * WEEK + self.slots).ravel()
        instants = zone.instants(_MONDAY + local.astype("timedelta64[us]"))
        slot, _ = _find_slots(_since_monday(utc), _since_monday(instants), self.step)
        return np.asarray(instants[slot + counts])

    def describe(self) -> str:
        """The timetable as `parse_hours` reads it. A range names its first and last stamp."""
        days_by_hours: dict[str, list[int]] = {}
        for day in range(7):
            times = self.slots[self.slots // DAY == day] % DAY
            if len(times):
                ranges = ["-".join(map(_format_time, run)) for run in _runs(times, self.step)]
                days_by_hours.setdefault(",".join(ranges), []).append(day)
        parts = []
        for hours, days in days_by_hours.items():
            ranges = ["-".join(_DAY_NAMES[day] for day in run) for run in _runs(np.array(days), 1)]
            parts.append(f"{','.join(ranges)} {hours}")
        return "; ".join(parts)


def parse_hours(text: str, step: int) -> OpeningHours:
    """Read a timetable such as "Mon-Fri 09:00-11:30,13:00-17:00; Sat 09:00-12:00"."""
    slots = []
    try:
        for part in text.split(";"):
            day_ranges, time_ranges = part.split(maxsplit=1)
            days = _expand(day_ranges, _DAY_NAMES.index, 7, 1)
            times = _expand(time_ranges, _parse_time, DAY, step)
            slots.append((days[:, None] * DAY + times).ravel() % WEEK)
    except ValueError as error:
        raise ValueError(
            f"The opening hours {text!r} of time_step cannot be read. Give the step, the days, and "
            "the first and last stamp, as in '30min Mon-Fri 09:00-16:30; Sat 09:00-11:30'."
        ) from error
    return OpeningHours(step, np.unique(np.concatenate(slots)))


def learn_hours(dates: AnyArray, step: int) -> OpeningHours | None:
    """The timetable of these local stamps, or None if they keep to no times of day."""
    times = np.unique(_since_monday(dates))
    daily = _times_of_day(times % DAY, step)
    if daily is None:
        return None
    around = np.concatenate([daily[-1:] - DAY, daily, daily[:1] + DAY])
    slot = _find_slots(times % DAY, around, step)[0] - 1
    day, slot = np.divmod(np.unique(times // DAY * len(daily) + slot), len(daily))

    # By weekday: on how many dates each time has a stamp, and how many dates have any.
    n_seen = np.bincount(day % 7 * len(daily) + slot, minlength=7 * len(daily)).reshape(7, -1)
    n_dates = np.bincount(np.unique(day) % 7, minlength=7)[:, None]
    n_chances = ((n_seen > 0) * n_dates).sum(axis=0)
    # The probability that a row is dropped, by Laplace's rule of succession.
    dropped = (n_chances - n_seen.sum(axis=0) + 1) / (n_chances + 2)
    by_chance = dropped**n_dates * n_seen.size > _SIGNIFICANCE
    is_open = (n_seen > 0) | (by_chance & (n_dates > 0))

    n_expected = (is_open * n_dates).sum()
    pooled = (n_expected - n_seen.sum() + 1) / (n_expected + 2)
    # A break of k slots is as unlikely as k dropped rows on every date.
    longest_by_chance = np.log(_SIGNIFICANCE / len(daily)) / (n_dates.sum() * np.log(pooled))
    slots = [
        weekday * DAY + _bridge(daily[is_open[weekday]], step, longest_by_chance)
        for weekday in np.flatnonzero(n_dates)
    ]
    return OpeningHours(step, np.concatenate(slots))


def roundest(values: AnyArray, tolerance: AnyArray, units: Sequence[float]) -> AnyArray:
    """Each value as a multiple of the first of the ``units`` that moves it within tolerance."""
    result = values
    for unit in reversed(units):
        rest = values % unit
        move = np.where(2 * rest > unit, unit - rest, -rest)
        result = np.where(np.abs(move) <= tolerance, values + move, result)
    return result


def _times_of_day(times: Integers, step: int) -> Integers | None:
    """The sorted centres of the clusters of these times of day, or None if one is too wide."""
    times = np.sort(times)
    # Cut the circle of the day where it is emptiest, so that a cluster may span midnight.
    cut = np.argmax(np.diff(times, prepend=times[-1] - DAY))
    times = np.concatenate([times[cut:], times[:cut] + DAY])
    starts = np.flatnonzero(np.diff(times, prepend=times[0] - DAY) > _TOLERANCE * step)
    stops = np.append(starts[1:], len(times))
    earliest = times[starts]
    latest = times[stops - 1]
    jitter = (latest - earliest).max()
    if jitter > 2 * _TOLERANCE * step:
        return None
    # The roundest time near the median, among those that keep the whole cluster in the slot.
    reach = int(_TOLERANCE * step)
    medians = np.clip(times[(starts + stops - 1) // 2], latest - reach, earliest + reach)
    units = [round(seconds * SECOND) for seconds in ROUND_SECONDS]
    rounded = roundest(medians, np.minimum(jitter, reach), units)
    holds_cluster = (latest - reach <= rounded) & (rounded <= earliest + reach)
    return np.unique(np.where(holds_cluster, rounded, medians) % DAY)


def _bridge(times: Integers, step: int, longest: float) -> Integers:
    """The times, and those of every break between them of at most ``longest`` whole steps."""
    n_steps, rest = np.divmod(np.diff(times), step)
    breaks = np.flatnonzero((rest == 0) & (n_steps > 1) & (n_steps - 1 <= longest))
    added = [np.arange(times[at] + step, times[at + 1], step) for at in breaks]
    return np.sort(np.concatenate([times, *added]))


def _find_slots(times: Integers, slots: Integers, step: int) -> tuple[Integers, Booleans]:
    """As `OpeningHours._locate`, among sorted slots that surround the times."""
    passed = np.searchsorted(slots, times, side="right") - 1
    nearest = passed + (slots[passed + 1] - times < times - slots[passed])
    is_in = np.abs(times - slots[nearest]) <= _TOLERANCE * step
    return np.where(is_in, nearest, passed), is_in


def _since_monday(dates: AnyArray) -> Integers:
    return (dates.astype("datetime64[us]") - _MONDAY).astype(np.int64)


def _runs(values: Integers, step: int) -> list[list[int]]:
    """The first and last value of each run of values ``step`` apart, or its only one."""
    runs = np.split(values, np.flatnonzero(np.diff(values) != step) + 1)
    return [sorted({int(run[0]), int(run[-1])}) for run in runs]


def _expand(ranges: str, parse: Callable[[str], int], period: int, step: int) -> Integers:
    """The values of "a-b,c". A range that ends before it starts runs into the next period."""
    values = []
    for text in ranges.split(","):
        first, *others = map(parse, text.split("-"))
        (last,) = others or [first]
        values.append(np.arange(first, first + (last - first) % period + 1, step))
    return np.concatenate(values)


def _format_time(time: int) -> str:
    text = str(np.datetime64(time, "us")).partition("T")[2]
    return text.removesuffix(".000000").removesuffix(":00")


def _parse_time(text: str) -> int:
    match = _TIME.fullmatch(text.strip())
    if match is None:
        raise ValueError(f"{text!r} is no time of day.")
    return round((int(match[1]) * 3600 + int(match[2]) * 60 + float(match[3] or 0)) * SECOND)
