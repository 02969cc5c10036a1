"""One polynomial for the whole catalog's dynamics, so that local fits need only correct it.

It carries the dynamics into regions that the catalog has not visited.
"""

from dataclasses import dataclass

import numpy as np
from sklearn.preprocessing import PolynomialFeatures

from .._typing import Floats, Integers

#: A higher degree must divide the squared error by this much, or it would only follow noise.
GAIN = 10.0
MOST_TERMS = 100


@dataclass(frozen=True)
class Trend:
    """Term ``k`` is ``prod(point ** powers[k])``, with the weights ``weights[k]``."""

    powers: Integers
    weights: Floats

    @classmethod
    def learn(cls, points: Floats, following: Floats) -> "Trend":
        every, best, least = len(points) // 20_000 + 1, None, np.inf
        points, following = points[::every], following[::every]
        for degree in (1, 2, 3):
            powers = PolynomialFeatures(degree).fit(points[:1]).powers_
            if best is not None and len(powers) > min(MOST_TERMS, len(points) // 20):
                break
            terms = _terms(points, powers)
            weights = np.linalg.lstsq(terms, following, rcond=1e-6)[0]
            error = float(np.mean((following - terms @ weights) ** 2))
            if best is None or GAIN * error < least:
                best, least = cls(powers, weights), error
        assert best is not None
        return best

    def value(self, points: Floats) -> Floats:
        return _terms(points, self.powers) @ self.weights

    def slopes(self, points: Floats) -> Floats:
        """Of shape (points, columns, coordinates)."""
        lowered = (np.maximum(self.powers - unit, 0) for unit in np.eye(points.shape[1], dtype=int))
        parts = [
            _terms(points, low) * own @ self.weights
            for low, own in zip(lowered, self.powers.T, strict=True)
        ]
        return np.stack(parts, axis=2)


def _terms(points: Floats, powers: Integers) -> Floats:
    terms = np.ones((len(points), len(powers)))
    for coordinate, exponents in zip(points.T, powers.T, strict=True):
        terms *= np.vander(coordinate, 4, increasing=True)[:, exponents]
    return terms
