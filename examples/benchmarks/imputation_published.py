"""The default imputer under the masks of published comparisons.

    python examples/benchmarks/imputation_published.py FOLDER [--ablation]

FOLDER holds the metro, car-park and intensive-care tables that docs/results.md lists.
The ablation leaves out the similar days.
"""

import sys
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from imputation_rivals import interpolation

from skstate import AnalogHMMImputer


def transdim(folder: Path) -> None:
    """The notebooks of github.com/xinychen/transdim draw one uniform array with the seed 1000."""

    def draw(*shape: int) -> np.ndarray:
        return np.random.RandomState(1000).rand(*shape)

    metro = pd.read_csv(folder / "metro_hangzhou.csv.gz").replace(0, np.nan).to_numpy(float)
    parking = pd.read_csv(folder / "parking_birmingham.csv.gz").to_numpy(float)
    metro_cells = draw(80, 108, 25).transpose(2, 1, 0).reshape(-1, 80)
    cases = {
        "metro, 30% of cells": (metro, metro_cells < 0.3, 24.95),
        "metro, 70% of cells": (metro, metro_cells < 0.7, 28.25),
        "metro, 30% of sensor-days": (metro, draw(80, 25).T.repeat(108, axis=0) < 0.3, 47.38),
        "metro, 30% of hours": (metro, draw(450, 1).repeat(6, axis=0) < 0.3, 28.64),
        "car parks, 40% of cells": (parking, draw(30, 77 * 18).T < 0.4, 18.19),
        "car parks, 40% of sensor-days": (parking, draw(30, 77).T.repeat(18, axis=0) < 0.4, 69.53),
    }
    for name, (truth, mask, published) in cases.items():
        hidden = mask & ~np.isnan(truth)
        errors = AnalogHMMImputer().fit_transform(np.where(hidden, np.nan, truth)) - truth
        rmse = np.sqrt(np.mean(errors[hidden] ** 2))
        print(f"{name}: RMSE {rmse:.2f}, published {published}", flush=True)


def intensive_care(folder: Path) -> None:
    """As TSI-Bench does: learn on 2,400 stays, and hide a tenth of the readings of 600 others."""
    table = pd.read_csv(folder / "icu_physionet2012.csv.gz").drop(columns=["id", "time"])
    n_rows = 2400 * 48
    table = (table - table[:n_rows].mean()) / table[:n_rows].std(ddof=0)
    truth = table[n_rows:].reset_index(drop=True)
    seen = truth.mask(np.random.default_rng(0).random(truth.shape) < 0.1)
    stay = np.arange(len(table)) // 48
    started = time.perf_counter()
    model = AnalogHMMImputer().fit(table[:n_rows], sequence_ids=stay[:n_rows])
    ours = model.transform(seen, sequence_ids=stay[n_rows:])
    seconds = time.perf_counter() - started
    errors = [
        np.nansum(np.abs(fill - truth)) for fill in (ours, interpolation(seen, stay[n_rows:]))
    ]
    print(f"intensive care: MAE {errors[0] / errors[1]:.3f} of interpolation's, in {seconds:.0f} s")


if __name__ == "__main__":
    if "--ablation" in sys.argv:
        with patch("skstate.impute._experts.cycles.CyclesStage.candidates", lambda *_: []):
            transdim(Path(sys.argv[1]))
    else:
        intensive_care(Path(sys.argv[1]))
        transdim(Path(sys.argv[1]))
