import itertools
import pickle
import tracemalloc
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from skstate import PairwiseKalman
from skstate.kalman import _blocks, _sequential
from skstate.kalman._filter import make_output
from skstate.kalman._inference import run_smoother
from skstate.kalman._smoother import make_covariance_sums
from skstate.kalman._system import make_steps

from ..data import gappy
from .oracle import DensePairs, random_covariance, random_params

N_STEPS = 14
MODELS = {
    "plain": {},
    "scalar": {"m": 1, "q": 1},
    "wide": {"m": 2, "q": 9},
    "deep": {"m": 11, "q": 3},
    "lags": {"m": 4, "q": 2, "n_lags": 3},
    "short lags": {"m": 2, "q": 2, "n_lags": 3},
    "controls": {"n_controls": 4},
    "singular": {"m": 4, "q": 2, "rank": 3},
    "varying": {"m": 4, "q": 3, "n_lags": 2, "n_controls": 1, "n_steps": N_STEPS},
}
PATTERNS = ["complete", "cells", "rows", "column", "alternate", "ends", "empty"]


def close(actual, expected):
    assert_allclose(actual, expected, atol=1e-9, rtol=0)


def erase(X, pattern):
    X = X.copy()
    if pattern == "cells":
        X = gappy(X, 0.4)
    elif pattern == "rows":
        X[4:9] = np.nan
    elif pattern == "column":
        X[:, 0] = np.nan
    elif pattern == "alternate":
        X[::2, 0] = X[1::2, 1:] = np.nan
    elif pattern == "ends":
        X[:2] = X[-3:] = np.nan
    elif pattern == "empty":
        X[:] = np.nan
    return X


def case(name, n_steps=N_STEPS, seed=0):
    options = MODELS[name]
    params = random_params(seed, **options)
    rng = np.random.default_rng(seed)
    q = options.get("q", 2)
    n_controls = options.get("n_controls", 0)
    controls = rng.normal(size=(n_steps, n_controls))
    model = PairwiseKalman.from_params(**params, control_columns=list(range(q, q + n_controls)))
    oracle = DensePairs(params, n_steps, controls if n_controls else None)
    return model, oracle, rng.normal(size=(n_steps, q)) * 2, controls


