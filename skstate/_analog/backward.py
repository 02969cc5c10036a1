"""Backward smoothing, backward sampling and Viterbi backtracking, from filtered distributions.

All three rest on the backward kernel, which needs no likelihood: P(state i at t | state j at t + 1,
all the data) is proportional to the *joint* probability ``filtered[i] * transition[i, j]``. Where
step t + 1 was a recovery, state j may also have been entered from any state at all.
"""

import numpy as np

from .._runtime.compilation import inline_kernel, inplace_kernel, kernel, signed
from .._typing import Floats, Integers
from .buffers import Distributions
from .exact_forward import MIN_LINEAR_SUM, write_scaled_joint
from .graph import TransitionGraph
from .hashing import stratified_state
from .pruning import keep_above

#: A smoothed probability below this changes no mean, and a standard deviation by less than 1e-9.
NEGLIGIBLE = 1e-24


@inline_kernel
def _recovery_into(target: int, mass: float, n_states: int, stride: int, age: int) -> float:
    """The part of a recovery's ``mass`` that the forward pass gave to ``target``."""
    n_strata = n_states // stride
    if mass == 0:
        return 0.0
    stratum = target // stride
    if stratum >= n_strata or stratified_state(stratum, stride, age) != target:
        return 0.0
    return mass / n_strata


@inline_kernel
def _write_joint(
    graph: TransitionGraph, filtered: Floats, target: int, recovered: float, joint: Floats
) -> float:
    """Write the joint probability of each source with ``target``, and return their sum.

    They are rescaled if they, and the ``recovered`` probability too, are all tiny.
    """
    first_edge = graph.source_bounds[target]
    total = 0.0
    for edge in range(first_edge, graph.source_bounds[target + 1]):
        product = max(filtered[graph.sources[edge]], 0.0) * graph.source_probabilities[edge]
        joint[edge - first_edge] = product
        total += product
    if total + recovered < MIN_LINEAR_SUM:
        write_scaled_joint(graph, filtered, target, joint)
        total = 0.0
        for k in range(graph.source_bounds[target + 1] - first_edge):
            total += joint[k]
    return total


@kernel
def smooth_block(
    graph: TransitionGraph,
    stride: int,
    age: Integers,
    distributions: Distributions,
    next_states: Integers,
    next_smoothed: Floats,
) -> None:
    """Turn the filtered distributions of a block into smoothed ones, in place.

    ``age`` covers the block and the step after it. That step's smoothed distribution is given, and
    its recovery mass follows the block's in ``distributions``.
    """
    n_states = len(graph.targets)
    filtered = np.zeros(n_states)  # this and the next are all zero between steps
    smoothed = np.zeros(n_states)
    joint = np.empty(n_states)
    for slot in range(len(age) - 1, 0, -1):
        first, end = distributions.starts[slot], distributions.stops[slot]
        states = distributions.states[first:end]
        probabilities = distributions.probabilities[first:end]
        if age[slot] > 0:  # the next step is in the same sequence
            dense = len(states) == n_states and _is_identity(states)
            if not dense:
                _scatter(states, probabilities, filtered)
            recovered = _backward_step(
                graph,
                probabilities if dense else filtered,
                next_states,
                next_smoothed,
                (distributions.recovery_mass[slot + 1], stride, age[slot]),
                joint,
                smoothed,
            )
            # A recovery says nothing of the state before it, which keeps its filtered probability.
            if dense:
                for k in range(n_states):
                    probabilities[k] = smoothed[k] + probabilities[k] * recovered
                    smoothed[k] = 0.0
            else:
                for k in range(len(states)):
                    probabilities[k] = smoothed[states[k]] + probabilities[k] * recovered
                    filtered[states[k]] = 0.0
                    smoothed[states[k]] = 0.0
            end = first + keep_above(states, probabilities, probabilities, NEGLIGIBLE)
            distributions.stops[slot] = end
        next_states = distributions.states[first:end]
        next_smoothed = distributions.probabilities[first:end]


@inplace_kernel
def _backward_step(
    graph: TransitionGraph,
    filtered: Floats,
    next_states: Integers,
    next_smoothed: Floats,
    recovery: tuple[float, int, int],
    joint: Floats,
    smoothed: Floats,
) -> float:
    """Divide each next state's probability among its sources, and add that to ``smoothed``.

    Returns the probability that the next step was entered by its recovery instead.
    """
    recovery_mass, stride, age = recovery
    total_recovered = 0.0
    for k in range(len(next_states)):
        if next_smoothed[k] < NEGLIGIBLE:
            continue
        target = signed(next_states[k])
        recovered = _recovery_into(target, recovery_mass, len(filtered), stride, age)
        predicted = recovered + _write_joint(graph, filtered, target, recovered, joint)
        ratio = next_smoothed[k] / predicted
        total_recovered += ratio * recovered
        first_edge = graph.source_bounds[target]
        for edge in range(first_edge, graph.source_bounds[target + 1]):
            smoothed[graph.sources[edge]] += ratio * joint[edge - first_edge]
    return total_recovered


@inplace_kernel
def _is_identity(states: Integers) -> bool:
    """Whether ``states[k] == k`` throughout. It has no early exit, so that it vectorises."""
    n_misplaced = 0
    for k in range(len(states)):
        if states[k] != k:
            n_misplaced += 1
    return n_misplaced == 0


@inplace_kernel
def _scatter(states: Integers, probabilities: Floats, dense: Floats) -> None:
    """Write a sparse distribution into a vector over all the states."""
    for k in range(len(states)):
        dense[states[k]] = probabilities[k]


@kernel
def backtrack_block(
    graph: TransitionGraph,
    stride: int,
    age: Integers,
    distributions: Distributions,
    viterbi: bool,
    rng: np.random.Generator,
    paths: Integers,
) -> None:
    """Extend paths back through a block: posterior draws, or with ``viterbi`` the likeliest.

    ``age`` and ``paths``, of shape (n_steps + 1, n_paths), cover the block and the step after it.
    """
    n_states = len(graph.targets)
    filtered = np.zeros(n_states)
    joint = np.empty(n_states)
    for slot in range(len(age) - 1, 0, -1):
        first, end = distributions.starts[slot], distributions.stops[slot]
        states = distributions.states[first:end]
        probabilities = distributions.probabilities[first:end]
        _scatter(states, probabilities, filtered)
        cumulative = np.empty(0)
        for path in range(paths.shape[1]):
            chosen = -1  # stays so where the path ends, or entered its next state by a recovery
            if age[slot] > 0:
                target = paths[slot, path]
                recovery_mass = distributions.recovery_mass[slot + 1]
                # The maximum so far, or the sum so far for weighted reservoir sampling.
                running = _recovery_into(target, recovery_mass, n_states, stride, age[slot])
                _write_joint(graph, filtered, target, running, joint)
                first_edge = graph.source_bounds[target]
                for edge in range(first_edge, graph.source_bounds[target + 1]):
                    weight = joint[edge - first_edge]
                    if viterbi:
                        if weight > running:
                            running = weight
                            chosen = signed(graph.sources[edge])
                    elif weight > 0:
                        running += weight
                        if rng.random() * running < weight:
                            chosen = signed(graph.sources[edge])
            if chosen < 0 and viterbi:
                chosen = signed(states[probabilities.argmax()])
            elif chosen < 0:
                if not len(cumulative):
                    cumulative = np.cumsum(np.maximum(probabilities, 0.0))
                chosen = signed(states[np.searchsorted(cumulative, rng.random() * cumulative[-1])])
            paths[slot - 1, path] = chosen
        for k in range(len(states)):
            filtered[states[k]] = 0.0
