"""Where each of the caller's rows sits among the packed steps, and the way back."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from .._runtime.memory import check_memory
from .._typing import AnyArray, Booleans, Floats, Integers
from .clock import Clock, learn_step, show
from .columns import Column
from .misread import warn_of_swapped_dates
from .packed import Packed, bounds_of
from .schema import Schema
from .source import Source


@dataclass(frozen=True)
class Layout:
    """The map between rows and steps.

    A caller's sequence is one packed sequence, or several where long holes split it.
    """

    source: Source
    #: The step of each row, -1 for an empty row without stamp or id; None if they coincide.
    steps: Integers | None
    bounds: Integers
    #: For each of the caller's sequences, its last packed sequence and its first row.
    last: Integers
    first_rows: Integers
    ids: list[Column]
    clock: Clock | None

    def label(self, sequence: int) -> Any:
        cells = [_plain(column.values[self.first_rows[sequence]]) for column in self.ids]
        return sequence if not cells else cells[0] if len(cells) == 1 else tuple(cells)

    def labels(self) -> AnyArray | None:
        """A label per sequence, with a column for each key if there are several."""
        if not self.ids:
            return None
        columns = [column.values[self.first_rows] for column in self.ids]
        if len(columns) == 1:
            return columns[0]
        return np.column_stack([column.astype(object) for column in columns])

    def describe(self, step: int) -> str:
        """The caller's row at a step, counted from 0 within its table."""
        row = step if self.steps is None else int(np.argmax(self.steps == step))
        if self.source.lengths is None:
            return f"row {row}"
        starts = bounds_of(self.source.lengths)
        sequence = np.searchsorted(starts, row, side="right") - 1
        return f"row {row - starts[sequence]} of sequence {sequence}"

    def pack(self, rows: Floats) -> Packed:
        if self.steps is None:
            return Packed(rows, self.bounds)
        values = np.full((self.bounds[-1], rows.shape[1]), np.nan)
        placed = self.steps >= 0
        values[self.steps[placed]] = rows[placed]
        return Packed(values, self.bounds)

    def rows(self, per_step: AnyArray, blank: Any = np.nan) -> AnyArray:
        """The caller's rows in the caller's order, in one array."""
        if self.steps is None:
            return per_step
        rows = per_step[self.steps]
        rows[self.steps < 0] = blank
        return rows

    def contain(self, rows: AnyArray) -> Any:
        """Put rows in the caller's container."""
        lengths = self.source.lengths
        if lengths is None:
            return rows
        if self.source.container == "cube":
            return rows.reshape(len(lengths), -1, *rows.shape[1:])
        return [rows[start:stop] for start, stop in pairwise(bounds_of(lengths).tolist())]

    def restore(self, per_step: AnyArray, blank: Any = np.nan) -> Any:
        return self.contain(self.rows(per_step, blank))

    def restore_draws(self, per_step: Floats) -> Any:
        """From (steps, draws, ...) to the draws first; a list keeps one item per sequence."""
        return self.draws_first(self.restore(per_step))

    def restore_labels(self, places: Integers, labels: AnyArray) -> Any:
        """The label of each row; None for an empty row that has no stamp or id."""
        places = self.rows(places, blank=-1)
        if places.min() < 0:
            labels = np.append(labels.astype(object), np.array(None))
        return self.contain(labels.take(places))

    def draws_first(self, restored: Any) -> Any:
        if isinstance(restored, list):
            return [np.moveaxis(piece, 1, 0) for piece in restored]
        return np.moveaxis(restored, 2 if self.source.container == "cube" else 1, 0)

    def per_sequence(self, values: AnyArray) -> Any:
        """One item per sequence: bare for an unlabelled table, a list for a list."""
        if not self.ids:
            return values[0]
        return list(values) if self.source.container == "list" else values


