"""What the pairwise papers prove about a model, computed for any model.

`project` finds a sub-model, and `asymptotic_error` what it costs to filter with it. The true state
and a filter's estimate move together as one linear system, whose gain comes from the Riccati
recursion, and whose stationary covariance solves a discrete Lyapunov equation.

`hidden_is_markov` uses the fact that Gaussian vectors are conditionally independent just when their
partial covariance is zero.
"""

from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_discrete_lyapunov
from sklearn.utils.validation import check_is_fitted

from .._core.checks import as_finite, check_choice, check_integer, check_positive
from .._typing import Floats
from ._dimensions import STRUCTURES
from ._estimator import PairwiseKalman
from ._system import System, companion_form

#: The Riccati recursion has converged once no entry changes by more than this, in standard units.
RICCATI_TOL = 1e-12
#: If it has not after this many steps, the filter is taken to have no steady state.
MAX_RICCATI_STEPS = 10_000
#: The relative cut-offs of the pseudo-inverses of the innovations' and the hidden correlations.
INNOVATION_PINV_TOL = 1e-14
HIDDEN_PINV_TOL = 1e-12


def project(correlations: Any, structure: str) -> tuple[float, float, float, float]:
    """The correlations (a, b, c, d) of the sub-model that keeps as many of them as it can.

    "independent_noise" (PGMM-IN) replaces c, "correlated_noise" (HGMM-CN) replaces d by ab, and
    "classic" (HGMM-IN) replaces both, c by ab². "pairwise" (PGMM-CN) changes nothing.

    Parameters
    ----------
    correlations : sequence of four floats
        Those of `stationary_reversible`.
    structure : {"pairwise", "independent_noise", "correlated_noise", "classic"}
        The sub-model.

    Examples
    --------
    >>> project((0.5, 0.5, 0.4, 0.1), "classic")
    (0.5, 0.5, 0.125, 0.25)
    """
    check_choice("structure", structure, *STRUCTURES)
    values = as_finite("correlations", correlations)
    if values.shape != (4,) or abs(values[0]) >= 1:
        raise ValueError(f"correlations must be (a, b, c, d) with |a| < 1; got {correlations!r}.")
    a, b, c, d = map(float, values)
    if structure in ("correlated_noise", "classic"):
        d = a * b
    if structure == "classic":
        c = a * b * b
    elif structure == "independent_noise":
        c = (b * (d - a * b) + d * (b - a * d)) / (1 - a * a)
    return a, b, c, d


def asymptotic_error(true: Any, assumed: Any, *, n_steps: int | None = None) -> float:
    """The long-run mean squared error of the filter of one model on data from another.

    Parameters
    ----------
    true, assumed : PairwiseKalman, or correlations (a, b, c, d)
        Constant models of the same sizes, without controls.
    n_steps : int, optional
        Give the error at this step and not its limit. The paper's figures are for 100.

    Returns
    -------
    float
        Summed over the hidden variables.

    Examples
    --------
    >>> true = (0.325, 0.25, 0.925, 0.025)
    >>> round(asymptotic_error(true, project(true, "classic"), n_steps=100), 3)
    0.998
    >>> round(asymptotic_error(true, true, n_steps=100), 3)
    0.02
    """
    check_integer("n_steps", n_steps, 1, None)
    true_system = _system_of(true)
    assumed_system = _system_of(assumed)
    systems = (true_system, assumed_system)
    if len({(system.n_hidden, system.pair_dim) for system in systems}) > 1:
        raise ValueError("true and assumed must have as many hidden and observed variables.")
    if any(system.horizon > 1 or system.control.size for system in systems):
        raise ValueError("An asymptotic error needs models that are constant and have no controls.")
    joint = _JointSystem(true_system, assumed_system)
    if n_steps is None:
        mean, covariance = joint.stationary_moments()
    else:
        mean, covariance = joint.moments_after(n_steps)
    error = joint.difference(0, true_system.n_hidden)
    return float(np.trace(error @ covariance @ error.T) + np.sum((error @ mean) ** 2))


