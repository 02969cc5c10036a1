"""Forward-backward in log space, for sparse chains whose scaled probabilities would underflow."""

import numpy as np

from .._runtime.compilation import inplace_kernel, kernel
from .._typing import Floats, Integers

#: A term this far below the largest of a log-sum-exp is dropped, which saves its exponential:
#: exp(-40) is 4e-18, below the rounding error of a sum that holds a 1.
MIN_LOG_RATIO = -40


@inplace_kernel
def _log_predicted(log_filtered: Floats, t: int, log_transition: Floats, j: int) -> float:
    """The log probability of state ``j`` at the step after ``log_filtered[t]``."""
    largest = -np.inf
    for i in range(len(log_transition)):
        largest = max(largest, log_filtered[t, i] + log_transition[i, j])
    total = 0.0
    if largest > -np.inf:
        for i in range(len(log_transition)):
            log_ratio = log_filtered[t, i] + log_transition[i, j] - largest
            total += np.exp(log_ratio) if log_ratio > MIN_LOG_RATIO else 0.0
    return largest + np.log(total)


@inplace_kernel
def forward(
    log_start: Floats,
    log_transition: Floats,
    log_likelihoods: Floats,
    index: Integers,
    age: Integers,
    log_filtered: Floats,
    log_density: Floats,
) -> None:
    """Fill ``log_density``, and ``log_filtered`` from row 1; its row 0 holds the step before.

    An impossible step has a log density of minus infinity, and is filtered as if it were missing.
    """
    n_states = len(log_start)
    for t in range(len(index)):
        row = index[t]
        largest = -np.inf
        for j in range(n_states):
            if age[t]:
                log_filtered[t + 1, j] = _log_predicted(log_filtered, t, log_transition, j)
            else:
                log_filtered[t + 1, j] = log_start[j]
            largest = max(largest, log_filtered[t + 1, j] + log_likelihoods[row, j])
        log_density[t] = largest
        if largest > -np.inf:
            total = 0.0
            for j in range(n_states):
                total += np.exp(log_filtered[t + 1, j] + log_likelihoods[row, j] - largest)
            log_density[t] += np.log(total)
            for j in range(n_states):
                log_filtered[t + 1, j] += log_likelihoods[row, j] - log_density[t]


@kernel
def backward(
    log_transition: Floats,
    age: Integers,
    probabilities: Floats,
    transition_counts: Floats,
    start: int,
    stop: int,
) -> None:
    """Smooth the steps from ``start`` to ``stop`` in place, and add to ``transition_counts``.

    These rows of ``probabilities`` enter as log filtered probabilities and leave as smoothed ones,
    no longer logarithms. Later rows must be smoothed already.
    """
    n_states = probabilities.shape[1]
    log_predicted = np.empty(n_states)
    for t in range(stop - 1, start - 1, -1):
        if t + 1 == len(probabilities) or age[t + 1] == 0:  # the last step of a sequence
            for i in range(n_states):
                probabilities[t, i] = np.exp(probabilities[t, i])
            continue
        for j in range(n_states):
            log_predicted[j] = _log_predicted(probabilities, t, log_transition, j)
        for i in range(n_states):
            smoothed = 0.0
            for j in range(n_states):
                if probabilities[t + 1, j] > 0 and log_transition[i, j] > -np.inf:
                    log_i_given_j = probabilities[t, i] + log_transition[i, j] - log_predicted[j]
                    joint = probabilities[t + 1, j] * np.exp(log_i_given_j)
                    smoothed += joint
                    transition_counts[i, j] += joint
            probabilities[t, i] = smoothed