def arrange(
    source: Source,
    ids: list[Column],
    time: Column | None,
    values: Floats,
    schema: Schema,
) -> Layout:
    """Group the rows into sequences, order them, and leave room for absent stamps."""
    clock = schema.clock
    if not ids and time is None:
        zero = np.zeros(1, np.int64)
        return Layout(source, None, bounds_of(np.array([source.n_rows])), zero, zero, ids, clock)
    if len(ids) == 1 and source.lengths is not None and time is None:  # already in order
        bounds = bounds_of(source.lengths)
        return Layout(source, None, bounds, np.arange(len(bounds) - 1), bounds[:-1], ids, clock)
    placed = np.flatnonzero(_placeable(ids + ([] if time is None else [time]), values))
    rows, within, first_rows = _sort_rows(ids, time, placed)
    advance: Integers = np.broadcast_to(np.int64(1), len(within))
    if time is not None and schema.timed:
        stamps = time if rows is placed and len(rows) == source.n_rows else time.take(rows)
        _refuse_repeats(stamps, within)
        clock = clock or learn_step(stamps, within)
        if clock is not None:
            advance = clock.steps(stamps, within)
    cut = ~within | (advance > schema.max_hole + 1)
    last = np.flatnonzero(np.append(~within[cut], True))
    if time is not None and (rows is not placed or (within & (advance > 1)).any()):
        warn_of_swapped_dates(time.take(placed))
    if rows is placed and len(rows) == source.n_rows and (cut | (advance == 1)).all():
        bounds = np.concatenate([[0], np.flatnonzero(cut) + 1, [len(rows)]])
        return Layout(source, None, bounds, last, first_rows, ids, clock)
    positions = bounds_of(np.where(cut, 1, advance))
    check_memory(
        32.0 * positions[-1] * len(source.names),
        f"Spreading {len(rows):,} rows over {positions[-1] + 1:,} time steps",
        "Set a longer time_step, or time_step=None.",
    )
    bounds = np.concatenate([[0], positions[1:][cut], [positions[-1] + 1]])
    steps = np.full(source.n_rows, -1)
    steps[rows] = positions
    return Layout(source, steps, bounds, last, first_rows, ids, clock)


def _plain(cell: Any) -> Any:
    return cell.item() if isinstance(cell, np.generic) else cell


def _placeable(keys: list[Column], values: Floats) -> Booleans:
    placeable = np.ones(len(values), bool)
    for key in keys:
        missing = key.missing
        stray = np.flatnonzero(missing)[~np.isnan(values[missing]).all(axis=1)]
        if len(stray):
            raise ValueError(
                f"Row {stray[0]} has values but {key.name!r} is missing there, "
                "so it has no place in a sequence. Fill that cell or drop the row."
            )
        placeable &= ~missing
    if not placeable.any():
        raise ValueError("Every row of X is empty and lacks its stamp or id. Check the table.")
    return placeable


def _sort_rows(
    ids: list[Column], time: Column | None, placed: Integers
) -> tuple[Integers, Booleans, Integers]:
    """The rows in order, whether each is in the sequence of the next, and the first of each.

    Sequences come in order of first appearance. Rows that are in order give ``placed`` itself.
    """
    every = placed[-1] == len(placed) - 1 == len((time or ids[0]).values) - 1
    chosen = slice(None) if every else placed
    # Whole numbers tell a change of sequence as they are.
    keys = [(c.values if c.values.dtype.kind in "iu" else c.codes())[chosen] for c in ids]
    within = np.ones(len(placed) - 1, bool)
    for key in keys:
        within &= key[1:] == key[:-1]
    heads = np.append(0, np.flatnonzero(~within) + 1)
    combined, first = np.zeros(len(heads), np.int64), np.zeros(1, np.int64)
    for key in keys:
        codes = np.unique(key[heads], return_inverse=True)[1]
        _, first, combined = np.unique(
            combined * (codes.max() + 1) + codes, return_index=True, return_inverse=True
        )
    first_rows, stamps = (
        placed[heads[np.sort(first)]],
        [] if time is None else [time.values[chosen]],
    )
    if len(first) == len(heads) and not any((within & (s[1:] < s[:-1])).any() for s in stamps):
        return placed, within, first_rows
    sequence = np.repeat(
        np.argsort(np.argsort(first))[combined], np.diff(heads, append=len(placed))
    )
    order = np.lexsort((*stamps, sequence))
    return placed[order], np.diff(sequence[order]) == 0, first_rows


def _refuse_repeats(stamps: Column, within: Booleans) -> None:
    repeats = np.flatnonzero(within & (stamps.values[1:] == stamps.values[:-1]))
    if len(repeats):
        examples = ", ".join(dict.fromkeys(show(stamps, row) for row in repeats[:3]))
        raise ValueError(
            f"{stamps.name!r} has the same stamp twice in one sequence: {examples} "
            f"({len(repeats)} in all). If the table holds several series, name their label in "
            "id_column. If the clock went back an hour, give the stamps their time zone. "
            "If the time of day is in another column, add it. Otherwise drop the repeats, or "
            "set time_step=None to make each row one step."
        )
