"""Read the single rows that a stream receives."""

from collections.abc import Mapping
from math import isnan
from typing import Any

import numpy as np

from .._typing import Floats
from .clock import Clock, show
from .columns import Column, is_pandas, read_column
from .schema import Schema, find_keys
from .source import Source, erase, gather
from .table import refuse_infinity

_NUMBERS = frozenset([float, int, np.float64])
_INFINITIES = (np.inf, -np.inf)


def read_row(row: Any, schema: Schema, time: Any = None) -> tuple[Floats, Column | None]:
    """The features of a vector, dict, Series or one-row frame, and its stamp if it has one.

    The features have shape (n_features,). ``time`` overrides any stamp in the row.
    """
    if time is None and (values := _bare_numbers(row, schema)) is not None:
        return values, None
    stamp = None
    if len(getattr(row, "shape", ())) == 2:
        row, stamp = _from_table(row, schema)
    elif is_pandas(row, "Series"):
        row, stamp = _from_series(row, schema)
    if isinstance(row, Mapping):
        row, stamp = _from_mapping(row, stamp, schema)
    cells, stamp = _feature_cells(row, stamp, schema)
    values = _as_numbers(cells, schema)
    if time is not None:
        stamp = _stamp(time, schema.day_first)
    if stamp is None or stamp.missing[0]:
        return values, None
    return values, stamp


def _from_table(table: Any, schema: Schema) -> tuple[Any, Column | None]:
    """The only row of a frame as a dict, or of an array as a list; and its stamp."""
    source = gather(table)
    if source.n_rows != 1:
        raise ValueError(f"update takes one row; got {source.n_rows}. Loop, or call filter.")
    cells = [source.column(position).values[0] for position in range(len(source.names))]
    row = dict(zip(source.names, cells, strict=True)) if source.is_frame else cells
    if source.names == list(schema.names) or schema.time_key is None:
        return row, find_keys(source, schema)[1]
    return row, None


def _from_series(series: Any, schema: Schema) -> tuple[dict[Any, Any], Column | None]:
    """A pandas row as a dict. Its name may hold the stamp, where fit found it or else last."""
    labels = series.name if isinstance(series.name, tuple) else (series.name,)
    levels = [schema.time_level, -1] if 1 < -schema.time_level <= len(labels) else [-1]
    for level in levels:
        if _is_stamp(labels[level], schema):
            return series.to_dict(), _stamp(labels[level], schema.day_first)
    return series.to_dict(), None


def _is_stamp(label: Any, schema: Schema) -> bool:
    """Dates and durations are. Numbers and text can be only if ``time_column`` names a level."""
    kind = read_column("", [_period_start(label)]).kind()
    if not isinstance(schema.time_key, tuple):
        return kind == "time"
    if kind == "number":
        return schema.clock is None or schema.clock.unit == "number"
    return kind in ("time", "time_as_text")


def _from_mapping(
    row: Mapping[Any, Any], stamp: Column | None, schema: Schema
) -> tuple[list[Any], Column | None]:
    """The cells in the order of the schema's columns, and the stamp, which the row may replace."""
    if schema.roles is not None:
        time_name, id_names, last_names = schema.roles
        if time_name in row:
            stamp = _stamp(row[time_name])
        first_names = [name for name in row if name not in (time_name, *id_names, *last_names)]
        row = {name: row.get(name) for name in first_names + last_names}
    return _by_name(row, schema), stamp


def _feature_cells(row: Any, stamp: Column | None, schema: Schema) -> tuple[Any, Column | None]:
    """One cell for each feature, from a scalar, the features alone or all the columns of fit."""
    if np.ma.isMaskedArray(row):
        row = np.ma.filled(row.astype(np.float64), np.nan)
    if isinstance(row, str) or not hasattr(row, "__len__"):
        row = [row]
    if len(row) == len(schema.names) != len(schema.features):
        if stamp is None and isinstance(schema.time_key, int):
            stamp = _stamp(row[schema.time_key], schema.day_first)
        row = [row[position] for position in schema.features]
    if len(row) != len(schema.features):
        raise ValueError(
            f"The row has {len(row)} values, but the model has {len(schema.features)} features: "
            f"{schema.feature_names[:20]}. Give one value for each, with NaN where it is missing."
        )
    return row, stamp


def _as_numbers(cells: Any, schema: Schema) -> Floats:
    """The features as floats, with labels encoded and NaN for every kind of missing."""
    if schema.labels:
        labels = {
            schema.features.index(position): known for position, known in schema.labels.items()
        }
        source = Source(np.array([list(cells)], object))
        values = source.numbers(tuple(range(len(cells))), labels, schema.missing_value)
    else:
        values = erase(np.array(read_column("row", cells).numbers(), ndmin=2), schema.missing_value)
    return refuse_infinity(values, schema.feature_names, "The row")[0]


def _bare_numbers(row: Any, schema: Schema) -> Floats | None:
    """The usual row, a list or vector with nothing to convert or refuse, is read at once."""
    cells = row.tolist() if type(row) is np.ndarray else row
    if type(cells) not in (list, tuple) or len(cells) != len(schema.features) or schema.labels:
        return None
    for cell in cells:
        if type(cell) not in _NUMBERS or cell in _INFINITIES:
            return None
    values = np.array(cells, np.float64)
    return values if isnan(schema.missing_value) else erase(values, schema.missing_value)


def steps_between(earlier: Column | None, later: Column | None, clock: Clock | None) -> int:
    """Whole steps between two stamps; one if either is unknown or rows are steps."""
    if earlier is None or later is None or clock is None:
        return 1
    wall = None if earlier.wall is None or later.wall is None else np.r_[earlier.wall, later.wall]
    pair = Column("time", np.r_[earlier.values, later.values], wall)
    if pair.values[1] <= pair.values[0]:
        raise ValueError(
            f"A stream takes rows in time order, but {show(pair, 1)} came after {show(pair, 0)}. "
            "Sort the rows, and open one stream for each sequence."
        )
    return int(clock.steps(pair, np.ones(1, bool))[0])


def _period_start(cell: Any) -> Any:
    """A pandas Period as its first instant; anything else as it is."""
    return cell.to_timestamp() if is_pandas(cell, "Period") else cell


def _stamp(cell: Any, day_first: bool | None = None) -> Column:
    """One cell as a time column of one row."""
    return read_column("time", [cell]).as_time(day_first)


def _by_name(row: Mapping[Any, Any], schema: Schema) -> list[Any]:
    """The cells in the schema's order. If fit saw no names, other keys count by position."""
    if all(isinstance(name, int) for name in schema.names) and len(row) == len(schema.names):
        order = schema.names if set(row) == set(schema.names) else row
        return [row[name] for name in order]
    unknown = [name for name in row if name not in schema.names]
    if unknown:
        raise ValueError(
            f"The row has {unknown}, which fit did not see. Use the names {schema.names[:20]}."
        )
    return [row.get(name) for name in schema.names]
