"""On a cluster of two worker processes, on loopback."""

import contextlib
import os
import pickle

import dask
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from sklearn.model_selection import GridSearchCV

from skstate import AnalogHMMImputer, KalmanImputer
from skstate._runtime import remote, shards
from skstate._sequences.partitioned import sampling
from skstate.hmm import _learning
from skstate.model_selection import SequenceKFold

from ..data import gappy, long_frame, waves
from ..estimators import ESTIMATORS, LEARNERS, answers, assert_same, fit
from .sandbox import PACKAGE, finish, start_python

SEQUENCES = [gappy(waves(400, seed), seed=seed) for seed in range(4)]

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, processes=True, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture
def client(cluster, monkeypatch):
    monkeypatch.setattr(shards, "MIN_SHARD_TIME", 1)
    cluster.wait_for_workers(2, timeout=120)
    return cluster


@pytest.fixture
def traffic(client, monkeypatch):
    """The size of everything submitted: of what is to be shared, and of each task."""
    submit, sizes = client.submit, {"shared": [], "tasks": []}

    def record(function, *arguments, **keywords):
        if isinstance(function, remote.Constant):
            sizes["shared"].append(len(pickle.dumps(function)))
        else:
            sizes["tasks"].append(len(pickle.dumps(keywords["tasks"][0][0])))
        return submit(function, *arguments, **keywords)

    monkeypatch.setattr(client, "submit", record)
    return sizes


@pytest.mark.parametrize("name", ESTIMATORS)
def test_fit_and_inference_equal_the_serial_ones(name, traffic):
    def run():
        model = fit(ESTIMATORS[name](**{"max_iter": 1} if name in LEARNERS else {}), SEQUENCES)
        return answers(model, SEQUENCES) | {
            "transform": model.transform(SEQUENCES),
            "score": model.score(SEQUENCES),
        }

    expected = run()
    assert not traffic["tasks"]
    with joblib.parallel_config(backend="dask"):
        assert_same(run(), expected, 1e-12)
    assert len(traffic["tasks"]) >= 16


@pytest.mark.parametrize("name", LEARNERS)
def test_em_sends_its_data_once_and_gets_back_only_statistics(name, traffic, monkeypatch):
    map_tasks, returned = shards.map_tasks, []

    def record(*arguments):
        results = map_tasks(*arguments)
        returned.extend(len(pickle.dumps(each)) for each in results)
        return results

    monkeypatch.setattr(shards, "map_tasks", record)
    long = [gappy(waves(4000, seed), seed=seed) for seed in range(4)]
    with joblib.parallel_config(backend="dask"):
        fit(LEARNERS[name](max_iter=1, n_init=2), long)
    assert len(traffic["shared"]) == 4
    assert len(returned) >= 32
    assert max(traffic["tasks"] + returned) < long[0].nbytes / 10


def test_restarts_share_one_copy_of_a_single_sequence(traffic):
    expected = fit(LEARNERS["hmm"](n_init=5, max_iter=9), SEQUENCES[0])
    with joblib.parallel_config(backend="dask"):
        assert_same(
            fit(LEARNERS["hmm"](n_init=5, max_iter=9), SEQUENCES[0]).params_,
            expected.params_,
            1e-12,
        )
    assert len(traffic["shared"]) == 1
    assert len(traffic["tasks"]) >= 5


def test_a_catalog_is_sent_once(traffic):
    model = AnalogHMMImputer(refine=None).fit(waves(3000))
    with joblib.parallel_config(backend="dask"):
        model.transform(SEQUENCES)
    assert (len(traffic["shared"]), len(traffic["tasks"])) == (1, 4)
    assert max(traffic["tasks"]) < traffic["shared"][0] / 20


def test_a_search_equals_the_serial_one(traffic):
    def run():
        search = GridSearchCV(
            LEARNERS["hmm"](n_jobs=None), {"n_components": [2, 3]}, cv=SequenceKFold(2)
        )
        return search.fit(long_frame(SEQUENCES)).cv_results_["mean_test_score"]

    expected = run()
    with joblib.parallel_config(backend="dask"):
        np.testing.assert_allclose(run(), expected, rtol=1e-9)
    assert traffic["tasks"]


def test_a_worker_dies_inside_a_task_on_a_parquet_table(client, tmp_path, monkeypatch):
    table = long_frame(SEQUENCES).reset_index()
    dd.from_pandas(table, npartitions=3).to_parquet(tmp_path / "table")
    parts = dd.read_parquet(tmp_path / "table")
    fuse = tmp_path / "fuse"

    def deadly(part):
        with contextlib.suppress(FileNotFoundError):
            fuse.unlink()
            os._exit(1)
        return part

    keys = {"id_column": "site", "time_column": "date"}
    imputer = KalmanImputer(**keys).fit(table)
    fuse.touch()
    filled = imputer.transform(parts).map_partitions(deadly, meta=imputer.transform(table[:0]))
    filled.to_parquet(tmp_path / "filled")
    assert not fuse.exists()
    found = dd.read_parquet(tmp_path / "filled").compute()
    pd.testing.assert_frame_equal(found, imputer.transform(table), check_dtype=False, atol=1e-10)

    monkeypatch.setattr(sampling, "MAX_SAMPLE_ROWS", 1000)
    with dask.config.set(scheduler="synchronous"):
        expected = fit(LEARNERS["hmm"](max_iter=2, **keys), parts)
    assert_same(fit(LEARNERS["hmm"](max_iter=2, **keys), parts).params_, expected.params_, 1e-12)


def test_tasks_run_in_a_process_that_has_no_cluster():
    code = "from skstate._runtime.remote import compute, keep, task\n"
    code += "print([compute(keep([task(abs, -1)])) for _ in range(2)])"
    assert finish(start_python(code, PACKAGE.parent)) == "[[1], [1]]"


def test_a_worker_is_stopped_midway(client, monkeypatch):
    expected, sum_statistics, passes = (
        fit(LEARNERS["hmm"](n_init=1), SEQUENCES),
        _learning.sum_statistics,
        [],
    )
    # Two of three workers are killed, each while it holds some of the data.
    client.cluster.scale(3)
    client.wait_for_workers(3, timeout=120)

    def stop_one():
        holders = [address for address, keys in client.has_what().items() if keys]
        nanny = next(
            each for each in client.cluster.workers.values() if each.worker_address in holders
        )
        stopped.append(nanny.worker_address)
        client.sync(nanny.kill)

    def sabotage(*arguments):
        passes.append(None)
        if len(passes) in (3, 6):
            stop_one()
        return sum_statistics(*arguments)

    stopped = []
    monkeypatch.setattr(_learning, "sum_statistics", sabotage)
    with joblib.parallel_config(backend="dask"):
        model = fit(LEARNERS["hmm"](n_init=1), SEQUENCES)
    assert len(stopped) == 2
    assert not set(stopped) & set(client.nthreads())
    assert_same(model.params_, expected.params_, 1e-12)
