"""Where each of the caller's rows sits among the packed steps, and the way back."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from .._runtime.memory import check_memory
from .._typing import AnyArray, Booleans, Floats, Integers
from .clock import Clock, resolve_step, show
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
    #: (n_rows,): the step of each row, or -1 for an empty row without stamp or id. None if each
    #: row is the step of the same number.
    steps: Integers | None
    #: As in `Packed`.
    bounds: Integers
    #: (n_sequences,): for each of the caller's sequences, its last packed one and first row.
    last: Integers
    first_rows: Integers
    #: The columns that together label the sequences, with a cell for each sequence.
    ids: list[Column]
    #: None if the rows are taken as consecutive steps.
    clock: Clock | None
    #: The stamp of each row, if there is time, and the schema that the table was read by.
    time: Column | None
    schema: Schema
    #: (n_rows,): the argument of that name.
    sequence_ids: Column | None = None

    @classmethod
    def without_rows(cls, source: Source, schema: Schema) -> "Layout":
        nothing = np.zeros(0, np.int64)
        return cls(source, None, np.zeros(1, np.int64), nothing, nothing, [], None, None, schema)

    def label(self, sequence: int) -> Any:
        """What the caller calls a sequence: its id, a tuple of its ids, or else its number."""
        cells = [_python_scalar(column.values[sequence]) for column in self.ids]
        if not cells:
            return sequence
        return cells[0] if len(cells) == 1 else tuple(cells)

    def labels(self) -> AnyArray | None:
        """A label per sequence, with a column for each key if there are several."""
        if not self.ids:
            return None
        if len(self.ids) == 1:
            return self.ids[0].values
        return np.column_stack([column.values.astype(object) for column in self.ids])

    def describe(self, step: int) -> str:
        """The caller's row at a step, counted from 0 within its table."""
        row = step if self.steps is None else int(np.argmax(self.steps == step))
        if self.source.lengths is None:
            return f"row {row}"
        starts = bounds_of(self.source.lengths)
        sequence = np.searchsorted(starts, row, side="right") - 1
        return f"row {row - starts[sequence]} of sequence {sequence}"

    def in_time_order(self) -> tuple[Integers, Integers, Integers]:
        """The rows that have a step, by sequence and time; their steps; and their sequences."""
        of_row = np.arange(self.source.n_rows) if self.steps is None else self.steps
        rows = np.argsort(of_row, kind="stable")[np.count_nonzero(of_row < 0) :]
        steps = of_row[rows]
        return rows, steps, np.searchsorted(self.bounds[self.last + 1], steps, side="right")

    def pack(self, rows: Floats) -> Packed:
        """From (n_rows, n_features) to (n_steps, n_features), with NaN at absent stamps."""
        if self.steps is None:
            return Packed(rows, self.bounds)
        values = np.full((self.bounds[-1], rows.shape[1]), np.nan)
        placed = self.steps >= 0
        values[self.steps[placed]] = rows[placed]
        return Packed(values, self.bounds)

    def rows(self, per_step: AnyArray, blank: Any = np.nan) -> AnyArray:
        """From (n_steps, ...) to (n_rows, ...). A row without stamp or id gets ``blank``."""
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
        """From (n_steps, ...) to the caller's rows, in the caller's container."""
        return self.contain(self.rows(per_step, blank))

    def restore_draws(self, per_step: Floats) -> Any:
        """From (steps, draws, ...) to the draws first; a list keeps one item per sequence."""
        return self.draws_first(self.restore(per_step))

    def restore_labels(self, places: Integers, labels: AnyArray) -> Any:
        """The label of each row; None for an empty row that has no stamp or id."""
        places = self.rows(places, blank=-1)
        if places.min() < 0:
            labels = np.append(labels.astype(object), np.array(None))
        is_own_place = labels.dtype == places.dtype and (labels == np.arange(len(labels))).all()
        return self.contain(places if is_own_place else labels.take(places))

    def draws_first(self, restored: Any) -> Any:
        """Move the axis of draws, which follows that of the rows, to the front."""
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
    """Group the rows into sequences, order them, and leave room for absent stamps.

    ``values``, of shape (n_rows, n_features), only tells which rows are empty.
    """
    clock = schema.clock
    layout = partial(Layout, source, time=time, schema=schema)
    if not ids and time is None:  # already in order
        bounds = bounds_of(np.array([source.n_rows]) if source.lengths is None else source.lengths)
        numbers = np.arange(len(bounds) - 1)
        labels = [] if source.lengths is None else [Column("sequence", numbers)]
        return layout(None, bounds, numbers, bounds[:-1], labels, clock)
    if source.lengths is not None:
        ids = [Column("sequence", source.sequence_numbers()), *ids]

    keys = ids if time is None else [*ids, time]
    placed = np.flatnonzero(placeable_rows(keys, values))
    rows, within, first_rows = sort_rows(ids, time, placed)
    labels = [column.take(first_rows) for column in ids]
    reordered = rows is not placed
    rows_unchanged = not reordered and len(rows) == source.n_rows

    # The number of steps from each sorted row to the next.
    advance: Integers = np.broadcast_to(np.int64(1), len(within))
    if time is not None and schema.timed:
        stamps = time if rows_unchanged else time.take(rows)
        _refuse_repeats(stamps, within)
        clock = resolve_step(clock, stamps, within)
        if clock is not None:
            advance = clock.steps(stamps, within)
    # A packed sequence ends where the caller's does, and at a hole too long to bridge.
    cut = ~within | (advance > schema.max_hole + 1)
    last = np.flatnonzero(np.append(~within[cut], True))
    if time is not None and (reordered or (within & (advance > 1)).any()):
        warn_of_swapped_dates(time.take(placed))

    if rows_unchanged and (cut | (advance == 1)).all():
        bounds = np.concatenate([[0], np.flatnonzero(cut) + 1, [len(rows)]])
        return layout(None, bounds, last, first_rows, labels, clock)
    positions = bounds_of(np.where(cut, 1, advance))
    check_memory(
        32.0 * positions[-1] * len(source.names),
        f"Spreading {len(rows):,} rows over {positions[-1] + 1:,} time steps",
        "Set a longer time_step, or time_step=None.",
    )
    bounds = np.concatenate([[0], positions[1:][cut], [positions[-1] + 1]])
    steps = np.full(source.n_rows, -1)
    steps[rows] = positions
    return layout(steps, bounds, last, first_rows, labels, clock)


