"""The exact switching filter of `_states`, for any model of the observations."""

from typing import Any

import numpy as np

from .._core.checks import as_finite, check_choice, check_covariance
from .._core.continuous import standard_deviations
from .._core.results import StateEstimate
from .._typing import Floats
from ._regimes import RegimeChain, filter_regimes, smooth_regimes
from ._states import StateEquation, StateInputs, state_moments


def exact_filter(
    log_first: Any,
    log_steps: Any,
    *,
    transition: Any,
    noise_cov: Any,
    initial_mean: Any,
    initial_cov: Any,
    offset: Any = 0.0,
    inference: str = "filter",
) -> StateEstimate:
    """The exact mean and covariance of a state that is linear between switches of regime.

    The regimes r and the observations y must be a Markov chain by themselves, of any distribution.
    The state follows ``x[n+1] = transition[r[n], r[n+1]] @ x[n] + offset + noise``.

    Parameters
    ----------
    log_first : array of shape (n_regimes,)
        log p(r[0], y[0]).
    log_steps : array of shape (n_steps - 1, n_regimes, n_regimes)
        Entry (n, i, j) is log p(r[n+1] = j, y[n+1] | r[n] = i, y[n]).
    transition, noise_cov : arrays that broadcast to (n_regimes, n_regimes, n_states, n_states)
        For matrices ``F`` that depend on the earlier regime, as in the paper, pass ``F[:, None]``.
    initial_mean, initial_cov : arrays that broadcast to (n_regimes, n_states) and (..., n_states)
        The distribution of x[0], given r[0] and y[0].
    offset : array that broadcasts to (n_steps - 1, n_regimes, n_regimes, n_states), default=0
        It may be any function of the observations so far.
    inference : {"filter", "smooth"}, default="filter"
        Whether each step uses only the observations so far, or all of them.

    Returns
    -------
    StateEstimate
        With ``covariance`` and the regimes' ``proba``.

    Examples
    --------
    >>> import numpy as np
    >>> model = {"transition": 0.5, "noise_cov": 1, "initial_mean": [4], "initial_cov": 0}
    >>> exact_filter([0], np.zeros((2, 1, 1)), **model).mean.ravel()
    array([4., 2., 1.])
    """
    check_choice("inference", inference, "filter", "smooth")
    log_likelihoods, n_regimes = _branch_log_likelihoods(log_first, log_steps)
    n_hidden = np.shape(np.atleast_1d(initial_mean))[-1]
    n_steps, n_branches = log_likelihoods.shape
    age = np.arange(n_steps)
    # The log-likelihoods include the regimes' probabilities, so the chain's own are all 1.
    chain = RegimeChain(
        start=np.ones(n_regimes),
        transition=np.ones((n_regimes, n_regimes)),
        sojourn=np.ones((n_regimes, 1)),
        branch_index=np.arange(n_branches).reshape(n_regimes, n_regimes),
    )
    posterior = filter_regimes(chain, log_likelihoods, age)
    if posterior.log_density.min() == -np.inf:
        raise ValueError(
            f"No regime that can be reached explains step {posterior.log_density.argmin()}."
        )
    if inference == "smooth":
        smooth_regimes(chain, posterior, age)
    inputs = _state_inputs(initial_mean, offset, n_steps, n_regimes, n_hidden)
    equation = _state_equation(transition, noise_cov, initial_cov, n_regimes, n_hidden)
    mean, covariance, _ = state_moments(
        chain, equation, inputs, posterior.likelihoods, posterior.probabilities, age, full=True
    )
    return StateEstimate(
        mean=mean,
        std=standard_deviations(covariance),
        covariance=covariance,
        proba=posterior.probabilities[..., 0],
        log_likelihood=float(posterior.log_density.sum()),
    )


def _branch_log_likelihoods(log_first: Any, log_steps: Any) -> tuple[Floats, int]:
    """Both as one array with a branch for each pair of regimes, and the number of regimes."""
    first = np.asarray(log_first, np.float64)
    steps = np.asarray(log_steps, np.float64)
    n_regimes = first.size
    well_shaped = first.ndim == 1 and steps.shape[1:] == (n_regimes, n_regimes)
    if not well_shaped or not (np.append(first, steps) < np.inf).all():
        raise ValueError(
            "log_first and log_steps must have shapes (n_regimes,) and (n_steps - 1, n_regimes, "
            f"n_regimes), with no NaN or plus infinity; got {first.shape} and {steps.shape}."
        )
    return np.vstack([np.tile(first, n_regimes), steps.reshape(-1, n_regimes**2)]), n_regimes


def _state_inputs(
    initial_mean: Any, offset: Any, n_steps: int, n_regimes: int, n_hidden: int
) -> StateInputs:
    """There is no context. Every step counts as incomplete, so that its input is given directly."""
    initial_mean = _broadcast("initial_mean", initial_mean, (n_regimes, n_hidden))
    offset = _broadcast("offset", offset, (n_steps - 1, n_regimes, n_regimes, n_hidden))
    first_means = np.tile(initial_mean, (1, n_regimes, 1))
    means = np.concatenate([first_means, offset.reshape(-1, n_regimes**2, n_hidden)])
    covariances = np.zeros((*means.shape, n_hidden))
    return StateInputs(np.empty((n_steps, 0)), np.arange(n_steps), means, covariances)


def _state_equation(
    transition: Any, noise_cov: Any, initial_cov: Any, n_regimes: int, n_hidden: int
) -> StateEquation:
    """The caller's matrices, validated and laid out by branch."""
    by_pair = (n_regimes, n_regimes, n_hidden, n_hidden)
    by_branch = (n_regimes**2, n_hidden, n_hidden)
    noise_cov = _broadcast("noise_cov", noise_cov, by_pair).reshape(by_branch)
    initial_cov = _broadcast("initial_cov", initial_cov, by_pair[1:])
    return StateEquation(
        transition=_broadcast("transition", transition, by_pair).reshape(by_branch),
        context_weights=np.empty((n_regimes**2, 2, n_hidden, 0)),
        noise_cov=np.stack([noise_cov, np.tile(initial_cov, (n_regimes, 1, 1))], axis=1),
    )


def _broadcast(name: str, value: Any, shape: tuple[int, ...]) -> Floats:
    """Validate an argument, and copy it to its full shape."""
    array = as_finite(name, value)
    try:
        array = np.broadcast_to(array, shape).copy()
    except ValueError:
        raise ValueError(f"{name} must broadcast to shape {shape}; got {array.shape}.") from None
    if name.endswith("_cov"):
        check_covariance(name, array)
    return array
