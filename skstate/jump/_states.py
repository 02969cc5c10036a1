"""The exact filter for the state of a conditionally Markov switching linear model.

This is Theorem 1 of the paper, with offsets and second moments. The regimes and observations are
Markov by themselves, so the state's moments within each (regime, countdown), times its
probability, pass through one linear recursion. There is no gain, and no mixture to collapse. Later
rows say nothing more about the state once (regime, countdown) is known, so smoothing only changes
the probabilities by which those moments are mixed.

The recursion carries ``moments``, of shape (n_regimes, max_sojourn, 1 + n_hidden + n_hidden**2):
the filtered probability, then that times E[x], then that times E[x x'] row by row.
"""

from typing import NamedTuple

import numpy as np

from .._runtime.compilation import as_tuple, kernel
from .._typing import Floats, Integers
from ._regimes import MIN_PROBABILITY, ChainArrays, RegimeChain

#: The two kinds of step, which index axis 1 in `StateEquation`.
LATER_STEP = 0
FIRST_STEP = 1
_NO_SLOTS = np.zeros(0, np.int64)


class StateEquation(NamedTuple):
    """By branch, ``x[t] = transition @ x[t - 1] + context_weights @ context[t] + noise``.

    A sequence's first step has weights and a noise of its own, and no ``x[t - 1]``.

    Attributes
    ----------
    transition : (n_branches, n_hidden, n_hidden)
    context_weights : (n_branches, 2, n_hidden, context_size)
    noise_cov : (n_branches, 2, n_hidden, n_hidden)
    """

    transition: Floats
    context_weights: Floats
    noise_cov: Floats


class StateInputs(NamedTuple):
    """What determines each step's input, ``context_weights @ context[t]``.

    Attributes
    ----------
    contexts : (n_steps, context_size)
    incomplete_index : (n_steps,)
        -1 where the context is known. Otherwise the step's row in the next two.
    means : (n_incomplete, n_branches, n_hidden)
    covariances : (n_incomplete, n_branches, n_hidden, n_hidden)
        Those of the input. The covariance adds to that of the noise.
    """

    contexts: Floats
    incomplete_index: Integers
    means: Floats
    covariances: Floats


def state_moments(
    chain: RegimeChain,
    equation: StateEquation,
    inputs: StateInputs,
    likelihoods: Floats,
    probabilities: Floats,
    age: Integers,
    *,
    full: bool,
    moments: Floats | None = None,
    slots: Integers | None = None,
) -> tuple[Floats, Floats, Floats]:
    """Each step's mean, its covariance, and the ``moments`` from which to go on.

    ``likelihoods`` and ``probabilities`` are those of a `RegimePosterior`, filtered or smoothed.
    The covariances have shape (n_steps, n_hidden, n_hidden) if ``full``; otherwise they are just
    the variances, (n_steps, n_hidden). With ``slots``, ``moments`` is a stack, and each step
    advances that entry of it.
    """
    n_steps = len(age)
    n_branches, _, n_hidden, context_size = equation.context_weights.shape
    if moments is None:
        moments = np.zeros((*chain.sojourn.shape, 1 + n_hidden + n_hidden**2))
    mean = np.zeros((n_steps, n_hidden))
    covariance = np.zeros((n_steps, n_hidden if full else 1, n_hidden))
    step_cost = (chain.sojourn.size + n_branches) * (10 + n_hidden * context_size + n_hidden**3)
    contexts, incomplete_index, input_means, input_covs = inputs
    for span in chain.chunks("states", n_steps, step_cost):
        _propagate_moments(
            chain.arrays(span),
            as_tuple(equation),
            as_tuple((contexts[span], incomplete_index[span], input_means, input_covs)),
            likelihoods[span],
            age[span],
            probabilities[span],
            moments[None] if slots is None else moments,
            _NO_SLOTS if slots is None else slots[span],
            mean[span],
            covariance[span],
        )
    return mean, covariance if full else covariance[:, 0], moments


