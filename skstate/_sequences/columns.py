"""One column of any container as a numpy array, and what it holds: numbers, labels or time."""

import datetime
import re
import sys
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any, Literal

import narwhals as nw
import numpy as np

from .._typing import AnyArray, Booleans, Floats, Integers
from .date_text import EMPTY, MONTH_NUMBERS, read_dates

Kind = Literal["number", "time", "text", "number_as_text", "quantity_as_text", "time_as_text"]

#: What a column of text holds is judged on about this many of its cells, evenly spaced.
_SAMPLE_SIZE = 500
#: Up to here, every integer is a float64.
MAX_EXACT = 2.0**53

_NUMBER = re.compile(r"[-+\u2212<>]?[\d.,'\s]*\d([eE][-+]?\d+)?\s*%?")
_QUANTITY = re.compile(
    r"[-+]?[$€£¥]\s*[-+]?[\d.,]+|[-+]?[\d.,]*\d\s*[$€£¥°µ%a-zA-Z][^\s\d]{0,7}\d?"
)
_MONTH = f"({'|'.join(MONTH_NUMBERS)})"
_TIME = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}([T\s].*)?|\d{1,2}:\d\d.*|\d{4}(-\d\d|-?Q\d)"
    rf"|(\w+,?[-\s]){{0,2}}{_MONTH}\.?[-\s]+\d.*",
    re.IGNORECASE,
)
_PATTERNS: dict[Kind, re.Pattern[str]] = {
    "time_as_text": _TIME,
    "number_as_text": _NUMBER,
    "quantity_as_text": _QUANTITY,
}
_ISO_TIME = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?)?")
_ISO_TIME_WITH_ZONE = re.compile(_ISO_TIME.pattern + r"(Z|[-+]\d\d:\d\d)")


