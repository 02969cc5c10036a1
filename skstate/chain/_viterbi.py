"""The Viterbi algorithm. A state's score is the log density of the best path that ends in it.

Arrays are indexed and padded as in `_scaled`. Row 0 of ``log_start`` holds the log probabilities
of the first state, and row 1 is minus infinity.
"""

import numpy as np

from .._runtime.compilation import inplace_kernel, unsigned
from .._runtime.simd import LANES, at, load, max_plus, multiply_add, store
from .._typing import Floats, Integers
from ._registers import entry, max_plus_product, plus, read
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
    a byte for each state.
    """
    for sequence in range(len(bounds) - 1):
        first, stop = bounds[sequence], bounds[sequence + 1]
        scores = plus(read(log_start, 0, size_tag), read(log_likelihoods, index[first], size_tag))
        for t in range(first + 1, stop):
            scores, backpointers = max_plus_product(scores, log_transition)
            scores = plus(scores, read(log_likelihoods, index[unsigned(t)], size_tag))
            path[unsigned(t)] = backpointers
        state = 0
        best_score = -np.inf
        for j in range(len(size_tag)):
            state = j if entry(scores, j) > best_score else state
            best_score = max(best_score, entry(scores, j))
        if best_score == -np.inf:
            return False
        for t in range(stop - 1, first - 1, -1):
            backpointers = path[unsigned(t)]
            path[unsigned(t)] = state
            state = (backpointers >> 8 * state) & 7
    return True
