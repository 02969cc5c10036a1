"""The state given the observations: Theorem 1 of the paper, with offsets and second moments.

The regimes and observations are Markov by themselves, so the state's moments within each (r, u),
times its probability, pass through one linear recursion. Later rows say nothing more about the
state once (r, u) is known, so smoothing only changes the weights.
"""

from typing import NamedTuple

import numpy as np

from .._runtime.compilation import as_tuple, kernel
from .._runtime.progress import chunks
from .._typing import Floats, Integers
from ._regimes import Switching


class Dynamics(NamedTuple):
    """Along column e, ``x[t] = slopes[e] @ x[t - 1] + maps[e, 0] @ context[t] + noise``.

    The noise has the covariance ``noises[e, 0]``. A first step uses index 1 instead, and no slopes.
    Where ``slot[t]`` is not -1, ``drifts[slot[t], e]`` replaces the product with the context, and
    ``doubts[slot[t], e]`` is added to the covariance.
    """

    slopes: Floats
    maps: Floats
    noises: Floats
    context: Floats
    slot: Integers
    drifts: Floats
    doubts: Floats


def state_moments(
    switching: Switching,
    dynamics: Dynamics,
    weights: Floats,
    age: Integers,
    probabilities: Floats,
    full: bool,
    sums: Floats | None = None,
) -> tuple[Floats, Floats, Floats]:
    """The mean and spread of each step under ``probabilities``, and the ``sums`` from which to go on."""
    m = dynamics.slopes.shape[1]
    sums = np.zeros((*switching.sojourn.shape, 1 + m + m * m)) if sums is None else sums
    mean, spread = np.zeros((len(age), m)), np.zeros((len(age), m if full else 1, m))
    cost = (switching.sojourn.size + weights.shape[1]) * (10 + m * dynamics.context.shape[1] + m**3)
    for at in chunks("states", len(age), cost):
        own = (*dynamics[:3], dynamics.context[at], dynamics.slot[at], *dynamics[5:])
        _recurse(
            as_tuple(switching),
            as_tuple(own),
            weights[at],
            age[at],
            probabilities[at],
            sums,
            mean[at],
            spread[at],
        )
    return mean, spread if full else spread[:, 0], sums


@kernel
def _recurse(
    switching: Switching,
    dynamics: Dynamics,
    weights: Floats,
    age: Integers,
    probabilities: Floats,
    sums: Floats,
    mean: Floats,
    spread: Floats,
) -> None:
    """``sums[r, u]`` is the probability, then that times the mean, then that times E[x x']."""
    start, transition, sojourn, edge = switching
    slopes, maps, noises, context, slot, drifts, doubts = dynamics
    (count, longest), m, size = sojourn.shape, mean.shape[1], sums.shape[2]
    paired, full = len(slopes) > count, spread.shape[1] > 1
    renewed, source = np.zeros((count, size)), np.zeros(size)
    drift, moved, half = np.empty(m), np.empty(m), np.empty(m)
    for t in range(len(age)):
        kind, incomplete = int(age[t] == 0), slot[t]
        n_renewals = count if paired and age[t] else 1
        for j in range(count):
            for c in range(size):
                renewed[j, c] = 0.0
        for stage in range(2):  # the renewals, which read u = 0, come before the countdown
            for j in range(count):
                for k in range(n_renewals if stage == 0 else (longest - 1) * (1 - kind)):
                    e = edge[k, j] if stage == 0 and n_renewals > 1 else edge[j, j]
                    for c in range(size):
                        if stage:
                            source[c] = sums[j, k + 1, c]
                        elif kind:
                            source[c] = start[j] * (c == 0)
                        elif paired:
                            source[c] = sums[k, 0, c] * transition[k, j]
                        else:
                            total = 0.0
                            for i in range(count):
                                total += sums[i, 0, c] * transition[i, j]
                            source[c] = total
                        source[c] *= weights[t, e]
                    for a in range(m):
                        total, pushed = 0.0, 0.0
                        for b in range(context.shape[1]):
                            total += maps[e, kind, a, b] * context[t, b]
                        for b in range(m):
                            pushed += slopes[e, a, b] * source[1 + b]
                        drift[a], moved[a] = (
                            total if incomplete < 0 else drifts[incomplete, e, a],
                            pushed,
                        )
                    p = source[0]
                    for a in range(m):
                        for b in range(m):
                            total = 0.0
                            for c in range(m):
                                total += slopes[e, a, c] * source[1 + m + c * m + b]
                            half[b] = total
                        for b in range(m):
                            noise = noises[e, kind, a, b] + (
                                0.0 if incomplete < 0 else doubts[incomplete, e, a, b]
                            )
                            total = (
                                p * (noise + drift[a] * drift[b])
                                + moved[a] * drift[b]
                                + drift[a] * moved[b]
                            )
                            for c in range(m):
                                total += half[c] * slopes[e, b, c]
                            if stage:
                                sums[j, k, 1 + m + a * m + b] = total
                            else:
                                renewed[j, 1 + m + a * m + b] += total
                        if stage:
                            sums[j, k, 0], sums[j, k, 1 + a] = p, moved[a] + p * drift[a]
                        else:
                            renewed[j, 1 + a] += moved[a] + p * drift[a]
                    renewed[j, 0] += p * (1 - stage)
        for j in range(count):
            for u in range(longest):
                stays = not kind and u + 1 < longest
                for c in range(size):
                    sums[j, u, c] = renewed[j, c] * sojourn[j, u] + (
                        sums[j, u, c] if stays else 0.0
                    )
                share = probabilities[t, j, u] / sums[j, u, 0] if sums[j, u, 0] > 1e-290 else 0.0
                for a in range(m):
                    mean[t, a] += share * sums[j, u, 1 + a]
                    for b in range(m) if full else range(a, a + 1):
                        spread[t, a * full, b] += (
                            share * sums[j, u, 1 + m + min(a, b) * m + max(a, b)]
                        )
        for a in range(m):
            for b in range(m) if full else range(a, a + 1):
                spread[t, a * full, b] -= mean[t, a] * mean[t, b]


def draw_states(
    dynamics: Dynamics, columns: Integers, age: Integers, rng: np.random.Generator
) -> Floats:
    """The state along one path of columns."""
    kind, incomplete = (age == 0) * 1, np.flatnonzero(dynamics.slot >= 0)
    pushes = np.einsum("tab,tb->ta", dynamics.maps[columns, kind], np.nan_to_num(dynamics.context))
    noises, at = dynamics.noises[columns, kind], (dynamics.slot[incomplete], columns[incomplete])
    pushes[incomplete] = dynamics.drifts[at]
    noises[incomplete] += dynamics.doubts[at]
    variances, axes = np.linalg.eigh(noises)
    pushes += np.einsum(
        "tab,tb->ta", axes, np.sqrt(variances.clip(0)) * rng.standard_normal(pushes.shape)
    )
    _carry(dynamics.slopes, columns, age, pushes)
    return pushes


@kernel
def _carry(slopes: Floats, columns: Integers, age: Integers, states: Floats) -> None:
    for t in range(len(age)):
        for a in range(states.shape[1] if age[t] else 0):
            for b in range(states.shape[1]):
                states[t, a] += slopes[columns[t], a, b] * states[t - 1, b]
