"""Compare imputers, for error and time, on real tables.

    python examples/benchmarks/imputation.py FOLDER

FOLDER holds the public tables that docs/results.md lists. Every method has its default settings,
and gets standardised columns. It is fitted on the first 70% of a table, at most 12,000 rows, and
fills the next 2,000 under four patterns of gaps.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

from skstate import AnalogHMMImputer, KalmanImputer
from skstate.datasets import erase_cells, erase_rows, erase_runs

PATTERNS = {
    "10% of cells": lambda X: erase_cells(X, 0.1, random_state=0),
    "50% of cells": lambda X: erase_cells(X, 0.5, random_state=0),
    "24 steps of a column": lambda X: erase_runs(X, 0.2, 24, random_state=0),
    "24 whole rows": lambda X: erase_rows(X, 0.2, 24, random_state=0),
}


class Interpolation:
    def fit(self, X: np.ndarray) -> "Interpolation":
        return self

    def transform(self, X: np.ndarray) -> np.ndarray:
        return pd.DataFrame(X).interpolate(limit_direction="both").fillna(0).to_numpy()


class FactorModel:
    """statsmodels' dynamic factor model, with up to three factors and 30 iterations of EM."""

    def fit(self, X: np.ndarray) -> "FactorModel":
        model = DynamicFactorMQ(
            X,
            factors=1,
            factor_multiplicities=min(3, X.shape[1]),
            factor_orders=2,
            standardize=False,
        )
        self.result = model.fit(maxiter=30, disp=False)
        return self

    def transform(self, X: np.ndarray) -> np.ndarray:
        return self.result.apply(X).smoother_results.smoothed_forecasts.T


METHODS = {
    "interpolation": Interpolation,
    "AnalogHMMImputer": AnalogHMMImputer,
    "KalmanImputer": KalmanImputer,
    "refine=None": lambda: AnalogHMMImputer(refine=None),
    "KNNImputer": KNNImputer,
    "IterativeImputer": IterativeImputer,
    "statsmodels": FactorModel,
}


def read_tables(folder: Path) -> dict[str, pd.DataFrame]:
    beijing = pd.read_csv(folder / "beijing_air_12stations.csv.gz")
    tables = {
        "ETTh1": pd.read_csv(folder / "ETTh1.csv.gz"),
        "air quality": pd.read_csv(folder / "air_quality_italy.csv").drop(columns="NMHC(GT)"),
        "ammonium": pd.read_csv(folder / "imputets_tsNH4.csv")[["complete"]],
        "room": pd.read_csv(folder / "occupancy.csv.gz").drop(columns="Occupancy"),
        "Beijing": beijing[beijing.station == beijing.station[0]],
    }
    return {name: table.select_dtypes("number") for name, table in tables.items()}


def accuracy(folder: Path) -> None:
    errors = {}
    seconds = {}
    for name, table in read_tables(folder).items():
        split = min(int(0.7 * len(table)), 12_000)
        values = ((table - table[:split].mean()) / table[:split].std()).to_numpy()
        truth = values[split : split + 2000]
        for method, make in METHODS.items():
            started = time.perf_counter()
            model = make().fit(values[:split])
            for pattern, erase in PATTERNS.items():
                seen = erase(truth)
                error = np.abs(model.transform(seen) - truth)[np.isnan(seen)]
                errors.setdefault(method, {})[name, pattern] = np.nanmean(error)
            seconds.setdefault(method, {})[name] = time.perf_counter() - started
    table = pd.DataFrame(errors)
    ratios = table.div(table.pop("interpolation"), axis=0)
    ratios.loc[("geometric mean", ""), :] = np.exp(np.log(ratios).mean())
    print(f"MAE over that of linear interpolation\n{ratios.round(2).to_string()}")
    print(f"\nSeconds to fit and fill\n{pd.DataFrame(seconds).round(1).to_string()}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the peers' notes on convergence
    accuracy(Path(sys.argv[1]))
