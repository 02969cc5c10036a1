"""A fitted pipeline: the adjustments, the experts, and their calibrated blend."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._core.continuous import Moments
from .._runtime.parallel import map_tasks
from .._runtime.progress import chunks
from .._runtime.shards import Piece
from .._saving.records import saved
from .._sequences.packed import Packed
from .._typing import Booleans, Floats
from ._blend import Cells, Weights
from ._calibration import Calibration
from ._columns import Samples
from ._gap_kinds import Distances, filtered_rows
from ._pieces import cut_into_pieces
from ._protocol import Adjustment, CellScaling, Context, Estimate, Expert, Request, adjust
from ._screen import find_spikes

#: The blend works on about so many cells at a time, to bound its memory.
CHUNK_CELLS = 2**16

Value = TypeVar("Value")


@saved("impute.blending")
class Blending(NamedTuple):
    """What the hidden gaps taught for one kind of inference, smoothing or filtering."""

    weights: Weights
    calibration: Calibration
    #: (2, n_columns): the RMSE of the blend and of a straight line, in gaps like the table's own.
    own_gap_rmse: Floats


class Posterior(NamedTuple):
    """The ``mean`` and ``std`` of each cell in standard units, and what they were made from."""

    mean: Floats
    std: Floats
    context: Context

    def offered(self, part: Callable[[Estimate], Value | None]) -> tuple[Value, Estimate]:
        """That part of the last estimate to have it, and the estimate."""
        pairs = [(part(each), each) for each in self.context.estimates.values()]
        return [(found, each) for found, each in pairs if found is not None][-1]

    def unseen_share(self) -> Floats:
        """The fraction of each variance that is of a level which the sequence has not shown."""
        unseen = self.context.cell_scaling.unseen_variance
        return np.minimum(unseen / np.maximum(self.std**2, 1e-300), 1)

    def covariance(self) -> Floats:
        """The calibrated variances, with an expert's correlations if they were asked for."""
        if not self.context.request.full_covariance:
            return self.std**2
        covariance, estimate = self.offered(lambda each: each.covariance)
        factor = self.std * np.sqrt((1 - self.unseen_share()) / estimate.variance.clip(1e-300))
        factor[estimate.variance <= 0] = 0
        covariance = covariance * factor[:, None] * factor[:, :, None]
        covariance = (covariance + covariance.transpose(0, 2, 1)) / 2  # they round differently
        columns = np.arange(self.mean.shape[1])
        covariance[:, columns, columns] = self.std**2
        return covariance

    def moments(self) -> Moments:
        """Of a causal pass."""
        log_density = self.offered(lambda each: each.log_density)[0]
        if self.context.scaling is not None:
            observed = self.context.original.observed
            log_density = log_density + self.context.scaling.log_jacobian(observed)
        return Moments(self.mean, self.covariance(), log_density)


def consult(expert: Expert, data: Packed, context: Context, causal: bool, state: Any = None) -> Any:
    """Add the expert's estimate to the context, if it has one, and give its next state."""
    estimate, state = (
        expert.filter(data, context, state) if causal else (expert.smooth(data, context), None)
    )
    if estimate is not None:
        context.estimates[expert.name] = estimate
    return state


def with_needs(experts: Sequence[Expert | type[Expert]], names: Iterable[str]) -> set[str]:
    """Those names, the first expert's, and those of all whose estimates they read."""
    wanted = {experts[0].name, *names}
    for expert in reversed(experts):
        wanted.update(expert.needs if expert.name in wanted else ())
    return wanted


