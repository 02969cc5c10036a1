"""A sample of a partitioned table that fits in memory: stretches from all along it.

Single rows are added for what the stretches happen to lack, such as a rare symbol or a negative
value, since a fit decides from its rows what each column can hold.
"""

from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from ..._runtime.remote import compute, constant, task
from ..._typing import Integers
from ..packed import bounds_of
from .grouping import Grouped
from .partition import PartitionFormat, Sequences, stack

#: The sample has about so many cells, but a number of rows between these.
SAMPLE_CELLS = 1_500_000
MIN_SAMPLE_ROWS = 20_000
MAX_SAMPLE_ROWS = 200_000
#: It has at least so many stretches. Each has at least so many rows, to hold the longest lags.
MIN_STRETCHES = 24
MIN_STRETCH_ROWS = 1000
#: There is about one for each partition, up to so many.
MAX_STRETCHES = 500
#: Any column shows up to so many distinct values: more than are ever taken for categories unasked.
N_DISTINCT = 32
#: Its multiples spread evenly, so that stretches from daily files do not all start at one hour.
GOLDEN_RATIO = (5**0.5 - 1) / 2


class Sample(NamedTuple):
    """Rows of a table, as one partition."""

    frame: Any
    #: (n_rows,) each: the stretch that a row is in, and the rows of its sequence before it.
    stretch: Integers
    age: Integers


def _sample_size(grouped: Grouped) -> int:
    n_columns = len(grouped.format.schema.non_keys)
    return int(np.clip(SAMPLE_CELLS // max(n_columns, 1), MIN_SAMPLE_ROWS, MAX_SAMPLE_ROWS))


def is_small(grouped: Grouped) -> bool:
    """Whether the whole table is no larger than its sample would be."""
    return grouped.n_rows <= _sample_size(grouped)


def draw_sample(grouped: Grouped, symbol_columns: list[int]) -> Sample:
    """Every distinct value of the ``symbol_columns`` is in it. This reads the table once."""
    n_parts = len(grouped.parts)
    n_stretches = int(np.clip(n_parts, MIN_STRETCHES, MAX_STRETCHES))
    length = max(_sample_size(grouped) // n_stretches, MIN_STRETCH_ROWS)
    turns = np.arange(n_stretches)
    rows = (turns + turns * GOLDEN_RATIO % 1) * grouped.n_rows / n_stretches
    number, place = np.divmod(np.interp(rows, bounds_of(grouped.sizes), range(n_parts + 1)), 1)
    shared = constant((grouped.format, length, symbol_columns))
    found = compute(
        [
            task(_sample_partition, shared, part, constant((offsets, place[number == own])))
            for own, (part, offsets) in enumerate(zip(grouped.parts, grouped.offsets, strict=True))
        ]
    )
    stretches = [stretch for own, _ in found for stretch in own]
    pieces = [*stretches, *(single_rows for _, single_rows in found)]
    frame = stack([rows for rows, _ in pieces])
    age = np.concatenate([age for _, age in pieces])
    stretch = np.repeat(np.arange(len(stretches)), [len(age) for _, age in stretches])
    added = _first_of_each_kind(grouped.format, frame, symbol_columns)
    added = added[added >= len(stretch)]
    kept = np.append(np.arange(len(stretch)), added)
    return Sample(frame.iloc[kept], np.append(stretch, len(stretches) + added), age[kept])


def _sample_partition(
    settings: tuple[PartitionFormat, int, list[int]], frame: Any, own: tuple[Any, Any]
) -> tuple[list[tuple[Any, Integers]], tuple[Any, Integers]]:
    """The rows and the ages of each stretch, and those of the single rows."""
    form, length, symbol_columns = settings
    offsets, places = own
    sequences = form.sequences(frame)
    frame = frame.iloc[sequences.rows]
    age = sequences.age
    if len(offsets):
        age += sequences.by_row(offsets.reindex(sequences.labels, fill_value=0).to_numpy())
    stretches = []
    stop = 0
    for place in places:
        start = max(int(place * (len(frame) - length)), stop)
        if start < len(frame):
            start, stop = _with_whole_sequences(sequences, start, length)
            stretches.append((frame.iloc[start:stop].copy(), age[start:stop]))
    single = _first_of_each_kind(form, frame, symbol_columns)
    return stretches, (frame.iloc[single], age[single])


def _with_whole_sequences(sequences: Sequences, start: int, length: int) -> tuple[int, int]:
    """A stretch's start and stop, moved outwards so as to cut no sequence shorter than itself."""
    bounds = sequences.bounds
    stop = min(start + length, bounds[-1])
    first, last = np.searchsorted(bounds, [start, stop - 1], side="right") - 1
    is_short = sequences.lengths <= length
    return bounds[first] if is_short[first] else start, bounds[last + 1] if is_short[last] else stop


def _first_of_each_kind(form: PartitionFormat, frame: Any, symbol_columns: list[int]) -> Integers:
    """The rows at which a column first shows a distinct value, a gap, a sign or a fraction."""
    pandas = import_module("pandas")
    keys = (*form.schema.id_keys, form.schema.time_key)
    rows = [np.empty(0, np.int64)]
    for position in set(range(frame.shape[1])).difference(keys):
        column = frame.iloc[:, position]
        distinct = np.flatnonzero(~column.duplicated().to_numpy())
        rows.append(distinct if position in symbol_columns else distinct[:N_DISTINCT])
        kinds = column.isna().to_numpy(np.float64)
        if pandas.api.types.is_numeric_dtype(column):
            numbers = column.to_numpy(np.float64, na_value=np.nan)
            kinds = np.sign(numbers) * (1 + (numbers != np.floor(numbers)))
        rows.append(np.flatnonzero(~pandas.Series(kinds).duplicated().to_numpy()))
    return np.unique(np.concatenate(rows))