def is_pandas(value: object, *class_names: str) -> bool:
    """Test the type without importing pandas, which is optional."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, tuple(getattr(pandas, n) for n in class_names))


def is_marker(cells: AnyArray, marker: float) -> Booleans:
    """Which cells equal the number that the caller uses for missing."""
    with np.errstate(over="ignore"):  # a float32 table holds the nearest float32 to the marker
        return np.asarray((cells == marker) | (cells == float(np.float32(marker))))


@dataclass(frozen=True)
class Column:
    """A column's cells. Every array has shape (n_rows,).

    Dates with a time zone are in UTC, and ``wall`` has their local time.
    """

    name: Any
    values: AnyArray
    wall: AnyArray | None = None
    #: Whether the container's dtype is categorical, and whether it is a string type.
    categorical: bool = False
    declared_text: bool = False
    #: What `codes` returns, if the container knew it already.
    numbered: Integers | None = None
    #: For dates that were text, as in `Dates`.
    day_first: bool | None = None

    @property
    def local(self) -> AnyArray:
        """The cells, with dates in their own time zone."""
        return self.values if self.wall is None else self.wall

    @property
    def missing(self) -> Booleans:
        """Which cells are NaN, NaT, None or null."""
        if self.numbered is not None:
            return self.numbered < 0
        if self.values.dtype.kind == "O" and "pandas" in sys.modules:
            return np.asarray(sys.modules["pandas"].isna(self.values))
        unequal = self.values != self.values
        if self.values.dtype.kind == "O":
            unequal |= np.equal(self.values, np.array(None))
        return np.asarray(unequal)

    def take(self, rows: Integers) -> "Column":
        """The column at the given rows, in their order."""
        wall = None if self.wall is None else self.wall[rows]
        return Column(self.name, self.values[rows], wall, self.categorical, self.declared_text)

    def without(self, marker: float) -> "Column":
        """Labels that equal the marker become missing."""
        if np.isnan(marker):
            return self
        cells = np.where(self.missing, np.array(None), self.values.astype(object))
        cells[is_marker(cells, marker)] = None
        return Column(self.name, cells, None, self.categorical, self.declared_text)

    def kind(self) -> Kind:
        """What the cells hold. Text is told apart by what at least half of it looks like."""
        if self.categorical:
            return "text"
        if self.values.dtype.kind in "biufc":
            return "number"
        if self.values.dtype.kind in "mM":
            return "time"
        present = self.values[~self.missing]
        if self.declared_text and not len(present):
            return "text"
        types = set(map(type, present))
        if all(issubclass(each, (Real, Decimal, np.bool_)) for each in types):
            return "number"
        # Distinct values, so that a frequent "n/a" does not hide a column of numbers.
        sample = {str(cell).strip() for cell in _sample(present)}
        for kind, pattern in _PATTERNS.items():
            matches = [cell for cell in sample if pattern.fullmatch(cell)]
            if 2 * len(matches) >= len(sample):
                return kind
        return "text"

    def example(self) -> str:
        """A cell to show in a message: one that is no plain number, if there is one."""
        present = self.values[~self.missing]
        for cell in present:
            try:
                float(str(cell).strip() or 0)
            except (TypeError, ValueError):
                return repr(str(cell))
        return repr(str(present[0])) if len(present) else "nothing"

    def numbers(self) -> Floats:
        """The cells as floats, with NaN where missing.

        Text is refused, unless it is plain numbers that only blank cells have kept from being read.
        """
        if self.values.dtype.kind == "c":
            raise ValueError(
                f"Complex data not supported: split column {self.name!r} into its real and "
                "imaginary parts."
            )
        if self.values.dtype.kind in "biuf":
            return self.values.astype(np.float64, copy=False)
        missing = self.missing
        if missing.all():
            return np.full(len(missing), np.nan)
        if self.kind() != "number":
            blank = np.array([isinstance(cell, str) and not cell.strip() for cell in self.values])
            if blank.any() and not self.categorical:
                with suppress(ValueError, TypeError):
                    return np.where(missing | blank, np.nan, self.values).astype(np.float64)
            raise ValueError(
                f"Column {self.name!r} should hold numbers but holds values such as "
                f"{self.example()}. Convert it: read_csv takes decimal=',', thousands= and "
                "na_values=. If these are labels, name the column in id_column, give it a "
                "categorical dtype or drop it."
            )
        return np.where(missing, np.nan, self.values).astype(np.float64)

    def codes(self) -> Integers:
        """One integer per distinct label, and -1 where the label is missing."""
        if self.numbered is not None:
            return self.numbered
        if "pandas" in sys.modules and self.values.dtype.kind == "O":
            return np.asarray(sys.modules["pandas"].factorize(self.values)[0])
        values = self.values.astype(str) if self.values.dtype.kind == "O" else self.values
        return np.where(self.missing, -1, np.unique(values, return_inverse=True)[1])

    def distinct(self) -> AnyArray:
        """The labels that occur, sorted."""
        labels = self.values[self._factorize()[0]]
        try:
            return np.sort(labels)
        except TypeError:
            return labels[np.argsort(labels.astype(str))]

    def encode(self, labels: AnyArray) -> Floats:
        """The place of each cell among ``labels``: -1 if it is none of them, NaN if missing."""
        first_rows, codes = self._factorize()
        places = {label: place for place, label in enumerate(labels.tolist())}
        known = [places.get(label, -1) for label in self.values[first_rows].tolist()]
        return np.array([*known, np.nan])[codes]

    def _factorize(self) -> tuple[Integers, Integers]:
        """The first row of each distinct label, and each cell's index among them, or -1."""
        distinct, first_rows, codes = np.unique(
            self.codes(), return_index=True, return_inverse=True
        )
        if distinct[0] < 0:  # the code of the missing cells
            return first_rows[1:], codes - 1
        return first_rows, codes

    def plain(self) -> "Column":
        """With any dates as numpy's, be they categories, periods, intervals or numpy's scalars."""
        if self.values.dtype.kind != "O":
            return Column(self.name, self.values, self.wall)
        present = self.values[~self.missing][:1]
        if any(
            isinstance(cell, np.generic) or is_pandas(cell, "Period", "Interval")
            for cell in present
        ):
            return _from_objects(self.name, np.fromiter(map(_first_instant, self.values), object))
        return _from_objects(self.name, self.values)

    def as_time(self, day_first: bool | None = None) -> "Column":
        """The column as dates, durations or numbers. ``day_first`` goes to `read_dates`."""
        if self.values.dtype.kind in "mMi":
            return self
        column = self.plain()
        kind = column.kind()
        if kind == "time":
            return column
        if kind == "number":
            numbers = column.numbers()
            if np.isinf(numbers).any():
                raise ValueError(f"Time column {self.name!r} holds infinity. Drop those rows.")
            return Column(self.name, numbers)
        text = np.where(self.missing, EMPTY, self.values).astype(str)
        sample = _sample(text[text != EMPTY])
        with suppress(ValueError):  # ISO 8601 is read much faster
            if all(_ISO_TIME.fullmatch(cell) for cell in sample):
                return Column(self.name, text.astype("datetime64[us]"))
            if all(_ISO_TIME_WITH_ZONE.fullmatch(cell) for cell in sample):
                return _parse_with_zone(self.name, text)
        if kind == "number_as_text" and not np.char.isdigit(text[text != EMPTY]).all():
            return Column(self.name, column.numbers()).as_time()
        dates = read_dates(self.name, text, day_first)
        if dates.has_zone:
            return replace(_parse_with_zone(self.name, dates.text), day_first=dates.day_first)
        return Column(self.name, dates.text.astype("datetime64[us]"), day_first=dates.day_first)


