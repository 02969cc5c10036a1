"""Notice, from the rows so far alone, that a table is the training data itself.

A training row is its own best analog, and would answer a gap with the catalog's own guess, made
from both sides of it. So where the data is recognised, the states around it are barred.
"""

from dataclasses import dataclass

import numpy as np

from .._runtime.compilation import kernel
from .._sequences.packed import Packed
from .._typing import Floats, Integers
from .training_matches import EVIDENCE, TOLERANCE, row_keys


@dataclass(frozen=True)
class TrainingMatcher:
    """``keys`` are those of the training steps ``steps``, sorted; step ``i`` bars ``excluded_states[i]``."""

    training: Packed
    keys: Integers
    steps: Integers
    excluded_states: Integers

    @classmethod
    def learn(cls, training: Packed, excluded_states: Integers) -> "TrainingMatcher":
        keys, steps, counts = np.unique(
            _history_keys(training), return_index=True, return_counts=True
        )
        # A history that recurs, such as a flat stretch or a long gap, tells no place.
        return cls(training, keys[counts == 1], steps[counts == 1], excluded_states)

    def training_matches(self, packed: Packed, start: int = 0, before: int = -1) -> Integers:
        """The training step of each step from ``start`` on, or -1; the last was ``before``."""
        if not len(self.keys):
            return np.full(len(packed) - start, -1)
        wanted = _history_keys(packed)[start:]
        place = np.minimum(np.searchsorted(self.keys, wanted), len(self.keys) - 1)
        training_matches = np.where(self.keys[place] == wanted, self.steps[place], -1)
        training_matches[~packed.observed[start:].any(axis=1)] = -1
        _follow(
            packed.values[start:],
            packed.age[start:],
            self.training.values,
            before,
            training_matches,
        )
        return training_matches

    def bars(self, training_matches: Integers) -> Integers:
        return self.excluded_states[training_matches] * (training_matches >= 0)[:, None]


def _depth(packed: Packed) -> int:
    return -(-EVIDENCE // packed.values.shape[1])


def _history_keys(packed: Packed) -> Integers:
    rows, age = row_keys(packed.values), packed.age
    keys = rows.copy()
    for lag in range(1, _depth(packed)):
        keys *= np.uint64(0x9E3779B97F4A7C15)
        keys[lag:] += rows[:-lag] * (age[lag:] >= lag)
    return keys


@kernel
def _follow(
    rows: Floats, age: Integers, training: Floats, before: int, training_matches: Integers
) -> None:
    """Once recognised, a table stays so for as long as its observed cells agree."""
    for t in range(len(rows)):
        if training_matches[t] < 0 and age[t] and 0 <= before < len(training) - 1:
            training_matches[t] = before + 1
            for column in range(rows.shape[1]):
                if abs(rows[t, column] - training[before + 1, column]) > TOLERANCE:
                    training_matches[t] = -1
        before = training_matches[t]
