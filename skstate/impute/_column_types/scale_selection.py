"""Choose the scale of each non-negative column by leave-one-out error in the data's own units.

Fitting the whole imputer on each scale would triple its cost. So the choice rests on a small model
of the same kind: a regression of each cell on its neighbours in time and on the columns most like
it, whose residuals, brought back from the scale, make its predictive distribution.
"""

from typing import NamedTuple

import numpy as np

from ..._sequences.gaps import interpolate
from ..._sequences.packed import Packed, sample_segments
from ..._stats.scaling import Scaling
from ..._typing import Floats, Integers
from .scales import SCALES, from_scale, is_intermittent, small_unit, to_scale

#: The rows that are looked at, and the cells of a column that are predicted.
MAX_ROWS = 12_000
MAX_CELLS = 2000
#: With fewer cells, or a largest value less than this many times the least, the scale is linear.
MIN_CELLS = 20
MIN_RANGE = 1.5
#: The neighbours are this many observed values away: as in a short gap, and as in a long one.
DISTANCES = (1, 8)
N_COMPANIONS = 3
#: The levels of the quantiles, whose mean pinball loss is the continuous ranked probability score.
LEVELS = (np.arange(20) + 0.5) / 20
#: A curved scale must bring the error down to this fraction of the linear scale's.
MARGIN = 0.98


class _Candidate(NamedTuple):
    """The table on one scale: standardised, with its gaps interpolated, and the way back."""

    scale: str
    standard: Floats
    center: Floats
    std: Floats


def select_scales(training: Packed, columns: Integers) -> list[str]:
    """A scale for each of those columns, none of which has a negative value."""
    packed = training.at(sample_segments(training, MAX_ROWS))
    unit = np.ones(packed.values.shape[1])
    curved = []
    for column in columns:
        values = packed.values[packed.observed[:, column], column]
        if len(values) >= MIN_CELLS and values.max() > MIN_RANGE * values.min():
            unit[column] = small_unit(values)
            curved.append(column)
    if not curved:
        return ["linear"] * len(columns)
    candidates = [_on_scale(scale, packed, np.array(curved), unit) for scale in SCALES]
    similarity = np.abs(candidates[0].standard.T @ candidates[0].standard)
    np.fill_diagonal(similarity, -1)
    chosen = {}
    for column in curved:
        companions = np.argsort(-similarity[column], kind="stable")[:-1][:N_COMPANIONS]
        values = packed.values[packed.observed[:, column], column]
        # On a log scale, a hurdle's normal tail is far too heavy.
        own = candidates[:-1] if is_intermittent(values) else candidates
        losses = _losses(packed, column, companions, own, unit[column], candidates[0].std)
        losses[1:] /= MARGIN
        chosen[column] = SCALES[int(np.argmin(losses))]
    return [chosen.get(column, "linear") for column in columns]


def _on_scale(scale: str, packed: Packed, curved: Integers, unit: Floats) -> _Candidate:
    """Each sequence is standardised on its own, with the pooled moments as one more cell."""
    values = packed.values.copy()
    values[:, curved] = to_scale(scale, values[:, curved], unit[curved])
    overall = Scaling.learn(values)
    values = overall.standardise(values)
    starts = packed.bounds[:-1]
    counts = np.add.reduceat(packed.observed.astype(np.float64), starts)
    center = np.add.reduceat(np.nan_to_num(values), starts) / np.maximum(counts, 1)
    center = np.repeat(center, packed.lengths, axis=0)
    squares = np.add.reduceat(np.nan_to_num(values - center) ** 2, starts)
    typical = np.median(squares / np.maximum(counts, 1), axis=0)
    std = np.repeat(np.sqrt((squares + typical) / (counts + 1)) + 1e-9, packed.lengths, axis=0)
    standard = interpolate(packed.with_values((values - center) / std))
    return _Candidate(scale, standard, overall.restore(center), std * overall.scale)


def _losses(
    packed: Packed,
    column: int,
    companions: Integers,
    candidates: list[_Candidate],
    unit: float,
    data_std: Floats,
) -> Floats:
    """For each scale, the geometric mean of its RMSE and its ranked probability score."""
    observed = np.flatnonzero(packed.observed[:, column])
    sequence = np.searchsorted(packed.bounds, observed, side="right")
    log_losses = []
    for distance in DISTANCES:
        places = np.flatnonzero(sequence[: -2 * distance] == sequence[2 * distance :]) + distance
        places = places[:: len(places) // MAX_CELLS + 1]
        if len(places) < MIN_CELLS / 2:
            continue
        rows = observed[places + np.array([[0], [-distance], [distance]])]
        truth = packed.values[rows[0], column]
        size = data_std[rows[0], column]
        for candidate in candidates:
            mean, quantiles = _predict(candidate, rows, column, companions, unit)
            errors = (quantiles - truth) / size
            pinball = np.mean(np.abs(errors) * np.abs(LEVELS[:, None] - (errors > 0)))
            mse = np.mean(((mean - truth) / size) ** 2)
            log_losses.append(np.log([pinball + 1e-9, np.sqrt(mse) + 1e-9]))
    if not log_losses:
        return np.ones(len(candidates))
    return np.exp(np.reshape(log_losses, (-1, len(candidates), 2)).mean(axis=(0, 2)))


def _predict(
    candidate: _Candidate, rows: Integers, column: int, companions: Integers, unit: float
) -> tuple[Floats, Floats]:
    """Each cell's mean, by Duan's smearing, and its quantiles, of shape (n_levels, n_cells).

    ``rows`` has each cell's row, and then its two neighbours'.
    """
    target, *neighbours = candidate.standard[rows, column]
    n_companions = min(len(companions), len(target) // 30)
    others = candidate.standard[rows[..., None], companions[:n_companions]]
    design = np.column_stack([np.ones(len(target)), *neighbours, *others])
    inverse = np.linalg.inv(design.T @ design + 1e-6 * np.eye(design.shape[1]))
    leverage = np.einsum("na,na->n", design @ inverse, design).clip(max=0.99)
    residuals = (target - design @ (inverse @ (target @ design))) / (1 - leverage)
    center = candidate.center[rows[0], column]
    std = candidate.std[rows[0], column]
    knee = np.max(center + std * target)

    def restore(errors: Floats) -> Floats:
        encoded = center + std * (target - residuals + errors[:, None])
        return from_scale(candidate.scale, np.maximum(encoded, 0), unit, knee)

    # The imputer's errors are symmetric on the scale, so a skewed column's are taken to be too.
    symmetric = np.quantile(np.append(residuals, -residuals), LEVELS)
    return restore(np.quantile(residuals, LEVELS)).mean(axis=0), restore(symmetric)
