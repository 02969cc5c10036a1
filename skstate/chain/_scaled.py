"""Forward, backward and Viterbi on scaled probabilities, with no log or exp in their loops.

Step ``t`` has the likelihoods ``table[index[t]]``. Matrices and tables are padded with zeros.
"""

import numpy as np

from .._core.compiled import inlined, kernel, unsigned
from .._core.lanes import LANES, add_product, at, combine, larger_sum, load, store, zeros
from .._sequences.arrays import Floats, Integers

#: Below this, a probability might underflow before it matters again.
RISKY = 1e-200


@inlined
def _times(source: Floats, row: int, matrix: Floats, count: int, out: Floats) -> None:
    """``out[0] = source[row, :count] @ matrix``."""
    column = 0
    while column + 3 * LANES < count:
        a, b, c, d = zeros(), zeros(), zeros(), zeros()
        for i in range(count):
            weight = at(source, row, i)
            a = add_product(a, weight, load(matrix, i, column))
            b = add_product(b, weight, load(matrix, i, column + LANES))
            c = add_product(c, weight, load(matrix, i, column + 2 * LANES))
            d = add_product(d, weight, load(matrix, i, column + 3 * LANES))
        store(out, 0, column, a)
        store(out, 0, column + LANES, b)
        store(out, 0, column + 2 * LANES, c)
        store(out, 0, column + 3 * LANES, d)
        column += 4 * LANES
    while column < count:
        store(out, 0, column, combine(zeros(), source, row, 0, matrix, 0, column, count))
        column += LANES


@kernel
def forward(
    start: Floats,
    transition: Floats,
    table: Floats,
    index: Integers,
    bounds: Integers,
    careful: bool,
    work: Floats,
    laws: Floats,
    totals: Floats,
) -> bool:
    """Fill ``totals``, and ``laws`` if it has rows, some spare. False if logs are needed."""
    count, keep = laws.shape[1], len(laws) > len(index)
    for sequence in range(len(bounds) - 1):
        scale = 1.0
        for t in range(bounds[sequence], bounds[sequence + 1]):
            # Row 1 of `work` is the last law before normalising, so the division can run behind.
            if t == bounds[sequence]:
                for column in range(0, count, LANES):
                    store(work, 0, column, load(start, 0, column))
            else:
                _times(work, 1, transition, count, work)
            row = index[unsigned(t)]
            for column in range(0, count, LANES):
                weighed = add_product(zeros(), load(work, 0, column), load(table, row, column))
                store(work, 1, column, add_product(zeros(), scale, weighed))
            total = 0.0
            for j in range(count):
                total += at(work, 1, j)
            for j in range(count if careful else 0):
                if at(work, 1, j) < RISKY and at(work, 0, j) > 0 and at(table, row, j) > 0:
                    return False
            if not total > 0:
                return False
            totals[unsigned(t)], scale = total, 1 / total
            for column in range(0, count if keep else 0, LANES):
                store(laws, t, column, add_product(zeros(), scale, load(work, 1, column)))
    return True


@kernel
def backward(
    reverse: Floats,
    table: Floats,
    index: Integers,
    bounds: Integers,
    totals: Floats,
    work: Floats,
    laws: Floats,
    pairs: Floats,
    recent: tuple[Floats, Floats],
) -> None:
    """Turn filtered ``laws`` into smoothed ones. ``reverse`` is the transposed transition.

    If ``pairs`` has rows, it gathers the expected transitions, each divided by its probability.
    """
    count, (earlier, later), held = laws.shape[1], recent, 0
    for sequence in range(len(bounds) - 1):
        work[0, :count] = 1.0
        for t in range(bounds[sequence + 1] - 2, bounds[sequence] - 1, -1):
            row, scale = index[unsigned(t + 1)], 1 / totals[unsigned(t + 1)]
            for column in range(0, count, LANES):
                weights = add_product(zeros(), scale, load(table, row, column))
                store(later, held, column, add_product(zeros(), load(work, 0, column), weights))
                store(earlier, held, column, load(laws, t, column))
            _times(later, held, reverse, count, work)
            for j in range(unsigned(count)):
                law = laws[unsigned(t), j]
                if law == 0:
                    work[0, j] = 0.0  # it could otherwise grow without bound
                laws[unsigned(t), j] = law * work[0, j]
            held += len(pairs) > 0
            if held == len(later):
                pairs += (earlier.T @ later)[:count, :count]
                held = 0
    if held:
        pairs += (earlier[:held].T @ later[:held])[:count, :count]


@kernel
def viterbi(
    start: Floats,
    transition: Floats,
    table: Floats,
    index: Integers,
    bounds: Integers,
    scores: Floats,
    path: Integers,
) -> int:
    """All in logs. ``scores`` fits the longest sequence. Returns an impossible step, or -1."""
    count = len(transition)
    for sequence in range(len(bounds) - 1):
        first, length = bounds[sequence], bounds[sequence + 1] - bounds[sequence]
        for t in range(length):
            for column in range(0, count, LANES):
                best = load(start, 0, column)
                if t:
                    best = other = load(start, 1, 0)  # minus infinity
                    for i in range(0, count - 1, 2):
                        best = larger_sum(best, at(scores, t - 1, i), load(transition, i, column))
                        other = larger_sum(
                            other, at(scores, t - 1, i + 1), load(transition, i + 1, column)
                        )
                    best = (
                        larger_sum(
                            best, at(scores, t - 1, count - 1), load(transition, count - 1, column)
                        )
                        if count % 2
                        else best
                    )
                    best = larger_sum(best, 0.0, other)
                store(
                    scores,
                    t,
                    column,
                    add_product(best, 1.0, load(table, index[unsigned(first + t)], column)),
                )
        state = -1
        for t in range(length - 1, -1, -1):
            top, chosen = -np.inf, -1
            for i in range(count):
                score = at(scores, t, i) + (at(transition, i, state) if state >= 0 else 0.0)
                chosen = i if score > top else chosen
                top = max(top, score)
            if chosen < 0:
                while t > 0 and scores[t - 1, :count].max() == -np.inf:
                    t -= 1
                return first + t
            path[unsigned(first + t)] = state = chosen
    return -1


@kernel
def rescale(logs: Floats, table: Floats, shifts: Floats) -> None:
    """Each row of logs less its largest, kept finite if it was, and ready for ``exp``."""
    for t in range(len(logs)):
        top = -np.inf
        for j in range(logs.shape[1]):
            top = max(top, logs[t, j])
        shifts[t] = top if top > -np.inf else 0.0
        for j in range(logs.shape[1]):
            table[t, j] = max(logs[t, j] - shifts[t], -690.0) if logs[t, j] > -np.inf else -np.inf
