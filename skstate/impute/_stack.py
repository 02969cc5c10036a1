"""The stacked model: base models, their weights, and the calibrated error of the result."""

from dataclasses import dataclass

import numpy as np

from .._analog.model import simulate
from .._core.continuous import Moments, variances
from .._runtime.progress import chunks
from .._saving.records import saved
from .._sequences.packed import Packed
from .._typing import Booleans, Floats
from ._base_models import AnalogSmoother, BaseModels, BasePredictions, OnlineBaseModels, Query
from ._column_types import Samples
from ._meta_model import MetaModel

#: Stacking works on about so many cells at a time, to bound its memory.
CHUNK_CELLS = 2**16
#: Errors double at about 1.7 times this distance beyond the training range, in standard units.
EXTRAPOLATION_SCALE = 2.0


@saved("impute.denoiser")
@dataclass(frozen=True)
class Denoiser:
    """For observed cells whose noise is unknown: a Wiener gain towards the denoised estimate."""

    #: (n_columns,): the gain, and the variance that is left.
    gain: Floats
    variance: Floats

    def apply(self, values: Floats, target: Floats | None) -> Floats:
        """Far from the training data the target is no guide, so no cell moves over three sigma."""
        correction = 0.0 if target is None else self.gain * (target - values)
        limit = 3 * np.sqrt(self.variance / (1 - self.gain))
        return values + np.clip(correction, -limit, limit)


