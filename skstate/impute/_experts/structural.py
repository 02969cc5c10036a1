"""The safe start: a structural model of each column, on the plain or the log scale.

It needs no held-out rows. Its scale and its season are those of the greatest marginal likelihood.
The sequences of a panel share the ratios of its variances, and each has its own size.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._saving.records import saved
from ..._sequences.packed import Packed, sample_segments
from ..._typing import Floats, Integers
from ...kalman._structural import (
    Filtered,
    StructuralFit,
    StructuralModel,
    StructuralState,
    fit_structural,
)
from .._adjustments.seasons.periodogram import Periodogram
from .._adjustments.seasons.periods import period_of
from .._adjustments.seasons.stage import strongest_period
from .._protocol import CellScaling, Context, Estimate, Expert
from .._screen import initial_screen, screen_outliers
from .._stage import ExpertStage, Learner, Period, TrainingSet
from .._statistics import fading_sums, later_sums, sequence_sizes

#: The longest season that the model holds in its own state, in steps. Longer ones are left to the
#: adjustments, since a step costs the square of the period.
MAX_PERIOD = 12
#: It learns from a sample of about so many cells, within these numbers of steps.
MAX_CELLS = 8000
STEP_RANGE = (200, 2000)


@saved("expert.log_scale")
class LogScale(NamedTuple):
    """The log of the distance from ``zero``, or where that is NaN the plain value.

    Below the ``knee`` the log goes on along its tangent, so that later data may be negative.
    """

    zero: Floats  # (n_columns,)
    knee: Floats  # (n_columns,)

    def forward(self, values: Floats) -> Floats:
        ratio = (values - self.zero) / self.knee
        logs = np.log(np.maximum(ratio, 1)) + np.minimum(ratio, 1)
        return np.where(np.isnan(self.zero), values, logs)

    def backward(self, logs: Floats) -> tuple[Floats, Floats]:
        """The values, and their derivative."""
        is_plain = np.isnan(self.zero)
        if is_plain.all():
            return logs, np.ones(logs.shape)
        slope = self.knee * np.exp(np.clip(logs - 1, 0, 200))
        values = self.zero + slope * np.minimum(logs, 1)
        return np.where(is_plain, logs, values), np.where(is_plain, 1.0, slope)


@saved("expert.structural_state")
class State(NamedTuple):
    """Those of the screen, of each model's filter, and of the two running means of its errors."""

    screen: Floats
    filters: list[StructuralState]
    error_sums: Floats  # (2, 2, n_columns)