class _JointSystem:
    """The true state followed by the estimate of a filter that assumes another model."""

    def __init__(self, true: System, assumed: System) -> None:
        self.true = true
        self.assumed = assumed
        self.joint_dim = true.state_dim + assumed.state_dim
        true_step = companion_form(true, 0)
        assumed_step = companion_form(assumed, 0)
        no_noise = np.zeros((assumed.state_dim, assumed.state_dim))
        self.transition = block_diag(true_step.transition, assumed_step.transition)
        self.offset = np.r_[true_step.offset, assumed_step.offset]
        self.noise_cov = block_diag(true_step.noise_cov, no_noise)
        self.initial_mean = np.r_[true.initial_mean, assumed.initial_mean]
        self.initial_cov = block_diag(true.initial_cov, no_noise)

    def difference(self, start: int, stop: int) -> Floats:
        """The matrix that gives the true values of those cells less their estimates."""
        shape = (stop - start, self.joint_dim)
        return np.eye(*shape, k=start) - np.eye(*shape, k=self.true.state_dim + start)

    def updates(self) -> Iterator[tuple[Floats, bool]]:
        """Each step's measurement update as a matrix, and whether it has stopped changing."""
        innovation = self.difference(self.true.n_hidden, self.true.pair_dim)
        no_gain = np.zeros((self.true.state_dim, len(innovation)))
        for gain, converged in _riccati_gains(self.assumed):
            yield np.eye(self.joint_dim) + np.vstack([no_gain, gain]) @ innovation, converged

    def moments_after(self, n_steps: int) -> tuple[Floats, Floats]:
        """The mean and the covariance once the filter has taken in that many rows."""
        mean = self.initial_mean
        covariance = self.initial_cov
        for step, (update, _) in enumerate(islice(self.updates(), n_steps)):
            if step > 0:
                mean = self.transition @ mean + self.offset
                covariance = self.transition @ covariance @ self.transition.T + self.noise_cov
            mean = update @ mean
            covariance = update @ covariance @ update.T
        return mean, covariance

    def stationary_moments(self) -> tuple[Floats, Floats]:
        """The limit of `moments_after`, or a ValueError if there is none to be found."""
        updates = islice(self.updates(), MAX_RICCATI_STEPS)
        update = next((update for update, converged in updates if converged), None)
        if update is not None:
            closed_loop = update @ self.transition
            if np.abs(np.linalg.eigvals(closed_loop)).max() < 1:
                noise_cov = update @ self.noise_cov @ update.T
                covariance = solve_discrete_lyapunov(closed_loop, noise_cov)
                mean = np.linalg.solve(np.eye(self.joint_dim) - closed_loop, update @ self.offset)
                return mean, covariance
        raise ValueError(
            "The true model or the assumed filter is unstable, or on the edge of it, so "
            "the error settles slowly or never. Set n_steps."
        )


def _riccati_gains(system: System) -> Iterator[tuple[Floats, bool]]:
    """The Kalman gain, (state_dim, n_observed), at each complete row, and whether it is steady.

    The covariance is updated in Joseph form, with no term for noise since that is in the state.
    """
    companion = companion_form(system, 0)
    transition = companion.transition
    noise_cov = companion.noise_cov
    observed = slice(system.n_hidden, system.pair_dim)
    identity = np.eye(system.state_dim)
    predicted_cov = system.initial_cov
    while True:
        scale = _scale(predicted_cov)
        observed_scale = scale[observed]
        correlation = predicted_cov[observed, observed] / np.outer(observed_scale, observed_scale)
        precision = np.linalg.pinv(correlation, INNOVATION_PINV_TOL, hermitian=True)
        gain = predicted_cov[:, observed] / observed_scale @ precision / observed_scale
        residual = identity - gain @ identity[observed]
        next_cov = transition @ residual @ predicted_cov @ residual.T @ transition.T + noise_cov
        change = np.abs(next_cov - predicted_cov)
        yield gain, bool(np.all(change <= RICCATI_TOL * np.outer(scale, scale)))
        predicted_cov = next_cov


class MarkovTest(NamedTuple):
    """The result of `hidden_is_markov`, which is true when ``markov`` is.

    Attributes
    ----------
    markov : bool
        Whether the hidden process alone is a Markov chain.
    no_feedback : bool
        Whether, given the hidden state, the observations that it carries tell nothing of the next.
    no_memory : bool
        Whether they tell nothing of the previous one.
    """

    markov: bool
    no_feedback: bool
    no_memory: bool

    def __bool__(self) -> bool:
        return self.markov


