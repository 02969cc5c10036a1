"""Find the columns that have a trend: they move steadily one way, and a slope helps to forecast."""

from dataclasses import astuple, replace

import numpy as np

from .._autoregression.regression import VARIANCE_FLOOR
from .._sequences.packed import Packed, sample_segments
from .._typing import Booleans, Floats
from ._base_models import LinearSmoother, Query
from ._local_statistics import typical_change
from ._local_trend import MAX_HORIZON, LocalTrend, fit_local_trend
from ._normaliser import Normaliser
from ._trend import Trend

#: A sequence is cut into blocks in these ways, one of which should nearly cancel any season. It
#: needs values in so many of the blocks.
BLOCK_COUNTS = (8, 10, 12)
MIN_BLOCKS = 5
#: The squared rank correlation of the blocks' means with time. With `MARGIN`, the first passes
#: 5 to 12% of driftless random walks. Their mean is about 0.4, so a large panel needs the second.
MIN_CORRELATION = 0.85
MIN_PANEL_CORRELATION = 0.5
#: A slope must bring the forecast error down to this fraction.
MARGIN = 0.97
#: The local trend is fitted to so many steps at most.
MAX_STEPS = 8000
#: So many sequences have enough ends to compare the trend with the linear smoother on.
MIN_SEQUENCES = 8
#: The linear smoother must be this much better there, since it has been fitted to those ends.
MAX_END_RATIO = 1.1


def select_trend(training: Packed, normaliser: Normaliser, linear: LinearSmoother) -> Trend | None:
    """None if no column has a trend. ``linear`` is of the normalised data."""
    adjusted = _seasonally_adjusted(training, normaliser)
    is_monotone = np.any([_is_monotone(adjusted, count) for count in BLOCK_COUNTS], axis=0)
    candidates = np.flatnonzero(is_monotone)
    if not len(candidates):
        return None
    steps = sample_segments(training, MAX_STEPS, min(len(training.lengths), 12))
    sample = training.at(steps)
    models = {}
    for column in candidates:
        model, error_ratio = fit_local_trend(
            sample.with_values(adjusted.values[steps, column, None])
        )
        if error_ratio < MARGIN:
            models[int(column)] = model
    if models and len(sample.lengths) >= MIN_SEQUENCES:
        helps = _helps_at_ends(
            _build(models, sample, normaliser, linear), sample, normaliser, linear
        )
        models = {column: model for column, model in models.items() if helps[column]}
    return _build(models, sample, normaliser, linear) if models else None


def _seasonally_adjusted(packed: Packed, normaliser: Normaliser) -> Packed:
    scaling = normaliser.estimate(packed, causal=False)
    return packed if scaling is None else packed.with_values(packed.values - scaling.seasonal)


def _is_monotone(training: Packed, n_blocks: int) -> Booleans:
    """Spearman's test on the means of blocks, in which noise and short seasons cancel."""
    n_sequences = len(training.lengths)
    block = training.age * n_blocks // np.repeat(training.lengths, training.lengths)
    block += n_blocks * np.repeat(np.arange(n_sequences), training.lengths)
    blocks, starts = np.unique(block, return_index=True)
    observed = training.observed
    counts = np.add.reduceat(observed, starts, dtype=np.int64)
    sums = np.add.reduceat(np.where(observed, training.values, 0.0), starts)
    means: Floats = np.full((n_sequences * n_blocks, observed.shape[1]), np.nan)
    means[blocks] = sums / np.where(counts > 0, counts, np.nan)
    means = means.reshape(n_sequences, n_blocks, -1).round(9)  # so that equal values tie
    known = ~np.isnan(means)
    n_known = known.sum(axis=1, keepdims=True)
    # Both kinds of rank are centred on 0.
    ranks = sum(np.nan_to_num(np.sign(means - means[:, [k]])) for k in range(n_blocks))
    times = known * (2 * known.cumsum(axis=1) - n_known - 1)
    squared = (np.sum(ranks * times, axis=1) / np.maximum(np.sum(times**2, axis=1), 1)) ** 2
    tested = n_known[:, 0] >= MIN_BLOCKS
    n_tested = np.maximum(tested.sum(axis=0), 1)
    threshold = MIN_PANEL_CORRELATION + (MIN_CORRELATION - MIN_PANEL_CORRELATION) / n_tested**0.5
    # A column that few sequences have often enough says nothing of the rest.
    is_typical = training.lengths @ tested > len(training) / 2
    return is_typical & (np.sum(squared, axis=0, where=tested) / n_tested > threshold)


def _build(
    models: dict[int, LocalTrend],
    sample: Packed,
    normaliser: Normaliser,
    linear: LinearSmoother,
) -> Trend:
    columns = np.array(list(models))
    local = LocalTrend(*np.concatenate([astuple(model) for model in models.values()], axis=1))
    estimates = local.filter(
        _seasonally_adjusted(sample, normaliser).values[:, columns], sample.age
    )
    variances: Floats = estimates.squares / np.maximum(estimates.weight, 1)
    if scaling := normaliser.estimate(sample, causal=False):
        variances /= scaling.scale[:, columns] ** 2
    known = estimates.weight > 1
    variance = np.sum(variances, axis=0, where=known) / np.maximum(known.sum(axis=0), 1)
    process = replace(linear.process, offsets=np.zeros_like(linear.process.offsets))
    departures = replace(linear, process=process)
    change = typical_change(sample)[columns]
    return Trend(columns, local, departures, np.maximum(variance, VARIANCE_FLOOR), change)


def _helps_at_ends(
    trend: Trend, sample: Packed, normaliser: Normaliser, linear: LinearSmoother
) -> Booleans:
    """Short pieces of a smooth cycle all have slopes, but the autoregression knows they turn."""
    at_end = sample.remaining < MAX_HORIZON * np.repeat(sample.lengths, sample.lengths)
    masked = sample.masked(at_end[:, None])
    scaling = normaliser.estimate(masked, causal=False)
    normalised = masked if scaling is None else scaling.normalise(masked)
    without = linear.predict(normalised, Query(causal=False)).means["linear"]
    if scaling is not None:
        without = scaling.level + scaling.scale * without
    continued = without
    for cells, mean, *_ in trend.extrapolate(masked, scaling, causal=False):
        continued = np.where(cells, mean, continued)
    errors = np.abs(np.stack([continued, without]) - sample.values)
    errors /= 1.0 if scaling is None else scaling.scale
    totals = np.sum(errors, axis=1, where=at_end[:, None] & sample.observed)
    return totals[0] <= MAX_END_RATIO * totals[1]
