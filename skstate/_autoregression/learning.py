"""Stochastic EM for a vector autoregression on data with gaps.

The E step completes the table with its posterior mean and one posterior deviation, whose Gram
matrices add up to an unbiased estimate of the expected one. Rows are weighted as under Student's t,
so that a few jumps do not set the coefficients. EM starts from linear interpolation, but for the
columns that are mostly missing: see `sparse_columns`.
"""

from typing import NamedTuple

import numpy as np

from .._sequences.gaps import interpolate
from .._sequences.packed import Packed, sample_segments
from .._typing import Booleans, Floats, Integers
from .lags import max_candidate_lag, select_lags
from .process import VARProcess
from .regression import (
    DESIGN_ENTRIES,
    Shrinkage,
    design_matrix,
    fit_process,
    fit_stable_process,
    gram_matrix,
)
from .shrinkage import choose_shrinkage_without
from .sparse_columns import complete_columns, find_sparse_columns

#: Of the Student's t distribution that weights the rows.
DEGREES_OF_FREEDOM = 6.0
#: The initial weight of a row with no observed cell. It is positive, as there may be no other row.
EMPTY_ROW_WEIGHT = 1e-6
#: Steps beyond these add more time than accuracy. A longer table is sampled in a few segments.
MAX_STEPS = 60_000
MAX_SEGMENTS = 12
#: The shrinkage is cross-validated on so many contiguous folds.
N_FOLDS = 3
#: The ridge of a fit that chooses none, in rows.
QUICK_RIDGE = 1.0
#: A sparse column with fewer cells for each coefficient of its equation cannot steer EM, which
#: would fit its own draws and can run away. Each E step then completes it as the start does.
MIN_CELLS_PER_COEFFICIENT = 10

#: EM runs for ``MIN_ITERATIONS + EXTRA_ITERATIONS * (the fraction of missing cells)`` iterations,
#: since it converges more slowly as more is missing. The fraction is capped, and noisy data counts
#: as having a fixed one.
MIN_ITERATIONS = 3
EXTRA_ITERATIONS = 12
MAX_MISSING_FRACTION = 0.6
NOISY_MISSING_FRACTION = 0.4


class VARFit(NamedTuple):
    """The last M step of EM, which can be taken again without some of the steps."""

    process: VARProcess
    completed: "_CompletedData"
    #: The table's steps that EM ran on, and the places among those that it regressed.
    sampled: Integers
    steps: Integers
    gram: Floats
    shrinkage: Shrinkage

    def without(self, withheld: Booleans) -> VARProcess | None:
        """The process without the regressions that read a marked step; None if too few are left."""
        lags = self.process.lags
        reads = withheld[self.sampled[self.steps[:, None] - np.append(0, lags)]]
        omitted = self.steps[reads.any(axis=1)]
        if not len(omitted):
            return self.process
        if len(omitted) >= len(self.steps) - 2:
            return None
        gram = self.gram - self.completed.gram(omitted, lags)
        return fit_stable_process(gram, lags, self.process.n_features, self.shrinkage)


