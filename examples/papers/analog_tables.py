"""Tables 1 and 2 of Lguensat et al., "An exemplar-based hidden Markov model framework".

    python examples/papers/analog_tables.py [FOLDER]

Table 1 is the median RMSE over 12 Lorenz trajectories, which differ a great deal. Table 2 needs
FOLDER, with cmu35_walk.csv.gz: the walks of subject 35 of mocap.cs.cmu.edu, a row for each frame.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from analog_baselines import analog_step, ensemble_smoother, lorenz_step, nearest_neighbours

from skstate import AnalogHMMImputer, KalmanImputer
from skstate.datasets import make_lorenz63

RNG = np.random.default_rng(0)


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


def table_1() -> pd.DataFrame:
    truths = [make_lorenz63(1000, random_state=100 + seed) for seed in range(12)]
    seen = np.full((12, 1000, 3), np.nan)
    seen[:, ::40, 0] = np.array(truths)[:, ::40, 0] + RNG.normal(0, 2**0.5, (12, 25))
    table = {}
    for size in (10_000, 100_000):
        catalog = make_lorenz63(size, random_state=0)
        rivals = methods([catalog], 2.0, 10, 1000)
        rivals["ensemble smoother, true equations"] = lambda X, pool=catalog: ensemble_smoother(
            X, 2.0, lorenz_step, pool, RNG
        )
        table[f"M = {size:,}"] = {
            name: np.median(
                [
                    np.sqrt(np.mean((run(X) - truth) ** 2))
                    for X, truth in zip(seen, truths, strict=True)
                ]
            )
            for name, run in rivals.items()
        }
    return pd.DataFrame(table)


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
    print(f"Table 1, RMSE\n{table_1().round(2)}")
    if len(sys.argv) > 1:
        print(
            f"\nTable 2, RMSE in degrees on the erased cells\n{table_2(Path(sys.argv[1])).round(2)}"
        )
