"""The periods that a table may have: the caller's and the calendar's."""

from numbers import Real
from typing import Any

import numpy as np

from ...._core.checks import is_among
from ...._sequences.clock import Clock, parse_step
from ...._sequences.epoch import steps_in
from ..._stage import Period
from .smoothing import Cycle

CALENDAR = ("1D", "7D", "1Y")
#: A cycle is made of so many shorter ones at most.
MAX_PARTS = 31


def group_cycles(periods: tuple[Period, ...]) -> list[Cycle]:
    """A period that divides a longer one is held by it, and the longest of those is its part."""
    cycles = []
    for period in periods:
        if any(period.steps < other.steps and is_part(period, other) for other in periods):
            continue
        parts = [
            other for other in periods if other.steps < period.steps and is_part(other, period)
        ]
        part = max(parts, default=period, key=lambda each: each.steps)
        cycles.append(Cycle(part.steps, round(period.steps / part.steps)))
    return cycles


def is_part(short: Period, long: Period) -> bool:
    ratio = long.steps / short.steps
    return abs(ratio - round(ratio)) < 1e-6 and 1 <= round(ratio) <= MAX_PARTS


def read_seasons(seasons: Any, clock: Clock | None) -> tuple[Period, ...] | None:
    """The estimator's parameter as periods, the shortest first; None for "auto"."""
    if is_among(seasons, ("auto",)):
        return None
    if seasons is None:
        return ()
    items = list(seasons) if np.ndim(seasons) == 1 else [seasons]
    by_steps = {period.steps: period for period in (_read_period(item, clock) for item in items)}
    return tuple(by_steps[steps] for steps in sorted(by_steps))


def _read_period(item: Any, clock: Clock | None) -> Period:
    usage = "seasons must be 'auto', None, or a list of steps or durations such as ['1D', '7D']"
    steps: float | None
    label: Any
    if isinstance(item, Real) and not isinstance(item, np.timedelta64):
        steps = float(item)
        label = period_of(steps).label
    else:
        try:
            duration = parse_step(item)
        except ValueError:
            raise ValueError(f"{usage}; got {item!r}.") from None
        steps = None if clock is None else steps_in(duration, clock)
        label = item if isinstance(item, str) else duration.describe()
    if steps is None:
        raise ValueError(
            f"The season {item!r} is a duration, but X has no dates on a step that fits into it a "
            "fixed number of times. Give the season as a number of steps, or set time_column."
        )
    if not 2 <= steps < np.inf:
        raise ValueError(f"{usage}, each of two steps or more; {item!r} has {steps:g}.")
    return Period(steps, label)


def calendar_periods(clock: Clock | None) -> tuple[Period, ...]:
    """The day, the week and the year, as far as they have two steps or more."""
    if clock is None:
        return ()
    lengths = {name: steps_in(parse_step(name), clock) for name in CALENDAR}
    return tuple(Period(steps, name) for name, steps in lengths.items() if steps and steps >= 2)


def period_of(steps: float) -> Period:
    """One that is known by its number of steps."""
    steps = float(steps)
    return Period(steps, int(steps) if steps.is_integer() else steps)