def fit_var(
    packed: Packed,
    noise: Floats | None,
    lags: Integers | None = None,
    exempt: Booleans | None = None,
    piecewise: Booleans | None = None,
    quick: bool = False,
) -> VARFit:
    """``noise`` is that of the training data itself. Without ``lags``, they are selected.

    A jump in an ``exempt`` column is no outlier: weighing it down would bias that column's mean.
    A ``piecewise`` linear column is exempt too, as it has no variance but its jumps, and is left
    out of the choice of the shrinkage. A ``quick`` fit takes one E step, and shrinks by one row.
    """
    sampled = _subsample(packed, 0 if lags is None else int(lags[-1]))
    packed = packed.at(sampled)
    n_features = packed.values.shape[1]
    rng = np.random.default_rng(0)
    piecewise = np.zeros(n_features, bool) if piecewise is None else piecewise
    exempt = piecewise if exempt is None else exempt | piecewise
    sparse = find_sparse_columns(packed)
    completed = _CompletedData(packed, noise, exempt, sparse, rng)
    n_iterations = 2 if quick else _n_iterations(completed.observed_fraction, noise)
    candidates = np.arange(1, max_candidate_lag(packed) + 1) if lags is None else lags

    selected = candidates
    shrinkage = Shrinkage(
        ridge=QUICK_RIDGE, shared=False, decorrelation=min(n_features / len(packed), 1) ** 2
    )
    for iteration in range(n_iterations):
        # The lags and the shrinkage are chosen at the start, and again past halfway.
        tuning = iteration in (0, n_iterations // 2 + 1)
        if tuning and lags is None:
            steps = completed.regression_steps(candidates)
            n_rows = len(steps) * completed.observed_fraction
            selected = select_lags(completed.gram(steps, candidates), n_features, n_rows)
        steps = completed.regression_steps(selected)
        folds = [completed.gram(fold, selected) for fold in np.array_split(steps, N_FOLDS)]
        if tuning and not quick:
            shrinkage = choose_shrinkage_without(folds, piecewise)
        gram = np.sum(folds, axis=0)
        if iteration < n_iterations - 1:
            completed.e_step(fit_process(gram, selected, n_features, shrinkage), steps, rng)

    process = fit_stable_process(gram, selected, n_features, shrinkage)
    return VARFit(process, completed, sampled, steps, gram, shrinkage)


class _CompletedData:
    """The training table as the latest E step completed it, with a weight for each step."""

    def __init__(
        self,
        packed: Packed,
        noise: Floats | None,
        exempt: Booleans,
        sparse: Booleans,
        rng: np.random.Generator,
    ) -> None:
        self.packed = packed
        self.sparse = sparse
        # A sparse column is mostly drawn. Weighing its large draws down would shrink its variance
        # at every iteration, with few observations to restore it.
        self.robust = np.flatnonzero(~exempt & ~self.sparse)
        self.noise = noise
        self.nonempty = packed.observed.any(axis=1)
        #: Of the cells of the rows that are not empty.
        self.observed_fraction = 1.0
        if self.nonempty.any():
            self.observed_fraction = float(packed.observed[self.nonempty].mean())
        self.mean = interpolate(packed)
        self.deviation: Floats | None = None
        if self.sparse.any():
            self.mean, self.deviation = complete_columns(packed, self.mean, self.sparse, rng)
        self.weights = np.where(self.nonempty, 1.0, EMPTY_ROW_WEIGHT)

    def regression_steps(self, lags: Integers) -> Integers:
        """The steps that have all the lags. Empty rows count only if hardly any other does."""
        has_lags = self.packed.age >= lags[-1]
        informative = has_lags & self.nonempty
        return np.flatnonzero(informative if informative.sum() > 1 else has_lags)

    def gram(self, steps: Integers, lags: Integers) -> Floats:
        """An unbiased estimate of the expected Gram matrix of those steps."""
        weights = self.weights[steps]
        gram = gram_matrix(self.mean, steps, lags, weights)
        if self.deviation is None:
            return gram
        return gram + gram_matrix(self.deviation, steps, lags, weights, constant=0.0)

    def e_step(self, process: VARProcess, steps: Integers, rng: np.random.Generator) -> None:
        """Complete the table under ``process``, and reweight ``steps`` by their innovations."""
        if self.noise is not None or not self.packed.observed.all():
            posterior = process.smooth(self.packed, self.noise, n_draws=1, rng=rng)
            self.mean = posterior.mean
            self.deviation = posterior.deviations[:, 0]
        draw = self.mean if self.deviation is None else self.mean + self.deviation
        min_cells = MIN_CELLS_PER_COEFFICIENT * process.coefficients.shape[2]
        scarce = self.sparse & (self.packed.observed.sum(axis=0) < min_cells)
        if scarce.any():
            self.mean, self.deviation = complete_columns(self.packed, draw, scarce, rng)
            draw = self.mean + self.deviation
        mahalanobis = _mahalanobis(process, draw, steps, self.robust)
        weights = (DEGREES_OF_FREEDOM + len(self.robust)) / (DEGREES_OF_FREEDOM + mahalanobis)
        self.weights[steps] = weights / weights.mean()


def _n_iterations(observed_fraction: float, noise: Floats | None) -> int:
    """The number of M steps. It is fixed, since stochastic EM never settles."""
    if noise is None:
        missing_fraction = min(1 - observed_fraction, MAX_MISSING_FRACTION)
    else:
        missing_fraction = NOISY_MISSING_FRACTION
    return MIN_ITERATIONS + int(np.ceil(EXTRA_ITERATIONS * missing_fraction))


def _subsample(packed: Packed, max_lag: int) -> Integers:
    """The steps to fit on: segments that are long beside the longest lag, or else every step."""
    min_length = 4 * max_lag
    n_steps = max(MAX_STEPS, min_length)
    n_segments = min(MAX_SEGMENTS, max(1, n_steps // (min_length + 1)))
    sampled = sample_segments(packed, n_steps, n_segments)
    n_with_lags = np.sum(packed.at(sampled).age >= max_lag)
    return sampled if 2 * n_with_lags >= len(sampled) else np.arange(len(packed))


def _mahalanobis(process: VARProcess, values: Floats, steps: Integers, columns: Integers) -> Floats:
    """The squared Mahalanobis norm of those columns' innovation at each of ``steps``."""
    _, weights, offsets = process.equations()
    whitener = np.column_stack([offsets[-1], weights[-1]]).T
    if len(columns) < process.n_features:
        # The basis spans the whitened directions that make up those columns' innovation.
        whitener = (
            whitener @ np.linalg.qr(np.linalg.cholesky(process.covariances[-1])[columns].T)[0]
        )
    n_batches = len(steps) * len(whitener) // DESIGN_ENTRIES + 1
    norms = []
    for batch in np.array_split(steps, n_batches):
        whitened = design_matrix(values, batch, process.lags) @ whitener
        norms.append(np.sum(whitened**2, axis=1))
    return np.concatenate(norms)
