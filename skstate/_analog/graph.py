"""The sparse transition matrix of the analog HMM: equation (4) of the paper.

A state moves to the successor of one of its nearest analogs, with a probability that a kernel
gives from their distance.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._runtime.compilation import kernel, signed
from .._saving.records import saved
from .._typing import Floats, Integers
from .neighbors import NeighborSearch

#: From distances divided by the bandwidth, of shape (n_states, n_neighbors), to weights.
KernelFunction = Callable[[Floats], Floats]

#: The smallest bandwidth, in standard units. An adaptive one is zero when the distances tie.
SIGMA_FLOOR = 1e-6


@saved("analog.graph")
class TransitionGraph(NamedTuple):
    """The non-zero transitions, listed both by source and by target."""

    #: (n_states, n_neighbors) each. State ``i`` moves to ``targets[i, k]`` with probability
    #: ``probabilities[i, k]``.
    targets: Integers
    probabilities: Floats
    #: (n_states + 1,): the edges into ``j`` are ``source_bounds[j]`` to ``source_bounds[j + 1]``.
    source_bounds: Integers
    #: (n_edges,) each.
    sources: Integers
    source_probabilities: Floats


def build_graph(
    search: NeighborSearch,
    successors: Integers,
    n_neighbors: int,
    sigma: float | str,
    kernel_function: KernelFunction | None,
) -> TransitionGraph:
    """Connect every state. ``successors`` is -1 for the states that end a trajectory."""
    states = np.arange(len(successors))
    neighbors = search.neighbors_of(states, n_neighbors)
    # An analog is its own nearest neighbour, even among more than `n_neighbors` equal ones.
    crowded_out = (successors >= 0) & ~(neighbors == states[:, None]).any(axis=1)
    neighbors[crowded_out, -1] = states[crowded_out]
    probabilities = kernel_weights(search.distances(neighbors), sigma, kernel_function)
    return _index_by_target(successors[neighbors], probabilities)


def _index_by_target(targets: Integers, probabilities: Floats) -> TransitionGraph:
    """Add the compressed sparse column form of the matrix, which the backward passes read."""
    n_states, n_neighbors = targets.shape
    row_bounds = np.arange(n_states + 1) * n_neighbors
    by_source = sparse.csr_array(
        (probabilities.ravel(), targets.ravel(), row_bounds), shape=(n_states, n_states)
    )
    by_target = by_source.tocsc()
    by_target.eliminate_zeros()
    # Unsigned, so that compiled code need not check for negative indexes.
    return TransitionGraph(
        targets=np.ascontiguousarray(targets, dtype=np.uint32),
        probabilities=np.ascontiguousarray(probabilities),
        source_bounds=by_target.indptr.astype(np.uint64),
        sources=by_target.indices.astype(np.uint32),
        source_probabilities=by_target.data,
    )


def kernel_weights(
    distances: Floats, sigma: float | str, kernel_function: KernelFunction | None
) -> Floats:
    """Weights that sum to 1 in each row. Without a ``kernel_function``, the kernel is Gaussian.

    ``sigma`` is the bandwidth, or "std" or "median" for that statistic of each row's distances.
    """
    if isinstance(sigma, str):
        statistic = np.std if sigma == "std" else np.median
        scaled = distances / np.maximum(statistic(distances, axis=1, keepdims=True), SIGMA_FLOOR)
    else:
        scaled = distances / max(sigma, SIGMA_FLOOR)
    if kernel_function is None:
        log_weights = -0.5 * scaled**2
        weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    else:
        weights = _call_kernel_function(kernel_function, scaled)
    return weights / weights.sum(axis=1, keepdims=True)


def _call_kernel_function(kernel_function: KernelFunction, scaled: Floats) -> Floats:
    """The weights from the caller's kernel, checked, with a positive one in every row."""
    weights = np.array(kernel_function(scaled.copy()), dtype=np.float64)
    if weights.shape != scaled.shape or not np.isfinite(weights).all() or (weights < 0).any():
        raise ValueError(
            f"kernel must return one finite, non-negative weight for each distance, in an array "
            f"of shape {scaled.shape}. The distance from a state to itself is 0."
        )
    # Where a kernel of bounded support covers no analog, the nearest one is followed.
    isolated = np.flatnonzero(~weights.any(axis=1))
    weights[isolated, scaled[isolated].argmin(axis=1)] = 1.0
    return weights


@kernel
def sample_path(graph: TransitionGraph, n_steps: int, rng: np.random.Generator) -> Integers:
    """A path of the Markov chain, from a uniform initial state."""
    path = np.empty(n_steps, np.int64)
    state = int(rng.random() * len(graph.targets))
    for t in range(n_steps):
        path[t] = state
        cumulative = np.cumsum(graph.probabilities[state])
        edge = np.searchsorted(cumulative, rng.random() * cumulative[-1], side="right")
        state = signed(graph.targets[state, edge])
    return path
