"""Recognise stretches of a table that are part of the training data."""

from functools import cache

import numpy as np

from .._runtime.compilation import kernel
from .._sequences.packed import Packed
from .._typing import Booleans, Floats, Integers

#: Agreeing cells that make a stretch the same record, and not a coincidence.
EVIDENCE = 12
#: Equal training rows tried for a row. Commoner rows are reached from their rarer neighbours.
CANDIDATES = 32
#: Copies of one record, as overlapping windows make, that are looked for.
COPIES = 512
#: Cells this close, in standard units, are equal: a table may have passed through float32.
TOLERANCE = 1e-5


def find_training_matches(table: Packed, training: Packed) -> Integers:
    """For each step of ``table``, the step of ``training`` that is the same record, or -1.

    A stretch is the same if the two agree wherever both are observed. It is found from a row
    that is equal in both, gaps included.
    """
    order, first, count = _equal_rows(table.values, training.values)
    seeds = np.flatnonzero((count > 0) & table.observed.any(axis=1))
    seeds = seeds[np.argsort(count[seeds], kind="stable")]
    return _grow(_side(table), _side(training), seeds, order, first, np.minimum(count, CANDIDATES))


def cells_in_training(table: Packed, marked: Booleans, training: Packed) -> Booleans:
    """The cells of ``training`` that are marked cells of ``table``, in every sequence.

    A repeat within one sequence is the dynamics recurring, and not a copy.
    """
    training_matches = find_training_matches(table, training)
    rows = np.flatnonzero((training_matches >= 0) & marked.any(axis=1))
    order, first, count = _equal_rows(training.values[training_matches[rows]], training.values)
    found = np.zeros(training.values.shape, bool)
    _mark(
        _side(training),
        training_matches[rows],
        marked[rows],
        order,
        first,
        np.minimum(count, COPIES),
        found,
    )
    return found


def _equal_rows(rows: Floats, among: Floats) -> tuple[Integers, Integers, Integers]:
    """Row ``t`` equals the rows ``order[first[t]:first[t] + count[t]]``."""
    keys, wanted = row_keys(among), row_keys(rows)
    order = np.argsort(keys, kind="stable")
    first = np.searchsorted(keys[order], wanted)
    return order, first, np.searchsorted(keys[order], wanted, side="right") - first


def row_keys(values: Floats) -> Integers:
    bits = np.where(
        np.isnan(values), np.inf, np.round(values * (0.1 / TOLERANCE) + 0.123) + 0.0
    ).view(np.uint64)
    return ((bits ^ (bits >> np.uint64(32))) * _factors(values.shape[1])).sum(
        axis=1, dtype=np.uint64
    )


@cache
def _factors(count: int) -> Integers:
    return 2 * np.random.default_rng(0).integers(2**62, size=count, dtype=np.uint64) + 1


Side = tuple[Floats, Integers, Integers]


def _side(packed: Packed) -> Side:
    return packed.values, packed.age, packed.remaining


@kernel
def _mark(
    training: Side,
    training_matches: Integers,
    marked: Booleans,
    order: Integers,
    first: Integers,
    count: Integers,
    found: Booleans,
) -> None:
    values, age, remaining = training
    for k, t in enumerate(training_matches):
        found[t] |= marked[k]
        for i in order[first[k] : first[k] + count[k]]:
            if i - age[i] != t - age[t]:
                room_back = min(age[t], age[i], EVIDENCE)
                room_ahead = min(remaining[t], remaining[i], EVIDENCE) + 1
                back = _agreement(values, values, t - 1, i - 1, -1, room_back)[0]
                ahead = _agreement(values, values, t, i, 1, room_ahead)[0]
                if back == room_back and ahead == room_ahead:
                    found[i] |= marked[k]


@kernel
def _grow(
    table: Side, training: Side, seeds: Integers, order: Integers, first: Integers, count: Integers
) -> Integers:
    training_matches = np.full(len(first), -1)
    for t in seeds:
        if training_matches[t] >= 0:
            continue
        most, best = 0, (0, 0, 0)
        for i in order[first[t] : first[t] + count[t]]:
            room_back = min(table[1][t], training[1][i])
            room_ahead = min(table[2][t], training[2][i]) + 1
            back, earlier = _agreement(table[0], training[0], t - 1, i - 1, -1, room_back)
            ahead, later = _agreement(table[0], training[0], t, i, 1, room_ahead)
            whole = back == table[1][t] and ahead == table[2][t] + 1
            if earlier + later > most and (whole or earlier + later >= EVIDENCE):
                most, best = earlier + later, (i, back, ahead)
        for shift in range(-best[1], best[2]):
            if training_matches[t + shift] < 0:
                training_matches[t + shift] = best[0] + shift
    return training_matches


@kernel
def _agreement(
    table: Floats, training: Floats, t: int, i: int, direction: int, room: int
) -> tuple[int, int]:
    """For how many steps, and on how many cells, the two agree from there on."""
    cells = 0
    for step in range(room):
        equal = 0
        for column in range(table.shape[1]):
            a, b = table[t + direction * step, column], training[i + direction * step, column]
            if abs(a - b) < TOLERANCE:
                equal += 1
            elif not (np.isnan(a) or np.isnan(b)):
                return step, cells
        cells += equal
    return room, cells
