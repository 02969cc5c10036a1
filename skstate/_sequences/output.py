"""Build what ``transform`` returns: an array, or a frame like the caller's."""

from importlib import import_module
from typing import Any

import narwhals as nw
import numpy as np

from .._typing import Floats
from .columns import is_pandas
from .layout import Layout
from .schema import Schema

OUTPUTS = ("default", "pandas", "polars")


def write_table(
    layout: Layout, rows: Floats, names: list[Any], output: str, kept: dict[int, int]
) -> Any:
    """Wrap computed ``rows`` in the caller's container.

    ``kept`` maps positions in the output to input columns that go back unchanged, and ``names``
    covers both kinds. An array cannot keep their types, so with them a frame stays a frame, as
    it always does under the output "same".
    """
    source = layout.source
    framed = source.is_frame and (bool(kept) or output == "same")
    if source.container == "cube" or (output in ("default", "same") and not framed):
        if kept:
            merged = np.empty((len(rows), len(names)), np.result_type(source.table, rows))
            merged[:, list(kept)] = source.table[:, list(kept.values())]
            merged[:, np.delete(np.arange(len(names)), list(kept))] = rows
            rows = merged
        return layout.contain(rows)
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


def _frame(original: Any, rows: Floats, names: list[Any], output: str, kept: dict[int, int]) -> Any:
    computed = [name for position, name in enumerate(names) if position not in kept]
    from_pandas = is_pandas(original, "DataFrame")
    if output == "pandas" or (output != "polars" and from_pandas):
        pandas = _library("pandas")
        index = original.index if from_pandas else None
        frame = pandas.DataFrame(rows, columns=computed, index=index, copy=False)
        for position, origin in sorted(kept.items()):
            cells = _cells(original, origin)
            cells = cells.to_pandas() if isinstance(cells, nw.Series) else cells
            cells = pandas.Series(
                getattr(cells, "array", cells), frame.index, cells.dtype, copy=True
            )
            frame.insert(position, names[position], cells)
        if from_pandas and names == list(original.columns):
            frame.columns = original.columns
        return frame
    backend = _library("polars") if output == "polars" else nw.get_native_namespace(original)
    columns: dict[str, Any] = dict(zip(computed, rows.T, strict=True))
    for position, origin in kept.items():
        cells = _cells(original, origin)
        if isinstance(cells, np.ndarray):
            cells = cells.tolist()
        elif output == "polars":
            cells = nw.from_native(cells, series_only=True).to_polars()
        columns[names[position]] = cells.to_native() if isinstance(cells, nw.Series) else cells
    return nw.from_dict({name: columns[name] for name in names}, backend=backend).to_native()


def _library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise ImportError(
            f"The output is set to {name!r}, which is not installed. Run: pip install {name}"
        ) from error


def _cells(original: Any, position: int) -> Any:
    if isinstance(original, np.ndarray):
        return original[:, position]
    if is_pandas(original, "DataFrame"):
        return original.iloc[:, position]
    frame = nw.from_native(original, eager_only=True)
    return frame.get_column(frame.columns[position])
