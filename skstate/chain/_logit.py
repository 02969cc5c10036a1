"""Transitions that follow covariates, by a multinomial logit for each row of the matrix.

With u a step's covariates less their centre, the transition from i to j is in proportion to
``transition[i, j] * exp(weights[i, j] @ u)``. Staying is the reference, so ``weights[i, i]`` is 0.

The M step is one step of Newton's method, whose gradient and Hessian are sums over the steps. Its
length is log(1 + R) / R, with R the most that it could change any log odds. That never lowers a
logistic likelihood (Bach 2010), so EM stays monotone without a second pass through the data.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._runtime.compilation import inplace_kernel
from .._typing import Booleans, Floats
from ._trellis import safe_log

WEIGHTS = "transition_weights"
#: The precision of the weights' Gaussian prior, in standard units. It keeps them finite where a
#: covariate foretells a transition without fail.
RIDGE = 0.01
#: No possible transition is less probable, so that none is lost to underflow.
MIN_PROBABILITY = 1e-200
#: Covariates are clipped to this distance from their centre, so that no log odds are infinite.
MAX_COVARIATE = 1e100
#: Directions of relatively less curvature, such as a row's common factor, are left alone.
RCOND = 1e-12


@dataclass(frozen=True)
class LogitTransitions:
    """See `Transitions`."""

    #: (n_states, n_states), at the centre; and (n_states, n_states, n_covariates).
    transition: Floats
    weights: Floats
    #: (n_steps, n_covariates), less their centre.
    covariates: Floats

    def matrices(self, span: slice) -> Floats:
        covariates = self.covariates[span].clip(-MAX_COVARIATE, MAX_COVARIATE)
        matrices = np.empty((len(covariates), *self.transition.shape))
        weights = np.ascontiguousarray(self.weights)
        _shifted_logits(safe_log(self.transition).copy(), weights, covariates, matrices)
        _normalise(self.transition > 0, np.exp(matrices, out=matrices))
        return matrices

    def statistics(self, span: slice, matrices: Floats, joint: Floats) -> dict[str, Floats]:
        """The gradient and minus the Hessian in each row's (intercept, weights) for each target."""
        n_steps, n_states, _ = matrices.shape
        design = np.column_stack([np.ones(n_steps), self.covariates[span]])
        size = design.shape[1]
        residuals = np.empty(matrices.shape)
        covariances = np.empty((n_steps, n_states, n_states, n_states))
        _multinomial_moments(matrices, joint, residuals, covariances)
        products = (design[:, :, None] * design[:, None]).reshape(n_steps, -1)
        hessian = covariances.reshape(n_steps, -1).T @ products
        hessian = hessian.reshape(*covariances.shape[1:], size, size).transpose(0, 1, 3, 2, 4)
        gradient = residuals.reshape(n_steps, -1).T @ design
        return {
            "logit_gradient": gradient.reshape(n_states, n_states, size),
            "logit_hessian": hessian,
        }


@dataclass(frozen=True)
class LogitLearner:
    """Learns the weights, and with them the matrix at the centre; otherwise as `SimplexLearner`."""

    free: Booleans
    free_transition: Booleans
    #: The count of each free transition in one more step, at the centre.
    pseudocount: float
    #: (n_covariates,): their standard deviations, and their greatest distances from the centre.
    scale: Floats
    reach: Floats

    @classmethod
    def prepare(
        cls, covariates: Floats, free: dict[str, Booleans], pseudocount: float
    ) -> "LogitLearner":
        """``covariates`` are less their centre."""
        scale = covariates.std(axis=0)
        reach = np.abs(covariates).max(axis=0)
        scale = np.where(scale > 1e-12 * reach, scale, np.where(reach > 0, reach, 1.0))
        return cls(free[WEIGHTS], free["transition"], pseudocount, scale, reach)

    @property
    def n_parameters(self) -> int:
        return int(self.free.sum())

    def penalty(self, weights: Floats) -> float:
        return RIDGE * float(np.sum((weights * self.scale)[self.free] ** 2)) / 2

    def flatten(self, weights: Floats) -> Floats:
        return (weights * self.scale)[self.free]

    def unflatten(self, vector: Floats, like: Floats) -> Floats:
        weights = like.copy()
        weights[self.free] = vector / np.broadcast_to(self.scale, like.shape)[self.free]
        return weights

    def step(self, params: dict[str, Floats], statistics: dict[str, Floats]) -> dict[str, Floats]:
        """The "transition" and the weights after one damped step of Newton's method."""
        transition = params["transition"].copy()
        weights = params[WEIGHTS].copy()
        units = np.append(1, self.scale)
        for i, row in enumerate(transition):
            gradient = statistics["logit_gradient"][i] / units
            hessian = statistics["logit_hessian"][i] / units[:, None, None] / units
            counts = self.pseudocount * self.free_transition[i]
            gradient[:, 0] += counts - counts.sum() * row
            hessian[:, 0, :, 0] += counts.sum() * (np.diag(row) - np.outer(row, row))
            gradient[:, 1:] -= RIDGE * weights[i] * self.scale
            free = np.column_stack([self.free_transition[i], self.free[i]])
            ridge = np.where(np.nonzero(free)[1] > 0, RIDGE, 0.0)
            change = np.zeros(free.shape)
            curvature = hessian[free][:, free] + np.diag(ridge)
            change[free] = np.linalg.lstsq(curvature, gradient[free], rcond=RCOND)[0]
            change /= units
            largest = (np.abs(change[:, None] - change) @ np.append(1, self.reach)).max()
            if largest > 0:
                change *= np.log1p(largest) / largest
                weights[i] += change[:, 1:]
                if self.free_transition[i].any():
                    row *= np.exp(change[:, 0] - change[:, 0].max())
                    row /= row.sum()
        return {"transition": transition, WEIGHTS: weights}


