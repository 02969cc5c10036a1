"""A small linear model, which stands in for the experts while scales and adjustments are chosen."""

from collections.abc import Iterator

import numpy as np

from .._autoregression.learning import fit_var
from .._sequences.gaps import interpolate
from .._sequences.packed import Packed, sample_segments
from .._typing import Floats, Integers
from ._holdout import N_CLUSTERS, HoldOut, Trial, cluster_sums, loss
from ._protocol import adjust
from ._stage import TrainingSet
from ._statistics import related_columns

#: It models at most so many columns together, on these lags, and learns from so many rows.
MAX_COLUMNS = 8
LAGS = np.array([1, 2, 3, 6])
MAX_ROWS = 2500
#: The size of its trials; see `HoldOut.trials`.
EFFORT = 0.4


def pilot_trials(hold_out: HoldOut) -> list[Trial]:
    """Its cost is linear in the columns, as if it had no lags."""
    return hold_out.trials(EFFORT, max_cost=np.inf)


def column_groups(packed: Packed) -> list[Integers]:
    """The columns in groups that it can model, each with the columns most like its first."""
    n_columns = packed.values.shape[1]
    if n_columns <= MAX_COLUMNS:
        return [np.arange(n_columns)]
    related = related_columns(packed.at(sample_segments(packed, MAX_ROWS)), n_columns)[0]
    is_free = np.ones(n_columns, bool)
    groups = []
    for first in range(n_columns):
        if is_free[first]:
            others = related[first][is_free[related[first]]]
            groups.append(np.sort(np.append(first, others[: MAX_COLUMNS - 1])))
            is_free[groups[-1]] = False
    return groups


def pilot_moments(
    training: Packed, trials: list[Trial], tables: list[Packed], lag: int = 0
) -> Iterator[tuple[Floats, Floats]]:
    """The mean and variance of each of ``tables``, learnt without the fold of its trial.

    A seasonal ``lag`` joins the others.
    """
    steps = sample_segments(training, MAX_ROWS, count=3)
    sample = training.at(steps)
    lags = LAGS[max(sample.typical_length // 8, 1) >= LAGS]
    if lag and lag + 1 < sample.typical_length / 2:
        lags = np.union1d(lags, [lag, lag + 1])
    fit = fit_var(sample, None, lags, quick=True)
    for trial, table in zip(trials, tables, strict=True):
        process = fit.without(trial.fold.steps(len(training))[steps]) or fit.process
        posterior = process.smooth(table, None, "variance")
        assert posterior.covariance is not None
        yield posterior.mean, posterior.covariance


def pilot_losses(
    data: TrainingSet, trials: list[Trial], groups: list[Integers], lag: int
) -> Floats:
    """For each cluster, its loss in those groups of columns, under the adjustments of ``data``.

    A column that a straight line fills better has the line's loss, as it would in the blend.
    """
    scalings = [adjust(data.adjustments_without(each.fold), each.masked, False) for each in trials]
    tables = [
        trial.masked if scaling is None else scaling.normalise(trial.masked)
        for trial, scaling in zip(trials, scalings, strict=True)
    ]
    losses = np.zeros(N_CLUSTERS)
    for columns in groups:
        training, *own = (
            each.with_values(each.values[:, columns]) for each in [data.adjusted, *tables]
        )
        moments = pilot_moments(training, trials, own, lag)
        pilot, line = np.zeros((2, N_CLUSTERS, len(columns)))
        for trial, scaling, (mean, _) in zip(trials, scalings, moments, strict=True):
            if scaling is not None:
                mean = scaling.level[:, columns] + scaling.scale[:, columns] * mean
            trial = trial.take(columns)
            pilot += _column_losses(trial, mean)
            line += _column_losses(trial, interpolate(trial.masked))
        losses += np.where(pilot.sum(axis=0) < line.sum(axis=0), pilot, line).sum(axis=1)
    return losses


def _column_losses(trial: Trial, fill: Floats) -> Floats:
    """Of shape (N_CLUSTERS, n_columns)."""
    losses = np.where(trial.judged, loss((fill - trial.truth) / trial.unit), 0.0)
    pairs = zip(losses.T, trial.cluster.T, strict=True)
    return np.column_stack([cluster_sums(*pair) for pair in pairs])
