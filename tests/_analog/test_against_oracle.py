import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

from skstate import AnalogHMMImputer

from ..data import gappy, waves
from .oracle import DenseAnalogHMM

UNITS = np.array([1.0, 3.0, 0.5])
NOISES = {
    "scalar": 0.2,
    "diagonal": np.array([0.1, 0.9, 0.05]),
    "full": np.array([[0.2, 0.2, -0.03], [0.2, 1.0, 0.05], [-0.03, 0.05, 0.08]]),
}


def pair(lengths, noise, **params):
    training = [waves(n, seed, noise=0.2) * UNITS for seed, n in enumerate(lengths)]
    params = {"n_neighbors": 4, "sigma": "std", "n_lags": 0} | params
    oracle = DenseAnalogHMM(
        training, noise=noise if np.ndim(noise) == 2 else np.eye(3) * noise, **params
    )
    model = AnalogHMMImputer(observation_noise=noise, max_states=None, refine=None, **params)
    return model.fit(training), oracle


def observations(pattern, n_steps=40):
    X = waves(n_steps, seed=9, noise=0.3) * UNITS
    if pattern == "cells":
        X = gappy(X, 0.4)
    elif pattern == "rows":
        X[:3] = X[10:25] = X[-4:] = np.nan
    elif pattern == "column":
        X[:, 1] = np.nan
    return X


def assert_same_inference(model, oracle, X):
    filtered, smoothed, prefix = oracle.forward_backward(X)
    for method, probabilities in [(model.filter, filtered), (model.smooth, smoothed)]:
        result = method(X, return_covariance=True)
        mean, covariance = oracle.moments(probabilities)
        assert_allclose(result.mean, mean, atol=1e-9, rtol=0)
        assert_allclose(result.covariance, covariance, atol=1e-9, rtol=0)
        assert_allclose(method(X).std ** 2, np.einsum("taa->ta", covariance), atol=1e-9, rtol=0)
        assert result.log_likelihood == pytest.approx(prefix[-1], abs=1e-9)
    assert_allclose(model.score_samples(X), np.diff(prefix, prepend=0), atol=1e-9, rtol=0)
    for params, states in [
        ({"estimate": "mode", "inference": "filter"}, filtered.argmax(axis=1)),
        ({"estimate": "mode", "inference": "smooth"}, smoothed.argmax(axis=1)),
        ({"estimate": "viterbi", "inference": "smooth"}, oracle.viterbi(X)),
    ]:
        estimate = model.set_params(**params).predict(X)
        # Before the first observation, several states may be exactly as likely.
        first = np.argmax(~np.isnan(X).all(axis=1))
        assert_allclose(estimate[first:], oracle.values[states][first:], atol=1e-9, rtol=0)


@pytest.mark.parametrize("pattern", ["complete", "cells", "rows", "column"])
@pytest.mark.parametrize("noise", NOISES)
def test_each_noise_under_each_pattern(noise, pattern):
    assert_same_inference(*pair([30, 1, 45], NOISES[noise]), observations(pattern))


@pytest.mark.parametrize(
    "params",
    [
        {"sigma": "median"},
        {"sigma": 0.4, "n_neighbors": 7},
        {"n_lags": 2, "sigma": 1.0},
        {"kernel": lambda scaled: 1 / (1 + scaled)},
    ],
)
def test_each_kind_of_transition(params):
    assert_same_inference(*pair([30, 2, 45], 0.2, **params), observations("cells"))


def test_many_checkpoints():
    X = observations("cells", 700)
    X[200:330] = np.nan
    assert_same_inference(*pair([120, 130], 0.2, sigma="median"), X)


def test_several_sequences_across_blocks():
    model, oracle = pair([120, 130], 0.2, sigma="median")
    X = observations("cells", 1300)
    pieces = np.split(X, [1, 3, 150, 800, 801, 1000])
    result = model.smooth(pieces)
    expected = [oracle.forward_backward(piece) for piece in pieces]
    means = np.vstack([probabilities @ oracle.values for _, probabilities, _ in expected])
    assert_allclose(np.vstack(result.mean), means, atol=1e-9, rtol=0)
    assert result.log_likelihood == pytest.approx(sum(each[2][-1] for each in expected), abs=1e-9)


def test_enumeration_of_every_path():
    model, oracle = pair([4, 3], 0.5, n_neighbors=3, sigma="median")
    X = observations("cells", 5)
    paths, weight = oracle.enumerate(X)
    result = model.smooth(X)
    assert result.log_likelihood == pytest.approx(logsumexp(weight), abs=1e-9)
    expected = np.einsum("p,pta->ta", softmax(weight), oracle.values[paths])
    assert_allclose(result.mean, expected, atol=1e-9, rtol=0)
    best = model.set_params(estimate="viterbi").predict(X)
    assert_allclose(best, oracle.values[paths[weight.argmax()]], atol=1e-9, rtol=0)


