"""A hurdle distribution, zero or else a truncated normal, matched to a mean and a variance.

The model's moments are those of a variable that has zeros. Clipping a normal with those moments
would give zeros far too seldom, and raise the mean. So the chance of a zero is that of the censored
normal that has them, as in the Tobit model, with its odds corrected for the column.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_ndtr, ndtr, ndtri

from ..._typing import Floats
from .scales import is_intermittent

#: Thresholds t, and the mean and standard deviation of t + z where that is positive, for a standard
#: normal z. Beyond the last, nothing is censored.
_THRESHOLDS = np.linspace(-5, 6, 1101)
_CHANCES = ndtr(_THRESHOLDS)
_MEANS = _THRESHOLDS + np.exp(-(_THRESHOLDS**2) / 2) / np.sqrt(2 * np.pi) / _CHANCES
_STDS = np.sqrt(1 + _THRESHOLDS * _MEANS - _MEANS**2)
_LOG_ODDS = log_ndtr(_THRESHOLDS) - log_ndtr(-_THRESHOLDS)
#: The mean over the standard deviation of max(t + z, 0).
_RATIOS = _CHANCES * _MEANS / np.sqrt(_CHANCES * (_STDS**2 + (1 - _CHANCES) * _MEANS**2))
#: Gauss-Legendre quadrature over this many standard deviations on each side.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_HALF_RANGE = 4.5


def learn_log_odds_shift(values: Floats) -> float:
    """What gives a cell with the column's own moments the column's own fraction of zeros."""
    nonzero = np.mean(values > 0)
    if not 0 < nonzero < 1:
        return 0.0
    censored_normal = np.interp(values.mean() / values.std(), _RATIOS, _LOG_ODDS)
    shift = float(np.log(nonzero / (1 - nonzero)) - censored_normal)
    # Making rare zeros rarer still would leave the positive part no room for the variance.
    return shift if is_intermittent(values) else min(shift, 0.0)


class Hurdle(NamedTuple):
    """0 if a standard normal z is below ``-threshold``, and otherwise ``center + scale * z``."""

    threshold: Floats
    center: Floats
    scale: Floats

    @classmethod
    def matching(cls, mean: Floats, std: Floats, log_odds_shift: Floats) -> "Hurdle":
        """The variance is matched as far as that leaves no value negative."""
        ratio = mean / np.maximum(std, 1e-12 * mean + 1e-300)
        log_odds = np.interp(ratio, _RATIOS, _LOG_ODDS) + log_odds_shift
        # No fewer values can be positive than if all of those were equal.
        chance = np.maximum(expit(log_odds), ratio**2 / (1 + ratio**2)).clip(*_CHANCES[[0, -1]])
        threshold = ndtri(chance)
        unit_mean = np.interp(threshold, _THRESHOLDS, _MEANS)
        positive_mean = mean / chance
        positive_variance = np.maximum(std**2 / chance - (1 - chance) * positive_mean**2, 0)
        scale = np.sqrt(positive_variance) / np.interp(threshold, _THRESHOLDS, _STDS)
        scale = np.minimum(scale, positive_mean / unit_mean)
        center = positive_mean - scale * (unit_mean - threshold)
        is_censored = ratio < _RATIOS[-1]
        return cls(
            np.where(is_censored, threshold, ratio),
            np.where(is_censored, center, mean),
            np.where(is_censored, scale, std),
        )

    def at(self, normal: Floats) -> Floats:
        """The quantile at the level of a standard normal value."""
        return np.where(normal > -self.threshold, self.center + self.scale * normal, 0.0).clip(0)

    def moments(self, function: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        """The mean and variance of a function that keeps 0 at 0, and takes (n_nodes, n_cells)."""
        start = np.maximum(-self.threshold, -_HALF_RANGE)
        half_length = (np.maximum(start, 0) + _HALF_RANGE - start) / 2
        normal = start + half_length * (_NODES[:, None] + 1)
        weights = _WEIGHTS[:, None] * np.exp(-(normal**2) / 2)
        weights *= ndtr(self.threshold) / weights.sum(axis=0)
        values = function(self.at(normal))
        mean = np.sum(weights * values, axis=0)
        variance = np.sum(weights * (values - mean) ** 2, axis=0)
        return mean, variance + ndtr(-self.threshold) * mean**2
