"""Any pandas offset as a calendar, or as a plain duration if it is one."""

import datetime
from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np

from .._typing import AnyArray, Booleans, Floats, Integers
from .calendars import BusinessDays, Calendar, calendar_days

_HOUR = np.timedelta64(1, "h")
_MICROSECONDS_PER_HOUR = 3.6e9
#: A stamp within this many hours of business hours is jittered, and not outside them.
_MARGIN = 0.25
#: The arguments of ``DateOffset`` that add a fixed length.
_DURATIONS = {
    "weeks",
    "days",
    "hours",
    "minutes",
    "seconds",
    "milliseconds",
    "microseconds",
    "nanoseconds",
}


def as_offset(time_step: Any) -> Any:
    """The pandas offset that this is or names, or None."""
    with suppress(ImportError, ValueError, TypeError):
        pandas = import_module("pandas")
        if isinstance(time_step, str | pandas.offsets.BaseOffset):
            return pandas.tseries.frequencies.to_offset(time_step)
    return None


def plain_length(offset: Any) -> np.timedelta64 | None:
    """The offset as a duration or a number of months, if it is no more than that."""
    pandas = import_module("pandas")
    if isinstance(offset, pandas.offsets.Tick):
        return np.timedelta64(offset.nanos, "ns")
    if type(offset) is not pandas.DateOffset:
        return None
    parts = offset.kwds or {"days": 1}
    if set(parts) <= _DURATIONS:
        return pandas.Timedelta(**parts).to_timedelta64() * offset.n
    if set(parts) <= {"years", "months"}:
        return np.timedelta64(offset.n * (12 * parts.get("years", 0) + parts.get("months", 0)), "M")
    return None


def calendar_of(offset: Any) -> Calendar:
    """The calendar whose unit is the offset with ``n=1``."""
    offsets = import_module("pandas").offsets
    open_days = getattr(offset, "calendar", None) or np.busdaycalendar()
    if isinstance(offset, offsets.BusinessHour):
        return BusinessHours(offset.start, offset.end, open_days)
    if isinstance(offset, offsets.BusinessDay):
        return BusinessDays(open_days)
    return RepeatedOffset(offset.base)


class BusinessHours(Calendar):
    """Hours that pass only while a business is open. A closing is the next opening, as in pandas.

    A business day runs from its first opening, and may pass midnight.
    """

    def __init__(
        self,
        starts: tuple[datetime.time, ...],
        ends: tuple[datetime.time, ...],
        open_days: np.busdaycalendar,
    ) -> None:
        opens = np.array([each.hour + each.minute / 60 for each in starts])
        closes = np.array([each.hour + each.minute / 60 for each in ends])
        self.open_days = open_days
        #: (n_sessions,): when each opens, in hours after midnight, and how long it lasts.
        self.opens = opens
        self.lengths = (closes - opens) % 24
        # Days change in the middle of the night's closure, so that an early stamp keeps its day.
        self.day_start = (opens[0] + opens[-1] + self.lengths[-1] - 24) / 2

    def _split(self, dates: AnyArray) -> tuple[AnyArray, Floats]:
        """The business day of each date, and the hours since its midnight."""
        days = (dates - _duration(self.day_start)).astype("datetime64[D]")
        return days, (dates - days) / _HOUR

    def _open_hours(self, hours: Floats) -> Floats:
        """How long the business has been open at those hours of its day."""
        return np.asarray(np.clip(hours[:, None] - self.opens, 0, self.lengths).sum(axis=1))

    def distances(self, dates: AnyArray) -> Floats:
        days, hours = self._split(dates)
        n_days = np.busday_count(days[:-1], days[1:], busdaycal=self.open_days)
        return np.asarray(n_days * self.lengths.sum() + np.diff(self._open_hours(hours)))

    def shift(self, dates: AnyArray, n_units: Floats, logged: AnyArray) -> AnyArray:
        days, hours = self._split(dates)
        # In whole microseconds, so that a closing is recognised exactly.
        lengths = _duration(self.lengths)
        n_days, rest = np.divmod(_duration(self._open_hours(hours) + n_units), lengths.sum())
        before = np.cumsum(lengths) - lengths
        session = np.searchsorted(before, rest, side="right") - 1
        days = np.busday_offset(days, n_days, "backward", busdaycal=self.open_days)
        return np.asarray(days + _duration(self.opens)[session] + (rest - before[session]))

    def closed(self, dates: AnyArray) -> Booleans:
        days, hours = self._split(dates)
        elapsed = hours[:, None] - self.opens
        is_open = ((elapsed >= -_MARGIN) & (elapsed <= self.lengths + _MARGIN)).any(axis=1)
        return np.asarray(~(is_open & np.is_busday(days, busdaycal=self.open_days)))


class RepeatedOffset(Calendar):
    """The dates that pandas reaches by adding an offset again and again, such as half months."""

    def __init__(self, offset: Any) -> None:
        self.offset = offset

    def _anchors(self, days: AnyArray, n_before: int = 0, n_after: int = 0) -> AnyArray:
        """The offset's dates that span these days, and so many more on either side."""
        pandas = import_module("pandas")
        first, last = (pandas.Timestamp(day).as_unit("us") for day in (days.min(), days.max()))
        anchors = [self.offset.rollback(first)]
        for _ in range(n_before):
            anchors.append(self._next(anchors[-1], -1))
        anchors.reverse()
        while anchors[-1] <= last:
            anchors.append(self._next(anchors[-1], 1))
        for _ in range(n_after):
            anchors.append(self._next(anchors[-1], 1))
        return np.asarray(pandas.DatetimeIndex(anchors), "datetime64[us]")

    def _next(self, date: Any, direction: int) -> Any:
        moved = date + self.offset if direction > 0 else date - self.offset
        if (moved - date).total_seconds() * direction <= 0:
            raise ValueError(
                f"time_step={self.offset!r} does not move on from {date}. Give an offset that "
                "adds time, with a plural argument such as months=1."
            )
        return moved

    def distances(self, dates: AnyArray) -> Floats:
        days = calendar_days(dates)
        return np.diff(_positions(days, self._anchors(days)))

    def shift(self, dates: AnyArray, n_units: Floats, logged: AnyArray) -> AnyArray:
        days = calendar_days(dates, logged)
        counts: Integers = np.rint(n_units).astype(np.int64)
        anchors = self._anchors(days, max(-counts.min(), 0), max(counts.max(), 0))
        nearest = np.rint(_positions(days, anchors)).astype(np.int64)
        return np.asarray(anchors[nearest + counts] + (dates - days))


def _positions(days: AnyArray, anchors: AnyArray) -> Floats:
    """The index of each day among the anchors, with a fraction between two."""
    hours = (anchors - anchors[0]) / _HOUR
    return np.asarray(np.interp((days - anchors[0]) / _HOUR, hours, np.arange(len(anchors))))


def _duration(hours: Any) -> Any:
    return np.rint(hours * _MICROSECONDS_PER_HOUR).astype("timedelta64[us]")
