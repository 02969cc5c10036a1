"""Rebuild a table with one row for each step of each sequence."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from .._runtime.memory import check_memory
from .._typing import AnyArray, Integers
from .clock import Clock, parse_step, show
from .columns import MAX_EXACT, Column
from .frames import build_frame, library_of, time_format, write_stamps
from .grid import Grid, in_fine_units
from .layout import placeable_rows, sort_rows
from .merging import AGGREGATES, Placement, merge_cells, missing_cells, native_cells, take_cells
from .misread import refuse_misread_frame, warn_of_swapped_dates
from .packed import bounds_of
from .schema import Schema, find_keys, learn_keys
from .snapping import choose_step, place_stamps
from .source import Source, gather
from .zones import Zone, declared_zone

#: The bytes that each row of the grid takes: for its indexes and stamp, and for each of its cells.
_BYTES_PER_ROW = 96
_BYTES_PER_CELL = 18
#: A stamp that is a float within this many steps of the grid is on it, and keeps its digits.
_FLOAT_TOLERANCE = 1e-6


def regularize_table(
    X: Any, time_step: Any, id_column: Any, time_column: Any, aggregate: Any
) -> Any:
    """See `skstate.preprocessing.regularize`."""
    if time_step is None:
        raise ValueError("regularize needs a time_step. Leave it at 'auto' to have it learnt.")
    clock = None if isinstance(time_step, str) and time_step == "auto" else parse_step(time_step)
    source = gather(X)
    refuse_misread_frame(source)
    keys = learn_keys(source, id_column, time_column)
    _check_aggregate(aggregate, [source.names[position] for position in keys.non_keys])
    ids, time = find_keys(source, keys)
    if time is None:
        raise ValueError(
            "X has no time to regularize. Name its column in time_column, or give it an index of "
            "dates, periods or durations."
        )
    piece: Integers = np.zeros(source.n_rows, np.int64)
    if source.lengths is not None:
        piece = source.sequence_numbers()
        ids = [Column("sequence", piece), *ids]

    placed = _placed_rows(source, keys, [*ids, time])
    rows, within, first_rows = sort_rows(ids, time, placed)
    warn_of_swapped_dates(time.take(placed))
    sequence = np.append(0, np.cumsum(~within))
    zone = Zone(time.take(rows), declared_zone(source, time))
    stamps, targets, lengths = _make_grid(clock, zone, sequence, len(source.names))

    # Repeats of a stamp are merged in the order of the table.
    order = np.argsort(targets, kind="stable")
    placement = Placement(rows[order], targets[order], len(stamps))
    id_rows = np.repeat(first_rows, lengths)
    form = time_format(source, time)
    cells = write_stamps(stamps, form, library_of(source))
    if form["period"] and np.count_nonzero(cells[1:] == cells[:-1]) >= len(lengths):
        raise ValueError(
            f"time_step is shorter than the periods of {time.name!r}. Turn them into dates with "
            "to_timestamp(), or set a longer time_step."
        )
    table = _assemble(source, keys, cells, placement, id_rows, aggregate)
    if source.lengths is None:
        return table
    bounds = bounds_of(np.bincount(piece[id_rows], minlength=len(source.lengths)))
    return [_piece(table, start, stop) for start, stop in pairwise(bounds.tolist())]


def _check_aggregate(aggregate: Any, names: list[Any]) -> None:
    by_column = aggregate if isinstance(aggregate, Mapping) else {}
    for choice in by_column.values() if isinstance(aggregate, Mapping) else [aggregate]:
        if not (isinstance(choice, str) and choice in AGGREGATES):
            raise ValueError(
                f"aggregate must be one of {list(AGGREGATES)}, or a dict of those by column; got "
                f"{choice!r}."
            )
    unknown = [name for name in by_column if name not in names]
    if unknown:
        raise ValueError(
            f"aggregate names {unknown}, but the columns to merge are {names[:20]}. Use those."
        )


def _placed_rows(source: Source, schema: Schema, keys: list[Column]) -> Integers:
    """The rows that have their stamp and ids. The others must be empty."""
    observed = np.zeros(source.n_rows, bool)
    if any(key.missing.any() for key in keys):
        for position in schema.non_keys:
            observed |= ~missing_cells(native_cells(source.table, position))
    return np.flatnonzero(placeable_rows(keys, np.where(observed, 1.0, np.nan)[:, None]))


def _make_grid(
    clock: Clock | None, zone: Zone, sequence: Integers, n_columns: int
) -> tuple[AnyArray, Integers, Integers]:
    """The grid's stamps, the row among them of each logged one, and the length of each sequence."""
    logged = zone.stamps
    starts = np.flatnonzero(np.diff(sequence, prepend=-1))
    clock = choose_step(clock, logged, sequence)
    if clock is None:
        return in_fine_units(logged.values[starts]), sequence, np.ones(len(starts), np.int64)
    within = np.diff(sequence) == 0
    # Before any count becomes an integer, which it might not fit.
    n_rows = np.abs(clock.ratios(logged)[within]).sum() + len(starts)
    check_memory(
        n_rows * (_BYTES_PER_ROW + _BYTES_PER_CELL * n_columns),
        f"A grid of {n_rows:,.0f} rows on a step of {clock.describe()}, from "
        f"{show(logged, int(logged.values.argmin()))} to "
        f"{show(logged, int(logged.values.argmax()))},",
        "Set a longer time_step, or drop the rows whose stamps are wrong.",
    )
    grid = Grid(clock, zone, clock.calendar is None and clock.keeps_local_hour(logged, within))
    grid, origins, counts = place_stamps(grid, sequence)
    first = np.minimum.reduceat(counts, starts)
    lengths = np.maximum.reduceat(counts, starts) - first + 1
    offsets = bounds_of(lengths)[:-1] - first
    targets = counts + offsets[sequence]
    stamps = grid.shift(origins.repeat(lengths), np.arange(lengths.sum()) - offsets.repeat(lengths))
    if stamps.dtype.kind == "f":
        on_grid = np.abs(stamps[targets] - logged.values) <= _FLOAT_TOLERANCE * clock.size
        stamps[targets[on_grid]] = logged.values[on_grid]
    return stamps, targets, lengths


