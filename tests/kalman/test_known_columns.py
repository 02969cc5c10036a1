"""What varies by row: each reading's variance, and regressors whose coefficients drift."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import TimeSeriesSplit, cross_val_score

from skstate import PairwiseKalman

from ..data import gappy, rmse
from .continuous_oracle import condition, random_model
from .tracks import assert_stream_equals_filter, drive, tracker, true_model

RNG = np.random.default_rng(0)
SHARED = {"east": "variance", "north": "variance"}
STD = np.where(RNG.random(600) < 0.2, 30, 2.0)
TRACK, FIXES = drive(noise=STD)
FIXES["variance"] = STD**2


def test_own_variances_keep_the_correlations_and_equal_dense_conditioning():
    params = random_model(0)
    times = RNG.exponential(size=12).cumsum()
    X = gappy(RNG.normal(size=(12, 3)), 0.2)
    variances = RNG.exponential(size=(12, 2))
    factors = np.ones((12, 3))
    factors[:, [0, 2]] = np.sqrt(variances / params["observation_cov"].diagonal()[[0, 2]])
    noises = params["observation_cov"] * factors[:, None] * factors[..., None]
    table = pd.DataFrame(np.column_stack([variances, X, times]), columns=[*"uvabct"])
    options = {"variance_columns": {"c": "v", "a": "u"}, "time_column": "t"}
    model = PairwiseKalman.from_continuous(**params, **options)
    with pytest.raises(ValueError, match=r"name every sensor.*call fit"):
        model.smooth(table)
    smoothed = model.fit(table).smooth(table, return_covariance=True)
    found = smoothed.mean, smoothed.covariance, smoothed.log_likelihood
    for pair in zip(found, condition(params, times, X, noises), strict=True):
        assert_allclose(*pair, atol=1e-9)


def test_a_track_is_learnt_with_its_variances():
    known = true_model(variance_columns=SHARED)
    best = rmse(known.smooth(FIXES[["variance", "east", "north"]]).mean[:, :2], TRACK)
    model = tracker(variance_columns=SHARED).fit(FIXES)
    assert rmse(model.predict(FIXES), TRACK) < 1.03 * best
    assert_allclose(model.params_["observation_cov"], 4 * np.eye(2))
    assert model.forecast(FIXES, 2).observation_mean.shape == (2, 2)
    assert_allclose(model.sample(2, random_state=0)[0][:, 2], 4)
    for each in (known, model):
        assert_stream_equals_filter(each, FIXES[:20])


@pytest.mark.parametrize("imprecise", [0.2, 0.7])
def test_variances_serve_the_default_model_too(imprecise):
    std = np.where(RNG.random(600) < imprecise, 10, 0.7)
    world = PairwiseKalman.from_state_space(
        transition=0.9,
        observation=1,
        transition_cov=1,
        observation_cov=0,
        initial_mean=0,
        initial_cov=5,
    )
    truth = world.sample(600, random_state=0)[0]
    table = pd.DataFrame({"a": truth[:, 0] + std * RNG.normal(size=600), "v": std**2})
    model = PairwiseKalman(variance_columns={"a": "v"}).fit(table)
    assert model.params_["transition"].item() == pytest.approx(0.9, abs=0.05)
    plain = PairwiseKalman().fit(table[["a"]]).predict(table[["a"]])
    assert rmse(model.predict(table), truth) < 0.8 * rmse(plain, truth)


def test_a_variance_that_is_zero_missing_or_negative():
    model = tracker(variance_columns=SHARED).fit(FIXES)
    table = FIXES[:30].copy()
    table.iloc[3, 2] = 0
    assert_allclose(model.predict(table)[3], table.iloc[3, :2])
    expected = model.predict(table.assign(variance=4.0))
    with pytest.warns(UserWarning, match="60 readings have no variance"):
        assert_allclose(model.predict(table.assign(variance=np.nan)), expected)
    table.iloc[3, 2] = -1
    with pytest.raises(ValueError, match="cannot be negative"):
        model.predict(table)
    with pytest.raises(ValueError, match="cannot be negative"):
        model.stream().update(table.iloc[3])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"variance_columns": ["variance"]}, "must be a dict"),
        ({"variance_columns": {"up": "variance"}}, "variance_columns names 'up'"),
        ({"variance_columns": {"east": "north", "north": "variance"}}, "known and not observed"),
        ({"regressor_columns": ["up"], "motion": None}, "regressor_columns names 'up'"),
        ({"regressor_columns": ["east"]}, "motion cannot be used with regressor_columns"),
    ],
)
def test_columns_that_make_no_sense(options, cause):
    with pytest.raises(ValueError, match=cause):
        tracker(**options).fit(FIXES)


def market(n_rows=600):
    """A price that is a drifting multiple of another, on business days with holidays."""
    rng = np.random.default_rng(1)
    level = 50 + rng.normal(size=n_rows).cumsum()
    slope = 1.2 + 0.005 * rng.normal(size=n_rows).cumsum()
    days = pd.bdate_range("2020", periods=700).delete(np.arange(7, 700, 19))[:n_rows]
    price = slope * level + 0.5 * rng.normal(size=n_rows)
    return pd.DataFrame({"market": level, "price": price}, days), slope


def test_a_drifting_slope_is_followed_on_any_slice():
    table, slope = market()
    model = PairwiseKalman(regressor_columns=["market"]).fit(table[:400])
    assert model.params_["diffusion"].item() ** 0.5 == pytest.approx(0.005, rel=0.3)
    assert rmse(model.predict(table[400:])[20:, 0], slope[420:]) < 0.01
    assert list(model.get_feature_names_out()) == ["market_coefficient"]
    assert_allclose(
        cross_val_score(model, table, cv=TimeSeriesSplit(3)), model.score(table), atol=0.2
    )
    assert_stream_equals_filter(model, table[:30])
    ahead = model.forecast(table, 2, controls=pd.DataFrame({"market": [10, 20]}))
    assert_allclose(ahead.observation_mean[:, 0], model.predict(table)[-1] * [10, 20])
    with pytest.raises(ValueError, match="1 regressor_columns, so controls must"):
        model.forecast(table, 2)
    X, y = model.sample(50, controls=table.market[:50], random_state=0)
    assert (X[:, 1] - X[:, 0] * y[:, 0]).std() == pytest.approx(0.5, rel=0.3)


def test_regressions_of_two_columns_equal_dense_conditioning():
    table = pd.DataFrame(gappy(RNG.normal(size=(15, 2))), columns=["p", "q"])
    table = table.assign(x=RNG.normal(size=15), one=1.0, t=RNG.exponential(size=15).cumsum())
    prior = {"initial_cov": np.eye(4)}
    model = PairwiseKalman(
        regressor_columns=["one", "x"], init=prior, time_step="continuous", time_column="t"
    )
    smoothed = model.fit(table).smooth(table, return_covariance=True)
    assert model.get_feature_names_out()[1] == "p_x_coefficient"
    loadings = [np.kron(np.eye(2), [1, x]) for x in table.x]
    expected = condition(model.params_, table.t, table[["p", "q"]].to_numpy(), loadings=loadings)
    found = smoothed.mean, smoothed.covariance, smoothed.log_likelihood
    for pair in zip(found, expected, strict=True):
        assert_allclose(*pair, atol=1e-9)


def test_a_reading_without_its_regressor_is_missing_and_says_so():
    table = market(60)[0]
    model = PairwiseKalman(regressor_columns="market").fit(table)
    table.iloc[9] = [np.nan, 1e3]
    with pytest.warns(UserWarning, match="1 readings lack one of their regressor_columns"):
        found = model.predict(table)
    assert_array_equal(np.delete(found, 9, axis=0), model.predict(table.dropna()))


def test_matrices_that_vary_in_time_warn_on_a_slice():
    table = market(60)[0].reset_index(drop=True)
    model = PairwiseKalman.from_state_space(
        transition=1,
        observation=table.market.to_numpy()[:, None, None],
        transition_cov=1e-4,
        observation_cov=1,
        initial_mean=1,
        initial_cov=1,
    )
    model.filter(table[["price"]])
    model.forecast(table[["price"]][:50], 10)
    for call in (model.filter, model.score, model.fit):
        with pytest.warns(UserWarning, match="cover 60 steps.*has 20.*regressor_columns"):
            call(table[["price"]][40:])


@pytest.mark.parametrize("held", [(0, 0), (0, 1)])
def test_reported_variances_leave_a_fixed_entry_of_observation_cov(held):
    rng = np.random.default_rng(0)
    readings = rng.normal(size=(200, 1)).cumsum(axis=0) + rng.normal(size=(200, 2))
    table = pd.DataFrame(readings, columns=["a", "b"]).assign(u=4.0, v=9.0)
    noise = np.array([[1, 0.1], [0.1, 1]])
    mask = np.zeros((2, 2), bool)
    mask[held] = True
    model = PairwiseKalman(
        variance_columns={"a": "u", "b": "v"},
        init={"observation_cov": noise},
        fixed={"observation_cov": mask},
        tol=1e-2,
    )
    learnt = model.fit(table).params_["observation_cov"]
    assert learnt[held] == noise[held]
    if held == (0, 0):
        assert learnt[1, 1] == pytest.approx(9)
