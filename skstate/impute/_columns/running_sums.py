"""Sums of uncertain non-negative increments: gamma variables, whose shares are beta variables."""

from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, gammaincinv, ndtr

from ..._runtime.compilation import kernel
from ..._typing import Booleans, Floats


class Sums(NamedTuple):
    """The mean and variance of a sum of increments, of shape (n_steps, n_samples)."""

    mean: Floats
    variance: Floats


def bridge_variance(first: Sums, second: Sums) -> Floats:
    """That of the first of two independent Gaussian sums, given their total."""
    return first.variance * (second.variance / (first.variance + second.variance + 1e-300))


def first_fraction(first: Sums, second: Sums) -> tuple[Floats, Floats]:
    """The mean and variance of the first sum's share of both."""
    own = np.maximum(first.mean, 0) + 1e-150
    other = np.maximum(second.mean, 0) + 1e-150
    fraction = 1 / (1 + other / own)  # in a form that no rounding makes fall as the first grows
    # A beta variable's is fraction * (1 - fraction) / (1 + the shape of the whole gamma sum).
    total_variance = first.variance + second.variance
    inverse_concentration = total_variance / (total_variance + (own + other) ** 2)
    return fraction, fraction * (1 - fraction) * inverse_concentration


def gamma_quantile(sums: Sums, normal: Floats) -> Floats:
    """At the level of each standard normal value; see `_beside`."""
    mean = np.maximum(sums.mean, 0)
    shape = np.clip(mean**2 / (sums.variance + 1e-12 * mean**2 + 1e-300), 1e-3, 1e12)
    return _beside(sums.mean, mean * gammaincinv(shape, ndtr(normal)) / shape, normal)


def beta_quantile(mean: Floats, variance: Floats, normal: Floats) -> Floats:
    """At the level of each standard normal value; see `_beside`."""
    max_variance = mean * (1 - mean)
    concentration = np.clip(max_variance / (variance + 1e-9 * max_variance + 1e-300) - 1, 1e-2, 1e9)
    shapes = (np.maximum(each * concentration, 1e-3) for each in (mean, 1 - mean))
    return _beside(mean, betaincinv(*shapes, ndtr(normal)), normal)


def _beside(mean: Floats, quantile: Floats, normal: Floats) -> Floats:
    """Make an interval hold the mean, which a very skewed one would not.

    The mean also stands for the median, whose approximation could fall from step to step.
    """
    below = np.where(normal < 0, np.minimum(quantile, mean), mean)
    return np.where(normal > 0, np.maximum(quantile, mean), below)


@kernel
def sum_runs(
    increments: Floats,
    std: Floats,
    restarts: Booleans,
    counted: Booleans,
    correlation: float,
    carried: Floats,
) -> Floats:
    """The mean and variance of running sums, whose errors are a first-order autoregression.

    ``carried`` has those of the step before, and the sum's covariance with that step's standardised
    error. It is kept up to date.
    """
    sums = np.empty((2, len(increments), increments.shape[1]))
    for t in range(len(increments)):
        for j in range(increments.shape[1]):
            if restarts[t]:
                for i in range(3):
                    carried[i, j] = 0.0
            if counted[t]:
                covariance = correlation * carried[2, j]
                carried[0, j] += increments[t, j]
                carried[1, j] += std[t, j] * (std[t, j] + 2 * covariance)
                carried[2, j] = covariance + std[t, j]
            sums[0, t, j] = carried[0, j]
            sums[1, t, j] = carried[1, j]
    return sums
