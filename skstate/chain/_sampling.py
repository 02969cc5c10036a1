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
    log_start: Floats,
    log_transitions: Floats,
    start: int,
    stop: int,
    rng: np.random.Generator,
    path: Integers,
) -> None:
    """Fill those steps of a path from the prior, by one matrix or by that into each."""
    for t in range(start, stop):
        log_transition = log_transitions[min(t - start, len(log_transitions) - 1)]
        path[t] = sample_categorical(log_transition[path[t - 1]] if t else log_start, rng)


@kernel
def sample_backward(
    log_transitions: Floats,
    age: Integers,
    log_filtered: Floats,
    start: int,
    stop: int,
    rng: np.random.Generator,
    paths: Integers,
) -> None:
    """Fill those steps of posterior ``paths``, (n_steps, n_draws): each state given the next.

    ``log_transitions`` has one matrix, or that out of each of these steps.
    """
    n_steps, n_states = log_filtered.shape
    log_weights = np.empty(n_states)
    for t in range(stop - 1, start - 1, -1):
        is_last = t + 1 == n_steps or age[t + 1] == 0
        which = min(t - start, len(log_transitions) - 1)
        for draw in range(paths.shape[1]):
            for i in range(n_states):
                log_next = 0.0 if is_last else log_transitions[which, i, paths[t + 1, draw]]
                log_weights[i] = log_filtered[t, i] + log_next
            paths[t, draw] = sample_categorical(log_weights, rng)
