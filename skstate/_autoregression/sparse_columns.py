"""Completion of the *sparse* columns, those that are mostly missing, by Chow and Lin's method.

Linear interpolation would make such a column look smooth and unrelated to the others, and EM would
hardly move from there: its rate is the fraction of the information that is observed. Instead the
column is regressed on the denser ones, with AR(1) residuals, by generalised least squares at the
steps where it is observed.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from .._sequences.packed import Packed
from .._typing import Booleans, Floats, Integers
from .process import VARProcess
from .regression import VARIANCE_FLOOR

#: A column is sparse if it is observed at no more than this fraction of the steps.
MAX_OBSERVED_FRACTION = 0.4
#: Fewer observed cells than this support no model, and more than that add only time.
MIN_CELLS = 5
MAX_CELLS = 500
#: A regression has at most so many regressors, and at least so many cells for each.
MAX_REGRESSORS = 6
CELLS_PER_REGRESSOR = 5
#: Other columns are tried at leads and lags of up to this many steps, as far as that makes no more
#: than so many candidates.
MAX_SHIFT = 30
MAX_CANDIDATES = 300
#: The residuals' time constants that are tried, evenly spaced on a log scale.
N_TIME_CONSTANTS = 24


class Completion(NamedTuple):
    """A table without gaps. Both arrays have shape (n_steps, n_features)."""

    mean: Floats
    #: One posterior draw less the mean.
    deviation: Floats


class _Regressors(NamedTuple):
    """Each is the mean of a ``column`` over the steps ``first`` to ``last`` from the present."""

    column: Integers
    first: Integers
    last: Integers

    def subset(self, chosen: list[int]) -> "_Regressors":
        return _Regressors(*(field[chosen] for field in self))

    def at(self, steps: Integers, sums: Floats, bounds: Integers) -> Floats:
        """Of shape (len(steps), n_regressors). ``sums[t]`` is that of the rows before ``t``."""
        sequence = np.searchsorted(bounds, steps, side="right")[:, None]
        limits = bounds[sequence - 1], bounds[sequence] - 1
        start = np.clip(steps[:, None] + self.first, *limits)
        stop = np.clip(steps[:, None] + self.last, *limits) + 1
        return (sums[stop, self.column] - sums[start, self.column]) / (stop - start)


class _Fit(NamedTuple):
    """A regression whose residuals have that stationary ``variance`` and lag-1 ``correlation``."""

    #: The intercept, and then the slopes.
    coefficients: Floats
    correlation: float
    variance: float


def find_sparse_columns(packed: Packed) -> Booleans:
    """Which columns are mostly missing."""
    return packed.observed.mean(axis=0) <= MAX_OBSERVED_FRACTION


def complete_columns(
    packed: Packed, filled: Floats, columns: Booleans, rng: np.random.Generator
) -> Completion:
    """Replace those ``columns`` of ``filled``, which is ``packed`` with some fill in every gap.

    They go from the densest on, and each may be a regressor of the later ones.
    """
    mean = filled.copy()
    deviation = np.zeros(mean.shape)
    counts = packed.observed.sum(axis=0)
    sums = np.cumsum(np.vstack([np.zeros(len(counts)), mean]), axis=0)
    ready = ~columns
    for column in np.argsort(-counts, kind="stable"):
        if columns[column] and counts[column] >= MIN_CELLS:
            target = packed.with_values(packed.values[:, [column]])
            mean[:, column], deviation[:, column] = _chow_lin(target, sums, ready, rng)
            sums[1:, column] = np.cumsum(mean[:, column])
            ready[column] = True
    return Completion(mean, deviation)


def _chow_lin(
    target: Packed, sums: Floats, ready: Booleans, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The posterior mean and one deviation of a single column, given the ``ready`` ones."""
    steps = np.flatnonzero(target.observed)
    spacing = max(int(np.median(np.diff(steps))), 1)
    if len(steps) > MAX_CELLS:
        steps = steps[np.linspace(0, len(steps) - 1, MAX_CELLS).astype(np.int64)]
    distances = np.diff(steps, prepend=-np.inf)
    distances[distances > target.age[steps]] = np.inf
    time_constants = np.geomspace(0.3, 3 * target.lengths.max(), N_TIME_CONSTANTS)

    candidates, penalty = _candidates(np.flatnonzero(ready), spacing)
    design = candidates.at(steps, sums, target.bounds)
    chosen, fit = _stepwise(target.values[steps, 0], design, penalty, distances, time_constants)

    regressors = candidates.subset(chosen).at(np.arange(len(target)), sums, target.bounds)
    regression = fit.coefficients[0] + regressors @ fit.coefficients[1:]
    residuals = target.with_values(target.values - regression[:, None])
    posterior = _residual_process(fit).smooth(residuals, None, n_draws=1, rng=rng)
    return regression + posterior.mean[:, 0], posterior.deviations[:, 0, 0]


