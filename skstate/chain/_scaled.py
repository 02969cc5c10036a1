"""Scaled forward-backward for any number of states, with no log or exp in its loops.

Step ``t`` has the likelihoods ``likelihoods[index[t]]``. The loops take `LANES` states at a time,
so the rows of that array, of ``start`` and of the transition matrix are padded with zeros, and
``probabilities`` has spare rows at its end.

``bounds`` may cover just a chunk of the steps. If its first sequence ``resumes`` from an earlier
call, or its last ``continues`` into a later one, the two rows of ``work`` carry what joins them.
"""

import numpy as np

from .._runtime.compilation import inline_kernel, inplace_kernel, kernel, unsigned
from .._runtime.simd import LANES, at, combine, load, multiply_add, store, zeros
from .._typing import Floats, Integers

#: Below this, a probability might underflow before it matters again.
MIN_SAFE_PROBABILITY = 1e-200
#: The floor of a finite log-likelihood, relative to its row's largest. exp(-690) is about 2e-300,
#: so no possible state becomes impossible by underflow.
MIN_LOG_LIKELIHOOD = -690.0
#: The outer products of so many steps are summed by one matrix product.
BATCH_SIZE = 256


def scale_likelihoods(log_likelihoods: Floats, overwrite: bool = False) -> tuple[Floats, Floats]:
    """Each row's likelihoods divided by its largest, and the logarithm of that divisor."""
    n_rows, n_states = log_likelihoods.shape
    likelihoods = log_likelihoods if overwrite else np.empty((n_rows, n_states))
    log_shifts = np.empty(n_rows)
    size_tag = (0,) * n_states if n_states <= LANES else ()
    _subtract_row_max(size_tag, log_likelihoods, likelihoods, log_shifts)
    return np.exp(likelihoods, out=likelihoods), log_shifts


@inplace_kernel
def _subtract_row_max(
    size_tag: tuple[int, ...], log_likelihoods: Floats, shifted: Floats, log_shifts: Floats
) -> None:
    """Fill the last two. A ``size_tag`` as long as a row lets the compiler unroll the loops."""
    n_states = len(size_tag) if len(size_tag) else log_likelihoods.shape[1]
    for t in range(len(log_likelihoods)):
        largest = -np.inf
        for j in range(n_states):
            largest = max(largest, log_likelihoods[t, j])
        shift = largest if largest > -np.inf else 0.0
        log_shifts[t] = shift
        for j in range(n_states):
            value = log_likelihoods[t, j]
            shifted[t, j] = max(value - shift, MIN_LOG_LIKELIHOOD) if value > -np.inf else -np.inf


@inline_kernel
def _vector_matrix_product(
    vectors: Floats, row: int, matrix: Floats, n_states: int, out: Floats
) -> None:
    """``out[0] = vectors[row, :n_states] @ matrix``, four registers at a time while they fill."""
    column = 0
    while column + 3 * LANES < n_states:
        sum0 = sum1 = sum2 = sum3 = zeros()
        for i in range(n_states):
            weight = at(vectors, row, i)
            sum0 = multiply_add(sum0, weight, load(matrix, i, column))
            sum1 = multiply_add(sum1, weight, load(matrix, i, column + LANES))
            sum2 = multiply_add(sum2, weight, load(matrix, i, column + 2 * LANES))
            sum3 = multiply_add(sum3, weight, load(matrix, i, column + 3 * LANES))
        store(out, 0, column, sum0)
        store(out, 0, column + LANES, sum1)
        store(out, 0, column + 2 * LANES, sum2)
        store(out, 0, column + 3 * LANES, sum3)
        column += 4 * LANES
    while column < n_states:
        store(out, 0, column, combine(zeros(), vectors, row, 0, matrix, 0, column, n_states))
        column += LANES


