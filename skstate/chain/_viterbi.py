"""The Viterbi algorithm. A state's score is the log density of the best path that ends in it.

Arrays are indexed and padded as in `_scaled`. Row 0 of ``log_start`` holds the log probabilities
of the first state, and row 1 is minus infinity.
"""

import numpy as np

from .._runtime.compilation import inline_kernel, inplace_kernel, unsigned
from .._runtime.simd import LANES, at, load, max_plus, multiply_add, store
from .._typing import Floats, Integers
from ._registers import Vector, entry, max_plus_product, plus, read
from ._small import SizeTag


@inplace_kernel
def forward_scores(
    log_start: Floats,
    log_transition: Floats,
    log_likelihoods: Floats,
    index: Integers,
    bounds: Integers,
    resumes: bool,
    scores: Floats,
) -> None:
    """Fill ``scores``, of shape (n_steps + LANES, n_states), for any number of states."""
    n_states = len(log_transition)
    for sequence in range(len(bounds) - 1):
        for t in range(bounds[sequence], bounds[sequence + 1]):
            for column in range(0, n_states, LANES):
                best = load(log_start, 0, column)
                if t > bounds[sequence] or (resumes and sequence == 0):
                    # Even and odd predecessors have a maximum each, so neither waits for the other.
                    even = odd = load(log_start, 1, 0)
                    for i in range(0, n_states, 2):
                        j = min(i + 1, n_states - 1)
                        even = max_plus(even, at(scores, t - 1, i), load(log_transition, i, column))
                        odd = max_plus(odd, at(scores, t - 1, j), load(log_transition, j, column))
                    best = max_plus(even, 0.0, odd)
                step_log_likelihoods = load(log_likelihoods, index[unsigned(t)], column)
                store(scores, t, column, multiply_add(best, 1.0, step_log_likelihoods))


@inplace_kernel
def backtrack(
    transposed_log_transition: Floats, bounds: Integers, scores: Floats, path: Integers
) -> int:
    """Fill ``path``, finding each predecessor anew. Return the first impossible step, or -1."""
    for sequence in range(len(bounds) - 1):
        state = -1
        impossible = -1
        for t in range(bounds[sequence + 1] - 1, bounds[sequence] - 1, -1):
            best_score = -np.inf
            best_state = -1
            for i in range(len(transposed_log_transition)):
                log_next = at(transposed_log_transition, state, i) if state >= 0 else 0.0
                score = at(scores, t, i) + log_next
                best_state = i if score > best_score else best_state
                best_score = max(best_score, score)
            state = best_state
            path[unsigned(t)] = state
            impossible = t if state < 0 else impossible
        if impossible >= 0:
            return impossible
    return -1


@inplace_kernel
def decode_small(
    size_tag: SizeTag,
    log_start: Floats,
    log_transition: Floats,
    log_likelihoods: Floats,
    index: Integers,
    bounds: Integers,
    path: Integers,
) -> bool:
    """Fill ``path`` for two to eight states. Return False if some sequence is impossible.

    The scores stay in a register. Until the way back, ``path[t]`` holds the step's backpointers,
    a byte for each state. Each step waits for the one before, so two sequences go side by side.
    """
    start = read(log_start, 0, size_tag)
    n_sequences = len(bounds) - 1
    for sequence in range(0, n_sequences, 2):
        other_sequence = sequence + 1 if sequence + 1 < n_sequences else sequence
        first = bounds[sequence]
        other_first = bounds[other_sequence]
        length = bounds[sequence + 1] - first
        other_length = bounds[other_sequence + 1] - other_first if other_first > first else 0
        scores = plus(start, read(log_likelihoods, index[first], size_tag))
        other_scores = plus(start, read(log_likelihoods, index[other_first], size_tag))
        for age in range(1, max(length, other_length)):
            if age < length:
                t = unsigned(first + age)
                scores, path[t] = max_plus_product(scores, log_transition)
                scores = plus(scores, read(log_likelihoods, index[t], size_tag))
            if age < other_length:
                t = unsigned(other_first + age)
                other_scores, path[t] = max_plus_product(other_scores, log_transition)
                other_scores = plus(other_scores, read(log_likelihoods, index[t], size_tag))
        state = _best_state(size_tag, scores)
        other_state = _best_state(size_tag, other_scores)
        if state < 0 or other_state < 0:
            return False
        for age in range(max(length, other_length) - 1, -1, -1):
            if age < length:
                state = _step_back(path, first + age, state)
            if age < other_length:
                other_state = _step_back(path, other_first + age, other_state)
    return True


@inline_kernel
def _best_state(size_tag: SizeTag, scores: Vector) -> int:
    """-1 if none is possible."""
    state = -1
    best_score = -np.inf
    for j in range(len(size_tag)):
        state = j if entry(scores, j) > best_score else state
        best_score = max(best_score, entry(scores, j))
    return state


@inline_kernel
def _step_back(path: Integers, t: int, state: int) -> int:
    """Put the state in place of the step's backpointers, and return the one before it."""
    backpointers = path[unsigned(t)]
    path[unsigned(t)] = state
    return (backpointers >> 8 * state) & 7
