"""Signs that a table was read from its file with the wrong options."""

import re
from typing import Any

import numpy as np

from .._runtime.user_warnings import warn
from .._typing import AnyArray, Floats
from .clock import show
from .columns import Column
from .source import Source

#: What loggers write for a missing value: -200, -1000, 999, -9999, -99.9 and the like.
_MARKER = re.compile(r"-[1-9]00+|-?999+(\.9+)?|-99(\.9+)?")
_DAY = np.timedelta64(1, "D")


def refuse_misread_frame(source: Source) -> None:
    """A line that was not split, or a header that was taken for a row."""
    names = source.names if source.is_frame else []
    if len(names) == 1 and isinstance(names[0], str):
        for separator in (mark for mark in ";\t,|" if mark in names[0]):
            if _was_not_split(source.column(0), separator):
                raise ValueError(
                    f"The only column, {names[0][:60]!r}, holds several, with {separator!r} "
                    f"between them. Read the file with sep={separator!r}"
                    + ", and decimal=',' if its numbers look like 2,6" * (separator != ",")
                    + ". If its cells are labels, give it a categorical dtype."
                )
    for position, name in enumerate(names):
        if (
            isinstance(name, int)
            and source.n_rows > 20
            and _starts_with_a_name(source.column(position))
        ):
            raise ValueError(
                f"Column {name!r} holds numbers, but starts with "
                f"{source.column(position).example()}. If the first row is the header, read the "
                "file with header=0."
            )


def _was_not_split(column: Column, separator: str) -> bool:
    """Decimal commas may have moved the start of each line into the index, and left its end."""
    cells = column.values[:50][~column.missing[:50]]
    return not column.categorical and any(separator in str(cell) for cell in cells)


def _starts_with_a_name(column: Column) -> bool:
    if column.values.dtype.kind != "O" or column.categorical:
        return False
    first, rest = (Column(column.name, cells).kind() for cells in np.split(column.values[:50], [1]))
    return first == "text" and rest == "number_as_text"


def warn_of_markers(rows: Floats, names: list[Any], what: str = "X") -> None:
    """A round number, repeated, that lies far outside the rest of its column."""
    for name, column in zip(names, rows.T, strict=True):
        for extreme in (np.fmin.reduce(column), np.fmax.reduce(column)):
            if not _MARKER.fullmatch(f"{extreme:.12g}"):
                continue
            rest = column[(column != extreme) & ~np.isnan(column)]
            count = np.count_nonzero(column == extreme)
            if (
                count > 1
                and len(np.unique(rest[:1000])) >= 10
                and np.abs(rest - extreme).min() > np.ptp(rest) / 2
            ):
                return warn(
                    f"Column {name!r} of {what} holds {extreme:g} in {count:,} rows, far from its "
                    f"other values, {rest.min():g} to {rest.max():g}. If that means missing, set "
                    f"missing_values={extreme:g}, or give read_csv na_values={extreme:g}."
                )


def warn_of_swapped_dates(stamps: Column) -> None:
    """Leaps of a month, between rows as they came, that vanish if day and month change places."""
    dates = stamps.values if stamps.wall is None else stamps.wall
    if dates.dtype.kind != "M" or np.datetime_data(dates.dtype)[0] in "YMW":
        return
    distances = np.abs(np.diff(dates))
    leaps = np.flatnonzero(distances > 16 * _DAY)
    if not 3 <= len(leaps) < np.count_nonzero(distances) / 2:
        return
    mended = leaps[np.abs(_swapped(dates[leaps + 1]) - _swapped(dates[leaps])) <= 4 * _DAY]
    if len(mended) >= max(3, len(leaps) / 2):
        warn(
            f"The stamps leap from {show(stamps, mended[0])} to {show(stamps, mended[0] + 1)}, but "
            "would run on with day and month swapped. If they were read in the wrong order, "
            "give pandas.to_datetime the format=, such as '%d/%m/%Y'."
        )


def _swapped(dates: AnyArray) -> AnyArray:
    year, month, day = (dates.astype(f"datetime64[{unit}]") for unit in "YMD")
    n_months, n_days = (month - year).astype(np.int64), (day - month).astype(np.int64)
    other = (year.astype(month.dtype) + n_days).astype(day.dtype) + n_months
    return np.where(n_days < 12, other + (dates - day), dates)