def dense_answers(oracle, X):
    """The hidden cells' mean and covariance, and the log density: smoothed, and at some steps."""

    def hidden(until=None):
        mean, covariance, total = oracle.given(X, until=until)
        m = oracle.m
        return mean[:, :m], np.einsum("tatb->tab", covariance)[:, :m, :m].copy(), total

    return hidden(), {t: hidden(t + 1) for t in range(0, len(X), 1 + len(X) // 20)}


def assert_same_inference(model, table, expected):
    (mean, covariance, total), by_step = expected
    smoothed = model.smooth(table, return_covariance=True)
    close(smoothed.mean, mean)
    close(smoothed.covariance, covariance)
    close(model.smooth(table).std ** 2, np.einsum("taa->ta", covariance))
    close(smoothed.log_likelihood, total)
    filtered = model.filter(table, return_covariance=True)
    prefix = model.score_samples(table).cumsum()
    close(model.filter(table).std ** 2, np.einsum("taa->ta", filtered.covariance))
    for t, (mean, covariance, total) in by_step.items():
        close(filtered.mean[t], mean[t])
        close(filtered.covariance[t], covariance[t])
        close(prefix[t], total)


@pytest.fixture(params=["square root", "sequential"])
def smoother(request, monkeypatch):
    """Each of the two, whatever the gaps, wherever the sequential one applies."""
    if request.param == "sequential":
        monkeypatch.setattr(_sequential, "_count_gap_changes", len)
    else:
        monkeypatch.setattr(_sequential, "_count_gap_changes", lambda pairs: 0)


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("name", MODELS)
def test_equal_to_dense_conditioning(name, pattern, smoother):
    model, oracle, X, controls = case(name)
    X = erase(X, pattern)
    assert_same_inference(model, np.hstack([X, controls]), dense_answers(oracle, X))


def test_every_pattern_of_a_short_table_in_one_call():
    params = random_params(1, m=3, q=2, n_lags=2)
    oracle = DensePairs(params, 4)
    X = np.random.default_rng(0).normal(size=(4, 2))
    masks = np.array(list(itertools.product([False, True], repeat=8))).reshape(-1, 4, 2)
    cube = np.where(masks, np.nan, X)
    result = PairwiseKalman.from_params(**params).smooth(cube)
    means, covariances, totals = zip(*map(oracle.given, cube), strict=True)
    close(result.mean, np.array(means)[..., :3])
    close(result.std**2, np.einsum("stata->sta", covariances)[..., :3])
    close(result.log_likelihood, sum(totals))


@cache
def long_case(name):
    model, oracle, X, _ = case(name, 260)
    X[100:103] = X[190, 0] = np.nan
    X[200:240] = gappy(X[200:240], 0.3)
    return model, X, dense_answers(oracle, X)


@pytest.mark.parametrize("small_blocks", [False, True])
@pytest.mark.parametrize("name", ["plain", "scalar", "lags", "singular"])
def test_reused_gains_and_checkpoints_change_nothing(name, small_blocks, smoother, monkeypatch):
    if small_blocks:
        monkeypatch.setattr(_sequential, "BLOCK_ROWS", 200)
        monkeypatch.setattr(_blocks, "MAX_POOL_SIZE", 1)
        monkeypatch.setattr(_blocks, "BLOCK_POOL_SIZE", 1)
    monkeypatch.setattr(_blocks, "INITIAL_POOL_SIZE", 1)
    model, X, expected = long_case(name)
    assert_same_inference(model, X, expected)
    pieces = [X[:5], X, X[:1], X[:150], X]
    for together, piece in zip(model.smooth(pieces).std, pieces, strict=True):
        close(together, model.smooth(piece).std)


def test_the_sums_for_em_equal_those_of_dense_conditioning(smoother, monkeypatch):
    monkeypatch.setattr(_sequential, "BLOCK_ROWS", 60)
    model, oracle, X, _ = case("plain")
    X = gappy(X, 0.4)
    y = gappy(np.ones((N_STEPS, 3)), 0.7, seed=1)
    sums = make_covariance_sums(2, 5)
    pairs = np.tile(np.hstack([y, X]), (2, 1))
    age = np.tile(np.arange(N_STEPS), 2)
    steps = make_steps(model._system, pairs, pairs[:, :0], age)
    output = run_smoother(model._system, steps, make_output(len(age), 5), sums)
    mean, covariance, _ = oracle.given(X, y)
    own = np.einsum("tatb->tab", covariance)
    close(output.mean, np.tile(mean, (2, 1)))
    close(sums.current / 2, [own[0], own[1:].sum(axis=0)])
    close(sums.previous / 2, [own[-1], own[:-1].sum(axis=0)])
    close(sums.cross[1] / 2, np.einsum("tatb->ab", covariance[:-1, :, 1:]))


def test_the_sequential_smoother_gives_up_before_it_loses_digits(monkeypatch):
    X = gappy(np.cumsum(np.ones((400, 1)), axis=0), 0.3)
    smooth = _sequential.smooth
    outcomes = []
    X[100:250] = np.nan
    for prior, moving, noise in itertools.product([1, 1e4, 1e12], [1e-9, 1e-4, 1], [1e-9, 1e-3, 1]):
        model = PairwiseKalman.from_state_space(
            transition=[[1, 1], [0, 1]],
            observation=[[1, 0]],
            transition_cov=moving * np.eye(2),
            observation_cov=noise,
            initial_mean=[0, 0],
            initial_cov=prior * np.eye(2),
        )
        monkeypatch.setattr(_sequential, "smooth", lambda *_: False)
        expected = model.smooth(X)
        monkeypatch.setattr(
            _sequential, "smooth", lambda *a: outcomes.append(smooth(*a)) or outcomes[-1]
        )
        assert_allclose(model.smooth(X).std, expected.std, rtol=1e-7)
        assert_allclose(model.smooth(X).mean, expected.mean, atol=1e-7)
    assert set(outcomes) == {False, True}


def test_gains_are_reused_once_they_converge():
    model = case("plain")[0]
    block_filter = _blocks.BlockFilter(model._system, 5000, smoothing=True)
    steps = model._engine._steps(model._read_table(np.zeros((5000, 2)), None).packed)
    stop, _ = block_filter.run_block(steps, make_output(5000), 0, 5000, block_filter.initial)
    assert stop == 5000
    assert len(np.unique(block_filter.history.gain_indexes)) < 100


def test_memory_holds_no_covariance_for_every_step():
    model = PairwiseKalman.from_params(**random_params(0, m=24, q=4))
    X = gappy(np.random.default_rng(0).normal(size=(30_000, 4)))
    model.smooth(X[:5])
    tracemalloc.start()
    model.smooth(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.6 * 8 * 30_000 * 24**2


@pytest.mark.parametrize("name", ["plain", "lags", "singular", "varying"])
def test_posterior_paths_have_the_joint_distribution(name):
    model, oracle, X, controls = case(name)
    X = erase(X, "cells")
    draws = model.sample_posterior(np.hstack([X, controls]), 40_000, random_state=0)
    mean, covariance, _ = oracle.given(X)
    expected = covariance[:, : oracle.m, :, : oracle.m].reshape(draws[0].size, -1)
    assert_allclose(draws.mean(axis=0), mean[:, : oracle.m], atol=0.03)
    assert_allclose(np.cov(draws.reshape(40_000, -1).T), expected, atol=0.03 * expected.max())


@pytest.mark.parametrize("name", ["lags", "varying"])
def test_samples_have_the_joint_distribution(name):
    model, oracle, X, controls = case(name, 4)
    rng = np.random.default_rng(0)
    q = X.shape[1]
    samples = [model.sample(4, random_state=rng, controls=controls) for _ in range(4000)]
    pairs = np.array([np.hstack([y, X[:, :q]]).ravel() for X, y in samples])
    assert_allclose(pairs.mean(axis=0), oracle.mean, atol=0.1)
    assert_allclose(np.cov(pairs.T), oracle.covariance, atol=0.1 * oracle.covariance.max())
    close(samples[0][0][:, q:], controls)


@pytest.mark.parametrize("name", ["lags", "varying"])
def test_forecasts(name):
    model, oracle, X, controls = case(name)
    X = erase(X, "cells")
    forecast = model.forecast(np.hstack([X, controls])[:9], 5, controls=controls[9:])
    mean, covariance, _ = oracle.given(X, until=9)
    close(np.hstack([forecast.mean, forecast.observation_mean]), mean[9:])
    close(
        np.hstack([forecast.std, forecast.observation_std]) ** 2,
        np.einsum("tata->ta", covariance)[9:],
    )


def test_innovations_are_the_whitened_observations():
    model, oracle, X, _ = case("lags")
    X = erase(X, "cells")
    cells = np.hstack([np.full((N_STEPS, 4), np.nan), X]).ravel()
    seen = ~np.isnan(cells)
    factor = np.linalg.cholesky(oracle.covariance[np.ix_(seen, seen)])
    innovations = model.innovations(X)
    assert (np.isnan(innovations) == np.isnan(X)).all()
    close(innovations[~np.isnan(X)], np.linalg.solve(factor, (cells - oracle.mean)[seen]))


@pytest.mark.parametrize(("name", "n_steps"), [("lags", 700), ("varying", N_STEPS)])
def test_a_stream_equals_the_filter_and_pickles(name, n_steps):
    model, _, X, controls = case(name)
    X = gappy(np.resize(X, (n_steps, X.shape[1])), 0.3)
    table = np.hstack([X, np.resize(controls, (n_steps, controls.shape[1]))])
    expected = model.filter(table, return_covariance=True)
    stream = model.stream()
    for t, row in enumerate(table):
        if t == 7:
            stream = pickle.loads(pickle.dumps(stream))
        result = stream.update(row)
        close(result.mean, expected.mean[t])
        close(result.covariance, expected.covariance[t])
    close(result.log_likelihood, expected.log_likelihood)


@pytest.mark.parametrize("pattern", PATTERNS[:-1])
@pytest.mark.parametrize("varying", [False, True])
def test_the_classic_case_equals_statsmodels(pattern, varying):
    rng = np.random.default_rng(0)
    m = 4
    q = 3
    n_steps = 80
    lead = (n_steps,) if varying else ()
    ours = {
        "transition": rng.normal(size=(*lead, m, m)) * 0.4,
        "observation": rng.normal(size=(*lead, q, m)),
        "transition_cov": random_covariance(rng, m, 2, lead),
        "observation_cov": random_covariance(rng, q, None, lead),
        "transition_offset": rng.normal(size=(*lead, m)),
        "observation_offset": rng.normal(size=(*lead, q)),
    }
    initial = rng.normal(size=m), random_covariance(rng, m)
    X = erase(rng.normal(size=(n_steps, q)), pattern)
    peer = KalmanSmoother(q, m, m, tolerance=0)
    peer.bind(X)
    peer["selection"] = np.eye(m)
    theirs = ["transition", "design", "state_cov", "obs_cov", "state_intercept", "obs_intercept"]
    for (name, value), key in zip(ours.items(), theirs, strict=True):
        # Their transition t leads out of row t, and ours into it.
        shift = -1 if name.startswith("transition") else 0
        peer[key] = np.moveaxis(np.roll(value, shift, axis=0), 0, -1) if varying else value
    peer.initialize_known(*initial)
    expected = peer.smooth()
    model = PairwiseKalman.from_state_space(**ours, initial_mean=initial[0], initial_cov=initial[1])
    result = model.smooth(X, return_covariance=True)
    close(model.predict(X), expected.filtered_state.T)
    close(result.mean, expected.smoothed_state.T)
    close(result.covariance, np.moveaxis(expected.smoothed_state_cov, -1, 0))
    close(model.score_samples(X), expected.llf_obs)


@pytest.mark.parametrize("varying", [False, True])
def test_the_correlated_noise_model_equals_its_proposition_1(varying):
    rng = np.random.default_rng(0)
    m = 3
    q = 2
    n_steps = 25
    lead = (n_steps,) if varying else ()
    matrices = [
        rng.normal(size=(*lead, *shape)) * 0.4 for shape in [(m, m), (m, q), (q, m), (q, q)]
    ]
    matrices.append(random_covariance(rng, m + q, None, lead))
    mean = rng.normal(size=m)
    covariance = random_covariance(rng, m)
    Y = rng.normal(size=(n_steps, q))
    names = ["transition", "feedback", "observation", "observation_feedback", "noise_cov"]
    result = PairwiseKalman.from_correlated_noise(
        **dict(zip(names, matrices, strict=True)), initial_mean=mean, initial_cov=covariance
    ).filter(Y, return_covariance=True)
    for n, (y, earlier) in enumerate(zip(Y, [np.zeros(q), *Y], strict=False)):
        F1, F2, H1, H2, G = (matrix[n] if varying else matrix for matrix in matrices)
        L = G[m:, m:] + H1 @ covariance @ H1.T  # (22) to (26)
        K = covariance @ H1.T @ np.linalg.inv(L)
        mean = mean + K @ (y - H1 @ mean - H2 @ earlier)
        covariance = covariance - K @ L @ K.T
        close(result.mean[n], mean)
        close(result.covariance[n], covariance)
        M = G[:m, m:] @ np.linalg.inv(G[m:, m:])  # (20) and (21)
        mean = (F1 - M @ H1) @ mean + M @ y + (F2 - M @ H2) @ earlier
        covariance = G[:m, :m] - M @ G[m:, :m] + (F1 - M @ H1) @ covariance @ (F1 - M @ H1).T


def test_a_gap_in_the_first_of_very_many_columns():
    params = random_params(0, m=1, q=70)
    X = np.random.default_rng(0).normal(size=(9, 70))
    X = np.stack([X, X])
    X[1, 4, 0] = np.nan
    close(
        PairwiseKalman.from_params(**params).smooth(X).mean[1],
        DensePairs(params, 9).given(X[1])[0][:, :1],
    )


def test_rounding_does_not_add_up_along_a_trend_without_noise():
    model = PairwiseKalman.from_state_space(
        transition=[[1, 1, -1], [0, 1, -0.5], [0, 0, 0.5]],
        observation=[[1, 0, 1]],
        transition_cov=[[0, 0, 0], [0, 1, 1], [0, 1, 1]],
        observation_cov=1,
        initial_mean=[0, 0, 0],
        initial_cov=[[1, 0, 0], [0, 2, 1], [0, 1, 1]],
    )
    X = gappy(np.random.default_rng(1).normal(size=(100_000, 1)), 0.2)
    assert_allclose(model.smooth(X).std[-1], model.filter(X).std[-1], rtol=1e-6)
