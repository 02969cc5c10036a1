"""Beam pruning of a state distribution, with priority sampling where it is diffuse.

The loops here count and compact without branching, by adding a comparison to an index: which way
a comparison goes is unpredictable.
"""

from typing import NamedTuple

import numpy as np

from .._runtime.compilation import inplace_kernel, kernel, signed, unsigned
from .._saving.records import saved
from .._typing import Floats, Integers
from .hashing import hashed_uniform

#: "auto" discards at most this much probability at a step, and keeps at most this many states.
AUTO_TOLERANCE = 1e-6
AUTO_MAX_STATES = 3000
#: Under "auto", a search of the whole catalog samples about this many times the states kept.
AUTO_SEARCH_FACTOR = 16
#: Keeping only the likeliest states is safe if the others have less than this probability.
SAFE_LOSS = 1e-3
#: Weights are perturbed by up to this fraction, so that equal ones can be ranked.
TIE_BREAK = 1e-9


@saved("analog.pruning")
class Pruning(NamedTuple):
    """Discard up to ``tolerance`` of the probability, then cut down to ``max_states`` states."""

    tolerance: float
    max_states: int
    #: A search of the whole catalog looks at one state in so many.
    stride: int


def choose_pruning(
    max_states: int | str | None, n_states: int, auto_max_states: int = AUTO_MAX_STATES
) -> Pruning:
    """Interpret the estimator's ``max_states``: "auto", a number, or None for no pruning."""
    if isinstance(max_states, str):
        stride = max(1, n_states // (AUTO_SEARCH_FACTOR * auto_max_states))
        return Pruning(AUTO_TOLERANCE, min(auto_max_states, n_states), stride)
    return Pruning(0.0, n_states if max_states is None else min(int(max_states), n_states), 1)


@kernel
def prune(
    pruning: Pruning, states: Integers, weights: Floats, total: float, age: int, viterbi: bool
) -> int:
    """Move the states that stay to the front, with their weights, and count them.

    ``total`` is the sum of the weights. Cutting a diffuse distribution down to its likeliest states
    loses the true state for good, so there the low-probability states are subsampled by priority
    sampling instead, which keeps every weight unbiased.
    """
    n_kept = len(states)
    if pruning.tolerance > 0 or n_kept > pruning.max_states:
        n_kept = keep_above(states, weights, weights, pruning.tolerance * total / n_kept)
    if n_kept <= pruning.max_states:
        return n_kept
    states = states[:n_kept]
    weights = weights[:n_kept]
    priorities = np.empty(n_kept)
    n_excess = n_kept - pruning.max_states

    # The lightest `n_excess` states outweigh SAFE_LOSS if half of them are this heavy.
    heavy = 2 * SAFE_LOSS * total / n_excess
    if viterbi or _split_at(weights, heavy)[0] < n_kept - n_excess // 2:
        for k in range(n_kept):
            priorities[k] = weights[k] * (1 - TIE_BREAK * hashed_uniform(states[k], age))
        threshold = _quickselect(priorities, n_excess - 1)
        if viterbi or _split_at(weights, threshold)[1] < SAFE_LOSS * total:
            return keep_above(states, weights, priorities, threshold)

    for k in range(n_kept):
        priorities[k] = weights[k] / hashed_uniform(states[k], age)
    threshold = _quickselect(priorities, n_excess - 1)
    n_kept = keep_above(states, weights, priorities, threshold)
    for k in range(n_kept):
        weights[k] = max(weights[k], threshold)
    return n_kept


@inplace_kernel
def keep_above(states: Integers, weights: Floats, keys: Floats, threshold: float) -> int:
    """Move the entries whose key is above the threshold to the front, and count them."""
    n_kept = unsigned(0)
    for k in range(len(states)):
        stays = keys[k] > threshold  # read first, since the keys may be the weights
        states[n_kept] = states[k]
        weights[n_kept] = weights[k]
        n_kept += unsigned(stays)
    return signed(n_kept)


@inplace_kernel
def _split_at(weights: Floats, threshold: float) -> tuple[int, float]:
    """How many weights are above the threshold, and the sum of the others."""
    n_above = 0
    sum_below = 0.0
    for k in range(len(weights)):
        n_above += signed(weights[k] > threshold)
        sum_below += weights[k] if weights[k] <= threshold else 0.0
    return n_above, sum_below


@kernel
def _quickselect(keys: Floats, rank: int) -> float:
    """The key that would be at index ``rank`` if they were sorted."""
    pool = keys.copy()
    n_pool = len(keys)
    while True:
        first = pool[0]
        middle = pool[n_pool // 2]
        last = pool[n_pool - 1]
        pivot = max(min(first, middle), min(max(first, middle), last))  # their median
        n_lower = 0
        n_equal = 0
        for k in range(n_pool):
            n_lower += signed(pool[k] < pivot)
            n_equal += signed(pool[k] == pivot)
        if n_lower <= rank < n_lower + n_equal:
            return pivot
        if rank < n_lower:
            sign = 1.0
        else:
            sign = -1.0
            rank -= n_lower + n_equal
        n_kept = unsigned(0)
        for k in range(n_pool):
            key = pool[k]
            pool[n_kept] = key
            n_kept += unsigned(sign * key < sign * pivot)
        n_pool = signed(n_kept)