@inplace_kernel
def forward(
    start: Floats,
    transition: Floats,
    likelihoods: Floats,
    index: Integers,
    bounds: Integers,
    resumes: bool,
    check_underflow: bool,
    work: Floats,
    probabilities: Floats,
    scale_factors: Floats,
) -> bool:
    """Fill ``scale_factors``, and the filtered ``probabilities`` if that array has rows.

    Row 0 of ``work`` is the prediction. Row 1 enters with the filtered probabilities of the step
    before, and leaves with those of the last. Returns False if the pass needs log space.
    """
    n_states = probabilities.shape[1]
    keep_probabilities = len(probabilities) > 0
    scale = 1.0
    for sequence in range(len(bounds) - 1):
        for t in range(bounds[sequence], bounds[sequence + 1]):
            # Row 1 is normalised a step late, so that the product need not wait for the division.
            if t == bounds[sequence] and (sequence or not resumes):
                scale = 1.0
                for column in range(0, n_states, LANES):
                    store(work, 0, column, load(start, 0, column))
            else:
                _vector_matrix_product(work, 1, transition, n_states, work)
            row = index[unsigned(t)]
            for column in range(0, n_states, LANES):
                joint = multiply_add(zeros(), load(work, 0, column), load(likelihoods, row, column))
                store(work, 1, column, multiply_add(zeros(), scale, joint))
            total = 0.0
            for j in range(n_states):
                total += at(work, 1, j)
            if check_underflow:
                for j in range(n_states):
                    tiny = at(work, 1, j) < MIN_SAFE_PROBABILITY
                    if tiny and at(work, 0, j) > 0 and at(likelihoods, row, j) > 0:
                        return False
            if not total > 0:
                return False
            scale_factors[unsigned(t)] = total
            scale = 1 / total
            if keep_probabilities:
                for column in range(0, n_states, LANES):
                    filtered = multiply_add(zeros(), scale, load(work, 1, column))
                    store(probabilities, t, column, filtered)
    for j in range(n_states):
        work[1, j] *= scale
    return True


@kernel
def backward(
    transposed_transition: Floats,
    likelihoods: Floats,
    index: Integers,
    bounds: Integers,
    continues: bool,
    scale_factors: Floats,
    work: Floats,
    probabilities: Floats,
    outer_sums: Floats,
) -> None:
    """Turn filtered ``probabilities`` into smoothed ones, in place.

    If ``outer_sums`` has rows, it gathers each transition's expected count divided by its
    probability. Row 0 of ``work`` is the backward variable, beta: the scaled likelihood of the
    later steps. Row 1 is all ones.
    """
    n_states, padded_width = transposed_transition.shape
    # For a batch of steps: the filtered probabilities, and the next step's likelihoods times beta.
    alphas = np.zeros((BATCH_SIZE, padded_width))
    weighted_betas = np.zeros((BATCH_SIZE, padded_width))
    n_batched = 0
    for sequence in range(len(bounds) - 2, -1, -1):
        last = bounds[sequence + 1] - 1
        if not (continues and sequence == len(bounds) - 2):
            last -= 1  # a sequence's last step is smoothed already
            for j in range(n_states):
                work[0, j] = 1.0
        for t in range(last, bounds[sequence] - 1, -1):
            row = index[unsigned(t + 1)]
            scale = 1 / scale_factors[unsigned(t + 1)]
            for column in range(0, n_states, LANES):
                weights = multiply_add(zeros(), scale, load(likelihoods, row, column))
                weighted_beta = multiply_add(zeros(), load(work, 0, column), weights)
                store(weighted_betas, n_batched, column, weighted_beta)
                store(alphas, n_batched, column, load(probabilities, t, column))
            _vector_matrix_product(weighted_betas, n_batched, transposed_transition, n_states, work)
            for j in range(unsigned(n_states)):
                filtered = probabilities[unsigned(t), j]
                if filtered == 0:
                    work[0, j] = 0.0  # it could otherwise grow without bound
                probabilities[unsigned(t), j] = filtered * work[0, j]
            if len(outer_sums):
                n_batched += 1
            if n_batched == BATCH_SIZE:
                _add_outer_products(outer_sums, alphas, weighted_betas)
                n_batched = 0
    if n_batched:
        _add_outer_products(outer_sums, alphas[:n_batched], weighted_betas[:n_batched])


@kernel
def _add_outer_products(outer_sums: Floats, alphas: Floats, weighted_betas: Floats) -> None:
    """Add the outer product of each pair of rows, leaving out the padding."""
    products = alphas.T @ weighted_betas
    for i in range(len(outer_sums)):
        for j in range(len(outer_sums)):
            outer_sums[i, j] += products[i, j]
