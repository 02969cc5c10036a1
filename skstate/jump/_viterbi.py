"""The Viterbi algorithm on the (regime, countdown) pairs of `_regimes`."""

import numpy as np

from .._runtime.compilation import kernel
from .._typing import Booleans, Floats, Integers
from ._regimes import ChainArrays, RegimeChain


def viterbi(chain: RegimeChain, log_likelihoods: Floats, age: Integers) -> Integers:
    """The regimes of the likeliest path of regimes and countdowns, of shape (n_steps,)."""
    scores = np.empty((len(age), *chain.sojourn.shape))
    # The backpointers: whether the best path has just renewed, and if so from which regime.
    renews = np.ones(scores.shape, np.bool_)
    renews_from = np.zeros(scores.shape[:2], np.int64)
    for span in chain.chunks("regimes", len(age), chain.transition.size + chain.sojourn.size):
        pointers = renews, renews_from
        _extend_paths(
            chain.arrays(span), log_likelihoods, age, span.start, span.stop, scores, *pointers
        )
    return _trace_back(scores, renews, renews_from, age)


@kernel
def _extend_paths(
    chain: ChainArrays,
    log_likelihoods: Floats,
    age: Integers,
    first: int,
    stop: int,
    scores: Floats,
    renews: Booleans,
    renews_from: Integers,
) -> None:
    start, transitions, sojourn, branch_index = chain
    log_start = np.log(start)
    log_transitions = np.log(transitions)
    log_sojourn = np.log(sojourn)
    n_regimes, max_sojourn = log_sojourn.shape
    for t in range(first, stop):
        log_transition = log_transitions[min(t - first, len(transitions) - 1)]
        for j in range(n_regimes):
            if age[t]:
                best_renewal = -np.inf
                for i in range(n_regimes):
                    branch = branch_index[i, j]
                    score = scores[t - 1, i, 0] + log_transition[i, j] + log_likelihoods[t, branch]
                    if score > best_renewal:
                        best_renewal = score
                        renews_from[t, j] = i
            else:
                best_renewal = log_start[j] + log_likelihoods[t, branch_index[j, j]]
            for countdown in range(max_sojourn):
                continued = -np.inf
                if age[t] and countdown + 1 < max_sojourn:
                    branch = branch_index[j, j]
                    continued = scores[t - 1, j, countdown + 1] + log_likelihoods[t, branch]
                renewed = best_renewal + log_sojourn[j, countdown]
                renews[t, j, countdown] = renewed >= continued
                scores[t, j, countdown] = max(renewed, continued)


@kernel
def _trace_back(scores: Floats, renews: Booleans, renews_from: Integers, age: Integers) -> Integers:
    n_steps, _, max_sojourn = scores.shape
    path = np.empty(n_steps, np.int64)
    regime = countdown = 0
    for t in range(n_steps - 1, -1, -1):
        if t + 1 == n_steps or age[t + 1] == 0:
            regime, countdown = divmod(int(scores[t].argmax()), max_sojourn)
        path[t] = regime
        if renews[t, regime, countdown]:
            regime = renews_from[t, regime]
            countdown = 0
        else:
            countdown += 1
    return path
