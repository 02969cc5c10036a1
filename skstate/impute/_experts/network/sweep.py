"""What one side of a cell shows: exponentially weighted summaries of the rows before it.

The same sweep over the reversed rows gives the other side, and a stream resumes it at each row.
"""

from typing import NamedTuple

import numpy as np

from ...._runtime.compilation import inline_kernel, inplace_kernel, kernel
from ...._saving.records import saved
from ...._typing import Booleans, Floats, Integers

#: The weight that each running mean gives to the past at a new value. The mean absolute changes
#: use the first two.
FORGETTING = (0.6, 0.9, 0.99)
N_MEANS = len(FORGETTING)
N_VOLATILITIES = 2
#: The same for the mean of one phase of a season, at each new cycle.
SEASONAL_FORGETTING = 0.75

#: The places in a row of `SweepState.own`. Each running sum is followed by its weight.
COUNT = 0
LAST = 1
LAST_AGE = 2
LAST_CHANGE = 3
MEANS = 4
CHANGES = MEANS + 2 * N_MEANS
#: The places in `SweepState.phases`.
PHASE_SUM, PHASE_WEIGHT, PHASE_LAST = range(3)
#: The differences of the column itself, and those of each season.
N_OWN_DIFFERENCES = 2 + N_MEANS
N_SEASONAL_DIFFERENCES = 3


@saved("network.context")
class Context(NamedTuple):
    """Where a sweep looks, besides a cell's own column just before it."""

    #: (n_seasons,), in steps.
    periods: Integers
    #: (n_columns, n_related): see `related_columns`.
    related: Integers
    signs: Floats


@saved("network.sweep_state")
class SweepState(NamedTuple):
    """What a sequence has shown so far. The first axis of each array is that of the columns."""

    own: Floats
    #: (n_columns, n_related, 2): each related column's latest value, and that at this one's latest.
    related: Floats
    #: (n_columns, the sum of the periods, 3)
    phases: Floats
    #: (n_columns, n_seasons): the recent departure from the mean of the phase.
    departures: Floats


class Side(NamedTuple):
    """Each array has a row for each chosen cell, and 0 for what the sequence has not shown."""

    #: In the column's units: the last value and the running means less the reference, the last
    #: change, the same phase of earlier cycles, and how far each related column has moved.
    differences: Floats
    #: (n_cells, N_VOLATILITIES): the running mean absolute changes, or NaN.
    volatility: Floats
    #: How much there was to see: the inverse root of the distance to the last value, the inverse
    #: of one more than the number of values, and the weight of each season's earlier cycles.
    evidence: Floats


def initial_sweep(context: Context) -> SweepState:
    """Its content is set at a sequence's first row."""
    n_columns, n_related = context.related.shape
    return SweepState(
        np.zeros((n_columns, CHANGES + 2 * N_VOLATILITIES)),
        np.zeros((n_columns, n_related, 2)),
        np.zeros((n_columns, context.periods.sum(), 3)),
        np.zeros((n_columns, len(context.periods))),
    )


def sweep(
    context: Context,
    tables: tuple[Floats, Floats, Booleans],
    age: Integers,
    columns: Integers,
    state: SweepState,
) -> Side:
    """The side of the chosen cells of those ``columns``, by column and then by step.

    ``tables`` are the values, the reference's estimate of them, and which cells are chosen.
    """
    n_cells = np.count_nonzero(tables[2][:, columns])
    n_seasons = len(context.periods)
    n_differences = N_OWN_DIFFERENCES + N_SEASONAL_DIFFERENCES * n_seasons
    side = Side(
        np.zeros((n_cells, n_differences + context.related.shape[1])),
        np.full((n_cells, N_VOLATILITIES), np.nan),
        np.zeros((n_cells, 2 + n_seasons)),
    )
    _sweep(context, *tables, age, columns, state, side)
    return side


@kernel
def _sweep(
    context: Context,
    values: Floats,
    reference: Floats,
    chosen: Booleans,
    age: Integers,
    columns: Integers,
    state: SweepState,
    side: Side,
) -> None:
    cell = 0
    for j in columns:
        for t in range(len(values)):
            _advance(context, values[t], age[t], j, state)
            if chosen[t, j]:
                _describe(context, reference[t], age[t], j, state, side, cell)
                cell += 1
            if not np.isnan(values[t, j]):
                _observe(context, values[t, j], age[t], j, state)


