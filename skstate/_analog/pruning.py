"""Which states of a law are kept."""

from typing import NamedTuple

import numpy as np

from .._runtime.compilation import inline_kernel, inplace_kernel, kernel, signed, unsigned
from .._typing import Floats, Integers

#: "auto" discards at most this much probability at a step, and holds at most this many states.
AUTO_TOLERANCE = 1e-6
AUTO_LIMIT = 3000
#: Keeping the likeliest states is safe if the others hold less than this share of the law.
SAFE_LOSS = 1e-3


class Pruning(NamedTuple):
    """Discard up to ``tolerance`` of the probability, then cut down to ``limit`` states.

    A search of the whole catalog looks at one state in ``stride``.
    """

    tolerance: float
    limit: int
    stride: int


def choose_pruning(max_states: int | str | None, n_states: int, limit: int = AUTO_LIMIT) -> Pruning:
    if isinstance(max_states, str):
        return Pruning(AUTO_TOLERANCE, min(limit, n_states), max(1, n_states // (16 * limit)))
    return Pruning(0.0, n_states if max_states is None else min(int(max_states), n_states), 1)


@kernel
def prune(
    pruning: Pruning, states: Integers, weights: Floats, total: float, age: int, best_path: bool
) -> int:
    """Move the states that stay to the front, with their weights, and count them.

    Cutting a diffuse law down to its likeliest states loses the truth for good, so there the faint
    states draw lots instead. This is priority sampling: every weight stays right on average.
    """
    n = len(states)
    if pruning.tolerance > 0 or n > pruning.limit:
        n = keep_above(states, weights, weights, pruning.tolerance * total / n)
    if n <= pruning.limit:
        return n
    states, weights = states[:n], weights[:n]
    priorities = np.empty(n)
    rank = n - pruning.limit - 1
    # The faintest `rank + 1` of the states outweigh SAFE_LOSS if half of them are this heavy.
    heavy = 2 * SAFE_LOSS * total / (rank + 1)
    if best_path or _split(weights, heavy)[0] < n - (rank + 1) // 2:
        for k in range(n):
            priorities[k] = weights[k] * (1 - 1e-9 * lottery(states[k], age))  # spreads ties
        least = _select(priorities, rank)
        if best_path or _split(weights, least)[1] < SAFE_LOSS * total:
            return keep_above(states, weights, priorities, least)
    for k in range(n):
        priorities[k] = weights[k] / lottery(states[k], age)
    least = _select(priorities, rank)
    n = keep_above(states, weights, priorities, least)
    for k in range(n):
        weights[k] = max(weights[k], least)
    return n


@inplace_kernel
def keep_above(states: Integers, weights: Floats, keys: Floats, least: float) -> int:
    """Move the entries whose key is above ``least`` to the front, and count them."""
    kept = unsigned(0)
    for k in range(len(states)):
        stays = keys[k] > least
        states[kept], weights[kept] = states[k], weights[k]
        kept += unsigned(stays)
    return signed(kept)


@inplace_kernel
def _split(weights: Floats, least: float) -> tuple[int, float]:
    """How many weights are above ``least``, and the sum of the others."""
    above, below = 0, 0.0
    for k in range(len(weights)):
        above += weights[k] > least
        below += weights[k] if weights[k] <= least else 0.0
    return above, below


@kernel
def _select(keys: Floats, rank: int) -> float:
    """The key of that rank, by a quickselect that has no branch to mispredict."""
    pool, n = keys.copy(), len(keys)
    while True:
        a, b, c = pool[0], pool[n // 2], pool[n - 1]
        pivot = max(min(a, b), min(max(a, b), c))
        lower, equal = 0, 0
        for k in range(n):
            lower += pool[k] < pivot
            equal += pool[k] == pivot
        if lower <= rank < lower + equal:
            return pivot
        side = 1.0 if rank < lower else -1.0
        rank -= 0 if rank < lower else lower + equal
        kept = unsigned(0)
        for k in range(n):
            key = pool[k]
            pool[kept] = key
            kept += unsigned(side * key < side * pivot)
        n = signed(kept)


@inline_kernel
def lottery(state: int, age: int) -> float:
    """A number in (0, 1) fixed by the state and the step, so that every pass draws the same."""
    bits = unsigned(state) * unsigned(0x9E3779B97F4A7C15)
    bits += unsigned(age + 1) * unsigned(0xD1B54A32D192ED03)
    bits = (bits ^ (bits >> unsigned(32))) * unsigned(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> unsigned(29))) * unsigned(0x94D049BB133111EB)
    return (float(signed(bits >> unsigned(12))) + 0.5) * 2.0**-52


@inline_kernel
def seeded_state(block: int, stride: int, age: int) -> int:
    """The one state of a block of ``stride`` that a search of the whole catalog looks at."""
    return block * stride + int(lottery(block, -2 - age) * stride)
