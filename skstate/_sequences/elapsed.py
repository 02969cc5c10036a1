"""Continuous time: each row is a step, and its stamp says how long after the last one it came.

Dates and durations count in seconds, and numbers in their own unit.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._runtime.user_warnings import warn
from .._typing import AnyArray, Floats
from .clock import differences, parse_step, show
from .columns import Column, read_column
from .grid import add_steps, in_fine_units
from .layout import Layout
from .packed import Packed
from .schema import ANY_STAMPS

#: What `Schema.continuous` becomes at fit, by the stamps of that table.
NO_STAMPS = "no stamps"
DATES = "dates or durations"
NUMBERS = "numbers as stamps"


def kind_of(stamps: Column | None) -> str:
    if stamps is None:
        return NO_STAMPS
    return DATES if stamps.values.dtype.kind in "mM" else NUMBERS


def check_kind(stamps: Column | None, expected: str) -> None:
    """The model's rates are for the unit of time that it was fitted in."""
    if expected == ANY_STAMPS and stamps is None:
        warn(
            "time_step is 'continuous', but there are no stamps, so the rows are taken to be one "
            "unit of time apart. Give a date index or time_column, or set time_step=None."
        )
    elif expected not in (ANY_STAMPS, kind_of(stamps)):
        raise ValueError(
            f"The model is in continuous time and has had {expected}, but here has "
            f"{kind_of(stamps)}. Give time in the same way in every call and every row."
        )


def with_elapsed(packed: Packed, layout: Layout, expected: str) -> Packed:
    """The same steps with `Packed.elapsed`."""
    check_kind(layout.time, expected)
    if layout.time is None:
        return replace(packed, elapsed=np.ones(len(packed)))
    stamps = layout.time.values
    if layout.steps is not None:
        stamps = stamps[layout.in_time_order()[0]]
    elapsed = np.append(0.0, differences(stamps))
    elapsed[packed.bounds[:-1]] = 0.0
    return replace(packed, elapsed=elapsed)


def typical_elapsed(packed: Packed) -> float:
    """The median time between distinct stamps, or 1 if there are none."""
    assert packed.elapsed is not None
    positive = packed.elapsed[packed.elapsed > 0]
    return float(np.median(positive)) if len(positive) else 1.0


def elapsed_between(earlier: Column | None, later: Column | None) -> float:
    """For a stream, whose first row has no earlier one; 1 without stamps."""
    if earlier is None or later is None:
        return 1.0
    elapsed = float(differences(np.r_[earlier.values, later.values])[0])
    if elapsed < 0:
        raise ValueError(
            f"A stream takes rows in time order, but {show(later, 0)} came after "
            f"{show(earlier, 0)}. Sort the rows, and open one stream for each sequence."
        )
    return elapsed


class FutureTimes(NamedTuple):
    """Both are of shape (n_sequences, n_steps). There are no ``stamps`` if the table has none."""

    elapsed: Floats
    stamps: AnyArray | None


def future_by_step(layout: Layout, n_steps: int, step: Any, default: float) -> FutureTimes:
    """Even steps after each sequence. ``step`` is a duration or a number, or None."""
    size = default
    if step is not None:
        clock = None
        with suppress(ValueError):
            clock = parse_step(step)
        if clock is None or clock.unit != (
            "seconds" if kind_of(layout.time) == DATES else "number"
        ):
            raise ValueError(
                f"step={step!r} does not suit X, which has {kind_of(layout.time)}. Give a fixed "
                "duration such as '10min' for dates, and a positive number otherwise."
            )
        size = clock.size
    elapsed = np.full((len(layout.last), n_steps), size)
    if layout.time is None:
        return FutureTimes(elapsed, None)
    return FutureTimes(elapsed, add_steps(_last_stamps(layout), np.arange(1, n_steps + 1), size))


def future_at(layout: Layout, times: Any) -> FutureTimes:
    """The same stamps for every sequence, or if X has dates, durations after the end of each."""
    given = read_column("times", [times] if np.ndim(times) == 0 else times)
    if layout.time is None:
        raise ValueError("X has no stamps, so times means nothing. Give n_steps.")
    if given.values.ndim != 1 or not len(given.values) or given.missing.any():
        raise ValueError("times must be a flat list of one or more stamps, with none missing.")
    given = given.as_time()
    last = _last_stamps(layout)
    stamps = np.tile(in_fine_units(given.values), (len(last), 1))
    if (last.dtype.kind, stamps.dtype.kind) == ("M", "m"):
        stamps = last + stamps
    elif (given.wall is None) != (layout.time.wall is None):
        raise ValueError("Give times a time zone if the stamps of X have one, and otherwise none.")
    if last.dtype.kind != stamps.dtype.kind and {last.dtype.kind, stamps.dtype.kind} & set("mM"):
        raise ValueError(
            f"times has the type {given.values.dtype}, but the stamps of X have "
            f"{layout.time.values.dtype}. Give both the same."
        )
    elapsed = differences(np.hstack([last, stamps]))
    if (elapsed < 0).any():
        raise ValueError(
            "times must be in order, and none may come before the end of a sequence. For the state "
            "at an earlier time, add a row with that stamp and no values, and call smooth."
        )
    return FutureTimes(elapsed, stamps)


def _last_stamps(layout: Layout) -> AnyArray:
    """Of shape (n_sequences, 1)."""
    assert layout.time is not None
    rows = layout.in_time_order()[0][layout.bounds[1:] - 1]
    return in_fine_units(layout.time.values[rows])[:, None]
