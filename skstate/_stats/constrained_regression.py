"""Multivariate ridge regression from second moments, in which any entries may be fixed.

This is the M step of every linear Gaussian equation. All n variables sit in one vector v, one entry
of which is the constant 1. ``moments``, of shape (n_bins, n, n), is the sum of the outer products
of ``v - center`` over each bin of rows, so that a far-off origin costs no digits.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._typing import Booleans, Floats, Integers
from .covariances import fit_covariance, free_groups, from_coordinates, to_coordinates

#: The smallest variance of a noise, and the ridge for each row, in standard units.
VARIANCE_FLOOR = 1e-14
#: Keeps the floor's penalty finite for a singular covariance, in standard units.
MIN_EIGENVALUE = 1e-30
#: The normal equations ignore singular values below this fraction of the largest, as rounding.
RANK_TOLERANCE = 1e-15


@dataclass(frozen=True)
class Equation:
    """``v[targets] = weights @ v + noise``.

    The leading axis of each field has length 1, or one entry for each bin of rows, in which case
    what differs between bins must be fixed.
    """

    #: (1 or n_bins, n_targets, n)
    weights: Floats
    #: (1 or n_bins, n_targets, n_targets): of the noise.
    covariance: Floats


@dataclass(frozen=True)
class ConstrainedRegression:
    """Which entries of an `Equation` are learnt, in which units, and under which prior."""

    #: (n_targets,): their positions in v.
    targets: Integers
    #: (n_targets, n)
    free_weights: Booleans
    #: (n_targets, n_targets)
    free_covariance: Booleans
    #: The position of the constant in v.
    constant: int
    #: (n,) each: the standard units of v.
    center: Floats
    scale: Floats
    #: The weight of the prior, in rows, that pulls each standardised free slope towards 0.
    ridge: float
    #: The smallest noise variance, times the number of rows, in standard units.
    floor: float

    @property
    def n_parameters(self) -> int:
        """The number of free entries, counting each symmetric pair once."""
        return int(self.free_weights.sum() + np.tril(self.free_covariance).sum())

    def update(self, equation: Equation, moments: Floats) -> Equation:
        """The best free weights for the current covariance, then the best covariance for those."""
        n_rows = moments[:, self.constant, self.constant].sum()
        if n_rows <= 0:
            return equation
        if self.free_weights.any():
            weights = equation.weights + self._weight_step(equation, moments)
            equation = replace(equation, weights=weights)
        if not self.free_covariance.any():
            return equation
        scatter = self._residual_scatter(equation, moments)
        sample_cov = (scatter + scatter.T) / (2 * n_rows)
        covariance = fit_covariance(sample_cov, equation.covariance[0], self.free_covariance)
        return replace(equation, covariance=covariance[None])

    def penalty(self, equation: Equation) -> float:
        """What the ridge and the floor subtract from the log-likelihood."""
        total = 0.0
        if self.free_weights.any():
            scatter = self._standardise(self._ridge_scatter(equation))
            total += float(np.sum(self._precision(equation).mean(axis=0) * scatter))
        covariance = equation.covariance[0]
        for group in free_groups(covariance, self.free_covariance):
            block = self._standardise(covariance)[np.ix_(group, group)]
            eigenvalues = np.maximum(np.linalg.eigvalsh(block), MIN_EIGENVALUE)
            total += self.floor * float(np.sum(1 / eigenvalues))
        return total / 2

    def flatten(self, equation: Equation) -> Floats:
        """The free weights in standard units, then the coordinates of the covariance."""
        scale = self._target_scale
        weights = self._free_slopes(equation)
        weights[:, self.constant] = -self._residual_map(equation, self._origin)[0, :, self.constant]
        coordinates = to_coordinates(equation.covariance[0], self.free_covariance, scale)
        return np.concatenate([(weights / scale[:, None])[self.free_weights], coordinates])

    def unflatten(self, vector: Floats, like: Equation) -> Equation | None:
        """The inverse of `flatten`, with the fixed entries of ``like``; None if it is invalid."""
        scale = self._target_scale
        n_weights = int(self.free_weights.sum())
        step = np.zeros(self.free_weights.shape)
        step[self.free_weights] = (vector - self.flatten(like))[:n_weights]
        weights = like.weights + (step * scale[:, None]) @ self._standardiser * self.free_weights
        if not self.free_covariance.any():
            return Equation(weights, like.covariance)
        coordinates = vector[n_weights:]
        covariance = from_coordinates(coordinates, like.covariance[0], self.free_covariance, scale)
        if covariance is None:
            return None
        return Equation(weights, covariance[None])

    @cached_property
    def _target_scale(self) -> Floats:
        return self.scale[self.targets]

    @cached_property
    def _origin(self) -> Floats:
        """Regressors are centred only if every intercept that this would move is free."""
        learnt_targets = self.free_weights.any(axis=1)
        if self.free_weights[learnt_targets, self.constant].all():
            return self.center
        return np.zeros(len(self.center))

    @cached_property
    def _standardiser(self) -> Floats:
        """The matrix from v to the standardised regressors, and so from their weights to v's."""
        matrix = np.eye(len(self.center))
        matrix[:, self.constant] -= self._origin
        return matrix / self.scale[:, None]

    def _standardise(self, covariance: Floats) -> Floats:
        """A covariance of the targets, in standard units."""
        return covariance / self._target_scale / self._target_scale[:, None]

    def _residual_map(self, equation: Equation, origin: Floats) -> Floats:
        """The matrices from ``v - origin`` to the noise, shaped like the weights."""
        matrices = np.eye(len(self.center))[self.targets] - equation.weights
        matrices[:, :, self.constant] += matrices @ origin
        return matrices

    def _free_slopes(self, equation: Equation) -> Floats:
        """The free weights of the standardised regressors; zero elsewhere and for the constant."""
        slopes = equation.weights[0] * self.free_weights * self.scale
        slopes[:, self.constant] = 0
        return slopes

    def _ridge_scatter(self, equation: Equation) -> Floats:
        """What the ridge adds to the residuals' sum of squares and products."""
        slopes = self._free_slopes(equation)
        return self.ridge * slopes @ slopes.T

    def _residual_scatter(self, equation: Equation, moments: Floats) -> Floats:
        """The residuals' sum of squares and products, with those of the ridge and the floor."""
        scale = self._target_scale
        residual_map = self._residual_map(equation, self.center)
        scatter = (residual_map @ moments @ residual_map.transpose(0, 2, 1)).sum(axis=0)
        # Rounding can leave a sum of squares slightly negative in some direction.
        eigenvalues, axes = np.linalg.eigh(self._standardise(scatter))
        scatter = (axes * np.maximum(eigenvalues, 0)) @ axes.T * np.outer(scale, scale)
        scatter += self._ridge_scatter(equation) + self.floor * np.diag(scale**2)
        return scatter

    def _precision(self, equation: Equation) -> Floats:
        """The inverse of each standardised noise covariance, kept finite if that is singular."""
        eigenvalues, axes = np.linalg.eigh(self._standardise(equation.covariance))
        return (axes / np.maximum(eigenvalues, VARIANCE_FLOOR / 10)[:, None]) @ axes.transpose(
            0, 2, 1
        )

    def _weight_step(self, equation: Equation, moments: Floats) -> Floats:
        """The change of the weights: a regression of the current residuals, in standard units."""
        scale = self._target_scale[:, None]
        used = np.flatnonzero(self.free_weights.any(axis=0))
        free = self.free_weights[:, used]
        ridge = np.where(used == self.constant, 0.0, self.ridge)

        regressor_map = np.eye(len(self.center))[used]
        regressor_map[:, self.constant] += (self.center - self._origin)[used]
        regressor_map /= self.scale[used, None]
        gram = regressor_map @ moments @ regressor_map.T
        cross = self._residual_map(equation, self.center) @ moments @ regressor_map.T / scale
        shrinkage = self._free_slopes(equation)[:, used] * ridge / scale

        if free.all() and len(equation.covariance) == 1:
            gradient = cross.sum(axis=0) - shrinkage
            step = _solve_normal_equations(gram.sum(axis=0) + np.diag(ridge), gradient.T).T
        else:
            precision = self._precision(equation)
            step = _generalised_least_squares(free, precision, gram, cross, ridge, shrinkage)
        return (step * scale) @ self._standardiser[used] * self.free_weights