@saved("impute.stack")
@dataclass(frozen=True)
class Stack:
    """An imputer's `Model`. ``filtering`` also serves the last row of any sequence."""

    base: BaseModels
    smoothing: MetaModel
    filtering: MetaModel
    denoiser: Denoiser
    #: (2, n_columns): the minimum and the maximum in training.
    training_range: Floats
    #: Whether validation could tell how well observed cells are denoised.
    stacks_observed: bool
    #: See `StackSettings`.
    intermittent: Booleans | None = None
    #: Whether a fill beyond the training range widens the whole row, as an observed value does.
    fills_widen_row: bool = True

    @property
    def noise(self) -> Floats | None:
        return self.base.linear.noise

    @property
    def step_cost(self) -> float:
        return self.base.models[-1].step_cost

    def moments(self, packed: Packed, causal: bool, full: bool) -> Moments:
        predictions = self.base.predict(packed, Query(causal, full))
        mean, covariance = self.mean_and_covariance(predictions, _is_filtered(packed, causal))
        log_density = predictions.log_density
        if log_density is None:  # the linear smoother runs no filter
            log_density = self.base.linear.predict(packed, Query(causal=True)).log_density
        assert log_density is not None
        return Moments(mean, covariance, log_density)

    def point_estimate(self, packed: Packed, causal: bool) -> tuple[Floats, Floats]:
        predictions = self.base.predict(packed, Query(causal))
        return self._mean_and_std(predictions, _is_filtered(packed, causal))

    def quantiles(self, packed: Packed, causal: bool, normal: Floats) -> Samples:
        mean, std = self.point_estimate(packed, causal)
        errors = self._standard_errors(normal[None, :, None], packed, _is_filtered(packed, causal))
        values = mean[:, None] + std[:, None] * errors
        normal = np.broadcast_to(normal[:, None], values.shape)
        return Samples(mean, std, values, normal, are_paths=False)

    def draw(self, packed: Packed, n_draws: int, rng: np.random.Generator) -> Samples:
        """A Gaussian copula: the reference's posterior, with the calibrated marginals."""
        predictions = self.base.predict(packed, Query(causal=False, n_draws=n_draws, rng=rng))
        filtered = _is_filtered(packed, causal=False)
        mean, std = self._mean_and_std(predictions, filtered)
        reference_std = np.sqrt(np.maximum(predictions.reference_covariance, 1e-300))
        deviations = predictions.reference.deviations
        assert deviations is not None
        normal = deviations / reference_std[:, None]
        values = mean[:, None] + std[:, None] * self._standard_errors(normal, packed, filtered)
        return Samples(mean, std, values, normal, are_paths=True)

    def observation_variance(self) -> Floats:
        if self.noise is None:
            return np.zeros(self.base.linear.n_columns)
        return self.noise.diagonal()

    def simulate(self, n_steps: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        analog = self.base.find(AnalogSmoother)
        if analog is None:
            return self.base.linear.simulate(n_steps, rng)
        noise = np.diag(self.denoiser.variance + 1e-30) if self.noise is None else self.noise
        return simulate(analog.refined.catalog, noise, n_steps, rng)

    def online_filter(self) -> "OnlineStack":
        return OnlineStack(self)

    def mean_and_covariance(
        self, predictions: BasePredictions, filtered: Booleans
    ) -> tuple[Floats, Floats]:
        """The calibrated variances, with the reference's correlations if it gave any."""
        mean, std = self._mean_and_std(predictions, filtered)
        reference = predictions.reference_covariance
        if reference.ndim == 2:
            return mean, std**2
        factor = std / np.sqrt(np.maximum(variances(reference), 1e-300))
        covariance = reference * (factor[:, None] * factor[:, :, None]).clip(max=1e300)
        columns = np.arange(mean.shape[1])
        covariance[:, columns, columns] = std**2
        return mean, covariance

    def _mean_and_std(
        self, predictions: BasePredictions, filtered: Booleans
    ) -> tuple[Floats, Floats]:
        """``filtered`` marks the rows that had no later ones to use."""
        n_steps, n_columns = predictions.values.shape
        mean, std = np.empty((2, n_steps, n_columns))
        for span in chunks("weights", n_steps, 1, max_rows=CHUNK_CELLS // n_columns):
            mean[span], std[span] = self._stack_chunk(predictions.part(span), filtered[span])
        return mean, std.clip(max=1e100, out=std)  # which keeps its square finite

    def _stack_chunk(
        self, predictions: BasePredictions, filtered: Booleans
    ) -> tuple[Floats, Floats]:
        observed = ~np.isnan(predictions.values)
        mean = predictions.reference_mean.copy()
        variance = variances(predictions.reference_covariance)
        if self.noise is None:
            denoised = self.denoiser.apply(predictions.values, predictions.denoised)
            mean = np.where(observed, denoised, mean)
            variance = np.where(observed, self.denoiser.variance, variance)
        std = np.sqrt(variance)
        stacked = ~observed | self.stacks_observed
        for meta, causal in [(self.smoothing, False), (self.filtering, True)]:
            chosen = stacked & (filtered == causal)[:, None]
            if chosen.any():
                cells = predictions.cells(chosen, causal)
                mean[chosen], std[chosen] = meta.predict(cells, self.base.estimates)
        if self.intermittent is not None:
            # Held-out errors in a dry spell say little of the rare jumps, which the reference has
            # seen. Their variance is in proportion to the mean's height above the resting level.
            resting = np.minimum(self.training_range[0], -1e-9)
            floor = np.sqrt(variance * np.maximum(1 - mean / resting, 0))
            std = np.where(self.intermittent, np.maximum(std, floor), std)
        return mean, std * np.where(stacked, self._extrapolation_factor(mean, observed), 1)

    def _extrapolation_factor(self, mean: Floats, observed: Booleans) -> Floats:
        """Validation never left the training range, so errors beyond grow with the distance."""
        minimum, maximum = self.training_range
        distance = np.maximum(minimum - mean, mean - maximum).clip(0)
        shared = (distance * (observed | self.fills_widen_row)).max(axis=1, keepdims=True)
        return np.hypot(1, np.maximum(distance, shared) / EXTRAPOLATION_SCALE)

    def _standard_errors(self, normal: Floats, packed: Packed, filtered: Booleans) -> Floats:
        """From standard normal values of shape (n_steps, n_draws, n_columns) to the errors'."""
        errors = np.where(
            filtered[:, None, None],
            self.filtering.errors.standard_error(normal),
            self.smoothing.errors.standard_error(normal),
        )
        stacked = ~packed.observed | self.stacks_observed
        return np.where(stacked[:, None], errors, normal)


@saved("impute.online_stack")
class OnlineStack:
    """The causal stack, a step at a time."""

    def __init__(self, stack: Stack) -> None:
        self.stack = stack
        self.base = OnlineBaseModels(stack.base)

    def restart(self) -> None:
        self.base.restart()

    def step(self, row: Floats) -> tuple[Floats, Floats, float]:
        predictions = self.base.step(row)
        mean, covariance = self.stack.mean_and_covariance(predictions, np.ones(1, bool))
        log_density = predictions.log_density
        assert log_density is not None
        return mean[0], covariance[0], float(log_density[0])


def _is_filtered(packed: Packed, causal: bool) -> Booleans:
    return (packed.remaining == 0) | causal
