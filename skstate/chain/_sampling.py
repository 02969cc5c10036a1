"""Ancestral sampling of a finite chain, and backward sampling of its posterior."""

import numpy as np

from .._runtime.compilation import kernel
from .._typing import Floats, Integers


@kernel
def sample_categorical(log_weights: Floats, rng: np.random.Generator) -> int:
    """An index drawn in proportion to its weight, by weighted reservoir sampling."""
    largest = log_weights.max()
    total = 0.0
    chosen = 0
    for i in range(len(log_weights)):
        weight = np.exp(log_weights[i] - largest)
        total += weight
        if rng.random() * total < weight:
            chosen = i
    return chosen


@kernel
def sample_chain(
    log_start: Floats, log_transition: Floats, n_steps: int, rng: np.random.Generator
) -> Integers:
    """A path from the prior, of shape (n_steps,)."""
    path = np.empty(n_steps, np.int64)
    for t in range(n_steps):
        path[t] = sample_categorical(log_transition[path[t - 1]] if t else log_start, rng)
    return path


@kernel
def sample_backward(
    log_transition: Floats,
    age: Integers,
    log_filtered: Floats,
    n_draws: int,
    rng: np.random.Generator,
) -> Integers:
    """Paths from the posterior, of shape (n_steps, n_draws): each state given the next."""
    n_steps, n_states = log_filtered.shape
    paths = np.empty((n_steps, n_draws), np.int64)
    log_weights = np.empty(n_states)
    for t in range(n_steps - 1, -1, -1):
        is_last = t + 1 == n_steps or age[t + 1] == 0
        for draw in range(n_draws):
            for i in range(n_states):
                log_next = 0.0 if is_last else log_transition[i, paths[t + 1, draw]]
                log_weights[i] = log_filtered[t, i] + log_next
            paths[t, draw] = sample_categorical(log_weights, rng)
    return paths
