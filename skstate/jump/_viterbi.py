"""The Viterbi algorithm on the (regime, countdown) pairs of `_regimes`."""

import numpy as np

from .._runtime.compilation import kernel
from .._typing import Floats, Integers
from ._regimes import RegimeChain


@kernel
def viterbi(chain: RegimeChain, log_likelihoods: Floats, age: Integers) -> Integers:
    """The regimes of the likeliest path of regimes and countdowns, of shape (n_steps,)."""
    log_start = np.log(chain.start)
    log_transition = np.log(chain.transition)
    log_sojourn = np.log(chain.sojourn)
    branch_index = chain.branch_index
    n_steps = len(age)
    n_regimes, max_sojourn = log_sojourn.shape
    scores = np.empty((n_steps, n_regimes, max_sojourn))
    # The backpointers: whether the best path has just renewed, and if so from which regime.
    renews = np.ones((n_steps, n_regimes, max_sojourn), np.bool_)
    renews_from = np.zeros((n_steps, n_regimes), np.int64)
    for t in range(n_steps):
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
