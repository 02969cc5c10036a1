"""The causal filter of an autoregression. It carries the covariance of just the unknown cells."""

from typing import NamedTuple

import numpy as np

from .._core.compiled import kernel
from .._core.continuous import Moments
from .._sequences.arrays import Floats, Integers
from .._sequences.packed import Packed
from .process import Process


class Memory(NamedTuple):
    """The means of the latest rows, in a ring by age, and the unknown cells among them.

    A cell is ``age * n_columns + column``, the oldest first.
    """

    means: Floats
    cells: Integers
    covariance: Floats


def forget(process: Process) -> Memory:
    means = np.zeros((process.lags[-1] + 1, process.offsets.shape[1]))
    return Memory(means, np.empty(0, np.int64), np.empty((0, 0)))


def run_filter(process: Process, packed: Packed, noise: Floats | None, full: bool) -> Moments:
    return resume_filter(process, packed.values, packed.age, noise, full, forget(process))[0]


def resume_filter(
    process: Process, rows: Floats, age: Integers, noise: Floats | None, full: bool, memory: Memory
) -> tuple[Moments, Memory]:
    n_steps, d = rows.shape
    mean, spread = np.empty((n_steps, d)), np.zeros((n_steps, d if full else 1, d))
    log_density, means = np.zeros(n_steps), memory.means.copy()
    parameters = process.lags, process.coefficients, process.offsets, process.covariances
    cells, covariance = _filter(
        parameters,
        np.empty((0, 0)) if noise is None else noise,
        np.ascontiguousarray(rows),
        age,
        (means, memory.cells, memory.covariance),
        (mean, spread, log_density),
    )
    return Moments(mean, spread if full else spread[:, 0], log_density), Memory(
        means, cells, covariance
    )


@kernel
def _filter(
    parameters: tuple[Integers, Floats, Floats, Floats],
    noise: Floats,
    rows: Floats,
    ages: Integers,
    memory: tuple[Floats, Integers, Floats],
    output: tuple[Floats, Floats, Floats],
) -> tuple[Integers, Floats]:
    lags, coefficients, offsets, covariances = parameters
    (means, cells, covariance), (mean, spread, log_density) = memory, output
    d, ring = rows.shape[1], len(means)
    place = np.full(ring + 1, -1)
    for k in range(len(lags)):
        place[lags[k]] = k * d
    past = np.zeros(len(lags) * d)
    for t in range(len(rows)):
        age = ages[t]
        stage, k = np.searchsorted(lags, age, side="right"), len(cells) if age else 0
        for lag in lags[:stage]:
            for a in range(d):
                past[place[lag] + a] = means[(age - lag) % ring, a]
        # Row a of `joint` is the covariance of cell a with the k earlier cells, then with its row.
        joint, expected = np.zeros((d, k + d)), offsets[stage] + coefficients[stage] @ past
        joint[:, k:] = covariances[stage]
        used = np.flatnonzero(place[age - cells[:k] // d] >= 0)
        if len(used):
            at = place[age - cells[used] // d] + cells[used] % d
            weights = np.ascontiguousarray(coefficients[stage][:, at])
            cross = weights @ covariance[used]
            joint[:, :k] = cross
            joint[:, k:] += np.ascontiguousarray(cross[:, used]) @ weights.T
        seen = np.flatnonzero(~np.isnan(rows[t]))
        roots, errors = joint[seen], rows[t][seen] - expected[seen]
        among = np.ascontiguousarray(roots[:, k + seen])
        if len(noise):
            among += noise[seen][:, seen]
        log_density[t] = _whiten(among, roots, errors)
        shift = errors @ roots if len(seen) else np.zeros(k + d)
        for i in range(k):
            means[cells[i] // d % ring, cells[i] % d] += shift[i]
        means[age % ring] = expected + shift[k:]
        fresh = np.flatnonzero(np.isnan(rows[t]) | (len(noise) > 0))
        for a in seen[: len(seen) * (len(noise) == 0)]:
            means[age % ring, a] = rows[t, a]
        mean[t] = means[age % ring]

        gone = np.searchsorted(cells[:k], (age + 1 - lags[-1]) * d)
        n, kept = k - gone, np.concatenate((np.arange(gone, k), k + fresh))
        roots = np.ascontiguousarray(roots[:, kept])
        if len(seen) and len(kept):
            updated = (-roots).T @ roots
        else:
            updated = np.zeros((len(kept), len(kept)))
        for i in range(n):
            target, source = updated[i], covariance[gone + i, gone:]
            for j in range(n):
                target[j] += source[j]
        for a in range(len(fresh)):
            for j in range(n + a + 1):
                updated[n + a, j] += joint[fresh[a], kept[j]]
                updated[j, n + a] = updated[n + a, j]
            updated[n + a, n + a] = max(updated[n + a, n + a], 0.0)
        for a in range(len(fresh)):
            for b in range(len(fresh)):
                if spread.shape[1] > 1 or a == b:
                    spread[t, fresh[a] * (spread.shape[1] > 1), fresh[b]] = updated[n + a, n + b]
        cells, covariance = np.concatenate((cells[gone:k], age * d + fresh)), updated
    return cells, covariance


@kernel
def _whiten(among: Floats, roots: Floats, errors: Floats) -> float:
    """Apply the inverse Cholesky factor of ``among`` to the others; return the log density."""
    total = 0.0
    for a in range(len(errors)):
        deviation = np.sqrt(max(among[a, a], 1e-300))
        errors[a] /= deviation
        pivot, top = roots[a], among[a]
        for j in range(len(pivot)):
            pivot[j] /= deviation
        for b in range(a + 1, len(errors)):
            share, row, below = top[b] / deviation, roots[b], among[b]
            errors[b] -= share * errors[a]
            for j in range(len(pivot)):
                row[j] -= share * pivot[j]
            for j in range(len(top)):
                below[j] -= share / deviation * top[j]
        total -= 0.5 * (np.log(2 * np.pi) + errors[a] ** 2) + np.log(deviation)
    return total
