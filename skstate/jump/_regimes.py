"""The regimes given the observations.

A hidden value is (regime r, steps u that it must still last). At u = 0 the regime is drawn anew,
perhaps the same, and with it a sojourn; otherwise u counts down. With sojourns of one step this is
a Markov chain. A step costs one term for each pair of regimes and one for each (r, u).
"""

from typing import NamedTuple

import numpy as np

from .._runtime.compilation import as_tuple, inplace_kernel, kernel
from .._runtime.progress import chunks
from .._typing import Floats, Integers
from ..chain._inference import Trellis
from ..chain._log_space import choose
from ..chain._scaled import likelihoods


class Switching(NamedTuple):
    """A step from regime i to j uses a table's column ``edge[i, j]``; a first step, (j, j)."""

    start: Floats
    transition: Floats
    sojourn: Floats
    edge: Integers


class Filtered(NamedTuple):
    """``probabilities`` is (steps, regimes, u). ``weights`` are the likelihoods over the row's density."""

    probabilities: Floats
    weights: Floats
    log_density: Floats


class Counts(NamedTuple):
    """Expected: the use of each column at each step, and the numbers of renewals and sojourns."""

    shares: Floats
    transition: Floats
    sojourn: Floats


def as_trellis(switching: Switching, logs: Floats, bounds: Integers) -> Trellis:
    """``logs`` may be overwritten."""
    index = np.arange(len(logs))
    return Trellis(switching.start, switching.transition, logs, index, bounds, disposable=True)


def filter_regimes(
    switching: Switching, logs: Floats, age: Integers, before: Floats | None = None
) -> Filtered:
    """``before`` is the law of the step before, if the first has one."""
    weights, shifts = likelihoods(logs)
    probabilities, totals = np.empty((len(logs) + 1, *switching.sojourn.shape)), np.empty(len(logs))
    probabilities[0] = 0.0 if before is None else before
    for at in chunks("regimes", len(age), _step_cost(switching)):
        _forward(
            as_tuple(switching),
            logs[at],
            age[at],
            weights[at],
            shifts[at],
            probabilities[at.start :],
            totals[at],
        )
    return Filtered(probabilities[1:], weights, np.log(totals) + shifts)


def _step_cost(switching: Switching) -> float:
    return 2.0 * (switching.transition.size + switching.sojourn.size)


def smooth_regimes(
    switching: Switching, filtered: Filtered, age: Integers, counting: bool = False
) -> Counts:
    """Turn ``filtered.laws`` into smoothed ones, in place."""
    shares = np.zeros((len(age) * counting, filtered.weights.shape[1]))
    counts = Counts(shares, np.zeros(switching.transition.shape), np.zeros(switching.sojourn.shape))
    later = np.ones(switching.sojourn.shape)
    for span in chunks("regimes", len(age), _step_cost(switching), backward=True):
        _backward(
            switching,
            filtered.weights,
            age,
            span.start,
            span.stop,
            later,
            filtered.probabilities,
            counts,
        )
    return counts


@inplace_kernel
def _forward(
    switching: Switching,
    logs: Floats,
    age: Integers,
    weights: Floats,
    shifts: Floats,
    probabilities: Floats,
    totals: Floats,
) -> None:
    start, transition, sojourn, edge = switching
    count, longest = sojourn.shape
    for t in range(len(age)):
        for attempt in range(3):
            total = 0.0
            for j in range(count):
                renewed = 0.0 if age[t] else start[j] * weights[t, edge[j, j]]
                for i in range(count if age[t] else 0):
                    renewed += probabilities[t, i, 0] * transition[i, j] * weights[t, edge[i, j]]
                stays = weights[t, edge[j, j]] if age[t] else 0.0
                for u in range(longest):
                    law = renewed * sojourn[j, u] + (
                        stays * probabilities[t, j, u + 1] if u + 1 < longest else 0.0
                    )
                    probabilities[t + 1, j, u] = law if law > 1e-290 else 0.0
                    total += law
            if total > 1e-100 or attempt == 2 or (attempt and total > 1e-280):
                break
            # The best column is out of reach, so scale by the best within it, or else skip the row.
            top = -np.inf
            for j in range(count if attempt == 0 else 0):
                for i in range(count):
                    reached = (
                        probabilities[t, i, 0] * transition[i, j] if age[t] else start[j] * (i == j)
                    )
                    for u in range(1, longest if age[t] and i == j else 0):
                        reached += probabilities[t, j, u]
                    if reached > 0:
                        top = max(top, logs[t, edge[i, j]])
            shifts[t] = top
            for e in range(logs.shape[1]):
                weights[t, e] = np.exp(min(logs[t, e] - top, 0.0)) if top > -np.inf else 1.0
        totals[t], scale = total, 1 / total
        for j in range(count):
            for u in range(longest):
                probabilities[t + 1, j, u] *= scale
        for e in range(weights.shape[1]):
            weights[t, e] *= scale


