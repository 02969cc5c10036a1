"""The ids and stamps of the steps after each sequence, as the keys of a frame."""

from typing import Any, NotRequired, TypedDict

import numpy as np

from .._typing import AnyArray, Integers
from .clock import Clock
from .columns import Column
from .frames import TimeFormat, build_frame, default_library, library_of, time_format, write_stamps
from .grid import Grid
from .layout import Layout
from .zones import Zone, zone_from

#: This many of a sequence's last stamps show its beat, and its day of the month.
_N_RECENT = 16


class Key(TypedDict):
    """An id or the time: its label, and whether the caller had it in a column or in the index."""

    name: Any
    is_column: bool


class Timing(TypedDict):
    """What it takes to continue the stamps."""

    key: Key
    clock: Clock
    keeps_local_hour: bool
    format: TimeFormat
    #: The last few stamps of every sequence, and the sequence of each.
    recent: Column
    sequence: Integers


class GivenStamps(TypedDict):
    """In continuous time, the future stamps of every sequence in turn."""

    key: Key
    format: TimeFormat
    stamps: AnyArray


class Future(TypedDict):
    """Where each sequence of a table ends. Its size does not depend on their lengths."""

    library: str | None
    #: Each id, with its value for each sequence.
    ids: list[tuple[Key, AnyArray]]
    #: (n_sequences,): the number of steps of each.
    lengths: Integers
    #: None if the rows are consecutive steps without stamps.
    timing: Timing | None
    given: NotRequired[GivenStamps]


def column_label(layout: Layout, name: Any) -> Any:
    """The label of a column of X in a frame of results. An array's are x0, x1 and so on."""
    return f"x{name}" if isinstance(name, int) and not layout.source.is_frame else name


def read_future(layout: Layout, stamps: AnyArray | None = None) -> Future:
    """All that `future_frame` needs of a table. In continuous time, that includes ``stamps``."""
    future = Future(
        library=library_of(layout.source),
        ids=[(_key(layout, each), each.values) for each in layout.ids],
        lengths=np.diff(layout.bounds[layout.last + 1], prepend=0),
        timing=_timing(layout),
    )
    if stamps is not None and layout.time is not None:
        form = time_format(layout.source, layout.time)
        future["given"] = GivenStamps(
            key=_key(layout, layout.time), format=form, stamps=stamps.ravel()
        )
    return future


def _key(layout: Layout, column: Column) -> Key:
    schema = layout.schema
    for position in (*schema.id_keys, schema.time_key):
        if isinstance(position, int) and layout.source.names[position] == column.name:
            return Key(name=column_label(layout, schema.names[position]), is_column=True)
    renamed = {"the index": None, "sequence_ids": "sequence"}
    return Key(name=renamed.get(column.name, column.name), is_column=False)


def _timing(layout: Layout) -> Timing | None:
    time = layout.time
    clock = layout.clock
    if time is None or clock is None:
        return None
    rows, _, sequence = layout.in_time_order()
    keeps_local_hour = False
    if clock.unit == "seconds" and time.wall is not None:
        keeps_local_hour = clock.keeps_local_hour(time.take(rows), np.diff(sequence) == 0)
    is_recent = np.arange(len(rows)) >= (np.cumsum(np.bincount(sequence)) - _N_RECENT)[sequence]
    return Timing(
        key=_key(layout, time),
        clock=clock,
        keeps_local_hour=keeps_local_hour,
        format=time_format(layout.source, time),
        recent=time.take(rows[is_recent]),
        sequence=sequence[is_recent],
    )


def future_frame(future: Future, n_steps: int, columns: list[tuple[Any, AnyArray]]) -> Any:
    """A frame of the keys and the ``columns``, each of shape (n_sequences * n_steps,)."""
    library = future["library"] or default_library()
    keys = [(key, values.repeat(n_steps)) for key, values in future["ids"]]
    timing = future["timing"]
    if given := future.get("given"):
        keys.append((given["key"], write_stamps(given["stamps"], given["format"], library)))
    elif timing is None:
        steps = (future["lengths"][:, None] + np.arange(n_steps)).ravel()
        name = unused_label("step", [key["name"] for key, _ in keys] + [c[0] for c in columns])
        keys.append((Key(name=name, is_column=False), steps))
    else:
        stamps = write_stamps(future_stamps(timing, n_steps), timing["format"], library)
        keys.append((timing["key"], stamps))
    levels = [(key["name"], cells) for key, cells in keys if not key["is_column"]]
    leading = [(key["name"], cells) for key, cells in keys if key["is_column"]]
    if library == "pandas":
        return build_frame(library, leading + columns, levels)
    taken = [name for name, _ in leading + columns]
    named = [
        (key["name"] if key["is_column"] else unused_label(key["name"], taken), cells)
        for key, cells in keys
    ]
    return build_frame(library, columns, named)


def unused_label(label: Any, taken: Any) -> Any:
    """The label, with as many underscores after it as set it apart from those ``taken``."""
    while label in taken:
        label = f"{label}_"
    return label


def future_stamps(timing: Timing, n_steps: int) -> AnyArray:
    """The stamps after each sequence, on its beat even if its last stamp is not."""
    sequence = timing["sequence"]
    zone = Zone(timing["recent"], zone_from(timing["format"]["zone"]))
    grid = Grid(timing["clock"], zone, timing["keeps_local_hour"])
    origins, counts = grid.continuation(sequence)
    counts = counts[:, None] + np.arange(n_steps + 1)
    try:
        stamps = grid.shift(origins.repeat(n_steps + 1), counts.ravel()).reshape(counts.shape)
        overflows = bool((stamps[:, 1:] < stamps[:, :-1]).any())
    except OverflowError:
        overflows = True
    if overflows:
        raise ValueError(
            f"{n_steps:,} steps pass the last date that stamps of the type {origins.dtype} can "
            "hold. Lower n_steps, or give the stamps a coarser unit."
        )
    return stamps[:, 1:].ravel()
