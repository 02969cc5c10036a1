"""Bring each sequence into one partition, unless it is longer than the largest of them."""

from typing import Any, NamedTuple

import numpy as np

from ..._runtime.remote import compute, constant, task
from ..._typing import Integers
from .partition import PartitionFormat, stack
from .table import PartitionedTable, by_sequence, require_time_order


class Grouped(NamedTuple):
    """A table whose partitions can be learnt from apart."""

    format: PartitionFormat
    #: A task for each partition that has any rows.
    parts: list[Any]
    #: For each of those, a pandas series: by id, the rows of a cut sequence in earlier partitions.
    offsets: list[Any]
    n_rows: int
    n_sequences: int


def group_sequences(table: PartitionedTable) -> Grouped:
    """This reads the table once."""
    [census] = compute([table.census])
    if not len(census):
        raise ValueError("X has no rows, or none with a stamp and an id. Check the table.")
    groups = by_sequence(census)
    sequence = groups.ngroup().to_numpy()
    partition = census["partition"].to_numpy()
    length = census["length"].to_numpy()
    moves = np.bincount(sequence, length)[sequence] <= np.bincount(partition, length).max()
    require_time_order(census[~moves])

    # Sequences take turns among their own partitions, which keeps those about as large as before.
    is_home = groups.cumcount().to_numpy() == sequence % np.bincount(sequence)[sequence]
    home = np.empty(groups.ngroups, np.int64)
    home[sequence[is_home]] = partition[is_home]
    target = np.where(moves, home[sequence], partition)

    sources = table.read()
    received: dict[int, list[Any]] = {number: [] for number in np.unique(target).tolist()}
    for number in np.unique(partition).tolist():
        own = target[slice(*np.searchsorted(partition, [number, number + 1]))]
        pieces = task(_split, table.shared_format, sources[number], constant(own))
        for destination in np.unique(own).tolist():
            received[destination].append(pieces[destination])
    parts = [task(_stack, *pieces) for pieces in received.values()]
    earlier = groups["length"].cumsum() - length
    offsets = [earlier[~moves & (partition == number)] for number in received]
    return Grouped(table.format, parts, offsets, int(length.sum()), groups.ngroups)


def _split(form: PartitionFormat, frame: Any, targets: Integers) -> dict[int, Any]:
    """By partition, the rows that go there. ``targets`` has that of each sequence."""
    sequences = form.sequences(frame)
    target = sequences.by_row(targets)
    return {each: frame.iloc[sequences.rows[target == each]] for each in set(targets.tolist())}


def _stack(*frames: Any) -> Any:
    return stack(list(frames))
