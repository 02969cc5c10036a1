"""The public functions, for one sequence."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._core.checks import as_probabilities, check_integer, make_generator
from .._core.results import StateEstimate
from .._runtime.memory import check_memory
from .._runtime.zero_probability import ImpossibleStep
from .._typing import Floats, Integers
from ._inference import Trellis, log
from ._log_space import walk


def filter_states(start: Any, transition: Any, log_likelihoods: Any) -> StateEstimate:
    """The law of each state given the observations so far.

    Parameters
    ----------
    start : array of shape (n_states,)
        The law of the first state.
    transition : array of shape (n_states, n_states)
        Entry (i, j) is the probability of moving from i to j.
    log_likelihoods : array of shape (n_steps, n_states)
        The log density of each observation in each state. A row of zeros is a missing one.

    Returns
    -------
    StateEstimate
        With ``proba`` and ``log_likelihood``.

    Examples
    --------
    >>> filter_states([0.5, 0.5], [[1, 0], [0, 1]], np.log([[0.3, 0.1]] * 2)).proba
    array([[0.75, 0.25],
           [0.9 , 0.1 ]])
    """
    return _estimate(_trellis(start, transition, log_likelihoods), "filter")


def smooth_states(start: Any, transition: Any, log_likelihoods: Any) -> StateEstimate:
    """The law of each state given all the observations. See `filter_states`."""
    return _estimate(_trellis(start, transition, log_likelihoods), "smooth")


def viterbi(start: Any, transition: Any, log_likelihoods: Any) -> Integers:
    """The likeliest path of states. See `filter_states`."""
    with _naming_steps():
        return _trellis(start, transition, log_likelihoods).viterbi()


def sample_posterior(
    start: Any, transition: Any, log_likelihoods: Any, n_draws: int = 1, *, random_state: Any = None
) -> Integers:
    """Paths given all the observations, of shape (n_draws, n_steps). See `filter_states`."""
    check_integer("n_draws", n_draws, 1)
    trellis = _trellis(start, transition, log_likelihoods)
    check_memory(8.0 * n_draws * len(trellis.index), f"{n_draws:,} paths", "Lower n_draws.")
    with _naming_steps():
        return trellis.draw(n_draws, make_generator(random_state)).T


def sample_states(
    start: Any, transition: Any, n_steps: int, *, random_state: Any = None
) -> Integers:
    """A path of the chain itself."""
    check_integer("n_steps", n_steps, 1)
    check_memory(8.0 * n_steps, f"A sample of {n_steps:,} steps", "Lower n_steps.")
    start, transition = _laws(start, transition)
    return walk(log(start), log(transition), n_steps, make_generator(random_state))


def stationary_law(transition: Any, start: Any = None) -> Floats:
    """The long-run share of each state. Where it matters, ``start`` defaults to uniform."""
    size = len(np.atleast_2d(transition))
    start, transition = _laws(np.full(size, 1 / size) if start is None else start, transition)
    lazy = (transition + np.eye(size)) / 2  # the same long-run law, without any period
    for _ in range(64):
        lazy = lazy @ lazy
        lazy /= lazy.sum(axis=1, keepdims=True)
    return start @ lazy


def expected_durations(transition: Any) -> Floats:
    """The mean number of steps in a visit to each state; infinite for one that is never left."""
    size = len(np.atleast_2d(transition))
    leaving = (as_probabilities("transition", transition, (size, size)) * (1 - np.eye(size))).sum(
        axis=1
    )
    return np.divide(1, leaving, out=np.full(size, np.inf), where=leaving > 0)


def _laws(start: Any, transition: Any) -> tuple[Floats, Floats]:
    size = np.size(start)
    return as_probabilities("start", start, (size,)), as_probabilities(
        "transition", transition, (size, size)
    )


def _trellis(start: Any, transition: Any, log_likelihoods: Any) -> Trellis:
    start, transition = _laws(start, transition)
    logs = np.array(log_likelihoods, dtype=np.float64, order="C")
    if logs.ndim != 2 or logs.shape[1] != len(start) or not len(logs) or not (logs < np.inf).all():
        raise ValueError(
            f"log_likelihoods must have shape (n_steps, {len(start)}), with no NaN or plus "
            "infinity. For a missing observation, give a row of zeros."
        )
    return Trellis(start, transition, logs, np.arange(len(logs)), np.array([0, len(logs)]))


def _estimate(trellis: Trellis, wanted: str) -> StateEstimate:
    result = trellis.run(wanted)
    with _naming_steps():
        result.require_possible()
    return StateEstimate(proba=result.probabilities, log_likelihood=float(result.log_density.sum()))


@contextmanager
def _naming_steps() -> Iterator[None]:
    try:
        yield
    except ImpossibleStep as error:
        raise ValueError(
            f"No state that can be reached explains row {error.args[0]} of log_likelihoods. "
            "Replace some zero probabilities by small ones."
        ) from None
