"""The imputers beside KNNImputer, and on large tables."""

import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from models import sensors
from sklearn.impute import KNNImputer
from timing import best_times, compare, median_ratio, peak_megabytes, report

from skstate import AnalogHMMImputer, KalmanImputer
from skstate.datasets import erase_cells


def read_tables(folder: Path | None) -> tuple[np.ndarray, pd.DataFrame]:
    """ETTh1 and the air of twelve stations in Beijing, or tables of their sizes."""
    if folder is not None:
        long = pd.read_csv(folder / "beijing_air_12stations.csv.gz", parse_dates=["datetime"])
        return pd.read_csv(folder / "ETTh1.csv.gz", index_col=0).to_numpy(), long
    hours = pd.date_range("2013-03-01", periods=35_064, freq="h")
    long = pd.DataFrame(erase_cells(sensors(12 * len(hours), 11), 0.02, random_state=0)).add_prefix(
        "x"
    )
    keys = {"station": np.repeat(list("abcdefghijkl"), len(hours)), "datetime": np.tile(hours, 12)}
    return sensors(17_420, 7), long.assign(**keys, wd="N")


def run(folder: Path | None) -> None:
    truth, long = read_tables(folder)
    X = erase_cells(truth, 0.1, random_state=0)
    kind = "real" if folder else "simulated"
    theirs = np.abs(KNNImputer().fit_transform(X) - truth).mean()
    for make, target in [(AnalogHMMImputer, 1.5), (KalmanImputer, 3)]:
        assert np.abs(make().fit_transform(X) - truth).mean() < theirs
        peer = {"KNNImputer": lambda: KNNImputer().fit_transform(X)}
        compare(
            f"{make.__name__}, {kind} {X.shape}",
            lambda m=make: m().fit_transform(X),
            peer,
            target,
            2,
        )

    one, two = (partial(AnalogHMMImputer(n_jobs=n_jobs).fit_transform, X) for n_jobs in (1, 2))
    np.testing.assert_array_equal(one(), two())
    ratio, took = median_ratio(one, two, 30)
    report(
        "the same, two workers against one",
        f"{took:9.1f} s {ratio:6.2f} x (target 1.4)",
        ratio >= 1.4,
    )
    for make in (KalmanImputer, AnalogHMMImputer):
        stream = make().fit(X).stream()
        took = best_times({"stream": lambda s=stream: [s.update(row) for row in X[:500]]})["stream"]
        report(f"{make.__name__}, an update of a stream", f"{2 * took:9.2f} ms")

    wide = long.drop(columns="wd").pivot(index="datetime", columns="station").to_numpy()
    for table, keys in [(long, {"id_column": "station", "time_column": "datetime"}), (wide, {})]:
        for make in (KalmanImputer, AnalogHMMImputer):
            started = time.perf_counter()
            peak = peak_megabytes(partial(make(**keys).fit_transform, table))
            took = time.perf_counter() - started
            report(
                f"{make.__name__}, {kind} {table.shape}",
                f"{took:9.1f} s, peak {peak:.0f} MB",
                peak < 4000,
            )
