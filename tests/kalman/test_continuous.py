"""Continuous time, and kinematic models."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from skstate import DiscreteHMM, KalmanImputer, PairwiseKalman
from skstate.kalman import hidden_is_markov
from skstate.kalman._dlm import smoother
from skstate.plotting import InnovationDisplay, StateDisplay

from ..data import gappy, rmse
from .continuous_oracle import condition, random_model, smooth_exactly, van_loan
from .tracks import NOISE, RATE, assert_stream_equals_filter, drive, tracker, true_model

TRACK, FIXES = drive()


def stamped(seed, n_rows=14, n_sensors=3):
    """With repeated stamps, scattered gaps and an empty row. Time is the first column."""
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.exponential(0.7, n_rows) * (rng.random(n_rows) < 0.8))
    X = gappy(rng.normal(size=(n_rows, n_sensors)), 0.25, seed)
    X[0, 0] = 1.0
    X[5] = np.nan
    return times, X, np.column_stack([times, X])


@pytest.mark.parametrize("held_steps", [3, 64])
@pytest.mark.parametrize(("seed", "n_states", "n_sensors"), [(0, 3, 3), (1, 1, 4), (2, 5, 1)])
def test_it_equals_dense_conditioning(seed, n_states, n_sensors, held_steps, monkeypatch):
    monkeypatch.setattr(smoother, "HISTORY_SIZE", 1)
    monkeypatch.setattr(smoother, "MIN_HISTORY_STEPS", held_steps)
    params = random_model(seed, n_states, n_sensors)
    times, X, table = stamped(seed, n_sensors=n_sensors)
    model = PairwiseKalman.from_continuous(**params, time_column=0, inference="smooth")
    mean, covariance, log_density = condition(params, times, X)
    smoothed = model.smooth([table[:4], table], return_covariance=True)
    assert_allclose(smoothed.mean[1], mean, atol=1e-9)
    assert_allclose(smoothed.covariance[1], covariance, atol=1e-9)
    assert_allclose(model.predict(table), mean, atol=1e-9)
    assert model.smooth(table).log_likelihood == pytest.approx(log_density, abs=1e-9)
    filtered = model.filter(table, return_covariance=True)
    for stop in range(1, len(X) + 1):
        mean, covariance, log_density = condition(params, times[:stop], X[:stop])
        assert_allclose(filtered.mean[stop - 1], mean[-1], atol=1e-9)
        assert_allclose(filtered.covariance[stop - 1], covariance[-1], atol=1e-9)
        assert model.score_samples(table)[:stop].sum() == pytest.approx(log_density, abs=1e-9)


@pytest.mark.parametrize("time_step", ["continuous", "90s"])
def test_even_stamps_give_the_discrete_model(time_step):
    params = random_model(3)
    params["drift"] /= 100
    X = gappy(np.random.default_rng(0).normal(size=(40, 3)))
    table = pd.DataFrame(X, pd.date_range("2024", periods=40, freq="90s")).iloc[np.r_[:9, 12:40]]
    continuous = PairwiseKalman.from_continuous(**params, time_step=time_step)
    transition, noise = van_loan(params, 90)
    del params["drift"], params["diffusion"]
    discrete = PairwiseKalman.from_state_space(
        transition=transition, transition_cov=noise, **params
    )
    for name in ("mean", "std", "log_likelihood"):
        found, expected = (getattr(each.smooth(table), name) for each in (continuous, discrete))
        assert_allclose(found, expected, atol=1e-9)
    assert_allclose(continuous.innovations(table), discrete.innovations(table), atol=1e-9)
    found, expected = (each.forecast(table, 3).to_frame() for each in (continuous, discrete))
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_microsecond_beside_a_month_at_coordinates_in_the_millions(order):
    rng = np.random.default_rng(order)
    ticks = np.tile([1, 10**6, 10**6, 0, 30 * 86400 * 10**6, 1, 10**6, 2 * 10**6, 10**6], 3)
    values = 5e6 + rng.normal(size=len(ticks))
    ticks[0] = 0
    table = pd.DataFrame(values, pd.Timestamp("2024") + pd.to_timedelta(ticks.cumsum(), "us"))
    model = PairwiseKalman.from_continuous(
        drift=np.eye(order, k=1),
        diffusion=np.diag(0.1 * np.eye(order)[-1]),
        observation=np.eye(1, order),
        observation_cov=1,
        initial_mean=np.zeros(order),
        initial_cov=1e14 * np.eye(order),
    )
    mean, std = smooth_exactly(order, 0.1, 1, 1e14, ticks / 1e6, values)
    smoothed = model.smooth(table)
    assert_allclose(smoothed.std, std, rtol=1e-6)
    assert np.abs((smoothed.mean - mean) / std).max() < 1e-3


def test_a_stable_model_forgets_over_a_month_and_an_explosive_one_says_so():
    options = {"observation": 1, "observation_cov": 1, "initial_mean": 0, "initial_cov": 1}
    table = np.array([[0, 3], [3e6, np.nan], [4e6, 1]])
    model = PairwiseKalman.from_continuous(drift=-1e3, diffusion=8e3, time_column=0, **options)
    assert_allclose([model.smooth(table).mean[1], model.smooth(table).std[1]], [[0], [2]])
    model = PairwiseKalman.from_continuous(drift=1, diffusion=1, time_column=0, **options)
    with pytest.raises(ValueError, match=r"overflows.*Split the sequence"):
        model.filter(table)


def test_posterior_draws_and_samples_have_the_models_moments():
    params = random_model(0)
    times, X, table = stamped(0)
    model = PairwiseKalman.from_continuous(**params, time_column=0)
    mean, covariance, _ = condition(params, times, X)
    draws = model.sample_posterior(table, 20_000, random_state=0)
    assert_allclose(draws.mean(axis=0), mean, atol=0.03)
    assert_allclose(np.cov(draws[:, 5].T), covariance[5], atol=0.03)
    repeat = np.flatnonzero(np.diff(times) == 0)[0]
    assert_allclose(draws[:, repeat], draws[:, repeat + 1], atol=1e-12)
    sampled = model.sample(4000, random_state=0)[0]
    errors = model.innovations(np.column_stack([np.arange(4000), sampled]))
    assert_allclose(np.cov(errors.T), np.eye(3), atol=0.07)


@pytest.mark.parametrize("motion", ["velocity", "auto", None])
def test_a_motion_learns_the_noises_of_a_track_anywhere(motion):
    model = tracker(motion=motion).fit(FIXES)
    assert (model.motion_, model.time_step_, model.n_parameters_) == ("velocity", "continuous", 4)
    assert_allclose(model.params_["observation_cov"], NOISE**2 * np.eye(2), rtol=0.2)
    assert_allclose(model.params_["diffusion"], np.diag([0, 0, RATE, RATE]), rtol=0.4)
    assert (np.diff(model.history_) >= 0).all()
    assert model.history_[-1] == pytest.approx(model.score(FIXES))
    best = rmse(true_model().smooth(FIXES).mean[:, :2], TRACK)
    assert rmse(model.predict(FIXES), TRACK) < 1.03 * best
    assert rmse(model.predict(FIXES + 5e6) - 5e6, TRACK) < 1.03 * best
    assert list(model.get_feature_names_out()) == [
        "east",
        "north",
        "east_velocity",
        "north_velocity",
    ]
    assert model.smooth(FIXES).mean.shape == (600, 4)
    lower, upper = model.predict_interval(FIXES)
    assert 0.85 < np.mean((lower < TRACK) & (upper > TRACK)) < 0.95
    same = PairwiseKalman.from_continuous(**model.params_)
    assert_allclose(same.smooth(FIXES).mean, model.smooth(FIXES).mean)


@pytest.mark.parametrize(("n_sums", "motion"), [(1, "level"), (2, "velocity"), (3, "acceleration")])
def test_auto_finds_the_motion(n_sums, motion):
    rng = np.random.default_rng(0)
    walk = 0.2 * rng.normal(size=(500, 2))
    for _ in range(n_sums):
        walk = walk.cumsum(axis=0)
    assert PairwiseKalman(motion="auto").fit(walk + rng.normal(size=walk.shape)).motion_ == motion


def test_a_velocity_that_decays_is_learnt_unless_the_drift_is_fixed():
    params = true_model().params_ | {"drift": np.eye(4, k=2) - np.diag([0, 0, 0.1, 0.1])}
    X = PairwiseKalman.from_continuous(**params).sample(3000, random_state=0)[0]
    assert_allclose(PairwiseKalman(motion="velocity").fit(X).params_["drift"], params["drift"], 0.3)
    plain = PairwiseKalman(motion="velocity", fixed=["drift"]).fit(X)
    assert_array_equal(plain.params_["drift"], np.eye(4, k=2))


def test_derivatives_are_per_second_on_a_regular_step_too():
    fixes = drive(200, uneven=False)[1]
    slow = fixes.set_axis(pd.date_range("2024", periods=200, freq="min"))
    expected = tracker().fit(fixes).smooth(fixes).mean / [1, 1, 60, 60]
    for time_step in ("auto", "continuous"):
        assert_allclose(tracker(time_step=time_step).fit(slow).smooth(slow).mean, expected, 1e-4)


def test_given_noises_are_kept_or_learnt_as_fixed_says():
    noise = {"observation_cov": 9 * np.eye(2)}
    model = tracker(init=noise, fixed=list(noise)).fit(FIXES)
    assert_array_equal(model.params_["observation_cov"], noise["observation_cov"])
    wrong = true_model().params_ | noise
    kept = clone(PairwiseKalman.from_continuous(**wrong)).fit(FIXES)
    assert_array_equal(kept.params_["observation_cov"], noise["observation_cov"])
    learnt = PairwiseKalman.from_continuous(**wrong, fixed=None).fit(FIXES)
    assert_allclose(learnt.params_["observation_cov"], NOISE**2 * np.eye(2), rtol=0.2)


def test_rows_in_any_order_rows_logged_twice_and_empty_rows():
    model = tracker().fit(FIXES)
    order = np.random.default_rng(0).permutation(600)
    assert_allclose(
        tracker().fit(FIXES.iloc[order]).predict(FIXES.iloc[order]), model.predict(FIXES)[order]
    )
    with pytest.warns(UserWarning, match="1200 readings repeat"):
        twice = tracker().fit(pd.concat([FIXES, FIXES]))
    assert_allclose(twice.params_["observation_cov"], model.params_["observation_cov"], rtol=1e-3)
    asked = pd.DataFrame(np.nan, FIXES.index[:-1] + pd.Timedelta("5ms"), FIXES.columns)
    states = model.smooth(pd.concat([FIXES, asked])).mean
    assert_allclose(states[:600], model.smooth(FIXES).mean)
    assert_allclose(states[600:, :2], states[:599, :2] + 0.005 * states[:599, 2:], atol=1e-3)


def test_a_forecast_takes_times_or_a_step():
    fixes = FIXES.tz_localize("Europe/Paris")
    model = tracker().fit(fixes)
    times = fixes.index[-1] + pd.to_timedelta([10, 20, 30], "s")
    expected = model.filter(pd.concat([fixes, fixes.reindex(times)]))
    for how in [
        {"times": times},
        {"n_steps": 3, "step": "10s"},
        {"times": times - fixes.index[-1]},
    ]:
        forecast = model.forecast(fixes, **how)
        assert_allclose(forecast.mean, expected.mean[600:])
        assert_allclose(forecast.std, expected.std[600:])
        assert list(forecast.to_frame().index) == list(times)
    assert list(forecast.to_frame())[3:6] == ["north_std", "east_velocity", "east_velocity_std"]
    usual = model.forecast(fixes, 1).to_frame().index[0] - fixes.index[-1]
    assert usual == pd.Series(fixes.index).diff().median()
    panel = pl.DataFrame({"id": [0, 1, 0, 1], "t": [0.0, 1.0, 2.5, 4.0], "a": [1.0, 2, 3, 4]})
    ahead = tracker(id_column="id", time_column="t").fit(panel).forecast(panel, 2, step=0.5)
    assert ahead.to_frame()["t"].to_list() == [3.0, 3.5, 4.5, 5.0]


@pytest.mark.parametrize(
    ("how", "cause"),
    [
        ({"times": FIXES.index[:1]}, "before the end.*add a row"),
        ({"times": [1.0]}, "Give both the same"),
        ({"times": [pd.Timestamp("2030", tz="UTC")]}, "time zone"),
        ({"times": []}, "one or more"),
        ({"n_steps": 2, "step": 3}, "does not suit X"),
        ({"n_steps": 2, "step": "MS"}, "fixed duration"),
        ({"n_steps": 2, "times": FIXES.index[-1:]}, "either times"),
        ({}, "n_steps must be"),
    ],
)
def test_a_forecast_refuses_times_that_do_not_fit(how, cause):
    with pytest.raises(ValueError, match=cause):
        true_model().forecast(FIXES, **how)


def test_a_stream_takes_each_rows_stamp():
    table = FIXES.iloc[[0, 1, 1, 2, 9, 10]].mask(np.eye(6, 2, -3, dtype=bool))
    for model in (true_model(), tracker().fit(FIXES)):
        assert_stream_equals_filter(model, table)
        stream = model.stream()
        stream.update([0, 0], time=FIXES.index[5])
        with pytest.raises(ValueError, match="time order"):
            stream.update([0, 0], time=FIXES.index[4])
        with pytest.raises(ValueError, match="here has no stamps"):
            stream.update([0, 0])


def test_what_does_not_go_with_continuous_time_is_refused_by_name():
    with pytest.raises(ValueError, match="time_step='continuous'"):
        PairwiseKalman(motion="velocity").fit(FIXES)
    for other in (DiscreteHMM, KalmanImputer):
        with pytest.raises(ValueError, match="Only PairwiseKalman"):
            other(time_step="continuous").fit(FIXES)
    with pytest.raises(ValueError, match="here has no stamps"):
        tracker().fit(FIXES).predict(FIXES.reset_index(drop=True))
    with pytest.warns(UserWarning, match="no stamps.*time_column"):
        tracker().fit(FIXES.to_numpy())
    with pytest.raises(ValueError, match="n_lags=2 and alpha cannot be used with motion"):
        tracker(n_lags=2, alpha=1).fit(FIXES)
    with pytest.warns(UserWarning, match="n_components is ignored"):
        tracker(n_components=2).fit(FIXES)
    with pytest.raises(ValueError, match="Use motion or from_continuous"):
        PairwiseKalman.from_correlations(0.9, 0.6, 0.2, 0.55, time_step="continuous")
    with pytest.raises(ValueError, match=r"diffusion must have shape \(4, 4\)"):
        PairwiseKalman.from_continuous(**true_model().params_ | {"diffusion": 1})
    with pytest.raises(ValueError, match="even steps"):
        hidden_is_markov(true_model())
    with pytest.raises(ValueError, match="only n_steps"):
        PairwiseKalman(motion="level").fit(TRACK).forecast(TRACK, 2, step=1)


def test_a_search_chooses_the_motion_and_the_plots_follow_the_stamps():
    search = GridSearchCV(tracker(), {"motion": ["level", "velocity"]}, cv=TimeSeriesSplit(2))
    assert search.fit(FIXES).best_params_ == {"motion": "velocity"}
    display = StateDisplay.from_estimator(search, FIXES, column="north", ax=Figure().subplots())
    assert_array_equal(display.time, FIXES.index)
    assert_array_equal(display.estimate, search.predict(FIXES)[:, 1])
    display = InnovationDisplay.from_estimator(search, FIXES, ax=Figure().subplots())
    assert display.innovations.std() == pytest.approx(1, abs=0.1)


def test_no_matrix_is_stored_for_each_row():
    fixes = drive(100_000)[1]
    model = true_model()
    model.smooth(FIXES)
    tracemalloc.start()
    model.smooth(fixes)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # The means and deviations take 8 numbers a row, and one covariance would take 16 more.
    assert peak < 8 * 22 * len(fixes)


@pytest.mark.parametrize("motion", ["level", "velocity", "acceleration"])
def test_auto_tries_only_the_motion_of_the_size_of_init(motion):
    fitted = PairwiseKalman(motion=motion, time_step="continuous", tol=1e-2).fit(FIXES)
    auto = PairwiseKalman(motion="auto", time_step="continuous", tol=1e-2)
    auto.set_params(init={"diffusion": fitted.params_["diffusion"]})
    assert auto.fit(FIXES).motion_ == motion
    auto.set_params(init=fitted.params_, fixed="all")
    assert_allclose(auto.fit(FIXES).predict(FIXES), fitted.predict(FIXES))
    with pytest.raises(ValueError, match="diffusion must have shape"):
        auto.set_params(init={"diffusion": np.eye(5)}).fit(FIXES)


@pytest.mark.parametrize(
    "options", [{"motion": "level"}, {"regressor_columns": [0]}, {"time_step": "continuous"}]
)
def test_warm_start_is_not_ignored_in_silence(options):
    rows = np.random.default_rng(0).normal(size=(50, 2))
    table = pd.DataFrame(rows, pd.date_range("2024-01-01", periods=50, freq="s"))
    with pytest.warns(UserWarning, match="warm_start is ignored"):
        PairwiseKalman(**options, warm_start=True, tol=1e-2).fit(table)
