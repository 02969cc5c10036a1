"""The public functions of a finite Markov chain, for one sequence."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._core.checks import as_finite, as_probabilities, check_integer, make_generator
from .._core.results import StateEstimate
from .._runtime.memory import check_memory
from .._runtime.zero_probability import ImpossibleStep
from .._typing import Floats, Integers
from ._trellis import Mode, Trellis
from ._varying import AnyTrellis, GivenTransitions, VaryingTrellis, sample_path

#: `stationary_law` squares the transition matrix so many times, which looks 2**64 steps ahead.
N_SQUARINGS = 64


def filter_states(start: Any, transition: Any, log_likelihoods: Any) -> StateEstimate:
    """The distribution of each state given the observations so far, by the forward algorithm.

    Parameters
    ----------
    start : array of shape (n_states,)
        The distribution of the first state.
    transition : array of shape (n_states, n_states) or (n_steps, n_states, n_states)
        Entry (i, j) is the probability of moving from i to j. With a matrix for each step, that of
        step t leads into it, so the first is not used.
    log_likelihoods : array of shape (n_steps, n_states)
        The log density of each observation in each state. A row of zeros is a missing one.

    Returns
    -------
    StateEstimate
        With ``proba`` and ``log_likelihood``.

    Examples
    --------
    >>> import numpy as np
    >>> filter_states([0.5, 0.5], [[1, 0], [0, 1]], np.log([[0.3, 0.1]] * 2)).proba
    array([[0.75, 0.25],
           [0.9 , 0.1 ]])
    """
    return _estimate(_make_trellis(start, transition, log_likelihoods), "filter")


def smooth_states(start: Any, transition: Any, log_likelihoods: Any) -> StateEstimate:
    """The distribution of each state given all the observations, by forward-backward.

    Parameters
    ----------
    start : array of shape (n_states,)
        The distribution of the first state.
    transition : array of shape (n_states, n_states) or (n_steps, n_states, n_states)
        Entry (i, j) is the probability of moving from i to j. With a matrix for each step, that of
        step t leads into it.
    log_likelihoods : array of shape (n_steps, n_states)
        The log density of each observation in each state. A row of zeros is a missing one.
    """
    return _estimate(_make_trellis(start, transition, log_likelihoods), "smooth")


def viterbi(start: Any, transition: Any, log_likelihoods: Any) -> Integers:
    """The likeliest path of states, of shape (n_steps,).

    Parameters
    ----------
    start : array of shape (n_states,)
        The distribution of the first state.
    transition : array of shape (n_states, n_states) or (n_steps, n_states, n_states)
        Entry (i, j) is the probability of moving from i to j. With a matrix for each step, that of
        step t leads into it.
    log_likelihoods : array of shape (n_steps, n_states)
        The log density of each observation in each state. A row of zeros is a missing one.
    """
    with _explain_impossible_step():
        return _make_trellis(start, transition, log_likelihoods).viterbi()


def sample_posterior(
    start: Any, transition: Any, log_likelihoods: Any, n_draws: int = 1, *, random_state: Any = None
) -> Integers:
    """Paths given all the observations, by forward filtering and backward sampling.

    The result has shape (n_draws, n_steps).

    Parameters
    ----------
    start : array of shape (n_states,)
        The distribution of the first state.
    transition : array of shape (n_states, n_states) or (n_steps, n_states, n_states)
        Entry (i, j) is the probability of moving from i to j. With a matrix for each step, that of
        step t leads into it.
    log_likelihoods : array of shape (n_steps, n_states)
        The log density of each observation in each state. A row of zeros is a missing one.
    n_draws : int, default=1
        How many paths.
    random_state : int or numpy random generator, optional
        Seeds the draws.
    """
    check_integer("n_draws", n_draws, 1)
    trellis = _make_trellis(start, transition, log_likelihoods)
    check_memory(8.0 * n_draws * trellis.n_steps, f"{n_draws:,} paths", "Lower n_draws.")
    with _explain_impossible_step():
        return trellis.sample_posterior(n_draws, make_generator(random_state)).T


def sample_states(
    start: Any, transition: Any, n_steps: int, *, random_state: Any = None
) -> Integers:
    """A path of the chain itself, of shape (n_steps,).

    Parameters
    ----------
    start : array of shape (n_states,)
        The distribution of the first state.
    transition : array of shape (n_states, n_states) or (n_steps, n_states, n_states)
        Entry (i, j) is the probability of moving from i to j. With a matrix for each step, that of
        step t leads into it.
    n_steps : int
        How many steps.
    random_state : int or numpy random generator, optional
        Seeds the draws.
    """
    check_integer("n_steps", n_steps, 1)
    check_memory(8.0 * n_steps, f"A sample of {n_steps:,} steps", "Lower n_steps.")
    start, transition = _check_chain(start, transition, n_steps)
    stack = np.broadcast_to(transition, (n_steps, len(start), len(start)))
    return sample_path(start, GivenTransitions(stack), n_steps, make_generator(random_state))


def stationary_law(transition: Any, start: Any = None) -> Floats:
    """The stationary distribution: the long-run fraction of steps in each state.

    If the chain has several, the one that ``start`` leads to.

    Parameters
    ----------
    transition : array of shape (n_states, n_states)
        Entry (i, j) is the probability of moving from i to j.
    start : array of shape (n_states,), optional
        The distribution of the first state. By default, uniform.
    """
    n_states = len(np.atleast_2d(transition))
    if start is None:
        start = np.full(n_states, 1 / n_states)
    start, transition = _check_chain(start, transition)
    # The lazy chain has the same stationary distribution, and is aperiodic.
    lazy = (transition + np.eye(n_states)) / 2
    for _ in range(N_SQUARINGS):
        lazy = lazy @ lazy
        lazy /= lazy.sum(axis=1, keepdims=True)
    return start @ lazy


def expected_durations(transition: Any) -> Floats:
    """The mean number of steps in a visit to each state; infinite for one that is never left.

    Parameters
    ----------
    transition : array of shape (n_states, n_states)
        Entry (i, j) is the probability of moving from i to j.
    """
    n_states = len(np.atleast_2d(transition))
    transition = as_probabilities("transition", transition, (n_states, n_states))
    off_diagonal = transition * (1 - np.eye(n_states))
    exit_probability = off_diagonal.sum(axis=1)
    durations = np.full(n_states, np.inf)
    return np.divide(1, exit_probability, out=durations, where=exit_probability > 0)


def _check_chain(start: Any, transition: Any, n_steps: int = 0) -> tuple[Floats, Floats]:
    """Both as arrays of probabilities, of matching shapes. ``n_steps`` allows a matrix for each."""
    n_states = np.size(start)
    start = as_probabilities("start", start, (n_states,))
    lead = (n_steps,) if n_steps and as_finite("transition", transition).ndim == 3 else ()
    return start, as_probabilities("transition", transition, (*lead, n_states, n_states))


def _make_trellis(start: Any, transition: Any, log_likelihoods: Any) -> AnyTrellis:
    """Validate the caller's arrays, and take them as one sequence."""
    log_likelihoods = np.array(log_likelihoods, dtype=np.float64, order="C")
    shape = log_likelihoods.shape
    start, transition = _check_chain(start, transition, shape[0] if shape else 0)
    well_shaped = len(shape) == 2 and shape[0] > 0 and shape[1] == len(start)
    if not well_shaped or not (log_likelihoods < np.inf).all():
        raise ValueError(
            f"log_likelihoods must have shape (n_steps, {len(start)}), with no NaN or plus "
            "infinity. For a missing observation, give a row of zeros."
        )
    n_steps = len(log_likelihoods)
    bounds = np.array([0, n_steps])
    if transition.ndim == 3:
        return VaryingTrellis(start, GivenTransitions(transition), log_likelihoods, bounds)
    return Trellis(start, transition, log_likelihoods, np.arange(n_steps), bounds)


def _estimate(trellis: AnyTrellis, mode: Mode) -> StateEstimate:
    """Filter or smooth, and refuse observations of probability zero."""
    posterior = trellis.run(mode)
    with _explain_impossible_step():
        posterior.require_possible()
    log_likelihood = float(posterior.log_density.sum())
    return StateEstimate(proba=posterior.probabilities, log_likelihood=log_likelihood)


@contextmanager
def _explain_impossible_step() -> Iterator[None]:
    """Turn `ImpossibleStep` into an error that names the caller's row."""
    try:
        yield
    except ImpossibleStep as error:
        raise ValueError(
            f"No state that can be reached explains row {error.args[0]} of log_likelihoods. "
            "Replace some zero probabilities by small ones."
        ) from None
