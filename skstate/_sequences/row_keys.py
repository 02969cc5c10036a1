"""The ids, stamps and index of a table's rows, as the keys of a frame of results."""

from typing import Any, TypedDict

import narwhals as nw
import numpy as np

from .._typing import AnyArray
from .columns import Column, is_pandas
from .frames import TimeFormat, build_frame, default_library, library_of, time_format, write_stamps
from .future import column_label, unused_label
from .layout import Layout
from .output import column_cells
from .source import Source

#: A label, its cells, and for stamps that have become an array, what that forgot.
Cells = tuple[Any, Any, TimeFormat | None]


class RowKeys(TypedDict):
    """It shares no cell that the caller could change."""

    library: str | None
    columns: list[Cells]
    #: A pandas index, or once it is saved, its levels.
    index: Any
    levels: list[Cells]


def read_row_keys(layout: Layout) -> RowKeys:
    """The id and time columns; ``sequence`` for a list or ``sequence_ids``; and any index."""
    source = layout.source
    table = source.table
    names = source.names
    keys = (*layout.schema.id_keys, layout.schema.time_key)
    columns: list[Cells] = [
        (column_label(layout, names[position]), _own_cells(table, position), None)
        for position in sorted(key for key in keys if isinstance(key, int))
    ]
    label = unused_label("sequence", names)
    if source.lengths is not None:
        columns.insert(0, (label, source.sequence_numbers(), None))
    elif layout.sequence_ids is not None:
        columns.insert(0, (label, layout.sequence_ids.values.copy(), None))
    index = table.index.view() if is_pandas(table, "DataFrame") else None
    return RowKeys(library=library_of(source), columns=columns, index=index, levels=[])


def _own_cells(table: Any, position: int) -> Any:
    cells = column_cells(table, position)
    if isinstance(cells, nw.Series):  # which cannot be changed
        return cells.to_native()
    return getattr(cells, "array", cells).copy()


def row_frame(keys: RowKeys, columns: list[tuple[Any, AnyArray]]) -> Any:
    """A frame of the keys and the ``columns``."""
    library = keys["library"] or default_library()

    def written(entries: list[Cells]) -> list[tuple[Any, Any]]:
        return [
            (name, cells if form is None else write_stamps(cells, form, library))
            for name, cells, form in entries
        ]

    frame = build_frame(library, written(keys["columns"]) + columns, written(keys["levels"]))
    if keys["index"] is not None:
        frame.index = keys["index"]
    return frame


def as_arrays(keys: RowKeys) -> RowKeys:
    """For saving: the same labels, in arrays that need no library to open."""
    if keys["index"] is None and all(type(each[1]) is np.ndarray for each in keys["columns"]):
        return keys
    source = Source(row_frame(keys, []))

    def plain(name: Any, column: Column) -> Cells:
        is_dated = column.values.dtype.kind == "M"
        return name, column.values, time_format(source, column) if is_dated else None

    return RowKeys(
        library=keys["library"],
        columns=[plain(name, source.column(at)) for at, name in enumerate(source.names)],
        index=None,
        levels=[plain(name, source.level(at)) for at, name in enumerate(source.level_names)],
    )