def _candidates(columns: Integers, spacing: int) -> tuple[_Regressors, Floats]:
    """The regressors, and what each must add to twice the log-likelihood for the search among them.

    A reading may follow another column now, at a lead or a lag, or over the time since the last
    reading. The penalty is that of the risk inflation criterion, within each of those kinds.
    """
    max_shift = min(MAX_SHIFT, MAX_CANDIDATES // (2 * len(columns) + 1))
    shifts = [shift for shift in range(-max_shift, max_shift + 1) if shift]
    windows = [(0, 0), (1 - spacing, 0), (-2, 2), *zip(shifts, shifts, strict=True)]
    n_alike = np.array([1, 2, 2] + [len(shifts)] * len(shifts)) * len(columns)
    first, last = np.repeat(windows, len(columns), axis=0).T
    regressors = _Regressors(np.tile(columns, len(windows)), first, last)
    return regressors, 2 * np.log(np.repeat(n_alike, len(columns)))


def _stepwise(
    values: Floats, candidates: Floats, penalty: Floats, distances: Floats, time_constants: Floats
) -> tuple[list[int], _Fit]:
    """Forward selection by the Bayesian information criterion, with ``penalty`` added."""
    n_cells = len(values)
    max_regressors = min(MAX_REGRESSORS, n_cells // CELLS_PER_REGRESSOR, len(penalty))
    chosen: list[int] = []
    while True:
        design = np.column_stack([np.ones(n_cells), candidates[:, chosen]])
        fit = _fit_regression(values, design, distances, time_constants)
        if len(chosen) == max_regressors:
            return chosen, fit
        carried = fit.correlation**distances
        basis = np.linalg.qr(_whiten(design, carried))[0]
        rest = _whiten(np.column_stack([values, candidates]), carried)
        rest -= basis @ (basis.T @ rest)
        squares = np.sum(rest**2, axis=0) + n_cells * VARIANCE_FLOOR
        explained = (rest[:, 0] @ rest[:, 1:]) ** 2 / squares[0] / squares[1:]
        gain = -(n_cells - design.shape[1]) * np.log1p(-explained) - np.log(n_cells) - penalty
        if gain.max() <= 0:
            return chosen, fit
        chosen.append(int(gain.argmax()))


def _fit_regression(
    values: Floats, design: Floats, distances: Floats, time_constants: Floats
) -> _Fit:
    """Generalised least squares, at the posterior mean of the residuals' log time constant.

    The likelihood is flat over all the time constants well below the spacing of the cells, so its
    maximum would be a matter of chance.
    """
    n_cells, n_terms = design.shape
    table = np.column_stack([design, values])
    floor = n_cells * VARIANCE_FLOOR * np.eye(n_terms + 1)

    def factor(carried: Floats) -> Floats:
        whitened = _whiten(table, carried)
        return np.linalg.cholesky(whitened.swapaxes(-1, -2) @ whitened + floor)

    carried = np.exp(-distances / time_constants[:, None])
    log_diagonal = np.log(np.einsum("gaa->ga", factor(carried)))
    restricted_log_likelihood = (
        -(n_cells - n_terms) * log_diagonal[:, -1]
        - log_diagonal[:, :-1].sum(axis=1)
        - np.log1p(-(carried**2)).sum(axis=1) / 2
    )
    time_constant = np.exp(softmax(restricted_log_likelihood) @ np.log(time_constants))
    cholesky = factor(np.exp(-distances / time_constant))
    coefficients = np.linalg.solve(cholesky[:-1, :-1].T, cholesky[-1, :-1])
    # Akaike's final prediction error, which allows for the error of the coefficients.
    variance = cholesky[-1, -1] ** 2 / (n_cells - n_terms) * (1 + n_terms / n_cells)
    return _Fit(coefficients, float(np.exp(-1 / time_constant)), float(variance))


def _whiten(table: Floats, carried: Floats) -> Floats:
    """The Prais-Winsten transform. ``carried[..., i]`` correlates row ``i`` with the one before."""
    carried = carried[..., None]
    return (table - carried * np.roll(table, 1, axis=0)) / np.sqrt(1 - carried**2)


def _residual_process(fit: _Fit) -> VARProcess:
    variances = fit.variance * np.array([1, 1 - fit.correlation**2])
    coefficients = np.array([0, fit.correlation])
    return VARProcess(
        np.array([1]), coefficients[:, None, None], np.zeros((2, 1)), variances[:, None, None]
    )
