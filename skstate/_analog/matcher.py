"""Causal matching by a rolling hash: notice from the rows so far that a table is training data.

A training row is its own best analog, and would fill a gap with the catalog's own estimate, made
from both sides of it. So where the data is recognised, the states around it are excluded.
"""

from dataclasses import dataclass

import numpy as np

from .._runtime.compilation import kernel
from .._saving.records import saved
from .._sequences.packed import Packed
from .._typing import Floats, Integers
from .training_matches import MIN_MATCHING_CELLS, TOLERANCE, hash_rows

#: The odd multiplier of the polynomial hash: 2**64 divided by the golden ratio.
HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


@saved("analog.matcher")
@dataclass(frozen=True)
class TrainingMatcher:
    """An index of the training steps by the hash of their latest few rows."""

    training: Packed
    #: (n_keys,) each: the hashes that occur once, sorted, and the training step of each.
    keys: Integers
    steps: Integers
    #: (len(training), 2): the range of states to exclude where each training step is matched.
    excluded_states: Integers

    @classmethod
    def learn(cls, training: Packed, excluded_states: Integers) -> "TrainingMatcher":
        """A history that recurs, such as a flat stretch or a long gap, identifies no step."""
        hashes = _hash_histories(training)
        keys, steps, counts = np.unique(hashes, return_index=True, return_counts=True)
        unique = counts == 1
        return cls(training, keys[unique], steps[unique], excluded_states)

    def training_matches(self, packed: Packed, start: int = 0, last_match: int = -1) -> Integers:
        """The training step that each step from ``start`` on matches, or -1.

        ``last_match`` is that of the step before ``start``.
        """
        if not len(self.keys):
            return np.full(len(packed) - start, -1)
        rows = packed.values[start:]
        hashes = _hash_histories(packed)[start:]
        position = np.minimum(np.searchsorted(self.keys, hashes), len(self.keys) - 1)
        matches = np.where(self.keys[position] == hashes, self.steps[position], -1)
        matches[np.isnan(rows).all(axis=1)] = -1
        _continue_matches(rows, packed.age[start:], self.training.values, last_match, matches)
        return matches

    def states_to_exclude(self, matches: Integers) -> Integers:
        """The ``excluded_states`` of `Observations`. A step without a match has an empty range."""
        return np.where((matches >= 0)[:, None], self.excluded_states[matches], 0)


def _hash_histories(packed: Packed) -> Integers:
    """Hash each step with enough of the rows before it to make `MIN_MATCHING_CELLS` cells."""
    n_rows = -(-MIN_MATCHING_CELLS // packed.values.shape[1])
    row_hashes = hash_rows(packed.values)
    age = packed.age
    hashes = row_hashes.copy()
    for lag in range(1, n_rows):
        hashes *= HASH_MULTIPLIER
        hashes[lag:] += np.where(age[lag:] >= lag, row_hashes[:-lag], np.uint64(0))
    return hashes


@kernel
def _continue_matches(
    rows: Floats, age: Integers, training: Floats, last_match: int, matches: Integers
) -> None:
    """Once recognised, a table stays so for as long as its observed cells agree."""
    for t in range(len(rows)):
        if matches[t] < 0 and age[t] and 0 <= last_match < len(training) - 1:
            matches[t] = last_match + 1
            for column in range(rows.shape[1]):
                if abs(rows[t, column] - training[last_match + 1, column]) > TOLERANCE:
                    matches[t] = -1
        last_match = matches[t]
