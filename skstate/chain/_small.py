"""The recursions of `_scaled` for two to eight states, compiled for each number of them.

The law never leaves its register, and is normalised only when it has shrunk, so each step waits for
one product with the transition matrix and nothing else. Tables need no padding.
"""

import numpy as np

from .._runtime.compilation import inplace_kernel, unsigned
from .._typing import Floats, Integers
from ._registers import (
    add_outer,
    best_moves,
    entry,
    plus,
    product,
    read,
    times,
    total,
    where_positive,
    write,
)
from ._scaled import RISKY

#: A law is kept between these totals, where even its faintest entries are not denormal.
HIGH, LOW = 1e150, 1e80

Size = tuple[int, ...]


def size_of(count: int) -> Size:
    """Empty if these kernels do not apply. LLVM mishandles a vector of one."""
    return (0,) * count if 2 <= count <= 8 else ()


@inplace_kernel
def forward(
    size: Size,
    start: Floats,
    transition: Floats,
    table: Floats,
    index: Integers,
    bounds: Integers,
    resumes: bool,
    careful: bool,
    work: Floats,
    probabilities: Floats,
    totals: Floats,
) -> bool:
    law, mass = product(read(work, 1, size), HIGH), HIGH
    for sequence in range(len(bounds) - 1):
        opening = -1 if resumes and sequence == 0 else bounds[sequence]
        for t in range(bounds[sequence], bounds[sequence + 1]):
            if t == opening:
                predicted, before = product(read(start, 0, size), HIGH), HIGH
            else:
                predicted, before = times(law, transition), mass
            likelihoods = read(table, index[unsigned(t)], size)
            law = product(predicted, likelihoods)
            mass = total(law)
            if careful:
                possible = where_positive(predicted, likelihoods)
                for j in range(len(size)):
                    if entry(law, j) < RISKY * before and entry(possible, j) > 0:
                        return False
            totals[unsigned(t)] = mass / before
            if len(probabilities):
                write(probabilities, t, product(law, 1 / mass))
            if not mass > LOW:
                if not mass > 0:
                    return False
                law, mass = product(law, HIGH / mass), HIGH
    write(work, 1, product(law, 1 / mass))
    return True


@inplace_kernel
def backward(
    size: Size,
    reverse: Floats,
    table: Floats,
    index: Integers,
    bounds: Integers,
    continues: bool,
    totals: Floats,
    work: Floats,
    probabilities: Floats,
    transition_counts: Floats,
) -> None:
    later = read(work, 0, size)
    for sequence in range(len(bounds) - 2, -1, -1):
        last = bounds[sequence + 1] - 1
        if not (continues and sequence == len(bounds) - 2):
            later, last = read(work, 1, size), last - 1
        for t in range(last, bounds[sequence] - 1, -1):
            likelihoods = read(table, index[unsigned(t + 1)], size)
            later = product(later, product(likelihoods, 1 / totals[unsigned(t + 1)]))
            law = read(probabilities, t, size)
            if len(transition_counts):
                add_outer(law, transition_counts, later)
            later = where_positive(law, times(later, reverse))
            write(probabilities, t, product(law, later))
    write(work, 0, later)


@inplace_kernel
def viterbi(
    size: Size,
    start: Floats,
    transition: Floats,
    table: Floats,
    index: Integers,
    bounds: Integers,
    path: Integers,
) -> bool:
    """All in logs. False if some sequence is impossible."""
    for sequence in range(len(bounds) - 1):
        first, stop = bounds[sequence], bounds[sequence + 1]
        scores = plus(read(start, 0, size), read(table, index[first], size))
        for t in range(first + 1, stop):
            scores, sources = best_moves(scores, transition)
            scores, path[unsigned(t)] = plus(scores, read(table, index[unsigned(t)], size)), sources
        state, top = 0, -np.inf
        for j in range(len(size)):
            state = j if entry(scores, j) > top else state
            top = max(top, entry(scores, j))
        if top == -np.inf:
            return False
        for t in range(stop - 1, first - 1, -1):
            sources = path[unsigned(t)]
            path[unsigned(t)] = state
            state = (sources >> 8 * state) & 7
    return True
