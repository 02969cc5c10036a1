"""Positive, non-negative and count columns: a Box-Cox scale, with a hurdle at 0."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import erf

from ..._runtime.progress import chunks
from ..._saving.records import saved
from ..._stats.scaling import Scaling
from ..._typing import Booleans, Floats, Integers
from .hurdle import Hurdle, learn_log_odds_shift
from .observations import Observations
from .protocol import Context, Samples
from .scales import MAX_VALUE, from_scale, is_intermittent, log_derivative, small_unit, to_scale

#: The rules: no value is negative, none is 0, and each is whole.
NEGATIVE, ZERO, FRACTION = range(3)
#: A linear model's mean may be negative. It is raised to this fraction of what its std implies, or
#: to the second if the column is intermittent, and so may well be 0.
MIN_MEAN = 0.25
MIN_INTERMITTENT_MEAN = 0.05
#: A curve goes on for this many standard deviations beyond the data, which is about its own range.
EXTRAPOLATION_REACH = 4.0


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
    max_encoded: Floats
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
            max_encoded=np.fmax.reduce(encoded),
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
        # Doubt alone, however large, raises no fill above the column's own mean.
        decoded = np.minimum(decoded, np.maximum(mean, self.encoded.center))
        variance = own_std**2
        if self.scale != "linear":
            decoded, variance = self._curved_moments(decoded, own_std, self._knee(context, decoded))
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
        values = from_scale(
            self.scale, encoded, self.unit, self._knee(context, mean[:, 0])[:, None]
        )
        values = np.where(self._stays_positive(context)[:, None], self._above_zero(values), values)
        is_real = context.violated[:, None, :, NEGATIVE]
        values = np.where(is_real, self._along_line(samples.values), values)
        return np.where(self._stays_whole(context)[:, None], np.rint(values), values)

    def nearest_valid(self, context: Context, mean: Floats) -> Floats:
        return np.where(self._stays_whole(context), np.rint(mean), mean)

    def _plausible(self, mean: Floats, std: Floats) -> tuple[Floats, Floats]:
        """Moments that the column could have: a mean near 0 allows no rare and enormous values.

        An intermittent column's variance is at most its own, in proportion to the mean.
        """
        relative_std = np.minimum(std / self.encoded.scale, 1)
        floor = MIN_INTERMITTENT_MEAN * self.encoded.center * relative_std**2
        mean = np.maximum(mean, np.where(self.is_intermittent, floor, MIN_MEAN * std))
        max_std = self.encoded.scale * np.sqrt(mean / np.maximum(self.encoded.center, 1e-300))
        return mean, np.where(self.is_intermittent, np.minimum(std, max_std), std)

    def _knee(self, context: Context, mean: Floats) -> Floats:
        """Where the curve turns straight: at the mean, if that is beyond the training data.

        But it stays within reach of the column's own data, or a wild value in a related column
        would be exponentiated.
        """
        reach = EXTRAPOLATION_REACH * self.encoded.scale
        limit = self.max_encoded + reach
        if (mean > limit).any():
            observations = context.observations
            nearby = np.fmax(np.fmax(observations.previous, observations.following), 0)
            limit = np.maximum(limit, to_scale(self.scale, nearby, self.unit) + reach)
        return np.maximum(self.max_encoded, np.minimum(mean, limit))

    def _curved_moments(self, mean: Floats, std: Floats, knee: Floats) -> tuple[Floats, Floats]:
        """By quadrature, on the cells that are uncertain.

        The model's std has a margin of safety, which a curve would turn into a bias of the mean. So
        no more than the column's own goes into the quadrature.
        """
        likely_std = np.where(self.is_intermittent, std, np.minimum(std, self.encoded.scale))
        decoded = from_scale(self.scale, mean, self.unit, knee)
        variance = np.zeros(mean.shape)
        rows, columns = np.nonzero(likely_std > 1e-12 * mean)
        for span in chunks("scales", len(rows), 300, max_rows=2**13):
            column = columns[span]
            cells = rows[span], column
            hurdle = Hurdle.matching(mean[cells], likely_std[cells], self.log_odds_shift[column])
            curve = partial(from_scale, self.scale, unit=self.unit[column], knee=knee[cells])
            decoded[cells], likely_variance = hurdle.moments(curve)
            decoded_std = np.sqrt(likely_variance) * (std[cells] / likely_std[cells])
            variance[cells] = np.minimum(decoded_std, MAX_VALUE) ** 2
        return decoded, variance

    def _along_line(self, encoded: Floats) -> Floats:
        return self.original.center + (encoded - self.encoded.center) * self.slope

    def _above_zero(self, values: Floats) -> Floats:
        """What censoring left at 0 becomes a tenth of the column's small unit."""
        return np.where(values > 0, values, self.unit / 10)

    def _stays_positive(self, context: Context) -> Booleans:
        return self.is_positive & ~context.violated[..., ZERO]

    def _stays_whole(self, context: Context) -> Booleans:
        return self.is_whole & ~context.violated[..., FRACTION]


def _known(values: Floats) -> Floats:
    return values[~np.isnan(values)]