@kernel
def _backward(
    switching: Switching,
    weights: Floats,
    age: Integers,
    start: int,
    stop: int,
    later: Floats,
    probabilities: Floats,
    counts: Counts,
) -> None:
    _, transition, sojourn, edge = switching
    shares, renewals, sojourns = counts
    count, longest = sojourn.shape
    opening, counting = np.empty(count), len(shares) > 0
    for t in range(stop - 1, start - 1, -1):
        # `later` is the likelihood of the rows after t, and `probabilities[t]` is still filtered.
        for j in range(count):
            opening[j] = 0.0
            for u in range(longest):
                later[j, u] = later[j, u] if probabilities[t, j, u] > 0 else 0.0
                probabilities[t, j, u] *= later[j, u]
                opening[j] += sojourn[j, u] * later[j, u]
        for j in range(count if counting else 0):
            renewed = 0.0
            for i in range(count if age[t] else 0):
                flow = probabilities[t - 1, i, 0] * transition[i, j] * weights[t, edge[i, j]]
                renewed += flow
                renewals[i, j] += flow * opening[j]
                shares[t, edge[i, j]] += flow * opening[j]
            for u in range(longest):
                begun = renewed * sojourn[j, u] * later[j, u] if age[t] else probabilities[t, j, u]
                sojourns[j, u] += begun
                shares[t, edge[j, j]] += (
                    max(probabilities[t, j, u] - begun, 0.0) if age[t] else begun
                )
        for i in range(count):
            for u in range(longest - 1, 0, -1):
                later[i, u] = weights[t, edge[i, i]] * later[i, u - 1] if age[t] else 1.0
            total = 0.0
            for j in range(count):
                total += transition[i, j] * weights[t, edge[i, j]] * opening[j]
            later[i, 0] = total if age[t] else 1.0


@kernel
def best_path(switching: Switching, logs: Floats, age: Integers) -> Integers:
    """The regimes of the likeliest path of (r, u), by Viterbi's algorithm."""
    start, transition, sojourn, edge = (
        np.log(switching[0]),
        np.log(switching[1]),
        np.log(switching[2]),
        switching[3],
    )
    count, longest = sojourn.shape
    scores, source = np.empty((len(age), count, longest)), np.zeros((len(age), count), np.int64)
    renews = np.ones((len(age), count, longest), np.bool_)
    for t in range(len(age)):
        for j in range(count):
            best = -np.inf if age[t] else start[j] + logs[t, edge[j, j]]
            for i in range(count if age[t] else 0):
                score = scores[t - 1, i, 0] + transition[i, j] + logs[t, edge[i, j]]
                if score > best:
                    best, source[t, j] = score, i
            for u in range(longest):
                stays = (
                    scores[t - 1, j, u + 1] + logs[t, edge[j, j]]
                    if age[t] and u + 1 < longest
                    else -np.inf
                )
                renews[t, j, u] = best + sojourn[j, u] >= stays
                scores[t, j, u] = max(best + sojourn[j, u], stays)
    path, j, u = np.empty(len(age), np.int64), 0, 0
    for t in range(len(age) - 1, -1, -1):
        if t + 1 == len(age) or age[t + 1] == 0:
            j, u = divmod(int(scores[t].argmax()), longest)
        path[t] = j
        j, u = (source[t, j], 0) if renews[t, j, u] else (j, u + 1)
    return path


@kernel
def draw_regimes(
    switching: Switching, filtered: Filtered, age: Integers, n_draws: int, rng: np.random.Generator
) -> Integers:
    """Posterior paths, of shape (steps, draws)."""
    (_, transition, sojourn, edge), (probabilities, weights, _) = switching, filtered
    count, longest = sojourn.shape
    paths, chances = np.empty((len(age), n_draws), np.int64), np.empty(count + 1)
    for path in range(n_draws):
        j, u = 0, 0
        for t in range(len(age) - 1, -1, -1):
            if t + 1 == len(age) or age[t + 1] == 0:
                j, u = divmod(choose(np.log(probabilities[t].ravel()), rng), longest)
            else:
                for i in range(count):
                    chances[i] = (
                        probabilities[t, i, 0]
                        * transition[i, j]
                        * weights[t + 1, edge[i, j]]
                        * sojourn[j, u]
                    )
                chances[count] = (
                    probabilities[t, j, u + 1] * weights[t + 1, edge[j, j]]
                    if u + 1 < longest
                    else 0.0
                )
                i = choose(np.log(chances), rng)
                j, u = (i, 0) if i < count else (j, u + 1)
            paths[t, path] = j
    return paths
