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
    log_transitions: Floats,
    log_likelihoods: Floats,
    index: Integers,
    age: Integers,
    log_filtered: Floats,
    log_density: Floats,
) -> None:
    """Fill ``log_density``, and ``log_filtered`` from row 1; its row 0 holds the step before.

    An impossible step has a log density of minus infinity, and is filtered as if it were missing.
    ``log_transitions`` has one matrix for all the steps, or that into each.
    """
    n_states = len(log_start)
    for t in range(len(index)):
        row = index[t]
        log_transition = log_transitions[min(t, len(log_transitions) - 1)]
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
    log_transitions: Floats,
    age: Integers,
    probabilities: Floats,
    transition_counts: Floats,
    start: int,
    stop: int,
) -> None:
    """Smooth in place the step before each from ``start`` to ``stop``, the last first.

    Rows of ``probabilities`` enter as log filtered probabilities and leave as smoothed ones, no
    longer logarithms. Row ``stop - 1`` must be smoothed already. ``log_transitions`` and
    ``transition_counts``, which is added to, have one matrix or that into each of these steps.
    """
    n_states = probabilities.shape[1]
    log_predicted = np.empty(n_states)
    for t in range(stop - 2, max(start, 1) - 2, -1):
        if age[t + 1] == 0:  # the last step of a sequence
            for i in range(n_states):
                probabilities[t, i] = np.exp(probabilities[t, i])
            continue
        which = min(t + 1 - start, len(log_transitions) - 1)
        log_transition = log_transitions[which]
        for j in range(n_states):
            log_predicted[j] = _log_predicted(probabilities, t, log_transition, j)
        for i in range(n_states):
            smoothed = 0.0
            for j in range(n_states):
                if probabilities[t + 1, j] > 0 and log_transition[i, j] > -np.inf:
                    log_i_given_j = probabilities[t, i] + log_transition[i, j] - log_predicted[j]
                    joint = probabilities[t + 1, j] * np.exp(log_i_given_j)
                    smoothed += joint
                    transition_counts[which, i, j] += joint
            probabilities[t, i] = smoothed
