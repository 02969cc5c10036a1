"""Positive, non-negative and count columns: a Box-Cox scale, with a hurdle at 0."""

from dataclasses import dataclass

import numpy as np
from scipy.special import erf

from ..._runtime.progress import chunks
from ..._saving.records import saved
from ..._stats.scaling import Scaling
from ..._typing import Booleans, Floats, Integers
from .hurdle import Hurdle, learn_log_odds_shift
from .observations import Observations
from .protocol import Context, Samples
from .scales import from_scale, is_intermittent, log_derivative, small_unit, to_scale

#: The rules: no value is negative, none is 0, and each is whole.
NEGATIVE, ZERO, FRACTION = range(3)
#: A linear model's mean may be negative. It is raised to this fraction of what its std implies.
MIN_MEAN = 0.25


@saved("types.nonnegative")
@dataclass(frozen=True)
class NonNegative:
    """All such columns that share a ``scale``. The arrays are of shape (n_columns,).

    Once a negative value is seen, the column is encoded by the straight line that has the scale's
    mean and variance in training. The model's correlations hardly depend on which.
    """

    columns: Integers
    scale: str
    unit: Floats
    is_positive: Booleans
    is_whole: Booleans
    is_intermittent: Booleans
    #: See `learn_log_odds_shift`.
    log_odds_shift: Floats
    #: The largest encoded value in training.
    knee: Floats
    #: The training data's mean and standard deviation, before and after encoding.
    original: Scaling
    encoded: Scaling

    is_monotone = True

    @classmethod
    def learn(
        cls, columns: Integers, scale: str, values: Floats, type_names: list[str]
    ) -> "NonNegative":
        """``values`` has just these columns."""
        unit = np.array([small_unit(_known(column)) for column in values.T])
        encoded = to_scale(scale, values, unit)
        return cls(
            columns,
            scale,
            unit,
            is_positive=np.array(type_names) == "positive",
            is_whole=np.array(type_names) == "count",
            is_intermittent=np.array([is_intermittent(_known(c)) for c in values.T]),
            log_odds_shift=np.array([learn_log_odds_shift(_known(c)) for c in encoded.T]),
            knee=np.fmax.reduce(encoded),
            original=Scaling.learn(values),
            encoded=Scaling.learn(encoded),
        )

    @property
    def width(self) -> int:
        return len(self.columns)

    @property
    def slope(self) -> Floats:
        return self.original.scale / self.encoded.scale

    def violations(self, observations: Observations) -> Booleans:
        values = observations.values
        return np.dstack([values < 0, self.is_positive & (values == 0), values > np.floor(values)])

    def encode(self, context: Context) -> Floats:
        values = context.observations.values
        encoded = to_scale(self.scale, np.abs(values), self.unit)
        is_real = context.violated[..., NEGATIVE]
        if not is_real.any():
            return encoded
        return np.where(is_real, self.encoded.restore(self.original.standardise(values)), encoded)

    def log_jacobian(self, context: Context) -> Floats | float:
        if self.scale == "linear":
            return 0.0
        values = context.observations.values
        logs = log_derivative(self.scale, np.abs(values), self.unit)
        logs = np.where(context.violated[..., NEGATIVE], -np.log(self.slope), logs)
        return np.sum(logs, axis=1, where=~np.isnan(values))

    def moments(self, context: Context, mean: Floats, std: Floats) -> tuple[Floats, Floats]:
        decoded, own_std = self._plausible(mean, std)
        variance = own_std**2
        if self.scale != "linear":
            # The model's std has a margin of safety, which a curve would turn into a biased mean.
            likely_std = np.where(
                self.is_intermittent, own_std, own_std.clip(0, self.encoded.scale)
            )
            decoded, variance = self._curved_moments(decoded, likely_std)
            variance *= (own_std / np.maximum(likely_std, 1e-300)) ** 2
        decoded = np.where(self._stays_positive(context), self._above_zero(decoded), decoded)
        is_real = context.violated[..., NEGATIVE]
        if is_real.any():
            decoded = np.where(is_real, self._along_line(mean), decoded)
            variance = np.where(is_real, (std * self.slope) ** 2, variance)
        return decoded, variance

    def decode(self, context: Context, samples: Samples) -> Floats:
        mean, std = self._plausible(samples.mean[:, None], samples.std[:, None])
        hurdle = Hurdle.matching(mean, std, self.log_odds_shift)
        errors = (samples.values - samples.mean[:, None]) / np.maximum(samples.std[:, None], 1e-300)
        # The calibrated errors owe their peak and tails to the zeros, which the hurdle now models.
        weight = erf(np.maximum(hurdle.threshold, 0) / np.sqrt(2))
        encoded = hurdle.at(weight * errors + (1 - weight) * samples.normal)
        values = from_scale(self.scale, encoded, self.unit, np.maximum(self.knee, mean))
        values = np.where(self._stays_positive(context)[:, None], self._above_zero(values), values)
        is_real = context.violated[:, None, :, NEGATIVE]
        values = np.where(is_real, self._along_line(samples.values), values)
        return np.where(self._stays_whole(context)[:, None], np.rint(values), values)

    def nearest_valid(self, context: Context, mean: Floats) -> Floats:
        return np.where(self._stays_whole(context), np.rint(mean), mean)

    def errors(self, estimate: Floats, truth: Floats) -> Floats:
        return (estimate - truth) / self.original.scale

    def _plausible(self, mean: Floats, std: Floats) -> tuple[Floats, Floats]:
        """Moments that the column could have: a mean near 0 allows no rare and enormous values.

        An intermittent column's variance is at most its own, in proportion to the mean.
        """
        relative_std = np.minimum(std / self.encoded.scale, 1)
        implied = np.where(self.is_intermittent, self.encoded.center * relative_std**2, std)
        mean = np.maximum(mean, MIN_MEAN * implied)
        max_std = self.encoded.scale * np.sqrt(mean / np.maximum(self.encoded.center, 1e-300))
        return mean, np.where(self.is_intermittent, np.minimum(std, max_std), std)

    def _curved_moments(self, mean: Floats, std: Floats) -> tuple[Floats, Floats]:
        """By quadrature, on the cells that are uncertain."""
        decoded = from_scale(self.scale, np.maximum(mean, 0), self.unit, np.inf)
        variance = np.zeros(mean.shape)
        rows, columns = np.nonzero(std > 1e-12 * np.abs(mean))
        for span in chunks("scales", len(rows), 300, most=2**13):
            cells = rows[span], columns[span]
            decoded[cells], variance[cells] = self._integrate(mean[cells], std[cells], cells[1])
        return decoded, variance

    def _integrate(self, mean: Floats, std: Floats, column: Integers) -> tuple[Floats, Floats]:
        knee = np.maximum(self.knee[column], mean)
        hurdle = Hurdle.matching(mean, std, self.log_odds_shift[column])
        unit = self.unit[column]
        return hurdle.moments(lambda encoded: from_scale(self.scale, encoded, unit, knee))

    def _along_line(self, encoded: Floats) -> Floats:
        return self.original.center + (encoded - self.encoded.center) * self.slope

    def _above_zero(self, values: Floats) -> Floats:
        """What censoring left at 0 becomes a thousandth of the column's small unit."""
        return np.where(values > 0, values, self.unit / 1000)

    def _stays_positive(self, context: Context) -> Booleans:
        return self.is_positive & ~context.violated[..., ZERO]

    def _stays_whole(self, context: Context) -> Booleans:
        return self.is_whole & ~context.violated[..., FRACTION]


def _known(values: Floats) -> Floats:
    return values[~np.isnan(values)]
