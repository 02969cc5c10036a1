"""The papers' ways of writing a model, converted to named parameters.

Both conversions are Gaussian regressions. One regresses the pair on the pair before, given their
correlations. The other regresses the state's noise on the observation's, which leaves a noise that
is independent of it.
"""

from typing import Any

import numpy as np

from .._core.checks import as_finite, check_covariance
from .._typing import Floats
from ._system import square_root

#: How far below zero rounding may take an eigenvalue of a valid correlation matrix.
NEGATIVE_EIGENVALUE_TOL = 1e-12
#: A noise with less variance than this in some direction, in standard units, has none there.
ZERO_VARIANCE_TOL = 1e-14
#: The relative cut-off of the pseudo-inverse of the observation noise's correlation matrix.
PINV_TOL = 1e-13


def stationary_reversible(a: float, b: float, c: float, d: float) -> dict[str, Floats]:
    """The scalar stationary reversible model with unit variances and the given correlations.

    Parameters
    ----------
    a : float
        Between successive hidden values.
    b : float
        Between the hidden value and the observation of one step.
    c : float
        Between successive observations.
    d : float
        Between the hidden value of one step and the observation of the next, or the previous.

    Returns
    -------
    dict
        ``transition``, ``noise_cov``, ``initial_mean`` and ``initial_cov``, on (hidden, observed).

    Examples
    --------
    >>> stationary_reversible(0.8, 0.5, 0.2, 0.4)["transition"].round(6) + 0
    array([[0.8, 0. ],
           [0.4, 0. ]])
    """
    a, b, c, d = as_finite("The correlations", [a, b, c, d])
    covariance = np.array([[1, b], [b, 1]])
    lagged_cov = np.array([[a, d], [d, c]])
    joint_cov = np.block([[covariance, lagged_cov], [lagged_cov, covariance]])
    if abs(b) >= 1 or np.linalg.eigvalsh(joint_cov)[0] < -NEGATIVE_EIGENVALUE_TOL:
        raise ValueError(
            f"No process has the correlations (a, b, c, d) = ({a:g}, {b:g}, {c:g}, {d:g}). They "
            "need |b| < 1, (1 + a)(1 + c) >= (b + d)^2 and (1 - a)(1 - c) >= (b - d)^2."
        )
    transition = np.linalg.solve(covariance, lagged_cov).T
    variances, eigenvectors = np.linalg.eigh(covariance - transition @ lagged_cov)
    variances = np.where(variances > ZERO_VARIANCE_TOL, variances, 0)
    return {
        "transition": transition,
        "noise_cov": (eigenvectors * variances) @ eigenvectors.T,
        "initial_mean": np.zeros(2),
        "initial_cov": covariance,
    }


def decorrelate_noises(
    transition: Any, feedback: Any, observation: Any, observation_feedback: Any, noise_cov: Any
) -> dict[str, Floats]:
    """Model (15) of the correlated-noise paper in the state-space form, which takes two lags.

    Let u be the state's noise and v the observation's. With ``gain = Cov(u, v) @ inv(Var(v))``, the
    noise ``u - gain @ v`` is independent of v, and v is known from the observation equation of the
    step before.
    """
    transition, feedback, observation, observation_feedback, noise_cov = _as_stacks(
        transition=transition,
        feedback=feedback,
        observation=observation,
        observation_feedback=observation_feedback,
        noise_cov=noise_cov,
    )
    check_covariance("noise_cov", noise_cov)
    n_hidden = observation.shape[2]
    observation_cov = noise_cov[:, n_hidden:, n_hidden:]
    cross_cov = noise_cov[:, :n_hidden, n_hidden:]

    std = np.sqrt(np.diagonal(observation_cov, axis1=1, axis2=2)[:, None])
    scale = np.where(std > 0, std, 1.0)
    correlation = observation_cov / scale / scale.transpose(0, 2, 1)
    gain = cross_cov / scale @ np.linalg.pinv(correlation, PINV_TOL, hermitian=True) / scale

    identity = np.broadcast_to(np.eye(n_hidden), transition.shape)
    to_residual = np.concatenate([identity, -gain], axis=2)
    residual_sqrt = square_root(noise_cov) @ to_residual.transpose(0, 2, 1)
    two_lag_feedback = np.concatenate([gain, feedback - gain @ observation_feedback], axis=2)
    no_second_lag = np.zeros_like(observation_feedback)
    # The paper's matrices of step n make x[n + 1]; ours make the row that they are indexed by.
    return {
        "transition": np.roll(transition - gain @ observation, 1, axis=0),
        "feedback": np.roll(two_lag_feedback, 1, axis=0),
        "transition_cov": np.roll(residual_sqrt.transpose(0, 2, 1) @ residual_sqrt, 1, axis=0),
        "observation": observation,
        "observation_feedback": np.concatenate([observation_feedback, no_second_lag], axis=2),
        "observation_cov": observation_cov,
    }


def _as_stacks(**matrices: Any) -> list[Floats]:
    """Check the correlated-noise model's matrices, and give all of them the same time axis."""
    stacks = {name: np.array(as_finite(name, value), ndmin=3) for name, value in matrices.items()}
    n_observed, n_hidden = stacks["observation"].shape[1:]
    n_steps = max(map(len, stacks.values()))
    shapes = {
        "transition": (n_hidden, n_hidden),
        "feedback": (n_hidden, n_observed),
        "observation": (n_observed, n_hidden),
        "observation_feedback": (n_observed, n_observed),
        "noise_cov": (n_hidden + n_observed, n_hidden + n_observed),
    }
    for name, stack in stacks.items():
        shape = shapes[name]
        if stack.shape not in [(1, *shape), (n_steps, *shape)]:
            raise ValueError(
                f"{name} must have shape {shape}, or one such for each of {n_steps} steps, to go "
                f"with an observation matrix of shape {shapes['observation']}; got {stack.shape}."
            )
    return [np.broadcast_to(stack, (n_steps, *shapes[name])) for name, stack in stacks.items()]
