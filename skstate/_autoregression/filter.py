"""The causal filter of an autoregression. It carries the covariance of just the unknown cells."""

from typing import NamedTuple

import numpy as np

from .._core.continuous import Moments
from .._runtime.compilation import inplace_kernel, kernel, unsigned
from .._runtime.progress import chunks
from .._runtime.simd import LANES, at, combine, load, multiply_add, store, zeros
from .._sequences.packed import Packed
from .._typing import Floats, Integers
from .process import VARProcess


class FilterState(NamedTuple):
    """The means of the latest rows, in a ring by age, and the unknown cells among them.

    A cell is ``age * n_columns + column``, the oldest first.
    """

    means: Floats
    cells: Integers
    covariance: Floats


def initial_state(process: VARProcess) -> FilterState:
    means = np.zeros((process.lags[-1] + 1, process.offsets.shape[1]))
    return FilterState(means, np.empty(0, np.int64), np.empty((0, 0)))


def run_filter(process: VARProcess, packed: Packed, noise: Floats | None, full: bool) -> Moments:
    return resume_filter(process, packed.values, packed.age, noise, full, initial_state(process))[0]


def resume_filter(
    process: VARProcess,
    rows: Floats,
    age: Integers,
    noise: Floats | None,
    full: bool,
    memory: FilterState,
) -> tuple[Moments, FilterState]:
    (n_steps, d), k = rows.shape, len(memory.cells)
    mean, spread = np.empty((n_steps, d)), np.zeros((n_steps, d if full else 1, d))
    log_density, means, rows = np.zeros(n_steps), memory.means.copy(), np.ascontiguousarray(rows)
    # The cells in play slide along a buffer, and move back to its start when they reach its end.
    counts = np.cumsum((np.isnan(rows) | (noise is not None)).sum(axis=1))
    most = int(np.append(counts[: len(means)], counts[len(means) :] - counts[: -len(means)]).max())
    room = k + most * (1 + (n_steps > 1)) + d
    cells, covariance = np.zeros(room, np.int64), np.zeros((room, room + LANES))
    cells[:k], covariance[:k, :k], live = memory.cells, memory.covariance, (0, k)
    work = np.zeros((3, d, room + d + LANES))
    model = process.lags, process.coefficients, process.offsets, process.covariances
    noise = np.empty((0, 0)) if noise is None else noise
    for span in chunks(
        "linear filter", n_steps, d * (counts[-1] / n_steps * len(means) + d) ** 2 / 4
    ):
        output = mean[span], spread[span], log_density[span]
        live = _filter(
            model, noise, rows[span], age[span], (means, cells, covariance), *live, work, output
        )
    left = slice(*live)
    moments = Moments(mean, spread if full else spread[:, 0], log_density)
    return moments, FilterState(means, cells[left].copy(), covariance[left, left].copy())


