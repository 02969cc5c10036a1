"""Polynomial regression of the next row on the delay vector, over the whole catalog.

Local regressions need only correct this trend, and it carries the dynamics into regions that the
catalog has not visited.
"""

from dataclasses import dataclass

import numpy as np
from sklearn.preprocessing import PolynomialFeatures

from .._saving.records import saved
from .._typing import Floats, Integers

MAX_DEGREE = 3
#: A higher degree must divide the squared error by this much, or it would only follow noise.
MIN_ERROR_RATIO = 10.0
#: It may also have no more than so many terms, with at least so many points for each.
MAX_TERMS = 100
MIN_POINTS_PER_TERM = 20
#: The points are subsampled to no more than this many.
MAX_POINTS = 20_000
#: Least squares ignores singular values below this fraction of the largest.
SINGULAR_CUTOFF = 1e-6


@saved("analog.polynomial")
@dataclass(frozen=True)
class PolynomialTrend:
    """The sum over ``k`` of ``prod(point ** powers[k]) * coefficients[k]``."""

    #: (n_terms, n_coordinates)
    powers: Integers
    #: (n_terms, n_features)
    coefficients: Floats

    @classmethod
    def learn(cls, points: Floats, next_rows: Floats) -> "PolynomialTrend":
        """Fit by least squares, with a degree above 1 only where that clearly pays."""
        stride = len(points) // MAX_POINTS + 1
        points = points[::stride]
        next_rows = next_rows[::stride]
        max_terms = min(MAX_TERMS, len(points) // MIN_POINTS_PER_TERM)
        best = None
        best_mse = np.inf
        for degree in range(1, MAX_DEGREE + 1):
            powers = PolynomialFeatures(degree).fit(points[:1]).powers_
            if best is not None and len(powers) > max_terms:
                break
            monomials = _monomials(points, powers)
            coefficients = np.linalg.lstsq(monomials, next_rows, rcond=SINGULAR_CUTOFF)[0]
            mse = float(np.mean((next_rows - monomials @ coefficients) ** 2))
            if best is None or MIN_ERROR_RATIO * mse < best_mse:
                best = cls(powers, coefficients)
                best_mse = mse
        assert best is not None
        return best

    def predict(self, points: Floats) -> Floats:
        """The next row after each point, of shape (n_points, n_features)."""
        return _monomials(points, self.powers) @ self.coefficients

    def jacobian(self, points: Floats) -> Floats:
        """The derivatives of `predict`, of shape (n_points, n_features, n_coordinates)."""
        units = np.eye(points.shape[1], dtype=int)
        derivatives = []
        for unit, exponents in zip(units, self.powers.T, strict=True):
            lowered_powers = np.maximum(self.powers - unit, 0)
            derivatives.append((_monomials(points, lowered_powers) * exponents) @ self.coefficients)
        return np.stack(derivatives, axis=2)


def _monomials(points: Floats, powers: Integers) -> Floats:
    """Each term at each point, of shape (n_points, n_terms)."""
    monomials = np.ones((len(points), len(powers)))
    for coordinate, exponents in zip(points.T, powers.T, strict=True):
        monomials *= np.vander(coordinate, MAX_DEGREE + 1, increasing=True)[:, exponents]
    return monomials
