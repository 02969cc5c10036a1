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

_NUMBERS, _INFINITIES = frozenset([float, int, np.float64]), (np.inf, -np.inf)


def read_row(row: Any, schema: Schema, time: Any = None) -> tuple[Floats, Column | None]:
    """The features of a vector, dict, Series or one-row frame, and its stamp if it has one."""
    if time is None and (values := _bare_numbers(row, schema)) is not None:
        return values, None
    stamp, names = None, schema.names
    if len(getattr(row, "shape", ())) == 2:
        source = gather(row)
        if source.n_rows != 1:
            raise ValueError(f"update takes one row; got {source.n_rows}. Loop, or call filter.")
        cells = [source.column(position).values[0] for position in range(len(source.names))]
        row = dict(zip(source.names, cells, strict=True)) if source.is_frame else cells
        if source.names == list(names) or schema.time_key is None:
            stamp = find_keys(source, schema)[1]
    elif is_pandas(row, "Series"):
        label = row.name[-1] if isinstance(row.name, tuple) else row.name
        stamp = _stamp(label) if read_column("", [_dated(label)]).kind() == "time" else None
        row = row.to_dict()
    if isinstance(row, Mapping):
        if schema.roles is not None:
            clock, ids, last = schema.roles
            stamp = _stamp(row[clock]) if clock in row else stamp
            first = [name for name in row if name not in (clock, *ids, *last)]
            row = {name: row.get(name) for name in first + last}
        row = _by_name(row, schema)
    if np.ma.isMaskedArray(row):
        row = np.ma.filled(row.astype(np.float64), np.nan)
    if isinstance(row, str) or not hasattr(row, "__len__"):
        row = [row]
    if len(row) == len(names) != len(schema.features):
        if stamp is None and isinstance(schema.time_key, int):
            stamp = _stamp(row[schema.time_key])
        row = [row[position] for position in schema.features]
    if len(row) != len(schema.features):
        raise ValueError(
            f"The row has {len(row)} values, but the model has {len(schema.features)} features: "
            f"{schema.feature_names[:20]}. Give one value for each, with NaN where it is missing."
        )
    if schema.labels:
        labels = {schema.features.index(at): each for at, each in schema.labels.items()}
        source = Source(np.array([list(row)], object))
        values = source.numbers(tuple(range(len(row))), labels, schema.missing_value)
    else:
        values = erase(np.array(read_column("row", row).numbers(), ndmin=2), schema.missing_value)
    refuse_infinity(values, schema.feature_names, "The row")
    stamp = stamp if time is None else _stamp(time)
    return values[0], None if stamp is None or stamp.missing[0] else stamp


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


def _dated(cell: Any) -> Any:
    return cell.to_timestamp() if is_pandas(cell, "Period") else cell


def _stamp(cell: Any) -> Column:
    return read_column("time", [_dated(cell)]).as_time()


def _by_name(row: Mapping[Any, Any], schema: Schema) -> list[Any]:
    if all(isinstance(name, int) for name in schema.names) and len(row) == len(schema.names):
        return [row[name] for name in (schema.names if set(row) == set(schema.names) else row)]
    unknown = [name for name in row if name not in schema.names]
    if unknown:
        raise ValueError(
            f"The row has {unknown}, which fit did not see. Use the names {schema.names[:20]}."
        )
    return [row.get(name) for name in schema.names]
