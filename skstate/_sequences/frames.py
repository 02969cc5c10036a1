"""New frames of pandas, polars or Arrow, with stamps of the type that the caller's had."""

import datetime
from importlib import import_module
from importlib.util import find_spec
from typing import Any, TypedDict

import narwhals as nw
import numpy as np

from .._typing import AnyArray
from .columns import Column, is_pandas
from .source import Source
from .zones import declared_zone, time_dtype, zone_from, zone_name


class TimeFormat(TypedDict):
    """What a `Column` forgets of the type of its stamps. It holds plain values only."""

    #: The numpy dtype to return to, if the new stamps fit it.
    dtype: str
    #: As `zone_name` gives it.
    zone: Any
    #: Whether the stamps have offsets from UTC, with or without a zone.
    aware: bool
    #: The frequency of pandas periods.
    period: str | None


def time_format(source: Source, stamps: Column) -> TimeFormat:
    dtype = time_dtype(source, stamps)
    is_date = not is_pandas(source.table, "DataFrame") and source.is_frame and dtype == nw.Date
    period = None
    if is_pandas(dtype, "PeriodDtype"):
        period = import_module("pandas").PeriodIndex([], dtype=dtype).freqstr
    return TimeFormat(
        dtype="<M8[D]" if is_date else stamps.values.dtype.str,
        zone=zone_name(declared_zone(source, stamps)),
        aware=stamps.wall is not None,
        period=period,
    )


def library_of(source: Source) -> str | None:
    """The name of the module whose frame this is, or None for an array."""
    if is_pandas(source.table, "DataFrame"):
        return "pandas"
    return nw.get_native_namespace(source.table).__name__ if source.is_frame else None


def default_library() -> str:
    """That of a frame of results for an array."""
    for name in ("pandas", "polars"):
        if find_spec(name):
            return name
    raise ImportError("A frame needs pandas or polars. Run: pip install pandas")


def write_stamps(stamps: AnyArray, form: TimeFormat, library: str | None) -> Any:
    """New stamps, dates among them in UTC, as a column of that library or else an array."""
    narrow = stamps.astype(form["dtype"])
    stamps = narrow if np.array_equal(narrow, stamps) else stamps
    zone = (form["zone"] or "UTC") if form["aware"] else None
    if library is None:
        return stamps if zone is None else aware_objects(stamps, zone_from(zone))
    if library == "pandas":
        index = import_module("pandas").Index(stamps)
        if form["period"]:
            return index.to_period(form["period"])
        return index if zone is None else index.tz_localize("UTC").tz_convert(zone)
    series = nw.new_series("time", stamps, backend=import_module(library))
    if zone is not None:
        series = series.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)
    return series.to_native()


def aware_objects(utc: AnyArray, zone: datetime.tzinfo | None) -> AnyArray:
    """Python's dates in that zone."""
    naive = utc.astype("datetime64[us]").tolist()
    return np.array([each.replace(tzinfo=datetime.UTC).astimezone(zone) for each in naive])


def build_frame(library: str, columns: list[tuple[Any, Any]], levels: list[tuple[Any, Any]]) -> Any:
    """A frame of (label, cells) pairs. The ``levels`` are pandas' index, or leading columns."""
    module = import_module(library)
    if library != "pandas":
        data = {
            str(name): cells.tolist() if _holds_objects(cells) else cells
            for name, cells in levels + columns
        }
        return nw.from_dict(data, backend=module).to_native()
    # By position, since the labels need not be unique, and by Series, which keep the dtype object.
    series = [module.Series(cells, dtype=_pandas_dtype(cells)) for _, cells in columns]
    frame = module.DataFrame(dict(enumerate(series)))
    indexes = [module.Index(cells, name=name, tupleize_cols=False) for name, cells in levels]
    if indexes:
        index = indexes[0] if len(indexes) == 1 else module.MultiIndex.from_arrays(indexes)
        frame = frame.set_axis(index) if columns else module.DataFrame(index=index)
    return frame.set_axis(module.Index([name for name, _ in columns]), axis=1)


def _holds_objects(cells: Any) -> bool:
    return isinstance(cells, np.ndarray) and cells.dtype.kind in "OU"


def _pandas_dtype(cells: Any) -> Any:
    """pandas infers the dtype of a bare array, and is held to that of any other."""
    if isinstance(cells, np.ndarray):
        return None
    return cells.dtype.numpy_dtype if type(cells.dtype).__name__ == "NumpyEADtype" else cells.dtype
