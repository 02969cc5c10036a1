"""Compare the imputers with their rivals on real tables, or take their stages out one by one.

    python examples/benchmarks/imputation.py FOLDER [--ablation]

FOLDER holds the public tables that docs/results.md lists. Each gets three kinds of gap at once, and
is filled by ``fit_transform`` with default settings.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import imputation_rivals as rivals
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from skstate import AnalogHMMImputer, KalmanImputer
from skstate._autoregression import shrinkage
from skstate.impute._adjustments import ADJUSTMENTS
from skstate.impute._contest import Contest
from skstate.impute._experts import EXPERTS

#: The rows that are used, the seasons that the rivals are told, and the longest gap.
TABLES = {
    "bikes_dc": (10_000, (24, 168), 48),
    "ecg_ppg_icu": (15_000, (), 250),
    "flux_detha98": (12_000, (48,), 96),
    "home_ausgrid": (12_000, (48, 336), 96),
    "icu_physionet2012": (7200, (), 8),
    "macro_us_mixed": (385, (12,), 12),
    "metro_hangzhou": (2700, (108,), 108),
    "parking_birmingham": (1386, (18, 126), 36),
    "pedestrians_melbourne": (10_000, (24, 168), 48),
    "process_skab": (9405, (), 60),
    "rain_france": (4000, (), 30),
    "retail_carparts": (20_400, (), 6),
    "retail_jewelry": (124, (), 6),
    "river_france": (4000, (), 30),
    "stocks_gafa": (1258, (), 20),
    "wind_turbine_scada": (12_000, (144,), 144),
}

#: The stages that a parameter turns off. The others are read from the imputer's own lists.
SWITCHES: dict[str, dict[str, Any]] = {"column types": {"column_types": "real"}}
#: For the ablation, which fits each many times: parts of those, as (table, rows, longest gap).
PARTS = {
    "short bikes": ("bikes_dc", 120, 12),
    "short river": ("river_france", 100, 10),
    "short macro": ("macro_us_mixed", 60, 6),
    "trending stocks": ("stocks_gafa", 200, 20),
    "panel of 10 stays": ("icu_physionet2012", 480, 8),
    "panel of 40 car parts": ("retail_carparts", 2040, 6),
    "ECG": ("ecg_ppg_icu", 5000, 250),
    "pedestrians": ("pedestrians_melbourne", 2000, 48),
    "wind turbine": ("wind_turbine_scada", 4000, 144),
}


class Task(NamedTuple):
    """A ``frame`` with the ``keys`` of its ids and time, and the truth of its other ``columns``."""

    frame: pd.DataFrame
    keys: dict[str, str]
    columns: list[str]
    truth: np.ndarray
    gaps: dict[str, np.ndarray]

    @classmethod
    def read(cls, folder: Path, name: str) -> "Task":
        file, n_rows, longest = PARTS.get(name) or (name, *TABLES[name][::2])
        frame = pd.read_csv(folder / f"{file}.csv.gz", nrows=n_rows)
        if "time" in frame and not pd.api.types.is_numeric_dtype(frame.time):
            frame["time"] = pd.to_datetime(frame.time)
        keys = {f"{key}_column": key for key in ("id", "time") if key in frame}
        values = frame.drop(columns=list(keys.values())).astype(float)
        values = values.loc[:, values.nunique() > 1]
        gaps = make_gaps(values.shape, longest, np.random.default_rng(2))
        seen = frame[list(keys.values())].join(values.mask(np.any(list(gaps.values()), axis=0)))
        gaps = {kind: cells & values.notna().to_numpy() for kind, cells in gaps.items()}
        return cls(seen, keys, list(values), values.to_numpy(), gaps)

    def errors(self, filled: Any) -> np.ndarray:
        """The MAE and the RMSE of each kind of gap, in standard deviations: shape (2, 3)."""
        errors = (np.asarray(filled, float) - self.truth) / np.nanstd(self.truth, axis=0)
        by_kind = [errors[cells] for cells in self.gaps.values()]
        return np.transpose([(np.abs(e).mean(), np.sqrt(np.mean(e**2))) for e in by_kind])


def make_gaps(shape: tuple, longest: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """5% of the cells singly, 7% in runs down a column, and 7% in runs of whole rows."""

    def runs(n_columns: int) -> np.ndarray:
        marked = np.zeros((shape[0], n_columns), bool)
        n_cells = 0
        while n_cells < 0.07 * marked.size:
            length = int(2 * ((longest + 1) / 2) ** rng.random())
            marked[rng.integers(shape[0]) :, rng.integers(n_columns)][:length] = True
            n_cells += length
        return marked

    outages = np.repeat(runs(1), shape[1], axis=1)
    in_runs = runs(shape[1]) & ~outages
    cells = (rng.random(shape) < 0.05) & ~in_runs & ~outages
    return {"cells": cells, "runs": in_runs, "outages": outages}


def run_imputer(task: Task, imputer: Any, **options: Any) -> tuple[Any, np.ndarray, float]:
    """The fitted model, its errors, and its processor time."""
    model = imputer(**task.keys, **options).set_output(transform="pandas")
    started = time.process_time()
    filled = model.fit_transform(task.frame)[task.columns]
    return model, task.errors(filled), time.process_time() - started


def run_rivals(task: Task, name: str) -> tuple[np.ndarray, float]:
    """The errors of boosting, the seasonal mean and interpolation; and the time of the first."""
    _, seasons, longest = TABLES[name]
    seen = task.frame[task.columns].to_numpy()
    center = np.nanmean(seen, axis=0)
    scale = np.nanstd(task.truth, axis=0)
    frame = pd.DataFrame((seen - center) / scale)
    sequence = task.frame["id"].to_numpy() if "id" in task.frame else np.zeros(len(frame))

    def hide(rng: np.random.Generator) -> np.ndarray:
        return np.any(list(make_gaps(frame.shape, longest, rng).values()), axis=0)

    started = time.process_time()
    fills = [rivals.boosting(frame, sequence, seasons, hide)]
    seconds = time.process_time() - started
    fills += [rivals.seasonal_mean(frame, sequence, seasons), rivals.interpolation(frame, sequence)]
    return np.array([task.errors(fill * scale + center) for fill in fills]), seconds


def compare(folder: Path, name: str) -> dict[str, Any]:
    task = Task.read(folder, name)
    theirs, their_seconds = run_rivals(task, name)
    best = theirs.min(axis=0)
    model, ours, seconds = run_imputer(task, AnalogHMMImputer)
    _, linear, linear_seconds = run_imputer(task, KalmanImputer)
    lower, upper = model.predict_interval(task.frame, coverage=0.9)
    covered = (lower <= task.truth) & (task.truth <= upper)
    return {
        **dict(zip(task.gaps, ours[0] / best[0], strict=True)),
        "MAE": geometric_mean(ours[0] / best[0]),
        "RMSE": geometric_mean(ours[1] / best[1]),
        "KalmanImputer": geometric_mean(linear[0] / best[0]),
        "boosting": geometric_mean(theirs[0, 0] / best[0]),
        "interpolation": geometric_mean(theirs[2, 0] / best[0]),
        "least coverage": min(covered[cells].mean() for cells in task.gaps.values()),
        "time": seconds / their_seconds,
        "its time": linear_seconds / their_seconds,
    }


def ablations() -> Iterator[tuple[str, dict[str, Any], Any]]:
    """Each stage, and the parameters and the patch that take it out."""
    for stage, options in SWITCHES.items():
        yield stage, options, nullcontext()
    for each in ADJUSTMENTS:
        yield each.name, {}, patch.object(type(each), "propose", lambda *_: None)
    yield "factors", {}, patch.object(shrinkage, "RANK_GRID", ())
    for each in EXPERTS[1:]:  # the first is where all the weight starts
        yield each.expert.name, {}, without_weight(each.expert.name)


def without_weight(name: str) -> Any:
    """The expert stays, for those that read it, but the blend sees the first in its place."""
    evidence = Contest._evidence

    def blind(contest: Any, names: list[str]) -> Any:
        return evidence(contest, [names[0] if each == name else each for each in names])

    return patch.object(Contest, "_evidence", blind)


def ablate(folder: Path, name: str) -> dict[str, float]:
    """The MAE without each stage, over that with all. A stage that was not chosen is not rerun."""
    task = Task.read(folder, name)
    model, whole, _ = run_imputer(task, AnalogHMMImputer)
    pipeline = model._model
    idle = {each.expert.name for each in EXPERTS}
    idle -= {each.name for each in pipeline.weighted(pipeline.smoothing, pipeline.filtering)}
    idle |= set() if pipeline.adjustments else {each.name for each in ADJUSTMENTS}
    ratios = {}
    for stage, options, change in ablations():
        with change:
            errors = whole if stage in idle else run_imputer(task, AnalogHMMImputer, **options)[1]
        ratios[stage] = geometric_mean(errors[0] / whole[0])
    return ratios


def geometric_mean(values: Any) -> float:
    return float(np.exp(np.log(values).mean()))


def measure(method: Any, name: str) -> dict[str, Any]:
    """On one thread, after compilation."""
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=UserWarning):
        wave = np.sin(np.arange(1500)[:, None] * np.pi / 12 + [0, 1])
        noise = np.random.default_rng(0).normal(0, 0.3, wave.shape)
        AnalogHMMImputer().fit_transform(np.where(noise > 0.4, np.nan, wave + noise))
        return method(name)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--ablation", action="store_true")
    parser.add_argument("--tables", nargs="+", choices=[*TABLES, *PARTS], help="only these")
    parser.add_argument("--jobs", type=int, default=1, help="how many tables at once")
    arguments = parser.parse_args()
    method = partial(ablate if arguments.ablation else compare, arguments.folder)
    names = arguments.tables or list(PARTS if arguments.ablation else TABLES)
    rows = Parallel(arguments.jobs)(delayed(measure)(method, name) for name in names)
    table = pd.DataFrame(rows, names)
    table.loc["geometric mean"] = table.apply(geometric_mean)
    print(table.round(3).to_string())
    print("median", table[:-1].median().round(3).to_dict())
