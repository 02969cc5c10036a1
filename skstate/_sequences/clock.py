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
            count = self.size / size
            if count >= 1 and abs(count - round(count)) < 1e-9:
                return f"{round(count)}{name}"
        return f"{self.size:.9g}s"

    def ratios(self, stamps: Column) -> Floats:
        """The distance from each stamp to the next, in steps, before rounding."""
        if (self.unit == "number") != (stamps.values.dtype.kind not in "mM") or (
            self.unit in ("months", "business_days") and stamps.values.dtype.kind != "M"
        ):
            raise ValueError(
                f"The time step {self.describe()!r} does not apply to {stamps.name!r}, whose type "
                f"is {stamps.values.dtype}. Give time the same type in every call, with a number "
                "as time_step for numbers and a duration such as '1h' for dates."
            )
        local = stamps.values if stamps.wall is None else stamps.wall
        if self.unit == "months":
            return np.diff(_months(local)) / self.size
        if self.unit == "business_days":
            days = _days(local)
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
            ratios = np.where(_off_beat(on_wall) < _off_beat(ratios) - 0.01, on_wall, ratios)
        return ratios

    def steps(self, stamps: Column, within: Booleans) -> Integers:
        """Whole steps from each sorted stamp to the next; ``within`` marks pairs of a sequence."""
        ratios = np.where(within, self.ratios(stamps), 1.0)
        if (ratios == 1).all():
            return np.broadcast_to(np.int64(1), len(ratios))
        wrong = np.flatnonzero((_off_beat(ratios) > JITTER) & (ratios < RESTART))
        if len(wrong):
            pairs = "; ".join(f"{show(stamps, i)} to {show(stamps, i + 1)}" for i in wrong[:3])
            raise ValueError(
                f"The stamps of {stamps.name!r} are not on a regular step of {self.describe()}: "
                f"see {pairs} ({len(wrong)} in all). Set time_step to the true step, or "
                "time_step=None to make each row one step, or resample the table. If it mixes "
                "several series, name their label in id_column."
            )
        return np.rint(np.minimum(ratios, 2.0**40)).astype(np.int64)


def show(stamps: Column, row: int) -> str:
    stamp = (stamps.values if stamps.wall is None else stamps.wall)[row]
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
    """The step that explains the sorted stamps best, or None if no sequence has two."""
    if not within.any():
        return None
    if stamps.values.dtype.kind not in "mM":
        return Clock("number", _base_distance(_differences(stamps.values)[within]))
    clock = Clock("seconds", _base_distance(_differences(stamps.values)[within]))
    if stamps.values.dtype.kind == "m":
        return clock
    local = stamps.values if stamps.wall is None else stamps.wall
    if abs(clock.size / _DAY - 1) < 0.05:
        days = _days(local)
        weekends = np.diff(days).astype(np.int64) > np.busday_count(days[:-1], days[1:])
        # One absent weekend may be an outage.
        if np.is_busday(days).all() and len(np.unique(days[1:][weekends & within])) >= 2:
            return Clock("business_days", 1.0)
    if clock.size > 27 * _DAY:
        monthly = Clock("months", float(round(_base_distance(np.diff(_months(local))[within]))))
        drift, misfit = (np.mean(_off_beat(c.ratios(stamps)[within])) for c in (monthly, clock))
        # A few monthly stamps can be evenly spaced by chance; evenly spaced ones leave the date.
        if drift * monthly.size < 0.012 or drift < misfit:
            return monthly
    return clock


def _base_distance(distances: Floats) -> float:
    """The shortest distance that is common: dropped rows only add its multiples."""
    if distances.min() == distances.max():
        return float(f"{distances[0]:.12g}")
    low = np.quantile(distances, 0.1, method="lower")
    near = distances[(distances > 0.6 * low) & (distances < 1.6 * low)]
    median = float(np.quantile(near, 0.5, method="lower"))
    # Jitter and rounding cancel in a sum of successive distances, and leave a round number.
    kept = np.isin(distances, near)
    runs = 1 + np.count_nonzero(kept[1:] & ~kept[:-1])
    mean, error = float(near.mean()), 3 * float(near.std()) * np.sqrt(runs) / len(near)
    share = np.mean(np.abs(near - median) <= 1e-6 * median)
    if share > 0.9 or (share > 0.5 and abs(median - mean) <= error):
        return float(f"{median:.12g}")
    rounded = (float(f"{mean:.{digits}g}") for digits in range(1, 18))
    return next(size for size in rounded if abs(size - mean) <= error)


def _differences(values: AnyArray) -> Floats:
    if values.dtype.kind in "mM":
        if np.datetime_data(values.dtype)[0] in "MY":
            values = values.astype(f"{values.dtype.kind}8[D]")
        return np.asarray(np.diff(values) / np.timedelta64(1, "s"))
    return np.diff(values).astype(np.float64)


def _off_beat(ratios: Floats) -> Floats:
    return np.abs(ratios - np.maximum(np.rint(ratios), 1))


def _days(dates: AnyArray) -> AnyArray:
    # A stamp a moment before midnight belongs to the next day, unless days are stamped at night.
    days = dates.astype("datetime64[D]")
    late = dates - days > np.timedelta64(23 * 60 + 55, "m")
    return days if late.all() else days + late.astype("timedelta64[D]")


def _months(dates: AnyArray) -> Floats:
    month = dates.astype("datetime64[M]")
    first, following = month.astype("datetime64[D]"), (month + 1).astype("datetime64[D]")
    return np.asarray(month.astype(np.int64) + (dates - first) / (following - first))
