"""Precision-based Gaussian smoother: condition on the known cells by one sparse Cholesky solve.

The unknown cells, in time order, have a skyline precision matrix. Solving with it gives their
posterior mean, the Takahashi recursion their covariances, and back substitution of white noise
their draws. With long lags this is far cheaper than a Kalman smoother on the companion state: the
work for a cell grows with the square of the number of *unknown* cells within the longest lag.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._runtime.compilation import inplace_kernel, unsigned
from .._runtime.progress import chunks
from .._runtime.simd import LANES, at, combine, load, multiply_add, padded, store, zeros
from .._sequences.packed import Packed
from .._typing import Booleans, Floats, Integers
from .skyline import Skyline, cholesky_inplace, inverse_band, make_skyline, solve_lower, solve_upper

#: The entries of one Cholesky factor, 270 MB. Larger problems are solved in overlapping windows.
WINDOW_ENTRIES = 2**25
#: A window's margins have at least so many times the longest lag, and so many more steps, for the
#: effect of the cut to die away.
MARGIN_LAGS = 10
MARGIN_STEPS = 50
#: Where a window cuts off a cell's past, a weak prior of this precision stands in for it.
CUT_PRECISION = 1.0


class Equations(NamedTuple):
    """Whitened dynamics: under equation ``e``, ``weights[e] @ rows + offsets[e]`` is white noise.

    ``rows`` are those at ``lags`` before a step, end to end. Lags that go back beyond the start of
    the sequence must have no weight.
    """

    #: (1 + n_lags,), increasing from 0.
    lags: Integers
    #: (n_equations, n_residuals, (1 + n_lags) * n_features)
    weights: Floats
    #: (n_equations, n_residuals)
    offsets: Floats


class Posterior(NamedTuple):
    """The distribution of each noise-free row, given all the observations."""

    #: (n_steps, n_features)
    mean: Floats
    #: Variances, shaped as the mean; covariances, (n_steps, n_features, n_features); or None.
    covariance: Floats | None
    #: (n_steps, n_draws, n_features): joint draws, less the mean.
    deviations: Floats


class _Terms(NamedTuple):
    """`Equations` as the kernel reads them."""

    lags: Integers
    #: (n_equations * n_inputs, n_residuals), padded: the weights, transposed.
    loadings: Floats
    #: (n_equations, n_residuals), padded.
    offsets: Floats
    #: (n_equations * n_inputs, n_inputs): ``weights[e].T @ weights[e]`` for each equation.
    grams: Floats

    @classmethod
    def of(cls, equations: Equations) -> "_Terms":
        lags, weights, offsets = equations
        loadings = weights.transpose(0, 2, 1)
        grams = np.concatenate(loadings @ weights)
        return cls(lags, padded(np.concatenate(loadings)), padded(offsets), grams)


def whiten_regressions(
    coefficients: Floats, offsets: Floats, covariances: Floats
) -> tuple[Floats, Floats]:
    """The weights and offsets of `Equations`, for a stack of regressions of a row on its past."""
    whitener = np.linalg.inv(np.linalg.cholesky(covariances))
    weights = np.concatenate([whitener, -whitener @ coefficients], axis=2)
    return weights, -(whitener @ offsets[..., None])[..., 0]


def smooth(
    equations: Equations,
    equation_index: Integers,
    packed: Packed,
    noise: Floats | None,
    output: str | None = None,
    n_draws: int = 0,
    rng: np.random.Generator | None = None,
) -> Posterior:
    """The posterior when step ``t`` obeys equation ``equation_index[t]``.

    ``output`` is "variance", "covariance", or None to compute neither.
    """
    n_steps, n_features = packed.values.shape
    rng = rng or np.random.default_rng()
    age = packed.age
    unknown = ~packed.observed if noise is None else np.ones((n_steps, n_features), bool)
    mean = packed.values.copy()
    deviations = np.zeros((n_steps, n_draws, n_features))
    covariance: Floats | None = None
    if output == "covariance":
        covariance = np.zeros((n_steps, n_features, n_features))
    elif output:
        covariance = np.zeros((n_steps, n_features))

    terms = _Terms.of(equations)
    for window, interior in _windows(unknown, age, int(equations.lags[-1])):
        values = packed.values[window]
        steps, features = np.nonzero(unknown[window])
        precision, information = _prior_information(
            terms, equation_index[window], age[window], values, steps, features
        )
        if noise is not None:
            _add_observations(values, noise, precision, information)

        # Both are overwritten: the precision by its factor, the information by the mean.
        cholesky_inplace(precision)
        cholesky = precision
        solve_lower(cholesky, information)
        solve_upper(cholesky, information)

        steps += window.start
        kept = np.flatnonzero((interior.start <= steps) & (steps < interior.stop))
        kept_steps = steps[kept]
        kept_features = features[kept]
        mean[kept_steps, kept_features] = information[kept]
        for draw in range(n_draws):
            deviation = rng.standard_normal(len(steps))
            solve_upper(cholesky, deviation)
            deviations[kept_steps, draw, kept_features] = deviation[kept]
        if covariance is not None:
            _write_covariance(cholesky, steps, features, kept, covariance)
        del precision, cholesky  # before the next window's is made
    return Posterior(mean, covariance, deviations)


def _write_covariance(
    cholesky: Skyline, steps: Integers, features: Integers, kept: Integers, covariance: Floats
) -> None:
    """Write the variances, or within-row covariances, of the ``kept`` unknown cells."""
    if covariance.ndim == 2:
        band = inverse_band(cholesky, 1)
        covariance[steps[kept], features[kept]] = np.maximum(band[kept, 0], 0)
        return
    band = inverse_band(cholesky, covariance.shape[2])
    for k in range(band.shape[1]):
        cells = kept[kept + k < len(steps)]
        cells = cells[steps[cells + k] == steps[cells]]
        covariance[steps[cells], features[cells], features[cells + k]] = band[cells, k]
        covariance[steps[cells], features[cells + k], features[cells]] = band[cells, k]


def _windows(unknown: Booleans, age: Integers, max_lag: int) -> Iterator[tuple[slice, slice]]:
    """Spans of steps to solve, each with the interior to keep. The margins only give context."""
    n_steps = len(age)
    cell_bounds = np.concatenate([[0], np.cumsum(unknown.sum(axis=1))])
    earliest = np.arange(n_steps) - np.minimum(age, max_lag)
    row_lengths = cell_bounds[1:] - cell_bounds[earliest]
    cumulative_entries = np.cumsum(np.diff(cell_bounds) * row_lengths)
    min_margin = MARGIN_LAGS * max_lag + MARGIN_STEPS
    age = np.append(age, 0)
    start = 0
    while start < n_steps:
        stop = int(np.searchsorted(cumulative_entries, cumulative_entries[start] + WINDOW_ENTRIES))
        stop = min(max(stop, start + 4 * min_margin), n_steps)
        if stop - age[stop] > start:  # end with a sequence, which needs no margin
            stop -= int(age[stop])
        margin = max((stop - start) // 8, min_margin)
        left_margin = min(int(age[start]), margin)
        later_age = age[stop : stop + margin]
        right_margin = int(np.argmin(later_age)) if (later_age == 0).any() else len(later_age)
        yield slice(start - left_margin, stop + right_margin), slice(start, stop)
        start = stop


def _prior_information(
    terms: _Terms,
    equation_index: Integers,
    age: Integers,
    values: Floats,
    steps: Integers,
    features: Integers,
) -> tuple[Skyline, Floats]:
    """The precision matrix and information vector of a window's unknown cells, given the rest.

    Unknown cell ``i`` is ``values[steps[i], features[i]]``, in time order.
    """
    n_steps, n_features = values.shape
    known = values.copy()
    known[steps, features] = 0.0
    cell_bounds = np.concatenate([[0], np.cumsum(np.bincount(steps, minlength=n_steps))])
    age_in_window = np.minimum(age, np.arange(n_steps))
    earliest = steps - np.minimum(age_in_window[steps], terms.lags[-1])
    precision = make_skyline(cell_bounds[earliest])
    information = np.zeros(len(steps))

    n_inputs = terms.grams.shape[1]
    step_cost = n_inputs * n_features / 8 + (n_inputs * len(steps) / values.size) ** 2
    inputs = terms, equation_index, age, known, cell_bounds, features
    scratch = np.empty((2, n_inputs), np.int64), terms.offsets[:1].copy()
    for span in chunks("linear smoother", n_steps, step_cost):
        _add_equations(*inputs, precision, information, span.start, span.stop, *scratch)
    return precision, information


@inplace_kernel
def _add_equations(
    terms: _Terms,
    equation_index: Integers,
    age: Integers,
    known: Floats,
    cell_bounds: Integers,
    features: Integers,
    precision: Skyline,
    information: Floats,
    start: int,
    stop: int,
    unknowns: Integers,
    residual: Floats,
) -> None:
    """Add the terms of steps ``start`` to ``stop`` to the precision and the information.

    Step ``t`` has the unknown cells ``cell_bounds[t]`` to ``cell_bounds[t + 1]``, and ``known`` is
    zero at them. The last two are scratch: for the unknown cells in a step's equation, with their
    places among its inputs, and for its residual when those cells are zero.
    """
    lags, loadings, offsets, grams = terms
    _, row_offset, entries = precision
    n_features = known.shape[1]
    for t in range(start, stop):
        if age[t] > t and lags[-1] > t:  # the window cuts off this step's past
            for i in range(cell_bounds[t], cell_bounds[t + 1]):
                entries[row_offset[i] + i] += CUT_PRECISION
            continue

        n_lags = len(lags)
        while lags[n_lags - 1] > age[t]:
            n_lags -= 1
        n_unknown = 0
        for k in range(n_lags - 1, -1, -1):
            for i in range(cell_bounds[t - lags[k]], cell_bounds[t - lags[k] + 1]):
                unknowns[0, unsigned(n_unknown)] = i
                unknowns[1, unsigned(n_unknown)] = k * n_features + features[unsigned(i)]
                n_unknown += 1
        if n_unknown == 0:
            continue

        first_row = equation_index[t] * grams.shape[1]
        for column in range(0, residual.shape[1], LANES):
            total = load(offsets, equation_index[t], column)
            for k in range(n_lags):
                row = first_row + k * n_features
                term = combine(zeros(), known, t - lags[k], 0, loadings, row, column, n_features)
                total = multiply_add(total, 1.0, term)
            store(residual, 0, column, total)

        for a in range(n_unknown):
            cell = unknowns[0, a]
            row = first_row + unknowns[1, a]
            gradient = 0.0
            for b in range(residual.shape[1]):
                gradient += at(loadings, row, b) * at(residual, 0, b)
            information[cell] -= gradient
            offset = row_offset[cell]
            for b in range(a + 1):
                entries[unsigned(offset + unknowns[0, b])] += at(grams, row, unknowns[1, b])


def _add_observations(
    values: Floats, noise: Floats, precision: Skyline, information: Floats
) -> None:
    """Add the likelihood of noisy observations. Every cell is then unknown."""
    n_features = len(noise)
    observed = ~np.isnan(values)
    zero_filled = np.nan_to_num(values)
    cells = np.arange(values.size).reshape(values.shape)
    if np.count_nonzero(noise) == n_features:  # diagonal
        information += (zero_filled / noise.diagonal()).ravel()
        precision.entries[precision.row_offset[cells] + cells] += observed / noise.diagonal()
        return
    both_observed = observed[:, :, None] & observed[:, None]
    padded_noise = np.where(both_observed, noise, np.eye(n_features))
    noise_precision = np.linalg.inv(padded_noise) * both_observed
    information += (noise_precision @ zero_filled[..., None]).ravel()
    i, j = np.tril_indices(n_features)
    precision.entries[precision.row_offset[cells[:, i]] + cells[:, j]] += noise_precision[:, i, j]
