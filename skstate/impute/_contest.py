"""The experts' estimates on the trials of a hold-out, and the blend that those support."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._runtime.parallel import map_tasks
from .._sequences.gaps import interpolate
from .._sequences.packed import Packed
from .._typing import Booleans, Floats
from ._blend import Cells, Evidence, fit_weights, pooled_losses
from ._calibration import Calibration
from ._gap_kinds import N_KNOTS, Distances, filtered_rows
from ._holdout import Trial
from ._pipeline import Blending, consult
from ._protocol import Context, Request, adjust
from ._stage import Learner, TrainingSet


class Report(NamedTuple):
    """By column and depth, in standard units: (n_columns, N_KNOTS, n_experts + 1), or NaN.

    The last entry is the blend's.
    """

    weight: Floats
    rmse: Floats


class _Pass(NamedTuple):
    """A trial as the experts see it."""

    trial: Trial
    data: Packed
    context: Context
    distances: Distances
    judged: Booleans

    @classmethod
    def of(cls, trial: Trial, training: TrainingSet, causal: bool) -> "_Pass":
        masked = trial.masked
        scaling = adjust(training.adjustments_without(trial.fold), masked, causal)
        is_filtered = filtered_rows(masked, causal)
        judged = trial.judged & (is_filtered == causal)[:, None]
        data = masked
        if scaling is not None:
            data = scaling.normalise(masked)
            judged &= scaling.unseen_variance == 0  # a level that nothing shows is no one's error
        request = Request(observed_too=False, cells=judged)
        context = Context(masked, scaling, masked.age, is_filtered, request)
        return cls(trial, data, context, Distances.of(masked), judged)


class Contest:
    """Experts enter in the order of their list, and a later one of a name replaces the earlier."""

    def __init__(self, trials: list[Trial], training: TrainingSet, causal: bool) -> None:
        self.causal = causal
        self.n_observed = training.original.observed.sum(axis=0)
        self.passes = [_Pass.of(trial, training, causal) for trial in trials]
        self.entered: dict[str, Learner[Any]] = {}

    def enter(self, experts: dict[str, Learner[Any]]) -> None:
        """Run those that have not been, each as it is learnt without the trial's fold."""
        new = {name: each for name, each in experts.items() if self.entered.get(name) is not each}

        def run(own: _Pass) -> None:
            for name, learner in new.items():
                own.context.estimates.pop(name, None)
                expert = learner(own.trial.fold) if own.judged.any() else None
                if expert is not None and set(expert.needs) <= set(own.context.estimates):
                    consult(expert, own.data, own.context, self.causal)

        map_tasks("folds", run, [(each,) for each in self.passes], local=True)
        self.entered |= new

    def losses(self, experts: dict[str, Learner[Any]], is_cross_fitted: bool = True) -> Floats:
        """For each cluster, that of those experts' blend."""
        self.enter(experts)
        return pooled_losses(self._evidence(list(experts)), len(self.n_observed), is_cross_fitted)

    def error(self, name: str) -> float:
        """The mean absolute error of an expert that has entered, in adjusted units."""
        evidence = self._evidence([next(iter(self.entered)), name])
        errors = np.abs(evidence.cells.means[:, 1] - evidence.truth)
        return float(errors.mean()) if len(errors) else np.nan

    def blending(self, experts: dict[str, Learner[Any]]) -> tuple[Blending, Report]:
        """The weights that all the hidden gaps support, calibrated on errors that chose none."""
        self.enter(experts)
        n_columns = len(self.n_observed)
        evidence = self._evidence(list(experts))
        weights, mean, std = fit_weights(evidence, n_columns)
        errors = np.column_stack([evidence.cells.means, mean]) - evidence.truth[:, None]
        calibration = Calibration.learn(evidence, np.abs(errors[:, -1]) / std, self.n_observed)

        errors *= self._gather(lambda own: own.context.cell_scaling.scale)[:, None]
        line = self._gather(
            lambda own: interpolate(own.trial.masked, self.causal) - own.trial.truth
        )
        likeness = self._gather(lambda own: own.trial.likeness)
        greatest = np.ones(n_columns, np.int64)
        np.maximum.at(greatest, evidence.cells.column, likeness)
        is_own = likeness == greatest[evidence.cells.column]
        squares = np.column_stack([errors[:, -1], line])[is_own] ** 2
        own_gap_rmse = np.sqrt(_means(evidence.cells.column[is_own], squares, n_columns)).T

        places = evidence.cells.places
        entry = places.column * N_KNOTS + places.entry[2]
        applied = np.column_stack([weights.at(evidence.cells), np.ones(len(entry))])
        weight, mse = (
            _means(entry, each, n_columns * N_KNOTS).reshape(n_columns, N_KNOTS, -1)
            for each in (applied, errors**2)
        )
        is_absent = [
            all(name not in own.context.estimates for own in self.passes) for name in experts
        ]
        mse[..., np.flatnonzero(is_absent)] = np.nan
        return Blending(weights, calibration, own_gap_rmse), Report(weight, np.sqrt(mse))

    def _gather(self, table: Any) -> Any:
        """The judged cells of ``table(pass)``, of all the passes."""
        return np.concatenate([table(own)[own.judged] for own in self.passes])

    def _evidence(self, names: Sequence[str]) -> Evidence:
        parts = [
            Cells.of(
                [own.context.estimates.get(name) for name in names],
                own.distances,
                own.judged,
                self.causal,
            )
            for own in self.passes
            if own.judged.any()
        ]
        cells = (
            Cells(*map(np.concatenate, zip(*parts, strict=True)))
            if parts
            else Cells.none(len(names))
        )
        level = self._gather(lambda own: own.context.cell_scaling.level)
        scale = self._gather(lambda own: own.context.cell_scaling.scale)
        truth = (self._gather(lambda own: own.trial.truth) - level) / scale
        unit = self._gather(lambda own: own.trial.unit) / scale
        return Evidence(cells, truth, unit, self._gather(lambda own: own.trial.cluster))


def _means(group: Any, values: Floats, n_groups: int) -> Floats:
    """Of the rows of ``values`` in each group; NaN for one that has none."""
    counts = np.bincount(group, minlength=n_groups)
    sums = np.column_stack([np.bincount(group, each, n_groups) for each in values.T])
    return sums / np.where(counts, counts, np.nan)[:, None]
