"""Dates that are written as text, and have only one reading."""

import datetime
import re
from typing import Any, NamedTuple, NoReturn

import numpy as np

from .._typing import AnyArray

#: Not from `calendar`, whose names follow the locale.
MONTHS = "january february march april may june july august september october november december"
N_MONTHS = 12
#: By the whole name or its first three letters or more.
MONTH_NUMBERS = {
    name[:length]: number
    for number, name in enumerate(MONTHS.split(), 1)
    for length in range(3, len(name) + 1)
}
_STAMP = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]*\s+)?(?P<date>[^:]+?)"
    r"(?:(?:t|,?\s+)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?P<fraction>\.\d+)?)?"
    r"\s*(?P<half>[ap]m)?\s*(?P<zone>z|utc|gmt|[-+]\d\d:?\d\d)?)?"
)
_SEPARATOR = re.compile(r"(?:(?<=\d)(?:st|nd|rd|th))?[-/.,\s]+")
#: What `read_dates` gives for an empty cell.
EMPTY = "NaT"


class Dates(NamedTuple):
    """A column of stamps."""

    #: (n_rows,): as ISO 8601, either all with an offset from UTC or all without.
    text: AnyArray
    has_zone: bool
    #: Whether the day came before the month, in dates that end in their year; None without those.
    day_first: bool | None


class _Parts(NamedTuple):
    year: int
    #: The month and the day, or if ``is_open``, those two in either order.
    first: int
    second: int
    is_open: bool
    #: ISO 8601's text for each, or "" for no zone.
    time: str
    zone: str


def read_dates(name: Any, cells: AnyArray, day_first: bool | None) -> Dates:
    """``day_first`` holds unless a cell shows the order. Raises for the first cell at fault."""
    rows = cells.tolist()

    def refuse(cell: str, problem: str, cure: str) -> NoReturn:
        place = f"{cell!r} in row {rows.index(cell)}"
        raise ValueError(f"Time column {name!r} holds {place}, which {problem}. {cure}")

    parse = "Parse the column first, as in pandas.to_datetime(column, format='%d/%m/%Y')."
    parsed = {}
    for cell in dict.fromkeys(rows):
        if cell.strip() and cell != EMPTY:
            parts = _split(cell)
            if parts is None and any(map(str.isdigit, cell)):
                refuse(cell, "is no date, or could be read in several ways", parse)
            if parts is None:
                refuse(cell, "is no date", "Drop that row, or correct the cell.")
            parsed[cell] = parts
    open_ones = {cell: parts for cell, parts in parsed.items() if parts.is_open}
    for parts in open_ones.values():
        if max(parts.first, parts.second) > N_MONTHS:
            day_first = parts.first > N_MONTHS
            break
    has_zone = bool(parsed) and bool(next(iter(parsed.values())).zone)
    written = {}
    for cell, (year, month, day, is_open, time, zone) in parsed.items():
        if is_open and day_first is None and month != day:
            refuse(cell, "could be read in several ways", parse)
        if is_open and day_first:
            month, day = day, month
        if bool(zone) != has_zone:
            refuse(cell, "differs from the first in having an offset from UTC or none", parse)
        try:
            written[cell] = f"{datetime.date(year, month, day)}T{time}{zone}"
        except ValueError:
            refuse(cell, "is no date in the order that the others have", parse)
    return Dates(np.array([written.get(cell, EMPTY) for cell in rows]), has_zone, day_first)


def _split(cell: str) -> _Parts | None:
    """None unless it has a year of four digits, and a month."""
    match = _STAMP.fullmatch(cell.strip().lower())
    if match is None:
        return None
    fields = _SEPARATOR.split(match["date"].strip("."))
    years = [each for each in (fields[0], fields[-1]) if len(each) == 4 and each.isdecimal()]
    if len(years) != 1 or len(fields) not in (2, 3):
        return None
    others = [each for each in fields if each != years[0]]
    named = [MONTH_NUMBERS[each] for each in others if each in MONTH_NUMBERS]
    numbers = [int(each) for each in others if each.isdecimal() and len(each) <= 2]
    time = _time_of_day(match)
    if len(named) > 1 or len(named + numbers) < len(others) or time is None:
        return None
    first, second, *_ = [*named, *numbers, 1]
    is_open = len(numbers) == 2 and fields[-1] == years[0]
    zone = match["zone"] or ""
    zone = "Z" if zone.isalpha() else zone and f"{zone[:3]}:{zone[-2:]}"
    return _Parts(int(years[0]), first, second, is_open, time, zone)


def _time_of_day(match: re.Match[str]) -> str | None:
    hour, minute, second = (int(match[name] or 0) for name in ("hour", "minute", "second"))
    if hour > (12 if match["half"] else 23) or max(minute, second) > 59:
        return None
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "pm")
    return f"{hour:02}:{minute:02}:{second:02}{match['fraction'] or ''}"
