"""Time on one scale for every table: the steps since a fixed Monday, in local time."""

from dataclasses import replace

import numpy as np

from .._typing import AnyArray, Floats
from .clock import Clock
from .columns import Column
from .opening_hours import DAY, OpeningHours
from .table import Table

SECONDS_PER_DAY = 86400.0
DAYS_PER_YEAR = 365.2425
_EPOCH = np.datetime64("2001-01-01")


def with_time(table: Table, clock: Clock | None) -> Table:
    """The same table with `Packed.time`, if it has stamps that ``clock`` can place."""
    layout = table.layout
    if layout.time is None or clock is None or clock.unit == "offset":
        return table
    rows, steps, _ = layout.in_time_order()
    stamped = steps_since_epoch(layout.time.take(rows), clock)
    # An absent step counts on from the row before it.
    every_step = np.arange(len(table.packed))
    latest = np.searchsorted(steps, every_step, side="right") - 1
    time = stamped[latest] + (every_step - steps[latest])
    return replace(table, packed=replace(table.packed, time=time))


def steps_since_epoch(stamps: Column, clock: Clock) -> Floats:
    """Unrounded; NaN under a pandas offset, whose holidays give its steps no fixed phase."""
    local = stamps.local
    if clock.unit == "offset":
        return np.full(len(local), np.nan)
    if clock.unit == "number":
        return local.astype(np.float64) / clock.size
    if clock.calendar is None:
        return _seconds(local - _EPOCH if local.dtype.kind == "M" else local) / clock.size
    pairs = np.column_stack([np.full(len(local), _EPOCH, local.dtype), local])
    distances = clock.calendar.distances(pairs.ravel())[::2]
    return distances if clock.unit == "opening_hours" else distances / clock.size


def steps_in(duration: Clock, clock: Clock) -> float | None:
    """How many steps of ``clock`` a duration of seconds or months has, if it is always the same."""
    if duration.unit not in ("seconds", "months") or clock.unit in ("number", "offset"):
        return None
    days = _days(duration)
    if clock.unit in ("seconds", "months"):
        return round(days / _days(clock), 9)
    if not isinstance(clock.calendar, OpeningHours):
        return days * 5 / 7 / clock.size if days >= 7 else None
    slots = clock.calendar.slots
    if days >= 7:
        return days / 7 * len(slots)
    slots_by_day = np.unique(slots // DAY, return_counts=True)[1]
    return float(slots_by_day[0]) if days == 1 and np.ptp(slots_by_day) == 0 else None


def _days(length: Clock) -> float:
    if length.unit == "months":
        return length.size * DAYS_PER_YEAR / 12
    return length.size / SECONDS_PER_DAY


def _seconds(durations: AnyArray) -> Floats:
    return np.asarray(durations / np.timedelta64(1, "s"))
