"""The forward recursion when nothing is pruned.

A law lists every state, in order. A state may be 1e-1000 times as likely as the rest and yet be the
only one to explain a later row, so a *faint* probability is held as its logarithm. That is
negative, which tells it apart. Only faint states pay for logarithms in a transition.
"""

import numpy as np

from .._runtime.compilation import inline_kernel, inplace_kernel, kernel, unsigned
from .._typing import Floats
from .emission import Emission, add_misfits, prepare_row
from .forward import Laws, Scratch, Steps
from .graph import Graph

#: The least probability that is held as it is.
FAINT = 1e-270
#: A sum of probabilities below this may owe something to faint ones.
UNSURE = 1e-240


@inline_kernel
def _logarithm(weight: float) -> float:
    return weight if weight < 0 else np.log(weight)


@inline_kernel
def _encode(logarithm: float) -> float:
    if logarithm == -np.inf:
        return 0.0
    return logarithm if logarithm < np.log(FAINT) else np.exp(logarithm)


@inplace_kernel
def faint_flows(graph: Graph, filtered: Floats, j: int, flows: Floats) -> float:
    """Write the flows into ``j``, relative to the largest; return the log of that, or -inf."""
    first, top = graph.starts[j], -np.inf
    count = graph.starts[j + 1] - first
    for k in range(count):
        weight, chance = filtered[graph.sources[first + k]], graph.source_weights[first + k]
        flows[k] = -np.inf if weight == 0 else _logarithm(weight) + np.log(chance)
        top = max(top, flows[k])
    for k in range(count):
        flows[k] = np.exp(flows[k] - top) if top > -np.inf else 0.0
    return top


@kernel
def forward_exact(
    graph: Graph,
    emission: Emission,
    steps: Steps,
    start: int,
    stop: int,
    best_path: bool,
    scratch: Scratch,
    laws: Laws,
    log_density: Floats,
) -> int:
    """Filter from step ``start`` until ``stop``, or ``laws`` is full; return the next step."""
    n_states, n_columns = emission.values.shape
    whitener = np.zeros((n_columns if emission.full else 1, n_columns))
    row = np.empty(n_columns)
    for t in range(start, stop):
        slot = t - start + 1
        first, end = laws.starts[slot - 1], laws.stops[slot - 1]
        if slot + 1 >= len(laws.starts) or end + n_states > len(laws.states):
            return t
        states, law = laws.states[end : end + n_states], laws.weights[end : end + n_states]
        flat = 0.0 if steps.age[t] else 1 / n_states
        for j in range(n_states):
            states[j], law[j] = j, flat
        if steps.age[t]:
            _advance(graph, laws.weights[first:end], law, best_path, scratch.weights)
        escape = 0.0
        if len(steps.excluded_states) and steps.excluded_states[t, 0] < steps.excluded_states[t, 1]:
            law[steps.excluded_states[t, 0] : steps.excluded_states[t, 1]] = 0.0
            if law.max() <= 0:  # everything likely was barred: start afresh
                escape, law[:] = 1.0, 1 / n_states
                law[steps.excluded_states[t, 0] : steps.excluded_states[t, 1]] = 0.0
            _normalise(law)
        n_observed, log_density[t] = prepare_row(emission, steps.rows[t], row, whitener)
        if n_observed:
            log_density[t] += _weigh(emission, row, whitener, law, scratch)
        laws.starts[slot], laws.stops[slot], laws.escapes[slot] = end, end + n_states, escape
        if best_path and not n_observed:
            _normalise(law)  # maxima, unlike sums, do not keep the total
    return stop


@kernel
def _advance(graph: Graph, earlier: Floats, law: Floats, best_path: bool, flows: Floats) -> None:
    targets, chances = graph.targets.ravel(), graph.weights.ravel()
    degree = unsigned(graph.targets.shape[1])
    for i in range(len(earlier)):
        first, weight = unsigned(i) * degree, earlier[i]
        if weight > 0 and best_path:
            for edge in range(first, first + degree):
                law[targets[edge]] = max(law[targets[edge]], weight * chances[edge])
        elif weight > 0:
            for edge in range(first, first + degree):
                law[targets[edge]] += weight * chances[edge]
    for j in range(len(law)):
        if law[j] < UNSURE:
            top = faint_flows(graph, earlier, j, flows)
            if not best_path and top > -np.inf:
                top += np.log(flows[: graph.starts[j + 1] - graph.starts[j]].sum())
            law[j] = _encode(top)


@kernel
def _weigh(
    emission: Emission, row: Floats, whitener: Floats, law: Floats, scratch: Scratch
) -> float:
    """Multiply the law by the likelihoods and normalise it; return the log of the total."""
    live, misfits, n = scratch.live, scratch.misfits, 0
    for j in range(len(law)):
        live[n] = j
        n += law[j] != 0
    add_misfits(emission, row, whitener, live[:n], misfits)
    best, top, bits = misfits[:n].min(), -np.inf, law.view(np.int64)
    for k in range(n):
        misfits[k] -= best
        # The exponent's bits give the logarithm closely enough to choose a scale.
        rough = law[live[k]] if law[live[k]] < 0 else ((bits[live[k]] >> 52) - 1023) * np.log(2.0)
        top = max(top, rough - misfits[k])
    for k in range(n):
        weight, exponent = law[live[k]], -misfits[k] - top
        product = weight * np.exp(exponent) if weight > 0 and exponent > -640 else 0.0
        law[live[k]] = product if product >= FAINT else _encode(_logarithm(weight) + exponent)
    return _normalise(law) + top - best


@inplace_kernel
def _normalise(law: Floats) -> float:
    total = 0.0
    for j in range(len(law)):
        total += max(law[j], 0.0)
    log_total = np.log(total)
    for j in range(len(law)):
        law[j] = law[j] - log_total if law[j] < 0 else law[j] / total
    return log_total
