"""Signs that a table was read from its file with the wrong options, or reordered since."""

import re
from typing import Any

import numpy as np

from .._runtime.user_warnings import warn
from .._typing import AnyArray, Booleans, Floats, Integers
from .clock import show
from .columns import Column, is_pandas
from .source import Source

#: What loggers write for a missing value: -200, -1000, 999, -9999, -99.9 and the like.
_MARKER = re.compile(r"-[1-9]00+|-?999+(\.9+)?|-99(\.9+)?")
#: A marker stands out only in a column of measurements, taken to be one with at least so many
#: distinct values among so many of its first cells.
_MIN_DISTINCT_VALUES = 10
_DISTINCT_SAMPLE_SIZE = 1000
#: Signs of a wrong separator or header are looked for in this many rows.
_N_HEAD_ROWS = 50
#: A table of at most this many rows is too short to tell a header from a label.
_SHORT_TABLE_ROWS = 20
#: With day and month swapped, the next day reads as a month on. A jump is over half of that.
_MIN_JUMP = np.timedelta64(16, "D")
#: Swapping them back explains a jump if at most this remains, as after a long weekend.
_MAX_REMAINING_JUMP = np.timedelta64(4, "D")
#: Fewer explained jumps than this may be chance.
_MIN_JUMPS = 3
#: A shuffled index falls at half of its rows. From so many rows, chance keeps it within these.
_MIN_SHUFFLED_ROWS = 50
_SHUFFLED_FALLS = (0.35, 0.65)


def refuse_misread_frame(source: Source) -> None:
    """Raise for a line that was not split, or a header that was taken for a row."""
    if source.is_frame:
        _refuse_unsplit_lines(source)
        _refuse_header_as_row(source)


def _refuse_unsplit_lines(source: Source) -> None:
    """Raise if the only column has a separator in its name and in its cells."""
    names = source.names
    if len(names) != 1 or not isinstance(names[0], str):
        return
    for separator in ";\t,|":
        if separator in names[0] and _was_not_split(source.column(0), separator):
            cure = f"Read the file with sep={separator!r}"
            if separator != ",":
                cure += ", and decimal=',' if its numbers look like 2,6"
            raise ValueError(
                f"The only column, {names[0][:60]!r}, holds several, with {separator!r} "
                f"between them. {cure}. If its cells are labels, give it a categorical dtype."
            )


def _refuse_header_as_row(source: Source) -> None:
    """Raise if a numbered column has a name in its first cell."""
    if source.n_rows <= _SHORT_TABLE_ROWS:
        return
    for position, name in enumerate(source.names):
        if isinstance(name, int) and _starts_with_a_name(source.column(position)):
            raise ValueError(
                f"Column {name!r} holds numbers, but starts with "
                f"{source.column(position).example()}. If the first row is the header, read the "
                "file with header=0."
            )


def _was_not_split(column: Column, separator: str) -> bool:
    """Decimal commas may have moved the start of each line into the index, and left its end."""
    cells = column.values[:_N_HEAD_ROWS][~column.missing[:_N_HEAD_ROWS]]
    return not column.categorical and any(separator in str(cell) for cell in cells)


def _starts_with_a_name(column: Column) -> bool:
    """Whether the first cell is text, and those below it are numbers written as text."""
    if column.values.dtype.kind != "O" or column.categorical:
        return False
    first = Column(column.name, column.values[:1])
    rest = Column(column.name, column.values[1:_N_HEAD_ROWS])
    return first.kind() == "text" and rest.kind() == "number_as_text"


def warn_of_shuffled_rows(source: Source, rows: Integers, within: Booleans) -> None:
    """Of a table without time. ``rows`` are by sequence, and ``within`` as from `sort_rows`."""
    index = source.table.index if is_pandas(source.table, "DataFrame") else None
    if index is None or index.dtype.kind not in "iu" or within.sum() < _MIN_SHUFFLED_ROWS:
        return
    labels = np.asarray(index)[rows]
    if _SHUFFLED_FALLS[0] < np.mean((labels[1:] < labels[:-1])[within]) < _SHUFFLED_FALLS[1]:
        warn(
            "The index of X is shuffled, as by train_test_split or a halving search, but rows are "
            "taken as consecutive steps. Split without shuffling, as SequenceKFold does, or give "
            "time_column. If the rows are in order, call reset_index(drop=True)."
        )


def check_column_order(labels: list[Any], at_fit: tuple[Any, ...]) -> None:
    """For the labels that scikit-learn does not check, because they are not text."""
    places = {label: place for place, label in enumerate(at_fit)}
    if tuple(labels) == at_fit or all(
        places.get(label, at) == at for at, label in enumerate(labels)
    ):
        return
    message = (
        f"X has the columns {labels[:20]}, but fit had {list(at_fit[:20])}, and they are matched "
        "by position. Give them in that order, or pass X.to_numpy() if the order is right."
    )
    # Positions may be those of an array, which says nothing of a frame's labels.
    if set(labels) == set(at_fit) and at_fit != tuple(range(len(at_fit))):
        raise ValueError(message)
    warn(message)


def warn_of_markers(rows: Floats, names: list[Any], what: str = "X") -> None:
    """Warn once of a round number, repeated, that lies far outside the rest of its column."""
    for name, column in zip(names, rows.T, strict=True):
        for extreme in (np.fmin.reduce(column), np.fmax.reduce(column)):
            if not _MARKER.fullmatch(f"{extreme:.12g}"):
                continue
            rest = column[(column != extreme) & ~np.isnan(column)]
            n_marked = np.count_nonzero(column == extreme)
            if (
                n_marked > 1
                and len(np.unique(rest[:_DISTINCT_SAMPLE_SIZE])) >= _MIN_DISTINCT_VALUES
                and np.abs(rest - extreme).min() > np.ptp(rest) / 2
            ):
                warn(
                    f"Column {name!r} of {what} holds {extreme:g} in {n_marked:,} rows, far from "
                    f"its other values, {rest.min():g} to {rest.max():g}. If that means missing, "
                    f"set missing_values={extreme:g}, or give read_csv na_values={extreme:g}."
                )
                return


def warn_of_swapped_dates(stamps: Column) -> None:
    """Warn of jumps of a month, between rows as they came, that vanish if day and month swap."""
    dates = stamps.local
    if dates.dtype.kind != "M" or np.datetime_data(dates.dtype)[0] in "YMW":
        return
    distances = np.abs(np.diff(dates))
    jumps = np.flatnonzero(distances > _MIN_JUMP)
    if not _MIN_JUMPS <= len(jumps) < np.count_nonzero(distances) / 2:
        return
    remaining = np.abs(_swap_day_and_month(dates[jumps + 1]) - _swap_day_and_month(dates[jumps]))
    explained = jumps[remaining <= _MAX_REMAINING_JUMP]
    if len(explained) >= max(_MIN_JUMPS, len(jumps) / 2):
        row = explained[0]
        warn(
            f"The stamps leap from {show(stamps, row)} to {show(stamps, row + 1)}, but "
            "would run on with day and month swapped. If they were read in the wrong order, "
            "give pandas.to_datetime the format=, such as '%d/%m/%Y'."
        )


def _swap_day_and_month(dates: AnyArray) -> AnyArray:
    """The dates read the other way round. One after the 12th of its month stays as it is."""
    year, month, day = (dates.astype(f"datetime64[{unit}]") for unit in "YMD")
    n_months = (month - year).astype(np.int64)
    n_days = (day - month).astype(np.int64)
    swapped = (year.astype(month.dtype) + n_days).astype(day.dtype) + n_months
    return np.where(n_days < 12, swapped + (dates - day), dates)