@saved("expert.structural")
@dataclass(frozen=True)
class Structural(Expert):
    """Each of the ``models`` serves its ``columns``. The arrays are of shape (n_columns,)."""

    models: tuple[StructuralModel, ...]
    columns: tuple[Integers, ...]
    #: The season of the models that have one, or None if they see the data without its seasons.
    period: Period | None
    is_adjusted: bool
    scale: LogScale
    #: The models' unit on that scale, their mean absolute standardised innovation in training, and
    #: the change by which a causal pass tells a wild value.
    unit: Floats
    typical_error: Floats
    typical_change: Floats
    #: The variance of the sensors, which is a part of the models' white noise.
    sensor_variance: Floats
    #: The weights of the past in the running size of the errors: that of a sequence, and nearby.
    forgetting: tuple[float, float] = (0.99, 0.9)
    #: Each of those starts from the typical size, as if from so many errors.
    prior_counts: tuple[float, float] = (0.3, 0.5)

    name = "structural"

    @property
    def memory(self) -> float:
        return np.inf

    @property
    def step_cost(self) -> float:
        return sum(3.0 * each.system.initial_covariance.size + 200 for each in self.models)

    def smooth(self, data: Packed, context: Context) -> Estimate:
        working = data.with_values(self._working_values(context))
        mean, variance, predicted, predicted_variance = np.empty((4, *data.values.shape))
        for model, columns in zip(self.models, self.columns, strict=True):
            own = model.smooth(working.with_values(working.values[:, columns]))
            mean[:, columns], variance[:, columns] = own[:2]
            predicted[:, columns], predicted_variance[:, columns] = own[2][:2]
        errors = self._errors(working.values, predicted, predicted_variance)
        sums: list[Floats] = [
            fading_sums(errors, context.age, np.zeros((2, len(self.unit))), rate)
            + later_sums(data.with_values(errors), rate)
            for rate in self.forgetting
        ]
        return self._estimate(working.values, mean, variance, sums, context)

    def start(self) -> State:
        n_columns = len(self.unit)
        filters = [model.start() for model in self.models]
        return State(initial_screen(n_columns), filters, np.zeros((2, 2, n_columns)))

    def filter(self, data: Packed, context: Context, state: State | None) -> tuple[Estimate, State]:
        state = state or self.start()
        working = self._working_values(context)
        screened = screen_outliers(working, context.age, self.typical_change, state.screen)
        mean, variance = np.empty((2, *working.shape))
        for model, columns, own in zip(self.models, self.columns, state.filters, strict=True):
            filtered = model.filter(screened[:, columns], context.age, own)
            mean[:, columns], variance[:, columns] = filtered[:2]
        errors = self._errors(screened, mean, variance)
        pairs = zip(state.error_sums, self.forgetting, strict=True)
        sums = [fading_sums(errors, context.age, carried, rate) for carried, rate in pairs]
        return self._estimate(working, mean, variance, sums, context), state

    def attributes(self) -> dict[str, Any]:
        return {"own_period": self.period}

    def _working_values(self, context: Context) -> Floats:
        values = _seen(context.original, context.scaling if self.is_adjusted else None).values
        return self.scale.forward(values) / self.unit

    def _errors(self, working: Floats, mean: Floats, variance: Floats) -> Floats:
        """The absolute innovations, as multiples of the typical; NaN where there is none."""
        errors = np.abs(working - mean) / np.sqrt(variance.clip(1e-300)) / self.typical_error
        return np.where(np.isinf(variance), np.nan, np.minimum(errors, 1e50))

    def _estimate(
        self, working: Floats, mean: Floats, variance: Floats, sums: list[Floats], context: Context
    ) -> Estimate:
        """From the moments of each reading given the others, and the running sums of the errors."""
        (total, weight), (near_total, near_weight) = (each.transpose(1, 0, 2) for each in sums)
        # The typical sequence counts as one more error, on a log scale, since sizes vary so.
        prior, near_prior = self.prior_counts
        size = ((total + prior) / (weight + prior)) ** (weight / (weight + 1))
        volatility = (near_total / size + near_prior) / (near_weight + near_prior)
        is_unseen = np.isinf(variance)
        variance = np.where(
            is_unseen, 1e100, (variance - self.sensor_variance).clip(1e-30) * size**2
        )
        gain = np.where(np.isnan(working), 0.0, variance / (variance + self.sensor_variance))
        mean = mean + gain * np.nan_to_num(working - mean)
        variance = np.where(np.isnan(working), variance, gain * self.sensor_variance)
        mean, slope = self.scale.backward(mean * self.unit)
        std = np.sqrt(variance) * self.unit * slope
        if (scaling := context.scaling) is not None:
            if self.is_adjusted:
                mean = scaling.seasonal + scaling.seasonal_scale * mean
                std = scaling.seasonal_scale * std
            mean = (mean - scaling.level) / scaling.scale
            std = std / scaling.scale
        is_unseen &= np.isnan(working)
        variance = np.where(is_unseen, 1.0, np.minimum(std, 1e100) ** 2)
        return Estimate(np.where(is_unseen, 0.0, mean.clip(-1e100, 1e100)), variance, volatility)


def _seen(original: Packed, scaling: CellScaling | None) -> Packed:
    """Without the seasons of ``scaling``, but with each sequence's level, which the model has."""
    if scaling is None:
        return original
    return original.with_values((original.values - scaling.seasonal) / scaling.seasonal_scale)


