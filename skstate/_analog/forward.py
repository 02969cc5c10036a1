"""The forward recursion with pruning, on the live states only.

A law is a list of states with their probabilities. The laws of successive steps lie end to end in
a ``Laws`` buffer, whose slot 0 holds the law of the step before.
"""

from typing import NamedTuple

import numpy as np

from .._runtime.compilation import inplace_kernel, kernel, signed, unsigned
from .._typing import Floats, Integers
from .emission import Emission, add_misfits, prepare_row
from .graph import Graph
from .pruning import Pruning, prune, seeded_state

#: A probability below this counts as zero, so that dividing by one cannot overflow.
TINY = 1e-290
#: The chance given to the truth having been pruned away.
ESCAPE = 1e-4


class Laws(NamedTuple):
    """Slot ``s`` has ``states[starts[s]:stops[s]]``, with the matching ``weights``.

    ``escapes[s]`` is the probability that was spread over the catalog on entering that step.
    """

    starts: Integers
    stops: Integers
    states: Integers
    weights: Floats
    escapes: Floats


class Steps(NamedTuple):
    """The data. ``age`` is 0 where a sequence starts; step ``t`` bars the states in ``excluded_states[t]``.

    ``excluded_states`` holds half-open ranges, and has no rows if nothing is barred.
    """

    rows: Floats
    age: Integers
    excluded_states: Integers


class Scratch(NamedTuple):
    """``mass`` has one entry per state and is all zero between steps."""

    mass: Floats
    live: Integers
    weights: Floats
    misfits: Floats


def make_scratch(n_states: int) -> Scratch:
    room = n_states + 1
    return Scratch(np.zeros(n_states), np.empty(room, np.uint32), np.empty(room), np.empty(room))


@kernel
def forward(
    graph: Graph,
    emission: Emission,
    pruning: Pruning,
    steps: Steps,
    start: int,
    stop: int,
    best_path: bool,
    memory: Floats,
    scratch: Scratch,
    laws: Laws,
    log_density: Floats,
) -> int:
    """Filter from step ``start`` until ``stop``, or until ``laws`` is full; return the next step.

    With ``best_path`` sums become maxima, as in Viterbi's algorithm. ``memory`` carries over the
    misfit that the whole catalog could reach when it was last searched.
    """
    mass, live, weights, misfits = scratch
    n_states, n_columns = emission.values.shape
    whitener = np.zeros((n_columns if emission.full else 1, n_columns))
    row = np.empty(n_columns)
    for t in range(start, stop):
        slot, age = t - start + 1, steps.age[t]
        first, end = laws.starts[slot - 1], laws.stops[slot - 1]
        if slot + 1 >= len(laws.starts) or end + pruning.limit > len(laws.states):
            return t
        n_observed, normaliser = prepare_row(emission, steps.rows[t], row, whitener)
        bar_from, bar_to = (
            (steps.excluded_states[t, 0], steps.excluded_states[t, 1])
            if len(steps.excluded_states)
            else (0, 0)
        )
        sources, chances = laws.states[first:end], laws.weights[first:end]
        sparse = (end - first) * 8 < n_states
        escape = 0.0
        if age == 0:
            escape = 1.0
        log_total = 0.0
        while True:
            n, listed = 0, False
            if age > 0:
                listed = sparse and escape == 0
                n = _advance(graph, sources, chances, mass, live, listed, best_path)
            if escape > 0:
                _spread(mass, pruning.stride, age, escape, best_path)
            n = _collect(scratch, n, listed, bar_from, bar_to)
            if n == 0:  # every live state is barred
                if escape > 0:
                    bar_from, bar_to = 0, 0
                escape = max(escape, ESCAPE)
                continue
            best = 0.0
            if n_observed:
                add_misfits(emission, row, whitener, live[:n], misfits)
                best = misfits[0]
                for k in range(n):
                    best = min(best, misfits[k])
                for k in range(n):
                    weights[k] *= np.exp(best - misfits[k])
            total = weights[:n].sum()
            log_total = np.log(total) - best
            if escape > 0:
                memory[0] = best
                break
            # A search of the whole catalog pays only if some state could outweigh the survivors.
            usual = max(memory[0], 0.5 * n_observed)
            if n_observed == 0 or log_total + usual > np.log(ESCAPE):
                memory[0] *= 0.9
                break
            escape = ESCAPE
        log_density[t] = log_total + normaliser if n_observed else 0.0
        laws.escapes[slot] = escape
        kept = prune(pruning, live[:n], weights[:n], total, age, best_path)
        total = weights[:kept].sum()
        _store(live, weights, 1 / total, laws.states[end : end + kept], laws.weights[end:])
        laws.starts[slot], laws.stops[slot] = end, end + kept
    return stop


@kernel
def _advance(
    graph: Graph,
    states: Integers,
    weights: Floats,
    mass: Floats,
    live: Integers,
    listed: bool,
    best_path: bool,
) -> int:
    """Add one transition of a law to ``mass``; if ``listed``, also list the states it reaches."""
    targets, chances = graph.targets.ravel(), graph.weights.ravel()
    n, degree = unsigned(0), unsigned(graph.targets.shape[1])
    for k in range(len(states)):
        first, weight = states[k] * degree, weights[k]
        if listed or best_path:
            for edge in range(first, first + degree):
                j = targets[edge]
                before, flow = mass[j], weight * chances[edge]
                live[n] = j
                n += unsigned((before == 0) & (flow > 0))
                mass[j] = max(before, flow) if best_path else before + flow
        else:
            for edge in range(first, first + degree):
                mass[targets[edge]] += weight * chances[edge]
    return signed(n)


@inplace_kernel
def _spread(mass: Floats, stride: int, age: int, escape: float, best_path: bool) -> None:
    count = len(mass) // stride
    for block in range(count):
        j = seeded_state(block, stride, age)
        mass[j] = max(mass[j], escape / count) if best_path else mass[j] + escape / count


@inplace_kernel
def _collect(scratch: Scratch, n: int, listed: bool, bar_from: int, bar_to: int) -> int:
    """Move the predicted law out of ``mass`` and into the list of live states."""
    mass, live, weights = scratch.mass, scratch.live, scratch.weights
    kept = unsigned(0)
    for k in range(n if listed else len(mass)):
        j = live[k] if listed else np.uint32(k)
        weight = mass[j]
        mass[j] = 0.0
        live[kept], weights[kept] = j, weight
        kept += unsigned((weight > TINY) & ((j < bar_from) | (j >= bar_to)))
    return signed(kept)


@inplace_kernel
def _store(
    states: Integers, weights: Floats, factor: float, into: Integers, scaled: Floats
) -> None:
    for k in range(len(into)):
        into[k], scaled[k] = states[k], weights[k] * factor
