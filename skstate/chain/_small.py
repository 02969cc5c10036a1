"""Scaled forward-backward for two to eight states, compiled for each number of them.

The forward variable, alpha, never leaves its vector register, and is rescaled only when it has
shrunk, so each step waits for one product with the transition matrix and nothing else. The
arguments are those of `_scaled`, except that the likelihoods need no padding.
"""

from .._runtime.compilation import inplace_kernel, unsigned
from .._typing import Floats, Integers
from ._registers import add_outer, entry, product, read, times, total, where_positive, write
from ._scaled import MIN_SAFE_PROBABILITY

#: The sum of alpha is kept between these, where even its smallest entries are not denormal.
MAX_MASS = 1e150
MIN_MASS = 1e80

#: A tuple with an entry for each state. Its length is part of its type, so the compiler knows it.
SizeTag = tuple[int, ...]


def make_size_tag(n_states: int) -> SizeTag:
    """Empty if the kernels for few states do not apply. LLVM mishandles a vector of one."""
    return (0,) * n_states if 2 <= n_states <= 8 else ()


@inplace_kernel
def forward(
    size_tag: SizeTag,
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
    """`_scaled.forward` in a register. ``mass`` is the sum of ``alpha``."""
    alpha = product(read(work, 1, size_tag), MAX_MASS)
    mass = MAX_MASS
    for sequence in range(len(bounds) - 1):
        first = -1 if resumes and sequence == 0 else bounds[sequence]
        for t in range(bounds[sequence], bounds[sequence + 1]):
            if t == first:
                predicted = product(read(start, 0, size_tag), MAX_MASS)
                predicted_mass = MAX_MASS
            else:
                predicted = times(alpha, transition)
                predicted_mass = mass
            step_likelihoods = read(likelihoods, index[unsigned(t)], size_tag)
            alpha = product(predicted, step_likelihoods)
            mass = total(alpha)
            if check_underflow:
                possible = where_positive(predicted, step_likelihoods)
                for j in range(len(size_tag)):
                    tiny = entry(alpha, j) < MIN_SAFE_PROBABILITY * predicted_mass
                    if tiny and entry(possible, j) > 0:
                        return False
            scale_factors[unsigned(t)] = mass / predicted_mass
            if len(probabilities):
                write(probabilities, t, product(alpha, 1 / mass))
            if not mass > MIN_MASS:
                if not mass > 0:
                    return False
                alpha = product(alpha, MAX_MASS / mass)
                mass = MAX_MASS
    write(work, 1, product(alpha, 1 / mass))
    return True


@inplace_kernel
def backward(
    size_tag: SizeTag,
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
    """`_scaled.backward` in a register."""
    beta = read(work, 0, size_tag)
    for sequence in range(len(bounds) - 2, -1, -1):
        last = bounds[sequence + 1] - 1
        if not (continues and sequence == len(bounds) - 2):
            last -= 1  # a sequence's last step is smoothed already
            beta = read(work, 1, size_tag)
        for t in range(last, bounds[sequence] - 1, -1):
            next_likelihoods = read(likelihoods, index[unsigned(t + 1)], size_tag)
            weights = product(next_likelihoods, 1 / scale_factors[unsigned(t + 1)])
            weighted_beta = product(beta, weights)
            filtered = read(probabilities, t, size_tag)
            if len(outer_sums):
                add_outer(filtered, outer_sums, weighted_beta)
            beta = where_positive(filtered, times(weighted_beta, transposed_transition))
            write(probabilities, t, product(filtered, beta))
    write(work, 0, beta)
