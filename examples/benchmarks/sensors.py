"""The filters on three real tasks: a seal's track, a distillation column, and neural decoding.

    python examples/benchmarks/sensors.py FOLDER

FOLDER holds the public tables that docs/results.md lists.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import RidgeCV
from sklearn.metrics import r2_score

from skstate import JumpFilter, PairwiseKalman

KM_PER_DEGREE = 111.2
N_FIXES = 4000


def seals(folder: Path) -> None:
    """Half of each stretch's good fixes are hidden, and estimated from the rest."""
    fixes = pd.read_csv(folder / "track_bearded_seals.csv.gz", parse_dates=["time"])
    fixes = fixes.dropna(subset="error_radius").set_index("time")
    columns = ["east", "north"]
    model = PairwiseKalman(
        time_step="continuous",
        robust=True,
        variance_columns=dict.fromkeys(columns, "variance"),
        inference="smooth",
    )
    ratios = []
    for _, seal in fixes.groupby("id"):
        for start in range(0, len(seal) - N_FIXES // 2, N_FIXES):
            part = seal.sort_index(kind="stable").iloc[start : start + N_FIXES]
            east = part.longitude % 360 * np.cos(np.radians(part.latitude.median()))
            truth = KM_PER_DEGREE * np.column_stack([east, part.latitude])
            variance = (part.error_radius.to_numpy() / 1000) ** 2 / 2
            hidden = (variance < 0.5) & (np.random.default_rng(0).random(len(part)) < 0.5)
            table = pd.DataFrame(np.where(hidden[:, None], np.nan, truth), part.index, columns)
            line = table.interpolate("time", limit_direction="both").to_numpy()
            table["variance"] = variance
            ours, theirs = (
                np.linalg.norm((each - truth)[hidden], axis=1).mean()
                for each in (model.fit(table).predict(table), line)
            )
            ratios.append(ours / theirs)
    print("Seals, mean distance over interpolation's:", np.round(ratios, 2))


def distillation(folder: Path, split: int = 1200, n_lags: int = 20) -> None:
    X = pd.read_csv(folder / "softsensor_debutanizer.csv.gz")
    y = X.pop("y")
    lagged = np.hstack([X.shift(lag).bfill() for lag in range(n_lags)])
    models = [
        (RidgeCV(), lagged),
        (PairwiseKalman(n_lags=n_lags), X),
        (PairwiseKalman(n_lags=n_lags, criterion="filter"), X),
        (JumpFilter(random_state=0), X),
    ]
    for model, table in models:
        estimates = model.fit(table[:split], y[:split]).predict(table)
        print(f"Distillation, R² {r2_score(y[split:], estimates[split:]):.2f}: {model}")


def decoding(folder: Path) -> None:
    table = pd.read_csv(folder / "decode_flint_run1.csv.gz")
    spikes = table.filter(like="pc")
    velocity = table[["vx", "vy"]].to_numpy()
    train = (table.split == "train").to_numpy()
    for model in (PairwiseKalman(structure="classic"), JumpFilter(5, random_state=0)):
        errors = (
            model.fit(spikes[train], velocity[train]).predict(spikes[~train]) - velocity[~train]
        )
        relative = np.sqrt(np.mean(errors**2) / np.mean(velocity[~train] ** 2))
        print(f"Decoding, normalised RMSE {relative:.3f}: {model}")


if __name__ == "__main__":
    for task in (seals, distillation, decoding):
        task(Path(sys.argv[1]))
