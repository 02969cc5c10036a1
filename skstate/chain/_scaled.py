"""Forward, backward and Viterbi on scaled probabilities, with no log or exp in their loops.

Step ``t`` has the likelihoods ``table[index[t]]``. Matrices and tables are padded with zeros.
``bounds`` may cover just some of the steps. If their first sequence ``resumes`` from an earlier
call, or their last ``continues`` into a later one, ``work`` carries what joins them.
"""

import numpy as np

from .._runtime.compilation import inline_kernel, inplace_kernel, kernel, unsigned
from .._runtime.simd import LANES, at, combine, load, max_plus, multiply_add, store, zeros
from .._typing import Floats, Integers

#: Below this, a probability might underflow before it matters again.
RISKY = 1e-200


@inline_kernel
def _times(source: Floats, row: int, matrix: Floats, count: int, out: Floats) -> None:
    """``out[0] = source[row, :count] @ matrix``."""
    column = 0
    while column + 3 * LANES < count:
        a, b, c, d = zeros(), zeros(), zeros(), zeros()
        for i in range(count):
            weight = at(source, row, i)
            a = multiply_add(a, weight, load(matrix, i, column))
            b = multiply_add(b, weight, load(matrix, i, column + LANES))
            c = multiply_add(c, weight, load(matrix, i, column + 2 * LANES))
            d = multiply_add(d, weight, load(matrix, i, column + 3 * LANES))
        store(out, 0, column, a)
        store(out, 0, column + LANES, b)
        store(out, 0, column + 2 * LANES, c)
        store(out, 0, column + 3 * LANES, d)
        column += 4 * LANES
    while column < count:
        store(out, 0, column, combine(zeros(), source, row, 0, matrix, 0, column, count))
        column += LANES


@inplace_kernel
def forward(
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
    """Fill ``totals``, and ``probabilities`` if it has rows, some spare. False if logs are needed.

    Row 1 of ``work`` holds the filtered law of the step before, and leaves with that of the last.
    """
    count, keep = probabilities.shape[1], len(probabilities) > 0
    scale = 1.0
    for sequence in range(len(bounds) - 1):
        for t in range(bounds[sequence], bounds[sequence + 1]):
            # The law is normalised a step late, so that the division can run behind.
            if t == bounds[sequence] and (sequence or not resumes):
                scale = 1.0
                for column in range(0, count, LANES):
                    store(work, 0, column, load(start, 0, column))
            else:
                _times(work, 1, transition, count, work)
            row = index[unsigned(t)]
            for column in range(0, count, LANES):
                weighed = multiply_add(zeros(), load(work, 0, column), load(table, row, column))
                store(work, 1, column, multiply_add(zeros(), scale, weighed))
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
                store(probabilities, t, column, multiply_add(zeros(), scale, load(work, 1, column)))
    for j in range(count):
        work[1, j] *= scale
    return True


@kernel
def backward(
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
    """Turn filtered ``probabilities`` into smoothed ones. ``reverse`` is the transposed transition.

    If ``transition_counts`` has rows, it gathers the expected transitions, each divided by its probability.
    Row 1 of ``work`` is all ones, and row 0 carries the likelihood of the later rows.
    """
    (count, width), held = reverse.shape, 0
    earlier, later = np.zeros((256, width)), np.zeros((256, width))
    for sequence in range(len(bounds) - 2, -1, -1):
        last = bounds[sequence + 1] - 1
        if not (continues and sequence == len(bounds) - 2):
            last -= 1
            for j in range(count):
                work[0, j] = 1.0
        for t in range(last, bounds[sequence] - 1, -1):
            row, scale = index[unsigned(t + 1)], 1 / totals[unsigned(t + 1)]
            for column in range(0, count, LANES):
                weights = multiply_add(zeros(), scale, load(table, row, column))
                store(later, held, column, multiply_add(zeros(), load(work, 0, column), weights))
                store(earlier, held, column, load(probabilities, t, column))
            _times(later, held, reverse, count, work)
            for j in range(unsigned(count)):
                law = probabilities[unsigned(t), j]
                if law == 0:
                    work[0, j] = 0.0  # it could otherwise grow without bound
                probabilities[unsigned(t), j] = law * work[0, j]
            held += len(transition_counts) > 0
            if held == len(later):
                _add_products(transition_counts, earlier, later)
                held = 0
    if held:
        _add_products(transition_counts, earlier[:held], later[:held])


@kernel
def _add_products(transition_counts: Floats, earlier: Floats, later: Floats) -> None:
    products = earlier.T @ later
    for i in range(len(transition_counts)):
        for j in range(len(transition_counts)):
            transition_counts[i, j] += products[i, j]


@inplace_kernel
def best_scores(
    start: Floats,
    transition: Floats,
    table: Floats,
    index: Integers,
    bounds: Integers,
    resumes: bool,
    scores: Floats,
) -> None:
    """The log density of the best path into each state. Row 1 of ``start`` is minus infinity."""
    count = len(transition)
    for sequence in range(len(bounds) - 1):
        for t in range(bounds[sequence], bounds[sequence + 1]):
            for column in range(0, count, LANES):
                best = load(start, 0, column)
                if t > bounds[sequence] or (resumes and sequence == 0):
                    best = other = load(start, 1, 0)
                    for i in range(0, count, 2):
                        j = min(i + 1, count - 1)
                        best = max_plus(best, at(scores, t - 1, i), load(transition, i, column))
                        other = max_plus(other, at(scores, t - 1, j), load(transition, j, column))
                    best = max_plus(best, 0.0, other)
                store(
                    scores,
                    t,
                    column,
                    multiply_add(best, 1.0, load(table, index[unsigned(t)], column)),
                )


@inplace_kernel
def trace_back(reverse: Floats, bounds: Integers, scores: Floats, path: Integers) -> int:
    """Follow the best path back; return the first impossible step, or -1."""
    for sequence in range(len(bounds) - 1):
        state, impossible = -1, -1
        for t in range(bounds[sequence + 1] - 1, bounds[sequence] - 1, -1):
            top, chosen = -np.inf, -1
            for i in range(len(reverse)):
                score = at(scores, t, i) + (at(reverse, state, i) if state >= 0 else 0.0)
                chosen = i if score > top else chosen
                top = max(top, score)
            path[unsigned(t)] = state = chosen
            impossible = t if chosen < 0 else impossible
        if impossible >= 0:
            return impossible
    return -1


def likelihoods(logs: Floats, overwrite: bool = False) -> tuple[Floats, Floats]:
    """Each row's likelihoods over its largest, none lost to underflow, and the log of that."""
    table, shifts = logs if overwrite else np.empty(logs.shape), np.empty(len(logs))
    _rescale((0,) * logs.shape[1] * (logs.shape[1] <= LANES), logs, table, shifts)
    return np.exp(table, out=table), shifts


@inplace_kernel
def _rescale(size: tuple[int, ...], logs: Floats, table: Floats, shifts: Floats) -> None:
    count = len(size) if len(size) else logs.shape[1]  # the compiler unrolls a known length
    for t in range(len(logs)):
        top = -np.inf
        for j in range(count):
            top = max(top, logs[t, j])
        shifts[t] = top = top if top > -np.inf else 0.0
        for j in range(count):
            table[t, j] = max(logs[t, j] - top, -690.0) if logs[t, j] > -np.inf else -np.inf
