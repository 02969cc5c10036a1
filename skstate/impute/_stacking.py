"""Stacking: convex weights on the base estimates, fitted to cells that were hidden from them.

The weights vary by column and with the difficulty of the gap. They minimise a Huber loss, by
iteratively reweighted non-negative least squares, and each column's are pooled towards all. The
other columns say little about a sparse one, whose weights are shrunk towards the reference, or
its correction if that supersedes it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import nnls

from .._saving.records import saved
from .._typing import Booleans, Floats
from ._base_models import Cells, Estimate
from ._difficulty import DRIFT, N_KNOTS, POOLING, DifficultySpline, GradedCells

#: Estimates that recall training rows lose weight where the local surprisal exceeds this.
MAX_SURPRISAL = 1.5
#: A smaller weight than this is mostly chance, and on a poor estimate it can do much harm.
MIN_WEIGHT = 0.06
#: On the correlation matrix of the errors, so that near-equal estimates split their weight.
RIDGE = 0.01
N_REWEIGHTINGS = 6
#: A correction stays unless its error is larger by this factor. The held-out segments are short, so
#: they deny it the earlier cycles that it has in use. With 1.015, a table of 385 months lost 2%.
CORRECTION_MARGIN = 1.05
#: The best error that any estimate attains is averaged over this many successive cells.
ERROR_WINDOW = 31

Estimates = tuple[Estimate, ...]


@saved("impute.stacking")
@dataclass(frozen=True)
class StackingWeights:
    """The methods take the `BaseModels.estimates` that the last axes of the arrays follow."""

    spline: DifficultySpline
    #: (n_columns, N_KNOTS, n_estimates)
    weights: Floats
    #: (n_columns, N_KNOTS, n_estimates + 1): of each estimate and then of the stack, or NaN.
    rmse: Floats

    @classmethod
    def default(cls, n_columns: int, estimates: Estimates) -> "StackingWeights":
        """The prior weights, for a table that is too short to validate on."""
        weights = np.array([estimate.prior_weight for estimate in estimates])
        weights[reference_index(estimates)] = 1 - weights.sum()
        return cls(
            DifficultySpline.default(n_columns),
            np.tile(weights, (n_columns, N_KNOTS, 1)),
            np.full((n_columns, N_KNOTS, len(estimates) + 1), np.nan),
        )

    @classmethod
    def learn(
        cls, graded: GradedCells, estimates: Estimates, available: Booleans, squared: Booleans
    ) -> "StackingWeights":
        """Only the ``available`` estimates get weight. The ``squared`` columns get a squared loss.

        A robust loss would fit the median of a column that is mostly 0, and so bias its mean.
        """
        stacking = replace(cls.default(len(graded.by_column), estimates), spline=graded.spline)
        errors = graded.cells.means - graded.truth[:, None]
        if available.sum() > 1:
            eligible = available & ~_superseded(graded, errors, estimates)
            weights = _fit_weights(graded, errors, estimates, eligible, squared)
            stacking = replace(stacking, weights=weights)
        stacked_errors = stacking.predict(graded.cells, estimates)[0] - graded.truth
        squares = np.column_stack([np.where(available, errors, np.nan), stacked_errors]) ** 2
        basis = graded.basis
        with np.errstate(invalid="ignore"):  # a knot that no cell of the column is near
            mse = [
                basis[own].T @ squares[own] / basis[own].sum(axis=0)[:, None]
                for own in graded.by_column
            ]
        return replace(stacking, rmse=np.sqrt(np.array(mse)))

    def with_legacy_floor(self, estimates: Estimates, available: Booleans) -> "StackingWeights":
        """Version 0.1 kept a little of the analog in every fill; see `StackSettings`."""
        names = [estimate.name for estimate in estimates]
        for name, floor in [("joined", 0.02), ("analog", 0.005)]:
            if name in names and available[names.index(name)]:
                weights = (1 - floor) * self.weights + floor * (np.array(names) == name)
                return replace(self, weights=weights)
        return self

    def predict(self, cells: Cells, estimates: Estimates) -> tuple[Floats, Floats]:
        """Each cell's stacked estimate, and the geometric mean of the base models' own stds."""
        weights = self._weights_at(cells, estimates)
        share = weights @ [estimate.variance_share for estimate in estimates]
        model_std = np.sqrt(cells.variance ** (1 - share) * cells.other_variance**share)
        return np.einsum("ne,ne->n", weights, cells.means), model_std

    def _weights_at(self, cells: Cells, estimates: Estimates) -> Floats:
        """Where the data is unlike the training data, weight passes to the reference."""
        weights = self.spline.evaluate(self.weights, cells)
        recalling = [at for at, estimate in enumerate(estimates) if estimate.recalls_training]
        if recalling:
            weights[:, recalling] /= np.maximum(cells.surprisal[:, None] / MAX_SURPRISAL, 1) ** 2
        weights[:, reference_index(estimates)] += 1 - weights.sum(axis=1)
        return weights


def reference_index(estimates: Estimates) -> int:
    """Where the reference is among the estimates."""
    return [estimate.is_reference for estimate in estimates].index(True)


def _superseded(graded: GradedCells, errors: Floats, estimates: Estimates) -> Booleans:
    """Marks the worse of the reference and its correction, by errors relative to those expected."""
    superseded = np.zeros(len(estimates), bool)
    reference = reference_index(estimates)
    losses = graded.cells.variance**-0.25 @ np.abs(errors)
    for place, estimate in enumerate(estimates):
        if estimate.corrects_reference:
            is_better = losses[place] < CORRECTION_MARGIN * losses[reference]
            superseded[reference if is_better else place] = True
    return superseded


def _fit_weights(
    graded: GradedCells,
    errors: Floats,
    estimates: Estimates,
    available: Booleans,
    squared: Booleans,
) -> Floats:
    unit = _error_unit(graded, errors, available)
    unit = np.where(squared[graded.cells.column], np.sqrt(graded.cells.variance), unit)
    relative = errors[:, available] / unit[:, None]
    recalling = np.array([estimate.recalls_training for estimate in estimates])[available]
    weights = np.zeros((len(graded.by_column), N_KNOTS, len(estimates)))
    for knot in range(N_KNOTS):
        weights[:, knot, available] = _fit_knot(graded, knot, relative, recalling, squared)
    n_gaps = graded.n_distinct_gaps.sum(axis=1)
    credibility = np.where(graded.sparse, n_gaps / (n_gaps + N_KNOTS * POOLING), 1)
    weights *= credibility[:, None, None]
    is_default = [each.is_reference or each.corrects_reference for each in estimates]
    weights[:, :, np.flatnonzero(is_default & available)[0]] += 1 - credibility[:, None]
    return weights


def _error_unit(graded: GradedCells, errors: Floats, available: Booleans) -> Floats:
    """Large for a gap that nothing fills well, which says little about which estimate to prefer."""
    attainable = np.empty(len(errors))
    for own in filter(len, graded.by_column):
        nearby = uniform_filter1d(np.abs(errors[own][:, available]), ERROR_WINDOW, axis=0)
        attainable[own] = nearby.min(axis=1)
    std = np.sqrt(graded.cells.variance)
    return np.sqrt(std * (attainable + 0.1 * std))


def _fit_knot(
    graded: GradedCells, knot: int, errors: Floats, recalling: Booleans, squared: Booleans
) -> Floats:
    """Of shape (n_columns, n_available): the weights with the least loss at one knot."""
    basis = graded.basis[:, knot]
    n_gaps = graded.n_gaps[:, knot]
    n_columns = len(n_gaps)
    n_available = errors.shape[1]
    # Few gaps flatter whatever is fitted to them, and later data is less like the training data
    # than validation was. So the estimates that recall it are given a common error of their own.
    optimism = 2 / (n_gaps.sum() / np.sqrt(n_columns) + 2)
    penalty = np.where(np.outer(recalling, recalling), DRIFT + optimism, 0.0)
    penalty += RIDGE * np.eye(n_available)
    weights = np.full((n_columns, n_available), 1 / n_available)
    for _ in range(N_REWEIGHTINGS):
        grams = np.zeros((n_columns, n_available, n_available))
        for column, own in enumerate(graded.by_column):
            near = own[basis[own] > 0]
            if len(near):
                gram_of = _squared_gram if squared[column] else _huber_gram
                grams[column] = gram_of(errors[near], basis[near], weights[column])
        pooled = np.tensordot(n_gaps, grams, 1) / max(n_gaps.sum(), 1e-9)
        for column in range(n_columns):
            gram = n_gaps[column] * grams[column] + POOLING * pooled
            weights[column] = _convex_weights(gram, penalty)
    return weights


def _squared_gram(errors: Floats, sample_weight: Floats, weights: Floats) -> Floats:
    """The Gram matrix for a squared loss, scaled like `_huber_gram` so that the two pool."""
    gram = errors.T * sample_weight @ errors
    return gram / (weights @ gram @ weights + 1e-24)


def _huber_gram(errors: Floats, sample_weight: Floats, weights: Floats) -> Floats:
    """The reweighted Gram matrix for a Huber loss whose corner is the mean absolute error."""
    absolute = np.abs(errors @ weights)
    corner = np.average(absolute, weights=sample_weight) + 1e-12
    reweighted = sample_weight / np.maximum(absolute, corner) / corner / sample_weight.sum()
    return errors.T * reweighted @ errors


def _convex_weights(gram: Floats, penalty: Floats) -> Floats:
    """Minimise w' G w over non-negative weights that sum to 1, with a relative penalty added."""
    scale = np.sqrt(gram.diagonal() + 1e-12 * gram.trace() + 1e-100)
    cholesky = np.linalg.cholesky(gram / scale / scale[:, None] + penalty)
    weights = nnls(cholesky.T, np.linalg.solve(cholesky, scale.min() / scale))[0] / scale
    weights[weights < MIN_WEIGHT * weights.sum()] = 0
    return weights / weights.sum()
