"""First guesses of which state each step is in."""

import numpy as np
from scipy.cluster.vq import vq
from scipy.ndimage import uniform_filter1d
from scipy.optimize import linear_sum_assignment

from .._typing import Floats, Integers


def kmeans_labels(features: Floats, count: int, window: int, rng: np.random.Generator) -> Integers:
    """k-means on the features' moving averages. A longer window finds more persistent states."""
    if window > 1:
        features = uniform_filter1d(features, window, axis=0, mode="reflect")
    features = np.ascontiguousarray(features)
    sample = features[rng.integers(len(features), size=2000)] if len(features) > 2000 else features
    centers = sample[rng.integers(len(sample), size=1)]
    while len(centers) < count:
        distances = vq(sample, centers, check_finite=False)[1] ** 2 + 1e-12
        centers = np.vstack(
            [centers, sample[rng.choice(len(sample), p=distances / distances.sum())]]
        )
    for _ in range(8):
        members = np.eye(count)[vq(sample, centers, check_finite=False)[0]]
        centers = (members.T @ sample + 1e-9 * centers) / (members.sum(axis=0)[:, None] + 1e-9)
    return vq(features, centers, check_finite=False)[0].astype(np.int64)


def align_labels(guess: Floats, labels: Floats, count: int) -> Floats:
    """The guess renumbered to agree best with the known labels, which then overrule it."""
    known, votes = ~np.isnan(labels), np.zeros((count, count))
    np.add.at(votes, (guess[known].astype(np.int64), labels[known].astype(np.int64)), 1)
    return np.where(known, labels, linear_sum_assignment(-votes)[1][guess.astype(np.int64)])


def smoothing_window(attempt: int, n_steps: int, count: int) -> int:
    """Successive starts go from diffuse chains to persistent ones, and round again."""
    longest = max(n_steps / (10 * count), 1)
    return round(longest ** (attempt % 4 / 3))


def count_transitions(labels: Floats, age: Integers, count: int) -> Floats:
    """How often each label follows each other. NaN is unknown."""
    pairs = (labels[:-1] * count + labels[1:])[age[1:] > 0]
    return (
        np.bincount(pairs[~np.isnan(pairs)].astype(np.int64), minlength=count**2).reshape(
            count, count
        )
        * 1.0
    )


def soft_labels(labels: Floats, count: int, doubt: float) -> Floats:
    """A row for each step: nearly all on its label, or nearly nothing if it has none."""
    return (labels[:, None] == np.arange(count)) + doubt / count
