"""One sequence of a table in time order, with the caller's stamps: what a plot runs along."""

import datetime
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._typing import AnyArray, Booleans, Floats, Integers
from .columns import Column
from .frames import aware_objects
from .future import future_stamps, read_future
from .grid import Grid
from .layout import Layout
from .schema import Schema, find_keys
from .zones import Zone, declared_zone

#: An error message lists the labels of this many sequences.
_N_EXAMPLES = 5


@dataclass(frozen=True)
class Timeline:
    """The points of a plot's time axis: every step of one sequence, absent stamps included."""

    layout: Layout
    #: (n_points,): the packed step of each point, or -1 in a hole too long to be packed.
    steps: Integers
    #: (n_points,). Dates with a time zone are Python objects, since numpy's dates have none.
    time: AnyArray
    #: The label of the time axis.
    name: str

    @property
    def number(self) -> int:
        """That of the sequence."""
        ends = self.layout.bounds[self.layout.last + 1]
        return int(np.searchsorted(ends, self.steps[0], side="right"))

    def continued(self, n_steps: int, stamps: AnyArray | None) -> tuple[AnyArray, str]:
        """``time`` with so many more steps, and its label. Stamps that keep no step are numbered.

        In continuous time, ``stamps`` has the future ones of every sequence in turn.
        """
        if stamps is None and (timing := read_future(self.layout)["timing"]):
            stamps = future_stamps(timing, n_steps)
        if stamps is None:
            return np.arange(len(self.time) + n_steps), "step"
        own = stamps.reshape(-1, n_steps)[self.number]
        if self.time.dtype == object:
            own = aware_objects(own, self.time[0].tzinfo)
        return np.concatenate([self.time, own]), self.name

    def of_steps(self, per_step: Floats) -> Floats:
        """From (n_steps, n_columns) to (n_points, n_columns), with NaN in long holes."""
        return np.where(self.steps[:, None] < 0, np.nan, per_step[self.steps])

    def of_rows(self, per_row: Any) -> Floats:
        """From a result in the caller's container to (n_points, n_columns), NaN if absent."""
        rows = np.concatenate(per_row) if isinstance(per_row, list) else np.asarray(per_row)
        return self.of_steps(self.layout.pack(rows.reshape(self.layout.source.n_rows, -1)).values)


def read_timeline(layout: Layout, schema: Schema, sequence: Any, hole_points: int = 1) -> Timeline:
    """The timeline of the sequence with the given label, or of the only one if that is None.

    A hole too long to be packed is shortened to ``hole_points`` points.
    """
    number = _find_sequence(layout, sequence)
    first = layout.last[number - 1] + 1 if number else 0
    bounds = layout.bounds[first : layout.last[number] + 2]
    holes = np.repeat(bounds[1:-1] - bounds[0], hole_points)
    steps = np.insert(np.arange(bounds[0], bounds[-1]), holes, -1)
    stamps = find_keys(layout.source, schema)[1]
    if stamps is None:
        return Timeline(layout, steps, np.arange(len(steps)), "step")
    row_of_step = layout.pack(np.arange(layout.source.n_rows, dtype=np.float64)[:, None]).values
    rows = np.where(steps < 0, np.nan, row_of_step[steps, 0])
    time = _with_absent_stamps(stamps.values, rows, steps < 0)
    zone = declared_zone(layout.source, stamps)
    if layout.clock is not None and layout.clock.rule is not None:
        logged = stamps.take(rows[~np.isnan(rows)].astype(np.int64))
        grid = Grid(layout.clock, Zone(logged, zone))
        time = _place_on_calendar(time, np.isnan(rows), steps < 0, grid)
    if stamps.wall is not None:
        time = aware_objects(time, zone or _first_offset(stamps))
    named = isinstance(stamps.name, str) and stamps.name != "the index"
    return Timeline(layout, steps, time, stamps.name if named else "time")


def _find_sequence(layout: Layout, sequence: Any) -> int:
    """The number of the sequence with that label, or an error that lists some labels."""
    n_sequences = len(layout.last)
    if sequence is None and n_sequences == 1:
        return 0
    if not layout.ids:
        raise ValueError(
            f"sequence={sequence!r}, but X is one sequence without a label. Leave sequence out, "
            "or tell the sequences apart with sequence_ids or id_column."
        )
    keys = sequence if isinstance(sequence, tuple) and len(layout.ids) > 1 else (sequence,)
    labels = [column.values for column in layout.ids]
    if sequence is not None and len(keys) == len(labels):
        found = np.flatnonzero(np.all(list(map(_equal, labels, keys)), axis=0))
        if len(found):
            return int(found[0])
    if sequence is None:
        cause = f"X holds {n_sequences} sequences, and a plot shows one"
    else:
        cause = f"X has no sequence {sequence!r}"
    raise ValueError(f"{cause}. Set sequence to one of {_list_examples(labels)}.")


def _list_examples(labels: list[AnyArray]) -> str:
    """The first few labels as the caller would type them. Each id column gives one array."""
    columns = []
    for column in labels:
        head = column[:_N_EXAMPLES]
        if head.dtype.kind == "M":
            head = np.datetime_as_string(head, unit="auto")
        columns.append(head.tolist())
    examples = [repr(keys[0] if len(keys) == 1 else keys) for keys in zip(*columns, strict=True)]
    if len(labels[0]) > _N_EXAMPLES:
        examples.append("...")
    return ", ".join(examples)


def _equal(labels: AnyArray, key: Any) -> list[bool]:
    """Which labels are ``key``. A date may be given as text."""
    if labels.dtype.kind == "M":
        with suppress(ValueError, TypeError):
            return list(labels == np.datetime64(key))
    return [bool(label == key) for label in labels.tolist()]


def _with_absent_stamps(stamps: AnyArray, rows: Floats, long_holes: AnyArray) -> AnyArray:
    """The stamps of ``rows``, with evenly spaced ones where a row is NaN."""
    present = np.flatnonzero(~np.isnan(rows))
    known = stamps[rows[present].astype(np.int64)]
    if len(present) == len(rows):
        return known
    dated = known.dtype.kind in "mM"
    known = known.astype(np.result_type(known, f"{known.dtype.kind}8[us]") if dated else float)
    elapsed = (known - known[0]).astype(np.float64)
    offsets = np.interp(np.arange(len(rows)), present, elapsed)
    # A long hole opens one step after the stamp before it, and not halfway to the next.
    step = np.min(np.diff(elapsed) / np.diff(present))
    for point in np.flatnonzero(long_holes):
        offsets[point] = offsets[point - 1] + step
    time = known[0] + (offsets.round().astype(np.int64) if dated else offsets)
    time[present] = known
    return np.asarray(time)


def _place_on_calendar(
    time: AnyArray, absent: Booleans, long_holes: Booleans, grid: Grid
) -> AnyArray:
    """Move the absent stamps, which are evenly spaced, to the steps of the calendar."""
    points = np.flatnonzero(absent & ~long_holes)
    if len(points):
        previous = np.maximum.accumulate(np.where(absent, 0, np.arange(len(time))))[points]
        time[points] = grid.shift(time[previous], points - previous)
    return time


def _first_offset(stamps: Column) -> datetime.tzinfo:
    """The offset from UTC of the first stamp, as a time zone."""
    row = int(np.argmin(stamps.missing))
    offset = stamps.local[row] - stamps.values[row]
    return datetime.timezone(offset.astype("timedelta64[us]").item())
