"""Seed-and-extend matching: find the stretches of a table that are part of the training data.

A *seed* is a row that is equal in both, gaps included. It is extended in both directions for as
long as the two agree wherever both are observed.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from .._runtime.compilation import kernel
from .._sequences.packed import Packed
from .._typing import Booleans, Floats, Integers

#: So many agreeing cells make a stretch the same record, and not a coincidence.
MIN_MATCHING_CELLS = 12
#: The equal training rows that are tried for a seed. Commoner rows are matched by extending from
#: their rarer neighbours.
MAX_CANDIDATES = 32
#: The copies of one record, such as overlapping windows make, that are looked for.
MAX_COPIES = 512
#: Cells this close, in standard units, are equal: a table may have passed through float32.
TOLERANCE = 1e-5
#: Cells are hashed in bins of ten times the tolerance. The bins are shifted by this fraction, so
#: that round numbers do not lie on their edges.
BIN_SHIFT = 0.123


class _Sequences(NamedTuple):
    """The attributes of a `Packed` that the kernels need."""

    values: Floats
    age: Integers
    remaining: Integers


class _EqualRows(NamedTuple):
    """Query ``k`` equals the training rows ``order[starts[k]:stops[k]]``."""

    order: Integers
    starts: Integers
    stops: Integers

    def truncated(self, max_rows: int) -> "_EqualRows":
        """With no more than ``max_rows`` for each query."""
        return self._replace(stops=np.minimum(self.stops, self.starts + max_rows))


def find_training_matches(table: Packed, training: Packed) -> Integers:
    """For each step of ``table``, the step of ``training`` that is the same record, or -1."""
    equal = _find_equal_rows(table.values, training.values)
    n_equal = equal.stops - equal.starts
    seeds = np.flatnonzero((n_equal > 0) & table.observed.any(axis=1))
    seeds = seeds[np.argsort(n_equal[seeds], kind="stable")]  # the rarest first
    candidates = equal.truncated(MAX_CANDIDATES)
    return _extend_seeds(_sequences(table), _sequences(training), seeds, candidates)


def cells_in_training(table: Packed, marked: Booleans, training: Packed) -> Booleans:
    """The cells of ``training`` that are marked cells of ``table``, in every sequence.

    A repeat within one sequence is the dynamics recurring, and not a copy.
    """
    matches = find_training_matches(table, training)
    steps = np.flatnonzero((matches >= 0) & marked.any(axis=1))
    matches = matches[steps]
    copies = _find_equal_rows(training.values[matches], training.values).truncated(MAX_COPIES)
    found = np.zeros(training.values.shape, bool)
    _mark_copies(_sequences(training), matches, marked[steps], copies, found)
    return found


def hash_rows(values: Floats) -> Integers:
    """A 64-bit hash of each row's rounded cells, and of where its gaps are."""
    bins = np.round(values * (0.1 / TOLERANCE) + BIN_SHIFT) + 0.0  # the sum turns -0.0 into 0.0
    bits = np.where(np.isnan(values), np.inf, bins).view(np.uint64)
    mixed = bits ^ (bits >> np.uint64(32))
    return (mixed * _hash_multipliers(values.shape[1])).sum(axis=1, dtype=np.uint64)


@cache
def _hash_multipliers(n_features: int) -> Integers:
    """A fixed random odd number for each column."""
    return 2 * np.random.default_rng(0).integers(2**62, size=n_features, dtype=np.uint64) + 1


def _find_equal_rows(queries: Floats, training: Floats) -> _EqualRows:
    """Compare hashes, by sorting those of the training rows."""
    training_hashes = hash_rows(training)
    order = np.argsort(training_hashes, kind="stable")
    sorted_hashes = training_hashes[order]
    query_hashes = hash_rows(queries)
    starts = np.searchsorted(sorted_hashes, query_hashes)
    stops = np.searchsorted(sorted_hashes, query_hashes, side="right")
    return _EqualRows(order, starts, stops)


def _sequences(packed: Packed) -> _Sequences:
    return _Sequences(packed.values, packed.age, packed.remaining)


@kernel
def _mark_copies(
    training: _Sequences, steps: Integers, marked: Booleans, equal: _EqualRows, found: Booleans
) -> None:
    """Set the cells ``marked[k]`` in ``found``, at ``steps[k]`` and at its copies.

    A copy is an equal row of another sequence, where the rows around it agree too.
    """
    values, age, remaining = training
    for k, t in enumerate(steps):
        found[t] |= marked[k]
        for i in equal.order[equal.starts[k] : equal.stops[k]]:
            if i - age[i] != t - age[t]:
                max_backward = min(age[t], age[i], MIN_MATCHING_CELLS)
                max_forward = min(remaining[t], remaining[i], MIN_MATCHING_CELLS) + 1
                n_backward = _agreement(values, values, t - 1, i - 1, -1, max_backward)[0]
                n_forward = _agreement(values, values, t, i, 1, max_forward)[0]
                if n_backward == max_backward and n_forward == max_forward:
                    found[i] |= marked[k]


@kernel
def _extend_seeds(
    table: _Sequences, training: _Sequences, seeds: Integers, equal: _EqualRows
) -> Integers:
    """Match the stretch around each seed to the candidate that agrees on the most cells."""
    matches = np.full(len(equal.starts), -1)
    for t in seeds:
        if matches[t] >= 0:
            continue
        best_n_cells = 0
        best = (0, 0, 0)
        for i in equal.order[equal.starts[t] : equal.stops[t]]:
            max_backward = min(table.age[t], training.age[i])
            max_forward = min(table.remaining[t], training.remaining[i]) + 1
            n_backward, cells_backward = _agreement(
                table.values, training.values, t - 1, i - 1, -1, max_backward
            )
            n_forward, cells_forward = _agreement(
                table.values, training.values, t, i, 1, max_forward
            )
            n_cells = cells_backward + cells_forward
            whole_sequence = n_backward == table.age[t] and n_forward == table.remaining[t] + 1
            if n_cells > best_n_cells and (whole_sequence or n_cells >= MIN_MATCHING_CELLS):
                best_n_cells = n_cells
                best = (i, n_backward, n_forward)
        match, n_backward, n_forward = best
        for shift in range(-n_backward, n_forward):
            if matches[t + shift] < 0:
                matches[t + shift] = match + shift
    return matches


@kernel
def _agreement(
    table: Floats,
    training: Floats,
    table_step: int,
    training_step: int,
    direction: int,
    max_steps: int,
) -> tuple[int, int]:
    """For how many steps, and on how many cells, the two agree from those steps on."""
    n_cells = 0
    for step in range(max_steps):
        n_equal = 0
        for column in range(table.shape[1]):
            table_cell = table[table_step + direction * step, column]
            training_cell = training[training_step + direction * step, column]
            if abs(table_cell - training_cell) < TOLERANCE:
                n_equal += 1
            elif not (np.isnan(table_cell) or np.isnan(training_cell)):
                return step, n_cells
        n_cells += n_equal
    return max_steps, n_cells
