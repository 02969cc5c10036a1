"""The papers' ways of writing a model, turned into named parameters."""

from typing import Any

import numpy as np

from .._core.checks import as_finite, check_covariance
from .._typing import Floats
from ._system import square_root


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
    same, lagged = np.array([[1, b], [b, 1]]), np.array([[a, d], [d, c]])
    if abs(b) >= 1 or np.linalg.eigvalsh(np.block([[same, lagged], [lagged, same]]))[0] < -1e-12:
        raise ValueError(
            f"No process has the correlations (a, b, c, d) = ({a:g}, {b:g}, {c:g}, {d:g}). They "
            "need |b| < 1, (1 + a)(1 + c) >= (b + d)^2 and (1 - a)(1 - c) >= (b - d)^2."
        )
    transition = np.linalg.solve(same, lagged).T
    variances, axes = np.linalg.eigh(same - transition @ lagged)
    noise = (axes * np.where(variances > 1e-14, variances, 0)) @ axes.T
    return {
        "transition": transition,
        "noise_cov": noise,
        "initial_mean": np.zeros(2),
        "initial_cov": same,
    }


def decorrelate(
    transition: Any, feedback: Any, observation: Any, observation_feedback: Any, noise_cov: Any
) -> dict[str, Floats]:
    """Model (15) of the correlated-noise paper in the state-space form, which takes two lags.

    With ``blend = Cov(u, v) @ inv(Var(v))``, the noise ``u - blend @ v`` is independent of v, and
    v is known from the observation equation of the step before.
    """
    names = ("transition", "feedback", "observation", "observation_feedback", "noise_cov")
    values = (transition, feedback, observation, observation_feedback, noise_cov)
    stacks = [np.array(as_finite(n, v), ndmin=3) for n, v in zip(names, values, strict=True)]
    q, m = stacks[2].shape[1:]
    n_steps = max(map(len, stacks))
    for name, stack, shape in zip(
        names, stacks, [(m, m), (m, q), (q, m), (q, q), (m + q,) * 2], strict=True
    ):
        if stack.shape not in [(1, *shape), (n_steps, *shape)]:
            raise ValueError(
                f"{name} must have shape {shape}, or one such for each of {n_steps} steps, to go "
                f"with an observation matrix of shape {(q, m)}; got {stack.shape}."
            )
    f1, f2, h1, h2, noise = (np.broadcast_to(s, (n_steps, *s.shape[1:])) for s in stacks)
    check_covariance("noise_cov", noise)
    spread = np.sqrt(np.diagonal(noise, axis1=1, axis2=2)[:, None, m:])
    spread = np.where(spread > 0, spread, 1.0)
    correlation = noise[:, m:, m:] / spread / spread.transpose(0, 2, 1)
    blend = noise[:, :m, m:] / spread @ np.linalg.pinv(correlation, 1e-13, hermitian=True) / spread
    unexplained = np.concatenate([np.broadcast_to(np.eye(m), f1.shape), -blend], axis=2)
    root = square_root(noise) @ unexplained.transpose(0, 2, 1)
    # The paper's matrices of step n make x[n + 1]; ours make the row that they are indexed by.
    return {
        "transition": np.roll(f1 - blend @ h1, 1, axis=0),
        "feedback": np.roll(np.concatenate([blend, f2 - blend @ h2], axis=2), 1, axis=0),
        "transition_cov": np.roll(root.transpose(0, 2, 1) @ root, 1, axis=0),
        "observation": h1,
        "observation_feedback": np.concatenate([h2, np.zeros_like(h2)], axis=2),
        "observation_cov": noise[:, m:, m:],
    }
