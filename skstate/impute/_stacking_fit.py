"""Fit the stacking weights to cells that were hidden from the base models.

They minimise a Huber loss, by iteratively reweighted non-negative least squares. Long gaps are few,
so each knot borrows from its neighbours, and each column from the others. Those say little about a
sparse column, whose weights are shrunk towards the reference. A correction of the reference has
been validated on more gaps than these, and takes its place.
"""

from itertools import compress

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import nnls

from .._typing import Booleans, Floats
from ._base_models import Estimates, reference_index
from ._difficulty import DRIFT, N_KNOTS, POOLING, GradedCells

#: A smaller weight than this is mostly chance, and on a poor estimate it can do much harm.
MIN_WEIGHT = 0.06
#: On the correlation matrix of the errors, so that near-equal estimates split their weight.
RIDGE = 0.01
#: So much more on an estimate that the correction has as a feature, and has weighed on far more
#: gaps than validation has. It gained up to 1% on 21 real tables, and lost up to 0.2%.
FEATURE_RIDGE = 0.3
N_REWEIGHTINGS = 6
#: The cells of each neighbouring knot weigh this much beside a knot's own.
NEIGHBOUR_WEIGHT = 0.5
#: A column whose estimates differ so many times more in loss than is usual, as where interpolation
#: is exact for a counter, says nothing of the others. A limit of 10 lost on chaotic systems.
MAX_RELATIVE_CONTRAST = 100.0
#: The best error that any estimate attains is averaged over this many successive cells.
ERROR_WINDOW = 31


def fit_weights(
    graded: GradedCells,
    errors: Floats,
    estimates: Estimates,
    available: Booleans,
    squared: Booleans,
    legacy: bool,
) -> Floats:
    """Of shape (n_columns, N_KNOTS, n_estimates); see `StackingWeights.learn`."""
    reference = reference_index(estimates)
    corrections = [place for place, each in enumerate(estimates) if each.corrects_reference]
    default = corrections[0] if corrections else reference
    eligible = available.copy()
    eligible[reference] = default == reference
    unit = _error_unit(graded, errors, eligible)
    unit = np.where(squared[graded.cells.column], np.sqrt(graded.cells.variance), unit)
    relative = errors[:, eligible] / unit[:, None]
    if not legacy:
        graded = graded._replace(basis=_with_neighbours(graded.basis))
    max_contrast = np.inf if legacy else MAX_RELATIVE_CONTRAST
    weights = np.zeros((len(graded.by_column), N_KNOTS, len(estimates)))
    for knot in range(N_KNOTS):
        penalty = _penalty(tuple(compress(estimates, eligible)), graded.n_gaps[:, knot])
        weights[:, knot, eligible] = _fit_knot(
            graded, knot, relative, penalty, squared, max_contrast
        )
    n_gaps = graded.n_distinct_gaps.sum(axis=1)
    credibility = np.where(graded.sparse, n_gaps / (n_gaps + N_KNOTS * POOLING), 1)
    weights *= credibility[:, None, None]
    weights[:, :, default] += 1 - credibility[:, None]
    return weights


def _error_unit(graded: GradedCells, errors: Floats, available: Booleans) -> Floats:
    """Large for a gap that nothing fills well, which says little about which estimate to prefer."""
    attainable = np.empty(len(errors))
    for own in filter(len, graded.by_column):
        nearby = uniform_filter1d(np.abs(errors[own][:, available]), ERROR_WINDOW, axis=0)
        attainable[own] = nearby.min(axis=1)
    std = np.sqrt(graded.cells.variance)
    return np.sqrt(std * (attainable + 0.1 * std))


def _with_neighbours(basis: Floats) -> Floats:
    """The weight of each cell at each knot. A knot lends as much, however many cells it has."""
    neighbours = np.eye(N_KNOTS, k=1) + np.eye(N_KNOTS, k=-1)
    normalised = basis / np.maximum(basis.sum(axis=0), 1)
    return normalised @ (np.eye(N_KNOTS) + NEIGHBOUR_WEIGHT * neighbours)


def _penalty(estimates: Estimates, n_gaps: Floats) -> Floats:
    """What is added to the correlation matrix of the errors. ``n_gaps`` is each column's."""
    # Few gaps flatter whatever is fitted to them, and later data is less like the training data
    # than validation was. So the estimates that recall it are given a common error of their own.
    optimism = 2 / (n_gaps.sum() / np.sqrt(len(n_gaps)) + 2)
    recalling = np.array([each.recalls_training for each in estimates])
    ridge = np.full(len(estimates), RIDGE)
    if any(each.corrects_reference for each in estimates):
        ridge[[each.informs_correction for each in estimates]] += FEATURE_RIDGE
    return (DRIFT + optimism) * np.outer(recalling, recalling) + np.diag(ridge)


def _fit_knot(
    graded: GradedCells,
    knot: int,
    errors: Floats,
    penalty: Floats,
    squared: Booleans,
    max_contrast: float,
) -> Floats:
    """Of shape (n_columns, n_eligible): the weights with the least loss at one knot."""
    basis = graded.basis[:, knot]
    n_gaps = graded.n_gaps[:, knot]
    n_columns = len(n_gaps)
    n_eligible = errors.shape[1]
    weights = np.full((n_columns, n_eligible), 1 / n_eligible)
    for _ in range(N_REWEIGHTINGS):
        grams = np.zeros((n_columns, n_eligible, n_eligible))
        for column, own in enumerate(graded.by_column):
            near = own[basis[own] > 0]
            if len(near):
                gram_of = _squared_gram if squared[column] else _huber_gram
                grams[column] = gram_of(errors[near], basis[near], weights[column])
        pooled = _pooled_gram(grams, n_gaps, max_contrast)
        for column in range(n_columns):
            gram = n_gaps[column] * grams[column] + POOLING * pooled
            weights[column] = _convex_weights(gram, penalty)
    return weights


def _pooled_gram(grams: Floats, n_gaps: Floats, max_contrast: float) -> Floats:
    """The mean of the columns' Gram matrices, without the outlying ones.

    Each is relative to its column's stacked loss, so its trace is how much worse the estimates are.
    """
    contrast = np.einsum("cee->c", grams)
    if contrast.any():
        usual = np.quantile(contrast[contrast > 0], 0.25, method="lower")
        n_gaps = n_gaps * (contrast <= max_contrast * usual)
    return np.tensordot(n_gaps, grams, 1) / max(n_gaps.sum(), 1e-9)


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
