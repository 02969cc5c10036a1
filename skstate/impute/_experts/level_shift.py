"""Level shifts, tracked by a robust running mean, beyond anything that the training data showed.

A stationary model would pull every fill back to the old level, so it is given the data less this.
"""

from dataclasses import dataclass

import numpy as np

from ..._runtime.compilation import kernel
from ..._saving.records import saved
from ..._sequences.gaps import interpolate
from ..._sequences.packed import Packed
from ..._typing import Floats, Integers


@saved("impute.level_shift")
@dataclass(frozen=True)
class LevelShift:
    """How far from 0 each column's settled running mean went in training, and its values."""

    max_mean: Floats
    max_value: Floats
    #: The running mean remembers about this many observations.
    span: float = 50.0

    @classmethod
    def learn(cls, training: Packed) -> "LevelShift":
        """From data in standard units."""
        state = initial_running_mean(training.values.shape[1])
        means, counts = _running_means(training.values, training.age, state, cls.span)
        settled = np.abs(means) * np.sqrt(counts / cls.span)
        return cls(settled.max(axis=0), np.fmax.reduce(np.abs(training.values), initial=0.0))

    def estimate(self, packed: Packed, causal: bool) -> Floats:
        """From the rows so far. Unless ``causal``, the first value also serves those before it."""
        state = initial_running_mean(len(self.max_mean))
        means, counts = _running_means(packed.values, packed.age, state, self.span)
        levels = self._excess(means, counts)
        if causal or not levels.any():
            return levels
        return interpolate(packed.with_values(np.where(counts > 0, levels, np.nan)))

    def resume(self, rows: Floats, age: Integers, state: Floats) -> Floats:
        """The causal `estimate` of rows that follow ``state``, which is kept up to date."""
        return self._excess(*_running_means(rows, age, state, self.span))

    def _excess(self, means: Floats, counts: Floats) -> Floats:
        """The non-negative garrote: 0 in the usual range, and nearly the whole mean far outside."""
        usual = self.max_mean * np.sqrt(self.span / np.maximum(counts, 1))
        limit = np.minimum(usual, self.max_value) + 1e-9
        return means * (1 - (limit / np.maximum(np.abs(means), limit)) ** 2)


def initial_running_mean(n_columns: int) -> Floats:
    """Four rows: the mean, its count, and the last two observed values."""
    return np.zeros((4, n_columns))


@kernel
def _running_means(
    rows: Floats, age: Integers, state: Floats, span: float
) -> tuple[Floats, Floats]:
    """Of the median of the last three values, which no spike moves; and the count behind each."""
    means = np.empty(rows.shape)
    counts = np.empty(rows.shape)
    mean = state[0]
    count = state[1]
    last = state[2]
    before = state[3]
    for t in range(len(rows)):
        for j in range(rows.shape[1]):
            value = rows[t, j]
            if age[t] == 0:
                mean[j] = 0.0
                count[j] = 0.0
            if not np.isnan(value):
                if count[j] == 0:
                    last[j] = value
                    before[j] = value
                median = max(min(last[j], before[j]), min(max(last[j], before[j]), value))
                before[j] = last[j]
                last[j] = value
                count[j] = min(count[j] + 1, span)
                mean[j] += (median - mean[j]) / count[j]
            means[t, j] = mean[j]
            counts[t, j] = count[j]
    return means, counts
