"""JumpFilter against enumeration of every path of regimes and countdowns."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal, poisson

from skstate import JumpFilter
from skstate.jump import exact_filter

from ..data import gappy
from ..kalman.oracle import random_covariance


def random_params(
    n_regimes=2, max_sojourn=1, pair_dependent=False, terms=0, n_lags=0, n_observed=3, n_hidden=2
):
    """Arguments for ``from_params``."""
    rng = np.random.default_rng(0)
    branches = (n_regimes, n_regimes) if pair_dependent else (n_regimes,)
    params = {
        "start": rng.dirichlet(np.ones(n_regimes)),
        "transition": rng.dirichlet(np.ones(n_regimes), n_regimes),
        "sojourn": rng.dirichlet(np.ones(max_sojourn), n_regimes),
        "observation_offset": rng.normal(size=(*branches, n_observed)),
        "observation_cov": random_covariance(rng, n_observed, lead=branches),
        "state_transition": 0.5 * rng.normal(size=(*branches, n_hidden, n_hidden)),
        "state_offset": rng.normal(size=(*branches, n_hidden)),
        "state_cov": random_covariance(rng, n_hidden, lead=branches),
        "initial_mean": rng.normal(size=(n_regimes, n_hidden)),
        "initial_cov": random_covariance(rng, n_hidden, lead=(n_regimes,)),
    }
    if terms:
        params["state_observation"] = rng.normal(size=(*branches, n_hidden, n_observed * terms))
    if n_lags:
        params["observation_feedback"] = 0.2 * rng.normal(
            size=(*branches, n_observed, n_observed * n_lags)
        )
    return params | {"pair_dependent": pair_dependent}


def all_paths(params, n_steps):
    """Equations (9) and (10) of the paper: each path of (regime, countdown) and its probability."""
    pairs = list(np.ndindex(params["sojourn"].shape))
    paths = [([(r, u)], params["start"][r] * params["sojourn"][r, u]) for r, u in pairs]
    for _ in range(n_steps - 1):
        longer = []
        for path, probability in paths:
            regime, countdown = path[-1]
            if countdown:
                longer.append(([*path, (regime, countdown - 1)], probability))
            for r, u in [] if countdown else pairs:
                longer.append(
                    (
                        [*path, (r, u)],
                        probability * params["transition"][regime, r] * params["sojourn"][r, u],
                    )
                )
        paths = longer
    return [([r for r, _ in path], probability) for path, probability in paths]


def mix(log_weights, means, covariances, regimes, n_regimes):
    """The paths' mixture: mean, covariance, regime probabilities, log-likelihood, best path."""
    weights = softmax(log_weights)
    means = np.array(means)
    mean = np.tensordot(weights, means, 1)
    second = np.array(covariances) + (means - mean)[..., None] * (means - mean)[..., None, :]
    proba = np.tensordot(weights, np.eye(n_regimes)[np.array(regimes)], 1)
    return (
        mean,
        np.tensordot(weights, second, 1),
        proba,
        logsumexp(log_weights),
        regimes[np.argmax(log_weights)],
    )


def enumerate_paths(params, X):
    """`mix` of the state's moments along every path."""
    n_observed = X.shape[1]
    results = []
    for regimes, probability in all_paths(params, len(X)):
        total = np.log(probability)
        means = []
        covariances = []
        for t, r in enumerate(regimes):
            at = (regimes[max(t - 1, 0)], r) if params["pair_dependent"] else r
            own = {
                name: value[at]
                for name, value in params.items()
                if name.startswith(("obs", "state"))
            }
            row = own["observation_offset"]
            row_cov = own["observation_cov"]
            seen = ~np.isnan(X[t])
            if "observation_feedback" in own:
                row = row + own["observation_feedback"] @ X[t - 1]
            if seen.any() and (t or "observation_feedback" not in own):
                seen_cov = row_cov[np.ix_(seen, seen)]
                total += multivariate_normal(row[seen], seen_cov).logpdf(X[t, seen])
                gain = row_cov[:, seen] @ np.linalg.inv(seen_cov)
                row = row + gain @ (X[t, seen] - row[seen])
                row_cov = row_cov - gain @ row_cov[seen]
            mean = params["initial_mean"][r]
            covariance = params["initial_cov"][r]
            if t:
                F = own["state_transition"]
                B = own.get("state_observation", np.zeros((len(mean), n_observed)))
                mean = F @ means[-1] + own["state_offset"] + B @ np.r_[row, X[t - 1]][: B.shape[1]]
                covariance = (
                    F @ covariances[-1] @ F.T
                    + own["state_cov"]
                    + B[:, :n_observed] @ row_cov @ B[:, :n_observed].T
                )
            means.append(mean)
            covariances.append(covariance)
        results.append((total, means, covariances, regimes))
    return mix(*zip(*results, strict=True), len(params["start"]))


