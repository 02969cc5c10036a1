"""A column's level, where it has moved beyond anything that the training data showed.

A stationary model would pull every fill back to the old level, so it is given the data less this.
"""

import numpy as np

from .._runtime.compilation import kernel
from .._sequences.gaps import interpolate
from .._sequences.packed import Packed
from .._typing import Floats, Integers

#: The running mean remembers about this many observations.
SPAN = 50.0


def usual_levels(training: Packed) -> Floats:
    """How far from 0 each column's running mean went, once settled, and how far its values did."""
    means, counts = running_means(
        training.values, training.age, new_memory(training.values.shape[1])
    )
    settled = np.abs(means) * np.sqrt(counts / SPAN)
    return np.array([settled.max(axis=0), np.fmax.reduce(np.abs(training.values), initial=0.0)])


def drift(packed: Packed, usual: Floats, causal: bool) -> Floats:
    """From the rows so far. Unless ``causal``, the first value also serves the rows before it."""
    means, counts = running_means(packed.values, packed.age, new_memory(usual.shape[1]))
    levels = excess(means, counts, usual)
    if causal or not levels.any():
        return levels
    return interpolate(packed.with_values(np.where(counts > 0, levels, np.nan)))


def excess(means: Floats, counts: Floats, usual: Floats) -> Floats:
    """0 within the usual range, and nearly the whole mean far outside it."""
    limit = np.minimum(usual[0] * np.sqrt(SPAN / np.maximum(counts, 1)), usual[1]) + 1e-9
    return means * (1 - (limit / np.maximum(np.abs(means), limit)) ** 2)


def new_memory(n_columns: int) -> Floats:
    return np.zeros((4, n_columns))


@kernel
def running_means(rows: Floats, age: Integers, memory: Floats) -> tuple[Floats, Floats]:
    """Of the median of the last three values, which no spike moves; and the weight behind each."""
    means, counts = np.empty(rows.shape), np.empty(rows.shape)
    mean, count, last, before = memory[0], memory[1], memory[2], memory[3]
    for t in range(len(rows)):
        for a in range(rows.shape[1]):
            value = rows[t, a]
            if age[t] == 0:
                mean[a], count[a] = 0.0, 0.0
            if not np.isnan(value):
                if count[a] == 0:
                    last[a], before[a] = value, value
                middle = max(min(last[a], before[a]), min(max(last[a], before[a]), value))
                last[a], before[a], count[a] = value, last[a], min(count[a] + 1, SPAN)
                mean[a] += (middle - mean[a]) / count[a]
            means[t, a], counts[t, a] = mean[a], count[a]
    return means, counts
