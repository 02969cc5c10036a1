"""One long series from Parquet to Parquet, on two Dask workers of 2 GB each."""

import contextlib
import logging
import os
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from models import gappy_sensors
from timing import report

from skstate import DiscreteHMM, KalmanImputer

PARTITION_ROWS = 500_000
N_PARTITIONS = 100


def make_partition(number: int) -> pd.DataFrame:
    minutes = np.arange(number * PARTITION_ROWS, (number + 1) * PARTITION_ROWS)
    table = pd.DataFrame(gappy_sensors(1, PARTITION_ROWS, seed=number)[0], columns=list("abc"))
    return table.assign(time=np.datetime64("2000-01-01") + minutes.astype("timedelta64[m]"))


def die_once(partition: pd.DataFrame, fuse: Path) -> pd.DataFrame:
    """The first task to get here takes its worker with it."""
    with contextlib.suppress(FileNotFoundError):
        fuse.unlink()
        os._exit(1)
    return partition


def fill(files: list[Path], target: Path, fuse: Path | None = None) -> tuple[KalmanImputer, float]:
    started = time.perf_counter()
    imputer = KalmanImputer(time_column="time")
    filled = imputer.fit_transform(dd.read_parquet(files))
    if fuse is not None:
        filled = filled.map_partitions(die_once, fuse, meta=dd.utils.make_meta(filled))
    filled.to_parquet(target)
    return imputer, time.perf_counter() - started


def measure(client: Client, folder: Path) -> None:
    dd.from_map(make_partition, range(N_PARTITIONS)).to_parquet(folder / "table")
    files = [folder / "table" / f"part.{number}.parquet" for number in range(N_PARTITIONS)]
    few = files[: N_PARTITIONS // 10]
    imputer = fill(files[:3], folder / "first")[0]  # which also compiles
    whole = pd.concat(map(pd.read_parquet, files[:3]))
    filled = dd.read_parquet(folder / "first").compute()
    error = (filled - imputer.transform(whole))[list("abc")].abs().max().max()
    report("largest difference from the fill in memory", f"{error:9.1e}", error < 1e-6)

    workers = set(client.nthreads())
    short = fill(few, folder / "short")[1]
    long = fill(files, folder / "long")[1]
    assert dd.read_parquet(folder / "long").a.count().compute() == N_PARTITIONS * PARTITION_ROWS
    figures = f"{long:9.0f} s, {long / short:.1f} x that of a tenth (at most 12)"
    report(f"KalmanImputer, {N_PARTITIONS * PARTITION_ROWS:,} x 3", figures, long < 12 * short)

    started = time.perf_counter()
    model = DiscreteHMM(3, time_column="time", random_state=0).fit(dd.read_parquet(few))
    figures = f"{time.perf_counter() - started:9.0f} s, {model.n_iter_} iterations on all rows"
    report(f"DiscreteHMM.fit, {len(few) * PARTITION_ROWS:,} x 3", figures)
    n_lost = len(workers - set(client.nthreads()))
    report("workers that ran out of memory", f"{n_lost:9}", not n_lost)

    fuse = folder / "fuse"
    fuse.touch()
    fill(few, folder / "killed", fuse)
    is_same = pd.read_parquet(folder / "killed").equals(pd.read_parquet(folder / "short"))
    is_same &= not fuse.exists()
    report("the same result if a worker dies inside a task", f"{is_same!s:>9}", is_same)


def run() -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit="2GB",
            host="127.0.0.1",
            dashboard_address=None,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster) as client,
    ):
        measure(client, Path(folder))