def assert_same(params, X):
    """The filter, smoother, scores and Viterbi path equal those of `enumerate_paths`."""
    model = JumpFilter.from_params(**params)
    cube = np.stack([X[::-1], X])
    smoothed, filtered = (f(cube, return_covariance=True) for f in (model.smooth, model.filter))
    for result, last in [(smoothed, len(X)), *((filtered, t + 1) for t in range(len(X)))]:
        mean, covariance, proba, total, best = enumerate_paths(params, X[:last])
        rows = slice(0 if result is smoothed else last - 1, last)
        assert_allclose(result.mean[1, rows], mean[rows], atol=1e-9)
        assert_allclose(result.covariance[1, rows], covariance[rows], atol=1e-9)
        assert_allclose(result.proba[1, rows], proba[rows], atol=1e-9)
        first = 1 if "observation_feedback" in params else 0
        assert model.score_samples(X)[first:last].sum() == pytest.approx(total, abs=1e-9)
    assert_array_equal(model.decode(cube)[1], best)
    assert_allclose(model.predict_regime_proba(cube), filtered.proba, atol=1e-9)
    assert_allclose(model.smooth(X).std ** 2, np.einsum("taa->ta", smoothed.covariance[1]))


X = np.random.default_rng(1).normal(size=(5, 3))
GAPPY = np.where(np.arange(5)[:, None] == 2, np.nan, gappy(X, 0.3))


@pytest.mark.parametrize("table", [X, GAPPY], ids=["complete", "gaps"])
@pytest.mark.parametrize("terms", [0, 1])
@pytest.mark.parametrize("pair_dependent", [False, True])
@pytest.mark.parametrize(("n_regimes", "max_sojourn"), [(3, 1), (2, 3)])
def test_equal_to_enumeration(n_regimes, max_sojourn, pair_dependent, terms, table):
    assert_same(random_params(n_regimes, max_sojourn, pair_dependent, terms), table)


@pytest.mark.parametrize("max_sojourn", [1, 2])
def test_with_earlier_observations_in_both_equations(max_sojourn):
    params = random_params(2, max_sojourn, True, terms=2, n_lags=1)
    assert_same(params | {"start": np.array([1.0, 1e-200])}, X)  # so that row 0 tells nothing


def test_sharp_observations_and_unreachable_regimes():
    params = random_params(3) | {
        "start": np.array([0.5, 0.5, 0]),
        "transition": np.array([[0.5, 0.5, 0]] * 3),
    }
    params["observation_offset"][2] = 60
    result = JumpFilter.from_params(**params).smooth(np.vstack([X, np.full((1, 3), 60), X]))
    assert np.isfinite(result.log_likelihood)
    assert np.isfinite(result.mean).all()
    assert_allclose(result.proba[:, :2].sum(axis=1), 1)


def test_one_regime_is_a_linear_recursion():
    model = JumpFilter.from_params(
        start=[1],
        transition=[[1]],
        observation_offset=0,
        observation_cov=1,
        state_transition=0.8,
        state_observation=0.5,
        state_cov=1,
        initial_mean=0,
        initial_observation=0.5,
        initial_cov=1,
    )
    result = model.filter(X[:, :1])
    assert_allclose(result.mean[:, 0], lfilter([0.5], [1, -0.8], X[:, 0]))
    assert_allclose(result.std[:, 0] ** 2, lfilter([1], [1, -0.64], np.ones(5)))


def test_geometric_sojourns_are_the_markov_model():
    stay = np.array([[0.6], [0.3]])
    params = random_params(terms=2, n_lags=2)
    markov = params | {"transition": np.array([[0.6, 0.4], [0.7, 0.3]])}
    semi = params | {"transition": 1 - np.eye(2), "sojourn": (1 - stay) * stay ** np.arange(70)}
    table = gappy(np.random.default_rng(0).normal(size=(60, 3)))
    first, second = (JumpFilter.from_params(**each).smooth(table) for each in (markov, semi))
    assert_allclose(first.mean, second.mean, atol=1e-9)
    assert first.log_likelihood == pytest.approx(second.log_likelihood, abs=1e-9)


def test_a_missing_lag_is_exact_for_one_regime_and_one_lag():
    model = JumpFilter.from_params(
        start=[1],
        transition=[[1]],
        observation_offset=1,
        observation_feedback=0.8,
        observation_cov=2,
    )
    table = gappy(X.reshape(-1, 1), 0.4)
    covariance = 2 / 0.36 * 0.8 ** np.abs(np.subtract.outer(range(15), range(15)))
    seen = ~np.isnan(table[:, 0])
    expected = multivariate_normal(np.full(seen.sum(), 5), covariance[np.ix_(seen, seen)]).logpdf(
        table[seen, 0]
    )
    assert model.score_samples(table).sum() == pytest.approx(expected, abs=1e-9)


