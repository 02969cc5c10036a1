"""Ridge regression on the lags, shrunk towards each feature's own autoregression: the M step.

It works on Gram matrices of the design rows (1, z[t], z[t - lag] for each lag). Entry (0, 0) of
such a matrix is the total weight of its rows.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, eigh

from .._typing import Floats, Integers
from .process import VARProcess

#: Every cell is fitted as if it had noise of this variance. A smooth series would otherwise get
#: huge coefficients, which are superb for one step and wild for many.
VARIANCE_FLOOR = 1e-6
#: This multiple of a matrix's trace is added to its diagonal, against rounding errors.
JITTER = 1e-13
#: The entries of a design matrix that are held at a time, 17 MB.
DESIGN_ENTRIES = 2**21


class Shrinkage(NamedTuple):
    """The regularisation of the regression."""

    #: The weight of the prior, in rows.
    ridge: float
    #: Whether all the features have the same prior coefficients.
    shared: bool
    #: How far the innovations' correlations are shrunk towards zero, from 0 to 1.
    decorrelation: float
    #: The number of common factors, whose part of the correlations is not shrunk.
    rank: int = 0
    #: The features that have a prior of their own even if it is ``shared``.
    unshared: tuple[int, ...] = ()


def design_matrix(values: Floats, steps: Integers, lags: Integers, constant: float = 1.0) -> Floats:
    """The design rows of ``steps``, of shape (len(steps), 1 + (1 + n_lags) * n_features)."""
    lagged = values.take(steps[:, None] - np.append(0, lags), axis=0)
    lagged = lagged.reshape(len(steps), (len(lags) + 1) * values.shape[1])
    return np.column_stack([np.full(len(steps), constant), lagged])


def gram_matrix(
    values: Floats, steps: Integers, lags: Integers, weights: Floats, constant: float = 1.0
) -> Floats:
    """The sum of the outer products of the design rows of ``steps``, each with its weight."""
    n_terms = 1 + (len(lags) + 1) * values.shape[1]
    gram = np.zeros((n_terms, n_terms))
    batch_size = DESIGN_ENTRIES // n_terms + 1
    for start in range(0, len(steps), batch_size):
        batch = slice(start, start + batch_size)
        design = design_matrix(values, steps[batch], lags, constant)
        design *= np.sqrt(weights[batch, None])
        gram += design.T @ design
    return gram


def mean_and_scatter(gram: Floats) -> tuple[Floats, Floats]:
    """The mean of the design rows, less their constant, and the scatter matrix about it."""
    mean = gram[0, 1:] / gram[0, 0]
    return mean, gram[1:, 1:] - gram[0, 0] * np.outer(mean, mean)


def univariate_scatter(scatter: Floats, n_features: int) -> Floats:
    """A view of each feature's scatter with its own lags: (n_features, 1 + n_lags, 1 + n_lags)."""
    n_blocks = len(scatter) // n_features
    return np.einsum("kala->akl", scatter.reshape(n_blocks, n_features, n_blocks, n_features))


def ridge_regression(
    gram: Floats, n_features: int, shrinkage: Shrinkage
) -> tuple[Floats, Floats, Floats]:
    """The coefficients, the offset and the innovation covariance of one order of a `VARProcess`."""
    mean, scatter = _moments(gram)
    n_rows = gram[0, 0]
    n_lags = len(mean) // n_features - 1

    coefficients: Floats = np.zeros((n_features, n_features * n_lags))
    if n_lags:
        coefficients = _prior_coefficients(scatter, n_features, n_rows, shrinkage)
        past = scatter[n_features:, n_features:]
        ridge = shrinkage.ridge + JITTER * past.trace()
        cholesky = cho_factor(past + ridge * np.eye(len(past)), check_finite=False)
        unexplained = scatter[n_features:, :n_features] - past @ coefficients.T
        coefficients += cho_solve(cholesky, unexplained, check_finite=False).T

    return coefficients, *_given_coefficients(mean, scatter, n_rows, coefficients, shrinkage)


def _moments(gram: Floats) -> tuple[Floats, Floats]:
    """`mean_and_scatter`, as if every cell had noise of `VARIANCE_FLOOR`."""
    mean, scatter = mean_and_scatter(gram)
    scatter.flat[:: len(scatter) + 1] += VARIANCE_FLOOR * gram[0, 0]
    return mean, scatter