def _generalised_least_squares(
    free: Booleans, precision: Floats, gram: Floats, cross: Floats, ridge: Floats, shrinkage: Floats
) -> Floats:
    """Solve for all ``free`` weights jointly, as in seemingly unrelated regressions.

    The precision of the noise no longer cancels once the targets differ in the regressors that they
    may use, or the bins in their noise. For each bin, ``gram`` has the regressors' products with
    each other, and ``cross`` the residuals' with them. ``shrinkage`` is the ridge's gradient.
    """
    targets, regressors = np.nonzero(free)
    by_target = np.ix_(targets, targets)
    by_regressor = np.ix_(regressors, regressors)
    mean_precision = precision.mean(axis=0)
    if len(precision) == 1:
        gram = gram.sum(axis=0, keepdims=True)

    information = mean_precision[by_target] * np.diag(ridge)[by_regressor]
    for bin_precision, bin_gram in zip(precision, gram, strict=True):
        information += bin_precision[by_target] * bin_gram[by_regressor]
    gradient = (precision @ cross).sum(axis=0) - mean_precision @ shrinkage

    solution = _solve_normal_equations(information, gradient[targets, regressors][:, None])
    step = np.zeros(free.shape)
    step[targets, regressors] = solution[:, 0]
    return step


def _solve_normal_equations(matrix: Floats, right: Floats) -> Floats:
    """Least squares after scaling to a unit diagonal, so that the rank does not depend on units."""
    scale = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))[:, None]
    solution = np.linalg.lstsq(matrix / scale / scale.T, right / scale, rcond=RANK_TOLERANCE)[0]
    return solution / scale
