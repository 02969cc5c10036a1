"""A catalog from training data that has gaps of its own.

The gaps are first bridged by straight lines. Each stretch is then estimated from the rest of that
rough catalog, never from itself, and the two estimates are weighed by their variances.
"""

import numpy as np

from .._sequences.gaps import distances_to_data, gap_lengths, interpolate
from .._sequences.packed import Packed
from .._typing import Booleans, Floats, Integers
from .catalog import Catalog, CatalogSettings, build_catalog, find_states, memory_span
from .passes import Passes
from .pruning import choose_pruning
from .summaries import moments

#: Longer runs of empty rows split a trajectory, so that its dynamics are not invented.
LONGEST_BRIDGE = 3


def learn_catalog(
    packed: Packed, settings: CatalogSettings, noise: Floats | None, causal: bool = False
) -> Catalog:
    """If ``causal``, no gap is filled from the rows after it."""
    usable = usable_steps(packed, settings.n_lags)
    filled, doubt = (
        packed.with_values(interpolate(packed, causal)),
        interpolation_variance(packed, causal),
    )
    catalog = build_catalog(filled, doubt, usable, settings)
    if not len(catalog.doubt):
        return catalog
    mean, variance = _estimate_from_others(
        packed, catalog, settings.n_lags + memory_span(filled), noise, causal
    )
    share = doubt / (doubt + variance)
    filled = filled.with_values(filled.values + share * (mean - filled.values))
    return build_catalog(filled, share * variance, usable, settings)


def usable_steps(packed: Packed, n_lags: int) -> Booleans:
    """The steps that may be states. Long runs of empty rows count only if little else is left."""
    seen = packed.observed.any(axis=1)
    marks = packed.with_values(np.where(seen, 0.0, np.nan)[:, None])
    back, ahead = (distance[:, 0] for distance in distances_to_data(marks))
    inside = (back >= 0) & (ahead >= 0)
    usable = inside & (back + ahead <= LONGEST_BRIDGE + 1)
    if 2 * count_pairs(packed, usable, n_lags) >= max(1, seen.sum() // (n_lags + 2)):
        return usable
    return inside if count_pairs(packed, inside, n_lags) else np.ones(len(packed), bool)


def count_pairs(packed: Packed, usable: Booleans, n_lags: int) -> int:
    return int(np.count_nonzero(find_states(packed, usable, n_lags)[1] >= 0))


def interpolation_variance(packed: Packed, causal: bool = False) -> Floats:
    """The squared error of ``interpolate``, from how far each column moves in so many steps."""
    variance: Floats = np.zeros(packed.values.shape)
    if packed.observed.all():
        return variance
    back, ahead = distances_to_data(packed)
    if causal:
        ahead[:] = -1
    lags = np.unique(np.geomspace(1, max(1, packed.lengths.max() - 1), 24).astype(np.int64))
    moves, age = np.full((len(lags), variance.shape[1]), np.nan), packed.age
    for number, lag in enumerate(lags):
        later = np.flatnonzero(age >= lag)
        later = later[:: 2 * (len(later) // 40_000) + 1]
        squares = (packed.values[later] - packed.values[later - lag]) ** 2
        count = np.count_nonzero(~np.isnan(squares), axis=0)
        np.divide(np.nansum(squares, axis=0), count, out=moves[number], where=count > 0)
    for column, curve in enumerate(moves.T):
        rows = np.flatnonzero(back[:, column])
        known = ~np.isnan(curve)
        before, after = back[rows, column], ahead[rows, column]
        near, far, across = (
            np.interp(steps, lags[known], np.maximum.accumulate(curve[known]))
            if known.any()
            else np.full(len(rows), 2.0)
            for steps in (before, after, before + after)
        )
        w = before / np.maximum(before + after, 1)
        # For a smooth series the terms nearly cancel, and a rough curve must not make that zero.
        between = np.maximum(
            (1 - w) * near + w * far - w * (1 - w) * across, 0.1 * np.minimum(near, far)
        )
        error = np.select(
            [(before < 0) & (after < 0), before < 0, after < 0], [1.0, far, near], between
        )
        variance[rows, column] = np.maximum(error, 1e-12)
    return variance


def own_states(packed: Packed, catalog: Catalog, margin: int) -> Integers:
    """For each training step, the range of states that share its gaps or lie right beside it."""
    reach = gap_lengths(~packed.observed, packed.bounds).max(axis=1) + margin
    reach = np.minimum(reach, len(catalog.origin) // 8)
    steps = np.arange(len(packed))
    return np.searchsorted(catalog.origin, np.column_stack([steps - reach, steps + reach + 1]))


def _estimate_from_others(
    packed: Packed, catalog: Catalog, margin: int, noise: Floats | None, causal: bool
) -> tuple[Floats, Floats]:
    noise = None if noise is None else noise + np.diag(catalog.forecast_mse)
    chain = catalog.chain(noise, choose_pruning("auto", len(catalog.values), limit=300))
    # Each state speaks for a column as far as it knows it.
    trust = catalog.forecast_mse / (catalog.forecast_mse + catalog.doubt)
    squares = catalog.values**2 + catalog.doubt
    table = np.hstack([trust, trust * catalog.values, trust * squares])
    blocks = Passes(chain, packed, own_states(packed, catalog, margin)).blocks(causal)
    weight, first, second = np.hsplit(moments(blocks, len(packed), table, table[:0])[0], 3)
    mean = first / weight
    return mean, np.maximum(second / weight - mean**2, 0) + catalog.forecast_mse
