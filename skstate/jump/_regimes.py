"""The Hamilton filter and its backward pass, for regimes with explicit durations.

The hidden value is (regime, countdown): the countdown is how many more steps the sojourn lasts. At
a countdown of 0 comes a *renewal*, which draws a regime, perhaps the same, and the length of its
sojourn; otherwise it counts down. With sojourns of one step this is a Markov chain. A step costs
one term for each pair of regimes and one for each (regime, countdown).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._runtime.compilation import inplace_kernel, kernel
from .._runtime.progress import chunks
from .._typing import Floats, Integers
from ..chain._scaled import scale_likelihoods
from ..chain._trellis import Trellis
from ..chain._varying import CHUNK_ENTRIES, Transitions, add_to

#: A smaller probability counts as zero, so that none becomes denormal.
MIN_PROBABILITY = 1e-290
#: A step whose scaled density is below this is done again, scaled by its best reachable branch.
MIN_SCALED_DENSITY = 1e-100
#: If it is below this even then, the step is impossible.
MIN_RESCALED_DENSITY = 1e-280


class RegimeChain(NamedTuple):
    """The semi-Markov chain of regimes.

    Attributes
    ----------
    start : (n_regimes,)
    transition : (n_regimes, n_regimes)
        The distribution of the next regime at a renewal.
    sojourn : (n_regimes, max_sojourn)
        The distribution of a new sojourn's countdown, which is its length minus 1.
    branch_index : (n_regimes, n_regimes)
        The branch that a step from regime i to j takes. A first step takes that of (j, j).
    varying : Transitions or None
        If there is one, it gives each step's transition in place of the usual.
    """

    start: Floats
    transition: Floats
    sojourn: Floats
    branch_index: Integers
    varying: Transitions | None = None

    def arrays(self, span: slice) -> "ChainArrays":
        """For a kernel on those steps."""
        transitions = self.transition[None] if self.varying is None else self.varying.matrices(span)
        return self.start, transitions, self.sojourn, self.branch_index

    def chunks(
        self, label: str, n_steps: int, step_cost: float, backward: bool = False
    ) -> Iterator[slice]:
        """Spans of steps whose `arrays` may be held at once."""
        if self.varying is None:
            return chunks(label, n_steps, step_cost, backward)
        return chunks(label, n_steps, step_cost, backward, CHUNK_ENTRIES // self.transition.size)


#: The first four fields of a `RegimeChain`, with one transition or that into each of some steps.
ChainArrays = tuple[Floats, Floats, Floats, Integers]


class RegimePosterior(NamedTuple):
    """The result of the forward pass.

    Attributes
    ----------
    probabilities : (n_steps, n_regimes, max_sojourn)
        Of each (regime, countdown): filtered, until `smooth_regimes` overwrites them.
    likelihoods : (n_steps, n_branches)
        Each divided by the step's density.
    log_density : (n_steps,)
        Of each step's row, given the earlier ones.
    """

    probabilities: Floats
    likelihoods: Floats
    log_density: Floats


class ExpectedCounts(NamedTuple):
    """What the E step needs of the regimes.

    Attributes
    ----------
    responsibilities : (n_steps, n_branches)
        The probability that each step takes each branch.
    transition_counts : (n_regimes, n_regimes)
        The renewals from each regime to each.
    sojourn_counts : (n_regimes, max_sojourn)
        The sojourns begun with each countdown.
    statistics : dict
        What transitions that vary have summed.
    """

    responsibilities: Floats
    transition_counts: Floats
    sojourn_counts: Floats
    statistics: dict[str, Floats]


def as_trellis(chain: RegimeChain, log_likelihoods: Floats, bounds: Integers) -> Trellis:
    """For regimes that are a plain hidden Markov model. It may overwrite ``log_likelihoods``."""
    index = np.arange(len(log_likelihoods))
    return Trellis(
        chain.start, chain.transition, log_likelihoods, index, bounds, may_overwrite=True
    )


def branches_along(chain: RegimeChain, path: Integers, age: Integers) -> Integers:
    """The branch that each step of a path of regimes takes."""
    previous = np.where(age > 0, np.roll(path, 1), path)
    return chain.branch_index[previous, path]


def filter_regimes(
    chain: RegimeChain, log_likelihoods: Floats, age: Integers, previous: Floats | None = None
) -> RegimePosterior:
    """The forward pass. If the first step has one before it, ``previous`` is its probabilities."""
    n_steps = len(log_likelihoods)
    likelihoods, log_shifts = scale_likelihoods(log_likelihoods)
    probabilities = np.empty((n_steps + 1, *chain.sojourn.shape))
    probabilities[0] = 0.0 if previous is None else previous
    scale_factors = np.empty(n_steps)
    for span in chain.chunks("regimes", n_steps, _step_cost(chain)):
        _forward(
            chain.arrays(span),
            log_likelihoods[span],
            age[span],
            likelihoods[span],
            log_shifts[span],
            probabilities[span.start :],
            scale_factors[span],
        )
    return RegimePosterior(probabilities[1:], likelihoods, np.log(scale_factors) + log_shifts)


def smooth_regimes(
    chain: RegimeChain, posterior: RegimePosterior, age: Integers, with_counts: bool = False
) -> ExpectedCounts:
    """Smooth ``posterior.probabilities`` in place. The result is filled only ``with_counts``."""
    n_steps, n_branches = posterior.likelihoods.shape
    counts = ExpectedCounts(
        np.zeros((n_steps if with_counts else 0, n_branches)),
        np.zeros(chain.transition.shape),
        np.zeros(chain.sojourn.shape),
        {},
    )
    beta = np.ones(chain.sojourn.shape)
    probabilities, likelihoods, _ = posterior
    for span in chain.chunks("regimes", n_steps, _step_cost(chain), backward=True):
        arrays = chain.arrays(span)
        renewals = np.zeros(arrays[1].shape)
        own_counts = counts.responsibilities, renewals, counts.sojourn_counts
        _backward(arrays, likelihoods, age, span.start, span.stop, beta, probabilities, own_counts)
        counts.transition_counts[:] += np.tensordot(np.ones(len(renewals)), renewals, 1)
        if with_counts and chain.varying is not None:
            add_to(counts.statistics, chain.varying.statistics(span, arrays[1], renewals))
    return counts


def _step_cost(chain: RegimeChain) -> float:
    """Roughly, the nanoseconds that either pass takes for a step."""
    return 2.0 * (chain.transition.size + chain.sojourn.size)


@inplace_kernel
def _forward(
    chain: ChainArrays,
    log_likelihoods: Floats,
    age: Integers,
    likelihoods: Floats,
    log_shifts: Floats,
    filtered: Floats,
    scale_factors: Floats,
) -> None:
    """Fill ``scale_factors``, and ``filtered`` from row 1; its row 0 holds the step before.

    ``likelihoods`` enter divided by ``exp(log_shifts)``, and leave divided by the step's density.
    """
    start, transitions, sojourn, branch_index = chain
    n_regimes, max_sojourn = sojourn.shape
    for t in range(len(age)):
        transition = transitions[min(t, len(transitions) - 1)]
        # Attempt 0 is scaled by the best branch, and attempt 1 by the best that can be reached.
        # Attempt 2 filters an impossible row as if it were missing.
        for attempt in range(3):
            total = 0.0
            for j in range(n_regimes):
                if age[t]:
                    renewed = 0.0
                    for i in range(n_regimes):
                        branch = branch_index[i, j]
                        renewed += filtered[t, i, 0] * transition[i, j] * likelihoods[t, branch]
                    stay_likelihood = likelihoods[t, branch_index[j, j]]
                else:
                    renewed = start[j] * likelihoods[t, branch_index[j, j]]
                    stay_likelihood = 0.0
                for countdown in range(max_sojourn):
                    can_continue = countdown + 1 < max_sojourn
                    joint = renewed * sojourn[j, countdown] + (
                        stay_likelihood * filtered[t, j, countdown + 1] if can_continue else 0.0
                    )
                    filtered[t + 1, j, countdown] = joint if joint > MIN_PROBABILITY else 0.0
                    total += joint
            if total > MIN_SCALED_DENSITY or attempt == 2:
                break
            if attempt == 1 and total > MIN_RESCALED_DENSITY:
                break
            shift = -np.inf
            if attempt == 0:
                for j in range(n_regimes):
                    for i in range(n_regimes):
                        if age[t]:
                            predicted = filtered[t, i, 0] * transition[i, j]
                            if i == j:
                                for countdown in range(1, max_sojourn):
                                    predicted += filtered[t, j, countdown]
                        else:
                            predicted = start[j] if i == j else 0.0
                        if predicted > 0:
                            shift = max(shift, log_likelihoods[t, branch_index[i, j]])
            log_shifts[t] = shift
            for branch in range(log_likelihoods.shape[1]):
                if shift > -np.inf:
                    likelihoods[t, branch] = np.exp(min(log_likelihoods[t, branch] - shift, 0.0))
                else:
                    likelihoods[t, branch] = 1.0
        scale_factors[t] = total
        scale = 1 / total
        for j in range(n_regimes):
            for countdown in range(max_sojourn):
                filtered[t + 1, j, countdown] *= scale
        for branch in range(likelihoods.shape[1]):
            likelihoods[t, branch] *= scale


@kernel
def _backward(
    chain: ChainArrays,
    likelihoods: Floats,
    age: Integers,
    start: int,
    stop: int,
    beta: Floats,
    probabilities: Floats,
    counts: tuple[Floats, Floats, Floats],
) -> None:
    """Smooth the steps from ``start`` to ``stop`` in place, and add to ``counts`` if it has rows.

    ``beta``, of shape (n_regimes, max_sojourn), is the scaled likelihood of the rows after the
    current step. It is carried from one call to the next. ``counts`` are as in `ExpectedCounts`,
    but with renewals for each of the chain's transitions.
    """
    _, transitions, sojourn, branch_index = chain
    responsibilities, renewals, sojourn_counts = counts
    n_regimes, max_sojourn = sojourn.shape
    with_counts = len(responsibilities) > 0
    renewal_beta = np.empty(n_regimes)  # beta, given only that a sojourn in the regime begins
    for t in range(stop - 1, start - 1, -1):
        transition = transitions[min(t - start, len(transitions) - 1)]
        transition_counts = renewals[min(t - start, len(transitions) - 1)]
        for j in range(n_regimes):
            renewal_beta[j] = 0.0
            for countdown in range(max_sojourn):
                possible = probabilities[t, j, countdown] > 0
                beta[j, countdown] = beta[j, countdown] if possible else 0.0
                probabilities[t, j, countdown] *= beta[j, countdown]
                renewal_beta[j] += sojourn[j, countdown] * beta[j, countdown]

        if with_counts:  # step t is smoothed now, and step t - 1 still filtered
            for j in range(n_regimes):
                renewed = 0.0
                if age[t]:
                    for i in range(n_regimes):
                        predicted = probabilities[t - 1, i, 0] * transition[i, j]
                        joint = predicted * likelihoods[t, branch_index[i, j]]
                        renewed += joint
                        transition_counts[i, j] += joint * renewal_beta[j]
                        responsibilities[t, branch_index[i, j]] += joint * renewal_beta[j]
                for countdown in range(max_sojourn):
                    if age[t]:
                        begun = renewed * sojourn[j, countdown] * beta[j, countdown]
                        sojourn_counts[j, countdown] += begun
                        continued = max(probabilities[t, j, countdown] - begun, 0.0)
                        responsibilities[t, branch_index[j, j]] += continued
                    else:
                        begun = probabilities[t, j, countdown]
                        sojourn_counts[j, countdown] += begun
                        responsibilities[t, branch_index[j, j]] += begun

        for i in range(n_regimes):  # take beta a step back
            for countdown in range(max_sojourn - 1, 0, -1):
                if age[t]:
                    beta[i, countdown] = likelihoods[t, branch_index[i, i]] * beta[i, countdown - 1]
                else:
                    beta[i, countdown] = 1.0
            total = 0.0
            for j in range(n_regimes):
                total += transition[i, j] * likelihoods[t, branch_index[i, j]] * renewal_beta[j]
            beta[i, 0] = total if age[t] else 1.0
