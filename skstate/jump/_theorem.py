"""Theorem 1 of the paper, for any model of the observations."""

from typing import Any

import numpy as np

from .._core.checks import as_finite, check_choice, check_covariance
from .._core.continuous import standard_deviations
from .._core.results import StateEstimate
from .._typing import Floats
from ._regimes import Switching, filter_regimes, smooth_regimes
from ._states import Dynamics, state_moments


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

    The regimes r and the observations y must be a Markov chain by themselves, of any law. The
    state follows ``x[n+1] = transition[r[n], r[n+1]] @ x[n] + offset + noise``.

    Parameters
    ----------
    log_first : array of shape (n_regimes,)
        log p(r[0], y[0]).
    log_steps : array of shape (n_steps - 1, n_regimes, n_regimes)
        Entry (n, i, j) is log p(r[n+1] = j, y[n+1] | r[n] = i, y[n]).
    transition, noise_cov : arrays that broadcast to (n_regimes, n_regimes, n_states, n_states)
        For matrices ``F`` that depend on the earlier regime, as in the paper, pass ``F[:, None]``.
    initial_mean, initial_cov : arrays that broadcast to (n_regimes, n_states) and (..., n_states)
        The law of x[0], given r[0] and y[0].
    offset : array that broadcasts to (n_steps - 1, n_regimes, n_regimes, n_states), default=0
        It may be any function of the observations so far.
    inference : {"filter", "smooth"}, default="filter"

    Returns
    -------
    StateEstimate
        With ``covariance`` and the regimes' ``proba``.

    Examples
    --------
    >>> law = {"transition": 0.5, "noise_cov": 1, "initial_mean": [4], "initial_cov": 0}
    >>> exact_filter([0], np.zeros((2, 1, 1)), **law).mean.ravel()
    array([4., 2., 1.])
    """
    check_choice("inference", inference, "filter", "smooth")
    first, steps = np.asarray(log_first, np.float64), np.asarray(log_steps, np.float64)
    k, m = first.size, np.shape(np.atleast_1d(initial_mean))[-1]
    if first.ndim != 1 or steps.shape[1:] != (k, k) or not (np.append(first, steps) < np.inf).all():
        raise ValueError(
            "log_first and log_steps must have shapes (n_regimes,) and (n_steps - 1, n_regimes, "
            f"n_regimes), with no NaN or plus infinity; got {first.shape} and {steps.shape}."
        )
    age, logs = np.arange(len(steps) + 1), np.vstack([np.tile(first, k), steps.reshape(-1, k * k)])
    switching = Switching(
        np.ones(k), np.ones((k, k)), np.ones((k, 1)), np.arange(k * k).reshape(k, k)
    )
    filtered = filter_regimes(switching, logs, age)
    if filtered.log_density.min() == -np.inf:
        raise ValueError(
            f"No regime that can be reached explains step {filtered.log_density.argmin()}."
        )
    if inference == "smooth":
        smooth_regimes(switching, filtered, age)
    opening = np.tile(_spread("initial_mean", initial_mean, (k, m)), (1, k, 1))
    drifts = np.concatenate(
        [opening, _spread("offset", offset, (len(steps), k, k, m)).reshape(-1, k * k, m)]
    )
    noise = _spread("noise_cov", noise_cov, (k, k, m, m)).reshape(-1, m, m)
    noises = np.stack(
        [noise, np.tile(_spread("initial_cov", initial_cov, (k, m, m)), (k, 1, 1))], axis=1
    )
    slopes = _spread("transition", transition, (k, k, m, m)).reshape(-1, m, m)
    dynamics = Dynamics(
        slopes,
        np.empty((k * k, 2, m, 0)),
        noises,
        np.empty((len(age), 0)),
        age,
        drifts,
        np.zeros((*drifts.shape, m)),
    )
    mean, spread, _ = state_moments(
        switching, dynamics, filtered.weights, age, filtered.probabilities, True
    )
    return StateEstimate(
        mean=mean,
        std=standard_deviations(spread),
        covariance=spread,
        proba=filtered.probabilities[..., 0],
        log_likelihood=float(filtered.log_density.sum()),
    )


def _spread(name: str, value: Any, shape: tuple[int, ...]) -> Floats:
    array = as_finite(name, value)
    try:
        array = np.broadcast_to(array, shape).copy()
    except ValueError:
        raise ValueError(f"{name} must broadcast to shape {shape}; got {array.shape}.") from None
    if name.endswith("_cov"):
        check_covariance(name, array)
    return array
