"""The analog hidden Markov model, bent by an autoregression to meet the edges of each gap."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._analog.catalog import CatalogSettings, build_catalog, decorrelation_time
from ..._analog.completion import count_analogs, excluded_state_ranges, usable_steps
from ..._analog.matcher import TrainingMatcher
from ..._analog.model import simulate
from ..._analog.refined_model import (
    ROUGH_FORECAST_MSE,
    ROUGH_MAX_STATES,
    AnalogEstimates,
    OnlineRefinedFilter,
    RefinedAnalog,
)
from ..._analog.training_matches import cells_in_training
from ..._autoregression.lags import max_candidate_lag
from ..._autoregression.learning import fit_var
from ..._saving.records import saved
from ..._sequences.packed import Packed, sample_segments
from ..._typing import Booleans, Floats
from .._holdout import Fold
from .._protocol import Context, Estimate, Expert
from .._stage import ExpertStage, Learner, TrainingSet
from .._statistics import fading_sums, later_sums, mean_from_sums, nugget_range

#: The first candidate is the nearest to a state of so many numbers.
TYPICAL_WIDTH = 6
#: How the data departs from the analog estimate is learnt from so many training rows, a sixth of
#: them if the catalog is rough, as an autoregression on these lags.
RESIDUAL_ROWS = 1800
RESIDUAL_LAGS = np.array([1, 2, 3, 5, 10, 20])
#: An observed cell always keeps a tenth of its own value.
MAX_DENOISING_GAIN = 0.9


@saved("impute.denoiser")
@dataclass(frozen=True)
class Denoiser:
    """For observed cells whose noise is unknown: a Wiener gain towards the analog estimate."""

    #: (n_columns,): the gain, and the variance that is left.
    gain: Floats
    variance: Floats

    def apply(self, values: Floats, target: Floats | None) -> Floats:
        """Far from the training data the target is no guide, so no cell moves over three sigma."""
        correction = 0.0 if target is None else self.gain * (target - values)
        limit = 3 * np.sqrt(self.variance / (1 - self.gain))
        return values + np.clip(correction, -limit, limit)


@saved("expert.analog_state")
class AnalogState(NamedTuple):
    filter: OnlineRefinedFilter
    surprisal_sums: Floats  # (2, 1)


@saved("expert.analog")
@dataclass(frozen=True)
class Analog(Expert):
    """Where the rows are unlike any in the catalog, its estimate gives way to the linear one."""

    refined: RefinedAnalog
    settings: CatalogSettings
    denoiser: Denoiser
    #: That begins where the running mean of the surprisal, with this weight on its past, exceeds
    #: this multiple of the usual.
    forgetting: float = 0.9
    max_surprisal: float = 1.5

    name = "analog"
    needs = ("linear",)
    parameters = ("n_neighbors", "sigma", "n_lags", "kernel")
    is_generative = True

    @property
    def memory(self) -> float:
        return np.inf  # pruning draws by a step's place in its sequence

    @property
    def step_cost(self) -> float:
        return self.refined.catalog.step_cost

    def smooth(self, data: Packed, context: Context) -> Estimate:
        found = self.refined.estimates(data, False, context.original)
        surprisal = found.surprisal[:, None]
        sums = fading_sums(surprisal, context.age, np.zeros((2, 1)), self.forgetting)
        sums += later_sums(data.with_values(surprisal), self.forgetting)
        mean = found.state
        if found.corrected is not None:
            mean = np.where(context.is_filtered[:, None], mean, found.corrected)
        return self._estimate(mean, found, sums, data, context)

    def start(self) -> AnalogState:
        return AnalogState(OnlineRefinedFilter(self.refined), np.zeros((2, 1)))

    def filter(
        self, data: Packed, context: Context, state: AnalogState | None
    ) -> tuple[Estimate, AnalogState | None]:
        if state is None:
            found = self.refined.estimates(data, True, context.original)
        else:
            found = state.filter.step(data.values[0], context.original.values[0], True)
        carried = np.zeros((2, 1)) if state is None else state.surprisal_sums
        sums = fading_sums(found.surprisal[:, None], context.age, carried, self.forgetting)
        return self._estimate(found.state, found, sums, data, context), state

    def _estimate(
        self, mean: Floats, found: AnalogEstimates, sums: Floats, data: Packed, context: Context
    ) -> Estimate:
        """The truth need not be a catalog state, so the catalog's own error joins the variance."""
        linear = context.estimates["linear"]
        trust = np.maximum(mean_from_sums(sums) / self.max_surprisal, 1) ** -2
        own_variance = found.variance + self.refined.catalog.forecast_mse
        variance = linear.variance * (
            1 - trust * linear.variance / (linear.variance + own_variance)
        )
        denoising = None
        if self.refined.noise is None and context.request.observed_too:
            shift = np.nan_to_num(self.denoiser.apply(data.values, found.state) - data.values)
            denoising = shift, self.denoiser.variance
        mean = linear.mean + trust * (mean - linear.mean)
        return Estimate(mean, variance, log_density=found.log_density, denoising=denoising)

    def simulate(self, n_steps: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        noise = self.refined.noise
        noise = np.diag(self.denoiser.variance + 1e-30) if noise is None else noise
        return simulate(self.refined.catalog, noise, n_steps, rng)

    def with_options(self, **options: Any) -> "Analog":
        return replace(self, refined=replace(self.refined, **options))

    def attributes(self) -> dict[str, Any]:
        return {"catalog_settings": self.settings, "hmm": self.refined.hmm}


class Library:
    """The training steps that catalogs are built from, with their gaps smoothed."""

    def __init__(self, data: TrainingSet) -> None:
        self.data = data
        self.steps = sample_segments(data.adjusted, self.max_size(data.settings.candidates[0]))
        self.training = data.adjusted.at(self.steps)
        # Rows are recognised in standard units, since adjusted ones depend on the rows around.
        self.original = data.original.at(self.steps)
        process = data.experts["linear"](Fold.NONE).process
        mean, variance, _ = process.smooth(self.training, data.own_noise, "variance")
        self.filled = self.training.with_values(mean)
        self.fill_variance = variance

    def max_size(self, settings: CatalogSettings) -> int:
        """Past a few dimensions, finding neighbours takes time that grows as the size squared."""
        width = self.data.original.values.shape[1] * (1 + settings.n_lags)
        return 10**6 if width <= 5 else max(5000, int(np.sqrt(2e10 / width)))

    def usable(self, fold: Fold, n_lags: int) -> Booleans:
        """Without the withheld steps, nor for a trial their copies in other sequences."""
        withheld = fold.steps(len(self.data.original))
        usable = usable_steps(self.training, n_lags) & ~withheld[self.steps]
        if not fold.is_final and len(self.training.lengths) > 1:
            blocks = self.data.original.at(np.flatnonzero(withheld))
            usable &= ~cells_in_training(blocks, blocks.observed, self.original).any(axis=1)
        return usable

    @cached_property
    def decorrelation_time(self) -> int:
        return decorrelation_time(self.filled)

    @cached_property
    def matcher(self) -> TrainingMatcher:
        return TrainingMatcher.learn(self.original, np.empty((0, 2), np.int64))


@dataclass(frozen=True)
class AnalogStage(ExpertStage):
    settings: CatalogSettings | None = None
    library: Library | None = None

    expert = Analog
    is_costly = True

    def candidates(self, data: TrainingSet) -> Iterable["AnalogStage"]:
        library = Library(data)
        n_columns = data.original.values.shape[1]
        first, *others = data.settings.candidates
        feasible = [
            first,
            *(each for each in others if len(library.steps) <= library.max_size(each)),
        ]
        feasible.sort(key=lambda each: abs(n_columns * (each.n_lags + 1) - TYPICAL_WIDTH))
        return [AnalogStage(each, library) for each in feasible]

    def fit(self, data: TrainingSet) -> Learner[Analog | None]:
        return self._without

    def _without(self, fold: Fold) -> Analog | None:
        settings, library = self.settings, self.library
        assert settings is not None and library is not None
        data = library.data
        usable = library.usable(fold, settings.n_lags)
        if not count_analogs(library.filled, usable, settings.n_lags):
            return None
        catalog = build_catalog(library.filled, library.fill_variance, usable, settings)
        margin = settings.n_lags + library.decorrelation_time
        excluded = excluded_state_ranges(library.training, catalog, margin)
        matcher = replace(library.matcher, excluded_states=excluded)
        options = data.settings
        refined = RefinedAnalog(
            catalog,
            options.noise,
            matcher=matcher,
            max_states=options.max_states,
            estimate=options.estimate,
        )
        is_rough = catalog.forecast_mse.mean() > ROUGH_FORECAST_MSE
        if is_rough:
            refined = replace(refined, coarse_max_states=ROUGH_MAX_STATES)

        # No training row is its own analog, so the catalog errs on those as it will on new ones.
        steps = np.flatnonzero(usable)
        n_rows = RESIDUAL_ROWS // 6 if is_rough else RESIDUAL_ROWS
        steps = steps[sample_segments(library.training.at(steps), n_rows, count=3)]
        sample = library.training.at(steps)
        found = refined.estimates(sample, False, library.original.at(steps))
        residuals = sample.with_values(sample.values - found.state)
        if not np.isnan(found.surprisal).all():
            refined = replace(refined, mean_surprisal=float(np.nanmean(found.surprisal)) + 0.1)
        if not is_rough and sample.lengths.max() > 2:
            lags = RESIDUAL_LAGS[max_candidate_lag(residuals) >= RESIDUAL_LAGS]
            refined = replace(refined, residual=fit_var(residuals, None, lags).process)
        nugget = nugget_range(sample)[0]
        mse = np.nansum(residuals.values**2, axis=0) / residuals.observed.sum(axis=0).clip(1)
        gain = np.minimum(nugget / (mse + 1e-30), MAX_DENOISING_GAIN)
        return Analog(refined, settings, Denoiser(gain, nugget * (1 - gain)))
