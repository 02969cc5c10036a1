"""From laws over catalog states to numbers."""

from collections.abc import Iterable

import numpy as np

from .._runtime.compilation import kernel
from .._typing import Floats, Integers
from .backward import NEGLIGIBLE
from .forward import Laws
from .passes import Block


def moments(
    blocks: Iterable[Block], n_steps: int, values: Floats, doubt: Floats, full: bool = False
) -> tuple[Floats, Floats]:
    """The mean of ``values`` at each step, and its variance, or its covariance if ``full``.

    ``doubt`` is a variance of each value, or has no rows if they are all certain.
    """
    n_columns = values.shape[1]
    mean = np.zeros((n_steps, n_columns))
    spread = np.zeros((n_steps, n_columns if full else 1, n_columns))
    for start, stop, laws in blocks:
        _moments(laws, values, doubt, mean[start:stop], spread[start:stop])
    return mean, spread if full else spread[:, 0]


def modes(blocks: Iterable[Block], n_steps: int) -> Integers:
    states = np.empty(n_steps, np.int64)
    for start, stop, laws in blocks:
        _modes(laws, states[start:stop])
    return states


@kernel
def _moments(laws: Laws, values: Floats, doubt: Floats, mean: Floats, spread: Floats) -> None:
    n_columns, full = values.shape[1], spread.shape[1] > 1
    first, offset = np.empty(n_columns), np.empty(n_columns)
    for t in range(len(mean)):
        span = slice(laws.starts[t + 1], laws.stops[t + 1])
        states, weights = laws.states[span], laws.weights[span]
        # Taken about the likeliest state, a narrow law loses no digits in one pass.
        origin, second = values[states[_heaviest(weights)]], spread[t]
        first[:] = 0.0
        for k in range(len(states)):
            i, weight = states[k], weights[k]
            if weight < NEGLIGIBLE:
                continue
            for a in range(n_columns):
                offset[a] = values[i, a] - origin[a]
                first[a] += weight * offset[a]
            if full:
                for a in range(n_columns):
                    for b in range(n_columns):
                        second[a, b] += weight * (offset[a] * offset[b])
            else:
                for a in range(n_columns):
                    second[0, a] += weight * offset[a] ** 2
            if len(doubt):
                for a in range(n_columns):
                    second[a * full, a] += weight * doubt[i, a]
        for a in range(n_columns):
            mean[t, a] = origin[a] + first[a]
            if full:
                for b in range(n_columns):
                    second[a, b] -= first[a] * first[b]
            else:
                second[0, a] -= first[a] ** 2


@kernel
def _modes(laws: Laws, states: Integers) -> None:
    for t in range(len(states)):
        span = slice(laws.starts[t + 1], laws.stops[t + 1])
        states[t] = laws.states[span][_heaviest(laws.weights[span])]


@kernel
def _heaviest(weights: Floats) -> int:
    # Non-negative floats order as their bits do, and a maximum of integers vectorises.
    bits, most = weights.view(np.int64), 0
    for k in range(len(bits)):
        most = max(most, bits[k])
    k = 0
    while bits[k] != most:
        k += 1
    return k
