"""Penalised least squares for a stable linear recursion that runs on its own estimates.

For one state with a given pole, the estimate is linear in the regressors filtered by that pole, so
a ridge regression fits it. Blocked cross-validation chooses the pole and the penalty. With several
states, L-BFGS then frees the whole transition, by gradients from the adjoint recursion.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

from .._runtime.compilation import kernel
from .._sequences.packed import Packed
from .._stats.scaling import Scaling
from .._typing import Booleans, Floats, Integers

#: Their time constants grow by about half from one to the next, up to 200 steps.
POLES = np.r_[-0.8, -0.6, -0.4, -0.2, 1 - np.geomspace(1, 0.005, 17)]
#: As fractions of the number of rows, in standard units.
PENALTIES = np.geomspace(1e-6, 10, 15)
N_FOLDS = 5
MAX_ITER = 200
#: The search treats a transition with a slower mode as the worst there is.
MAX_RADIUS = 0.999
#: In standard units. It keeps an exact fit from having no noise.
MIN_ERROR = 1e-12


class Recursion(NamedTuple):
    """``estimate[t] = transition @ estimate[t - 1] + weights @ (regressors[t], 1)``."""

    transition: Floats
    weights: Floats
    #: The covariance of its errors, scaled to those of cross-validation.
    error_cov: Floats


class _Candidate(NamedTuple):
    """One state's fit. The penalty is on ``weights / (1 - abs(pole))``, its steady-state gains."""

    held_out_error: float
    pole: float
    weights: Floats
    #: One for each weight, and the Hessian of the penalised squares in those.
    penalty: Floats
    hessian: Floats


def fit_recursion(regressors: Packed, labels: Floats, starts: Floats, alpha: float) -> Recursion:
    """``labels`` may have gaps. A sequence's first estimate is that row of ``starts``."""
    inputs = Scaling.learn(regressors.values)
    outputs = Scaling.learn(labels)
    design = np.column_stack([inputs.standardise(regressors.values), np.ones(len(labels))])
    targets = outputs.standardise(labels)
    starts = outputs.standardise(starts)
    age = regressors.age
    best = _best_poles(design, targets, starts, age, alpha)
    transition = np.diag([each.pole for each in best])
    weights = np.array([each.weights for each in best])
    if len(best) > 1:
        transition, weights = _couple(best, design, targets, starts, age)

    errors = np.nan_to_num(_run(transition, design @ weights.T, starts, age) - targets)
    n_known = np.count_nonzero(~np.isnan(targets), axis=0)
    covariance = errors.T @ errors / np.sqrt(np.outer(n_known, n_known))
    covariance += MIN_ERROR * np.eye(len(best))
    optimism = [
        np.sqrt(max(each.held_out_error / _training_error(each, design, target, start, age), 1))
        for each, target, start in zip(best, targets.T, starts.T, strict=True)
    ]
    scale = outputs.scale
    transition = transition * scale[:, None] / scale
    slopes = scale[:, None] * weights[:, :-1] / inputs.scale
    offset = scale * weights[:, -1] + outputs.center - transition @ outputs.center
    weights = np.column_stack([slopes, offset - slopes @ inputs.center])
    return Recursion(transition, weights, covariance * np.outer(scale * optimism, scale * optimism))


def _best_poles(
    design: Floats, targets: Floats, starts: Floats, age: Integers, alpha: float
) -> list[_Candidate]:
    first_rows = np.arange(len(age)) - age
    best: dict[int, _Candidate] = {}
    for pole in POLES:
        filtered = _run_pole(pole, design, age)
        rests = targets - pole ** age[:, None] * starts[first_rows]
        for state, rest in enumerate(rests.T):
            candidate = _ridge(pole, filtered, rest, ~np.isnan(rest), alpha)
            if state not in best or candidate.held_out_error < best[state].held_out_error:
                best[state] = candidate
    return list(best.values())


def _ridge(
    pole: float, filtered: Floats, target: Floats, known: Booleans, alpha: float
) -> _Candidate:
    """The last regressor is the constant's, which has next to no penalty."""
    rows = np.flatnonzero(known)
    unit = np.full(filtered.shape[1], 1 - abs(pole))
    unit[-1] *= 1e3
    folds = [
        np.column_stack([filtered[fold] * unit, target[fold]])
        for fold in np.array_split(rows, N_FOLDS)
    ]
    grams = [fold.T @ fold for fold in folds]
    total = np.sum(grams, axis=0)
    alphas = np.array([alpha]) if alpha else PENALTIES * len(rows)
    squares = np.zeros(len(alphas))
    for gram in grams:
        residual = np.vstack([_ridge_path(total - gram, alphas), -np.ones(len(alphas))])
        squares += np.sum(residual * (gram @ residual), axis=0)
    chosen = alphas[[np.argmin(squares)]]
    penalty = chosen / unit**2
    hessian = total[:-1, :-1] / np.outer(unit, unit) + np.diag(penalty)
    weights = _ridge_path(total, chosen)[:, 0] * unit
    return _Candidate(float(squares.min()) / len(rows), pole, weights, penalty, hessian)


