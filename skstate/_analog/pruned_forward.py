"""The forward algorithm with beam pruning: the paper's truncated recursion.

Only the *active* states, those that the last step's survivors lead to, are touched. Pruning can
lose the true state, so a step whose row the active states explain badly is redone as a *recovery*,
with a little probability spread evenly over the whole catalog. The first step of a sequence is a
recovery with all the probability, which makes the initial distribution uniform.
"""

import numpy as np

from .._runtime.compilation import inplace_kernel, kernel, signed, unsigned
from .._typing import Floats, Integers
from .buffers import Distributions, Observations, Scratch
from .emission import Emission, prepare_row, write_half_mahalanobis
from .graph import TransitionGraph
from .hashing import stratified_state
from .pruning import Pruning, prune

#: A probability below this counts as zero, so that dividing by one cannot overflow.
MIN_PROBABILITY = 1e-290
#: The probability given to the true state having been pruned away.
RECOVERY_MASS = 1e-4
#: The baseline shrinks by this factor at each step without a recovery, so that data far from the
#: catalog is searched for again from time to time.
BASELINE_DECAY = 0.9
#: With fewer than one survivor in so many states, listing their targets beats scanning the catalog.
SPARSE_RATIO = 8


@kernel
def forward_pruned(
    graph: TransitionGraph,
    emission: Emission,
    pruning: Pruning,
    observations: Observations,
    start: int,
    stop: int,
    viterbi: bool,
    baseline: Floats,
    scratch: Scratch,
    filtered: Distributions,
    log_density: Floats,
) -> int:
    """Filter from step ``start`` until ``stop``, or until ``filtered`` is full; return the next.

    With ``viterbi``, sums over paths become maxima. ``baseline[0]`` carries over the smallest
    ``half_mahalanobis`` that the whole catalog offered at the last recovery.
    """
    predicted, active, weights, half_mahalanobis = scratch
    n_states, n_features = emission.values.shape
    whitener = np.zeros((n_features if emission.full else 1, n_features))
    row = np.empty(n_features)
    for t in range(start, stop):
        slot = t - start + 1
        age = observations.age[t]
        first, end = filtered.starts[slot - 1], filtered.stops[slot - 1]
        if slot + 1 >= len(filtered.starts) or end + pruning.max_states > len(filtered.states):
            return t
        n_observed, log_normaliser = prepare_row(emission, observations.rows[t], row, whitener)
        exclude_start = exclude_stop = 0
        if len(observations.excluded_states):
            exclude_start = observations.excluded_states[t, 0]
            exclude_stop = observations.excluded_states[t, 1]
        survivors = filtered.states[first:end]
        previous = filtered.probabilities[first:end]
        sparse = (end - first) * SPARSE_RATIO < n_states

        recovery_mass = 1.0 if age == 0 else 0.0
        log_total = 0.0
        while True:  # once, and again if that calls for a recovery
            n_active = 0
            listed = False
            if age > 0:
                listed = sparse and recovery_mass == 0
                n_active = _predict(graph, survivors, previous, predicted, active, listed, viterbi)
            if recovery_mass > 0:
                _add_recovery(predicted, pruning.stride, age, recovery_mass, viterbi)
            n_active = _collect_active(scratch, n_active, listed, exclude_start, exclude_stop)
            if n_active == 0:  # every active state is excluded
                if recovery_mass > 0:
                    exclude_start = exclude_stop = 0
                recovery_mass = max(recovery_mass, RECOVERY_MASS)
                continue

            closest = 0.0
            if n_observed:
                write_half_mahalanobis(emission, row, whitener, active[:n_active], half_mahalanobis)
                closest = half_mahalanobis[0]
                for k in range(n_active):
                    closest = min(closest, half_mahalanobis[k])
                for k in range(n_active):
                    weights[k] *= np.exp(closest - half_mahalanobis[k])
            total = weights[:n_active].sum()
            log_total = np.log(total) - closest
            if recovery_mass > 0:
                baseline[0] = closest
                break
            # A search of the whole catalog pays only if some state could outweigh the survivors.
            attainable = max(baseline[0], 0.5 * n_observed)
            if n_observed == 0 or log_total + attainable > np.log(RECOVERY_MASS):
                baseline[0] *= BASELINE_DECAY
                break
            recovery_mass = RECOVERY_MASS

        log_density[t] = log_total + log_normaliser if n_observed else 0.0
        filtered.recovery_mass[slot] = recovery_mass
        n_kept = prune(pruning, active[:n_active], weights[:n_active], total, age, viterbi)
        total = weights[:n_kept].sum()
        out_states = filtered.states[end : end + n_kept]
        _store(active, weights, 1 / total, out_states, filtered.probabilities[end:])
        filtered.starts[slot] = end
        filtered.stops[slot] = end + n_kept
    return stop


@kernel
def _predict(
    graph: TransitionGraph,
    states: Integers,
    probabilities: Floats,
    predicted: Floats,
    active: Integers,
    listed: bool,
    viterbi: bool,
) -> int:
    """Add one transition of a sparse distribution to ``predicted``.

    If ``listed``, also write the states that it leads to in ``active``, and return their number.
    """
    targets = graph.targets.ravel()
    transition = graph.probabilities.ravel()
    n_neighbors = unsigned(graph.targets.shape[1])
    n_active = unsigned(0)
    for k in range(len(states)):
        first_edge = states[k] * n_neighbors
        probability = probabilities[k]
        if listed or viterbi:
            for edge in range(first_edge, first_edge + n_neighbors):
                target = targets[edge]
                so_far = predicted[target]
                joint = probability * transition[edge]
                active[n_active] = target
                n_active += unsigned((so_far == 0) & (joint > 0))  # a branchless append
                predicted[target] = max(so_far, joint) if viterbi else so_far + joint
        else:
            for edge in range(first_edge, first_edge + n_neighbors):
                predicted[targets[edge]] += probability * transition[edge]
    return signed(n_active)


@inplace_kernel
def _add_recovery(predicted: Floats, stride: int, age: int, mass: float, viterbi: bool) -> None:
    """Spread ``mass`` evenly over a stratified sample of the catalog."""
    n_strata = len(predicted) // stride
    for stratum in range(n_strata):
        state = stratified_state(stratum, stride, age)
        if viterbi:
            predicted[state] = max(predicted[state], mass / n_strata)
        else:
            predicted[state] += mass / n_strata


@inplace_kernel
def _collect_active(
    scratch: Scratch, n_listed: int, listed: bool, exclude_start: int, exclude_stop: int
) -> int:
    """Move the prediction into the lists of active states and weights, and count them."""
    predicted = scratch.predicted
    active = scratch.active
    weights = scratch.weights
    n_active = unsigned(0)
    for k in range(n_listed if listed else len(predicted)):
        state = active[k] if listed else np.uint32(k)
        weight = predicted[state]
        predicted[state] = 0.0
        active[n_active] = state
        weights[n_active] = weight
        allowed = (state < exclude_start) | (state >= exclude_stop)
        n_active += unsigned((weight > MIN_PROBABILITY) & allowed)  # a branchless append
    return signed(n_active)


@inplace_kernel
def _store(
    states: Integers, weights: Floats, scale: float, out_states: Integers, out_weights: Floats
) -> None:
    """Copy as many entries as ``out_states`` holds, with their weights scaled."""
    for k in range(len(out_states)):
        out_states[k] = states[k]
        out_weights[k] = weights[k] * scale
