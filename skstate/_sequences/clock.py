"""Turn time stamps into whole steps, and learn the step from the stamps."""

import datetime
import re
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, Literal

import numpy as np

from .._runtime.user_warnings import warn
from .._typing import AnyArray, Booleans, Floats, Integers
from .calendars import BusinessDays, Calendar, Months, calendar_days
from .columns import Column
from .offsets import as_offset, calendar_of, plain_length
from .opening_hours import SECOND, WEEK, learn_hours, parse_hours

Unit = Literal["seconds", "business_days", "months", "number", "opening_hours", "offset"]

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
#: The shortest step of opening hours, in seconds: every step of a week is listed.
_MIN_OPENING_STEP = 0.1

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
    """One step is ``size`` of ``unit``. For opening hours, that is seconds while they last."""

    unit: Unit
    size: float
    #: The pandas offset, or the opening hours as text; None while those are still to be learnt.
    rule: Any = None

    @property
    def is_known(self) -> bool:
        return self.unit != "opening_hours" or self.rule is not None

    @cached_property
    def calendar(self) -> Calendar | None:
        """What counts the units, unless they are seconds or plain numbers."""
        if self.unit == "opening_hours":
            return parse_hours(self.rule, round(self.size * SECOND))
        if self.unit == "offset":
            return calendar_of(self.rule)
        if self.unit == "business_days":
            return BusinessDays()
        return Months() if self.unit == "months" else None

    def describe(self) -> Any:
        """The step as ``time_step`` would take it."""
        if self.unit == "number":
            return self.size
        if self.unit == "offset":
            return self.rule
        if self.unit == "opening_hours":
            return f"{_duration_text(self.size)} {self.rule}" if self.rule else "opening_hours"
        if self.unit == "seconds":
            return _duration_text(self.size)
        return f"{self.size:g}{'MS' if self.unit == 'months' else 'B'}"

    def ratios(self, stamps: Column) -> Floats:
        """The distance from each stamp to the next in steps, unrounded: shape (n_rows - 1,)."""
        self.check_type(stamps)
        if not self.is_known:
            raise ValueError(
                "The model has no opening hours, since it was not fitted on dates. Fit it on "
                "some, or state the hours, as in time_step='1h Mon-Fri 09:00-16:00'."
            )
        if self.calendar is None:
            return self._elapsed_ratios(stamps)
        distances = self.calendar.distances(stamps.local)
        if self.unit != "opening_hours":
            return distances / self.size
        if stamps.wall is None:
            return distances
        # While it is open, a clock change drops or repeats steps of the timetable.
        changes = np.diff(stamps.wall - stamps.values).astype(bool)
        stays_open = np.abs(differences(stamps.wall) / self.size - distances) <= 2 * JITTER
        return np.where(changes & stays_open, self._elapsed_ratios(stamps), distances)

    def _elapsed_ratios(self, stamps: Column) -> Floats:
        ratios = differences(stamps.values) / self.size
        if stamps.wall is None:
            return ratios
        # Across a clock change a logger keeps either the elapsed time or the local hour.
        on_wall = differences(stamps.wall) / self.size
        keeps_hour = rounding_error(on_wall) < rounding_error(ratios) - _WALL_CLOCK_MARGIN
        return np.where(keeps_hour, on_wall, ratios)

    def keeps_local_hour(self, stamps: Column, within: Booleans) -> bool:
        """Whether steps of seconds follow local time across a clock change, as these stamps do.

        If the stamps do not tell, whole days do and shorter steps do not.
        """
        if stamps.wall is None:
            return False
        elapsed_error = rounding_error(differences(stamps.values) / self.size)
        gain = (elapsed_error - rounding_error(differences(stamps.wall) / self.size))[within]
        votes = np.sign(gain[np.abs(gain) > _WALL_CLOCK_MARGIN]).sum()
        return bool(votes > 0 if votes else self.size % _DAY == 0)

    def check_open(self, stamps: Column, strict: bool) -> None:
        """Raise, or if not ``strict`` warn, if a stamp falls where the calendar has no step."""
        if self.calendar is None:
            return
        closed = np.flatnonzero(self.calendar.closed(stamps.local))
        if not len(closed):
            return
        if self.unit == "business_days":
            raise ValueError(
                f"The time step is business days, but {stamps.name!r} holds "
                f"{calendar_days(stamps.local)[closed[0]]}, in a weekend. Set time_step='1D'."
            )
        message = (
            f"{stamps.name!r} holds {show(stamps, closed[0])} ({len(closed)} in all), outside the "
            f"days and hours of the time step {self.describe()!r}."
        )
        if strict:
            raise ValueError(
                f"{message} Drop such rows, correct time_step, or have it learnt with "
                "time_step='opening_hours'."
            )
        warn(
            f"{message} Each such row is taken as one more step. Check the time zone, or fit with "
            "time_step='opening_hours' on rows that cover these hours."
        )

    def check_type(self, stamps: Column) -> None:
        """Raise if the step cannot measure stamps of this type."""
        if not self._applies_to(stamps):
            raise ValueError(
                f"The time step {self.describe()!r} does not apply to {stamps.name!r}, whose type "
                f"is {stamps.values.dtype}. Give time the same type in every call, with a number "
                "as time_step for numbers and a duration such as '1h' for dates."
            )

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
        self.check_open(stamps, strict=self.unit != "opening_hours")
        if (ratios == 1).all():
            return np.broadcast_to(np.int64(1), len(ratios))
        irregular = np.flatnonzero((rounding_error(ratios) > JITTER) & (ratios < RESTART))
        if len(irregular):
            pairs = "; ".join(f"{show(stamps, i)} to {show(stamps, i + 1)}" for i in irregular[:3])
            raise ValueError(
                f"The stamps of {stamps.name!r} are not on a regular step of {self.describe()}: "
                f"see {pairs} ({len(irregular)} in all). Set time_step to the true step, or "
                "time_step=None to make each row one step, or snap the rows to a grid with "
                "skstate.preprocessing.regularize. If the table mixes several series, name their "
                "label in id_column. PairwiseKalman takes any stamps with time_step='continuous'."
            )
        return np.rint(np.minimum(ratios, _MAX_STEPS)).astype(np.int64)