def test_forecasts_and_posterior_paths():
    params = random_params(2, 2, True, terms=1)
    model = JumpFilter.from_params(**params)
    mean, covariance, proba, _, _ = enumerate_paths(params, np.vstack([GAPPY[:2], X[2:] * np.nan]))
    forecast = model.forecast(GAPPY[:2], 3)
    assert_allclose(forecast.mean, mean[2:], atol=1e-9)
    assert_allclose(forecast.std**2, np.einsum("taa->ta", covariance[2:]), atol=1e-9)
    assert_allclose(forecast.proba, proba[2:], atol=1e-9)
    draws = model.sample_posterior(GAPPY, 5000, random_state=0)
    smoothed = model.smooth(GAPPY)
    assert_allclose((draws.mean(axis=0) - smoothed.mean) / smoothed.std, 0, atol=0.06)
    assert_allclose(draws.std(axis=0), smoothed.std, rtol=0.06)


def test_samples_agree_with_the_filter_and_the_long_run_forecast():
    params = random_params(2, 3, terms=2, n_lags=2)
    params["state_transition"] /= 2  # stable in each regime, or the errors have very heavy tails
    model = JumpFilter.from_params(**params)
    X, y, regimes = model.sample(60_000, random_state=0, return_regimes=True)
    result = model.filter(X)
    assert_allclose(np.mean(((y - result.mean) / result.std) ** 2, axis=0), 1, rtol=0.03)
    assert result.proba[:, 1].mean() == pytest.approx(regimes.mean(), abs=0.01)
    forecast = model.forecast(X[:5], 60)
    assert_allclose(forecast.observation_mean[-1], X.mean(axis=0), atol=0.03)
    assert_allclose(forecast.observation_std[-1], X.std(axis=0), rtol=0.02)
    assert_allclose(forecast.std[-1], y.std(axis=0), rtol=0.02)


def test_a_stream_equals_the_filter_and_pickles():
    model = JumpFilter.from_params(**random_params(2, 3, True, terms=2, n_lags=2))
    table = gappy(model.sample(60, random_state=0)[0], 0.08)
    expected = model.filter(table, return_covariance=True)
    stream = model.stream()
    for t, row in enumerate(table):
        stream = pickle.loads(pickle.dumps(stream)) if t == 9 else stream
        result = stream.update(row)
        for field in ("mean", "covariance", "proba"):
            assert_allclose(getattr(result, field), getattr(expected, field)[t], atol=1e-9)
    assert result.log_likelihood == pytest.approx(expected.log_likelihood)


def test_the_theorem_for_counts_whose_regimes_are_not_markov():
    params = random_params()
    counts = np.array([1, 5, 0, 7, 3])
    rates = np.array([[1, 4], [2, 6]])
    switch = 1 / (2 + counts[:-1, None, None])  # the last count drives the next regime
    steps = np.log(np.where(np.eye(2), 1 - switch, switch)) + poisson(rates).logpmf(
        counts[1:, None, None]
    )
    first = np.log([0.1, 0.05])
    F = params["state_transition"]
    Q = params["state_cov"]
    results = []
    for regimes in np.ndindex(*[2] * 5):
        means = [params["initial_mean"][regimes[0]]]
        covariances = [params["initial_cov"][regimes[0]]]
        for r, observed in zip(regimes, counts[1:], strict=False):
            means.append(F[r] @ means[-1] + observed)
            covariances.append(F[r] @ covariances[-1] @ F[r].T + Q[r])
        results.append(
            (
                first[regimes[0]] + steps[range(4), regimes[:-1], regimes[1:]].sum(),
                means,
                covariances,
                regimes,
            )
        )
    result = exact_filter(
        first,
        steps,
        transition=F[:, None],
        noise_cov=Q[:, None],
        offset=counts[1:, None, None, None],
        initial_mean=params["initial_mean"],
        initial_cov=params["initial_cov"],
        inference="smooth",
    )
    actual = result.mean, result.covariance, result.proba, result.log_likelihood
    for ours, expected in zip(actual, mix(*zip(*results, strict=True), 2), strict=False):
        assert_allclose(ours, expected, atol=1e-9)


def test_a_regime_that_is_lost_for_good_is_reported():
    model = JumpFilter.from_params(
        start=[1, 0],
        transition=[[0.99, 0.01], [0, 1]],
        observation_offset=[[0], [10]],
        observation_cov=[1, 1],
    )
    X = np.random.default_rng(0).normal(size=(300, 1))
    switched = X + 10 * (np.arange(300) >= 20)[:, None]
    assert_allclose(model.filter(switched).proba[-1], [0, 1])  # rightly, and so in silence
    X[20] = 100
    with pytest.warns(UserWarning, match="Regime 0 became so unlikely"):
        assert np.isfinite(model.filter(X).mean).all()
