import threading
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV
from threadpoolctl import threadpool_info, threadpool_limits

from skstate import DiscreteHMM, KalmanImputer, PairwiseKalman
from skstate._runtime import parallel, shards
from skstate._runtime.native_threads import one_native_thread

from ..data import gappy, waves
from ..estimators import ESTIMATORS, LEARNERS, answers, assert_same, fit, flat

SEQUENCES = [
    gappy(waves(length, seed), seed=seed) for seed, length in enumerate([90, 1, 150, 20, 70, 60])
]


@pytest.fixture
def many_shards(monkeypatch):
    monkeypatch.setattr(shards, "MIN_SHARD_TIME", 1)


def everything(model):
    forecast = model.forecast(SEQUENCES, 3)
    return answers(model, SEQUENCES) | {
        "transform": flat(model.transform(SEQUENCES)),
        "predict": flat(model.predict(SEQUENCES)),
        "score": model.score(SEQUENCES),
        "forecast": flat(forecast.observation_std),
        "history": getattr(model, "history_", 0),
    }


@pytest.mark.parametrize("name", ESTIMATORS)
def test_shards_change_only_the_rounding_and_workers_nothing(name, monkeypatch):
    monkeypatch.setattr(shards, "MIN_SHARD_TIME", 1e30)
    whole = everything(fit(ESTIMATORS[name](), SEQUENCES))
    monkeypatch.setattr(shards, "MIN_SHARD_TIME", 1)
    serial = fit(ESTIMATORS[name](), SEQUENCES)
    assert_same(everything(serial), whole, 1e-7)
    for n_jobs in (2, 5):
        model = fit(ESTIMATORS[name](n_jobs=n_jobs), SEQUENCES)
        assert_same(everything(model), everything(serial))
    draws = (each.sample_posterior(SEQUENCES, 2, random_state=0) for each in (model, serial))
    assert_array_equal(*(np.hstack(each) for each in draws))


@pytest.mark.parametrize("name", ["hmm", "jump"])
def test_labels_are_sharded_with_their_rows(name, monkeypatch):
    labels = [gappy(1.0 * (np.nan_to_num(X[:, 0]) > 0), 0.5) for X in SEQUENCES]
    data = (labels,) if name == "hmm" else ([X[:, 2] for X in SEQUENCES], labels)
    whole = fit(LEARNERS[name](), SEQUENCES, *data)
    monkeypatch.setattr(shards, "MIN_SHARD_TIME", 1)
    assert_same(fit(LEARNERS[name](n_jobs=2), SEQUENCES, *data).params_, whole.params_, 1e-6)
    assert_array_equal(flat(whole.decode(SEQUENCES)), flat([whole.decode(X) for X in SEQUENCES]))


def test_equal_sequences_get_their_own_draws(many_shards):
    first, second = PairwiseKalman.from_correlations(0.8, 0.5, 0.3, 0.4).sample_posterior(
        np.zeros((2, 9, 1))
    )[0]
    assert (first != second).all()


def test_shards_are_whole_sequences_of_even_size():
    bounds = np.append(0, np.cumsum(np.random.default_rng(0).integers(1, 50, 1000)))
    spans = shards.make_shards(bounds, 7 * shards.MIN_SHARD_TIME / bounds[-1])
    assert [span.start for span in spans] == [0, *(span.stop for span in spans[:-1])]
    assert {span.stop for span in spans} <= set(bounds)
    assert_allclose([span.stop - span.start for span in spans], [bounds[-1] / 8] * 8, atol=50)


@pytest.mark.parametrize("configured", [False, True])
def test_two_workers_are_in_kernels_at_once_and_blas_is_handed_back(
    configured, many_shards, monkeypatch
):
    model, meeting = (
        KalmanImputer(n_jobs=None if configured else 2).fit(SEQUENCES),
        threading.Barrier(2),
    )
    filled, blas = KalmanImputer._filled, []

    def _filled(self, packed):
        meeting.wait(60)
        blas.extend(pool["num_threads"] for pool in threadpool_info())
        return filled(self, packed)

    monkeypatch.setattr(KalmanImputer, "_filled", _filled)
    with threadpool_limits(2), joblib.parallel_config(n_jobs=2 if configured else 1):
        before = threadpool_info()
        model.transform([SEQUENCES[0], SEQUENCES[2]])
        assert threadpool_info() == before
    assert set(blas) == {1}


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def two_blas_threads():
    """Set by a thread that then ends, so that none keeps control of the limit."""

    def set_limit(n_threads):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(threadpool_limits, n_threads, "blas").result()

    before = min(blas_threads())
    set_limit(2)
    assert blas_threads() == {2}
    yield
    set_limit(before)


