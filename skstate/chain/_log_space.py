"""Forward and backward in logarithms, for chains with zeros whose probabilities would underflow."""

import numpy as np

from .._runtime.compilation import inplace_kernel, kernel
from .._typing import Floats, Integers


@inplace_kernel
def _predict(probabilities: Floats, t: int, transition: Floats, j: int) -> float:
    """The log probability of state ``j`` at the step after ``probabilities[t]``."""
    top, total = -np.inf, 0.0
    for i in range(len(transition)):
        top = max(top, probabilities[t, i] + transition[i, j])
    for i in range(len(transition) if top > -np.inf else 0):
        excess = probabilities[t, i] + transition[i, j] - top
        total += np.exp(excess) if excess > -40 else 0.0
    return top + np.log(total)


@inplace_kernel
def forward(
    start: Floats,
    transition: Floats,
    table: Floats,
    index: Integers,
    age: Integers,
    probabilities: Floats,
    densities: Floats,
) -> None:
    """Fill the log densities, and the log filtered laws from row 1; row 0 has the one before.

    An impossible step is passed over as empty.
    """
    for t in range(len(index)):
        row, top, total = index[t], -np.inf, 0.0
        for j in range(len(start)):
            probabilities[t + 1, j] = (
                _predict(probabilities, t, transition, j) if age[t] else start[j]
            )
            top = max(top, probabilities[t + 1, j] + table[row, j])
        densities[t] = top
        if top > -np.inf:
            for j in range(len(start)):
                total += np.exp(probabilities[t + 1, j] + table[row, j] - top)
            densities[t] += np.log(total)
            for j in range(len(start)):
                probabilities[t + 1, j] += table[row, j] - densities[t]


@kernel
def backward(
    transition: Floats,
    age: Integers,
    probabilities: Floats,
    transition_counts: Floats,
    start: int,
    stop: int,
) -> None:
    """From log filtered laws to plain smoothed ones, adding up the expected transitions."""
    count = probabilities.shape[1]
    predicted = np.empty(count)
    for t in range(stop - 1, start - 1, -1):
        last = t + 1 == len(probabilities) or age[t + 1] == 0
        for j in range(0 if last else count):
            predicted[j] = _predict(probabilities, t, transition, j)
        for i in range(count):
            total = np.exp(probabilities[t, i]) if last else 0.0
            for j in range(0 if last else count):
                if probabilities[t + 1, j] > 0 and transition[i, j] > -np.inf:
                    share = probabilities[t + 1, j] * np.exp(
                        probabilities[t, i] + transition[i, j] - predicted[j]
                    )
                    total += share
                    transition_counts[i, j] += share
            probabilities[t, i] = total


@kernel
def choose(logs: Floats, rng: np.random.Generator) -> int:
    top, total, chosen = logs.max(), 0.0, 0
    for i in range(len(logs)):
        weight = np.exp(logs[i] - top)
        total += weight
        if rng.random() * total < weight:
            chosen = i
    return chosen


@kernel
def draw(
    transition: Floats, age: Integers, probabilities: Floats, n_draws: int, rng: np.random.Generator
) -> Integers:
    """Posterior paths of shape (steps, draws), from log filtered laws."""
    paths, logs = (
        np.empty((len(probabilities), n_draws), np.int64),
        np.empty(probabilities.shape[1]),
    )
    for t in range(len(probabilities) - 1, -1, -1):
        last = t + 1 == len(probabilities) or age[t + 1] == 0
        for path in range(n_draws):
            for i in range(len(logs)):
                logs[i] = probabilities[t, i] + (0.0 if last else transition[i, paths[t + 1, path]])
            paths[t, path] = choose(logs, rng)
    return paths


@kernel
def walk(start: Floats, transition: Floats, n_steps: int, rng: np.random.Generator) -> Integers:
    path = np.empty(n_steps, np.int64)
    for t in range(n_steps):
        path[t] = choose(transition[path[t - 1]] if t else start, rng)
    return path
