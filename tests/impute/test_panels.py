"""Panels whose sequences differ in level and in size."""

import pickle
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from skstate import AnalogHMMImputer, KalmanImputer
from skstate.datasets import make_lorenz63

from ..data import rmse

DEFAULTS = pytest.mark.parametrize("imputer", [AnalogHMMImputer, KalmanImputer])
SIZES = np.logspace(-1, 2, 24)


def panel(sizes, n_steps=80, seed=0):
    """Two real columns, each a cycle with noise, around levels that are unrelated to the size."""
    rng = np.random.default_rng(seed)
    shape = (len(sizes), n_steps, 2)
    noise = lfilter([0.3], [1, -0.5], rng.normal(size=shape), axis=1)
    cycle = np.sin(0.9 * np.arange(n_steps)[:, None] + rng.uniform(0, 7, (len(sizes), 1, 2)))
    levels = 300 * rng.normal(size=(len(sizes), 1, 2))
    return levels + np.reshape(sizes, (-1, 1, 1)) * (cycle + noise)


def with_gaps(truth):
    """Each sequence lacks six whole rows, and later six cells of the first column."""
    seen = truth.copy()
    for number, sequence in enumerate(seen):
        sequence[20 + number % 20 :][:6] = np.nan
        sequence[50 + number % 20 :][:6, 0] = np.nan
    return seen


@cache
def fitted(imputer, inference="smooth"):
    return imputer(inference=inference).fit(with_gaps(panel(SIZES)))


def is_covered(model, seen, truth):
    lower, upper = (np.reshape(bound, truth.shape) for bound in model.predict_interval(seen))
    return (lower <= truth) & (truth <= upper)


@DEFAULTS
@pytest.mark.parametrize(("inference", "limit"), [("smooth", 0.5), ("filter", 0.6)])
@pytest.mark.parametrize("size", [0.1, 100, 10_000])
def test_new_sequences_of_any_size_get_fills_and_intervals_of_that_size(
    imputer, inference, limit, size
):
    model = fitted(imputer, inference)
    truth = panel([size] * 12, seed=1)
    seen = with_gaps(truth)
    gaps = np.isnan(seen)
    assert rmse(model.transform(seen)[gaps], truth[gaps]) < limit * size
    assert 0.8 < is_covered(model, seen, truth)[gaps].mean() < 0.98


@DEFAULTS
def test_a_short_sequence_is_pooled_towards_the_others(imputer):
    rng = np.random.default_rng(0)
    truth = 2.5 * rng.normal(size=(60, 1, 1)) + rng.normal(size=(60, 30, 1))
    model = imputer().fit(truth)
    short, long = np.full((2, 20, 40, 1), np.nan)
    short[:, 0] = 3.0
    noise = rng.normal(size=(20, 30, 1))
    long[:, :30] = 3.0 + noise - noise.mean()
    from_one, from_thirty = (model.transform(rows)[:, -2].mean() for rows in (short, long))
    assert 2.2 < from_one < 2.8 < from_thirty < 3.2


@DEFAULTS
def test_a_column_that_a_sequence_never_shows_may_be_at_any_level(imputer):
    model = fitted(imputer)
    truth = panel([1.0] * 40, n_steps=20, seed=2)
    seen = truth.copy()
    seen[:, :, 1] = np.nan
    assert 0.75 < is_covered(model, seen, truth)[:, :, 1].mean() < 0.99
    draws = model.sample_posterior(seen[0], 400, random_state=0)[:, :, 1]
    assert_allclose(draws.std(axis=0), model.smooth(seen[0]).std[:, 1], rtol=0.15)
    assert np.corrcoef(draws[:, 0], draws[:, -1])[0, 1] > 0.9


@DEFAULTS
def test_a_stream_the_filter_and_the_end_of_the_smoother_agree(imputer):
    model = fitted(imputer)
    rows = with_gaps(panel(SIZES))[20, :53]  # training rows, which the analog model recognises
    expected = model.filter(rows)
    stream = model.stream()
    updates = [stream.update(row) for row in rows[:22]]
    stream = pickle.loads(pickle.dumps(stream))
    updates += [stream.update(row) for row in rows[22:]]
    assert_allclose([each.mean for each in updates], expected.mean)
    assert_allclose([each.std for each in updates], expected.std, atol=1e-9)
    assert updates[-1].log_likelihood == pytest.approx(expected.log_likelihood)
    assert_array_equal(model.filter(rows[:24]).mean, expected.mean[:24])
    smoothed = model.smooth(rows)
    assert_allclose([smoothed.mean[-1], model.predict(rows)[-1]], [expected.mean[-1]] * 2)
    assert smoothed.log_likelihood == pytest.approx(expected.log_likelihood)


def test_a_causal_fill_of_the_training_panel_does_not_see_past_a_gap():
    rng = np.random.default_rng(0)
    steps = np.repeat(rng.normal(size=(8, 25, 3)), 12, axis=1) + 0.05 * rng.normal(size=(8, 300, 3))
    sizes = np.logspace(0, 2, 8)[:, None, None]
    gaps = np.broadcast_to((np.arange(300) % 24 // 4 == 3)[:, None], steps.shape)  # at each, a jump
    model = AnalogHMMImputer(inference="filter")
    filled = model.fit_transform(np.where(gaps, np.nan, sizes * steps)) / sizes
    assert abs(np.corrcoef(filled[gaps], steps[gaps])[0, 1]) < 0.3


@pytest.mark.parametrize("inference", ["smooth", "filter"])
def test_a_wild_value_spoils_neither_the_level_nor_the_scale(inference):
    truth = panel([1.0], n_steps=200, seed=3)[0]
    seen = truth.copy()
    seen[30] = 1e7
    seen[170:176] = np.nan
    assert rmse(fitted(KalmanImputer, inference).transform(seen)[170:176], truth[170:176]) < 0.7


def test_windows_of_one_trajectory_keep_their_common_units():
    windows = make_lorenz63(3000, random_state=0).reshape(-1, 20, 3)
    assert KalmanImputer().fit(windows)._model.adjustments == ()


def test_with_given_noise_a_sequence_has_its_own_level_only():
    seen = panel([1.0, 3.0, 10.0, 30.0], n_steps=14)
    seen[:, 6] = np.nan
    model = KalmanImputer(observation_noise=0.01).fit(seen)
    for sequence in seen:
        assert_allclose(model.smooth(sequence).std[:5], 0.1, rtol=0.1)


def test_samples_differ_in_level_as_the_training_sequences_do():
    samples = [fitted(KalmanImputer).sample(30, random_state=seed)[0] for seed in range(30)]
    assert 200 < np.mean(samples, axis=1).std() < 400


@pytest.mark.parametrize("seed", range(5))
def test_a_few_series_of_very_different_sizes_always_get_their_own_levels(seed):
    shapes = 1 + np.arange(40) / 40 + 0.02 * np.random.default_rng(seed).normal(size=(4, 40))
    truth = (np.geomspace(5, 5000, 4)[:, None] * shapes)[..., None]
    seen = truth.copy()
    seen[:, [7, 8, 9, 25, 26, 27]] = np.nan
    model = KalmanImputer()
    assert np.abs(model.fit_transform(seen) / truth - 1).max() < 0.1
