"""Build what ``transform`` returns: an array, or a frame like the caller's."""

from importlib import import_module
from typing import Any

import narwhals as nw
import numpy as np

from .._typing import AnyArray, Booleans, Floats
from .columns import MAX_EXACT, is_pandas
from .layout import Layout
from .schema import Schema

OUTPUTS = ("default", "pandas", "polars")


def write_table(
    layout: Layout, rows: Floats, names: list[Any], output: str, kept: dict[int, int]
) -> Any:
    """Wrap computed ``rows``, of shape (n_rows, n_computed), in the caller's container.

    ``kept`` maps positions in the output to input columns that go back unchanged, and ``names``
    covers both kinds. An array cannot keep their types, so with them a frame stays a frame, as
    it always does under the output "same".
    """
    source = layout.source
    stays_frame = source.is_frame and (bool(kept) or output == "same")
    if source.container == "cube" or (output in ("default", "same") and not stays_frame):
        return layout.contain(_array(source.table, rows, names, kept))
    if source.container == "table":
        return _frame(source.table, rows, names, output, kept)
    originals = source.frames or layout.contain(source.table)
    return [
        _frame(original, piece, names, output, kept)
        for original, piece in zip(originals, layout.contain(rows), strict=True)
    ]


def rewrite(layout: Layout, schema: Schema, rows: Floats) -> Any:
    """A copy of the caller's table with other values in its features."""
    return write_table(layout, rows, layout.source.names, "same", schema.kept)


def _array(original: Any, rows: Floats, names: list[Any], kept: dict[int, int]) -> AnyArray:
    """``rows``, with the kept columns of the array ``original`` among them."""
    if not kept:
        return rows
    n_columns = len(names)
    cells = original[:, list(kept.values())]
    would_round = cells.dtype.kind in "iu" and (np.abs(cells) > MAX_EXACT).any()
    merged = np.empty(
        (len(rows), n_columns), object if would_round else np.result_type(original, rows)
    )
    merged[:, list(kept)] = cells
    merged[:, np.delete(np.arange(n_columns), list(kept))] = rows
    return merged


def _frame(original: Any, rows: Floats, names: list[Any], output: str, kept: dict[int, int]) -> Any:
    """One frame, of the library that ``output`` names, or else of that of ``original``."""
    if output == "pandas" or (output != "polars" and is_pandas(original, "DataFrame")):
        return _pandas_frame(original, rows, names, kept)
    return _narwhals_frame(original, rows, names, output, kept)


def _pandas_frame(original: Any, rows: Floats, names: list[Any], kept: dict[int, int]) -> Any:
    """A pandas frame, with the index of ``original`` if that has one."""
    pandas = _library("pandas")
    from_pandas = is_pandas(original, "DataFrame")
    index = original.index if from_pandas else None
    if not kept:
        frame = pandas.DataFrame(rows, columns=names, index=index, copy=False)
    else:
        # By position, since neither the labels nor the index need be unique.
        computed = np.delete(np.arange(len(names)), list(kept))
        columns = dict(zip(computed, rows.T, strict=True))
        for position, origin in kept.items():
            cells = column_cells(original, origin)
            if isinstance(cells, nw.Series):
                cells = _to_pandas(cells)
            columns[position] = pandas.Series(getattr(cells, "array", cells), dtype=cells.dtype)
        by_position = pandas.DataFrame({at: columns[at] for at in range(len(names))}, copy=True)
        frame = by_position.set_axis(names, axis=1)
        frame.index = frame.index if index is None else index
    if from_pandas and names == list(original.columns):
        frame.columns = original.columns
    return frame


def _to_pandas(series: nw.Series[Any]) -> Any:
    """Integers with nulls become floats, unless that would lose digits."""
    cells = series.to_pandas()
    if series.dtype.is_integer() and cells.dtype.kind == "f" and cells.abs().max() >= MAX_EXACT:
        return _library("pandas").array(series.to_list(), str(series.dtype))
    return cells


def _narwhals_frame(
    original: Any, rows: Floats, names: list[Any], output: str, kept: dict[int, int]
) -> Any:
    """A polars frame if ``output`` says so, and otherwise one of the same kind as ``original``."""
    backend = _library("polars") if output == "polars" else nw.get_native_namespace(original)
    columns: dict[str, Any] = dict(zip(_computed_names(names, kept), rows.T, strict=True))
    for name, is_null in _nulls(original, columns).items():
        with_nulls = np.where(is_null, np.array(None), columns[name]).tolist()
        columns[name] = nw.new_series(name, with_nulls, nw.Float64, backend=backend)
    for position, origin in kept.items():
        cells = column_cells(original, origin)
        if isinstance(cells, np.ndarray):
            cells = cells.tolist()
        elif output == "polars":
            cells = nw.from_native(cells, series_only=True).to_polars()
        columns[names[position]] = cells.to_native() if isinstance(cells, nw.Series) else cells
    return nw.from_dict({name: columns[name] for name in names}, backend=backend).to_native()


def _nulls(original: Any, computed: dict[str, Floats]) -> dict[str, Booleans]:
    """By column, the cells that came as null, and are still missing."""
    if isinstance(original, np.ndarray) or is_pandas(original, "DataFrame"):
        return {}
    frame = nw.from_native(original, eager_only=True)
    nulls = {
        name: frame.get_column(name).is_null().to_numpy() & np.isnan(computed[name])
        for name in frame.columns
        if name in computed
    }
    return {name: cells for name, cells in nulls.items() if cells.any()}


def _computed_names(names: list[Any], kept: dict[int, int]) -> list[Any]:
    """The names of the output's columns that are not handed back from the input."""
    return [name for position, name in enumerate(names) if position not in kept]


def _library(name: str) -> Any:
    """Import an optional frame library, or say how to install it."""
    try:
        return import_module(name)
    except ImportError as error:
        raise ImportError(
            f"The output is set to {name!r}, which is not installed. Run: pip install {name}"
        ) from error


def column_cells(original: Any, position: int) -> Any:
    """One column of the input with its own dtype: an array, or a pandas or narwhals series."""
    if isinstance(original, np.ndarray):
        return original[:, position]
    if is_pandas(original, "DataFrame"):
        return original.iloc[:, position]
    frame = nw.from_native(original, eager_only=True)
    return frame.get_column(frame.columns[position])
