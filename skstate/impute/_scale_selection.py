"""Choose the scale of each non-negative column, by the pilot's loss in the data's own units."""

import numpy as np

from .._sequences.packed import Packed
from .._stats.scaling import Scaling
from .._typing import Floats, Integers
from ._columns.scales import SCALES, from_scale, is_intermittent, small_unit, to_scale
from ._holdout import N_CLUSTERS, HoldOut, Trial, cluster_sums, improves, loss
from ._pilot import column_groups, pilot_moments, pilot_trials

#: The levels at which a predictive distribution is taken.
LEVELS = (np.arange(8) + 0.5) / 8


def select_scales(training: Packed, columns: Integers) -> list[str]:
    """A scale for each of those columns, none of which has a negative value.

    All change together if that improves on the linear scale, which keeps their relations. Some then
    go their own way, if that improves on it for them and for the columns most like them.
    """
    n_columns = training.values.shape[1]
    size = Scaling.learn(training.values).scale
    relative = training.with_values(training.values / size)
    unit = np.ones(n_columns)
    last = np.zeros(n_columns, np.int64)  # the place in `SCALES` of each one's most curved
    for column in columns:
        known = relative.values[relative.observed[:, column], column]
        unit[column] = small_unit(known)
        if known.min() < known.max():  # on a log scale, a hurdle's normal tail is far too heavy
            last[column] = len(SCALES) - 1 - is_intermittent(known)
    if not last.any() or training.lengths.max() < 2:
        return ["linear"] * len(columns)
    trials = pilot_trials(HoldOut(relative))
    groups = [group for group in column_groups(relative) if last[group].any()]

    def losses_of(places: Integers, group: Integers) -> Floats:
        own = relative.with_values(relative.values[:, group])
        return _losses(own, [trial.take(group) for trial in trials], places[group], unit[group])

    losses = np.zeros((len(SCALES), N_CLUSTERS, n_columns))
    for place, own in enumerate(losses):
        for group in groups:
            own[:, group] = losses_of(np.minimum(place, last), group)
    pooled = losses.sum(axis=2)
    best = pooled.sum(axis=1).argmin()
    common = best if improves(pooled[best], pooled[0]) else 0
    chosen = np.minimum(common, last)
    proposing, judging = losses[:, ::2], losses[:, 1::2]  # the best of many flatters itself
    best = proposing.sum(axis=1).argmin(axis=0)
    gains = improves(proposing[best, :, np.arange(n_columns)].T, proposing[common])
    mixed = np.minimum(np.where(gains, best, common), last)
    for group in groups:
        if (mixed != chosen)[group].any():
            after = losses_of(mixed, group)[1::2].sum(axis=1)
            if improves(after, judging[common][:, group].sum(axis=1)):
                chosen[group] = mixed[group]
    return [SCALES[place] for place in chosen[columns]]


def _losses(training: Packed, trials: list[Trial], places: Integers, unit: Floats) -> Floats:
    """Of shape (N_CLUSTERS, n_columns), with each column on the scale at its place in `SCALES`."""

    def encode(values: Floats) -> Floats:
        triples = zip(places, values.T, unit, strict=True)
        return np.transpose([to_scale(SCALES[place], *rest) for place, *rest in triples])

    encoded = encode(training.values)
    scaling = Scaling.learn(encoded)
    standard, *tables = (
        each.with_values(scaling.standardise(encode(each.values)))
        for each in [training, *(trial.masked for trial in trials)]
    )
    parts = []
    for trial, (mean, variance) in zip(
        trials, pilot_moments(standard, trials, tables), strict=True
    ):
        std = scaling.scale * np.sqrt(variance.clip(1e-30))
        tables_of_cells = (
            scaling.restore(mean),
            std,
            encode(trial.truth),
            trial.truth,
            trial.unit,
            trial.cluster,
        )
        parts.append(
            [np.nonzero(trial.judged)[1], *(each[trial.judged] for each in tables_of_cells)]
        )
    column, *cells = map(np.concatenate, zip(*parts, strict=True))
    losses = np.zeros((N_CLUSTERS, len(places)))
    for j in np.unique(column):
        mean, std, target, truth, error_unit, cluster = (each[column == j] for each in cells)
        ratios = (target - mean) / std  # which are taken to be symmetric, as the imputer's are
        quantiles = mean + std * np.quantile(np.append(ratios, -ratios), LEVELS)[:, None]
        if np.nanmin(encoded[:, j]) >= 0:
            quantiles = from_scale(
                SCALES[places[j]], quantiles.clip(0), unit[j], float(np.nanmax(encoded[:, j]))
            )
        losses[:, j] = cluster_sums(_distribution_loss((quantiles - truth) / error_unit), cluster)
    return losses


def _distribution_loss(errors: Floats) -> Floats:
    """A scale sets the fill and the interval: the mean's loss, and the quantiles' pinball loss.

    ``errors`` is of shape (n_levels, n_cells).
    """
    sides = 2 * np.abs(LEVELS[:, None] - (errors > 0))
    return loss(errors.mean(axis=0)) + np.mean(sides * np.abs(errors), axis=0)
