"""The M step: ridge regression on the lags, shrunk towards each column's own autoregression.

It works on Gram matrices of rows (1, z[t], z[t - lag] for each lag).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from .._typing import Floats, Integers
from .process import VARProcess

#: Every cell is fitted as if it had this much noise. A smooth series would otherwise get huge
#: coefficients, which are superb for one step and wild for many.
FLOOR = 1e-6


class Shrinkage(NamedTuple):
    #: The weight of the prior, in rows, and whether all the columns share its coefficients.
    ridge: float
    shared: bool
    #: How far the noise's correlations are pulled towards zero.
    decorrelation: float


def design(values: Floats, steps: Integers, lags: Integers, constant: float = 1.0) -> Floats:
    rows = values[steps[:, None] - np.append(0, lags)].reshape(
        len(steps), (len(lags) + 1) * values.shape[1]
    )
    return np.column_stack([np.full(len(steps), constant), rows])


def gram(
    values: Floats, steps: Integers, lags: Integers, weights: Floats, constant: float = 1.0
) -> Floats:
    width = 1 + (len(lags) + 1) * values.shape[1]
    total, chunk = np.zeros((width, width)), 2**21 // width + 1
    for start in range(0, len(steps), chunk):
        rows = design(values, steps[start : start + chunk], lags, constant)
        rows *= np.sqrt(weights[start : start + chunk, None])
        total += rows.T @ rows
    return total


def centred(moments: Floats) -> tuple[Floats, Floats]:
    mean = moments[0, 1:] / moments[0, 0]
    return mean, moments[1:, 1:] - moments[0, 0] * np.outer(mean, mean)


def regress(moments: Floats, d: int, shrinkage: Shrinkage) -> tuple[Floats, Floats, Floats]:
    """The coefficients, the offset and the noise covariance, for ``d`` columns."""
    mean, scatter = centred(moments)
    count, n_lags = moments[0, 0], len(mean) // d - 1
    scatter += FLOOR * count * np.eye(len(scatter))
    coefficients: Floats = np.zeros((d, d * n_lags))
    if n_lags:
        own = np.einsum("kala->akl", scatter.reshape(n_lags + 1, d, n_lags + 1, d))
        prior = _own_lags(own, count)
        if shrinkage.shared:  # keeps any linear relation between the columns
            unexplained = own[:, 0, 0] - np.sum(prior * own[:, 0, 1:], axis=1)
            pooled = np.average(own, axis=0, weights=1 / np.abs(unexplained))
            prior = np.repeat(_own_lags(pooled[None], count), d, axis=0)
        coefficients = (prior[:, :, None] * np.eye(d)[:, None]).reshape(d, -1)
        past = scatter[d:, d:]
        ridge = shrinkage.ridge + 1e-13 * past.trace()
        factor = cho_factor(past + ridge * np.eye(len(past)), check_finite=False)
        coefficients += cho_solve(
            factor, scatter[d:, :d] - past @ coefficients.T, check_finite=False
        ).T
    residual = np.hstack([np.eye(d), -coefficients])
    variances, axes = np.linalg.eigh(residual @ scatter @ residual.T / count)
    covariance = (axes * np.maximum(variances, FLOOR)) @ axes.T
    return coefficients, residual @ mean, decorrelate(covariance, shrinkage.decorrelation)


def decorrelate(covariance: Floats, share: float) -> Floats:
    return (1 - share) * covariance + share * np.diag(covariance.diagonal())


def _own_lags(scatter: Floats, count: float) -> Floats:
    past = scatter[:, 1:, 1:]
    size = past.shape[1]
    # The second term matters only if there are hardly more rows than lags.
    ridge = past[:, :1, :1] * (1e-12 + min(size / count, 1.0) ** 3)
    return np.linalg.solve(past + ridge * np.eye(size), scatter[:, 1:, :1])[..., 0]


def fit_process(moments: Floats, lags: Integers, d: int, shrinkage: Shrinkage) -> VARProcess:
    coefficients = np.zeros((len(lags) + 1, d, d * len(lags)))
    offsets, covariances = np.zeros((len(lags) + 1, d)), np.zeros((len(lags) + 1, d, d))
    for n in range(len(lags) + 1):
        size = 1 + (n + 1) * d
        coefficients[n, :, : n * d], offsets[n], covariances[n] = regress(
            moments[:size, :size], d, shrinkage
        )
    return VARProcess(lags, coefficients, offsets, covariances)


def choose_shrinkage(folds: list[Floats], d: int) -> Shrinkage:
    """The shrinkage under which each fold is likeliest given the others, up to a scale."""
    total = np.sum(folds, axis=0)
    folds = [fold for fold in folds if 0 < fold[0, 0] < total[0, 0] - 1]
    best, found = np.inf, Shrinkage(float(d), False, 0.5)
    for shared in (False, True)[: 1 + (d > 1)] if folds else ():
        for ridge in total[0, 0] * np.array([1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1, 100]):
            fits = [regress(total - fold, d, Shrinkage(ridge, shared, 0.0)) for fold in folds]
            errors = [
                np.hstack([-offset[:, None], np.eye(d), -slopes]) for slopes, offset, _ in fits
            ]
            squares = [error @ fold @ error.T for error, fold in zip(errors, folds, strict=True)]
            for share in (0.0, 1e-3, 0.01, 0.05, 0.2, 0.6)[: 6 if d > 1 else 1]:
                covariances = np.array([decorrelate(fit[2], share) for fit in fits])
                counts = np.array([fold[0, 0] for fold in folds])
                misfit = np.einsum("faa->", np.linalg.solve(covariances, np.array(squares)))
                excess = max(misfit / (d * counts.sum()), 1e-3)
                value = counts @ np.linalg.slogdet(covariances)[1] / counts.sum() + d * np.log(
                    excess
                )
                if value < best:
                    best, found = value, Shrinkage(float(ridge), shared, share)
    return found