def update_chain(
    learners: dict[str, Any], params: dict[str, Floats], statistics: dict[str, Floats]
) -> dict[str, Floats]:
    """The M step of a chain's parameters, by their `SimplexLearner` or `LogitLearner`.

    A start has only counts, and so leaves the weights as they are.
    """
    updated = {
        name: params[name] if name == WEIGHTS else learner.update(params[name], statistics[name])
        for name, learner in learners.items()
    }
    if "logit_gradient" in statistics:
        updated |= learners[WEIGHTS].step(params, statistics)
    return updated


def restrict_free(free: dict[str, Booleans], given: dict[str, Floats]) -> Booleans:
    """The weights that are learnt: not those of staying, nor of an impossible transition."""
    transition = free["transition"]
    possible = given["transition"] > 0 if "transition" in given else np.ones_like(transition)
    if (transition.any(axis=1) & (possible & ~transition).any(axis=1)).any():
        raise ValueError(
            "With transition_columns, fixed must hold whole rows of transition, apart from zeros."
        )
    return free[WEIGHTS] & (possible & ~np.eye(len(transition), dtype=bool))[..., None]


def check_weights(name: str, value: Floats, shape: tuple[int, ...]) -> Floats:
    """Those in ``init``. With one covariate they need no last axis."""
    if (*value.shape, 1) == shape:
        value = value[..., None]
    if value.shape != shape:
        raise ValueError(
            f"{name} must have shape {shape}: from each state, to each, for each of "
            f"transition_columns; got {value.shape}."
        )
    return value


@inplace_kernel
def _shifted_logits(
    log_transition: Floats, weights: Floats, covariates: Floats, out: Floats
) -> None:
    """Less the largest of each row."""
    n_states = len(log_transition)
    for t in range(len(out)):
        for i in range(n_states):
            largest = -np.inf
            for j in range(n_states):
                logit = log_transition[i, j]
                for k in range(covariates.shape[1]):
                    logit += weights[i, j, k] * covariates[t, k]
                out[t, i, j] = logit
                largest = max(largest, logit)
            for j in range(n_states):
                out[t, i, j] -= largest


@inplace_kernel
def _normalise(possible: Booleans, matrices: Floats) -> None:
    for t in range(len(matrices)):
        for i in range(len(possible)):
            total = 0.0
            for j in range(len(possible)):
                total += matrices[t, i, j]
            for j in range(len(possible)):
                matrices[t, i, j] = max(matrices[t, i, j] / total, MIN_PROBABILITY * possible[i, j])


@inplace_kernel
def _multinomial_moments(
    matrices: Floats, joint: Floats, residuals: Floats, covariances: Floats
) -> None:
    """For each step and origin: the expected counts less those predicted, and their covariance."""
    n_states = matrices.shape[1]
    for t in range(len(matrices)):
        for i in range(n_states):
            count = 0.0
            for j in range(n_states):
                count += joint[t, i, j]
            for j in range(n_states):
                predicted = count * matrices[t, i, j]
                residuals[t, i, j] = joint[t, i, j] - predicted
                for k in range(n_states):
                    covariances[t, i, j, k] = predicted * ((j == k) - matrices[t, i, k])