def _ridge_path(gram: Floats, alphas: Floats) -> Floats:
    """The coefficients for each penalty, from the Gram matrix of the regressors and the target."""
    eigenvalues, eigenvectors = np.linalg.eigh(gram[:-1, :-1])
    projected = eigenvectors.T @ gram[:-1, -1:]
    return eigenvectors @ (projected / (eigenvalues.clip(0)[:, None] + alphas))


def _training_error(
    fit: _Candidate, design: Floats, target: Floats, start: Floats, age: Integers
) -> float:
    inputs = (design @ fit.weights)[:, None]
    estimates = _run(np.array([[fit.pole]]), inputs, start[:, None].copy(), age)
    return float(np.nanmean((estimates[:, 0] - target) ** 2)) + MIN_ERROR


def _couple(
    best: list[_Candidate], design: Floats, targets: Floats, starts: Floats, age: Integers
) -> tuple[Floats, Floats]:
    """Minimise the states' penalised squares, each over its own, with the whole transition free."""
    n_states = len(best)
    poles = np.array([each.pole for each in best])
    origin = np.hstack([np.diag(poles), [each.weights for each in best]])
    penalty = np.array([np.r_[np.full(n_states, each.penalty[0]), each.penalty] for each in best])
    anchor = np.pad(np.diag(poles), [(0, 0), (0, design.shape[1])])
    importance = 1 / np.array([max(each.held_out_error, 0) + MIN_ERROR for each in best])
    # Coordinates in which the uncoupled problem has a unit Hessian.
    roots = []
    for each, weight in zip(best, importance, strict=True):
        coupling = (len(age) / (1 - abs(each.pole)) ** 2 + each.penalty[0]) * np.eye(n_states)
        eigenvalues, eigenvectors = np.linalg.eigh(weight * block_diag(coupling, each.hessian))
        roots.append(eigenvectors / np.sqrt(eigenvalues.clip(MIN_ERROR * eigenvalues[-1])))
    bases = np.array(roots)
    remaining = Packed(design, np.append(np.flatnonzero(age == 0), len(age))).remaining[::-1].copy()

    def unpack(vector: Floats) -> Floats:
        return origin + np.einsum("ijk,ik->ij", bases, vector.reshape(origin.shape))

    def loss(vector: Floats) -> tuple[float, Floats]:
        parameters = unpack(vector)
        transition, weights = np.hsplit(parameters, [n_states])
        if np.abs(np.linalg.eigvals(transition)).max() > MAX_RADIUS:
            return 10.0 * targets.size, np.zeros(len(vector))
        estimates = _run(transition.copy(), design @ weights.T, starts, age)
        errors = np.nan_to_num(estimates - targets)
        pulls = (importance * errors)[::-1].copy()
        adjoint = _run(transition.T.copy(), pulls, pulls, remaining)[::-1] * (age > 0)[:, None]
        shrinkage = importance[:, None] * penalty * (parameters - anchor)
        gradient = np.hstack([adjoint[1:].T @ estimates[:-1], adjoint.T @ design]) + shrinkage
        value = np.sum(importance * errors**2) + np.sum(shrinkage * (parameters - anchor))
        return float(value) / 2, np.einsum("ijk,ij->ik", bases, gradient).ravel()

    options = {"maxiter": MAX_ITER}
    result = minimize(loss, np.zeros(origin.size), jac=True, method="L-BFGS-B", options=options)
    transition, weights = np.hsplit(unpack(result.x), [n_states])
    return transition.copy(), weights


@kernel
def _run(transition: Floats, inputs: Floats, starts: Floats, age: Integers) -> Floats:
    """The recursion, which at a sequence's first step is that row of ``starts``."""
    estimates = np.empty(inputs.shape)
    for t in range(len(age)):
        for i in range(len(transition)):
            estimates[t, i] = starts[t, i] if age[t] == 0 else inputs[t, i]
            for j in range(len(transition) if age[t] else 0):
                estimates[t, i] += transition[i, j] * estimates[t - 1, j]
    return estimates


@kernel
def _run_pole(pole: float, inputs: Floats, age: Integers) -> Floats:
    """`_run` on each column by itself, from 0."""
    filtered = np.zeros(inputs.shape)
    for t in range(len(age)):
        for j in range(inputs.shape[1] if age[t] else 0):
            filtered[t, j] = pole * filtered[t - 1, j] + inputs[t, j]
    return filtered