def _given_coefficients(
    mean: Floats, scatter: Floats, n_rows: float, coefficients: Floats, shrinkage: Shrinkage
) -> tuple[Floats, Floats]:
    """The offset and the innovation covariance that go with them."""
    to_residual = np.hstack([np.eye(len(coefficients)), -coefficients])
    covariance = _above_floor(to_residual @ scatter @ to_residual.T / n_rows)
    return to_residual @ mean, shrink_covariance(covariance, shrinkage)


def _above_floor(covariance: Floats) -> Floats:
    """Only rounding can leave a variance below the floor, so the eigenvalues are seldom needed."""
    try:
        np.linalg.cholesky(covariance - VARIANCE_FLOOR / 2 * np.eye(len(covariance)))
    except np.linalg.LinAlgError:
        variances, axes = np.linalg.eigh(covariance)
        return (axes * np.maximum(variances, VARIANCE_FLOOR)) @ axes.T
    return (covariance + covariance.T) / 2


def _prior_coefficients(
    scatter: Floats, n_features: int, n_rows: float, shrinkage: Shrinkage
) -> Floats:
    """The prior mean of the coefficients: each feature is regressed on its own past alone."""
    univariate = univariate_scatter(scatter, n_features)
    prior = _fit_univariate(univariate, n_rows)
    if shrinkage.shared:  # keeps any linear relation between the features
        unexplained = univariate[:, 0, 0] - np.sum(prior * univariate[:, 0, 1:], axis=1)
        sharing = np.setdiff1d(np.arange(n_features), shrinkage.unshared)
        pooled = np.average(univariate[sharing], axis=0, weights=1 / np.abs(unexplained[sharing]))
        prior[sharing] = _fit_univariate(pooled[None], n_rows)
    return (prior[:, :, None] * np.eye(n_features)[:, None]).reshape(n_features, -1)


def _fit_univariate(scatters: Floats, n_rows: float) -> Floats:
    """The coefficients of a scalar autoregression, for each matrix of a stack."""
    past = scatters[:, 1:, 1:]
    n_lags = past.shape[1]
    # The second term matters only if there are hardly more rows than lags.
    ridge = past[:, :1, :1] * (1e-12 + min(n_lags / n_rows, 1.0) ** 3)
    return np.linalg.solve(past + ridge * np.eye(n_lags), scatters[:, 1:, :1])[..., 0]


def fit_process(gram: Floats, lags: Integers, n_features: int, shrinkage: Shrinkage) -> VARProcess:
    """Fit the regression of every order, each from a leading block of the Gram matrix."""
    n_orders = len(lags) + 1
    coefficients = np.zeros((n_orders, n_features, n_features * len(lags)))
    offsets = np.zeros((n_orders, n_features))
    covariances = np.zeros((n_orders, n_features, n_features))
    for order in range(n_orders):
        n_terms = 1 + (order + 1) * n_features
        fit = ridge_regression(gram[:n_terms, :n_terms], n_features, shrinkage)
        coefficients[order, :, : order * n_features], offsets[order], covariances[order] = fit
    return VARProcess(lags, coefficients, offsets, covariances)


def fit_stable_process(
    gram: Floats, lags: Integers, n_features: int, shrinkage: Shrinkage
) -> VARProcess:
    """`fit_process`, with no root outside the unit circle, so that no long gap runs away.

    The offset and the covariance are those of the constrained coefficients. So a drift takes over
    what an explosive root explained, and the variance owns up to the rest.
    """
    process = fit_process(gram, lags, n_features, shrinkage)
    radius = process.spectral_radius()
    if radius > 1:
        process.coefficients[-1] *= np.repeat(radius ** -lags.astype(float), n_features)
        refitted = _given_coefficients(
            *_moments(gram), gram[0, 0], process.coefficients[-1], shrinkage
        )
        process.offsets[-1], process.covariances[-1] = refitted
    return process


def shrink_covariance(covariance: Floats, shrinkage: Shrinkage) -> Floats:
    """A factor model: keep some principal components, and shrink the rest to its diagonal."""
    rank = shrinkage.rank
    rest = covariance
    if rank:
        std = np.sqrt(covariance.diagonal())
        largest = len(std) - rank, len(std) - 1
        variances, axes = eigh(covariance / np.outer(std, std), subset_by_index=largest)
        loadings = std[:, None] * axes * np.sqrt(variances)
        rest = covariance - loadings @ loadings.T
    return covariance + shrinkage.decorrelation * (np.diag(rest.diagonal()) - rest)
