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
    #: A task for each part: the sequences that a partition begins, or those that it resumes.
    parts: list[Any]
    are_resumed: list[bool]
    #: For each part, a pandas series: by id, the rows of a sequence that are in earlier partitions.
    offsets: list[Any]
    #: (n_parts,)
    sizes: Integers
    n_sequences: int

    @property
    def n_rows(self) -> int:
        return int(self.sizes.sum())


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
    earlier = (groups["length"].cumsum() - length) * ~moves
    # Each partition makes two parts, the odd one of the sequences that it resumes.
    target = 2 * np.where(moves, home[sequence], partition) + (earlier.to_numpy() > 0)

    sources = table.read()
    received: dict[int, list[Any]] = {number: [] for number in np.unique(target).tolist()}
    for number in np.unique(partition).tolist():
        own = target[slice(*np.searchsorted(partition, [number, number + 1]))]
        pieces = task(_split, table.shared_format, sources[number], constant(own))
        for destination in np.unique(own).tolist():
            received[destination].append(pieces[destination])
    parts = [task(_stack, *pieces) for pieces in received.values()]
    are_resumed = [bool(number % 2) for number in received]
    offsets = [earlier[(target == number) & bool(number % 2)] for number in received]
    sizes = np.bincount(target, length)[list(received)].astype(np.int64)
    return Grouped(table.format, parts, are_resumed, offsets, sizes, groups.ngroups)


def _split(form: PartitionFormat, frame: Any, targets: Integers) -> dict[int, Any]:
    """By part, the rows that go there. ``targets`` has that of each sequence."""
    sequences = form.sequences(frame)
    target = sequences.by_row(targets)
    return {each: frame.iloc[sequences.rows[target == each]] for each in set(targets.tolist())}


def _stack(*frames: Any) -> Any:
    return stack(list(frames))
