"""The Tobit model: a normal variable censored at 0, matched to a given mean.

The model's mean and standard deviation are those of the censored variable, zeros included. Clipping
a normal with those moments would give zeros far too seldom, and raise the mean.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from ..._typing import Floats

#: The latent mean over the latent standard deviation. Beyond the last, nothing is censored.
_RATIOS = np.linspace(-5, 6, 1101)
#: The moments of max(ratio + z, 0) for a standard normal z.
_MEANS = np.exp(-(_RATIOS**2) / 2) / np.sqrt(2 * np.pi) + _RATIOS * ndtr(_RATIOS)
_STDS = np.sqrt(ndtr(_RATIOS) + _RATIOS * _MEANS - _MEANS**2)
#: A linear model's mean may be negative. It is raised to this many standard deviations.
MIN_MEAN = 0.01
#: Gauss-Legendre quadrature over this many standard deviations on each side.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_REACH = 4.5


def latent_widening(values: Floats) -> float:
    """The latent standard deviation that gives a column its mean and zeros, over the column's."""
    nonzero = np.mean(values > 0)
    if not 0 < nonzero < 1:
        return 1.0
    latent_std = values.mean() / np.interp(ndtri(nonzero), _RATIOS, _MEANS)
    return max(float(latent_std / values.std()), 1.0)


def floored_mean(mean: Floats, std: Floats) -> Floats:
    """The mean of the censored variable."""
    return np.maximum(mean, MIN_MEAN * std)


def latent_normal(mean: Floats, std: Floats, max_widening: Floats) -> tuple[Floats, Floats]:
    """The latent mean and standard deviation.

    The variance is matched too, unless that takes more than the column's own ``max_widening``: a
    mean near 0 would otherwise ask for rare and enormous values.
    """
    mean = floored_mean(mean, std)
    ratio = mean / np.maximum(std, 1e-12 * mean + 1e-300)
    widening = np.minimum(np.interp(ratio, _MEANS / _STDS, 1 / _STDS, right=1.0), max_widening)
    latent_std = std * widening
    ratio /= widening
    latent_mean = latent_std * np.interp(ratio, _MEANS, _RATIOS)
    return np.where(ratio < _MEANS[-1], latent_mean, mean), latent_std


def censored_moments(
    function: Callable[[Floats], Floats], latent_mean: Floats, latent_std: Floats
) -> tuple[Floats, Floats]:
    """The mean and variance of ``function(max(latent, 0))``, for a function that keeps 0 at 0.

    The arguments are vectors, with positive standard deviations. The function gets a matrix.
    """
    threshold = -latent_mean / latent_std
    start = np.maximum(threshold, -_REACH)
    half_length = (np.maximum(start, 0) + _REACH - start) / 2
    normal = start + half_length * (_NODES[:, None] + 1)
    weights = _WEIGHTS[:, None] * np.exp(-(normal**2) / 2)
    weights *= ndtr(-threshold) / weights.sum(axis=0)
    values = function(np.maximum(latent_mean + latent_std * normal, 0))
    mean = np.sum(weights * values, axis=0)
    return mean, np.sum(weights * (values - mean) ** 2, axis=0) + ndtr(threshold) * mean**2
