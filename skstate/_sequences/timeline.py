"""One sequence of a table in time order, with the caller's stamps: what a plot runs along."""

import datetime
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from zoneinfo import ZoneInfo

import narwhals as nw
import numpy as np

from .._typing import AnyArray, Floats, Integers
from .columns import Column, is_pandas
from .layout import Layout
from .schema import Schema, find_keys
from .source import Source


@dataclass(frozen=True)
class Timeline:
    """``steps`` are packed steps, with one -1 standing for each hole too long to be packed."""

    layout: Layout
    steps: Integers
    #: Dates with a time zone are Python objects, since numpy's dates have none.
    time: AnyArray
    name: str

    def of_steps(self, per_step: Floats) -> Floats:
        return np.where(self.steps[:, None] < 0, np.nan, per_step[self.steps])

    def of_rows(self, per_row: Any) -> Floats:
        """From a result in the caller's container to a row for each step, NaN if it is absent."""
        rows = np.concatenate(per_row) if isinstance(per_row, list) else np.asarray(per_row)
        return self.of_steps(self.layout.pack(rows.reshape(self.layout.source.n_rows, -1)).values)


def read_timeline(layout: Layout, schema: Schema, sequence: Any) -> Timeline:
    number = _find_sequence(layout, sequence)
    first = layout.last[number - 1] + 1 if number else 0
    bounds = layout.bounds[first : layout.last[number] + 2]
    steps = np.insert(np.arange(bounds[0], bounds[-1]), bounds[1:-1] - bounds[0], -1)
    stamps = find_keys(layout.source, schema)[1]
    if stamps is None:
        return Timeline(layout, steps, np.arange(len(steps)), "step")
    numbered = layout.pack(np.arange(layout.source.n_rows, dtype=np.float64)[:, None]).values
    rows = np.where(steps < 0, np.nan, numbered[steps, 0])
    time = _with_absent_stamps(stamps.values, rows, steps < 0)
    if stamps.wall is not None:
        zone = _zone(layout.source, stamps)
        naive = time.astype("datetime64[us]").tolist()
        time = np.array([each.replace(tzinfo=datetime.UTC).astimezone(zone) for each in naive])
    named = isinstance(stamps.name, str) and stamps.name != "the index"
    return Timeline(layout, steps, time, stamps.name if named else "time")


def _find_sequence(layout: Layout, sequence: Any) -> int:
    count = len(layout.last)
    if sequence is None and count == 1:
        return 0
    if not layout.ids:
        raise ValueError(
            f"sequence={sequence!r}, but X is one sequence without a label. Leave sequence out, "
            "or tell the sequences apart with sequence_ids or id_column."
        )
    keys = sequence if isinstance(sequence, tuple) and len(layout.ids) > 1 else (sequence,)
    labels = [column.values[layout.first_rows] for column in layout.ids]
    if sequence is not None and len(keys) == len(labels):
        found = np.flatnonzero(np.all(list(map(_equal, labels, keys)), axis=0))
        if len(found):
            return int(found[0])
    shown = [
        (np.datetime_as_string(each[:5], unit="auto") if each.dtype.kind == "M" else each[:5])
        for each in labels
    ]
    examples = ", ".join(
        repr(cells[0] if len(cells) == 1 else cells)
        for cells in zip(*(each.tolist() for each in shown), strict=True)
    )
    cause = (
        f"X holds {count} sequences, and a plot shows one"
        if sequence is None
        else f"X has no sequence {sequence!r}"
    )
    raise ValueError(f"{cause}. Set sequence to one of {examples}{', ...' * (count > 5)}.")


def _equal(labels: AnyArray, key: Any) -> list[bool]:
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
    offsets[long_holes] = offsets[np.flatnonzero(long_holes) - 1] + step
    time = known[0] + (offsets.round().astype(np.int64) if dated else offsets)
    time[present] = known
    return np.asarray(time)


def _zone(source: Source, stamps: Column) -> datetime.tzinfo:
    """The time zone that the column declares, or else the offset of its first stamp."""
    table, row = source.table, int(np.argmin(stamps.missing))
    zone = None
    if is_pandas(table, "DataFrame"):
        names = source.level_names
        level = names.index(stamps.name) if stamps.name in names else -1
        cells = table.get(stamps.name, table.index.get_level_values(level))
        zone = getattr(cells.array[row], "tzinfo", None)
    elif source.is_frame:
        name = getattr(nw.from_native(table, eager_only=True).schema[stamps.name], "time_zone", "")
        with suppress(KeyError, ValueError):
            zone = ZoneInfo(name)
    assert stamps.wall is not None
    offset = (stamps.wall[row] - stamps.values[row]).astype("timedelta64[us]").item()
    return zone or datetime.timezone(offset)
