"""Turn time stamps into whole steps, and learn the step from the stamps."""

import datetime
import re
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np

from .._typing import AnyArray, Booleans, Floats, Integers
from .columns import Column

Unit = Literal["seconds", "business_days", "months", "number"]

#: How far from a whole number of steps two successive stamps may be.
JITTER = 0.25
#: From this many steps on, a logger may have restarted on another beat, and rounding is harmless.
RESTART = 10
#: A hole of more steps than this starts a new sequence, unless the model remembers longer.
MAX_HOLE = 1000

#: Across a clock change, the local hour is used only if it is nearer the beat by this many steps.
_WALL_CLOCK_MARGIN = 0.01
#: A hole is counted as at most this many steps, so that the count fits an integer.
_MAX_STEPS = 2.0**40
#: A step within this fraction of a day may be a business day.
_DAILY_TOLERANCE = 0.05
#: Business days need this many absent weekends, since one may be an outage.
_MIN_WEEKENDS = 2
#: A step of more days than this may be counted in months, the shortest of which has 28.
_MIN_MONTH_DAYS = 27
#: Stamps that are on average within this many months (about nine hours) of the beat are monthly.
_MONTHLY_TOLERANCE = 0.012
#: This quantile of the distances between stamps is a first estimate of the step.
_STEP_QUANTILE = 0.1
#: Distances between these multiples of that estimate count as single steps.
_SINGLE_STEP_RANGE = (0.6, 1.6)
#: The step may differ from the mean of the single steps by this many standard errors.
_N_STANDARD_ERRORS = 3
#: Distances within this relative tolerance of the median equal it.
_MEDIAN_RTOL = 1e-6
#: The median is the step if more than the first fraction of single steps equal it, or more than
#: the second and the mean agrees.
_DOMINANT_FRACTION = 0.9
_MAJORITY_FRACTION = 0.5
#: A stamp after this time of day is a midnight stamp that came early.
_NEARLY_MIDNIGHT = np.timedelta64(23 * 60 + 55, "m")

_DAY = 86400.0
_SECONDS = {"W": 7 * _DAY, "D": _DAY, "h": 3600.0, "min": 60.0, "s": 1.0, "ms": 1e-3, "us": 1e-6}
_ALIASES: dict[str, tuple[Unit, float]] = {
    **{name: ("seconds", size) for name, size in (_SECONDS | {"ns": 1e-9, "d": _DAY}).items()},
    **{
        letter + end: ("months", size)
        for letter, size in [("M", 1.0), ("Q", 3.0), ("Y", 12.0)]
        for end in ("", "S", "E")
    },
    "B": ("business_days", 1.0),
}