def _first_instant(cell: Any) -> Any:
    """That of a period or an interval, and numpy's date or duration as Python's."""
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return cell.astype(f"{cell.dtype.kind}8[us]").item()
    if is_pandas(cell, "Period"):
        return cell.to_timestamp()
    return cell.left if is_pandas(cell, "Interval") else cell


def read_column(name: Any, cells: Any) -> Column:
    """Read a pandas, polars or arrow series, a pandas index, an array or a list."""
    if is_pandas(cells, "Series", "Index", "Categorical"):
        return _from_pandas(name, cells)
    plain = isinstance(cells, np.ndarray | list | tuple)
    series = cells if plain else nw.from_native(cells, series_only=True, pass_through=True)
    if isinstance(series, nw.Series):
        return _from_narwhals(name, series)
    values = exact_array(cells)
    if np.ma.is_masked(cells):
        values = np.where(np.ma.getmaskarray(cells), np.array(None), values.astype(object))
    elif values.dtype.kind in "US" and not isinstance(cells, np.ndarray):
        values = np.array(cells, dtype=object)  # or else a NaN among strings becomes "nan"
    return _from_objects(name, values) if values.dtype.kind == "O" else Column(name, values)


def exact_array(cells: Any) -> AnyArray:
    """``numpy.asarray``, but with objects for a StringDType, and for integers that would round."""
    values = np.asarray(cells)
    if values.dtype.kind == "T":
        return values.astype(object)
    if isinstance(cells, list | tuple) and _may_have_rounded(values):
        objects = np.array(cells, dtype=object)
        return (
            objects
            if any(type(cell) is int and abs(cell) > MAX_EXACT for cell in objects.flat)
            else values
        )
    return values


def _may_have_rounded(values: AnyArray) -> bool:
    """Whether these are floats so large that they could stand for several integers."""
    return values.dtype.kind == "f" and bool((np.abs(values) >= MAX_EXACT).any())


