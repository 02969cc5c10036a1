"""The analog smoother beside a forward-backward pass written with scipy.sparse.

Lorenz-63, a catalog of 100,000 states, 1,000 steps, x seen every 40 steps with noise variance 2.
"""

import copy
from functools import partial

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from timing import compare, peak_megabytes, report

from skstate import AnalogHMMImputer
from skstate.datasets import make_lorenz63

N_NEIGHBORS = 10
NOISE = 2.0


def sparse_transition(catalog: np.ndarray) -> sparse.csr_array:
    points = (catalog - catalog.mean(axis=0)) / catalog.std(axis=0)
    distances, analogs = KDTree(points[:-1]).query(points, N_NEIGHBORS)
    exponent = -0.5 * (distances / distances.std(axis=1, keepdims=True)) ** 2
    weights = np.exp(exponent - exponent.max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    starts = np.arange(len(points) + 1, dtype=np.int32) * N_NEIGHBORS
    successors = (analogs.ravel() + 1).astype(np.int32)
    return sparse.csr_array((weights.ravel(), successors, starts), shape=(len(points),) * 2)


def sparse_smoother(
    forward: sparse.csr_array, backward: sparse.csr_array, catalog: np.ndarray, X: np.ndarray
) -> np.ndarray:
    likelihoods = {
        t: np.exp(-0.5 * (X[t, 0] - catalog[:, 0]) ** 2 / NOISE)
        for t in np.flatnonzero(~np.isnan(X[:, 0]))
    }
    filtered = np.empty((len(X), len(catalog)))
    probabilities = np.ones(len(catalog))
    for t in range(len(X)):
        if t in likelihoods:
            probabilities *= likelihoods[t]
            probabilities /= probabilities.sum()
        filtered[t] = probabilities
        probabilities = forward @ probabilities
    means = np.empty(X.shape)
    message = np.ones(len(catalog))
    for t in reversed(range(len(X))):
        posterior = filtered[t] * message
        means[t] = posterior @ catalog / posterior.sum()
        if t in likelihoods:
            message *= likelihoods[t]
            message /= message.sum()
        message = backward @ message
    return means


def run() -> None:
    catalog = make_lorenz63(100_000, random_state=0)
    truth = make_lorenz63(1000, random_state=1)
    X = np.full_like(truth, np.nan)
    X[::40, 0] = truth[::40, 0] + np.random.default_rng(0).normal(0, NOISE**0.5, 25)
    backward = sparse_transition(catalog)
    forward = backward.T.tocsr()
    fitted = AnalogHMMImputer(
        N_NEIGHBORS, sigma="std", n_lags=0, observation_noise=NOISE, refine=None
    ).fit(catalog)

    peer = {"scipy.sparse": lambda: sparse_smoother(forward, backward, catalog, X)}
    exact = peer["scipy.sparse"]()
    for max_states, target in [(None, 2), ("auto", 10), (1000, 10)]:
        call = partial(copy.copy(fitted).set_params(max_states=max_states).predict, X)
        ours, theirs = (np.sqrt(np.mean((states - truth) ** 2)) for states in (call(), exact))
        if max_states is None:
            np.testing.assert_allclose(call(), exact, atol=1e-6)
        assert ours <= 1.05 * theirs
        compare(f"Lorenz, max_states={max_states!r}", call, peer, target, 3)
        report("", f"RMSE {ours:.2f} against {theirs:.2f}", peak_megabytes(call) < 500)
