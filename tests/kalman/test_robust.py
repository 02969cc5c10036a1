"""Student's t sensor noise."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skstate import PairwiseKalman

from ..data import gappy, rmse
from .continuous_oracle import condition
from .tracks import assert_stream_equals_filter, drive, tracker, true_model


def level(freedom, rate=1e-2, prior=1e4, **options):
    init = {
        "drift": 0,
        "diffusion": rate,
        "observation": 1,
        "observation_cov": 1,
        "initial_mean": 0,
    }
    init |= {"initial_cov": prior, "degrees_of_freedom": freedom}
    return PairwiseKalman(init=init, fixed="all", robust=True, **options).fit(np.zeros((2, 1)))


def with_outliers(fixes, fraction, seed=0):
    rng = np.random.default_rng(seed)
    wild = np.repeat(rng.random((len(fixes), 1)) < fraction, fixes.shape[1], axis=1)
    return fixes + wild * 200 * rng.normal(size=wild.shape), wild


@pytest.mark.parametrize("freedom", [1, 4, 100])
@pytest.mark.parametrize("prior", [0.1, 9, 400])
@pytest.mark.parametrize("reading", [0.3, -7, 90])
def test_one_update_equals_numerical_integration(freedom, prior, reading):
    grid = np.linspace(-250, 250, 200_001)
    logs = stats.norm.logpdf(grid, 0, prior**0.5) + stats.t.logpdf(reading - grid, freedom)
    posterior = np.exp(logs - logs.max())
    log_density = logs.max() + np.log(posterior.sum() * (grid[1] - grid[0]))
    mean = np.average(grid, weights=posterior)
    std = np.average((grid - mean) ** 2, weights=posterior) ** 0.5
    weight = np.average((freedom + 1) / (freedom + (reading - grid) ** 2), weights=posterior)
    found = level(freedom, prior=prior).filter([[reading]])
    assert found.log_likelihood == pytest.approx(log_density, abs=2e-3)
    assert found.mean.item() == pytest.approx(mean, abs=2e-3 * std)
    assert found.std.item() == pytest.approx(std, rel=5e-3)
    assert found.weights.item() == pytest.approx(weight, rel=1e-2)


def test_the_smoother_is_a_fixed_point_of_variational_em():
    X = gappy(np.random.default_rng(0).standard_t(3, (40, 1)))
    X[[10, 25]] = 30
    model = level(3, prior=10)
    smoothed = model.smooth(X, return_covariance=True)
    assert np.array_equal(np.isnan(smoothed.weights), np.isnan(X))
    noises = 1 / np.nan_to_num(smoothed.weights, nan=1)[..., None]
    mean, covariance, _ = condition(model.params_, np.arange(40), X, noises)
    assert_allclose(smoothed.mean, mean, atol=1e-9)
    assert_allclose(smoothed.covariance, covariance, atol=1e-9)
    assert_allclose(smoothed.weights, 4 / (3 + (X - mean) ** 2 + covariance[..., 0]), rtol=1e-2)


@pytest.mark.parametrize(("fraction", "loss"), [(0, 1.03), (0.02, 1.12), (0.2, 1.25)])
def test_wild_fixes_cost_little_more_than_missing_ones(fraction, loss):
    track, fixes = drive()
    table, wild = with_outliers(fixes, fraction)
    model = tracker(robust=True).fit(table)
    best = true_model().smooth(fixes.mask(wild)).mean[:, :2]
    assert rmse(model.predict(table), track) < loss * rmse(best, track)
    weights = model.smooth(table).weights
    assert (weights[np.abs(table - fixes) > 60] < 0.05).all()
    assert np.median(weights[~wild]) == pytest.approx(1, abs=0.15)
    if fraction < 0.1:
        best = true_model().filter(fixes.mask(wild)).mean[:, :2]
        assert rmse(model.filter(table).mean[9:, :2], track[9:]) < 1.3 * rmse(best[9:], track[9:])
    assert_stream_equals_filter(model, table[:80])


@pytest.mark.parametrize("size", [20, 1e3, 1e9])
@pytest.mark.parametrize("motion", ["level", "velocity"])
def test_a_true_jump_is_followed_and_a_pair_of_outliers_is_not(motion, size):
    rng = np.random.default_rng(0)
    truth = 0.02 * rng.normal(size=(400, 1)).cumsum(axis=0)
    model = PairwiseKalman(motion=motion, robust=True).fit(truth + rng.normal(size=truth.shape))
    truth[200:] += size
    X = truth + rng.normal(size=truth.shape)
    X[100:102] += size
    X[201] = np.nan
    errors = np.abs(model.filter(X).mean[:, :1] - truth)
    assert errors[20:200].max() < 2.5 and errors[205:].max() < 3
    assert np.abs(model.smooth(X).mean[:, :1] - truth).max() < 1.5
    assert_stream_equals_filter(model, pd.DataFrame(X[190:215]))
    draws = model.sample_posterior(X, 500, random_state=0)
    assert_allclose(draws.std(axis=0)[195:205], model.smooth(X).std[195:205], rtol=0.2)


@pytest.mark.parametrize("row", [0, 1, 300])
def test_a_wild_fix_that_the_filter_cannot_check_is_dropped_by_the_smoother(row):
    track, fixes = drive()
    kept = np.r_[:100, 300:600]
    table = fixes.copy()
    table.iloc[row] += 1000
    smoothed = tracker(robust=True).fit(fixes).smooth(table.iloc[kept])
    assert np.abs(smoothed.mean[:, :2] - track[kept]).max() < 25


def test_a_coarse_sensor_is_not_all_outliers():
    truth = 0.05 * np.random.default_rng(0).normal(size=(1000, 1)).cumsum(axis=0)
    model = PairwiseKalman(motion="level", robust=True, inference="smooth").fit(truth.round())
    assert rmse(model.predict(truth.round()), truth) < rmse(truth.round(), truth)


@pytest.mark.parametrize("kind", ["denoising", "labelled", "given"])
def test_a_classic_model_is_robust_too(kind):
    matrices = {"transition": [[0.9, 0.2], [-0.2, 0.9]], "observation": np.eye(2)}
    matrices |= {"transition_cov": np.eye(2), "observation_cov": np.eye(2)}
    matrices |= {"initial_mean": [0, 0], "initial_cov": 5 * np.eye(2), "transition_offset": [1, 0]}
    world = PairwiseKalman.from_state_space(**matrices)
    X, y = world.sample(1500, random_state=0)
    table, wild = with_outliers(X, 0.03)
    model = PairwiseKalman.from_state_space(**matrices, robust=True)
    if kind != "given":
        model = PairwiseKalman(robust=True).fit(table, y if kind == "labelled" else None)
    assert_allclose(model.params_["transition"], matrices["transition"], atol=0.05)
    best = world.smooth(np.where(wild, np.nan, X)).mean
    assert rmse(model.smooth(table).mean, y) < 1.12 * rmse(best, y)


def test_controls_and_offsets_act_as_in_the_gaussian_model():
    matrices = {"transition": 0.8, "observation": [[1], [2]], "transition_cov": 1}
    matrices |= {"observation_cov": np.eye(2), "initial_mean": 1, "initial_cov": 2}
    matrices |= {"transition_offset": 3, "observation_offset": [4, 5], "transition_control": 2}
    matrices |= {"observation_control": [[1], [-1]], "control_columns": [2]}
    plain = PairwiseKalman.from_state_space(**matrices)
    X = plain.sample(30, controls=np.arange(30.0), random_state=0)[0]
    table = np.column_stack([X, np.ones(30)])
    model = PairwiseKalman.from_state_space(**matrices, variance_columns={0: 3})
    assert_allclose(model.smooth(table).mean, plain.smooth(X).mean)
    found, expected = (m.forecast(t, 2, controls=[1, 2]) for m, t in [(model, table), (plain, X)])
    assert_allclose(found.observation_mean, expected.observation_mean)
    assert_allclose(found.observation_std, expected.observation_std)
    assert_stream_equals_filter(model, pd.DataFrame(table))


def test_what_cannot_be_robust_is_refused_by_name():
    X = np.zeros((9, 2))
    with pytest.raises(ValueError, match="n_lags=2 cannot be used with robust=True"):
        PairwiseKalman(robust=True, n_lags=2).fit(X)
    with pytest.raises(ValueError, match="must be diagonal"):
        tracker(robust=True, time_step=None, init={"observation_cov": np.eye(2) + 1}).fit(X)
    with pytest.raises(ValueError, match="need a classic model"):
        PairwiseKalman.from_correlations(0.9, 0.6, 0.2, 0.55, robust=True)
    with pytest.raises(ValueError, match="True or False"):
        PairwiseKalman(robust="yes").fit(X)


@pytest.mark.parametrize("robust", [False, True])
def test_steady_motion_is_not_taken_for_rounding(robust):
    X = 1000 * np.arange(500.0)[:, None] + 0.1 * np.random.default_rng(0).normal(size=(500, 1))
    model = PairwiseKalman(motion="velocity", robust=robust).fit(X)
    assert model.params_["observation_cov"].item() == pytest.approx(0.01, rel=0.25)


@pytest.mark.parametrize("acceleration", [0.2, 0.5])
def test_a_manoeuvre_beyond_the_model_is_followed(acceleration):
    """At 20 and 50 times the model's noise. At the second, the smoother may gain nothing."""
    rng = np.random.default_rng(0)
    calm = 0.01 * rng.normal(size=(600, 1)).cumsum(axis=0).cumsum(axis=0)
    model = PairwiseKalman(motion="velocity", robust=True).fit(calm + rng.normal(size=calm.shape))
    truth = acceleration / 2 * np.arange(-100.0, 200).clip(0)[:, None] ** 2
    X = truth + rng.normal(size=truth.shape)
    smoothed = rmse(model.smooth(X).mean[:, :1], truth)
    filtered = rmse(model.filter(X).mean[:, :1], truth)
    assert max(smoothed, filtered) < 6
    assert smoothed < filtered or acceleration > 0.2


