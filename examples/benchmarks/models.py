"""The models and data that several benchmarks use."""

import numpy as np
from scipy.signal import lfilter

from skstate import AnalogHMMImputer, DiscreteHMM, JumpFilter, KalmanImputer, PairwiseKalman
from skstate.datasets import erase_cells


def random_state_space(n_hidden: int, n_observed: int) -> PairwiseKalman:
    rng = np.random.default_rng(0)
    transition = rng.normal(size=(n_hidden, n_hidden))
    return PairwiseKalman.from_state_space(
        transition=0.9 * transition / np.abs(np.linalg.eigvals(transition)).max(),
        observation=rng.normal(size=(n_observed, n_hidden)),
        transition_cov=np.eye(n_hidden),
        observation_cov=np.eye(n_observed),
        initial_mean=np.zeros(n_hidden),
        initial_cov=np.eye(n_hidden),
    )


def sensors(n_steps: int, n_columns: int = 3, seed: int = 0) -> np.ndarray:
    """Complete rows of a daily cycle, slow drifts that the columns share, and noise."""
    rng = np.random.default_rng(seed)
    mixing = np.random.default_rng(0).normal(size=(5, n_columns))
    angle = 2 * np.pi * np.arange(n_steps) / 24
    drifts = lfilter([0.3], [1, -0.95], rng.normal(size=(n_steps, 3)), axis=0)
    causes = np.column_stack([np.sin(angle), np.cos(angle), drifts])
    return causes @ mixing + 0.3 * rng.normal(size=(n_steps, n_columns))


def gappy_sensors(n_sequences: int, n_steps: int, seed: int = 0) -> np.ndarray:
    values = erase_cells(sensors(n_sequences * n_steps, seed=seed), 0.1, random_state=seed)
    return values.reshape(n_sequences, n_steps, -1)


def estimators() -> list:
    """One of each. EM gets one start and two iterations, so that its work is the same each time."""
    em = {"max_iter": 2, "tol": 0, "n_init": 1, "random_state": 0}
    return [
        PairwiseKalman(**em),
        DiscreteHMM(8, **em),
        JumpFilter(3, n_lags=1, **em),
        KalmanImputer(),
        AnalogHMMImputer(),
    ]
