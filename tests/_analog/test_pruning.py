import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skstate import AnalogHMMImputer
from skstate._analog import inference
from skstate._analog.pruning import Pruning, prune
from skstate._sequences.packed import Packed
from skstate.datasets import make_lorenz63

from ..data import gappy, rmse, waves


def paper(**params):
    return AnalogHMMImputer(n_neighbors=10, sigma="std", n_lags=0, refine=None, **params)


@pytest.fixture(scope="module")
def lorenz():
    truth = make_lorenz63(400, random_state=1)
    seen = np.full_like(truth, np.nan)
    seen[::10, 0] = truth[::10, 0] + np.random.default_rng(0).normal(size=40)
    return make_lorenz63(20_000, random_state=0), seen, truth


def test_a_concentrated_distribution_keeps_its_likeliest_states():
    weights = np.random.default_rng(0).permutation(0.5 ** np.arange(100))
    states = np.arange(100, dtype=np.uint32)
    pruned = weights.copy()
    kept = prune(Pruning(0.0, 20, 1), states, pruned, weights.sum(), 3, False)
    assert set(states[:kept]) == set(np.argsort(weights)[-20:])
    assert_array_equal(pruned[:kept], weights[states[:kept]])


def test_a_diffuse_distribution_is_right_on_average():
    weights = np.linspace(1, 5, 50)
    average = np.zeros(50)
    for age in range(20_000):
        states = np.arange(50, dtype=np.uint32)
        pruned = weights.copy()
        assert prune(Pruning(0.0, 10, 1), states, pruned, weights.sum(), age, False) == 10
        average[states[:10]] += pruned[:10] / 20_000
    assert_allclose(average, weights, atol=0.2)


def test_pruning_by_mass_discards_no_more_than_its_tolerance():
    weights = np.exp(-np.random.default_rng(0).exponential(10, 500))
    states = np.arange(500, dtype=np.uint32)
    pruned = weights.copy()
    kept = prune(Pruning(1e-3, 500, 1), states, pruned, weights.sum(), 0, False)
    assert kept < 400
    assert pruned[:kept].sum() > (1 - 1e-3) * weights.sum()


@pytest.mark.parametrize("max_states", ["auto", 1000])
def test_truncation_stays_close_to_the_exact_pass(lorenz, max_states):
    training, seen, truth = lorenz
    model = paper(observation_noise=1.0, max_states=None).fit(training)
    exact = model.smooth(seen)
    pruned = model.set_params(max_states=max_states).smooth(seen)
    assert rmse(pruned.mean, exact.mean) < 0.5 * rmse(exact.mean, truth)
    assert pruned.log_likelihood == pytest.approx(exact.log_likelihood, abs=1.5)


@pytest.mark.parametrize("estimate", ["mean", "mode", "viterbi"])
@pytest.mark.parametrize("max_states", ["auto", 1, 30])
def test_recovery_when_the_data_jumps_away_from_every_survivor(lorenz, max_states, estimate):
    truth = np.vstack([make_lorenz63(60, random_state=seed) for seed in (2, 5, 7)])
    model = paper(observation_noise=0.1, max_states=max_states, estimate=estimate).fit(lorenz[0])
    assert np.abs(np.diff(truth, axis=0)).max() > 10
    assert np.abs(model.predict(truth) - truth).max() < 2.5
    assert np.isfinite(model.score_samples(truth)).all()


def test_draws_cross_a_recovery_as_the_smoother_does(lorenz):
    X = gappy(np.vstack([make_lorenz63(20, random_state=seed) for seed in (2, 5)]), 0.3)
    X[15:22] = np.nan
    model = paper(observation_noise=0.3, max_states=50).fit(lorenz[0])
    result = model.smooth(X)
    draws = model.sample_posterior(X, 4000, random_state=0)
    assert_allclose(draws.mean(axis=0), result.mean, atol=0.06)
    assert_allclose(draws.std(axis=0), result.std, atol=0.06)


def test_a_catalog_too_large_to_search_whole_is_sampled():
    truth = make_lorenz63(200, random_state=3)
    X = gappy(np.vstack([truth, -truth * [1, 1, -1]]), 0.3)
    model = paper(observation_noise=0.3).fit(make_lorenz63(100_000, random_state=0))
    assert model._model.hmm.pruning.stride > 1
    result = model.smooth(X)
    draws = model.sample_posterior(X, 500, random_state=0)
    assert rmse(result.mean[:200], truth) < 0.2
    assert_allclose(draws.mean(axis=0), result.mean, atol=0.15)


@pytest.mark.parametrize("estimate", ["mean", "viterbi"])
def test_the_size_of_blocks_changes_nothing(monkeypatch, estimate):
    model = paper(max_states=25, estimate=estimate).fit(waves(600))
    X = gappy(np.vstack([waves(7, seed) for seed in range(40)]), 0.3)  # full of recoveries
    whole = model.predict([X, X[:50]])
    monkeypatch.setattr(inference, "BLOCK_ENTRIES", 1)
    for expected, actual in zip(whole, model.predict([X, X[:50]]), strict=True):
        assert_array_equal(actual, expected)


def test_no_distribution_exceeds_max_states(lorenz):
    model = paper(max_states=40).fit(lorenz[0])._current_model().analog
    blocks = inference.ForwardBackward(
        model.hmm, Packed.single(np.full((50, 3), np.nan))
    ).filtered()
    assert (
        max((block.distributions.stops - block.distributions.starts).max() for block in blocks)
        == 40
    )


def test_the_exact_pass_never_holds_a_distribution_for_every_step():
    model = paper(max_states=None).fit(waves(5000))
    X = gappy(waves(2500, seed=1), 0.9)
    model.smooth(X[:10])
    tracemalloc.start()
    model.smooth(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.1 * 8 * 5000 * 2500


def test_a_fixed_lag_stands_in_for_the_second_pass_of_a_coarse_model(monkeypatch):
    model = AnalogHMMImputer().fit(waves(1000, noise=0.2))
    X = gappy(waves(2500, 1, 0.2), 0.3)
    X[690:740] = np.nan  # across the end of a block
    refinement = next(each for each in model._model.experts if each.name == "analog").refined
    packed = model._scaler.standardise(Packed.single(X))
    assert refinement.coarse
    whole = refinement.estimates(packed, False)
    monkeypatch.setattr(inference, "FIXED_LAG_BLOCK", 700)
    assert_allclose(refinement.estimates(packed, False).state, whole.state, atol=1e-6)
    assert_array_equal(refinement.estimates(packed, False).log_density, whole.log_density)
    monkeypatch.setattr(
        inference, "LOOKAHEAD", 30
    )  # all within the gap, so the second pass is made
    assert_array_equal(refinement.estimates(packed, False).state, whole.state)
    monkeypatch.setattr(inference.ForwardBackward, "_lookaheads_are_observed", lambda self: True)
    assert np.abs(refinement.estimates(packed, False).state - whole.state).max() > 1e-3
