"""The forward pass over one block: the Kalman filter, and its robust form.

Under Student's t noise each update keeps the exact mean and covariance, which is assumed-density
filtering. Alone, that would take a true jump for a long run of outliers. So the first reading that
it rejects starts a *candidate* filter that believes it, as a radar starts a tentative track. If the
candidate then does far better on successive rows that the main filter rejects, it takes over.
"""

from typing import NamedTuple

import numpy as np

from ..._runtime.compilation import inline_kernel, inplace_kernel
from ..._runtime.progress import chunks
from ..._saving.records import saved
from ..._typing import Floats, Integers
from .arrays import Block, Readings, Results, Reweighting, Workspace, make_workspace
from .steps import inflate, load_row, predict, update, write_moments

#: A reading is rejected beyond this standardised innovation.
GATE = 4.0
#: A candidate may need a row for each state to settle. It must explain so many more.
CONFIRMATIONS = 2
MAX_SETTLING_ROWS = 3
#: A candidate that fails, while the main filter still rejects, may have doubted the velocity too
#: little. The next one's inflation is at least so many times as large.
ESCALATION = 10.0
#: Keeps an inflated variance finite.
MAX_INFLATION = 1e50
#: The places in `FilterState.counts`: the rows that the candidate has explained, the step at which
#: it started, and for how many rows the main filter has known enough to tell a wild reading.
N_EXPLAINED, FIRST_STEP, N_CHECKED = range(3)
#: The places in `FilterState.states`.
MAIN, CANDIDATE, SPARE = range(3)


@saved("kalman.dlm_state")
class FilterState(NamedTuple):
    """All that one block's filter carries from step to step."""

    #: Three arrays as in `steps`.
    states: Floats
    counts: Integers
    #: (1,): the inflation that started the latest candidate, or 0 once the main filter is right.
    inflation: Floats


def initial_state(block: Block) -> FilterState:
    """Its content is set at a sequence's first step."""
    size = len(block.states)
    return FilterState(np.zeros((3, 2 * size + 1, 2 * size)), np.zeros(3, np.int64), np.ones(1))


def step_cost(block: Block) -> float:
    """Roughly, the nanoseconds that filtering takes for a step."""
    n_sensors, size = block.observation.shape
    return 50 + 3 * size**2 * (size + n_sensors) + 300 * len(block.quadrature)


def run_filter(
    block: Block, readings: Readings, state: FilterState, results: Results, found: Reweighting
) -> None:
    """Go on from ``state``. The weights and jumps go in those arrays of ``found`` with rows."""
    work = make_workspace(block)
    for span in chunks("filter", len(readings.age), step_cost(block)):
        filter_steps(block, readings, span.start, span.stop, state, results, found, work)


@inplace_kernel
def filter_steps(
    block: Block,
    readings: Readings,
    start: int,
    stop: int,
    carried: FilterState,
    results: Results,
    found: Reweighting,
    work: Workspace,
) -> None:
    """`run_filter` for those steps."""
    size = len(block.states)
    state = carried.states[MAIN]
    for t in range(start, stop):
        load_row(block, readings, t, found.weights[:0], work)
        log_density = _advance(block, readings, t, carried, MAIN, 1.0, work)
        if len(results.log_density):
            results.log_density[t] += log_density
        _copy_row(work.innovations, block.sensors, results.innovations, t)
        if len(block.quadrature):
            _copy_row(work.weights, block.sensors, found.weights, t)
            _follow_jumps(block, readings, t, carried, found, work)
        write_moments(block, readings, t, state[2 * size], state, results)


@inplace_kernel
def _advance(
    block: Block,
    readings: Readings,
    t: int,
    carried: FilterState,
    which: int,
    inflation: float,
    work: Workspace,
) -> float:
    """One step of the main filter or the candidate. The spare array keeps the state before it."""
    size = len(block.states)
    state = carried.states[which]
    _copy_state(state, carried.states[SPARE])
    predict(block, readings, t, carried.states[SPARE], state, size, work)
    if inflation > 1:
        inflate(state, inflation, size, work.stack)
    return update(state, size, block.quadrature, work)