def test_posterior_paths_have_the_enumerated_distribution():
    model, oracle = pair([4, 3], 1.5, n_neighbors=3, sigma="median")
    X = observations("cells", 4)
    paths, weight = oracle.enumerate(X)
    draws = model.sample_posterior(X, 40_000, random_state=0)
    states = np.abs(draws[..., :1] - oracle.values[:, 0]).argmin(axis=-1)
    counts = np.bincount(np.ravel_multi_index(states.T, [7] * 4), minlength=len(paths))
    assert not counts[np.isinf(weight)].any()
    assert_allclose(counts / 40_000, softmax(weight), atol=0.008)


def test_forecast_applies_the_transition():
    model, oracle = pair([30, 45], NOISES["diagonal"])
    X = observations("cells")
    last = oracle.forward_backward(X)[0][-1]
    probabilities = np.array(
        [last @ np.linalg.matrix_power(oracle.transition, k) for k in range(1, 7)]
    )
    mean, covariance = oracle.moments(probabilities)
    forecast = model.forecast(X, 6)
    variance = np.einsum("taa->ta", covariance)
    assert_allclose(forecast.mean, mean, atol=1e-9)
    assert_allclose(forecast.std**2, variance, atol=1e-9)
    assert_allclose(forecast.observation_std**2, variance + NOISES["diagonal"], atol=1e-9)


def test_samples_follow_the_transition_and_the_noise():
    model, oracle = pair([4, 3], NOISES["full"], n_neighbors=3, sigma="median")
    X, y = model.sample(60_000, random_state=0)
    states = np.abs(y[:, :1] - oracle.values[:, 0]).argmin(axis=1)
    counts = np.zeros((7, 7))
    np.add.at(counts, (states[:-1], states[1:]), 1)
    common = counts.sum(axis=1) > 3000
    assert common.sum() >= 2
    frequencies = counts[common] / counts[common].sum(axis=1, keepdims=True)
    assert_allclose(frequencies, oracle.transition[common], atol=0.03)
    assert_allclose(np.cov((X - y).T), NOISES["full"], atol=0.02)


@pytest.mark.parametrize("max_states", [76, 77, 10**6])
def test_truncation_with_room_for_every_state_is_exact(max_states):
    model, oracle = pair([30, 1, 45], 0.2)
    assert model.n_states_ == 76
    assert_same_inference(model.set_params(max_states=max_states), oracle, observations("rows"))


def test_a_posterior_that_holds_few_of_the_states():
    model, oracle = pair([400, 400], 0.05, n_neighbors=2, sigma="median")
    X = gappy(model.sample(300, random_state=0)[0], 0.3)
    probabilities = oracle.forward_backward(X)[1]
    assert np.median((probabilities > 1e-30).sum(axis=1)) < 100
    assert_allclose(model.smooth(X).mean, probabilities @ oracle.values, atol=1e-9, rtol=0)


@pytest.mark.parametrize("surprise", ["outlier", "shift", "sharp"])
def test_states_far_too_unlikely_for_a_float_still_count(surprise):
    training = [waves(60, noise=0.2), waves(60, seed=1, noise=0.2) + 6]
    noise = 1e-3 if surprise == "sharp" else 0.02
    params = {"n_neighbors": 4, "sigma": "median", "n_lags": 0}
    oracle = DenseAnalogHMM(training, noise=noise * np.eye(3), **params)
    model = AnalogHMMImputer(observation_noise=noise, max_states=None, refine=None, **params)
    X = gappy(waves(40, seed=2))
    if surprise == "outlier":
        X[20, 0] = 150.0
    elif surprise == "shift":
        X[5:] += 6
    filtered, smoothed, prefix = oracle.forward_backward(X)
    result = model.fit(training).smooth(X)
    assert result.log_likelihood == pytest.approx(prefix[-1], rel=1e-12)
    assert_allclose(result.mean, smoothed @ oracle.values, atol=1e-7)
    assert_allclose(model.filter(X).mean, filtered @ oracle.values, atol=1e-7)
    assert_allclose(model.sample_posterior(X, 2000, random_state=0).mean(0), result.mean, atol=0.03)
    assert_allclose(
        model.set_params(estimate="viterbi").predict(X), oracle.values[oracle.viterbi(X)]
    )
