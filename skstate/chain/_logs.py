"""Forward and backward in logarithms, for chains with zeros whose probabilities would underflow."""

import numpy as np

from .._core.compiled import kernel
from .._sequences.arrays import Floats, Integers


@kernel
def log_total(logs: Floats) -> float:
    top = logs.max()
    return top if top == -np.inf else top + np.log(np.exp(logs - top).sum())


@kernel
def predict(law: Floats, transition: Floats) -> Floats:
    predicted = np.full(len(law), -np.inf)
    for j in range(len(law)):
        top, total = -np.inf, 0.0
        for i in range(len(law)):
            top = max(top, law[i] + transition[i, j])
        for i in range(len(law) if top > -np.inf else 0):
            excess = law[i] + transition[i, j] - top
            total += np.exp(excess) if excess > -40 else 0.0
        predicted[j] = top + np.log(total)
    return predicted


@kernel
def forward(
    start: Floats, transition: Floats, table: Floats, index: Integers, age: Integers
) -> tuple[Floats, Floats]:
    """The log filtered laws and log densities. An impossible step is then passed over as empty."""
    laws, densities = np.empty((len(index), len(start))), np.empty(len(index))
    for t in range(len(index)):
        predicted = predict(laws[t - 1], transition) if age[t] else start
        joint = predicted + table[index[t]]
        densities[t] = log_total(joint)
        laws[t] = joint - densities[t] if densities[t] > -np.inf else predicted
    return laws, densities


@kernel
def backward(transition: Floats, age: Integers, laws: Floats, pairs: Floats) -> None:
    """From log filtered laws to plain smoothed ones, adding up the expected transitions."""
    count = laws.shape[1]
    for t in range(len(laws) - 1, -1, -1):
        if t + 1 == len(laws) or age[t + 1] == 0:
            laws[t] = np.exp(laws[t])
            continue
        predicted = predict(laws[t], transition)
        for i in range(count):
            total = 0.0
            for j in range(count):
                if laws[t + 1, j] > 0 and transition[i, j] > -np.inf:
                    share = laws[t + 1, j] * np.exp(laws[t, i] + transition[i, j] - predicted[j])
                    total += share
                    pairs[i, j] += share
            laws[t, i] = total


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
    transition: Floats, age: Integers, laws: Floats, n_draws: int, rng: np.random.Generator
) -> Integers:
    """Posterior paths of shape (steps, draws), from log filtered laws."""
    paths, logs = np.empty((len(laws), n_draws), np.int64), np.empty(laws.shape[1])
    for t in range(len(laws) - 1, -1, -1):
        last = t + 1 == len(laws) or age[t + 1] == 0
        for path in range(n_draws):
            for i in range(len(logs)):
                logs[i] = laws[t, i] + (0.0 if last else transition[i, paths[t + 1, path]])
            paths[t, path] = choose(logs, rng)
    return paths


@kernel
def walk(start: Floats, transition: Floats, n_steps: int, rng: np.random.Generator) -> Integers:
    path = np.empty(n_steps, np.int64)
    for t in range(n_steps):
        path[t] = choose(transition[path[t - 1]] if t else start, rng)
    return path
