"""Fit a pipeline: choose its adjustments and its experts by the one judge, then learn from all."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from .._autoregression.lags import max_candidate_lag
from .._runtime.parallel import map_tasks
from .._runtime.progress import stage, task_progress
from .._sequences.packed import Packed, sample_segments
from .._typing import Floats
from ._adjustments import ADJUSTMENTS, AdjustmentStage
from ._contest import Contest, Report
from ._holdout import Fold, HoldOut, Trial, improves
from ._pilot import column_groups, pilot_losses, pilot_trials
from ._pipeline import Pipeline, with_needs
from ._protocol import Expert
from ._screen import spike_limits
from ._stage import ExpertStage, Learner, Period, Settings, TrainingSet

#: The size of the trials for filtering, and of those that a costly expert must pass first.
FILTERING_EFFORT = 0.4
HEAT_EFFORT = 0.15
#: To be worth its time, it must there lower the loss by this fraction.
MIN_GAIN = 0.02
#: Adjustments are judged on so many of the pilot's groups of columns.
N_PILOT_GROUPS = 2
#: A costly expert without weight gives only densities, for which so many steps will do.
MAX_UNWEIGHTED_STEPS = 5000


class Selection(NamedTuple):
    """A fitted pipeline, and what the estimator shows of how it was chosen."""

    pipeline: Pipeline
    periods: tuple[Period, ...]
    #: (n_columns,): the typical size of an adjusted unit, in standard units.
    unit: Floats
    #: The experts that were weighed, and their reports for smoothing and for filtering.
    names: list[str]
    reports: tuple[Report, Report]
    #: By an expert's name, each candidate that was tried and its error.
    errors: dict[str, list[tuple[Any, float]]]


class _Judge:
    """The hold-out of a table, and the trials on it that each kind of choice uses."""

    def __init__(self, data: TrainingSet, by_time: bool) -> None:
        settings = data.settings
        reach = 0 if settings.lags is None else int(settings.lags[-1])
        self.hold_out = HoldOut(data.original, by_time, reach, settings.noise, data.added_noise)

    @cached_property
    def pilot_trials(self) -> list[Trial]:
        return pilot_trials(self.hold_out)

    @cached_property
    def pilot_groups(self) -> list[Any]:
        groups = column_groups(self.hold_out.packed)
        return groups[:: -(-len(groups) // N_PILOT_GROUPS)]

    def prefers(self, new: TrainingSet, old: TrainingSet, lag: int) -> bool:
        tasks = [(each, self.pilot_trials, self.pilot_groups, lag) for each in (new, old)]
        return bool(improves(*map_tasks("adjustments", pilot_losses, tasks, local=True)))


def fit_pipeline(original: Packed, settings: Settings, stages: Sequence[ExpertStage]) -> Selection:
    """For data in standard units. The first of the ``stages`` is the safe start."""
    is_dated = original.time is not None
    if not is_dated:
        original = replace(original, time=original.age.astype(np.float64))
    data = TrainingSet(original, is_dated, settings)
    judges = {by_time: _Judge(data, by_time) for by_time in {False, is_dated}}

    def judge(of: TrainingSet) -> _Judge:
        """A season could learn the weather of a withheld block from the other sequences."""
        return judges[is_dated and bool(of.periods)]

    with task_progress("fit", len(ADJUSTMENTS) + len(stages) + 1, "stages") as advance:
        for adjustment in ADJUSTMENTS:
            with stage(f"looking for {adjustment.name}"):
                data = _select_adjustment(adjustment, data, judge)
            advance(1)
        field = _Field(data, judge(data).hold_out)
        for expert in stages:
            with stage(f"fitting the {expert.expert.name} expert"):
                field.select(expert)
            advance(1)
        with stage("weighing the experts on hidden gaps"):
            selection = field.finish()
        advance(1)
    return selection


def _select_adjustment(
    adjustment: AdjustmentStage, data: TrainingSet, judge: Callable[[TrainingSet], _Judge]
) -> TrainingSet:
    """Each proposal builds on the last one kept. Of the two, the expected one must be beaten."""
    chosen = data
    tried: list[AdjustmentStage] = []
    while proposal := adjustment.propose(chosen, tried):
        tried.append(proposal)
        candidate = proposal.add_to(data)
        # Where the linear expert could reach back a whole period, a season must beat that.
        lag = proposal.lag if proposal.lag < max_candidate_lag(data.original) else 0
        if proposal.is_given:
            return candidate
        prefers = judge(candidate).prefers
        if proposal.is_expected:
            chosen = chosen if prefers(chosen, candidate, lag) else candidate
        elif prefers(candidate, chosen, lag):
            chosen = candidate
    return chosen


class _Field:
    """The experts so far: those in ``data`` are weighed, and those on the ``bench`` are not."""

    def __init__(self, data: TrainingSet, hold_out: HoldOut) -> None:
        self.data = data
        self.hold_out = hold_out
        self.bench: dict[str, Learner[Expert | None]] = {}
        self.stages: dict[str, ExpertStage] = {}
        self.errors: dict[str, list[tuple[ExpertStage, float]]] = {}

    @cached_property
    def smoothing(self) -> Contest:
        return Contest(self.hold_out.trials(), self.data, causal=False)

    @cached_property
    def heat(self) -> Contest:
        return Contest(self.hold_out.trials(HEAT_EFFORT, n_folds=1), self.data, causal=False)

    def select(self, stage: ExpertStage) -> None:
        """Keep the first candidate, unless another improves on it."""
        name = stage.expert.name
        others = dict(self.data.experts)
        candidates = iter(stage.candidates(self.data))
        best = next(candidates, None)
        if best is None:
            return
        self.stages[name] = best
        experts = others | {name: cache(best.fit(self.data))}
        if stage.is_costly:
            # A heat has too few gaps to halve, and the full trials still cross-fit what passes.
            before = self.heat.losses(others, is_cross_fitted=False)
            if not improves(
                self.heat.losses(experts, is_cross_fitted=False), (1 - MIN_GAIN) * before
            ):
                self.errors[name] = [(best, self.heat.error(name))]
                self.bench[name] = experts[name]
                return
        self.smoothing.enter(experts)
        self.errors[name] = [(best, self.smoothing.error(name))]
        losses: Floats | None = None
        for candidate in candidates:
            losses = self.smoothing.losses(experts) if losses is None else losses
            rivals = others | {name: cache(candidate.fit(self.data))}
            own = self.smoothing.losses(rivals)
            self.errors[name].append((candidate, self.smoothing.error(name)))
            if improves(own, losses):
                experts = rivals
                losses = own
        self.data.experts.update(experts)

    def finish(self) -> Selection:
        """Weigh the experts, and learn from all the data those that are needed."""
        data = self.data
        filtering = Contest(self.hold_out.trials(FILTERING_EFFORT), data, causal=True)
        tasks = [(contest, data.experts) for contest in (self.smoothing, filtering)]
        blendings, reports = zip(
            *map_tasks("weights", Contest.blending, tasks, local=True), strict=True
        )
        names = list(data.experts)
        is_used = np.any([each.weights.is_used for each in blendings], axis=0)
        experts = self._learn(list(compress(names, is_used)))
        places = [names.index(each.name) if each.name in names else -1 for each in experts]
        is_bounded = [each.is_bounded for each in experts]
        smoothed, filtered = [
            each._replace(weights=each.weights.take(places, is_bounded)) for each in blendings
        ]
        values = data.adjusted.values
        pipeline = Pipeline(
            data.adjustments_without(Fold.NONE),
            experts,
            smoothed,
            filtered,
            data.settings.noise,
            data.intermittent,
            spike_limits(data.adjusted, data.intermittent),
            np.nan_to_num([np.fmin.reduce(values), np.fmax.reduce(values)]),
        )
        unit = np.ones(values.shape[1])
        if data.scaling is not None:
            unit = np.exp(np.log(data.scaling.scale / data.scaling.seasonal_scale).mean(axis=0))
        return Selection(pipeline, data.periods, unit, names, reports, self.errors)

    def _learn(self, weighted: list[str]) -> tuple[Expert, ...]:
        """The safe start, the ``weighted`` experts, those that give densities, and their needs."""
        stages = self.stages
        classes = [each.expert for each in stages.values()]
        used = with_needs(classes, weighted)
        wanted = with_needs(classes, used | {each.name for each in classes if each.is_generative})
        spared = np.ones((len(self.data.original), 1), bool)
        spared[sample_segments(self.data.original, MAX_UNWEIGHTED_STEPS)] = False
        experts = []
        for name in filter(wanted.__contains__, stages):
            learner = (self.data.experts | self.bench)[name]
            expert = None
            if stages[name].is_costly and name not in used:
                expert = learner(Fold(spared, is_final=True))
            experts.append(expert or learner(Fold.NONE))
        return tuple(each for each in experts if each is not None)
