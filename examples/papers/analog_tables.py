"""Tables 1 and 2 of Lguensat et al., "An exemplar-based hidden Markov model framework".

    python examples/papers/analog_tables.py [FOLDER]

Table 1 gives the quartiles of the RMSE over 48 trajectories, which differ a great deal. The Lorenz
system is a polynomial, so the table is repeated on Thomas' attractor, which is not. Table 2 needs
FOLDER, with cmu35_walk.csv.gz: the walks of subject 35 of mocap.cs.cmu.edu, a row for each frame.
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from analog_baselines import Step, analog_step, ensemble_smoother, lorenz_step, nearest_neighbours

from skstate import AnalogHMMImputer, KalmanImputer
from skstate.datasets import make_lorenz63

RNG = np.random.default_rng(0)
N_TRAJECTORIES = 48
#: The steps that bring a trajectory to the attractor.
SPIN_UP = 1000
#: Both are about 3% of the variance of x.
LORENZ_NOISE = 2.0
THOMAS_NOISE = 0.15


def methods(catalog: list[np.ndarray], noise: float, n_neighbors: int, max_states: int) -> dict:
    pool = np.vstack(catalog)
    step = analog_step(catalog, n_neighbors, RNG)
    paper = AnalogHMMImputer(
        n_neighbors, max_states=max_states, refine=None, observation_noise=noise
    )
    return {
        "analog ensemble smoother": lambda X: ensemble_smoother(X, noise, step, pool, RNG),
        "as published": paper.fit(catalog).predict,
        "default": AnalogHMMImputer(observation_noise=noise).fit(catalog).predict,
    }


def make_thomas(n_steps: int, random_state: int, dt: float = 0.1) -> np.ndarray:
    """Thomas' cyclically symmetric attractor: dx/dt = sin(y) - 0.18 x, and so on in turn."""

    def slope(state: np.ndarray) -> np.ndarray:
        return np.sin(state[[1, 2, 0]]) - 0.18 * state

    state = np.random.default_rng(random_state).normal(size=3)
    path = np.empty((SPIN_UP + n_steps, 3))
    for t in range(len(path)):
        k1 = slope(state)
        k2 = slope(state + dt / 2 * k1)
        k3 = slope(state + dt / 2 * k2)
        state = state + dt / 6 * (k1 + 2 * (k2 + k3) + slope(state + dt * k3))
        path[t] = state
    return path[SPIN_UP:]


def table_1(generate: Callable, noise: float, true_step: Step | None = None) -> pd.DataFrame:
    """The quartiles of the RMSE, when only x is seen, at every 40th of 1,000 steps."""
    truths = np.array([generate(1000, random_state=100 + seed) for seed in range(N_TRAJECTORIES)])
    seen = np.full_like(truths, np.nan)
    seen[:, ::40, 0] = RNG.normal(truths[:, ::40, 0], noise**0.5)
    table = {}
    for size in (10_000, 100_000):
        catalog = generate(size, random_state=0)
        rivals = methods([catalog], noise, 10, 1000)
        if true_step is not None:
            rivals["ensemble smoother, true equations"] = partial(
                ensemble_smoother, noise=noise, step=true_step, pool=catalog, rng=RNG
            )
        for name, run in rivals.items():
            errors = np.array([run(X) for X in seen]) - truths
            rmse = np.sqrt(np.mean(errors**2, axis=(1, 2)))
            table[f"M = {size:,}", name] = pd.Series(rmse).quantile([0.25, 0.5, 0.75])
    return pd.DataFrame(table).T


def table_2(folder: Path) -> pd.DataFrame:
    legs = pd.read_csv(folder / "cmu35_walk.csv.gz", index_col=["trial", "frame"]).iloc[:, -7:]
    *catalog, truth = (walk.to_numpy() for _, walk in legs.groupby("trial"))
    stretches = np.zeros(truth.shape, bool)
    stretches[50:150] = stretches[350:400] = True
    table = {}
    for name, noise in [("A", 0.5), ("B", 0.1)]:
        rivals = methods(catalog, noise, 6, 500)
        rivals["KalmanImputer"] = KalmanImputer(observation_noise=noise).fit(catalog).predict
        if name == "A":
            rivals["nearest neighbours"] = lambda X: nearest_neighbours(X, np.vstack(catalog))
        errors = []
        for _ in range(5):
            erased = RNG.random(truth.shape) < 0.5 if name == "A" else stretches
            X = np.where(erased, np.nan, truth + RNG.normal(0, noise**0.5, truth.shape))
            errors.append(
                {k: np.sqrt(np.mean((run(X) - truth)[erased] ** 2)) for k, run in rivals.items()}
            )
        table[name] = pd.DataFrame(errors).mean()
    return pd.DataFrame(table)


if __name__ == "__main__":
    print(f"Table 1, RMSE\n{table_1(make_lorenz63, LORENZ_NOISE, lorenz_step).round(2)}")
    print(f"\nThe same on Thomas' attractor\n{table_1(make_thomas, THOMAS_NOISE).round(2)}")
    if len(sys.argv) > 1:
        print(
            f"\nTable 2, RMSE in degrees on the erased cells\n{table_2(Path(sys.argv[1])).round(2)}"
        )