def _sample(cells: AnyArray) -> AnyArray:
    """Evenly spaced cells, at most `_SAMPLE_SIZE` of them."""
    return cells[:: len(cells) // _SAMPLE_SIZE + 1]


def _parse_with_zone(name: Any, text: AnyArray) -> Column:
    """Parse ISO 8601 stamps that end in "Z" or in an offset from UTC such as "-05:00"."""
    text = np.char.replace(np.where(text == "NaT", "NaTZ", text), "Z", "+00:00")
    east_stamp, plus_sign, east_offset = np.moveaxis(np.char.rpartition(text, "+"), -1, 0)
    west_stamp, _, west_offset = np.moveaxis(np.char.rpartition(text, "-"), -1, 0)
    west = plus_sign == ""
    wall = np.where(west, west_stamp, east_stamp).astype("datetime64[us]")
    hhmm = np.char.replace(np.where(west, west_offset, east_offset), ":", "").astype(np.int64)
    minutes = np.where(west, -1, 1) * (hhmm // 100 * 60 + hhmm % 100)
    return Column(name, wall - minutes.astype("timedelta64[m]"), wall)


def _from_objects(name: Any, values: AnyArray) -> Column:
    """Give Python dates and durations a numpy dtype, and leave other objects as they are."""
    column = Column(name, values)
    if values.ndim != 1:
        return column
    missing = column.missing
    types = set(map(type, values[~missing]))
    for python_type, dtype in [(datetime.date, "datetime64"), (datetime.timedelta, "timedelta64")]:
        if types and all(issubclass(each, python_type) for each in types):
            cells = np.where(missing, np.array(None), values)
            if getattr(values[~missing][0], "tzinfo", None) is None:
                return Column(name, cells.astype(f"{dtype}[us]"))
            wall = np.array([cell and cell.replace(tzinfo=None) for cell in cells], "M8[us]")
            offset = np.array([cell and cell.utcoffset() for cell in cells], "m8[us]")
            return Column(name, wall - offset, wall)
    return column


def _from_pandas(name: Any, cells: Any) -> Column:
    """Read a Series, an Index or a Categorical. A period becomes its first instant."""
    pandas = sys.modules["pandas"]
    dtype = cells.dtype
    if isinstance(dtype, pandas.CategoricalDtype):
        codes = pandas.factorize(cells)[0]
        values = np.asarray(cells)
        if dtype.categories.dtype.kind in "iu" and _may_have_rounded(values):
            distinct = pandas.Categorical(cells)
            values = np.array([*distinct.categories.tolist(), None], object)[distinct.codes]
        return Column(name, values, categorical=True, numbered=codes)
    if isinstance(dtype, pandas.PeriodDtype):
        return Column(name, pandas.PeriodIndex(cells).to_timestamp().to_numpy())
    if dtype.kind == "M":
        dates = pandas.DatetimeIndex(cells)
        if dates.tz is None:
            return Column(name, dates.to_numpy())
        return Column(name, dates.tz_convert(None).to_numpy(), dates.tz_localize(None).to_numpy())
    if dtype.kind == "m":
        return Column(name, pandas.TimedeltaIndex(cells).to_numpy())
    if dtype.kind in "biuf" and cells.hasnans:
        values = cells.to_numpy(dtype=np.float64, na_value=np.nan)
        if dtype.kind in "iu" and _may_have_rounded(values):
            values = np.where(np.isnan(values), np.array(None), np.array(cells.tolist(), object))
        return Column(name, values)
    if dtype.kind in "biufc":
        return Column(name, cells.to_numpy(dtype=getattr(dtype, "numpy_dtype", None)))
    if isinstance(dtype, pandas.StringDtype):  # far faster than making a string of every cell
        codes, labels = pandas.factorize(cells)
        values = np.append(labels.to_numpy(dtype=object), np.array(None))[codes]
        return Column(name, values, declared_text=True, numbered=codes)
    return _from_objects(name, cells.to_numpy(dtype=object))


def _from_narwhals(name: Any, series: nw.Series[Any]) -> Column:
    """Read a polars or arrow series."""
    dtype = series.dtype
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        wall = series.dt.replace_time_zone(None).to_numpy()
        utc = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return Column(name, utc, wall)
    if dtype in (nw.Decimal, nw.Boolean):
        series = series.cast(nw.Float64)
    if dtype.is_nested():
        raise ValueError(f"Column {name!r} has the nested type {dtype}. Unnest it or drop it.")
    categorical = dtype in (nw.Categorical, nw.Enum)
    if categorical and series.implementation.is_pyarrow():
        # Converted as they are, a dictionary's nulls would become its last label.
        native = series.to_native()
        series = nw.from_native(native.cast(native.type.value_type), series_only=True)
    if dtype in (nw.Int128, nw.UInt128):  # NumPy has no such type
        cells = series.to_list()
        values = exact_array([np.nan if cell is None else cell for cell in cells])
    else:
        values = series.to_numpy()
    if series.dtype.is_integer() and _may_have_rounded(values):
        values = np.array(series.to_list(), object)
    return Column(name, values, categorical=categorical, declared_text=dtype == nw.String)
