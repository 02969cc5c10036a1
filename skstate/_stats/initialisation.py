"""k-means initialisation of the discrete state of each step.

``labels`` has shape (n_steps,). As floats, they hold NaN where the state is unknown.
"""

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.cluster.vq import vq
from scipy.ndimage import uniform_filter1d
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import pdist

from .._typing import Floats, Integers

#: The centres are fitted to a random sample of at most this many steps, by this many iterations of
#: Lloyd's algorithm. They only start EM, so they need not converge.
MAX_SAMPLE_SIZE = 2000
N_LLOYD_ITERATIONS = 8
#: Added to squared distances, so that a centre can be drawn even if all points are centres already.
MIN_SQUARED_DISTANCE = 1e-12
#: The weight, in steps, of a centre's last position. It keeps that of an empty cluster in place.
CENTER_INERTIA = 1e-9
#: Successive starts cycle through this many windows, the longest of which fits `WINDOWS_PER_STATE`
#: times into an equal share of the steps.
N_WINDOW_LENGTHS = 4
WINDOWS_PER_STATE = 10


def kmeans_labels(
    features: Floats, n_states: int, window: int, rng: np.random.Generator
) -> Integers:
    """Cluster the moving averages of ``features``, of shape (n_steps, n_features).

    A longer window finds more persistent states.
    """
    if window > 1:
        features = uniform_filter1d(features, window, axis=0, mode="reflect")
    features = np.ascontiguousarray(features)
    sample = features
    if len(features) > MAX_SAMPLE_SIZE:
        sample = features[rng.integers(len(features), size=MAX_SAMPLE_SIZE)]
    centers = _kmeans_plus_plus(sample, n_states, rng)
    for _ in range(N_LLOYD_ITERATIONS):
        nearest, _ = vq(sample, centers, check_finite=False)
        membership = np.eye(n_states)[nearest]
        totals = membership.T @ sample + CENTER_INERTIA * centers
        centers = totals / (membership.sum(axis=0)[:, None] + CENTER_INERTIA)
    labels, _ = vq(features, centers, check_finite=False)
    return labels.astype(np.int64)


def _kmeans_plus_plus(sample: Floats, n_centers: int, rng: np.random.Generator) -> Floats:
    """Draw each centre in proportion to its squared distance from the nearest earlier one."""
    centers = sample[rng.integers(len(sample), size=1)]
    while len(centers) < n_centers:
        _, distances = vq(sample, centers, check_finite=False)
        weights = distances**2 + MIN_SQUARED_DISTANCE
        chosen = rng.choice(len(sample), p=weights / weights.sum())
        centers = np.vstack([centers, sample[chosen]])
    return centers


def align_labels(clusters: Floats, labels: Floats, n_states: int) -> Floats:
    """Fill the unknown ``labels`` from ``clusters``, renumbered to agree best with the known."""
    known = ~np.isnan(labels)
    cluster_indexes = clusters.astype(np.int64)
    contingency = np.zeros((n_states, n_states))
    np.add.at(contingency, (cluster_indexes[known], labels[known].astype(np.int64)), 1)
    _, state_of_cluster = linear_sum_assignment(-contingency)
    return np.where(known, labels, state_of_cluster[cluster_indexes])


def smoothing_window(attempt: int, n_steps: int, n_states: int) -> int:
    """The window for `kmeans_labels`, on a geometric scale.

    Successive attempts go from diffuse chains to persistent ones, and round again.
    """
    max_window = max(n_steps / (WINDOWS_PER_STATE * n_states), 1)
    exponent = attempt % N_WINDOW_LENGTHS / (N_WINDOW_LENGTHS - 1)
    return round(max_window**exponent)


def count_transitions(labels: Floats, age: Integers, n_states: int) -> Floats:
    """How often each label (row) is followed by each (column) within a sequence."""
    codes = (labels[:-1] * n_states + labels[1:])[age[1:] > 0]
    known_codes = codes[~np.isnan(codes)].astype(np.int64)
    counts = np.bincount(known_codes, minlength=n_states**2)
    return counts.reshape(n_states, n_states).astype(np.float64)


def group_by_succession(clusters: Integers, age: Integers, n_states: int) -> Integers:
    """Merge clusters into states, by Ward's linkage on what comes before and after each.

    The modes of one state share both, however far apart they lie.
    """
    n_clusters = max(int(clusters.max()) + 1, 2)
    counts = count_transitions(clusters.astype(np.float64), age, n_clusters)
    profiles = [
        each / np.maximum(each.sum(axis=1, keepdims=True), 1) for each in (counts, counts.T)
    ]
    tree = linkage(pdist(np.sqrt(np.hstack(profiles))), "ward")
    return (fcluster(tree, n_states, "maxclust") - 1)[clusters].astype(np.int64)


def soft_labels(labels: Floats, n_states: int, smoothing: float) -> Floats:
    """Responsibilities, (n_steps, n_states): one-hot, plus ``smoothing`` shared among all states.

    A step without a label gets only the smoothing, and so has nearly no weight.
    """
    one_hot = (labels[:, None] == np.arange(n_states)).astype(np.float64)
    return one_hot + smoothing / n_states