@pytest.mark.parametrize("first_to_leave", [0, 1])
def test_threads_that_overlap_hand_blas_back(first_to_leave, two_blas_threads):
    limits = [one_native_thread("blas"), one_native_thread("blas")]
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        pools = [first, second]
        for pool, limit in zip(pools, limits, strict=True):
            pool.submit(limit.__enter__).result()
            assert pool.submit(blas_threads).result() == {1}
        for turn in (first_to_leave, 1 - first_to_leave):
            pools[turn].submit(limits[turn].__exit__, None, None, None).result()
        assert blas_threads() == {2}


def test_another_thread_can_limit_blas_after_a_call(two_blas_threads, many_shards):
    def limited():
        with threadpool_limits(1):
            return blas_threads()

    KalmanImputer(1).fit_transform(SEQUENCES)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(limited).result() == {1}
    assert blas_threads() == {2}


def test_a_fit_has_one_blas_thread(two_blas_threads):
    seen = []

    class Watched(KalmanImputer):
        def _learn(self, *arguments):
            seen.append(blas_threads())
            super()._learn(*arguments)

    Watched(1).fit(SEQUENCES[0])
    assert seen == [{1}]
    assert blas_threads() == {2}


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize(
    "choice", [{"backend": "loky"}, {"backend": "multiprocessing"}, {"prefer": "processes"}]
)
def test_other_backends_give_the_same(choice, many_shards):
    serial = fit(LEARNERS["hmm"](n_init=1), SEQUENCES)
    with joblib.parallel_config(**choice, n_jobs=2):
        found = fit(LEARNERS["hmm"](n_init=1), SEQUENCES).transform(SEQUENCES)
    assert_array_equal(flat(found), flat(serial.transform(SEQUENCES)))


def workers_allowed(model, X, y=None):
    with parallel.running(model.n_jobs, False):
        return parallel.find_workers().size


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_a_parallel_search_is_not_oversubscribed(backend, monkeypatch):
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    model, many = DiscreteHMM(n_init=1, tol=1, n_jobs=64), joblib.cpu_count() + 1
    for n_jobs, allowed in [(1, 64), (2, max(many // 2, 1))]:
        search = GridSearchCV(
            model, {"n_components": [1, 2]}, scoring=workers_allowed, cv=2, n_jobs=n_jobs
        )
        with joblib.parallel_config(backend=backend if n_jobs > 1 else "threading"):
            found = search.fit(waves(100)).cv_results_["mean_test_score"]
        assert (found == 64).all() if n_jobs == 1 else (found <= min(allowed, many - 1)).all()


def test_the_first_impossible_row_is_named_whichever_worker_meets_one(many_shards):
    model = DiscreteHMM.from_params(
        start=[1, 0], transition=np.eye(2), emission=np.eye(2), n_jobs=2
    )
    X = np.zeros((8, 5, 1))
    X[3, 2] = X[6, 0] = 1
    for method in (model.predict, model.decode, model.sample_posterior):
        with pytest.raises(ValueError, match="row 2 of sequence 3"):
            method(X)


def test_an_error_in_a_worker_reaches_the_caller(many_shards):
    model = DiscreteHMM.from_params(start=[1], transition=[[1]], rates=[2], n_jobs=2)
    with pytest.raises(ValueError, match="which is no count"):
        model.predict(np.arange(40.0).reshape(8, 5, 1) - 1)


@pytest.mark.parametrize("n_jobs", [0, 1.5, "all"])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_bad_n_jobs_is_refused(name, n_jobs):
    with pytest.raises(ValueError, match="n_jobs must be"):
        ESTIMATORS[name](n_jobs=n_jobs).fit(SEQUENCES)
