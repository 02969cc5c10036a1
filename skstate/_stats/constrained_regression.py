"""Gaussian linear regression from second moments, with a ridge penalty and entries that are held.

This is the M step of every linear Gaussian equation. All variables sit in one vector v, one entry
of which is the constant 1. Moments are those of ``v - center``, so a far-off origin costs no
digits.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._typing import Booleans, Floats, Integers
from .covariances import fit_covariance, free_groups, from_coordinates, to_coordinates

#: The least variance of a noise, and the ridge for each row, in standard units.
FLOOR = 1e-14


@dataclass(frozen=True)
class Equation:
    """``v[targets] = weights @ v + noise``.

    ``weights`` and ``covariance`` have a leading axis of length 1, or one entry for each of several
    bins of rows, in which case what differs between bins must be held.
    """

    weights: Floats
    covariance: Floats


@dataclass(frozen=True)
class Regression:
    """What may be learnt of an equation, and in which units."""

    targets: Integers
    free_weights: Booleans
    free_covariance: Booleans
    constant: int
    center: Floats
    scale: Floats
    #: The weight of the prior, in rows, that pulls each standardised free slope towards 0.
    ridge: float
    #: The least noise variance, times the number of rows, in standard units.
    floor: float

    @cached_property
    def _origin(self) -> Floats:
        """Regressors are centred only if every offset that this would move is free."""
        follows = self.free_weights[self.free_weights.any(axis=1), self.constant].all()
        return self.center * follows

    @cached_property
    def _to_weights(self) -> Floats:
        """The matrix from v to the standardised regressors, and so from their weights to v's."""
        mapping = np.eye(len(self.center))
        mapping[:, self.constant] -= self._origin
        return mapping / self.scale[:, None]

    @property
    def n_parameters(self) -> int:
        return int(self.free_weights.sum() + np.tril(self.free_covariance).sum())

    def update(self, equation: Equation, moments: Floats) -> Equation:
        """The best free weights for the current covariance, then the best covariance for those."""
        if moments[:, self.constant, self.constant].sum() <= 0:
            return equation
        if self.free_weights.any():
            equation = replace(equation, weights=equation.weights + self._step(equation, moments))
        if not self.free_covariance.any():
            return equation
        residuals = self._residuals_about(equation, self.center)
        sample = (residuals @ moments @ residuals.transpose(0, 2, 1)).sum(axis=0)
        spread = self.scale[self.targets]
        # Rounding can leave a sum of squares slightly negative in some direction.
        values, axes = np.linalg.eigh(sample / spread / spread[:, None])
        sample = (axes * np.maximum(values, 0)) @ axes.T * np.outer(spread, spread)
        sample += self._prior_squares(equation) + self.floor * np.diag(spread**2)
        sample = (sample + sample.T) / (2 * moments[:, self.constant, self.constant].sum())
        fitted = fit_covariance(sample, equation.covariance[0], self.free_covariance)
        return replace(equation, covariance=fitted[None])

    def penalty(self, equation: Equation) -> float:
        """What the ridge and the floor take from the log-likelihood."""
        total, spread = 0.0, self.scale[self.targets]
        if self.free_weights.any():
            squares = self._prior_squares(equation) / spread / spread[:, None]
            total += float(np.sum(self._precision(equation).mean(axis=0) * squares))
        for group in free_groups(equation.covariance[0], self.free_covariance):
            standard = (equation.covariance[0] / spread / spread[:, None])[np.ix_(group, group)]
            total += self.floor * float(np.sum(1 / np.maximum(np.linalg.eigvalsh(standard), 1e-30)))
        return total / 2

    def flatten(self, equation: Equation) -> Floats:
        spread = self.scale[self.targets]
        slopes = self._slopes(equation)
        slopes[:, self.constant] = -self._residuals_about(equation, self._origin)[
            0, :, self.constant
        ]
        covariance = to_coordinates(equation.covariance[0], self.free_covariance, spread)
        return np.concatenate([(slopes / spread[:, None])[self.free_weights], covariance])

    def unflatten(self, vector: Floats, like: Equation) -> Equation | None:
        spread, count = self.scale[self.targets], int(self.free_weights.sum())
        change = np.zeros(self.free_weights.shape)
        change[self.free_weights] = (vector - self.flatten(like))[:count]
        weights = like.weights + (change * spread[:, None]) @ self._to_weights * self.free_weights
        if not self.free_covariance.any():
            return Equation(weights, like.covariance)
        covariance = from_coordinates(
            vector[count:], like.covariance[0], self.free_covariance, spread
        )
        return None if covariance is None else Equation(weights, covariance[None])

    def _residuals_about(self, equation: Equation, origin: Floats) -> Floats:
        """The matrices from ``v - origin`` to the noise."""
        residuals = np.eye(len(self.center))[self.targets] - equation.weights
        residuals[:, :, self.constant] += residuals @ origin
        return residuals

    def _slopes(self, equation: Equation) -> Floats:
        slopes = equation.weights[0] * self.free_weights * self.scale
        slopes[:, self.constant] = 0
        return slopes

    def _prior_squares(self, equation: Equation) -> Floats:
        slopes = self._slopes(equation)
        return self.ridge * slopes @ slopes.T

    def _precision(self, equation: Equation) -> Floats:
        spread = self.scale[self.targets]
        values, axes = np.linalg.eigh(equation.covariance / spread / spread[:, None])
        return (axes / np.maximum(values, FLOOR / 10)[:, None]) @ axes.transpose(0, 2, 1)

    def _step(self, equation: Equation, moments: Floats) -> Floats:
        """The change of the weights: a regression of the current residuals."""
        free, spread = self.free_weights, self.scale[self.targets][:, None]
        used = np.flatnonzero(free.any(axis=0))
        regressors, ridge = np.eye(len(self.center))[used], self.ridge * (used != self.constant)
        regressors[:, self.constant] += (self.center - self._origin)[used]
        regressors /= self.scale[used, None]
        gram = regressors @ moments @ regressors.T
        cross = self._residuals_about(equation, self.center) @ moments @ regressors.T / spread
        pull = self._slopes(equation)[:, used] * ridge / spread
        step: Floats = np.zeros((len(free), len(used)))
        if free[:, used].all() and len(equation.covariance) == 1:
            step = _solve(gram.sum(axis=0) + np.diag(ridge), (cross.sum(axis=0) - pull).T).T
        else:  # the rows differ in what they may use, so their noises' correlation matters
            precision = self._precision(equation)
            mean, (i, a) = precision.mean(axis=0), np.nonzero(free[:, used])
            gram = gram.sum(axis=0, keepdims=True) if len(precision) == 1 else gram
            normal = mean[np.ix_(i, i)] * np.diag(ridge)[np.ix_(a, a)]
            for weight, products in zip(precision, gram, strict=True):
                normal += weight[np.ix_(i, i)] * products[np.ix_(a, a)]
            gradient = (precision @ cross).sum(axis=0) - mean @ pull
            step[i, a] = _solve(normal, gradient[i, a][:, None])[:, 0]
        return (step * spread) @ self._to_weights[used] * free


def _solve(matrix: Floats, right: Floats) -> Floats:
    size = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))[:, None]
    return np.linalg.lstsq(matrix / size / size.T, right / size, rcond=1e-15)[0] / size
