"""Each sequence's own level and scale, pooled towards the others' by empirical Bayes.

The level is a mean, and the log scale that of a mean absolute change. Each has a normal prior,
fitted by the method of moments. A causal pass takes both from the rows so far, the current one
included, so that the first values of a large series do not enter the model as spikes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._runtime.compilation import kernel
from ..._saving.records import saved
from ..._sequences.packed import Packed
from ..._typing import Booleans, Floats, Integers
from .._protocol import Adjustment, CellScaling
from .._screen import initial_screen, screen_outliers
from .._stage import TrainingSet
from .protocol import AdjustmentStage

#: The log of a mean of m absolute changes has this variance, over m. It is 0.75 for Gaussian
#: white noise, and real changes have heavier tails.
LOG_CHANGE_VARIANCE = 1.5
#: A sequence tells of the prior if it has so many values.
MIN_VALUES = 3
#: A column is a candidate if its levels have this variance, as a multiple of that within a
#: sequence, or if its log scales have this one, which is a factor of 1.4.
MIN_LEVEL_VARIANCE = 0.25
MIN_LOG_SCALE_VARIANCE = 0.11
#: Keeps the effective sample size of a random walk finite.
MAX_AUTOCORRELATION = 0.99


@saved("panel.sums")
class RunningSums(NamedTuple):
    """What a sequence has shown of each column so far."""

    n_values: Floats
    mean: Floats
    change_sum: Floats
    last: Floats
    last_age: Floats

    @classmethod
    def zeros(cls, n_columns: int) -> "RunningSums":
        return cls(*np.zeros((len(cls._fields), n_columns)))


#: That of the screen, and the sums.
State = tuple[Floats, RunningSums]


@saved("impute.sequence_scaler")
@dataclass(frozen=True)
class SequenceScaler(Adjustment):
    """The priors, each of shape (n_columns,). Columns that are not ``active`` pass unchanged."""

    active: Booleans
    #: Within a sequence, at lag 1.
    autocorrelation: Floats
    #: Of the levels, around 0.
    level_variance: Floats
    #: A typical sequence's mean absolute change, the variance of the log of that, and the least.
    typical_change: Floats
    log_scale_variance: Floats
    least_change: Floats
    #: The standard deviation within a typical sequence.
    typical_std: Floats
    #: False if the sensors' noise is given, since it is the same for every sequence.
    rescales: bool
    log_change_variance: float = LOG_CHANGE_VARIANCE

    is_retrospective = True

    @classmethod
    def learn(cls, training: Packed, rescales: bool) -> "SequenceScaler":
        """From data in standard units. The columns whose sequences differ are active."""
        values = training.values
        n_columns = values.shape[1]
        autocorrelation, variances = _within_sequences(training)
        sums = _running_sums(values, training.age, autocorrelation, RunningSums.zeros(n_columns))
        counts, means, change_sums = sums[:, training.bounds[1:] - 1]
        varies = (counts >= MIN_VALUES) & (change_sums > 0)
        n_changes = np.maximum(counts - 1, 1)
        changes = np.where(varies, change_sums / n_changes, 1.0)
        typical_change = np.exp(_mean(np.log(changes), varies))
        relative = changes / typical_change
        typical_variance = _mean(variances / relative**2, varies) + 1e-24
        excess = np.log(relative) ** 2 - LOG_CHANGE_VARIANCE / n_changes
        log_scale_variance = _mean(excess, varies).clip(0)
        excess = means**2 - variances / _effective_count(counts, autocorrelation)
        level_variance = _mean(excess, counts > 0).clip(0)
        differs = level_variance > MIN_LEVEL_VARIANCE * typical_variance
        differs |= rescales & (log_scale_variance > MIN_LOG_SCALE_VARIANCE)
        return cls(
            differs & (varies.sum(axis=0) > 1),
            autocorrelation,
            level_variance,
            typical_change,
            log_scale_variance,
            least_change=np.min(changes, axis=0, where=varies, initial=1.0),
            typical_std=np.sqrt(typical_variance),
            rescales=rescales,
        )

    @property
    def typical_scale(self) -> Floats:
        """What a normalised unit is in a typical sequence."""
        return np.where(self.active & self.rescales, self.typical_std, 1.0)

    def smooth(self, data: Packed) -> CellScaling:
        sums = self._sums(data.values, data.age, self.start())
        final = self._posterior(*sums[:, data.bounds[1:] - 1])
        return CellScaling(*(np.repeat(each, data.lengths, axis=0) for each in final))

    def start(self) -> State:
        return initial_screen(len(self.active)), RunningSums.zeros(len(self.active))

    def filter(self, data: Packed, age: Integers, state: State | None) -> CellScaling:
        return self._posterior(*self._sums(data.values, age, state or self.start()))

    def simulate(self, n_steps: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        level, log_scale = rng.standard_normal((2, len(self.active))) * self.active
        level *= np.sqrt(self.level_variance)
        log_scale *= np.sqrt(self.log_scale_variance) * self.rescales
        return level, self.typical_scale * np.exp(log_scale)

    def _sums(self, rows: Floats, age: Integers, state: State) -> Floats:
        screened = screen_outliers(rows, age, self.typical_change, state[0])
        return _running_sums(screened, age, self.autocorrelation, state[1])

    def _posterior(self, counts: Floats, means: Floats, change_sums: Floats) -> CellScaling:
        n_changes = np.maximum(counts - 1, 0)
        # The least change is one more, so that a sequence that is flat so far has a scale.
        change = (change_sums + self.least_change / 2) / (n_changes + 0.5)
        evidence = n_changes * self.log_scale_variance
        weight = evidence / (evidence + self.log_change_variance)
        std = self.typical_std * (change / self.typical_change) ** weight
        # A level far outside the prior is believed, as it would be under heavy tails.
        prior = np.maximum(self.level_variance, means**2 / 4)
        evidence = prior * _effective_count(counts, self.autocorrelation)
        pooling = np.where(self.active, evidence / (evidence + std**2), 0.0)
        # The scale of the predictive distribution, which is wider for what is unknown of both.
        n_values = np.maximum(counts, 1)
        std *= np.sqrt(1 + 2 * (1 - weight) * self.log_scale_variance + 1 / n_values)
        return CellScaling(
            level=pooling * means,
            scale=np.where(self.active & self.rescales, std, 1.0),
            unseen_variance=np.where(self.active & (counts == 0), self.level_variance, 0.0),
            gain=pooling / n_values,
            seasonal=np.zeros(counts.shape),
            seasonal_scale=np.ones(counts.shape),
        )


@dataclass(frozen=True)
class PanelStage(AdjustmentStage):
    """It does not pay for pieces of one process, or where other columns tell the level."""

    scaler: SequenceScaler | None = None

    name = "levels"

    def propose(self, chosen: TrainingSet, tried: Sequence["PanelStage"]) -> "PanelStage | None":
        if tried or len(chosen.original.lengths) == 1 or chosen.settings.is_one_series:
            return None
        scaler = SequenceScaler.learn(chosen.adjusted, rescales=chosen.settings.noise is None)
        return PanelStage(scaler) if scaler.active.any() else None

    def add_to(self, data: TrainingSet) -> TrainingSet:
        scaler = self.scaler
        assert scaler is not None
        return replace(data, adjustments=(*data.adjustments, lambda _: scaler))


def _mean(values: Floats, chosen: Booleans) -> Floats:
    """Over the chosen sequences of each column; 0 if there is none."""
    return np.sum(values, axis=0, where=chosen) / np.maximum(chosen.sum(axis=0), 1)


def _effective_count(counts: Floats, autocorrelation: Floats) -> Floats:
    """The independent values that would tell as much of the mean of a first-order process."""
    return 1 + np.maximum(counts - 1, 0) * (1 - autocorrelation) / (1 + autocorrelation)


def _within_sequences(packed: Packed) -> tuple[Floats, Floats]:
    """Each column's autocorrelation, and its variance in each sequence."""
    starts = packed.bounds[:-1]
    counts = np.add.reduceat(packed.observed.astype(np.float64), starts)
    means = np.add.reduceat(np.nan_to_num(packed.values), starts) / np.maximum(counts, 1)
    centered = packed.values - np.repeat(means, packed.lengths, axis=0)
    variances = np.add.reduceat(np.nan_to_num(centered) ** 2, starts) / np.maximum(counts - 1, 1)
    standard = centered / np.repeat(np.sqrt(variances) + 1e-12, packed.lengths, axis=0)
    paired = ~np.isnan(np.diff(standard, axis=0)) & (packed.age[1:, None] > 0)
    products = _mean(standard[1:] * standard[:-1], paired)
    squares = _mean(standard[1:] ** 2 + standard[:-1] ** 2, paired) / 2
    return np.clip(products / (squares + 1e-12), 0, MAX_AUTOCORRELATION), variances


@kernel
def _running_sums(
    rows: Floats, age: Integers, autocorrelation: Floats, state: RunningSums
) -> Floats:
    """Of shape (3, n_steps, n_columns): the count, the mean, and the sum of absolute changes.

    A change across a gap is scaled down to one step, by the variogram of a first-order process.
    """
    sums = np.empty((3, len(rows), rows.shape[1]))
    count, mean, change_sum, last, last_age = state
    for t in range(len(rows)):
        for j in range(rows.shape[1]):
            if age[t] == 0:
                count[j] = 0.0
                mean[j] = 0.0
                change_sum[j] = 0.0
            value = rows[t, j]
            if not np.isnan(value):
                if count[j] > 0:
                    change = abs(value - last[j])
                    distance = age[t] - last_age[j]
                    if distance > 1:
                        rho = autocorrelation[j]
                        change *= np.sqrt((1 - rho) / (1 - rho**distance))
                    change_sum[j] += change
                count[j] += 1
                mean[j] += (value - mean[j]) / count[j]
                last[j] = value
                last_age[j] = age[t]
            sums[0, t, j] = count[j]
            sums[1, t, j] = mean[j]
            sums[2, t, j] = change_sum[j]
    return sums
