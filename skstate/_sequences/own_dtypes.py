"""Write fills into a copy of the caller's own columns, where float64 would not do."""

from dataclasses import replace
from decimal import Decimal
from typing import Any

import narwhals as nw
import numpy as np

from .._typing import AnyArray, Booleans, Floats, Integers
from .columns import MAX_EXACT, is_pandas
from .layout import Layout
from .packed import bounds_of
from .schema import Schema
from .source import Source
from .table import Table


def split_off_own_dtypes(
    table: Table, schema: Schema, rows: Floats, preserve: bool
) -> tuple[Table, Floats, dict[int, int]]:
    """From the filled ``rows`` to the table, float columns and ``kept`` of `write_table`."""
    filled = np.isnan(table.rows) & ~np.isnan(rows)
    rows = table.with_blank_rows(rows, schema)
    places = np.flatnonzero(_needs_own_dtype(table.layout.source, schema, table.rows, preserve))
    if not len(places):
        return table, rows, schema.kept
    table = replace(table, layout=_with_fills(table.layout, schema, places, rows, filled))
    positions = [schema.features[place] for place in places]
    return table, np.delete(rows, places, axis=1), schema.kept | {at: at for at in positions}


def _needs_own_dtype(source: Source, schema: Schema, rows: Floats, preserve: bool) -> Booleans:
    """The features that are labels or would lose digits; to ``preserve``, all of a frame's."""
    needs = np.array([position in schema.labels for position in schema.features])
    for place, dtype in enumerate(_dtypes(source.table, schema.features)):
        if needs[place] or dtype == "float64":
            continue
        if preserve and source.is_frame:
            needs[place] = True
        elif dtype.startswith(("object", "decimal", "float128")):
            needs[place] = _loses_digits(source, schema.features[place], ~np.isnan(rows[:, place]))
        elif "int" in dtype:
            large = np.abs(rows[:, place]) >= MAX_EXACT
            needs[place] = _loses_digits(source, schema.features[place], large)
    return needs


def _with_fills(
    layout: Layout, schema: Schema, places: Integers, fills: Floats, filled: Booleans
) -> Layout:
    """The layout of a copy of the table, whose ``filled`` cells in those features are ``fills``.

    Both arrays are of shape (n_rows, n_features). No other cell changes.
    """

    def write(table: Any, span: slice) -> Any:
        table = _editable(table)
        for place in places:
            position = schema.features[place]
            rows = np.flatnonzero(filled[span, place])
            values: AnyArray = fills[span][rows, place]
            if position in schema.labels:
                values = schema.labels[position][values.astype(np.int64)]
            if len(rows):
                table = _scatter(table, position, rows, values, position in schema.labels)
        return table

    source = layout.source
    if source.frames is None or source.lengths is None:
        return replace(layout, source=replace(source, table=write(source.table, slice(None))))
    bounds = bounds_of(source.lengths)
    frames = [write(frame, slice(*bounds[at : at + 2])) for at, frame in enumerate(source.frames)]
    return replace(layout, source=replace(source, frames=frames))


def _dtypes(table: Any, positions: tuple[int, ...]) -> list[str]:
    """The name of each column's dtype, in lower case unless that would hide a nullable float."""
    if isinstance(table, np.ndarray):
        return [table.dtype.name] * len(positions)
    if is_pandas(table, "DataFrame"):
        names = [str(dtype) for dtype in table.dtypes]
        names = ["nullable" if name == "Float64" else name.lower() for name in names]
    else:
        names = [str(dtype).lower() for dtype in nw.from_native(table).schema.dtypes()]
    return [names[position] for position in positions]


def _loses_digits(source: Source, position: int, rows: Booleans) -> bool:
    """Whether one of those cells differs from its float64, or a decimal from that float's text."""
    if not rows.any():
        return False
    table = source.table
    if isinstance(table, np.ndarray):
        cells = table[rows, position].tolist()
    elif is_pandas(table, "DataFrame"):
        cells = table.iloc[rows, position].tolist()
    else:
        cells = nw.from_native(table, eager_only=True)[np.flatnonzero(rows), position].to_list()
    return any(
        cell != (Decimal(repr(float(cell))) if isinstance(cell, Decimal) else float(cell))
        for cell in (int(cell) if isinstance(cell, np.integer) else cell for cell in cells)
    )


def _editable(table: Any) -> Any:
    if isinstance(table, np.ndarray):
        return table.astype(object)
    return table.copy() if is_pandas(table, "DataFrame") else table


def _scatter(table: Any, position: int, rows: Integers, values: AnyArray, are_labels: bool) -> Any:
    """Set those cells of an `_editable` table, and return it."""
    if isinstance(table, np.ndarray):
        table[rows, position] = values
        return table
    if is_pandas(table, "DataFrame"):
        table.isetitem(position, _scatter_pandas(table.iloc[:, position], rows, values, are_labels))
        return table
    frame = nw.from_native(table, eager_only=True)
    series = frame.get_column(frame.columns[position])
    dtype = series.dtype
    if not are_labels:
        cells = _as_dtype(values, str(dtype).lower(), getattr(dtype, "scale", None))
        return frame.with_columns(series.scatter(rows.tolist(), cells)).to_native()
    cells = series.to_list()
    for row, label in zip(rows, values, strict=True):
        cells[row] = str(label)
    filled = nw.new_series(series.name, cells, nw.String, backend=frame.implementation)
    if dtype in (nw.Categorical, nw.Enum, nw.String):  # and not an empty column of another type
        own = series.to_native()
        own_dtype = own.dtype if frame.implementation.is_polars() else own.type
        filled = nw.from_native(filled.to_native().cast(own_dtype), series_only=True)
    return frame.with_columns(filled.alias(series.name)).to_native()


def _scatter_pandas(series: Any, rows: Integers, values: AnyArray, are_labels: bool) -> Any:
    cells = values.tolist()
    if not are_labels:
        scale = getattr(getattr(series.dtype, "pyarrow_dtype", None), "scale", None)
        cells = _as_dtype(values, str(series.dtype).lower(), scale)
    elif hasattr(series, "cat"):
        known = series.cat.categories
        series = series.cat.add_categories([c for c in dict.fromkeys(cells) if c not in known])
    elif series.dtype.kind == "f":  # an empty column of text reads as numbers
        series = series.astype(object)
    array = series.array.copy()
    array[rows] = cells
    return type(series)(array, series.index, series.dtype)


def _as_dtype(values: Floats, dtype: str, decimal_scale: int | None) -> list[Any]:
    """The nearest values that the dtype of that lower-case name can hold."""
    name = dtype.partition("[")[0]
    if name.startswith("bool"):
        return list(map(bool, values > 0.5))
    if name.startswith(("int", "uint")):
        limits = np.iinfo(name.replace("128", "64"))
        return [min(max(round(value), limits.min), limits.max) for value in values.tolist()]
    if decimal_scale is not None:
        return [Decimal(f"{value:.{decimal_scale}f}") for value in values]
    return list(values.tolist())