@saved("impute.pipeline")
@dataclass(frozen=True)
class Pipeline:
    """An imputer's `Model`. ``filtering`` also serves the rows that no later data informs."""

    adjustments: tuple[Adjustment, ...]
    experts: tuple[Expert, ...]
    smoothing: Blending
    filtering: Blending
    noise: Floats | None
    #: (n_columns,): which often rest at 0, and the `spike_limits` of the adjusted data.
    intermittent: Booleans
    spike_limits: Floats
    #: (2, n_columns): the minimum and the maximum of the adjusted training data.
    training_range: Floats
    #: The distance beyond that range, in standard deviations, at which half the weight is back on
    #: the first expert and the variance has doubled.
    novelty_distance: float = 2.0

    @property
    def step_cost(self) -> float:
        return sum(expert.step_cost for expert in self.experts)

    @property
    def memory(self) -> int:
        return int(max(each.memory for each in self.experts if each.memory < np.inf))

    @property
    def _is_retrospective(self) -> bool:
        return any(each.is_retrospective for each in self.adjustments)

    def weighted(self, *blendings: Blending) -> list[Expert]:
        """The experts that have any weight in those."""
        return list(compress(self.experts, np.any([each.weights.is_used for each in blendings], 0)))

    def with_options(self, **options: Any) -> "Pipeline":
        return replace(self, experts=tuple(each.with_options(**options) for each in self.experts))

    def hidden_errors(self, causal: bool) -> Floats:
        return (self.filtering if causal else self.smoothing).own_gap_rmse

    def moments(self, packed: Packed, causal: bool, full: bool) -> Moments:
        request = Request(full_covariance=full)
        filtered = self._posterior(packed, True, request).moments()
        if causal:
            return filtered
        smoothed = self._posterior(packed, False, request)
        covariance = smoothed.covariance()
        ends = smoothed.context.is_filtered if self._is_retrospective else packed.remaining == 0
        smoothed.mean[ends] = filtered.mean[ends]
        covariance[ends] = filtered.covariance[ends]
        return Moments(smoothed.mean, covariance, filtered.log_density)

    def point_estimate(
        self, packed: Packed, causal: bool, observed_too: bool = True
    ) -> tuple[Floats, Floats]:
        request = Request(observed_too)
        mean, std, _ = self._posterior(packed, causal, request, in_pieces=True)
        if not causal:
            self._end_as_filter(packed, mean, std, request)
        return mean, std

    def quantiles(self, packed: Packed, causal: bool) -> Callable[[Floats], Samples]:
        mean, std = self.point_estimate(packed, causal)

        def at(scores: Floats) -> Samples:
            errors = self._standard_errors(scores[None, :, None], packed, causal)
            values = mean[:, None] + std[:, None] * errors
            normal = np.broadcast_to(scores[:, None], values.shape)
            return Samples(mean, std, values, normal, are_paths=False)

        return at

    def draw(self, packed: Packed, n_draws: int, rng: np.random.Generator) -> Samples:
        """A Gaussian copula: an expert's posterior, with the calibrated marginals."""
        posterior = self._posterior(packed, False, Request(n_draws=n_draws, rng=rng))
        mean, std, _ = posterior
        self._end_as_filter(packed, mean, std, Request())
        deviations, estimate = posterior.offered(lambda each: each.deviations)
        normal = deviations / np.sqrt(estimate.variance.clip(1e-300))[:, None]
        share = posterior.unseen_share()[:, None]
        if share.any():  # a level that is unknown is drawn once for its sequence
            levels = rng.standard_normal((len(packed.lengths), *normal.shape[1:]))
            normal *= np.sqrt(1 - share)
            normal += np.sqrt(share) * np.repeat(levels, packed.lengths, axis=0)
        values = mean[:, None] + std[:, None] * self._standard_errors(normal, packed, False)
        return Samples(mean, std, values, normal, are_paths=True)

    def observation_variance(self) -> Floats:
        return np.zeros(len(self.intermittent)) if self.noise is None else self.noise.diagonal()

    def simulate(self, n_steps: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        expert = [each for each in self.experts if each.is_generative][-1]
        observations, states = expert.simulate(n_steps, rng)
        for adjustment in reversed(self.adjustments):
            level, scale = adjustment.simulate(n_steps, rng)
            observations = level + scale * observations
            states = level + scale * states
        return observations, states

    def online_filter(self) -> "OnlinePipeline":
        return OnlinePipeline(self)

    def consulted(self, causal: bool, request: Request) -> list[Expert]:
        """The experts that a pass must run."""
        wanted = self.weighted(*[self.filtering] if causal else [self.filtering, self.smoothing])
        wanted += [each for each in self.experts if each.is_generative and request.observed_too]
        names = with_needs(self.experts, [each.name for each in wanted])
        return [each for each in self.experts if each.name in names]

    def _posterior(
        self, packed: Packed, causal: bool, request: Request, in_pieces: bool = False
    ) -> Posterior:
        scaling = adjust(self.adjustments, packed, causal)
        data = packed if scaling is None else scaling.normalise(packed)
        clean = packed
        if not causal and (spikes := find_spikes(data, self.spike_limits)).any():
            data = data.masked(spikes)
            clean = packed.masked(spikes)
        context = Context(clean, scaling, packed.age, filtered_rows(packed, causal), request)
        for expert in self.consulted(causal, request):
            pieces = []
            if in_pieces and 0 < expert.memory < np.inf:
                pieces = cut_into_pieces(data, int(expert.memory))
            if len(pieces) > 1:
                _consult_in_pieces(expert, data, context, causal, pieces)
            else:
                consult(expert, data, context, causal)
        return self.combine(packed, data, context, Distances.of(clean))

    def combine(
        self, packed: Packed, data: Packed, context: Context, distances: Distances
    ) -> Posterior:
        """Blend the context's estimates of ``packed``. ``data`` is what the experts saw of it."""
        estimates = [context.estimates.get(expert.name) for expert in self.experts]
        mean: Floats = np.zeros(data.values.shape)
        std: Floats = np.zeros(data.values.shape)
        blended = ~packed.observed | (self.noise is not None and context.request.observed_too)
        for span in chunks("blend", len(data), 1, max_rows=CHUNK_CELLS // mean.shape[1] + 1):
            own = [each and _part(each, span) for each in estimates]
            near = Distances._make(each[span] for each in distances)
            masks = blended[span], context.is_filtered[span]
            self._blend(own, data.values[span], near, *masks, mean[span], std[span])
        scaling = context.scaling
        if scaling is not None:
            mean = scaling.restore(mean)
            std = np.hypot(scaling.scale * std, np.sqrt(scaling.unseen_variance))
        np.copyto(mean, packed.values, where=~blended)
        for estimate in context.estimates.values():
            if estimate.denoising is not None:
                scale = np.where(blended, 0.0, context.cell_scaling.scale)
                mean += scale * estimate.denoising[0]
                std += scale * np.sqrt(estimate.denoising[1])
        std = np.minimum(std, 1e100)  # which keeps its square finite
        for adjustment in self.adjustments:
            adjustment.settle(context.cell_scaling, ~packed.observed, mean, std)
        return Posterior(mean, std, context)

    def _blend(
        self,
        estimates: list[Estimate | None],
        values: Floats,
        distances: Distances,
        blended: Booleans,
        is_filtered: Booleans,
        mean: Floats,
        std: Floats,
    ) -> None:
        """Write the ``mean`` and the calibrated ``std`` of the ``blended`` cells."""
        novelty = self._novelty(values, estimates[0])
        for (weights, calibration, _), causal in [(self.smoothing, False), (self.filtering, True)]:
            chosen = blended & (is_filtered == causal)[:, None]
            if not chosen.any():
                continue
            cells = Cells.of(estimates, distances, chosen, causal)
            own_mean, blend_std = weights.moments(cells, novelty[chosen])
            calibrated = weights.widened(cells, calibration.std(cells, blend_std)) * novelty[chosen]
            # Hidden gaps in a dry spell say little of the rare jumps, which the experts have seen.
            # Their variance is in proportion to the mean's height above the resting level.
            resting = np.minimum(self.training_range[0, cells.column], -1e-9)
            height = np.maximum(1 - own_mean / resting, 0) * self.intermittent[cells.column]
            calibrated = np.maximum(calibrated, blend_std * np.sqrt(height))
            if self.noise is not None:  # a reading alone is as good as its sensor
                blend_std = np.minimum(blend_std, np.sqrt(self.noise.diagonal())[cells.column])
            mean[chosen] = own_mean
            std[chosen] = np.where(np.isnan(values[chosen]), calibrated, blend_std)

    def _novelty(self, values: Floats, first: Estimate | None) -> Floats:
        """1 within the training range, which no hidden gap left. A reading speaks for its row."""
        assert first is not None
        minimum, maximum = self.training_range
        of_reading, of_estimate = (
            np.fmax(np.fmax(minimum - each, each - maximum), 0) for each in (values, first.mean)
        )
        of_estimate -= 2 * np.sqrt(first.variance)  # a vague estimate shows nothing
        distance = np.maximum(of_estimate, of_reading.max(axis=1, keepdims=True))
        return np.hypot(1, distance / self.novelty_distance)

    def _end_as_filter(self, packed: Packed, mean: Floats, std: Floats, request: Request) -> None:
        """Give the rows that no later data informs the filter's answer, if that may differ."""
        if not self._is_retrospective:
            return
        ends = filtered_rows(packed, causal=False)
        is_wanted = ends & (std > 0).any(axis=1)
        chosen = np.repeat(np.logical_or.reduceat(is_wanted, packed.bounds[:-1]), packed.lengths)
        if chosen.any():
            filtered = self._posterior(packed.at(np.flatnonzero(chosen)), True, request)
            mean[chosen & ends] = filtered.mean[ends[chosen]]
            std[chosen & ends] = filtered.std[ends[chosen]]

    def _standard_errors(self, normal: Floats, packed: Packed, causal: bool) -> Floats:
        """From standard normal values of shape (n_steps, n_draws, n_columns) to the errors'."""
        errors = np.where(
            filtered_rows(packed, causal)[:, None, None],
            self.filtering.calibration.standard_error(normal),
            self.smoothing.calibration.standard_error(normal),
        )
        return np.where(packed.observed[:, None], normal, errors)


def _part(estimate: Estimate, span: slice) -> Estimate:
    """What the blend reads of those steps."""
    volatility = None if estimate.volatility is None else estimate.volatility[span]
    return Estimate(estimate.mean[span], estimate.variance[span], volatility)


def _consult_in_pieces(
    expert: Expert, data: Packed, context: Context, causal: bool, pieces: list[Piece]
) -> None:
    """As `consult` does, for the moments alone."""

    def estimate(piece: Piece) -> Estimate | None:
        seen = piece.seen
        part = data.part(seen)
        own = Context(
            context.original.part(seen),
            context.scaling and CellScaling(*(each[seen] for each in context.scaling)),
            part.age,
            context.is_filtered[seen],
            context.request,
            {name: _part(each, seen) for name, each in context.estimates.items()},
        )
        consult(expert, part, own, causal)
        found = own.estimates.get(expert.name)
        return found and _part(found, piece.inner)

    parts = map_tasks("pieces", estimate, [(piece,) for piece in pieces], local=True)
    if found := [each for each in parts if each is not None]:
        means, variances, *_ = zip(*found, strict=True)
        context.estimates[expert.name] = Estimate(np.vstack(means), np.vstack(variances))


@saved("impute.online_pipeline")
class OnlinePipeline:
    """The causal pipeline, a step at a time."""

    def __init__(self, pipeline: Pipeline) -> None:
        self.pipeline = pipeline
        self.experts = pipeline.consulted(True, Request())
        self.restart()

    def restart(self) -> None:
        self.age = 0
        #: The `Packed.time` of the next step, once the sequence has shown a stamp.
        self.time = np.nan
        self.back = np.full((1, len(self.pipeline.intermittent) + 1), -1)
        self.adjustment_states = [each.start() for each in self.pipeline.adjustments]
        self.expert_states = [each.start() for each in self.experts]

    def step(self, row: Floats) -> tuple[Floats, Floats, float]:
        time = None if np.isnan(self.time) else np.array([self.time])
        packed = replace(Packed.single(row[None]), time=time)
        age = np.array([self.age])
        scaling = adjust(self.pipeline.adjustments, packed, True, age, self.adjustment_states)
        data = packed if scaling is None else scaling.normalise(packed)
        context = Context(packed, scaling, age, np.ones(1, bool), Request(full_covariance=True))
        pairs = zip(self.experts, self.expert_states, strict=True)
        self.expert_states = [consult(each, data, context, True, state) for each, state in pairs]
        distances = Distances.following(self.back, packed)
        self.back = distances.back
        self.age += 1
        self.time += 1
        moments = self.pipeline.combine(packed, data, context, distances).moments()
        return moments.mean[0], moments.covariance[0], float(moments.log_density[0])