@pytest.mark.parametrize("seed", range(3))
def test_sharp_turns_in_training_are_not_learnt_as_outliers(seed):
    rng = np.random.default_rng(seed)
    truth = np.repeat(rng.normal(0, 15, 10), 100).cumsum()[:, None]
    X = truth + 3 * rng.normal(size=truth.shape)
    model = PairwiseKalman(motion="velocity", robust=True).fit(X)
    assert rmse(model.smooth(X).mean[:, :1], truth) < 2
    assert rmse(model.filter(X).mean[:, :1], truth) < 4.5


def test_a_huge_fill_value_sets_no_scale():
    rng = np.random.default_rng(0)
    truth = 0.1 * rng.normal(size=(1000, 1)).cumsum(axis=0)
    X = truth + rng.normal(size=truth.shape)
    X[[100, 500, 700]] = 9.97e36 * np.array([[1], [1.1], [1.2]])
    assert np.abs(PairwiseKalman(motion="level", robust=True).fit(X).predict(X) - truth).max() < 2


def test_a_biased_sensor_does_not_keep_the_others_from_following_a_jump():
    truth = np.repeat([0.0, 30], 100)[:, None]
    X = truth + np.random.default_rng(0).normal(size=(200, 3)) + [0, 0, 50]
    model = PairwiseKalman.from_state_space(
        transition=1,
        observation=np.ones((3, 1)),
        transition_cov=1e-3,
        observation_cov=np.eye(3),
        initial_mean=0,
        initial_cov=1,
        robust=True,
    )
    assert np.abs(model.predict(X) - truth)[105:].max() < 2


def test_a_wider_initial_cov_lets_a_sequence_start_very_far_away():
    rng = np.random.default_rng(0)
    readings = rng.normal(size=(300, 1)) + rng.normal(0, 0.05, (300, 1)).cumsum(axis=0)
    model = PairwiseKalman(motion="level", robust=True, init={"initial_cov": 1e14}).fit(readings)
    assert_allclose(model.predict(readings + 5e6) - 5e6, model.predict(readings), atol=1e-3)


@pytest.mark.parametrize(
    "init", [{"noise_cov": np.eye(2)}, {"transition": np.eye(2)}, {"feedback": 0.5}]
)
def test_robust_is_named_as_what_forbids_pairwise_parameters(init):
    X, y = np.random.default_rng(0).normal(size=(2, 50, 1))
    with pytest.raises(ValueError, match="robust=True and variance_columns need a classic model"):
        PairwiseKalman(robust=True, structure="pairwise", init=init).fit(X, y)