def show(stamps: Column, row: int) -> str:
    """A stamp as a message should give it: in local time, without trailing zeros."""
    stamp = stamps.local[row]
    if stamps.values.dtype.kind == "M":
        return str(np.datetime_as_string(stamp, unit="auto")).replace("T", " ")
    return str(stamp)


def _duration_text(seconds: float) -> str:
    for name, size in _SECONDS.items():
        n_units = seconds / size
        if n_units >= 1 and abs(n_units - round(n_units)) < 1e-9:
            return f"{round(n_units)}{name}"
    return f"{seconds:.9g}s"


def parse_step(time_step: Any) -> Clock:
    """Read an explicit ``time_step``."""
    if isinstance(time_step, str) and time_step == "continuous":
        raise ValueError(
            "Only PairwiseKalman takes time_step='continuous'. Snap the rows to a grid with "
            "skstate.preprocessing.regularize, or set time_step=None to make each row one step."
        )
    step = getattr(time_step, "freqstr", time_step)
    clock = _parse_length(step) or _parse_opening_hours(time_step) or _parse_offset(time_step)
    if clock is None or not 0 < clock.size < np.inf:
        raise ValueError(
            "time_step must be 'auto', 'opening_hours', None, a positive number, timedelta or "
            f"pandas offset, or a step such as '10min', '1h', '1D', 'B' or 'MS'; got {time_step!r}."
        )
    return clock


def _parse_length(step: Any) -> Clock | None:
    """A number, a duration, or one of the `_ALIASES`, whose anchor is ignored."""
    if isinstance(step, np.timedelta64) and np.datetime_data(step.dtype)[0] in "MY":
        return Clock("months", float(step / np.timedelta64(1, "M")))
    if isinstance(step, np.timedelta64):
        return Clock("seconds", float(step / np.timedelta64(1, "s")))
    if isinstance(step, datetime.timedelta):
        return Clock("seconds", step.total_seconds())
    if isinstance(step, Real) and not isinstance(step, bool):
        return Clock("number", float(step))
    if isinstance(step, str):
        match = re.fullmatch(r"(\d+\.?\d*(?:e-?\d+)?)?\s*([A-Za-z]+)(-[A-Z]{3})?", step)
        if match and match[2] in _ALIASES:
            unit, size = _ALIASES[match[2]]
            return Clock(unit, size * float(match[1] or 1))
    return None