@inplace_kernel
def _follow_jumps(
    block: Block,
    readings: Readings,
    t: int,
    carried: FilterState,
    found: Reweighting,
    work: Workspace,
) -> None:
    """Start, advance or drop the candidate, after the main filter's step."""
    counts = carried.counts
    if readings.age[t] == 0:
        counts[N_EXPLAINED] = 0
        counts[N_CHECKED] = 0
        carried.inflation[0] = 0.0
    is_observed, is_checked, n_rejected, largest, inflation = _judge(work)
    if is_observed and not n_rejected:
        counts[N_EXPLAINED] = 0
        counts[N_CHECKED] = counts[N_CHECKED] + 1 if is_checked else 0
        carried.inflation[0] = 0.0
        return
    if counts[N_EXPLAINED]:
        inflation = 1.0
    elif is_observed:
        _copy_state(carried.states[SPARE], carried.states[CANDIDATE])
        counts[FIRST_STEP] = t
        inflation = max(inflation, min(ESCALATION * carried.inflation[0], MAX_INFLATION))
        carried.inflation[0] = inflation
    else:
        return
    _advance(block, readings, t, carried, CANDIDATE, inflation, work)
    counts[N_EXPLAINED] += is_observed
    _, _, own_rejected, own_largest, _ = _judge(work)
    if is_observed and own_rejected >= n_rejected and GATE * own_largest > largest:  # no better
        counts[N_EXPLAINED] = 0
    n_needed = min(len(block.states), MAX_SETTLING_ROWS) + CONFIRMATIONS
    if counts[N_EXPLAINED] == block.patience * n_needed:
        _copy_state(carried.states[CANDIDATE], carried.states[MAIN])
        _copy_row(work.weights, block.sensors, found.weights, t)
        if len(found.inflation):
            _record_takeover(block, readings, t, carried, found)
        counts[N_EXPLAINED] = 0
        counts[N_CHECKED] = CONFIRMATIONS
        carried.inflation[0] = 0.0


@inline_kernel
def _judge(work: Workspace) -> tuple[bool, bool, int, float, float]:
    """Of the latest update: whether it had readings, whether it could have told a wild one, how
    many it rejected, the largest of those innovations, and what inflation would explain them.
    """
    is_observed = False
    is_checked = True
    n_rejected = 0
    largest = 0.0
    inflation = 1.0
    for j in range(len(work.targets)):
        if np.isnan(work.targets[j]):
            continue
        is_observed = True
        signal = work.signal_variance[j]
        is_checked &= signal <= GATE**2 * work.noise[j]
        if abs(work.innovations[j]) > GATE and signal > 0:
            n_rejected += 1
            largest = max(largest, abs(work.innovations[j]))
            needed = abs(work.innovations[j]) * np.sqrt(1 + work.noise[j] / signal)
            inflation = max(inflation, min(needed, MAX_INFLATION))
    return is_observed, is_checked, n_rejected, largest, inflation


@inplace_kernel
def _record_takeover(
    block: Block, readings: Readings, t: int, carried: FilterState, found: Reweighting
) -> None:
    """For the smoother: the candidate's readings were good, and either the state jumped at the
    first, or the main filter had just taken in wild ones that it could not check.
    """
    first = carried.counts[FIRST_STEP]
    for step in range(first, t):
        for sensor in block.sensors:
            found.weights[step, sensor] = 1.0
    if carried.counts[N_CHECKED] >= CONFIRMATIONS:
        found.inflation[first] = carried.inflation[0]
        return
    n_suspects = min(len(block.states), MAX_SETTLING_ROWS) + carried.counts[N_CHECKED]
    step = first
    while n_suspects and readings.age[step]:
        step -= 1
        is_observed = False
        for sensor in block.sensors:
            is_observed |= not np.isnan(readings.values[step, sensor])
            found.weights[step, sensor] = 1 / carried.inflation[0] ** 2
        n_suspects -= is_observed


@inline_kernel
def _copy_state(source: Floats, target: Floats) -> None:
    """The parts that a prediction reads."""
    size = source.shape[1] // 2
    for j in range(size):
        target[2 * size, j] = source[2 * size, j]
        for i in range(size):
            target[i, j] = source[i, j]


@inline_kernel
def _copy_row(values: Floats, columns: Integers, table: Floats, t: int) -> None:
    for j in range(len(columns) if len(table) else 0):
        table[t, columns[j]] = values[j]
