"""The predictive distributions behind `Forecast.quantile`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import ndtr, ndtri, stdtr

from .._saving.records import saved
from .._typing import Booleans, Floats

#: A mixture over the scales of Student's t has so many nodes, between these log variances.
N_SCALES = 160
LOG_VARIANCE_RANGE = (-4.0, 28.0)
#: Where a distribution is kept as a table: at levels from 2e-4 to 0.9998, and the usual ones.
_UPPER_SCORES = np.union1d(np.arange(0.25, 3.6, 0.25), ndtri([0.75, 0.9, 0.95, 0.975, 0.99, 0.999]))
QUANTILE_SCORES = np.r_[-_UPPER_SCORES[::-1], 0, _UPPER_SCORES]
_SIGN_BIT = np.int64(-(2**63))


class Predictive(Protocol):
    """That of each future observation."""

    def quantile(self, q: float) -> Floats:
        """Of shape (n_sequences, n_steps, n_features)."""


def invert_cdf(cdf: Callable[[Floats], Floats], q: float, shape: tuple[int, ...]) -> Floats:
    """The least floats at which ``cdf`` reaches q, or NaN where it is NaN.

    The bisection is over the floats' own order, so it needs no bracket, and finds a jump exactly.
    """
    largest = np.array(1e300).view(np.int64)
    lower = np.full(shape, -largest)
    upper = np.full(shape, largest)
    with np.errstate(all="ignore"):
        for _ in range(64):
            middle = (lower >> 1) + (upper >> 1) + (lower & upper & 1)
            probabilities = cdf(_as_floats(middle))
            reached = probabilities >= q
            upper = np.where(reached, middle, upper)
            lower = np.where(reached, lower, middle)
    return np.where(np.isnan(probabilities), np.nan, _as_floats(upper))


def _as_floats(ranks: np.ndarray) -> Floats:
    """From a float's place in the order of all floats."""
    return np.where(ranks < 0, -ranks | _SIGN_BIT, ranks).view(np.float64)


def mixture_quantile(
    q: float, weights: Floats, centers: Floats, scales: Floats, freedom: Floats | None = None
) -> Floats:
    """Of Gaussians, or of Student's t. The arrays broadcast, with the components last."""

    def cdf(values: Floats) -> Floats:
        scores = (values[..., None] - centers) / np.maximum(scales, 1e-300)
        return np.sum(weights * (ndtr(scores) if freedom is None else stdtr(freedom, scores)), -1)

    return invert_cdf(cdf, q, np.broadcast_shapes(weights.shape, centers.shape, scales.shape)[:-1])


@saved("predictive.noisy_signal")
@dataclass(frozen=True)
class NoisySignal:
    """A Gaussian signal, plus a noise that is Student's t unless it has no ``freedom``."""

    mean: Floats
    variance: Floats
    #: (n_features,) each.
    squared_scale: Floats | float = 0.0
    freedom: Floats | None = None

    def quantile(self, q: float) -> Floats:
        if self.freedom is None:
            return self.mean + ndtri(q) * np.sqrt(self.variance + self.squared_scale)
        logs = np.linspace(*LOG_VARIANCE_RANGE, N_SCALES)
        weights = np.exp(-self.freedom[:, None] / 2 * (logs + np.exp(-logs) - 1))
        weights /= weights.sum(axis=1, keepdims=True)
        noise = np.multiply.outer(self.squared_scale, np.exp(logs))
        scales = np.sqrt(self.variance[..., None] + noise)
        return mixture_quantile(q, weights, self.mean[..., None], scales)


@saved("predictive.table")
@dataclass(frozen=True)
class QuantileTable:
    """Quantiles at some normal scores, and straight lines between those."""

    scores: Floats
    #: (n_sequences, n_steps, n_scores, n_features)
    values: Floats
    #: (n_features,): those that have no values in between, and (2, n_features): their bounds.
    is_discrete: Booleans
    bounds: Floats

    def quantile(self, q: float) -> Floats:
        score = np.clip(ndtri(q), self.scores[0], self.scores[-1])
        place = int(np.clip(np.searchsorted(self.scores, score), 1, len(self.scores) - 1))
        fraction = (score - self.scores[place - 1]) / (self.scores[place] - self.scores[place - 1])
        below = self.values[:, :, place - 1]
        above = self.values[:, :, place]
        nearest = above if fraction > 0.5 else below
        return np.where(self.is_discrete, nearest, below + fraction * (above - below)).clip(
            *self.bounds
        )