def _parse_opening_hours(text: Any) -> Clock | None:
    """The word "opening_hours", or a step followed by a timetable."""
    if not isinstance(text, str):
        return None
    if text == "opening_hours":
        return Clock("opening_hours", _DAY)
    step, _, timetable = text.partition(" ")
    length = _parse_length(step)
    if ":" not in timetable or length is None or length.unit != "seconds":
        return None
    _check_opening_step(length.size)
    hours = parse_hours(timetable, round(length.size * SECOND))
    return Clock("opening_hours", length.size, hours.describe())


def _parse_offset(time_step: Any) -> Clock | None:
    offset = as_offset(time_step)
    if offset is None:
        return None
    plain = _parse_length(offset.freqstr) or _parse_length(plain_length(offset))
    return plain or Clock("offset", float(offset.n), offset)


def _check_opening_step(seconds: float) -> None:
    if not _MIN_OPENING_STEP <= seconds <= _DAY:
        raise ValueError(
            f"Opening hours take a step from {_MIN_OPENING_STEP} seconds to a day; got "
            f"{_duration_text(seconds)}. Set time_step='auto'."
        )


def resolve_step(clock: Clock | None, stamps: Column, within: Booleans) -> Clock | None:
    """The given clock, with whatever it leaves open learnt from the sorted stamps."""
    if clock is not None and clock.is_known:
        return clock
    learnt = learn_step(stamps, within)
    if clock is None or learnt is None:
        return learnt
    clock.check_type(stamps)
    return learn_opening_hours(stamps, learnt)


def learn_opening_hours(stamps: Column, usual: Clock) -> Clock:
    """The timetable of these dates; or their ``usual`` step, if that leaves no time out."""
    if usual.unit == "months" or usual.size > 6 * _DAY:
        return usual
    size = min(usual.size, _DAY) if usual.unit == "seconds" else _DAY
    _check_opening_step(size)
    hours = learn_hours(stamps.local, round(size * SECOND))
    if hours is None:
        raise ValueError(
            f"The stamps of {stamps.name!r} keep to no fixed times of day on a step of "
            f"{_duration_text(size)}, so they have no opening hours. Snap them first with "
            "skstate.preprocessing.regularize and drop its empty rows, or set time_step='auto'."
        )
    breaks = np.diff(hours.slots, append=hours.slots[0] + WEEK)
    if breaks.max() <= (1 + JITTER) * hours.step:
        return usual
    return Clock("opening_hours", size, hours.describe())


def learn_step(stamps: Column, within: Booleans) -> Clock | None:
    """The step that explains the sorted stamps best, or None if no sequence has two.

    ``within`` is as in `Clock.steps`.
    """
    if not within.any():
        return None
    distance = _base_distance(differences(stamps.values)[within])
    if stamps.values.dtype.kind not in "mM":
        return Clock("number", distance)
    clock = Clock("seconds", distance)
    if stamps.values.dtype.kind == "m":
        return clock
    if abs(clock.size / _DAY - 1) < _DAILY_TOLERANCE and _skips_weekends(stamps, within):
        return Clock("business_days", 1.0)
    if clock.size > _MIN_MONTH_DAYS * _DAY:
        n_months = round(_base_distance(Months().distances(stamps.local)[within]))
        monthly = Clock("months", float(n_months))
        monthly_error = np.mean(rounding_error(monthly.ratios(stamps)[within]))
        fixed_error = np.mean(rounding_error(clock.ratios(stamps)[within]))
        # A few monthly stamps can be evenly spaced by chance; evenly spaced ones leave the date.
        if monthly_error * monthly.size < _MONTHLY_TOLERANCE or monthly_error < fixed_error:
            return monthly
    return clock


def _skips_weekends(stamps: Column, within: Booleans) -> bool:
    """Whether daily stamps fall on weekdays only, and pass over several weekends."""
    days = calendar_days(stamps.local)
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


def differences(values: AnyArray) -> Floats:
    """From each stamp to the next: in seconds, unless the stamps are plain numbers."""
    if values.dtype.kind in "mM":
        if np.datetime_data(values.dtype)[0] in "MY":
            values = values.astype(f"{values.dtype.kind}8[D]")
        return np.asarray(np.diff(values) / np.timedelta64(1, "s"))
    return np.diff(values).astype(np.float64)


def rounding_error(ratios: Floats) -> Floats:
    """How far each distance is from a whole, positive number of steps."""
    return np.abs(ratios - np.maximum(np.rint(ratios), 1))
