"""The likeliest covariance when some of its entries are held, and coordinates for its free ones."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._typing import Booleans, Floats, Integers


def free_groups(covariance: Floats, free: Booleans) -> list[Integers]:
    """The groups of variables that are independent of all others and have something to learn."""
    if free.all() or not free.any():
        return [np.arange(len(free))] if free.any() else []
    count, label = connected_components(free | (covariance != 0), directed=False)
    groups = [np.flatnonzero(label == number) for number in range(count)]
    return [group for group in groups if free[group].any()]


def fit_covariance(sample: Floats, current: Floats, free: Booleans) -> Floats:
    """Lower ``log det C + trace(inv(C) @ sample)`` from ``current``, over the free entries."""
    fitted = current.copy()
    for group in free_groups(current, free):
        block = np.ix_(group, group)
        if free[block].all():
            fitted[block] = sample[block]
        else:
            fitted[block] = _scoring(sample[block], current[block], free[block])
    return fitted


def misfit(sample: Floats, covariance: Floats) -> float:
    """``log det C + trace(inv(C) @ sample)``, or infinity if C is not positive definite."""
    try:
        factor = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        return np.inf
    whitener = np.linalg.inv(factor)
    return float(2 * np.log(factor.diagonal()).sum() + np.sum(whitener @ sample * whitener))


def _scoring(sample: Floats, current: Floats, free: Booleans) -> Floats:
    """Fisher scoring, with halved steps where a whole one would do harm."""
    value = misfit(sample, current)
    for widening in 2.0 ** np.arange(-20, 40):  # a start may lack its free variances
        if value < np.inf:
            break
        current = np.where(free, np.diag(sample.diagonal() * max(widening, 1)), current)
        value = misfit(sample, current)
    else:
        raise ValueError(
            "The fixed entries of a covariance leave it singular. Give init values that make it "
            "positive definite, or fix the whole of it."
        )
    i, j = np.nonzero(np.triu(free))
    for _ in range(100):
        precision = np.linalg.inv(current)
        gradient = (precision @ (sample - current) @ precision)[i, j]
        information = (
            precision[np.ix_(i, i)] * precision[np.ix_(j, j)]
            + precision[np.ix_(i, j)] * precision[np.ix_(j, i)]
        )
        size = np.sqrt(information.diagonal())
        step = np.zeros_like(current)
        step[i, j] = (
            np.linalg.lstsq(information / size / size[:, None], gradient / size, rcond=None)[0]
            / size
        )
        trials = (current + (step + step.T) / 2**halvings for halvings in range(30))
        better = next((trial for trial in trials if misfit(sample, trial) < value - 1e-14), None)
        if better is None:
            break
        current, value = better, misfit(sample, better)
    return current


def to_coordinates(covariance: Floats, free: Booleans, scale: Floats) -> Floats:
    """Cholesky factors with logs on the diagonal, or plain entries where some are held."""
    parts, standard = [np.empty(0)], covariance / scale / scale[:, None]
    for group in free_groups(covariance, free):
        block = np.ix_(group, group)
        entries = standard[block]
        if free[block].all():
            entries = np.linalg.cholesky(
                entries + 1e-14 * np.diag(entries.diagonal()) + 1e-300 * np.eye(len(group))
            )
            np.fill_diagonal(entries, np.log(entries.diagonal()))
        parts.append(entries[np.tril(free[block])])
    return np.concatenate(parts)


def from_coordinates(vector: Floats, like: Floats, free: Booleans, scale: Floats) -> Floats | None:
    covariance, used = like.copy(), 0
    for group in free_groups(like, free):
        block = np.ix_(group, group)
        lower, entries = np.tril(free[block]), np.zeros((len(group), len(group)))
        entries[lower] = vector[used : used + lower.sum()]
        used += int(lower.sum())
        if free[block].all():
            np.fill_diagonal(entries, np.exp(np.clip(entries.diagonal(), -30, 30)))
            entries = entries @ entries.T
        else:
            entries += np.tril(entries, -1).T
        covariance[block] = np.where(
            free[block], entries * np.outer(scale[group], scale[group]), like[block]
        )
        if misfit(covariance[block], covariance[block]) == np.inf:
            return None
    return covariance
