"""The baselines of the analog paper: ensemble Kalman smoothers, and naive nearest neighbours."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

Step = Callable[[np.ndarray], np.ndarray]


def lorenz_step(states: np.ndarray, dt: float = 0.01) -> np.ndarray:
    def slope(s: np.ndarray) -> np.ndarray:
        x, y, z = s.T
        return np.column_stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])

    k1 = slope(states)
    k2 = slope(states + dt / 2 * k1)
    k3 = slope(states + dt / 2 * k2)
    return states + dt / 6 * (k1 + 2 * (k2 + k3) + slope(states + dt * k3))


def analog_step(catalog: list[np.ndarray], n_neighbors: int, rng: np.random.Generator) -> Step:
    """Move each member to the successor of one of its analogs, drawn by the RBF kernel."""
    analogs, successors = (
        np.vstack([run[part] for run in catalog]) for part in (np.s_[:-1], np.s_[1:])
    )
    scale = analogs.std(axis=0)
    tree = KDTree(analogs / scale)

    def step(states: np.ndarray) -> np.ndarray:
        distances, near = tree.query(states / scale, n_neighbors)
        logs = -0.5 * (distances / np.median(distances, axis=1, keepdims=True)) ** 2
        drawn = np.argmax(logs + rng.gumbel(size=logs.shape), axis=1)
        return successors[near[np.arange(len(states)), drawn]]

    return step


def ensemble_smoother(
    X: np.ndarray,
    noise: float,
    step: Step,
    pool: np.ndarray,
    rng: np.random.Generator,
    lag: int = 120,
) -> np.ndarray:
    """100 members with perturbed observations. Each row also updates the ``lag`` before it."""
    members = np.empty((len(X), 100, X.shape[1]))
    for t, row in enumerate(X):
        members[t] = step(members[t - 1]) if t else rng.choice(pool, 100)
        seen = ~np.isnan(row)
        if seen.any():
            predicted = members[t][:, seen]
            anomalies = predicted - predicted.mean(axis=0)
            errors = row[seen] + rng.normal(0, noise**0.5, predicted.shape) - predicted
            innovation_cov = anomalies.T @ anomalies / 99 + noise * np.eye(seen.sum())
            recent = members[max(t - lag, 0) : t + 1]
            recent += errors @ np.linalg.solve(innovation_cov, anomalies.T @ recent / 99)
    return members.mean(axis=1)


def nearest_neighbours(X: np.ndarray, pool: np.ndarray) -> np.ndarray:
    """Each row on its own takes the catalog row that is nearest in its observed cells."""
    return np.array([pool[np.nansum((pool - row) ** 2, axis=1).argmin()] for row in X])
