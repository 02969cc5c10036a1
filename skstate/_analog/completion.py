"""A catalog from training data that has gaps of its own.

The gaps are first filled by linear interpolation. Each stretch is then estimated from the rest of
that provisional catalog, never from itself, and the two estimates are combined by inverse-variance
weighting.
"""

import numpy as np

from .._sequences.gaps import distances_to_data, gap_lengths, interpolate
from .._sequences.packed import Packed
from .._typing import Booleans, Floats, Integers
from .catalog import Catalog, CatalogSettings, build_catalog, decorrelation_time, find_states
from .inference import ForwardBackward
from .pruning import choose_pruning
from .summaries import posterior_moments

#: Longer runs of empty rows split a trajectory, so that its dynamics are not invented.
MAX_EMPTY_RUN = 3
#: The states that are kept at a step of the pass over the provisional catalog.
PROVISIONAL_MAX_STATES = 300
#: A step excludes at most one state in so many on each side of it, so that most are left.
EXCLUSION_DIVISOR = 8

#: The variogram is measured at so many geometrically spaced lags.
N_VARIOGRAM_LAGS = 24
#: At a lag with this many pairs of steps or more, they are subsampled.
MAX_VARIOGRAM_PAIRS = 40_000
#: For a smooth series the terms of the interpolation variance nearly cancel, and a noisy variogram
#: must not make that zero. So it is at least this fraction of the error of the nearer observation.
MIN_INTERPOLATION_FRACTION = 0.1


def learn_catalog(
    packed: Packed, settings: CatalogSettings, noise: Floats | None, causal: bool = False
) -> Catalog:
    """Fill the gaps and build the catalog. If ``causal``, no gap is filled from later rows."""
    usable = usable_steps(packed, settings.n_lags)
    filled = packed.with_values(interpolate(packed, causal))
    fill_variance = interpolation_variance(packed, causal)
    provisional = build_catalog(filled, fill_variance, usable, settings)
    if not len(provisional.variances):
        return provisional
    theiler_window = settings.n_lags + decorrelation_time(filled)
    mean, variance = _estimate_from_others(packed, provisional, theiler_window, noise, causal)
    gain = fill_variance / (fill_variance + variance)
    filled = filled.with_values(filled.values + gain * (mean - filled.values))
    return build_catalog(filled, gain * variance, usable, settings)


