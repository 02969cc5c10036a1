"""Categories, by a linear probability model on their indicator columns."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ..._saving.records import saved
from ..._typing import Booleans, Floats, Integers
from .nonnegative import NonNegative
from .observations import Observations
from .protocol import Context, Samples


@saved("types.flags")
@dataclass(frozen=True)
class Flags:
    """All the columns of 0 and 1. The mean is the probability of 1.

    One that shows any other value is from then on the count column that ``counts`` makes of it.
    """

    counts: NonNegative

    is_monotone = True
    is_intermittent = True

    @classmethod
    def learn(cls, columns: Integers, values: Floats) -> "Flags":
        """``values`` has just these columns."""
        return cls(NonNegative.learn(columns, "linear", values, ["count"] * len(columns)))

    @property
    def columns(self) -> Integers:
        return self.counts.columns

    @property
    def width(self) -> int:
        return self.counts.width

    @property
    def slope(self) -> Floats:
        return self.counts.slope

    def violations(self, observations: Observations) -> Booleans:
        return np.dstack([self.counts.violations(observations), observations.values > 1])

    def encode(self, context: Context) -> Floats:
        return context.observations.values

    def log_jacobian(self, context: Context) -> float:
        return 0.0

    def moments(self, context: Context, mean: Floats, std: Floats) -> tuple[Floats, Floats]:
        probability = _probability(context, mean)
        count_mean, count_variance = self.counts.moments(context, mean, std)
        is_count = context.violated.any(axis=2)
        return (
            np.where(is_count, count_mean, probability),
            np.where(is_count, count_variance, probability * (1 - probability)),
        )

    def decode(self, context: Context, samples: Samples) -> Floats:
        probability = _probability(context, samples.mean)[:, None]
        flags = np.where(ndtr(-samples.normal) < probability, 1.0, 0.0)
        is_count = context.violated[:, None].any(axis=3)
        return np.where(is_count, self.counts.decode(context, samples), flags)

    def nearest_valid(self, context: Context, mean: Floats) -> Floats:
        return self.counts.nearest_valid(context, mean)


def _probability(context: Context, mean: Floats) -> Floats:
    values = context.observations.values
    return np.where(np.isnan(values), mean.clip(0, 1), values)


@saved("types.category")
@dataclass(frozen=True)
class Category:
    """One column of ``levels``, which are sorted. Each but the first has an indicator.

    An average of levels means nothing, so the likeliest level stands for the mean and the median.
    A level that training never saw counts as unknown.
    """

    columns: Integers
    levels: Floats
    frequencies: Floats

    is_monotone = False
    is_intermittent = True

    @classmethod
    def learn(cls, column: int, values: Floats) -> "Category":
        """``values`` has just that column."""
        levels, counts = np.unique(values[~np.isnan(values)], return_counts=True)
        return cls(np.array([column]), levels, counts / counts.sum())

    @property
    def width(self) -> int:
        return max(len(self.levels) - 1, 1)

    @property
    def slope(self) -> Floats:
        return np.ones(1)

    def violations(self, observations: Observations) -> Booleans:
        return np.zeros((*observations.values.shape, 1), bool)

    def encode(self, context: Context) -> Floats:
        indicators = context.observations.values == self.levels
        known = indicators.any(axis=1, keepdims=True)
        return np.where(known, indicators[:, -self.width :], np.nan)

    def log_jacobian(self, context: Context) -> float:
        return 0.0

    def moments(self, context: Context, mean: Floats, std: Floats) -> tuple[Floats, Floats]:
        probabilities = self._probabilities(context, mean)
        likeliest = self.levels[probabilities.argmax(axis=1), None]
        variance = np.sum(probabilities * (self.levels - likeliest) ** 2, axis=1, keepdims=True)
        return self._unless_observed(context, likeliest), variance

    def decode(self, context: Context, samples: Samples) -> Floats:
        """Invert the distribution function. The last indicator's draws make a path persist."""
        probabilities = self._probabilities(context, samples.mean)
        thresholds = np.cumsum(probabilities, axis=1)[:, None, :-1]
        normal = samples.normal[..., -1]
        places = np.sum(ndtr(normal)[..., None] > thresholds, axis=2)
        if not samples.are_paths:  # an interval holds the fill
            likeliest = probabilities.argmax(axis=1)[:, None]
            places = np.where(normal <= 0, np.minimum(places, likeliest), places)
            places = np.where(normal >= 0, np.maximum(places, likeliest), places)
        return self._unless_observed(context, self.levels[places])[..., None]

    def nearest_valid(self, context: Context, mean: Floats) -> Floats:
        return mean

    def errors(self, estimate: Floats, truth: Floats) -> Floats:
        """A wrong level counts so that guessing by the frequencies has a mean square of 2."""
        gini = max(1 - float(self.frequencies @ self.frequencies), 1e-3)
        return np.where(estimate == truth, 0.0, np.sqrt(2 / gini))

    def _probabilities(self, context: Context, mean: Floats) -> Floats:
        """Of shape (n_steps, n_levels)."""
        indicators = self.encode(context)
        others = np.where(np.isnan(indicators), mean, indicators)[:, : len(self.levels) - 1]
        probabilities = np.column_stack([1 - others.sum(axis=1), others]).clip(0)
        return probabilities / probabilities.sum(axis=1, keepdims=True)

    @staticmethod
    def _unless_observed(context: Context, levels: Floats) -> Floats:
        values = context.observations.values
        return np.where(np.isnan(values), levels, values)
