"""Steps of unequal length: calendar months and business days."""

from dataclasses import dataclass, field

import numpy as np

from .._typing import AnyArray, Booleans, Floats, Integers

#: A stamp after this time of day is a midnight stamp that came early.
_NEARLY_MIDNIGHT = np.timedelta64(23 * 60 + 55, "m")
#: As a day of the month, this stands for the last one.
_LAST_DAY = 31


class Calendar:
    """Counts its own units along local time. Every array of dates has shape (n_dates,)."""

    def distances(self, dates: AnyArray) -> Floats:
        """From each date to the next, in units and unrounded: shape (n_dates - 1,)."""
        raise NotImplementedError

    def shift(self, dates: AnyArray, n_units: Floats, logged: AnyArray) -> AnyArray:
        """Each date so many units on, in the manner of the ``logged`` stamps."""
        raise NotImplementedError

    def closed(self, dates: AnyArray) -> Booleans:
        """Which dates fall where the calendar has no step."""
        return np.zeros(len(dates), bool)


class Months(Calendar):
    """Calendar months, stamped on any one day, or on their first or last business day."""

    def distances(self, dates: AnyArray) -> Floats:
        month = dates.astype("datetime64[M]")
        start = month.astype("datetime64[D]")
        stop = (month + 1).astype("datetime64[D]")
        return np.diff(month.astype(np.int64) + (dates - start) / (stop - start))

    def shift(self, dates: AnyArray, n_units: Floats, logged: AnyArray) -> AnyArray:
        days = calendar_days(dates, logged)
        months = days.astype("datetime64[M]")
        later = months + np.rint(n_units).astype(np.int64)
        rule = _usual_day(calendar_days(logged))
        follows_rule = _day_in(months, rule) == days
        shifted = np.where(follows_rule, _day_in(later, rule), _day_in(later, _day_number(days)))
        return np.asarray(shifted + (dates - days))


@dataclass(frozen=True)
class BusinessDays(Calendar):
    """The days of a week mask, less holidays. The time of day does not count."""

    open_days: np.busdaycalendar = field(default_factory=np.busdaycalendar)

    def distances(self, dates: AnyArray) -> Floats:
        days = calendar_days(dates)
        return np.busday_count(days[:-1], days[1:], busdaycal=self.open_days).astype(np.float64)

    def shift(self, dates: AnyArray, n_units: Floats, logged: AnyArray) -> AnyArray:
        days = calendar_days(dates, logged)
        n_days = np.rint(n_units).astype(np.int64)
        shifted = np.busday_offset(days, n_days, "backward", busdaycal=self.open_days)
        return np.asarray(shifted + (dates - days))

    def closed(self, dates: AnyArray) -> Booleans:
        return ~np.is_busday(calendar_days(dates), busdaycal=self.open_days)


def calendar_days(dates: AnyArray, logged: AnyArray | None = None) -> AnyArray:
    """The day of each stamp.

    A stamp a moment before midnight belongs to the next day, unless all the ``logged`` stamps,
    by default these, are as late.
    """
    days = dates.astype("datetime64[D]")
    if _is_late(dates if logged is None else logged).all():
        return days
    return days + _is_late(dates).astype("timedelta64[D]")


def _is_late(dates: AnyArray) -> Booleans:
    return np.asarray(dates - dates.astype("datetime64[D]") > _NEARLY_MIDNIGHT)


def _day_number(days: AnyArray) -> Integers:
    """The day of the month, from 1."""
    return (days - days.astype("datetime64[M]")).astype(np.int64) + 1


def _day_in(months: AnyArray, rule: int | Integers | str) -> AnyArray:
    """In each month the day of that number, or the "first" or "last" business day."""
    first = months.astype("datetime64[D]")
    last = (months + 1).astype("datetime64[D]") - 1
    if not isinstance(rule, str):
        return np.asarray(np.minimum(first + (rule - 1), last))
    if rule == "first":
        return np.busday_offset(first, 0, "forward")
    return np.busday_offset(last, 0, "backward")


def _usual_day(days: AnyArray) -> int | str:
    """The rule of `_day_in` that most of these days follow."""
    months = days.astype("datetime64[M]")
    commonest = int(np.bincount(_day_number(days)).argmax())
    rules: list[int | str] = [_LAST_DAY, commonest, "first", "last"]
    return max(rules, key=lambda rule: np.count_nonzero(_day_in(months, rule) == days))