@kernel
def _propagate_moments(
    chain: ChainArrays,
    equation: StateEquation,
    inputs: StateInputs,
    likelihoods: Floats,
    age: Integers,
    probabilities: Floats,
    all_moments: Floats,
    slots: Integers,
    mean: Floats,
    covariance: Floats,
) -> None:
    """Advance the moments in place, and fill ``mean`` and ``covariance``, which enter as zeros.

    Renewals and countdowns apply the state's equation alike, so they share one loop. It goes round
    for the renewals first, because they read the countdown 0, which counting down overwrites.
    """
    start, transitions, sojourn, branch_index = chain
    state_transition, context_weights, noise_cov = equation
    contexts, incomplete_index, input_means, input_covs = inputs
    n_regimes, max_sojourn = sojourn.shape
    n_hidden = mean.shape[1]
    n_moments = all_moments.shape[3]
    second = 1 + n_hidden  # where the second moments start
    pair_dependent = len(state_transition) > n_regimes
    full = covariance.shape[1] > 1
    renewed = np.zeros((n_regimes, n_moments))  # the moments of the sojourns that begin
    source = np.zeros(n_moments)  # the moments that enter one branch
    input_mean = np.empty(n_hidden)
    carried = np.empty(n_hidden)  # state_transition @ the first moments
    left_product = np.empty(n_hidden)  # a row of state_transition @ the second moments
    for t in range(len(age)):
        transition = transitions[min(t, len(transitions) - 1)]
        moments = all_moments[slots[t] if len(slots) else 0]
        is_first = age[t] == 0
        kind = FIRST_STEP if is_first else LATER_STEP
        slot = incomplete_index[t]
        # Unless branches depend on the previous regime, all renewals into a regime merge first.
        n_renewals = n_regimes if pair_dependent and not is_first else 1
        n_countdowns = 0 if is_first else max_sojourn - 1
        for j in range(n_regimes):
            for c in range(n_moments):
                renewed[j, c] = 0.0
        for stage in range(2):
            renewing = stage == 0
            for j in range(n_regimes):
                # k is the previous regime of a renewal, or else the new countdown.
                for k in range(n_renewals if renewing else n_countdowns):
                    branch = (
                        branch_index[k, j] if renewing and n_renewals > 1 else branch_index[j, j]
                    )
                    for c in range(n_moments):
                        if not renewing:
                            source[c] = moments[j, k + 1, c]
                        elif is_first:
                            source[c] = start[j] if c == 0 else 0.0
                        elif pair_dependent:
                            source[c] = moments[k, 0, c] * transition[k, j]
                        else:
                            total = 0.0
                            for i in range(n_regimes):
                                total += moments[i, 0, c] * transition[i, j]
                            source[c] = total
                        source[c] *= likelihoods[t, branch]

                    # Pass ``source`` through the branch's equation.
                    for a in range(n_hidden):
                        from_context = 0.0
                        for b in range(contexts.shape[1]):
                            from_context += context_weights[branch, kind, a, b] * contexts[t, b]
                        from_state = 0.0
                        for b in range(n_hidden):
                            from_state += state_transition[branch, a, b] * source[1 + b]
                        input_mean[a] = from_context if slot < 0 else input_means[slot, branch, a]
                        carried[a] = from_state
                    probability = source[0]
                    for a in range(n_hidden):
                        for b in range(n_hidden):
                            total = 0.0
                            for c in range(n_hidden):
                                source_moment = source[second + c * n_hidden + b]
                                total += state_transition[branch, a, c] * source_moment
                            left_product[b] = total
                        for b in range(n_hidden):
                            noise = noise_cov[branch, kind, a, b] + (
                                0.0 if slot < 0 else input_covs[slot, branch, a, b]
                            )
                            total = (
                                probability * (noise + input_mean[a] * input_mean[b])
                                + carried[a] * input_mean[b]
                                + input_mean[a] * carried[b]
                            )
                            for c in range(n_hidden):
                                total += left_product[c] * state_transition[branch, b, c]
                            if renewing:
                                renewed[j, second + a * n_hidden + b] += total
                            else:
                                moments[j, k, second + a * n_hidden + b] = total
                        if renewing:
                            renewed[j, 1 + a] += carried[a] + probability * input_mean[a]
                        else:
                            moments[j, k, 1 + a] = carried[a] + probability * input_mean[a]
                            moments[j, k, 0] = probability
                    if renewing:
                        renewed[j, 0] += probability

        # Share the renewals among the countdowns, and mix the moments by ``probabilities``.
        for j in range(n_regimes):
            for k in range(max_sojourn):
                has_continued = not is_first and k + 1 < max_sojourn
                for c in range(n_moments):
                    moments[j, k, c] = renewed[j, c] * sojourn[j, k] + (
                        moments[j, k, c] if has_continued else 0.0
                    )
                if probabilities[t, j, k] == 0:  # the filter dropped it, so these could overflow
                    for c in range(n_moments):
                        moments[j, k, c] = 0.0
                filtered = moments[j, k, 0]
                weight = probabilities[t, j, k] / filtered if filtered > MIN_PROBABILITY else 0.0
                for a in range(n_hidden):
                    mean[t, a] += weight * moments[j, k, 1 + a]
                    for b in range(n_hidden) if full else range(a, a + 1):
                        upper = second + min(a, b) * n_hidden + max(a, b)  # for exact symmetry
                        covariance[t, a if full else 0, b] += weight * moments[j, k, upper]
        for a in range(n_hidden):
            for b in range(n_hidden) if full else range(a, a + 1):
                covariance[t, a if full else 0, b] -= mean[t, a] * mean[t, b]