def hidden_is_markov(model: Any, *, n_steps: int | None = None, tol: float = 1e-7) -> MarkovTest:
    """Test whether the hidden process of a pairwise model is Markov by itself.

    Either of ``no_feedback`` and ``no_memory`` is enough (Proposition 2 of the correlated-noise
    paper). With one observed variable and one lag, one of them must hold at each step (Proposition
    3). ``markov`` is tested directly, so it is right in any dimension.

    Parameters
    ----------
    model : PairwiseKalman, or correlations (a, b, c, d)
        A fitted or known model.
    n_steps : int, optional
        How many steps, from the initial distribution on. By default all those of a time-varying
        model, and otherwise enough to decide a stationary one.
    tol : float, default=1e-7
        The largest conditional covariance, in standard units, that counts as zero.

    Examples
    --------
    >>> bool(hidden_is_markov((0.5, 0.5, 0.4, 0.25))), bool(hidden_is_markov((0.5, 0.5, 0.4, 0.1)))
    (True, False)
    """
    check_integer("n_steps", n_steps, 3, None)
    check_positive("tol", tol)
    system = _system_of(model)
    if n_steps is None:
        n_steps = system.horizon if system.horizon > 1 else 2 * system.state_dim + 4
    if 1 < system.horizon < n_steps:
        raise ValueError(
            f"n_steps must be at most the {system.horizon} steps that the model covers."
        )
    return MarkovTest(*(bool(value < tol) for value in _max_partial_covariances(system, n_steps)))


def _max_partial_covariances(system: System, n_steps: int) -> Floats:
    """For each field of `MarkovTest`, the largest covariance that should be zero.

    All are in standard units, and given the hidden state of one step. They are between the earlier
    hidden states and the next; the observations that the state carries and the next hidden state;
    and the previous hidden state and those observations.
    """
    n_hidden = system.n_hidden
    carried = np.arange(n_hidden, system.state_dim)
    state_cov = system.initial_cov
    # The covariances of every earlier hidden value with the current state, and their scales.
    past_cov = np.empty((0, system.state_dim))
    past_scale = np.empty(0)
    largest = np.zeros(3)
    for age in range(1, n_steps):
        companion = companion_form(system, age)
        transition = companion.transition
        next_state_cov = transition @ state_cov @ transition.T + companion.noise_cov
        scale = _scale(state_cov)
        if age > 1:  # only a step with another on each side can break the Markov property
            to_next = transition[:n_hidden]
            next_scale = _scale(next_state_cov)[:n_hidden]
            # The covariances of three more vectors with the current state.
            next_cov = to_next @ state_cov
            carried_cov = state_cov[carried]
            previous_cov = past_cov[-n_hidden:]
            hidden_cov = state_cov[:n_hidden, :n_hidden]
            markov = _partial_cov(past_cov @ to_next.T, past_cov, next_cov, hidden_cov)
            feedback = _partial_cov(carried_cov @ to_next.T, carried_cov, next_cov, hidden_cov)
            memory = _partial_cov(previous_cov[:, carried], previous_cov, carried_cov, hidden_cov)
            standardised = [
                markov / np.outer(past_scale, next_scale),
                feedback / np.outer(scale[carried], next_scale),
                memory / np.outer(past_scale[-n_hidden:], scale[carried]),
            ]
            largest = np.maximum(largest, [np.abs(each).max(initial=0) for each in standardised])
        past_cov = np.vstack([past_cov, state_cov[:n_hidden]]) @ transition.T
        past_scale = np.r_[past_scale, scale[:n_hidden]]
        state_cov = next_state_cov
    return largest


def _partial_cov(cross_cov: Floats, left: Floats, right: Floats, hidden_cov: Floats) -> Floats:
    """Condition the covariance between two vectors on the hidden part of the state.

    ``left`` and ``right`` are the covariances of the two with the whole state.
    """
    hidden = np.arange(len(hidden_cov))
    scale = _scale(hidden_cov)
    precision = np.linalg.pinv(hidden_cov / np.outer(scale, scale), HIDDEN_PINV_TOL)
    return cross_cov - left[:, hidden] / scale @ precision @ (right[:, hidden] / scale).T


def _scale(covariance: Floats) -> Floats:
    """The standard deviations, with 1 in place of any that is zero."""
    return np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0))


def _system_of(model: Any) -> System:
    """The system of an estimator, or of the scalar model with the correlations (a, b, c, d)."""
    if not isinstance(model, PairwiseKalman):
        model = PairwiseKalman.from_correlations(*project(model, "pairwise"))
    check_is_fitted(model)
    if model._dlm is not None:
        raise ValueError(
            "This analysis is of pairwise models with even steps and Gaussian noise. Give the "
            "model's matrices to from_state_space, without robust or variance_columns."
        )
    return model._system