@dataclass(frozen=True)
class Clock:
    """One step is ``size`` of ``unit``."""

    unit: Unit
    size: float

    def describe(self) -> str | float:
        """The step as ``time_step`` would take it."""
        if self.unit == "number":
            return self.size
        if self.unit != "seconds":
            return f"{self.size:g}{'MS' if self.unit == 'months' else 'B'}"
        for name, size in _SECONDS.items():
            n_units = self.size / size
            if n_units >= 1 and abs(n_units - round(n_units)) < 1e-9:
                return f"{round(n_units)}{name}"
        return f"{self.size:.9g}s"

    def ratios(self, stamps: Column) -> Floats:
        """The distance from each stamp to the next in steps, unrounded: shape (n_rows - 1,)."""
        if not self._applies_to(stamps):
            raise ValueError(
                f"The time step {self.describe()!r} does not apply to {stamps.name!r}, whose type "
                f"is {stamps.values.dtype}. Give time the same type in every call, with a number "
                "as time_step for numbers and a duration such as '1h' for dates."
            )
        if self.unit == "months":
            return np.diff(_months(stamps.local)) / self.size
        if self.unit == "business_days":
            days = _days(stamps.local)
            if not np.is_busday(days).all():
                raise ValueError(
                    f"The time step is business days, but {stamps.name!r} holds "
                    f"{days[~np.is_busday(days)][0]}, in a weekend. Set time_step='1D'."
                )
            return np.busday_count(days[:-1], days[1:]) / self.size
        ratios = _differences(stamps.values) / self.size
        if stamps.wall is not None:
            # Across a clock change a logger keeps either the elapsed time or the local hour.
            on_wall = _differences(stamps.wall) / self.size
            keeps_hour = _rounding_error(on_wall) < _rounding_error(ratios) - _WALL_CLOCK_MARGIN
            ratios = np.where(keeps_hour, on_wall, ratios)
        return ratios

    def _applies_to(self, stamps: Column) -> bool:
        """Seconds measure dates and durations, calendar units only dates, and numbers the rest."""
        kind = stamps.values.dtype.kind
        if self.unit == "number":
            return kind not in "mM"
        if self.unit == "seconds":
            return kind in "mM"
        return kind == "M"

    def steps(self, stamps: Column, within: Booleans) -> Integers:
        """Whole steps from each sorted stamp to the next, of shape (n_rows - 1,).

        ``within`` has that shape too, and marks the pairs of stamps that are in one sequence.
        """
        ratios = np.where(within, self.ratios(stamps), 1.0)
        if (ratios == 1).all():
            return np.broadcast_to(np.int64(1), len(ratios))
        irregular = np.flatnonzero((_rounding_error(ratios) > JITTER) & (ratios < RESTART))
        if len(irregular):
            pairs = "; ".join(f"{show(stamps, i)} to {show(stamps, i + 1)}" for i in irregular[:3])
            raise ValueError(
                f"The stamps of {stamps.name!r} are not on a regular step of {self.describe()}: "
                f"see {pairs} ({len(irregular)} in all). Set time_step to the true step, or "
                "time_step=None to make each row one step, or resample the table. If it mixes "
                "several series, name their label in id_column."
            )
        return np.rint(np.minimum(ratios, _MAX_STEPS)).astype(np.int64)


def show(stamps: Column, row: int) -> str:
    """A stamp as a message should give it: in local time, without trailing zeros."""
    stamp = stamps.local[row]
    if stamps.values.dtype.kind == "M":
        return str(np.datetime_as_string(stamp, unit="auto")).replace("T", " ")
    return str(stamp)


def parse_step(time_step: Any) -> Clock:
    """Read an explicit ``time_step``."""
    clock = None
    step = getattr(time_step, "freqstr", time_step)
    if isinstance(step, np.timedelta64) and np.datetime_data(step.dtype)[0] in "MY":
        clock = Clock("months", float(step / np.timedelta64(1, "M")))
    elif isinstance(step, np.timedelta64):
        clock = Clock("seconds", float(step / np.timedelta64(1, "s")))
    elif isinstance(step, datetime.timedelta):
        clock = Clock("seconds", step.total_seconds())
    elif isinstance(step, Real) and not isinstance(step, bool):
        clock = Clock("number", float(step))
    elif isinstance(step, str):
        match = re.fullmatch(r"(\d+\.?\d*(?:e-?\d+)?)?\s*([A-Za-z]+)(-[A-Z]{3})?", step)
        if match and match[2] in _ALIASES:
            unit, size = _ALIASES[match[2]]
            clock = Clock(unit, size * float(match[1] or 1))
    if clock is None or not 0 < clock.size < np.inf:
        raise ValueError(
            "time_step must be 'auto', None, a positive number or timedelta, or a step such as "
            f"'10min', '1h', '1D', 'B' or 'MS'; got {time_step!r}."
        )
    return clock


