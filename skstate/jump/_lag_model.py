"""The law of past observations that are missing, or that precede the sequence.

An exact treatment would keep a Gaussian for every path of regimes. Instead they come from one
linear autoregression with the switching model's average coefficients and spread.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from .._runtime.compilation import as_tuple, inplace_kernel, kernel
from .._runtime.memory import check_memory
from .._runtime.progress import chunks
from .._sequences.packed import Packed
from .._stats.gaussian_regressions import GaussianRegressions
from .._typing import Floats, Integers

#: The mean and covariance of a window.
Law = tuple[Floats, Floats]


class LagModel(NamedTuple):
    """A window of rows, the latest first, moves by ``moves`` and ``offset``, with ``noise``.

    ``mean`` and ``covariance`` are its law before a sequence starts.
    """

    moves: Floats
    offset: Floats
    noise: Floats
    mean: Floats
    covariance: Floats


class Window(NamedTuple):
    """The windows' means at every step, and their covariances at the ``incomplete`` steps."""

    means: Floats
    incomplete: Integers
    doubt: Floats


def make_lag_model(bank: GaussianRegressions, shares: Floats, center: Floats) -> LagModel:
    """``bank`` regresses a row on (1, earlier rows). The window is one row longer than that."""
    d, width = bank.weights.shape[1], bank.weights.shape[2] - 1
    average, size = np.tensordot(shares, bank.weights, 1), width + d
    moves, offset, noise = np.eye(size, k=-d), np.zeros(size), np.zeros((size, size))
    moves[:d, :width], offset[:d] = average[:, 1:], average[:, 0]
    stable = np.abs(np.linalg.eigvals(moves)).max() < 0.9999
    mean = np.linalg.solve(np.eye(size) - moves, offset) if stable else np.tile(center, size // d)
    apart = (bank.weights - average) @ np.append(1, mean[:width])
    noise[:d, :d] = np.tensordot(shares, bank.covariances, 1) + apart.T * shares @ apart
    if not stable:
        levels = np.ones((size // d,) * 2) * 1e4 + np.eye(size // d)
        return LagModel(moves, offset, noise, mean, np.kron(levels, noise[:d, :d]))
    unit = np.tile(np.sqrt(noise.diagonal()[:d]), size // d)
    covariance = solve_discrete_lyapunov(
        moves / unit[:, None] * unit, noise / unit / unit[:, None], "bilinear"
    )
    return LagModel(
        moves, offset, noise, mean, (covariance + covariance.T) / 2 * unit * unit[:, None]
    )


def opening_law(bridge: LagModel) -> Law:
    return bridge.mean.copy(), bridge.covariance.copy()


def look_back(
    bridge: LagModel,
    packed: Packed,
    given_row: bool,
    age: Integers | None = None,
    law: Law | None = None,
) -> Window:
    """The window at each step, given the rows before it, and with ``given_row`` its own too.

    Rows that go on from earlier ones need their ``age``, and the ``law`` that those left.
    """
    d, size = packed.values.shape[1], len(bridge.mean)
    gaps = np.flatnonzero(np.isnan(packed.values)) // d
    if size == d and not given_row:  # nothing looks back
        incomplete = np.unique(gaps) if len(gaps) else gaps
        return Window(packed.values, incomplete, np.zeros((len(incomplete), d, d)))
    age, depth = packed.age if age is None else age, size // d
    marks = np.append(age < depth - 1, np.zeros(depth, bool))
    marks[: depth * (age[0] > 0)] = True  # the rows before may have had gaps
    for lag in range(depth):
        marks[gaps + lag] = True
    incomplete, law = np.flatnonzero(marks[: len(age)]), law or opening_law(bridge)
    check_memory(
        32.0 * (len(age) + len(incomplete) * size) * size,
        f"{size:,} lagged cells at each of {len(age):,} steps",
        "Lower n_lags.",
    )
    means, doubt = np.empty((len(age), size)), np.empty((len(incomplete), size, size))
    for span in chunks("lags", len(age), size + size * size * d * len(incomplete) / len(age)):
        own = slice(*np.searchsorted(incomplete, [span.start, span.stop]))
        task = packed.values[span], age[span], incomplete[own] - span.start, given_row
        follow(as_tuple(bridge), *task, law, means[span], doubt[own])
    return Window(means, incomplete, doubt)


@kernel
def follow(
    bridge: LagModel,
    rows: Floats,
    age: Integers,
    incomplete: Integers,
    given_row: bool,
    law: Law,
    means: Floats,
    doubt: Floats,
) -> None:
    """Fill ``means`` and ``doubt``. ``law`` is the last window's, and is kept up to date."""
    (moves, offset, noise, first_mean, first_covariance), (mean, covariance) = bridge, law
    d, size, g = rows.shape[1], len(mean), 0
    cross, column = np.empty((d, size)), np.empty(size)
    for t in range(len(rows)):
        if g == len(incomplete) or incomplete[g] != t:  # the window is known exactly
            for i in range(size - 1, -1, -1):
                means[t, i] = mean[i] = rows[t, i] if i < d else mean[i - d]
            for i in range(size if t == 0 or (g and incomplete[g - 1] == t - 1) else 0):
                for j in range(size):
                    covariance[i, j] = 0.0
            continue
        for a in range(d):  # the other rows of `moves` only shift the window
            column[a] = offset[a]
            for j in range(size):
                column[a] += moves[a, j] * mean[j]
                cross[a, j] = 0.0
                for i in range(size):
                    cross[a, j] += moves[a, i] * covariance[j, i]
        for i in range(size):
            means[t, i] = (column[i] if i < d else mean[i - d]) if age[t] else first_mean[i]
            for j in range(i + 1):
                entry = (
                    noise[i, j] if i < d else cross[j, i - d] if j < d else covariance[i - d, j - d]
                )
                for k in range(size if i < d else 0):
                    entry += cross[i, k] * moves[j, k]
                doubt[g, i, j] = doubt[g, j, i] = entry if age[t] else first_covariance[i, j]
        _copy_law(means[t], doubt[g], mean, covariance)
        for a in range(d):
            if not np.isnan(rows[t, a]):
                variance, error = max(covariance[a, a], 1e-300), rows[t, a] - mean[a]
                for i in range(size):
                    column[i] = covariance[a, i]
                for i in range(size):
                    mean[i] = rows[t, a] if i == a else mean[i] + column[i] / variance * error
                    for j in range(size):
                        left = covariance[i, j] - column[i] / variance * column[j]
                        covariance[i, j] = 0.0 if i == a or j == a else left
        if given_row:
            _copy_law(mean, covariance, means[t], doubt[g])
        g += 1


@inplace_kernel
def _copy_law(mean: Floats, covariance: Floats, new_mean: Floats, new_covariance: Floats) -> None:
    for i in range(len(mean)):
        new_mean[i] = mean[i]
        for j in range(len(mean)):
            new_covariance[i, j] = covariance[i, j]
