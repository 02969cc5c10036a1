"""Maximum-likelihood covariance with fixed entries, by Fisher scoring, and its free coordinates.

Every matrix here is square and symmetric, including the mask ``free``. C is a covariance.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._typing import Booleans, Floats, Integers

#: Fisher scoring stops after this many iterations, or once this many halvings of a step all fail to
#: lower `gaussian_deviance` by `MIN_DECREASE`, which is about its rounding error.
MAX_SCORING_ITERATIONS = 100
MAX_HALVINGS = 30
MIN_DECREASE = 1e-14
#: The multiples of the sample variances that are tried, in turn, to make a start positive definite.
VARIANCE_INFLATIONS = 2.0 ** np.arange(39)
#: The fraction by which variances are raised so that a singular covariance has a Cholesky factor.
CHOLESKY_JITTER = 1e-14
#: Bounds the log of a Cholesky factor's diagonal, in standard units, against a wild extrapolation.
MAX_LOG_DIAGONAL = 30


def free_groups(covariance: Floats, free: Booleans) -> list[Integers]:
    """The groups of variables that are independent of all others and have something to learn."""
    if not free.any():
        return []
    if free.all():
        return [np.arange(len(free))]
    n_groups, labels = connected_components(free | (covariance != 0), directed=False)
    groups = [np.flatnonzero(labels == label) for label in range(n_groups)]
    return [group for group in groups if free[group].any()]


def fit_covariance(sample_cov: Floats, current: Floats, free: Booleans) -> Floats:
    """Lower `gaussian_deviance` from ``current``, over the free entries."""
    fitted = current.copy()
    for group in free_groups(current, free):
        block = np.ix_(group, group)
        if free[block].all():
            fitted[block] = sample_cov[block]
        else:
            fitted[block] = _fisher_scoring(sample_cov[block], current[block], free[block])
    return fitted


def gaussian_deviance(sample_cov: Floats, covariance: Floats) -> float:
    """``log det C + trace(inv(C) @ sample_cov)``, or infinity if C is not positive definite.

    Up to a constant, this is twice the negative Gaussian log-likelihood of a row.
    """
    try:
        cholesky = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        return np.inf
    whitener = np.linalg.inv(cholesky)
    log_determinant = 2 * np.log(cholesky.diagonal()).sum()
    return float(log_determinant + np.sum(whitener @ sample_cov * whitener))


def _fisher_scoring(sample_cov: Floats, current: Floats, free: Booleans) -> Floats:
    """Minimise `gaussian_deviance`, halving any step that would not lower it."""
    current, loss = _positive_definite_start(sample_cov, current, free)
    for _ in range(MAX_SCORING_ITERATIONS):
        step = _scoring_step(sample_cov, current, free)
        for n_halvings in range(MAX_HALVINGS):
            candidate = current + step / 2**n_halvings
            candidate_loss = gaussian_deviance(sample_cov, candidate)
            if candidate_loss < loss - MIN_DECREASE:
                break
        else:
            return current
        current = candidate
        loss = candidate_loss
    return current


def _positive_definite_start(
    sample_cov: Floats, current: Floats, free: Booleans
) -> tuple[Floats, float]:
    """A start and its `gaussian_deviance`. ``current`` may lack its free variances, which are then
    set.
    """
    loss = gaussian_deviance(sample_cov, current)
    if loss < np.inf:
        return current, loss
    for inflation in VARIANCE_INFLATIONS:
        start = np.where(free, np.diag(sample_cov.diagonal() * inflation), current)
        loss = gaussian_deviance(sample_cov, start)
        if loss < np.inf:
            return start, loss
    raise ValueError(
        "The fixed entries of a covariance leave it singular. Give init values that make it "
        "positive definite, or fix the whole of it."
    )


def _scoring_step(sample_cov: Floats, current: Floats, free: Booleans) -> Floats:
    """The change of the free entries: the inverse Fisher information times the gradient."""
    rows, columns = np.nonzero(np.triu(free))
    precision = np.linalg.inv(current)
    gradient = (precision @ (sample_cov - current) @ precision)[rows, columns]
    information = (
        precision[np.ix_(rows, rows)] * precision[np.ix_(columns, columns)]
        + precision[np.ix_(rows, columns)] * precision[np.ix_(columns, rows)]
    )
    scale = np.sqrt(information.diagonal())
    scaled_information = information / scale / scale[:, None]
    solution = np.linalg.lstsq(scaled_information, gradient / scale, rcond=None)[0]
    upper = np.zeros_like(current)
    upper[rows, columns] = solution / scale
    return upper + upper.T


def to_coordinates(covariance: Floats, free: Booleans, scale: Floats) -> Floats:
    """The free entries as a vector, in units of each variable's ``scale``.

    A wholly free group gives its log-Cholesky parametrisation, and any other its plain entries.
    """
    standardised = covariance / scale / scale[:, None]
    parts = [np.empty(0)]
    for group in free_groups(covariance, free):
        block = np.ix_(group, group)
        entries = standardised[block]
        if free[block].all():
            jitter = CHOLESKY_JITTER * np.diag(entries.diagonal())
            entries = np.linalg.cholesky(entries + jitter + 1e-300 * np.eye(len(group)))
            np.fill_diagonal(entries, np.log(entries.diagonal()))
        parts.append(entries[np.tril(free[block])])
    return np.concatenate(parts)


def from_coordinates(vector: Floats, like: Floats, free: Booleans, scale: Floats) -> Floats | None:
    """Invert `to_coordinates`, with the fixed entries of ``like``; None if it is invalid."""
    covariance = like.copy()
    start = 0
    for group in free_groups(like, free):
        block = np.ix_(group, group)
        lower = np.tril(free[block])
        stop = start + int(lower.sum())
        entries = np.zeros((len(group), len(group)))
        entries[lower] = vector[start:stop]
        start = stop
        if free[block].all():
            log_diagonal = np.clip(entries.diagonal(), -MAX_LOG_DIAGONAL, MAX_LOG_DIAGONAL)
            np.fill_diagonal(entries, np.exp(log_diagonal))
            entries = entries @ entries.T
        else:
            entries += np.tril(entries, -1).T
        rescaled = entries * np.outer(scale[group], scale[group])
        covariance[block] = np.where(free[block], rescaled, like[block])
        if gaussian_deviance(covariance[block], covariance[block]) == np.inf:
            return None
    return covariance
