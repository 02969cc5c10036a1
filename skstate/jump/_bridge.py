"""The law of past observations that are missing, or that precede the sequence.

An exact treatment would keep a Gaussian for every path of regimes. Instead they come from one
linear autoregression with the switching model's average coefficients and spread.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from .._core.compiled import kernel
from .._core.gaussians import Bank
from .._sequences.arrays import Floats, Integers
from .._sequences.packed import Packed


class Bridge(NamedTuple):
    """A window of rows, the latest first, moves by ``moves`` and ``offset``, with ``noise``.

    ``mean`` and ``covariance`` are its law before a sequence starts.
    """

    moves: Floats
    offset: Floats
    noise: Floats
    mean: Floats
    covariance: Floats


class Window(NamedTuple):
    """The windows' means at every step, and their covariances at the ``rough`` steps."""

    means: Floats
    rough: Integers
    doubt: Floats


def make_bridge(bank: Bank, shares: Floats, center: Floats) -> Bridge:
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
        return Bridge(moves, offset, noise, mean, np.kron(levels, noise[:d, :d]))
    unit = np.tile(np.sqrt(noise.diagonal()[:d]), size // d)
    covariance = solve_discrete_lyapunov(
        moves / unit[:, None] * unit, noise / unit / unit[:, None], "bilinear"
    )
    return Bridge(
        moves, offset, noise, mean, (covariance + covariance.T) / 2 * unit * unit[:, None]
    )


def look_back(bridge: Bridge, packed: Packed, given_row: bool) -> Window:
    """The window at each step, given the rows before it, and with ``given_row`` its own too."""
    d = packed.values.shape[1]
    if len(bridge.mean) == d and not given_row:  # nothing looks back
        rough = np.unique(np.flatnonzero(np.isnan(packed.values)) // d)
        return Window(packed.values, rough, np.zeros((len(rough), d, d)))
    age = packed.age
    depth, steps = len(bridge.mean) // d, np.arange(len(age))
    gappy = np.isnan(packed.values @ np.zeros(d))
    since = steps - np.maximum.accumulate(np.where(gappy, steps, -depth))
    rough = np.flatnonzero((since < depth) | (age < depth - 1))
    means, doubt = np.empty((len(age), depth * d)), np.empty((len(rough), depth * d, depth * d))
    law = bridge.mean.copy(), bridge.covariance.copy()
    follow(bridge, packed.values, age, rough, given_row, law, means, doubt)
    return Window(means, rough, doubt)


@kernel
def follow(
    bridge: Bridge,
    rows: Floats,
    age: Integers,
    rough: Integers,
    given_row: bool,
    law: tuple[Floats, Floats],
    means: Floats,
    doubt: Floats,
) -> None:
    """Fill ``means`` and ``doubt``. ``law`` is the last window's, and is kept up to date."""
    (moves, offset, noise, first_mean, first_covariance), (mean, covariance) = bridge, law
    d, size, g = rows.shape[1], len(mean), 0
    for t in range(len(rows)):
        if g == len(rough) or rough[g] != t:  # the window is known exactly
            for i in range(size - 1, -1, -1):
                means[t, i] = mean[i] = rows[t, i] if i < d else mean[i - d]
            if t == 0 or (g and rough[g - 1] == t - 1):
                covariance[:] = 0.0
            continue
        mean[:] = moves @ mean + offset if age[t] else first_mean
        covariance[:] = moves @ covariance @ moves.T + noise if age[t] else first_covariance
        means[t], doubt[g] = mean, covariance
        for a in range(d):
            if not np.isnan(rows[t, a]):
                gain = covariance[a] / max(covariance[a, a], 1e-300)
                mean += gain * (rows[t, a] - mean[a])
                covariance -= np.outer(gain, covariance[a].copy())
                mean[a], covariance[a], covariance[:, a] = rows[t, a], 0.0, 0.0
        if given_row:
            means[t], doubt[g] = mean, covariance
        g += 1
