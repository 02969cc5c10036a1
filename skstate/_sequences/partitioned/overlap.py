"""Map over partitions, each with the rows of its own sequences that come before and after it.

Dask's ``map_overlap`` takes the rows next to a partition, whichever sequence they are of, and only
from the next partition. Here the end of each sequence is handed on until that sequence ends.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._runtime.remote import constant, task, warn_caller
from .partition import PartitionFormat, stack
from .table import PartitionedTable, by_sequence, require_time_order

#: A gap at the edge of a partition is followed for at most so many times the overlap.
MAX_REACH = 10
#: Halving an overlap that is in doubt may move a result by this fraction of its spread.
TOLERANCE = 1e-3
CURE = "Store each sequence in one partition, or compute X first."

#: From X and the arguments by name, and the partition's own rows among theirs, to a result.
#: Those rows are None if the partition has no sequence.
Function = Callable[[dict[str, Any], slice | None], Any]


class Overlap(NamedTuple):
    """How much of each sequence a partition sees beyond its own rows."""

    #: The rows past the nearest observed cell of every column.
    n_rows: int
    looks_ahead: bool
    #: Whether the model may remember more, so that each result is checked against half the overlap.
    is_doubtful: bool = False
    #: Whether it may do so in a way that no such check can show.
    never_forgets: bool = False
    #: Whether it matters if a gap ever ends.
    needs_whole_gaps: bool = False


def map_with_overlap(table: PartitionedTable, function: Function, overlap: Overlap) -> list[Any]:
    """A task for each partition. The source is read three times."""
    spans = task(_find_spans, table.census)
    settings = constant((table.format, overlap))
    parts = table.read(after=spans)
    before = _hand_on(settings, spans, list(enumerate(parts)), backward=False)
    after = [None] * len(parts)
    if overlap.looks_ahead:
        after = _hand_on(settings, spans, list(enumerate(parts))[::-1], backward=True)[::-1]
    parts = table.read(after=task(_wait, spans, before[-1], after[0]))
    shared = constant(function)
    return [
        task(_apply, settings, shared, number, *each)
        for number, each in enumerate(zip(before, parts, after, strict=True))
    ]


def _find_spans(census: Any) -> Any:
    """The ``min`` and ``max`` partition of each sequence that lies in several."""
    require_time_order(census)
    spans = by_sequence(census)["partition"].agg(["min", "max"])
    if census.index.nlevels == 1:  # pandas has flattened the index
        spans.index = type(census.index).from_arrays([spans.index])
    return spans[spans["min"] < spans["max"]]


def _wait(*results: Any) -> None:
    """Depends on other tasks, and holds none of their results."""


def _hand_on(settings: Any, spans: Any, parts: list[tuple[int, Any]], backward: bool) -> list[Any]:
    """For each of the numbered partitions, a task for the rows that those before it hand on."""
    received: list[Any] = [None]
    for number, part in parts[:-1]:
        own = task(_edge, settings, spans, number, backward, part)
        frames = (own, received[-1]) if backward else (received[-1], own)
        received.append(task(_edge, settings, spans, number, backward, *frames))
    return received


def _edge(
    settings: tuple[PartitionFormat, Overlap], spans: Any, number: int, backward: bool, *frames: Any
) -> Any:
    """The last rows of the sequences that go on after a partition, or if ``backward`` the first."""
    form, overlap = settings
    goes_on = spans["min"] < number if backward else spans["max"] > number
    frame = stack([frame for frame in frames if frame is not None])
    return _nearest_rows(form, frame, spans.index[goes_on], overlap.n_rows, backward)


def _nearest_rows(form: PartitionFormat, frame: Any, labels: Any, n_rows: int, first: bool) -> Any:
    """Those of the sequences with these ``labels``, at their start or else at their end."""
    sequences = form.sequences(frame)
    if not (len(sequences.rows) and len(labels)):
        return frame.iloc[:0].copy()
    age = sequences.age
    distance = age if first else sequences.by_row(sequences.lengths) - 1 - age
    reach = MAX_REACH * n_rows
    near = np.flatnonzero(sequences.by_row(sequences.labels.isin(labels)) & (distance < reach))
    rows = sequences.rows[near]
    sequence = np.searchsorted(sequences.bounds, near, side="right") - 1
    observed = form.observed(frame.iloc[rows])
    to_data = np.full((len(sequences.labels), observed.shape[1]), reach)
    np.minimum.at(to_data, sequence, np.where(observed, distance[near, None], reach))
    return frame.iloc[rows[distance[near] < n_rows + to_data.max(axis=1)[sequence]]]


def _apply(
    settings: tuple[PartitionFormat, Overlap],
    function: Function,
    number: int,
    before: Any,
    own: Any,
    after: Any,
) -> Any:
    form, overlap = settings
    labels = form.sequences(own).labels
    if not len(labels):
        return function(form.split(own), None)

    def borrow(n_rows: int) -> list[Any]:
        return [
            own.iloc[:0] if frame is None else _nearest_rows(form, frame, labels, n_rows, first)
            for frame, first in [(before, False), (after, True)]
        ]

    def run(earlier: Any, later: Any) -> Any:
        own_rows = slice(len(earlier), len(earlier) + len(own))
        try:
            return function(form.split(stack([earlier, own, later])), own_rows)
        except ValueError as error:
            error.add_note(
                f"This is in partition {number}, whose own rows start at row {len(earlier)}."
            )
            raise

    borrowed = borrow(overlap.n_rows)
    result = run(*borrowed)
    longest = max(form.sequences(frame).lengths.max(initial=0) for frame in borrowed)
    if overlap.needs_whole_gaps and longest >= MAX_REACH * overlap.n_rows:
        warn_caller(
            f"A gap runs more than {MAX_REACH * overlap.n_rows:,} rows past partition {number}, so "
            f"limit_area takes it to be outside. {CURE}"
        )
    is_doubtful = overlap.is_doubtful and longest >= overlap.n_rows
    if is_doubtful and (
        overlap.never_forgets or not _agree(result, run(*borrow(overlap.n_rows // 2)))
    ):
        warn_caller(
            f"The model remembers more than the {overlap.n_rows:,} rows that a partition sees of "
            f"its neighbours, so the result may differ from that in memory. {CURE}"
        )
    return result


def _agree(result: Any, other: Any) -> bool:
    result = np.asarray(result)
    other = np.asarray(other)
    if result.dtype.kind != "f":
        return bool(np.array_equal(result, other))
    tolerance = TOLERANCE * np.nanstd(result, axis=0)
    return bool(np.isclose(result, other, rtol=TOLERANCE**2, atol=tolerance, equal_nan=True).all())
