"""The pandas and polars objects that parameters and labels hold, as plain fields and back.

skops cannot save most of them, and their own pickles need not open in another version.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np

from .columns import is_pandas

Fields = dict[str, Any]


def to_fields(value: Any) -> tuple[str, Fields] | None:
    """A tag and the fields of ``value``; None if it is no such object, or they would lose some."""
    library = type(value).__module__.partition(".")[0]
    if library == "polars":
        return _polars_fields(value)
    return _pandas_fields(value) if library == "pandas" else None


def from_fields(tag: str, fields: Fields) -> Any:
    """The inverse of `to_fields`."""
    return BUILDERS[tag](import_module(tag.partition(".")[0]), **fields)


def _pandas_fields(value: Any) -> tuple[str, Fields] | None:
    pandas = sys.modules["pandas"]
    if value is pandas.NA:
        return "pandas.NA", {}
    if is_pandas(value, "Timedelta"):
        return "pandas.Timedelta", {"duration": value.to_timedelta64()}
    if is_pandas(value, "Timestamp") and value.tz is None:
        return "pandas.Timestamp", {"date": value.to_datetime64()}
    if is_pandas(value, "Period"):
        return "pandas.Period", {"ordinal": value.ordinal, "freq": value.freqstr}
    if is_pandas(value, "Interval"):
        return "pandas.Interval", {"left": value.left, "right": value.right, "closed": value.closed}
    if isinstance(value, pandas.offsets.BaseOffset):
        return "pandas.offset", {"kind": type(value).__name__, "options": _offset_options(value)}
    if is_pandas(value, "MultiIndex"):
        levels = [value.get_level_values(level) for level in range(value.nlevels)]
        return "pandas.MultiIndex", {"levels": levels}
    if is_pandas(value, "DataFrame"):
        columns = [value.iloc[:, place] for place in range(value.shape[1])]
        return "pandas.DataFrame", {"columns": columns, "names": value.columns}
    if is_pandas(value, "Series", "Index") and _is_named_by_text(value.dtype):
        fields = {"data": value.tolist(), "dtype": str(value.dtype), "name": value.name}
        if is_pandas(value, "Index"):
            return "pandas.Index", fields
        return "pandas.Series", fields | {"index": value.index}
    return None


def _offset_options(offset: Any) -> Fields:
    """The arguments that make the offset. A calendar becomes its week mask and holidays."""
    options = offset.kwds | {"n": offset.n, "normalize": offset.normalize}
    calendar = options.pop("calendar", None)
    if calendar is not None:
        if not np.array_equal(np.busdaycalendar(offset.weekmask).weekmask, calendar.weekmask):
            options["weekmask"] = "".join(str(int(is_open)) for is_open in calendar.weekmask)
        holidays = np.array(offset.holidays or calendar.holidays, "datetime64[D]")
        options["holidays"] = holidays.astype(str).tolist()
    return options


def _is_named_by_text(dtype: Any) -> bool:
    """A categorical dtype is not: it also has its categories, and their order."""
    return dtype.kind in "biufmM" or str(dtype) in ("object", "str", "string")


def _polars_fields(value: Any) -> tuple[str, Fields] | None:
    polars = sys.modules["polars"]
    if isinstance(value, polars.DataFrame):
        return "polars.DataFrame", {"data": value.get_columns()}
    if isinstance(value, polars.Series) and hasattr(polars, str(value.dtype)):
        fields = {"name": value.name, "values": value.to_list(), "dtype": str(value.dtype)}
        return "polars.Series", fields
    return None


def _build_frame(pandas: Any, columns: list[Any], names: Any) -> Any:
    return pandas.DataFrame(dict(enumerate(columns))).set_axis(names, axis=1)


def _build_offset(pandas: Any, kind: str, options: Fields) -> Any:
    offset = getattr(pandas.offsets, kind)
    if not issubclass(offset, pandas.offsets.BaseOffset):
        raise ValueError(f"The saved model is damaged: {kind!r} is no pandas offset.")
    return offset(**options)


#: Each takes the library and then the fields. The tags and fields are part of the saved format.
BUILDERS: dict[str, Callable[..., Any]] = {
    "pandas.NA": lambda pandas: pandas.NA,
    "pandas.Timedelta": lambda pandas, duration: pandas.Timedelta(duration),
    "pandas.Timestamp": lambda pandas, date: pandas.Timestamp(date),
    "pandas.Period": lambda pandas, **fields: pandas.Period(**fields),
    "pandas.Interval": lambda pandas, **fields: pandas.Interval(**fields),
    "pandas.offset": _build_offset,
    "pandas.Index": lambda pandas, **fields: pandas.Index(**fields, tupleize_cols=False),
    "pandas.MultiIndex": lambda pandas, levels: pandas.MultiIndex.from_arrays(levels),
    "pandas.Series": lambda pandas, **fields: pandas.Series(**fields),
    "pandas.DataFrame": _build_frame,
    "polars.DataFrame": lambda polars, data: polars.DataFrame(data),
    "polars.Series": lambda polars, name, values, dtype: polars.Series(
        name, values, getattr(polars, dtype)
    ),
}
