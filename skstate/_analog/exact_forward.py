"""The forward algorithm without pruning, on a sparse transition matrix.

A distribution lists every state, in order. A state may be 1e-1000 times as likely as the rest and
yet be the only one to explain a later row, so probabilities are *encoded*: a tiny one is held as
its logarithm. That is negative, which tells it apart. Only such states pay for logarithms in a
transition.
"""

import numpy as np

from .._runtime.compilation import inline_kernel, inplace_kernel, kernel, signed, unsigned
from .._typing import Floats
from .buffers import Distributions, Observations, Scratch
from .emission import Emission, prepare_row, write_half_mahalanobis
from .graph import TransitionGraph

#: The smallest probability that is held as it is, and not as a logarithm.
MIN_LINEAR = 1e-270
#: A sum of probabilities below this may owe something to those that are held as logarithms.
MIN_LINEAR_SUM = 1e-240
#: A likelihood whose logarithm is below this is applied in log space, well before it underflows.
MIN_LINEAR_EXPONENT = -640


@inline_kernel
def _decode_log(encoded: float) -> float:
    """The logarithm of an encoded probability."""
    return encoded if encoded < 0 else np.log(encoded)


@inline_kernel
def _encode_log(log_probability: float) -> float:
    """The encoded probability that has this logarithm."""
    if log_probability == -np.inf:
        return 0.0
    return log_probability if log_probability < np.log(MIN_LINEAR) else np.exp(log_probability)


@inplace_kernel
def write_scaled_joint(
    graph: TransitionGraph, filtered: Floats, target: int, joint: Floats
) -> float:
    """Write ``filtered[source] * transition[source, target]`` for each source, through logarithms.

    The products are divided by the largest. Returns the logarithm of that, which may be -inf.
    """
    first_edge = graph.source_bounds[target]
    n_sources = graph.source_bounds[target + 1] - first_edge
    log_max = -np.inf
    for k in range(n_sources):
        encoded = filtered[graph.sources[first_edge + k]]
        transition = graph.source_probabilities[first_edge + k]
        joint[k] = -np.inf if encoded == 0 else _decode_log(encoded) + np.log(transition)
        log_max = max(log_max, joint[k])
    for k in range(n_sources):
        joint[k] = np.exp(joint[k] - log_max) if log_max > -np.inf else 0.0
    return log_max


@kernel
def forward_exact(
    graph: TransitionGraph,
    emission: Emission,
    observations: Observations,
    start: int,
    stop: int,
    viterbi: bool,
    scratch: Scratch,
    filtered: Distributions,
    log_density: Floats,
) -> int:
    """Filter from step ``start`` until ``stop``, or until ``filtered`` is full; return the next.

    With ``viterbi``, sums over paths become maxima.
    """
    rows, age, excluded_states = observations
    n_states, n_features = emission.values.shape
    whitener = np.zeros((n_features if emission.full else 1, n_features))
    row = np.empty(n_features)
    for t in range(start, stop):
        slot = t - start + 1
        first, end = filtered.starts[slot - 1], filtered.stops[slot - 1]
        if slot + 1 >= len(filtered.starts) or end + n_states > len(filtered.states):
            return t
        states = filtered.states[end : end + n_states]
        probabilities = filtered.probabilities[end : end + n_states]
        initial = 0.0 if age[t] else 1 / n_states
        for j in range(n_states):
            states[j] = j
            probabilities[j] = initial
        if age[t]:
            previous = filtered.probabilities[first:end]
            _predict(graph, previous, probabilities, viterbi, scratch.weights)

        recovery_mass = 0.0
        if len(excluded_states) and excluded_states[t, 0] < excluded_states[t, 1]:
            excluded = slice(excluded_states[t, 0], excluded_states[t, 1])
            probabilities[excluded] = 0.0
            if probabilities.max() <= 0:  # every likely state was excluded: start afresh
                recovery_mass = 1.0
                probabilities[:] = 1 / n_states
                probabilities[excluded] = 0.0
            _normalise(probabilities)

        n_observed, log_density[t] = prepare_row(emission, rows[t], row, whitener)
        if n_observed:
            log_density[t] += _update(emission, row, whitener, probabilities, scratch)
        elif viterbi:
            _normalise(probabilities)  # maxima, unlike sums, do not keep the total
        filtered.starts[slot] = end
        filtered.stops[slot] = end + n_states
        filtered.recovery_mass[slot] = recovery_mass
    return stop


@kernel
def _predict(
    graph: TransitionGraph, previous: Floats, predicted: Floats, viterbi: bool, joint: Floats
) -> None:
    """Apply the transition matrix. ``predicted`` starts at zero, and ``joint`` is scratch."""
    targets = graph.targets.ravel()
    transition = graph.probabilities.ravel()
    n_neighbors = unsigned(graph.targets.shape[1])
    for i in range(len(previous)):
        first_edge = unsigned(i) * n_neighbors
        probability = previous[i]
        if probability > 0 and viterbi:
            for edge in range(first_edge, first_edge + n_neighbors):
                target = targets[edge]
                predicted[target] = max(predicted[target], probability * transition[edge])
        elif probability > 0:
            for edge in range(first_edge, first_edge + n_neighbors):
                predicted[targets[edge]] += probability * transition[edge]
    for j in range(len(predicted)):
        if predicted[j] < MIN_LINEAR_SUM:
            log_probability = write_scaled_joint(graph, previous, j, joint)
            if not viterbi and log_probability > -np.inf:
                n_sources = graph.source_bounds[j + 1] - graph.source_bounds[j]
                log_probability += np.log(joint[:n_sources].sum())
            predicted[j] = _encode_log(log_probability)


@kernel
def _update(
    emission: Emission, row: Floats, whitener: Floats, probabilities: Floats, scratch: Scratch
) -> float:
    """Multiply by the likelihoods and normalise, in place; return the log of the total."""
    active = scratch.active
    half_mahalanobis = scratch.half_mahalanobis
    n_active = 0
    for j in range(len(probabilities)):
        active[n_active] = j
        n_active += signed(probabilities[j] != 0)  # a branchless append
    write_half_mahalanobis(emission, row, whitener, active[:n_active], half_mahalanobis)
    closest = half_mahalanobis[:n_active].min()

    # The exponent's bits give a logarithm closely enough to choose a scale.
    bits = probabilities.view(np.int64)
    log_scale = -np.inf
    for k in range(n_active):
        half_mahalanobis[k] -= closest
        encoded = probabilities[active[k]]
        approximate_log = encoded if encoded < 0 else ((bits[active[k]] >> 52) - 1023) * np.log(2.0)
        log_scale = max(log_scale, approximate_log - half_mahalanobis[k])

    for k in range(n_active):
        encoded = probabilities[active[k]]
        exponent = -half_mahalanobis[k] - log_scale
        product = 0.0
        if encoded > 0 and exponent > MIN_LINEAR_EXPONENT:
            product = encoded * np.exp(exponent)
        if product >= MIN_LINEAR:
            probabilities[active[k]] = product
        else:
            probabilities[active[k]] = _encode_log(_decode_log(encoded) + exponent)
    return _normalise(probabilities) + log_scale - closest


@inplace_kernel
def _normalise(probabilities: Floats) -> float:
    """Divide encoded probabilities by their total, in place; return its logarithm."""
    total = 0.0
    for j in range(len(probabilities)):
        total += max(probabilities[j], 0.0)
    log_total = np.log(total)
    for j in range(len(probabilities)):
        encoded = probabilities[j]
        probabilities[j] = encoded - log_total if encoded < 0 else encoded / total
    return log_total