def learn_step(stamps: Column, within: Booleans) -> Clock | None:
    """The step that explains the sorted stamps best, or None if no sequence has two.

    ``within`` is as in `Clock.steps`.
    """
    if not within.any():
        return None
    distance = _base_distance(_differences(stamps.values)[within])
    if stamps.values.dtype.kind not in "mM":
        return Clock("number", distance)
    clock = Clock("seconds", distance)
    if stamps.values.dtype.kind == "m":
        return clock
    if abs(clock.size / _DAY - 1) < _DAILY_TOLERANCE and _skips_weekends(stamps, within):
        return Clock("business_days", 1.0)
    if clock.size > _MIN_MONTH_DAYS * _DAY:
        n_months = round(_base_distance(np.diff(_months(stamps.local))[within]))
        monthly = Clock("months", float(n_months))
        monthly_error = np.mean(_rounding_error(monthly.ratios(stamps)[within]))
        fixed_error = np.mean(_rounding_error(clock.ratios(stamps)[within]))
        # A few monthly stamps can be evenly spaced by chance; evenly spaced ones leave the date.
        if monthly_error * monthly.size < _MONTHLY_TOLERANCE or monthly_error < fixed_error:
            return monthly
    return clock


def _skips_weekends(stamps: Column, within: Booleans) -> bool:
    """Whether daily stamps fall on weekdays only, and pass over several weekends."""
    days = _days(stamps.local)
    over_weekend = np.diff(days).astype(np.int64) > np.busday_count(days[:-1], days[1:])
    if not np.is_busday(days).all():
        return False
    return len(np.unique(days[1:][over_weekend & within])) >= _MIN_WEEKENDS


def _base_distance(distances: Floats) -> float:
    """The shortest distance that is common: dropped rows only add its multiples."""
    if distances.min() == distances.max():
        return float(f"{distances[0]:.12g}")
    estimate = np.quantile(distances, _STEP_QUANTILE, method="lower")
    lower, upper = _SINGLE_STEP_RANGE
    singles = distances[(distances > lower * estimate) & (distances < upper * estimate)]
    median = float(np.quantile(singles, 0.5, method="lower"))

    # Jitter and rounding cancel in a sum of successive distances, and leave a round number. So the
    # error of the mean grows with the number of unbroken runs, and not of distances.
    is_single = np.isin(distances, singles)
    n_runs = 1 + np.count_nonzero(is_single[1:] & ~is_single[:-1])
    mean = float(singles.mean())
    tolerance = _N_STANDARD_ERRORS * float(singles.std()) * np.sqrt(n_runs) / len(singles)

    fraction_at_median = np.mean(np.abs(singles - median) <= _MEDIAN_RTOL * median)
    mean_agrees = abs(median - mean) <= tolerance
    if fraction_at_median > (_MAJORITY_FRACTION if mean_agrees else _DOMINANT_FRACTION):
        return float(f"{median:.12g}")
    rounded = (float(f"{mean:.{digits}g}") for digits in range(1, 18))
    return next(size for size in rounded if abs(size - mean) <= tolerance)


def _differences(values: AnyArray) -> Floats:
    """From each stamp to the next: in seconds, unless the stamps are plain numbers."""
    if values.dtype.kind in "mM":
        if np.datetime_data(values.dtype)[0] in "MY":
            values = values.astype(f"{values.dtype.kind}8[D]")
        return np.asarray(np.diff(values) / np.timedelta64(1, "s"))
    return np.diff(values).astype(np.float64)


def _rounding_error(ratios: Floats) -> Floats:
    """How far each distance is from a whole, positive number of steps."""
    return np.abs(ratios - np.maximum(np.rint(ratios), 1))


def _days(dates: AnyArray) -> AnyArray:
    """The calendar day of each stamp."""
    # A stamp a moment before midnight belongs to the next day, unless days are stamped at night.
    days = dates.astype("datetime64[D]")
    late = dates - days > _NEARLY_MIDNIGHT
    return days if late.all() else days + late.astype("timedelta64[D]")


def _months(dates: AnyArray) -> Floats:
    """Months since 1970, with the elapsed part of the month as a fraction."""
    month = dates.astype("datetime64[M]")
    start = month.astype("datetime64[D]")
    stop = (month + 1).astype("datetime64[D]")
    return np.asarray(month.astype(np.int64) + (dates - start) / (stop - start))