def _assemble(
    source: Source,
    keys: Schema,
    stamps: Any,
    placement: Placement,
    id_rows: Integers,
    aggregate: Any,
) -> Any:
    """The table on the grid. ``id_rows`` has, for each of its rows, one that holds its ids."""
    columns = []
    for position, name in enumerate(source.names):
        cells = native_cells(source.table, position)
        if position == keys.time_key:
            cells = stamps
        elif position in keys.id_keys:
            cells = take_cells(cells, id_rows)
        elif isinstance(aggregate, str):
            cells = merge_cells(cells, placement, aggregate, name, asked=False)
        else:
            choice = aggregate.get(name, "mean")
            cells = merge_cells(cells, placement, choice, name, asked=name in aggregate)
        columns.append((name, cells))
    library = library_of(source)
    if library is None:
        return _stack_columns([cells for _, cells in columns], source.table.dtype)
    if library != "pandas":
        return build_frame(library, columns, [])
    levels = _index_levels(source, keys, stamps, placement, id_rows)
    frame = build_frame(library, columns, levels).set_axis(source.table.columns, axis=1)
    frame.attrs = source.table.attrs
    return frame


def _index_levels(
    source: Source, keys: Schema, stamps: Any, placement: Placement, id_rows: Integers
) -> list[tuple[Any, Any]]:
    """The levels of a pandas index on the grid, in the roles that `find_keys` gives them."""
    names = source.level_names
    inner = None
    if isinstance(keys.time_key, tuple):
        inner = names.index(keys.time_key[0])
    elif others := [level for level, name in enumerate(names) if (name,) not in keys.id_keys]:
        inner = others[-1]
    levels = []
    for level, name in enumerate(names):
        cells = source.table.index.get_level_values(level)
        if level != inner:
            cells = cells.take(id_rows)
        elif not isinstance(keys.time_key, int):
            cells = stamps
        elif name is None and cells.dtype.kind in "iu":  # it only numbered the rows
            cells = range(len(id_rows))
        else:
            cells = merge_cells(cells.array, placement, "last", name, asked=False)
        levels.append((name, cells))
    return levels


def _stack_columns(columns: list[AnyArray], dtype: np.dtype[Any]) -> AnyArray:
    """One array; of integers that need a NaN, floats, unless those would lose digits."""
    if all(cells.dtype == dtype for cells in columns):
        return np.column_stack(columns)
    if dtype.kind in "biuf":
        numbers = np.column_stack([cells.astype(np.float64) for cells in columns])
        if dtype.kind == "f" or not (np.abs(numbers) >= MAX_EXACT).any():
            return numbers
    return np.column_stack([cells.astype(object) for cells in columns])


def _piece(table: Any, start: int, stop: int) -> Any:
    """Those rows as a table of their own, which a plain pandas index numbers from 0."""
    if not hasattr(table, "iloc"):
        return table[start:stop]
    rows = table.iloc[start:stop]
    return rows.reset_index(drop=True) if type(rows.index).__name__ == "RangeIndex" else rows
