"""The stacked model: base models, their weights, and the calibrated error of the result."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._analog.model import simulate
from ..._core.continuous import Moments, variances
from ..._runtime.parallel import map_tasks
from ..._runtime.progress import chunks
from ..._runtime.shards import Piece
from ..._saving.records import saved
from ..._sequences.packed import Packed
from ..._typing import Booleans, Floats
from .._adjustments.panel import RunningSums, SequenceScaler
from .._adjustments.seasons import Seasons
from .._columns import Samples
from .._experts.analog import Denoiser
from .._pieces import cut_into_pieces
from .._protocol import CellScaling, adjust
from .._screen import initial_screen
from .base_models import AnalogSmoother, NetworkCorrection
from .cycles import MAX_NEIGHBOURS, SimilarCycles
from .ensemble import BaseModels, BasePredictions, OnlineBaseModels
from .meta_model import MetaModel
from .posterior import Posterior
from .protocol import Query
from .trend import Extrapolation, OnlineTrend, Trend

#: Stacking works on about so many cells at a time, to bound its memory.
CHUNK_CELLS = 2**16
#: Errors double at about 1.7 times this distance beyond the training range, in standard units.
EXTRAPOLATION_SCALE = 2.0
#: Within that range the stack knows better than a trend that has moved by less than this many
#: standard deviations, as a year's warming does over a gap of hours.
MIN_DRIFT = 0.05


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
    #: The columns that often rest at 0.
    intermittent: Booleans | None = None
    #: Whether a fill or a spike beyond the training range widens the whole row, as any other
    #: observed value does. Only a model saved by version 0.1 has that.
    fills_widen_row: bool = True
    #: Present only where they pay. The fields above are in adjusted units.
    scaler: SequenceScaler | None = None
    trend: Trend | None = None
    seasons: Seasons | None = None

    @property
    def noise(self) -> Floats | None:
        return self.base.linear.noise

    @property
    def step_cost(self) -> float:
        return max(model.step_cost for model in self.base.models)

    @property
    def memory(self) -> int:
        """The running means forget in 2,000 values, the lags in 20 times the longest."""
        memories = [2000, 20 * self.base.linear.process.lags[-1]]
        if network := self.base.find(NetworkCorrection):
            memories.append(24 * network.features.context.periods.max(initial=0))
        if cycles := self.base.find(SimilarCycles):
            memories.append((MAX_NEIGHBOURS + 2) * cycles.period + 2000)
        return int(max(memories))

    def with_options(self, **options: Any) -> "Stack":
        analog = self.base.find(AnalogSmoother)
        if analog is None:
            return self
        analog = replace(analog, refined=replace(analog.refined, **options))
        return replace(self, base=self.base.replacing(analog))

    def hidden_errors(self, causal: bool) -> Floats | None:
        return (self.filtering if causal else self.smoothing).own_gap_rmse

    def _scaling(self, packed: Packed, causal: bool) -> CellScaling | None:
        adjustments = [each for each in (self.scaler, self.seasons) if each is not None]
        return adjust(adjustments, packed, causal)

    @cached_property
    def unused(self) -> frozenset[str]:
        """The estimates that validation gave no weight anywhere."""
        weights = self.smoothing.stacking.weights + self.filtering.stacking.weights
        pairs = zip(self.base.estimates, weights.sum(axis=(0, 1)) > 0, strict=True)
        return frozenset(estimate.name for estimate, is_used in pairs if not is_used)

    def moments(self, packed: Packed, causal: bool, full: bool) -> Moments:
        posterior = self._posterior(packed, Query(causal, full))
        if causal:
            return posterior.moments()
        covariance = posterior.covariance()
        if self.scaler is not None or (self.seasons is not None and packed.time is None):
            filtered = self.moments(packed, True, full)
            if self.scaler is not None:  # see `_end_as_filter`
                last = packed.bounds[1:] - 1
                posterior.mean[last] = filtered.mean[last]
                covariance[last] = filtered.covariance[last]
            return Moments(posterior.mean, covariance, filtered.log_density)
        log_density = posterior.predictions.log_density
        if log_density is None:  # the linear smoother runs no filter
            normalised = packed.with_values(posterior.predictions.values)
            log_density = self.base.linear.predict(normalised, Query(causal=True)).log_density
        assert log_density is not None
        if posterior.scaling is not None:
            log_density = log_density + posterior.scaling.log_jacobian(packed.observed)
        return Moments(posterior.mean, covariance, log_density)

    def point_estimate(
        self, packed: Packed, causal: bool, observed_too: bool = True
    ) -> tuple[Floats, Floats]:
        query = Query(causal, observed_too=observed_too)
        pieces = cut_into_pieces(packed, self.memory) if self._forgets(query) else []
        if len(pieces) > 1:
            mean, std = self._estimate_pieces(packed, query, pieces)
        else:
            mean, std, *_ = self._posterior(packed, query)
        if not causal:
            self._end_as_filter(packed, mean, std, observed_too)
        return mean, std

    def quantiles(self, packed: Packed, causal: bool) -> Callable[[Floats], Samples]:
        mean, std = self.point_estimate(packed, causal)
        filtered = _is_filtered(packed, causal)

        def at(scores: Floats) -> Samples:
            errors = self._standard_errors(scores[None, :, None], packed, filtered)
            values = mean[:, None] + std[:, None] * errors
            normal = np.broadcast_to(scores[:, None], values.shape)
            return Samples(mean, std, values, normal, are_paths=False)

        return at

    def draw(self, packed: Packed, n_draws: int, rng: np.random.Generator) -> Samples:
        """A Gaussian copula: the reference's posterior, with the calibrated marginals."""
        posterior = self._posterior(packed, Query(causal=False, n_draws=n_draws, rng=rng))
        mean, std, predictions, _ = posterior
        self._end_as_filter(packed, mean, std)
        filtered = _is_filtered(packed, causal=False)
        reference_std = np.sqrt(np.maximum(predictions.reference_covariance, 1e-300))
        deviations = predictions.reference.deviations
        assert deviations is not None
        normal = deviations / reference_std[:, None]
        if self.scaler is not None:  # a level that is unknown is drawn once for its sequence
            levels = rng.standard_normal((len(packed.lengths), *normal.shape[1:]))
            share = posterior.unseen_share()[:, None]
            normal *= np.sqrt(1 - share)
            normal += np.sqrt(share) * np.repeat(levels, packed.lengths, axis=0)
        values = mean[:, None] + std[:, None] * self._standard_errors(normal, packed, filtered)
        return Samples(mean, std, values, normal, are_paths=True)

    def observation_variance(self) -> Floats:
        if self.noise is None:
            return np.zeros(self.base.linear.n_columns)
        return self.noise.diagonal()

    def simulate(self, n_steps: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        observations, states = self._simulate_normalised(n_steps, rng)
        if self.seasons is not None:
            level, scale = self.seasons.at(self.seasons.origin + np.arange(n_steps))
            observations = level + scale * observations
            states = level + scale * states
        if self.scaler is None:
            return observations, states
        level, scale = self.scaler.simulate(n_steps, rng)
        return level + scale * observations, level + scale * states

    def _simulate_normalised(self, n_steps: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        analog = self.base.find(AnalogSmoother)
        if analog is None:
            return self.base.linear.simulate(n_steps, rng)
        noise = np.diag(self.denoiser.variance + 1e-30) if self.noise is None else self.noise
        return simulate(analog.refined.catalog, noise, n_steps, rng)

    def online_filter(self) -> "OnlineStack":
        return OnlineStack(self)

    def combine(
        self,
        predictions: BasePredictions,
        filtered: Booleans,
        scaling: CellScaling | None,
        extrapolations: list[Extrapolation],
    ) -> Posterior:
        """``filtered`` marks the rows that had no later ones to use."""
        n_steps, n_columns = predictions.values.shape
        mean, std, widening = np.empty((3, n_steps, n_columns))
        for span in chunks("weights", n_steps, 1, max_rows=CHUNK_CELLS // n_columns):
            part = predictions.part(span)
            mean[span], std[span], widening[span] = self._stack_chunk(part, filtered[span])
        if scaling is not None:
            mean = scaling.level + scaling.scale * mean
            std = np.hypot(scaling.scale * std, np.sqrt(scaling.unseen_variance) / widening)
        for gaps, continued, variance, drift in extrapolations:
            cells = gaps & ((drift > MIN_DRIFT * std) | (widening > 1))
            mean[cells] = continued[cells]
            std[cells] = np.maximum(std[cells], np.sqrt(variance[cells]))
            widening[cells] = 1.0  # it is no surprise that a trend leaves the training range
        std = np.minimum(std * widening, 1e100)  # which keeps its square finite
        if self.seasons is not None and scaling is not None:
            self.seasons.settle(scaling, np.isnan(predictions.values), mean, std)
        return Posterior(mean, std, predictions, scaling)

    def _forgets(self, query: Query) -> bool:
        """Whether a piece gives the answer of the whole. Pruning draws by a step's place in it."""
        analog = self.base.find(AnalogSmoother)
        runs_analog = analog is not None and (analog.is_stacked or query.observed_too)
        has_cycles = self.base.find(SimilarCycles) is not None
        return self.trend is None and self.noise is None and not (runs_analog or has_cycles)

    def _estimate_pieces(
        self, packed: Packed, query: Query, pieces: list[Piece]
    ) -> tuple[Floats, Floats]:
        scaling = self._scaling(packed, query.causal)
        mean, std = np.empty((2, *packed.values.shape))

        def estimate(piece: Piece) -> None:
            own_scaling = scaling and CellScaling(*(each[piece.seen] for each in scaling))
            posterior = self._scaled_posterior(packed.part(piece.seen), query, own_scaling)
            mean[piece.own] = posterior.mean[piece.inner]
            std[piece.own] = posterior.std[piece.inner]

        map_tasks("pieces", estimate, [(piece,) for piece in pieces], local=True)
        return mean, std

    def _posterior(self, packed: Packed, query: Query) -> Posterior:
        return self._scaled_posterior(packed, query, self._scaling(packed, query.causal))

    def _scaled_posterior(
        self, packed: Packed, query: Query, scaling: CellScaling | None
    ) -> Posterior:
        normalised = packed
        if scaling is not None:
            normalised = scaling.normalise(packed)
            query = query._replace(original=packed, scaling=scaling)
        predictions = self.base.predict(normalised, query._replace(unused=self.unused))
        extrapolations = []
        if self.trend is not None:
            if not query.causal:
                packed = packed.masked(self.base.spikes(normalised))
            extrapolations = self.trend.extrapolate(packed, scaling, query.causal)
        filtered = _is_filtered(packed, query.causal)
        return self.combine(predictions, filtered, scaling, extrapolations)

    def _end_as_filter(
        self, packed: Packed, mean: Floats, std: Floats, observed_too: bool = True
    ) -> None:
        """Give each sequence's last row the filter's answer, which a running level changes."""
        if self.scaler is None:
            return
        last = packed.bounds[1:] - 1
        wanted = (std[last] > 0) & (observed_too | ~packed.observed[last])
        chosen = np.flatnonzero(wanted.any(axis=1))
        if len(chosen):
            sequences = packed.pieces(packed.bounds[chosen], packed.lengths[chosen])
            filtered = self._posterior(sequences, Query(causal=True, observed_too=observed_too))
            mean[last[chosen]] = filtered.mean[sequences.bounds[1:] - 1]
            std[last[chosen]] = filtered.std[sequences.bounds[1:] - 1]

    def _stack_chunk(
        self, predictions: BasePredictions, filtered: Booleans
    ) -> tuple[Floats, Floats, Floats]:
        """The mean, the calibrated standard deviation, and a factor for leaving the known range."""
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
        if self.intermittent is not None and self.intermittent.any():
            # Held-out errors in a dry spell say little of the rare jumps, which the reference has
            # seen. Their variance is in proportion to the mean's height above the resting level.
            resting = np.minimum(self.training_range[0], -1e-9)
            floor = np.sqrt(variance * np.maximum(1 - mean / resting, 0))
            std = np.where(self.intermittent, np.maximum(std, floor), std)
        return mean, std, self._extrapolation_factor(mean, predictions, stacked)

    def _extrapolation_factor(
        self, mean: Floats, predictions: BasePredictions, stacked: Booleans
    ) -> Floats:
        """Validation never left the training range, so errors beyond grow with the distance.

        An observed value widens its whole row, unless it is a spike, which the reference ignored.
        """
        distance = self._distance_beyond_range(mean)
        if not distance.any():
            return np.ones(mean.shape)
        shared = distance
        if not self.fills_widen_row:
            believed = np.minimum(distance, self._distance_beyond_range(predictions.reference_mean))
            shared = np.where(np.isnan(predictions.values), 0, believed)
        distance = np.maximum(distance, shared.max(axis=1, keepdims=True))
        return np.where(stacked, np.hypot(1, distance / EXTRAPOLATION_SCALE), 1)

    def _distance_beyond_range(self, values: Floats) -> Floats:
        minimum, maximum = self.training_range
        return np.maximum(np.maximum(minimum - values, values - maximum), 0)

    def _standard_errors(self, normal: Floats, packed: Packed, filtered: Booleans) -> Floats:
        """From standard normal values of shape (n_steps, n_draws, n_columns) to the errors'."""
        errors = np.where(
            filtered[:, None, None],
            self.filtering.errors.standard_error(normal),
            self.smoothing.errors.standard_error(normal),
        )
        stacked = ~packed.observed | self.stacks_observed
        return np.where(stacked[:, None], errors, normal)


@saved("seasons.online")
class OnlineSeasons:
    """The seasons, and what a sequence has shown of their phase."""

    def __init__(self, seasons: Seasons) -> None:
        self.seasons = seasons
        self.states = seasons.start()


@saved("impute.online_stack")
class OnlineStack:
    """The causal stack, a step at a time."""

    scaler_state: tuple[Floats, Floats] | None = None
    trend: OnlineTrend | None = None
    seasons: OnlineSeasons | None = None
    #: The `Packed.time` of the next step, once the sequence has shown a stamp.
    time = np.nan

    def __init__(self, stack: Stack) -> None:
        self.stack = stack
        self.base = OnlineBaseModels(stack.base)
        if stack.scaler is not None:
            self.scaler_state = (
                initial_screen(stack.base.linear.n_columns),
                np.array(stack.scaler.start()[1]),
            )
        if stack.trend is not None:
            self.trend = OnlineTrend(stack.trend)
        if stack.seasons is not None:
            self.seasons = OnlineSeasons(stack.seasons)

    def restart(self) -> None:
        self.base.restart()  # at age 0, the scaler and the seasons start afresh
        self.time = np.nan
        if self.trend is not None:
            self.trend.restart()

    def step(self, row: Floats) -> tuple[Floats, Floats, float]:
        age = np.array([self.base.age])
        scaling = None
        normalised = row
        original = Packed.single(row[None])
        if self.stack.scaler is not None and self.scaler_state is not None:
            screen, sums = self.scaler_state
            scaling = self.stack.scaler.filter(original, age, (screen, RunningSums(*sums)))
            normalised = scaling.normalise(original).values[0]
        if self.seasons is not None:
            time = None if np.isnan(self.time) else np.array([self.time])
            step = replace(original, values=normalised[None], time=time)
            own = self.seasons.seasons.filter(step, age, self.seasons.states)
            scaling = own if scaling is None else scaling.then(own)
            normalised = scaling.normalise(original).values[0]
            self.time += 1
        query = Query(causal=True, original=original, scaling=scaling)
        predictions = self.base.step(normalised, query)
        extrapolations = [] if self.trend is None else [self.trend.step(row, age, scaling)]
        posterior = self.stack.combine(predictions, np.ones(1, bool), scaling, extrapolations)
        moments = posterior.moments()
        return moments.mean[0], moments.covariance[0], float(moments.log_density[0])


def _is_filtered(packed: Packed, causal: bool) -> Booleans:
    return (packed.remaining == 0) | causal
