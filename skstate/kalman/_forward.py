"""The filter."""

from typing import NamedTuple

import numpy as np

from .._runtime.compilation import inline_kernel, inplace_kernel
from .._runtime.simd import LANES, at, combine, load, short_loops, store, zeros
from .._typing import Floats, Integers
from ._factor import FILTER, Operands, Scratch, make_gain
from ._gains import (
    EARLIER,
    LINKS,
    N_FACTS,
    OBSERVED,
    OPENING,
    PATTERN,
    REST,
    ROW,
    UNKNOWN,
    Gains,
    link,
    same_law,
)
from ._system import Steps

#: Places in the cursor: gains made, pool rows used, the latest step's gain, the converged gain.
N_GAINS, N_ROWS, CURRENT, STEADY = range(4)


class Track(NamedTuple):
    """Row ``t + 1`` is about step ``t`` of a block, and row 0 about the step before the block.

    ``means`` has the state's mean, and ``shifts`` the standardised innovations' part of x[t - 1].
    """

    gain: Integers
    means: Floats
    shifts: Floats


class Output(NamedTuple):
    """For each step; ``spread`` is (steps, 1 or width, width). An array with no rows is skipped.

    ``mean`` and ``spread`` cover as many leading cells of the pair as they have columns.
    """

    mean: Floats
    covariance: Floats
    log_density: Floats
    innovations: Floats


@inplace_kernel
def forward(
    operands: Operands,
    steps: Steps,
    start: int,
    stop: int,
    smoothing: bool,
    purpose: int,
    gains: Gains,
    cursor: Integers,
    track: Track,
    scratch: Scratch,
    output: Output,
) -> int:
    """Filter from ``start`` until ``stop`` or until a buffer is full; return the next step.

    With ``smoothing``, ``output`` gets no moments.
    """
    short_loops()
    n_hidden, transition, noise_root, _, initial_mean, _ = operands
    pairs, drift, ages = steps
    pool, facts, cells, normalisers = gains
    gain_of, means, shifts = track
    out_mean, spread, log_density, innovations = output
    work, spare = scratch[0], scratch[1]
    n_state, n_pair = len(initial_mean), pairs.shape[1]
    n_seen = n_pair - n_hidden
    constant = len(transition) == n_state and len(noise_root) == n_pair
    gain, stop = cursor[CURRENT], min(stop, start + len(means) - 1)
    for t in range(start, stop):
        slot, age = t - start + 1, ages[t]
        first_row = age * n_state if len(transition) > n_state else 0
        pattern = 0
        for i in range(n_pair):
            pattern = (pattern ^ (pattern >> 29)) * 0x5851F42D4C957F2D + 1
            pattern += np.isnan(at(pairs, t, i))
        earlier, gain = (gain if age else OPENING), 0
        for place in range(LINKS, N_FACTS):
            later = facts[earlier, place]
            if later != 0 and facts[later, PATTERN] == pattern:
                gain = later
                break
        if gain == 0:
            gain = cursor[N_GAINS]
            if gain == len(facts) or cursor[N_ROWS] + len(work) >= len(pool):
                cursor[CURRENT] = earlier
                return t
            facts[gain, ROW], facts[gain, PATTERN] = cursor[N_ROWS], pattern
            for place in range(LINKS, N_FACTS):
                facts[gain, place] = 0
            make_gain(operands, pairs, t, age, earlier, gain, purpose, gains, scratch)
            link(facts, earlier, gain)
            cursor[N_GAINS] += 1
            cursor[N_ROWS] += (
                facts[gain, OBSERVED] + facts[gain, UNKNOWN] + max(facts[gain, REST], 0)
            )
            if constant and age:
                steady = cursor[STEADY]
                if steady and same_law(gains, gain, steady):
                    link(facts, gain, steady)
                elif same_law(gains, gain, earlier):
                    link(facts, gain, gain)
                    cursor[STEADY] = gain
        gain_of[slot] = gain

        own_drift = t if len(drift) == len(ages) else 0
        if age:
            for column in range(0, n_pair, LANES):
                total = combine(
                    load(drift, own_drift, column),
                    means,
                    slot - 1,
                    0,
                    transition,
                    first_row,
                    column,
                    n_state,
                )
                store(means, slot, column, total)
            for i in range(n_pair, n_state):
                means[slot, i] = at(means, slot - 1, i - n_seen)
        else:
            for i in range(n_state):
                means[slot, i] = initial_mean[i]
            if len(drift) == len(ages):
                for i in range(n_pair):
                    means[slot, i] += drift[t, i]

        first, n_observed = facts[gain, ROW], facts[gain, OBSERVED]
        n_cells, n_earlier = (
            n_observed + facts[gain, UNKNOWN],
            facts[gain, EARLIER] * (purpose != FILTER),
        )
        misfit = 0.0
        for a in range(n_observed):
            cell = cells[gain, a]
            value, expected = at(pairs, t, cell), at(means, slot, cell)
            for b in range(a):
                expected += spare[0, b] * at(pool, first + b, a)
            deviation = at(pool, first + a, a)
            if deviation > 0:
                spare[0, a] = (value - expected) / deviation
                misfit += spare[0, a] ** 2
            else:
                spare[0, a] = 0.0
                if abs(value - expected) > 1e-8 * _size(means, slot, n_state, value):
                    misfit = np.inf
            means[slot, cell] = value
            if len(innovations) and cell >= n_hidden:
                innovations[t, cell - n_hidden] = spare[0, a]
        log_density[t] = normalisers[gain] - 0.5 * misfit
        for column in range(n_observed, n_cells, LANES):
            store(spare, 1, column, combine(zeros(), spare, 0, 0, pool, first, column, n_observed))
        for a in range(n_observed, n_cells):
            means[slot, cells[gain, a]] += at(spare, 1, a)
        for column in range(0, n_earlier, LANES):
            shift = combine(zeros(), spare, 0, 0, pool, first, n_cells + column, n_observed)
            store(shifts, slot, column, shift)
        if len(out_mean) and not smoothing:
            for i in range(out_mean.shape[1]):
                out_mean[t, i] = at(means, slot, i)
        if len(spread) and not smoothing:
            if slot > 1 and gain == gain_of[slot - 1]:
                repeat(spread, t, t - 1)
            else:
                _filtered_spread(gains, gain, spread, t)
    cursor[CURRENT] = gain
    return stop


@inline_kernel
def _size(means: Floats, slot: int, n_state: int, value: float) -> float:
    """The size of the numbers whose rounding a prediction without noise may carry."""
    size = abs(value)
    for i in range(n_state):
        size = max(size, abs(means[slot, i]))
    return size


@inline_kernel
def repeat(spread: Floats, t: int, source: int) -> None:
    for a in range(spread.shape[1]):
        for b in range(spread.shape[2]):
            spread[t, a, b] = spread[source, a, b]


@inline_kernel
def _filtered_spread(gains: Gains, gain: int, spread: Floats, t: int) -> None:
    pool, facts, cells, _ = gains
    skip = facts[gain, OBSERVED]
    root, full = facts[gain, ROW] + skip, spread.shape[1] > 1
    for a in range(skip, skip + facts[gain, UNKNOWN]):
        if cells[gain, a] < spread.shape[2]:
            for b in range(skip if full else a, a + 1):
                total = 0.0
                for j in range(b - skip + 1):
                    total += at(pool, root + j, a) * at(pool, root + j, b)
                spread[t, cells[gain, a] * full, cells[gain, b]] = total
                spread[t, cells[gain, b] * full, cells[gain, a]] = total