class StructuralStage(ExpertStage):
    """Its few parameters are learnt once, from all the rows; the calibration allows for that."""

    expert = Structural
    is_linear = True

    def fit(self, data: TrainingSet) -> Learner[Structural]:
        noise = data.settings.noise
        is_adjusted = any(each.steps > MAX_PERIOD for each in data.periods)
        period = None if is_adjusted else _short_period(data)
        seen = _seen(data.original, data.scaling if is_adjusted else None)
        zeros = None if is_adjusted or noise is not None else data.settings.zeros
        column, scale = _candidate_scales(seen, zeros)
        sample = seen.at(_sample_steps(seen))
        logs = sample.with_values(scale.forward(sample.values[:, column]))
        sizes = np.repeat(sequence_sizes(logs)[0], logs.lengths, axis=0)
        working = logs.with_values(logs.values / sizes)
        periods = [None] if period is None else [None, period.steps]
        fits = [fit_structural(working, each) for each in periods]
        best, has_season = _likeliest(fits, working, scale.backward(logs.values)[1] * sizes, column)

        unit = np.exp(np.log(sizes[:, best]).mean(axis=0))
        sensor = np.zeros(len(unit)) if noise is None else noise.diagonal() / unit**2
        is_clean = data.added_noise is not None
        typical_error = np.full(len(unit), np.sqrt(2 / np.pi))
        models = []
        columns = tuple(np.flatnonzero(has_season == each) for each in np.unique(has_season))
        for own in columns:
            model = fits[has_season[own[0]]].model.take(best[own])
            if not is_clean:
                rows = working.values[:, best[own]]
                typical_error[own] = _typical_error(model.filter(rows, working.age), rows)
            white = np.maximum(model.noise + is_clean * sensor[own], sensor[own])
            models.append(replace(model, noise=white))
        expert = Structural(
            tuple(models),
            columns,
            period if has_season.any() else None,
            is_adjusted,
            LogScale(*(each[best] for each in scale)),
            unit,
            typical_error,
            np.where(data.intermittent, np.inf, 1.0),
            sensor,
        )
        return lambda _: expert


def _candidate_scales(seen: Packed, zeros: Floats | None) -> tuple[Integers, LogScale]:
    """The column and scale of each candidate: all on the plain scale, then the positive on logs."""
    plain = np.full(seen.values.shape[1], np.nan)
    zeros = plain if zeros is None else zeros
    knee = (np.fmin.reduce(seen.values) - zeros) / 2
    logged = np.flatnonzero(knee > 1e-9)
    column = np.append(np.arange(len(plain)), logged)
    return column, LogScale(np.append(plain, zeros[logged]), knee[column])


def _likeliest(
    fits: list[StructuralFit], working: Packed, derivative: Floats, column: Integers
) -> tuple[Integers, Integers]:
    """For each column, the candidate and the fit under which its own values are likeliest."""
    variance = fits[0].model.filter(working.values, working.age).variance
    log_jacobian = -np.sum(np.log(derivative), axis=0, where=np.isfinite(working.values + variance))
    evidence = np.array([fit.log_evidence for fit in fits]) + log_jacobian
    order = np.lexsort((-evidence.max(axis=0), column))
    best = order[np.unique(column[order], return_index=True)[1]]
    return best, evidence[:, best].argmax(axis=0)


def _sample_steps(packed: Packed) -> Integers:
    """A few long stretches, and more of them if the emptiest column has few cells in those."""
    n_steps = int(np.clip(MAX_CELLS // packed.values.shape[1], *STEP_RANGE))
    share = np.maximum(packed.observed.mean(axis=0).min(), 0.25)
    return sample_segments(packed, int(n_steps / share), count=3)


def _typical_error(filtered: Filtered, rows: Floats) -> Floats:
    errors = np.abs(rows - filtered.mean) / np.sqrt(filtered.variance.clip(1e-300))
    counted = np.isfinite(errors + filtered.variance)
    return (np.sum(errors, axis=0, where=counted) + np.sqrt(2 / np.pi)) / (counted.sum(axis=0) + 1)


def _short_period(data: TrainingSet) -> Period | None:
    """That of the adjustments, or else the calendar's, or else one that the data shows."""
    seasons = data.settings.seasons
    if data.periods or seasons.given is not None:
        return max(data.periods, default=None, key=lambda each: each.steps)
    if seasons.calendar:
        return seasons.calendar[0] if seasons.calendar[0].steps <= MAX_PERIOD else None
    # A hint will do, since the marginal likelihood has the last word.
    found = strongest_period(Periodogram(data.original), MAX_PERIOD, min_evidence=0)
    return None if found is None else period_of(found)
