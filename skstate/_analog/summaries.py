"""Posterior moments and modes, from distributions over the catalog's states."""

from collections.abc import Iterable

import numpy as np

from .._runtime.compilation import kernel
from .._typing import Floats, Integers
from .backward import NEGLIGIBLE
from .buffers import Distributions
from .inference import Block


def posterior_moments(
    blocks: Iterable[Block], n_steps: int, values: Floats, variances: Floats, full: bool = False
) -> tuple[Floats, Floats]:
    """The mean of ``values`` at each step, and its variances, or its covariance if ``full``.

    ``values`` has a row for each state. So has ``variances``, unless the values are all certain:
    then it has no rows.
    """
    n_features = values.shape[1]
    mean = np.zeros((n_steps, n_features))
    covariance = np.zeros((n_steps, n_features if full else 1, n_features))
    for start, stop, distributions in blocks:
        _block_moments(distributions, values, variances, mean[start:stop], covariance[start:stop])
    return mean, covariance if full else covariance[:, 0]


def posterior_modes(blocks: Iterable[Block], n_steps: int) -> Integers:
    """The likeliest state of each step."""
    modes = np.empty(n_steps, np.int64)
    for start, stop, distributions in blocks:
        _block_modes(distributions, modes[start:stop])
    return modes


@kernel
def _block_moments(
    distributions: Distributions,
    values: Floats,
    variances: Floats,
    mean: Floats,
    covariance: Floats,
) -> None:
    """``covariance`` starts at zero. If it has one row for each step, that gets the variances."""
    n_features = values.shape[1]
    full = covariance.shape[1] > 1
    first_moment = np.empty(n_features)
    offset = np.empty(n_features)
    for t in range(len(mean)):
        span = slice(distributions.starts[t + 1], distributions.stops[t + 1])
        states = distributions.states[span]
        probabilities = distributions.probabilities[span]
        # Taken about the likeliest state, a narrow distribution loses no digits in one pass.
        center = values[states[_argmax(probabilities)]]
        second_moment = covariance[t]
        first_moment[:] = 0.0
        for k in range(len(states)):
            state = states[k]
            probability = probabilities[k]
            if probability < NEGLIGIBLE:
                continue
            for a in range(n_features):
                offset[a] = values[state, a] - center[a]
                first_moment[a] += probability * offset[a]
            if full:
                for a in range(n_features):
                    for b in range(n_features):
                        second_moment[a, b] += probability * (offset[a] * offset[b])
            else:
                for a in range(n_features):
                    second_moment[0, a] += probability * offset[a] ** 2
            if len(variances):
                for a in range(n_features):
                    second_moment[a if full else 0, a] += probability * variances[state, a]
        for a in range(n_features):
            mean[t, a] = center[a] + first_moment[a]
            if full:
                for b in range(n_features):
                    second_moment[a, b] -= first_moment[a] * first_moment[b]
            else:
                second_moment[0, a] -= first_moment[a] ** 2


@kernel
def _block_modes(distributions: Distributions, modes: Integers) -> None:
    """Write the likeliest state of each of a block's steps."""
    for t in range(len(modes)):
        span = slice(distributions.starts[t + 1], distributions.stops[t + 1])
        modes[t] = distributions.states[span][_argmax(distributions.probabilities[span])]


@kernel
def _argmax(probabilities: Floats) -> int:
    """Non-negative floats order as their bits do, and a maximum of integers vectorises."""
    bits = probabilities.view(np.int64)
    max_bits = 0
    for k in range(len(bits)):
        max_bits = max(max_bits, bits[k])
    k = 0
    while bits[k] != max_bits:
        k += 1
    return k
