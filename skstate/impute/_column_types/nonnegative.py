"""Positive, non-negative and count columns: a Box-Cox scale, censored at 0."""

from dataclasses import dataclass

import numpy as np
from scipy.special import erf

from ..._runtime.progress import chunks
from ..._saving.records import saved
from ..._stats.scaling import Scaling
from ..._typing import Booleans, Floats, Integers
from .censoring import censored_moments, floored_mean, latent_normal, latent_widening
from .observations import Observations
from .protocol import Context, Samples
from .scales import from_scale, log_derivative, small_unit, to_scale

#: The rules: no value is negative, none is 0, and each is whole.
NEGATIVE, ZERO, FRACTION = range(3)
#: A column with this fraction of zeros is intermittent.
MIN_ZEROS = 0.2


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
    #: See `latent_widening`.
    max_widening: Floats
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
            is_intermittent=np.array([np.mean(_known(c) == 0) >= MIN_ZEROS for c in values.T]),
            max_widening=np.array([latent_widening(_known(column)) for column in encoded.T]),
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
        if self.scale == "linear":
            decoded = floored_mean(mean, std)
            variance = std**2
        else:
            likely_std = self._likely_std(mean, std)
            decoded, variance = self._curved_moments(mean, likely_std)
            margin = std / np.maximum(likely_std, 1e-300)
            variance *= np.where(self.is_intermittent, 1, margin**2)
        decoded = np.where(self._stays_positive(context), self._above_zero(decoded), decoded)
        is_real = context.violated[..., NEGATIVE]
        if is_real.any():
            decoded = np.where(is_real, self._along_line(mean), decoded)
            variance = np.where(is_real, (std * self.slope) ** 2, variance)
        return decoded, variance

    def decode(self, context: Context, samples: Samples) -> Floats:
        mean = samples.mean[:, None]
        std = samples.std[:, None]
        deviations = samples.values - mean
        if self.scale != "linear":
            likely_std = np.where(self.is_intermittent, self._likely_std(mean, std), std)
            deviations *= likely_std / np.maximum(std, 1e-300)
            std = likely_std
        latent_mean, latent_std = latent_normal(mean, std, self.max_widening)
        # The calibrated errors owe their peak and tails to the zeros, which censoring now models.
        uncensored = erf(np.maximum(latent_mean, 0) / np.maximum(latent_std, 1e-300) / np.sqrt(2))
        errors = uncensored * deviations + (1 - uncensored) * std * samples.normal
        latent = latent_mean + errors * (latent_std / np.maximum(std, 1e-300))
        knee = np.maximum(self.knee, mean)
        values = from_scale(self.scale, np.maximum(latent, 0), self.unit, knee)
        values = np.where(self._stays_positive(context)[:, None], self._above_zero(values), values)
        is_real = context.violated[:, None, :, NEGATIVE]
        values = np.where(is_real, self._along_line(samples.values), values)
        return np.where(self._stays_whole(context)[:, None], np.rint(values), values)

    def nearest_valid(self, context: Context, mean: Floats) -> Floats:
        return np.where(self._stays_whole(context), np.rint(mean), mean)

    def errors(self, estimate: Floats, truth: Floats) -> Floats:
        return (estimate - truth) / self.original.scale

    def _likely_std(self, mean: Floats, std: Floats) -> Floats:
        """At most the column's own, or more in proportion where the mean is above the usual.

        The model's has a margin of safety, which a curved scale would turn into a bias of the mean.
        """
        wetter = np.where(self.is_intermittent, mean / np.maximum(self.encoded.center, 1e-300), 1)
        return np.minimum(std, self.encoded.scale * np.sqrt(np.maximum(wetter, 1)))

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
        return censored_moments(
            lambda encoded: from_scale(self.scale, encoded, self.unit[column], knee),
            *latent_normal(mean, std, self.max_widening[column]),
        )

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