def _python_scalar(cell: Any) -> Any:
    """A numpy scalar as the Python one, which prints without its type."""
    return cell.item() if isinstance(cell, np.generic) else cell


def placeable_rows(keys: list[Column], values: Floats) -> Booleans:
    """Which rows have all their keys. Only an empty row may lack one."""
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


def sort_rows(
    ids: list[Column], time: Column | None, placed: Integers
) -> tuple[Integers, Booleans, Integers]:
    """Sort the ``placed`` rows by sequence, in order of first appearance, and then by time.

    Returns
    -------
    rows : ndarray of shape (n_placed,)
        The array ``placed`` itself if the rows are in order already.
    within : ndarray of shape (n_placed - 1,)
        Whether each sorted row is in the same sequence as the next.
    first_rows : ndarray of shape (n_sequences,)
        The row at which each sequence first appears.
    """
    n_rows = len((time or ids[0]).values)
    chosen = slice(None) if len(placed) == n_rows else placed
    # Whole numbers tell a change of sequence as they are.
    keys = [(key.values if key.values.dtype.kind in "iu" else key.codes())[chosen] for key in ids]
    within = np.ones(len(placed) - 1, bool)
    for key in keys:
        within &= key[1:] == key[:-1]

    # A block is a run of rows with the same ids. Number each block's combination of ids.
    block_starts = np.append(0, np.flatnonzero(~within) + 1)
    block_codes = np.zeros(len(block_starts), np.int64)
    first_blocks = np.zeros(1, np.int64)
    for key in keys:
        codes = np.unique(key[block_starts], return_inverse=True)[1]
        combined = block_codes * (codes.max() + 1) + codes
        _, first_blocks, block_codes = np.unique(combined, return_index=True, return_inverse=True)
    first_rows = placed[block_starts[np.sort(first_blocks)]]

    stamps = None if time is None else time.values[chosen]
    grouped = len(first_blocks) == len(block_starts)
    if grouped and (stamps is None or not (within & (stamps[1:] < stamps[:-1])).any()):
        return placed, within, first_rows
    block_sequences = np.argsort(np.argsort(first_blocks))[block_codes]
    sequence = np.repeat(block_sequences, np.diff(block_starts, append=len(placed)))
    order = np.lexsort((sequence,) if stamps is None else (stamps, sequence))
    return placed[order], np.diff(sequence[order]) == 0, first_rows


def _refuse_repeats(stamps: Column, within: Booleans) -> None:
    """Raise if one sequence has the same stamp twice. The stamps are sorted."""
    repeats = np.flatnonzero(within & (stamps.values[1:] == stamps.values[:-1]))
    if len(repeats):
        examples = ", ".join(dict.fromkeys(show(stamps, row) for row in repeats[:3]))
        raise ValueError(
            f"{stamps.name!r} has the same stamp twice in one sequence: {examples} "
            f"({len(repeats)} in all). If the table holds several series, name their label in "
            "id_column. If the clock went back an hour, give the stamps their time zone. "
            "If the time of day is in another column, add it. Otherwise merge the repeats with "
            "skstate.preprocessing.regularize, or set time_step=None to make each row one step. "
            "PairwiseKalman takes repeats with time_step='continuous'."
        )
