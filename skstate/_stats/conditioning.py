"""Gaussian regressions on rows with gaps or uncertain regressors, eight rows at a time."""

import numpy as np

from .._runtime.compilation import inplace_kernel, kernel
from .._runtime.simd import (
    LANES,
    at,
    broadcast,
    combine,
    load,
    multiply_add,
    short_loops,
    store,
    zeros,
)
from .._typing import Floats, Integers

#: For the arguments of `condition` that are not needed.
NO_REGRESSOR_COV, NO_RESPONSIBILITIES, NO_MAPS = (
    np.empty((0, 1, 1)),
    np.empty((0, 0)),
    np.empty((0, 0, 0)),
)


def condition(
    weights: Floats,
    covariances: Floats,
    values: Floats,
    incomplete: Integers,
    regressor_cov: Floats,
    responsibilities: Floats,
    maps: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Make the joint law of v under each regression, and condition it on one cell after another.

    Gives the log densities of the ``incomplete`` rows, their second moments weighted by ``responsibilities``, and
    their means and covariances through ``maps``.
    """
    count, n, m = len(weights), values.shape[1], maps.shape[1]
    table, moments = (
        np.empty((len(incomplete), count)),
        np.zeros((count * n * n * (len(responsibilities) > 0), LANES)),
    )
    projected, spread = (
        np.empty((len(incomplete), count, m)),
        np.empty((len(incomplete), count, m, m)),
    )
    _condition(
        weights,
        covariances,
        values,
        incomplete,
        regressor_cov,
        responsibilities,
        maps,
        table,
        moments,
        projected,
        spread,
    )
    return (
        table,
        moments.sum(axis=1).reshape(count, n, n) if len(responsibilities) else NO_MAPS,
        projected,
        spread,
    )


@kernel
def _condition(
    weights: Floats,
    covariances: Floats,
    values: Floats,
    incomplete: Integers,
    regressor_cov: Floats,
    responsibilities: Floats,
    maps: Floats,
    table: Floats,
    moments: Floats,
    projected: Floats,
    spread: Floats,
) -> None:
    """Every array made here has a lane for each row. ``joint[b * n + c]`` is kept for c <= b."""
    short_loops()
    (count, _, p), n = weights.shape, values.shape[1]
    low = 0 if len(regressor_cov) else p  # the variables before this one are certain
    cells, prior, mean = np.empty((n, LANES)), np.empty((p * p, LANES)), np.empty((n, LANES))
    joint, column, spare = np.zeros((n * n, LANES)), np.empty((n, LANES)), np.empty((4, LANES))
    for first in range(0, len(incomplete), LANES):
        size = min(LANES, len(incomplete) - first)
        for lane in range(LANES):
            g = first + min(lane, size - 1)
            for b in range(n):
                cells[b, lane] = values[incomplete[g], b]
            for b in range(low, p):
                for c in range(b + 1):
                    prior[b * p + c, lane] = regressor_cov[g, b, c]
        for k in range(count):
            for b in range(p):
                store(mean, b, 0, load(cells, b, 0))
                for c in range(low, b + 1):
                    store(joint, b * n + c, 0, load(prior, b * p + c, 0))
            for a in range(p, n):
                total = zeros()
                for b in range(p):
                    total = multiply_add(total, weights[k, a - p, b], load(mean, b, 0))
                store(mean, a, 0, total)
                for c in range(low, a + 1):
                    total = broadcast(covariances[k, a - p, c - p] if c >= p else 0.0)
                    for b in range(low, p):
                        total = multiply_add(
                            total, weights[k, a - p, b], load(joint, max(b, c) * n + min(b, c), 0)
                        )
                    store(joint, a * n + c, 0, total)
            _observe(cells, low, p, mean, joint, column, spare)
            for lane in range(size):
                table[first + lane, k] = -0.5 * (spare[2, lane] + np.log(spare[3, lane]))
            if len(responsibilities):
                for lane in range(LANES):
                    spare[0, lane] = (
                        responsibilities[incomplete[first + lane], k] if lane < size else 0.0
                    )
                _add_moments(spare, mean, joint, k * n * n, moments)
            for i in range(maps.shape[1]):
                _project(maps[k], i, mean, joint, column, spare, first, k, projected, spread)


@inplace_kernel
def _observe(
    cells: Floats, low: int, p: int, mean: Floats, joint: Floats, column: Floats, spare: Floats
) -> None:
    """Minus twice the log density is left as ``spare[2] + log(spare[3])``."""
    n = len(cells)
    store(spare, 2, 0, zeros())
    store(spare, 3, 0, broadcast(1.0))
    for a in range(p, n):
        for lane in range(LANES):
            seen, variance = (
                not np.isnan(at(cells, a, lane)),
                max(at(joint, a * n + a, lane), 1e-300),
            )
            error = at(cells, a, lane) - at(mean, a, lane) if seen else 0.0
            precision, factor = 1 / variance if seen else 0.0, 2 * np.pi * variance if seen else 1.0
            spare[0, lane], spare[1, lane] = -precision, error * precision
            spare[2, lane] += error * spare[1, lane]
            if 1e-200 < spare[3, lane] * factor < 1e200:
                spare[3, lane] *= factor
            else:
                spare[2, lane] += np.log(factor)
        for b in range(low, n):
            store(column, b, 0, load(joint, max(a, b) * n + min(a, b), 0))
        for b in range(low, n):
            store(mean, b, 0, multiply_add(load(mean, b, 0), load(spare, 1, 0), load(column, b, 0)))
            gain = multiply_add(zeros(), load(spare, 0, 0), load(column, b, 0))
            for c in range(low, b + 1):
                store(
                    joint,
                    b * n + c,
                    0,
                    multiply_add(load(joint, b * n + c, 0), gain, load(column, c, 0)),
                )


@inplace_kernel
def _add_moments(
    responsibilities: Floats, mean: Floats, joint: Floats, first: int, moments: Floats
) -> None:
    n = len(mean)
    for b in range(n):
        for c in range(b + 1):
            second = multiply_add(load(joint, b * n + c, 0), load(mean, b, 0), load(mean, c, 0))
            total = multiply_add(
                load(moments, first + b * n + c, 0), load(responsibilities, 0, 0), second
            )
            store(moments, first + b * n + c, 0, total)
            store(moments, first + c * n + b, 0, total)


@inplace_kernel
def _project(
    maps: Floats,
    i: int,
    mean: Floats,
    joint: Floats,
    column: Floats,
    spare: Floats,
    first: int,
    k: int,
    projected: Floats,
    spread: Floats,
) -> None:
    """Row ``i`` of the law of ``maps @ v``."""
    short_loops()
    n, size = len(mean), min(LANES, len(projected) - first)
    for c in range(n):
        total = zeros()
        for b in range(n):
            total = multiply_add(total, at(maps, i, b), load(joint, max(b, c) * n + min(b, c), 0))
        store(column, c, 0, total)
    store(spare, 0, 0, combine(zeros(), maps, i, 0, mean, 0, 0, n))
    for j in range(i + 1):
        store(spare, 1, 0, combine(zeros(), maps, j, 0, column, 0, 0, n))
        for lane in range(size):
            projected[first + lane, k, i] = spare[0, lane]
            spread[first + lane, k, i, j] = spread[first + lane, k, j, i] = spare[1, lane]
