"""Exact nearest-neighbour search, by a k-d tree or by brute force."""

from functools import partial

import numpy as np
from scipy.spatial import KDTree
from sklearn.neighbors import NearestNeighbors

from .._runtime.parallel import map_tasks
from .._runtime.progress import chunks
from .._typing import Floats, Integers

#: Neighbours are found for so many points at a time.
BATCH_SIZE = 4096
#: Coordinates are perturbed by up to this much, in standard units, to break ties.
JITTER = 1e-9

#: A tree is always used in up to so many dimensions.
MAX_TREE_DIMENSIONS = 8
#: Beyond that, it needs ``TREE_POINTS_FACTOR * 2 ** n`` points, where ``n`` principal components
#: explain this fraction of the variance of a sample of about this size.
TREE_POINTS_FACTOR = 40
EXPLAINED_VARIANCE = 0.98
PCA_SAMPLE_SIZE = 5000


class NeighborSearch:
    """Finds the nearest of ``points[candidates]``, as indexes into ``points``.

    Ties are settled by a fixed jitter, and so by position and not by the rounding of a unit.
    """

    def __init__(self, points: Floats, candidates: Integers) -> None:
        self._points = points
        self._candidates = candidates
        self._jittered = points + np.random.default_rng(0).uniform(-JITTER, JITTER, points.shape)
        self._tree = KDTree(self._jittered[candidates]) if _suits_tree(points) else None

    @property
    def n_candidates(self) -> int:
        """The largest number of neighbours that a query can ask for."""
        return len(self._candidates)

    def query(self, points: Floats, n_neighbors: int) -> Integers:
        """The neighbours of any points, nearest first, of shape (len(points), n_neighbors)."""
        if self._tree is None:
            search = NearestNeighbors(algorithm="brute").fit(self._jittered[self._candidates])
            query = partial(search.kneighbors, n_neighbors=n_neighbors, return_distance=False)
        else:
            query = partial(_query_tree, self._tree, n_neighbors)
        starts = range(0, len(points), BATCH_SIZE)
        tasks = [(points[start : start + BATCH_SIZE],) for start in starts]
        found = map_tasks("neighbours", query, tasks, local=True)
        return self._candidates[np.concatenate(found)]

    def neighbors_of(self, indexes: Integers, n_neighbors: int) -> Integers:
        """The neighbours of some of the search's own points. A candidate finds itself too."""
        if self._tree is None:
            return self.query(self._jittered[indexes], n_neighbors)
        # In the tree's own order, a search finds in the cache most of what it needs.
        tree_position = np.zeros(len(self._points), np.int64)
        tree_position[self._candidates[self._tree.indices]] = np.arange(self.n_candidates)
        order = np.argsort(tree_position[indexes])
        neighbors = np.empty((len(indexes), n_neighbors), np.int64)
        neighbors[order] = self.query(self._jittered[indexes[order]], n_neighbors)
        return neighbors

    def distances(self, neighbors: Integers) -> Floats:
        """From each point ``i`` to each of ``neighbors[i]``, without the jitter."""
        distances = np.empty(neighbors.shape)
        batch_size = 2**17 // (neighbors.shape[1] * self._points.shape[1])  # 1 MB of offsets
        for span in chunks("distances", len(neighbors), 1, max_rows=batch_size):
            offsets = self._points.take(neighbors[span], axis=0) - self._points[span, None]
            distances[span] = np.sqrt(np.einsum("ikj,ikj->ik", offsets, offsets))
        return distances


def _query_tree(tree: KDTree, n_neighbors: int, points: Floats) -> Integers:
    """Keeps the second axis, which SciPy drops for a single neighbour."""
    return tree.query(points, n_neighbors)[1].reshape(len(points), n_neighbors)


def _suits_tree(points: Floats) -> bool:
    """A tree beats comparing every pair when the points vary in few directions."""
    if points.shape[1] <= MAX_TREE_DIMENSIONS:
        return True
    sample = points[:: len(points) // PCA_SAMPLE_SIZE + 1]
    variances = np.linalg.eigvalsh(np.cov(sample.T))[::-1]
    n_components = np.searchsorted(np.cumsum(variances), EXPLAINED_VARIANCE * variances.sum()) + 1
    return bool(len(points) > TREE_POINTS_FACTOR * 2.0**n_components)
