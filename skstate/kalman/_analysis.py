"""What the pairwise papers prove about a model, computed for any model."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_discrete_lyapunov
from sklearn.utils.validation import check_is_fitted

from .._core.checks import as_finite, check_choice, check_integer, check_positive
from .._typing import Floats, Integers
from ._estimator import PairwiseKalman
from ._parameters import STRUCTURES
from ._system import System, companion


def project(correlations: Any, structure: str) -> tuple[float, float, float, float]:
    """The correlations (a, b, c, d) of the sub-model that keeps as many of them as it can.

    "independent_noise" (PGMM-IN) replaces c, "correlated_noise" (HGMM-CN) replaces d by ab, and
    "classic" (HGMM-IN) replaces both, c by ab². "pairwise" (PGMM-CN) changes nothing.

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
    world, belief = _system_of(true), _system_of(assumed)
    m, n_pair = world.n_hidden, world.transition.shape[2]
    if (m, n_pair) != (belief.n_hidden, belief.transition.shape[2]):
        raise ValueError("true and assumed must have as many hidden and observed variables.")
    if any(system.horizon > 1 or system.control.size for system in (world, belief)):
        raise ValueError("An asymptotic error needs models that are constant and have no controls.")
    (moves, root, drift), (expects, _, bias) = companion(world, 0), companion(belief, 0)
    n, k = len(moves), len(expects)
    # The true state and the filter's estimate move together as one linear system.
    advance, noise = block_diag(moves, expects), block_diag(root.T @ root, np.zeros((k, k)))
    mean = np.r_[world.initial_mean, belief.initial_mean]
    covariance = block_diag(world.initial_root.T @ world.initial_root, np.zeros((k, k)))
    innovation = np.eye(n_pair - m, n + k, m) - np.eye(n_pair - m, n + k, n + m)
    for step, (gain, settled) in enumerate(_gains(belief), start=1):
        update = np.eye(n + k) + np.vstack([np.zeros((n, n_pair - m)), gain]) @ innovation
        if n_steps is None and (settled or step == 10_000):
            joint = update @ advance
            if not settled or np.abs(np.linalg.eigvals(joint)).max() >= 1:
                raise ValueError(
                    "The true model or the assumed filter is unstable, or on the edge of it, so "
                    "the error settles slowly or never. Set n_steps."
                )
            covariance = solve_discrete_lyapunov(joint, update @ noise @ update.T)
            mean = np.linalg.solve(np.eye(n + k) - joint, update @ np.r_[drift, bias])
            break
        if n_steps is None:
            continue
        mean, covariance = update @ mean, update @ covariance @ update.T
        if step == n_steps:
            break
        mean, covariance = (
            advance @ mean + np.r_[drift, bias],
            advance @ covariance @ advance.T + noise,
        )
    error = np.eye(m, n + k) - np.eye(m, n + k, n)
    return float(np.trace(error @ covariance @ error.T) + np.sum((error @ mean) ** 2))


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
    n_steps : int, optional
        How many steps, from the initial law on. By default all those of a time-varying model, and
        otherwise enough to decide a stationary one.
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
    m, n = system.n_hidden, len(system.initial_mean)
    n_steps = n_steps or (system.horizon if system.horizon > 1 else 2 * n + 4)
    if 1 < system.horizon < n_steps:
        raise ValueError(
            f"n_steps must be at most the {system.horizon} steps that the model covers."
        )
    hidden, carried = np.arange(m), np.arange(m, n)
    # `past` holds the covariances of every earlier hidden value with the current state.
    state, past = system.initial_root.T @ system.initial_root, np.empty((0, n))
    spreads, worst = np.empty(0), np.zeros(3)
    for step in range(1, n_steps):
        moves, root, _ = companion(system, step)
        following = moves @ state @ moves.T + root.T @ root
        now, then = _spread(state), _spread(following)[:m]
        ahead = _given_hidden(past @ moves[:m].T, past, moves[:m] @ state, state, hidden)
        feedback = _given_hidden(
            state[carried] @ moves[:m].T, state[carried], moves[:m] @ state, state, hidden
        )
        memory = _given_hidden(past[-m:, carried], past[-m:], state[carried], state, hidden)
        sizes = [
            ahead / np.outer(spreads, then),
            feedback / np.outer(now[carried], then),
            memory / np.outer(spreads[-m:], now[carried]),
        ]
        # Only a step with another on each side can break the Markov property.
        worst = np.maximum(worst, [np.abs(size).max(initial=0) * (step > 1) for size in sizes])
        past, spreads = np.vstack([past, state[:m]]) @ moves.T, np.r_[spreads, now[:m]]
        state = following
    return MarkovTest(*(bool(size < tol) for size in worst))


def _given_hidden(
    between: Floats, left: Floats, right: Floats, state: Floats, hidden: Integers
) -> Floats:
    """Condition the covariance ``between`` two vectors on the hidden part of the state."""
    spread = _spread(state)[hidden]
    inverse = np.linalg.pinv(state[np.ix_(hidden, hidden)] / np.outer(spread, spread), 1e-12)
    return between - left[:, hidden] / spread @ inverse @ (right[:, hidden] / spread).T


def _spread(covariance: Floats) -> Floats:
    return np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0))


def _system_of(model: Any) -> System:
    if not isinstance(model, PairwiseKalman):
        model = PairwiseKalman.from_correlations(*project(model, "pairwise"))
    check_is_fitted(model)
    return model._system


def _gains(system: System) -> Iterator[tuple[Floats, bool]]:
    """The filter's gain at each complete row, and whether it has stopped changing."""
    moves, root, _ = companion(system, 0)
    seen = slice(system.n_hidden, system.transition.shape[2])
    predicted = system.initial_root.T @ system.initial_root
    while True:
        size = _spread(predicted)
        among = predicted[seen, seen] / np.outer(size[seen], size[seen])
        gain = predicted[:, seen] / size[seen] @ np.linalg.pinv(among, 1e-14, True) / size[seen]
        kept = np.eye(len(moves)) - gain @ np.eye(len(moves))[seen]
        following = moves @ kept @ predicted @ kept.T @ moves.T + root.T @ root
        yield gain, bool(np.all(np.abs(following - predicted) <= 1e-12 * np.outer(size, size)))
        predicted = following
