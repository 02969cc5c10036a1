"""The sparse transitions between catalog states: to the successors of the nearest analogs."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from sklearn.neighbors import NearestNeighbors

from .._runtime.parallel import map_tasks
from .._runtime.progress import chunks
from .._typing import Floats, Integers

Kernel = Callable[[Floats], Floats]

#: The least bandwidth, in standard units. An adaptive one is zero when the distances tie.
SIGMA_FLOOR = 1e-6
#: Neighbours are found for so many points at a time.
BATCH = 4096


class Graph(NamedTuple):
    """State ``i`` moves to ``targets[i, k]`` with probability ``weights[i, k]``.

    The same edges, by target: ``j`` is entered from ``sources[starts[j]:starts[j + 1]]``, with
    the matching ``source_weights``.
    """

    targets: Integers
    weights: Floats
    starts: Integers
    sources: Integers
    source_weights: Floats


def make_graph(targets: Integers, weights: Floats) -> Graph:
    n_states, n_neighbors = targets.shape
    offsets = np.arange(n_states + 1) * n_neighbors
    entering = sparse.csr_array(
        (weights.ravel(), targets.ravel(), offsets), shape=(n_states, n_states)
    ).tocsc()
    entering.eliminate_zeros()
    # Unsigned, so that compiled code need not check for negative indexes.
    return Graph(
        np.ascontiguousarray(targets, dtype=np.uint32),
        np.ascontiguousarray(weights),
        entering.indptr.astype(np.uint64),
        entering.indices.astype(np.uint32),
        entering.data,
    )


class Neighbours:
    """Nearest points, with ties settled by position and not by the rounding of a unit."""

    def __init__(self, points: Floats, among: Integers) -> None:
        self._points = points
        self._among = among
        self._shaken = points + np.random.default_rng(0).uniform(-1e-9, 1e-9, points.shape)
        self._tree = KDTree(self._shaken[among]) if _suits_tree(points) else None

    @property
    def size(self) -> int:
        return len(self._among)

    def nearest(self, of: Integers, count: int) -> Integers:
        if self._tree is None:
            return self.around(self._shaken[of], count)
        # In the tree's own order, a search finds in the cache most of what it needs.
        place, found = np.zeros(len(self._points), np.int64), np.empty((len(of), count), np.int64)
        place[self._among[self._tree.indices]] = np.arange(self.size)
        order = np.argsort(place[of])
        found[order] = self.around(self._shaken[of[order]], count)
        return found

    def around(self, points: Floats, count: int) -> Integers:
        if self._tree is None:
            search = NearestNeighbors(algorithm="brute").fit(self._shaken[self._among])
            query = partial(search.kneighbors, n_neighbors=count, return_distance=False)
        else:
            query = partial(_query, self._tree, count)
        tasks = [(points[start : start + BATCH],) for start in range(0, len(points), BATCH)]
        return self._among[np.concatenate(map_tasks("neighbours", query, tasks, local=True))]

    def distances(self, neighbours: Integers) -> Floats:
        distances = np.empty(neighbours.shape)
        for span in chunks(
            "distances",
            len(neighbours),
            1,
            most=2**17 // (neighbours.shape[1] * self._points.shape[1]),
        ):
            offsets = self._points.take(neighbours[span], axis=0) - self._points[span, None]
            distances[span] = np.sqrt(np.einsum("ikj,ikj->ik", offsets, offsets))
        return distances


def _query(tree: KDTree, count: int, points: Floats) -> Integers:
    return tree.query(points, count)[1].reshape(len(points), count)


def _suits_tree(points: Floats) -> bool:
    """A tree beats comparing every pair when the points spread in few directions."""
    if points.shape[1] <= 8:
        return True
    variances = np.linalg.eigvalsh(np.cov(points[:: len(points) // 5000 + 1].T))[::-1]
    directions = np.searchsorted(np.cumsum(variances), 0.98 * variances.sum()) + 1
    return bool(len(points) > 40 * 2.0**directions)


def connect(
    search: Neighbours,
    successor: Integers,
    n_neighbors: int,
    sigma: float | str,
    kernel: Kernel | None,
) -> Graph:
    """Equation (4) of the paper. ``successor`` is -1 for the states that end a trajectory."""
    states = np.arange(len(successor))
    neighbours = search.nearest(states, n_neighbors)
    # An analog is its own nearest neighbour, even among more than K equal ones.
    crowded_out = (successor >= 0) & ~(neighbours == states[:, None]).any(axis=1)
    neighbours[crowded_out, -1] = states[crowded_out]
    return make_graph(successor[neighbours], weigh(search.distances(neighbours), sigma, kernel))


def weigh(distances: Floats, sigma: float | str, kernel: Kernel | None) -> Floats:
    if isinstance(sigma, str):
        rule = np.std if sigma == "std" else np.median
        scaled = distances / np.maximum(rule(distances, axis=1, keepdims=True), SIGMA_FLOOR)
    else:
        scaled = distances / max(sigma, SIGMA_FLOOR)
    if kernel is None:
        exponent = -0.5 * scaled**2
        weights = np.exp(exponent - exponent.max(axis=1, keepdims=True))
    else:
        weights = _call_kernel(kernel, scaled)
    return weights / weights.sum(axis=1, keepdims=True)


def _call_kernel(kernel: Kernel, scaled: Floats) -> Floats:
    weights = np.array(kernel(scaled.copy()), dtype=np.float64)
    if weights.shape != scaled.shape or not np.isfinite(weights).all() or (weights < 0).any():
        raise ValueError(
            f"kernel must return one finite, non-negative weight for each distance, in an array "
            f"of shape {scaled.shape}. The distance from a state to itself is 0."
        )
    # Where a kernel of bounded support reaches no analog, the nearest one is followed.
    unreached = np.flatnonzero(~weights.any(axis=1))
    weights[unreached, scaled[unreached].argmin(axis=1)] = 1.0
    return weights