@inline_kernel
def _advance(context: Context, row: Floats, age: int, j: int, state: SweepState) -> None:
    """Forget an earlier sequence, and note the related columns of this row."""
    if age == 0:
        for k in range(state.own.shape[1]):
            state.own[j, k] = 0.0
        for k in range(state.related.shape[1]):
            state.related[j, k, 0] = np.nan
            state.related[j, k, 1] = np.nan
        for season in range(len(context.periods)):
            state.departures[j, season] = 0.0
    start = 0
    for period in context.periods:
        if age < period:
            state.phases[j, start + age, PHASE_SUM] = 0.0
            state.phases[j, start + age, PHASE_WEIGHT] = 0.0
        start += period
    for k in range(state.related.shape[1]):
        if not np.isnan(row[context.related[j, k]]):
            state.related[j, k, 0] = row[context.related[j, k]]


@inplace_kernel
def _describe(
    context: Context, reference: Floats, age: int, j: int, state: SweepState, side: Side, cell: int
) -> None:
    own = state.own[j]
    differences = side.differences[cell]
    side.evidence[cell, 1] = 1 / (own[COUNT] + 1)
    if own[COUNT] == 0:
        return
    side.evidence[cell, 0] = 1 / np.sqrt(age - own[LAST_AGE])
    differences[0] = own[LAST] - reference[j]
    differences[1] = own[LAST_CHANGE]
    for k in range(N_MEANS):
        differences[2 + k] = own[MEANS + 2 * k] / own[MEANS + 2 * k + 1] - reference[j]
    if own[COUNT] > 1:
        for k in range(N_VOLATILITIES):
            side.volatility[cell, k] = own[CHANGES + 2 * k] / own[CHANGES + 2 * k + 1]
    place = N_OWN_DIFFERENCES
    start = 0
    for season in range(len(context.periods)):
        phase = state.phases[j, start + age % context.periods[season]]
        if phase[PHASE_WEIGHT] > 0:
            differences[place] = phase[PHASE_SUM] / phase[PHASE_WEIGHT] - reference[j]
            differences[place + 1] = phase[PHASE_LAST] - reference[j]
            differences[place + 2] = state.departures[j, season]
            side.evidence[cell, 2 + season] = phase[PHASE_WEIGHT] * (1 - SEASONAL_FORGETTING)
        place += N_SEASONAL_DIFFERENCES
        start += context.periods[season]
    for k in range(state.related.shape[1]):
        moved = reference[context.related[j, k]] - state.related[j, k, 1]
        if not np.isnan(moved):
            differences[place + k] = context.signs[j, k] * moved


@inline_kernel
def _observe(context: Context, value: float, age: int, j: int, state: SweepState) -> None:
    own = state.own[j]
    if own[COUNT] > 0:
        own[LAST_CHANGE] = value - own[LAST]
        for k in range(N_VOLATILITIES):
            _accumulate(own, CHANGES + 2 * k, FORGETTING[k], abs(own[LAST_CHANGE]))
    own[COUNT] += 1
    own[LAST] = value
    own[LAST_AGE] = age
    for k in range(N_MEANS):
        _accumulate(own, MEANS + 2 * k, FORGETTING[k], value)
    start = 0
    for season in range(len(context.periods)):
        phase = state.phases[j, start + age % context.periods[season]]
        if phase[PHASE_WEIGHT] > 0:
            departure = value - phase[PHASE_SUM] / phase[PHASE_WEIGHT]
            state.departures[j, season] *= FORGETTING[0]
            state.departures[j, season] += (1 - FORGETTING[0]) * departure
        _accumulate(phase, PHASE_SUM, SEASONAL_FORGETTING, value)
        phase[PHASE_LAST] = value
        start += context.periods[season]
    for k in range(state.related.shape[1]):
        state.related[j, k, 1] = state.related[j, k, 0]


@inline_kernel
def _accumulate(sums: Floats, place: int, forgetting: float, amount: float) -> None:
    sums[place] = forgetting * sums[place] + amount
    sums[place + 1] = forgetting * sums[place + 1] + 1