@kernel
def _filter(
    model: tuple[Integers, Floats, Floats, Floats],
    noise: Floats,
    rows: Floats,
    ages: Integers,
    memory: tuple[Floats, Integers, Floats],
    low: int,
    high: int,
    work: Floats,
    output: tuple[Floats, Floats, Floats],
) -> tuple[int, int]:
    """The unknown cells are ``cells[low:high]``; returns where they then are."""
    lags, coefficients, offsets, covariances = model
    (means, cells, covariance), (mean, spread, log_density) = memory, output
    d, ring, full = rows.shape[1], len(means), spread.shape[1] > 1
    # Row a of `joint` is the covariance of cell a with the earlier cells, and then with its row.
    joint, roots, weights = work[0], work[1], work[2]
    place, used = np.zeros(ring + 1, np.int64), np.empty(len(cells), np.int64)
    errors = np.empty((1, d))
    for k in range(len(lags)):
        place[lags[k]] = k + 1
    for t in range(len(rows)):
        age, stage, n_used = ages[t], 0, 0
        low, now = low if age else high, means[age % ring]
        if high + d > len(cells):
            _move_back(cells, covariance, low, high)
            low, high = 0, high - low
        while stage < len(lags) and lags[stage] <= age:
            stage += 1
        for a in range(d):
            total = offsets[stage, a]
            for k in range(stage):
                for b in range(unsigned(d)):
                    total += coefficients[stage, a, unsigned(k * d) + b] * at(
                        means, (age - lags[k]) % ring, b
                    )
            now[a] = total
        for i in range(low, high):
            k = place[age - cells[i] // d] - 1
            for a in range(d if k >= 0 else 0):
                weights[a, n_used] = coefficients[stage, a, k * d + cells[i] % d]
            used[n_used] = i
            n_used += k >= 0
        _predict(covariance, covariances[stage], weights, used[:n_used], low, high, joint)
        n_seen, log_density[t] = _whiten(joint, noise, rows[t], now, low, high, roots, errors)

        for column in range(low, high + d, LANES):
            store(weights, 0, column, combine(zeros(), errors, 0, 0, roots, 0, column, n_seen))
        for i in range(low, high):
            means[cells[i] // d % ring, cells[i] % d] += weights[0, i]
        while low < high and cells[low] < (age + 1 - lags[-1]) * d:
            low += 1
        end = high
        for a in range(d):
            fresh = len(noise) > 0 or np.isnan(rows[t, a])
            mean[t, a] = now[a] = now[a] + weights[0, high + a] if fresh else rows[t, a]
            cells[end] = age * d + a
            end += fresh
        _update(joint, roots[:n_seen], cells, low, high, end, covariance)
        for i in range(high, end):
            covariance[i, i] = max(covariance[i, i], 0.0)
            for j in range(high if full else i, end if full else i + 1):
                spread[t, cells[i] % d * full, cells[j] % d] = covariance[i, j]
        high = end
    return low, high


@inplace_kernel
def _move_back(cells: Integers, covariance: Floats, low: int, high: int) -> None:
    for i in range(high - low):
        cells[i] = cells[low + i]
        for j in range(high - low):
            covariance[i, j] = covariance[low + i, low + j]


@inplace_kernel
def _predict(
    covariance: Floats,
    noise: Floats,
    weights: Floats,
    used: Integers,
    low: int,
    high: int,
    joint: Floats,
) -> None:
    """``weights[a, k]`` is the coefficient of cell a of the row on the earlier cell ``used[k]``."""
    for a in range(len(joint)):
        for column in range(low, high, LANES):
            total = zeros()
            for k in range(len(used)):
                total = multiply_add(total, at(weights, a, k), load(covariance, used[k], column))
            store(joint, a, column, total)
    for a in range(len(joint)):
        for b in range(a + 1):
            entry = noise[a, b]
            for k in range(len(used)):
                entry += at(joint, a, used[k]) * at(weights, b, k)
            joint[a, high + b] = joint[b, high + a] = entry


@inplace_kernel
def _whiten(
    joint: Floats,
    noise: Floats,
    row: Floats,
    expected: Floats,
    low: int,
    high: int,
    roots: Floats,
    errors: Floats,
) -> tuple[int, float]:
    """Make independent errors of the observed cells; give their number and their log density.

    Each row of ``roots`` is an error's covariance with the cells of ``joint``, and then with the
    sensors' noises.
    """
    d, n, log_density = len(row), 0, 0.0
    for a in range(d):
        if np.isnan(row[a]):
            continue
        for i in range(unsigned(low), unsigned(high + d)):
            roots[n, i] = joint[a, i]
        for b in range(d):
            roots[n, high + d + b] = noise[a, b] if len(noise) else 0.0
        error = row[a] - expected[a]
        for s in range(n):
            share = roots[s, high + a] + roots[s, high + d + a]
            error -= share * errors[0, s]
            for column in range(low, high + 2 * d, LANES):
                store(
                    roots,
                    n,
                    column,
                    multiply_add(load(roots, n, column), -share, load(roots, s, column)),
                )
        scale = 1 / np.sqrt(max(roots[n, high + a] + roots[n, high + d + a], 1e-300))
        for i in range(unsigned(low), unsigned(high + 2 * d)):
            roots[n, i] *= scale
        errors[0, n] = error * scale
        log_density += np.log(scale) - 0.5 * (np.log(2 * np.pi) + errors[0, n] ** 2)
        n += 1
    return n, log_density


@inplace_kernel
def _update(
    joint: Floats, roots: Floats, cells: Integers, low: int, high: int, end: int, covariance: Floats
) -> None:
    """Add the row's unknown cells, ``cells[high:end]``, and take away what its errors explain."""
    d = len(joint)
    for i in range(high, end):
        a = cells[i] % d
        for j in range(low, end):
            covariance[i, j] = covariance[j, i] = joint[a, j if j < high else high + cells[j] % d]
        for s in range(len(roots)):
            roots[s, i] = roots[s, high + a]
    for i in range(low, end if len(roots) else low):
        for column in range(low, end, LANES):
            total = zeros()
            for s in range(len(roots)):
                total = multiply_add(total, at(roots, s, i), load(roots, s, column))
            store(covariance, i, column, multiply_add(load(covariance, i, column), -1.0, total))