def usable_steps(packed: Packed, n_lags: int) -> Booleans:
    """The steps that may be states. Long runs of empty rows count only if little else is left."""
    nonempty = packed.observed.any(axis=1)
    indicator = packed.with_values(np.where(nonempty, 0.0, np.nan)[:, None])
    to_previous, to_next = (distance[:, 0] for distance in distances_to_data(indicator))
    interior = (to_previous >= 0) & (to_next >= 0)
    usable = interior & (to_previous + to_next <= MAX_EMPTY_RUN + 1)
    if 2 * count_analogs(packed, usable, n_lags) >= max(1, nonempty.sum() // (n_lags + 2)):
        return usable
    if count_analogs(packed, interior, n_lags):
        return interior
    return np.ones(len(packed), bool)


def count_analogs(packed: Packed, usable: Booleans, n_lags: int) -> int:
    """The number of analogs, each paired with its successor, that the usable steps give."""
    _, successors = find_states(packed, usable, n_lags)
    return int(np.count_nonzero(successors >= 0))


def interpolation_variance(packed: Packed, causal: bool = False) -> Floats:
    """The mean squared error of `interpolate` at each cell, from each column's variogram."""
    variance: Floats = np.zeros(packed.values.shape)
    if packed.observed.all():
        return variance
    to_previous, to_next = distances_to_data(packed)
    if causal:
        to_next[:] = -1
    lags, variograms = _variograms(packed)
    for column, variogram in enumerate(variograms.T):
        rows = np.flatnonzero(to_previous[:, column])
        before = to_previous[rows, column]
        after = to_next[rows, column]
        from_previous = _variogram_at(before, lags, variogram)
        from_next = _variogram_at(after, lags, variogram)
        across = _variogram_at(before + after, lags, variogram)
        weight = before / np.maximum(before + after, 1)  # that of the next observation
        between = (1 - weight) * from_previous + weight * from_next - weight * (1 - weight) * across
        floor = MIN_INTERPOLATION_FRACTION * np.minimum(from_previous, from_next)
        squared_error = np.select(
            [(before < 0) & (after < 0), before < 0, after < 0],
            [1.0, from_next, from_previous],
            np.maximum(between, floor),
        )
        variance[rows, column] = np.maximum(squared_error, 1e-12)  # 0 would mean observed
    return variance


def _variograms(packed: Packed) -> tuple[Integers, Floats]:
    """Some lags, and each column's mean squared increment over each, or NaN if it has no pair."""
    max_lag = max(1, packed.lengths.max() - 1)
    lags = np.unique(np.geomspace(1, max_lag, N_VARIOGRAM_LAGS).astype(np.int64))
    variograms = np.full((len(lags), packed.values.shape[1]), np.nan)
    age = packed.age
    for k, lag in enumerate(lags):
        steps = np.flatnonzero(age >= lag)
        steps = steps[:: 2 * (len(steps) // MAX_VARIOGRAM_PAIRS) + 1]
        squares = (packed.values[steps] - packed.values[steps - lag]) ** 2
        n_pairs = np.count_nonzero(~np.isnan(squares), axis=0)
        np.divide(np.nansum(squares, axis=0), n_pairs, out=variograms[k], where=n_pairs > 0)
    return lags, variograms


def _variogram_at(distances: Integers, lags: Integers, variogram: Floats) -> Floats:
    """Interpolate a variogram, made non-decreasing."""
    measured = ~np.isnan(variogram)
    if not measured.any():
        return np.full(len(distances), 2.0)  # that of independent values in standard units
    return np.interp(distances, lags[measured], np.maximum.accumulate(variogram[measured]))


def excluded_state_ranges(packed: Packed, catalog: Catalog, margin: int) -> Integers:
    """The states that share each training step's gaps, or lie within ``margin`` steps of them.

    The result is the ``excluded_states`` of `Observations`.
    """
    half_width = gap_lengths(~packed.observed, packed.bounds).max(axis=1) + margin
    half_width = np.minimum(half_width, len(catalog.training_steps) // EXCLUSION_DIVISOR)
    steps = np.arange(len(packed))
    step_ranges = np.column_stack([steps - half_width, steps + half_width + 1])
    return np.searchsorted(catalog.training_steps, step_ranges)


def _estimate_from_others(
    packed: Packed, catalog: Catalog, margin: int, noise: Floats | None, causal: bool
) -> tuple[Floats, Floats]:
    """The mean and variance of each training cell, with each step's own states excluded."""
    noise = None if noise is None else noise + np.diag(catalog.forecast_mse)
    pruning = choose_pruning("auto", len(catalog.values), PROVISIONAL_MAX_STATES)
    hmm = catalog.make_hmm(noise, pruning)
    blocks = ForwardBackward(hmm, packed, excluded_state_ranges(packed, catalog, margin)).blocks(
        causal
    )

    # A state's value is down-weighted as far as it was itself filled in.
    reliability = catalog.forecast_mse / (catalog.forecast_mse + catalog.variances)
    squares = catalog.values**2 + catalog.variances
    statistics = np.hstack([reliability, reliability * catalog.values, reliability * squares])
    expected, _ = posterior_moments(blocks, len(packed), statistics, statistics[:0])
    weight, weighted_values, weighted_squares = np.hsplit(expected, 3)
    mean = weighted_values / weight
    return mean, np.maximum(weighted_squares / weight - mean**2, 0) + catalog.forecast_mse
