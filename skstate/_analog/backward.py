"""The backward recursions. Both rest on one law, which needs no likelihood:

P(state i at t | state j at t + 1, all the data) is proportional to filtered[i] * transition[i, j].
"""

import numpy as np

from .._runtime.compilation import inline_kernel, inplace_kernel, kernel, signed
from .._typing import Floats, Integers
from .exact import UNSURE, faint_flows
from .forward import Laws
from .graph import Graph
from .pruning import keep_above, seeded_state

#: A smoothed probability below this changes no mean, and a standard deviation by less than 1e-9.
NEGLIGIBLE = 1e-24


@inline_kernel
def _escape_into(j: int, escape: float, n_states: int, stride: int, age: int) -> float:
    count = n_states // stride
    if escape == 0 or j // stride >= count or seeded_state(j // stride, stride, age) != j:
        return 0.0
    return escape / count


@inline_kernel
def _flows(graph: Graph, filtered: Floats, j: int, escape: float, flows: Floats) -> float:
    """Write the flow into ``j`` along each edge, rescaled if all are faint; return their sum."""
    first, total = graph.starts[j], 0.0
    for edge in range(first, graph.starts[j + 1]):
        flow = max(filtered[graph.sources[edge]], 0.0) * graph.source_weights[edge]
        flows[edge - first] = flow
        total += flow
    if total + escape < UNSURE:
        faint_flows(graph, filtered, j, flows)
        total = 0.0
        for k in range(graph.starts[j + 1] - first):
            total += flows[k]
    return total


@kernel
def smooth_block(
    graph: Graph,
    stride: int,
    age: Integers,
    laws: Laws,
    later_states: Integers,
    later_weights: Floats,
) -> None:
    """Turn the filtered laws of a block into smoothed ones, in place.

    ``age`` covers the block and the step after it, whose smoothed law is given, and whose escape
    follows the block's in ``laws``.
    """
    n_states = len(graph.targets)
    spare, shares, flows = np.zeros(n_states), np.zeros(n_states), np.empty(n_states)
    for slot in range(len(age) - 1, 0, -1):
        first, end = laws.starts[slot], laws.stops[slot]
        states, weights = laws.states[first:end], laws.weights[first:end]
        if age[slot] > 0:
            dense = len(states) == n_states and _in_order(states)
            if not dense:
                _scatter(states, weights, spare)
            escaped = _pull_back(
                graph,
                weights if dense else spare,
                later_states,
                later_weights,
                (laws.escapes[slot + 1], stride, age[slot]),
                flows,
                shares,
            )
            if dense:
                for k in range(n_states):
                    weights[k] = shares[k] + weights[k] * escaped
                    shares[k] = 0.0
            else:
                for k in range(len(states)):
                    weights[k] = shares[states[k]] + weights[k] * escaped
                    spare[states[k]], shares[states[k]] = 0.0, 0.0
            laws.stops[slot] = first + keep_above(states, weights, weights, NEGLIGIBLE)
        later_states = laws.states[first : laws.stops[slot]]
        later_weights = laws.weights[first : laws.stops[slot]]


@inplace_kernel
def _pull_back(
    graph: Graph,
    filtered: Floats,
    states: Integers,
    smoothed: Floats,
    escaping: tuple[float, int, int],
    flows: Floats,
    shares: Floats,
) -> float:
    """Share each state's smoothed probability among its sources; return what went to escapes."""
    escaped = 0.0
    for k in range(len(states)):
        if smoothed[k] < NEGLIGIBLE:
            continue
        j = signed(states[k])
        escape = _escape_into(j, escaping[0], len(filtered), escaping[1], escaping[2])
        ratio = smoothed[k] / (escape + _flows(graph, filtered, j, escape, flows))
        escaped += ratio * escape
        first = graph.starts[j]
        for edge in range(first, graph.starts[j + 1]):
            shares[graph.sources[edge]] += ratio * flows[edge - first]
    return escaped


@inplace_kernel
def _in_order(states: Integers) -> bool:
    astray = 0
    for k in range(len(states)):
        astray += states[k] != k
    return astray == 0


@inplace_kernel
def _scatter(states: Integers, weights: Floats, dense: Floats) -> None:
    for k in range(len(states)):
        dense[states[k]] = weights[k]


@kernel
def trace_block(
    graph: Graph,
    stride: int,
    age: Integers,
    laws: Laws,
    best_path: bool,
    rng: np.random.Generator,
    paths: Integers,
) -> None:
    """Extend paths back through a block: drawn at random, or the likeliest with ``best_path``.

    ``age`` and ``paths``, of shape (steps, paths), cover the block and the step after it.
    """
    n_states = len(graph.targets)
    filtered, flows = np.zeros(n_states), np.empty(n_states)
    for slot in range(len(age) - 1, 0, -1):
        first, end = laws.starts[slot], laws.stops[slot]
        states, weights = laws.states[first:end], laws.weights[first:end]
        _scatter(states, weights, filtered)
        cumulative = np.empty(0)
        for path in range(paths.shape[1]):
            chosen = -1  # stays so where the path ends, or reached its next state by an escape
            if age[slot] > 0:
                j = paths[slot, path]
                total = _escape_into(j, laws.escapes[slot + 1], n_states, stride, age[slot])
                _flows(graph, filtered, j, total, flows)
                for edge in range(graph.starts[j], graph.starts[j + 1]):
                    flow = flows[edge - graph.starts[j]]
                    if best_path:
                        if flow > total:
                            chosen, total = signed(graph.sources[edge]), flow
                    elif flow > 0:
                        total += flow
                        if rng.random() * total < flow:
                            chosen = signed(graph.sources[edge])
            if chosen < 0 and best_path:
                chosen = signed(states[weights.argmax()])
            elif chosen < 0:
                if not len(cumulative):
                    cumulative = np.cumsum(np.maximum(weights, 0.0))
                chosen = signed(states[np.searchsorted(cumulative, rng.random() * cumulative[-1])])
            paths[slot - 1, path] = chosen
        for k in range(len(states)):
            filtered[states[k]] = 0.0


@kernel
def walk(graph: Graph, n_steps: int, rng: np.random.Generator) -> Integers:
    """A path of the chain, from a uniform start."""
    path = np.empty(n_steps, np.int64)
    state = int(rng.random() * len(graph.targets))
    for t in range(n_steps):
        path[t] = state
        cumulative = np.cumsum(graph.weights[state])
        edge = np.searchsorted(cumulative, rng.random() * cumulative[-1], side="right")
        state = signed(graph.targets[state, edge])
    return path
