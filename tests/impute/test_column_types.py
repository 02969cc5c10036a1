import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skstate import AnalogHMMImputer, KalmanImputer
from skstate.impute._columns import scales
from skstate.impute._columns.hurdle import Hurdle, learn_log_odds_shift

from ..data import rmse
from .typed_data import TYPES, runs, typed_table, wander

BOTH = pytest.mark.parametrize("imputer", [KalmanImputer, AnalogHMMImputer])


def column(values, gaps=False):
    return np.where(gaps, np.nan, values)[:, None]


def detected(values):
    return KalmanImputer().fit(column(np.asarray(values, float))).column_types_[0]


def test_every_type_is_detected_but_a_category_of_several_levels():
    table = typed_table()
    model = KalmanImputer().fit(table.mask(np.random.default_rng(0).random(table.shape) < 0.2))
    assert model.column_types_ == TYPES | {"level": "count"}
    assert list(model.categories_) == ["flag"]


RNG = np.random.default_rng(0)
LOOKALIKES = {
    "a ramp is no meter": (np.arange(100) * 0.7 + 1, "positive"),
    "nor is steady growth": (np.exp(np.cumsum(RNG.normal(0.03, 0.005, 200))), "positive"),
    "nor the hour of the day": (np.arange(200) % 24, "count"),
    "nor rare events": (RNG.poisson(0.05, 500) * 3, "count"),
    "a meter that is reset daily is": (RNG.gamma(0.5, 1, (20, 24)).cumsum(axis=1), "cumulative"),
    "humidity is no category": (np.round(60 + 10 * wander(RNG, 300)), "count"),
    "noise over 0 to 360 is no angle": (RNG.uniform(0, 360, 500), "positive"),
    "nor is a tide": (180 + 179 * np.sin(np.arange(500) / 9), "positive"),
    "nor a switch": (360 * (wander(RNG, 500) > 0), "count"),
    "signed radians are": ((wander(RNG, 500) / 2) % (2 * np.pi) - np.pi, "angle"),
    "a few whole numbers prove nothing": ([1, 2, 4, 3, 5], "real"),
}


@pytest.mark.parametrize("name", LOOKALIKES)
def test_lookalikes(name):
    values, expected = LOOKALIKES[name]
    assert detected(np.ravel(values)) == expected


def test_real_turns_it_all_off_as_does_the_papers_model():
    table = typed_table(200)
    table.iloc[50:70] = np.nan
    model = KalmanImputer(column_types="real").fit(table)
    assert set(model.column_types_.values()) == {"real"}
    assert_allclose(
        KalmanImputer(column_types="real").fit_transform(table - 1000) + 1000,
        model.transform(table),
        atol=1e-5,
    )
    assert set(AnalogHMMImputer(refine=None).fit(table).column_types_.values()) == {"real"}


@pytest.mark.parametrize(
    ("column_types", "message"),
    [
        ("whole", "column_types must be 'auto', 'real'"),
        (["real"], "column_types must be"),
        ({"rain": "count"}, r"names \['rain'\], but the columns to fill"),
        ({"real": "nonnegative"}, "'real' is 'nonnegative'.*is negative. Give it another type"),
        ({"nonnegative": "positive"}, "holds 0, which is not above 0"),
        ({"positive": "count"}, "is not whole"),
        ({"positive": "cumulative"}, "below the reading before it"),
        ({"real": "category"}, "has 100 categories, but at most 50"),
    ],
)
def test_a_wrong_type_is_refused(column_types, message):
    with pytest.raises(ValueError, match=message):
        KalmanImputer(column_types=column_types).fit(typed_table(100))


def test_later_data_may_not_contradict_a_given_type():
    table = typed_table(100)[["positive"]]
    with pytest.raises(ValueError, match="is not above 0"):
        KalmanImputer(column_types="positive").fit(table).transform(-table)


@BOTH
@pytest.mark.parametrize("summer_of", [lambda z: 20 + 4 * z, lambda z: 8 * np.exp(z / 2)])
def test_a_winter_contradicts_a_summer(imputer, summer_of):
    rng = np.random.default_rng(0)
    summer = column(summer_of(wander(rng, 800)))
    winter = -3 + 4 * wander(rng, 600)
    gaps = runs(600, 4, 20)
    model = imputer().fit(summer)
    assert model.column_types_ == {0: "positive"}
    as_real = imputer(column_types="real").fit(summer).transform(column(winter, gaps))
    assert rmse(model.transform(column(winter, gaps))[:, 0], winter) < 1.1 * rmse(
        as_real[:, 0], winter
    )
    assert model.predict_interval(column(winter, gaps))[1][gaps].min() < 0


def test_each_detected_type_follows_data_that_contradicts_it():
    model = KalmanImputer().fit(typed_table())
    later = typed_table(200, seed=1)
    later["count"] = 5.25 + later["real"]
    later["flag"] = np.where(np.arange(200) < 100, 1.0, 3.0)
    later["angle"] = 700 + 3.0 * np.arange(200)
    later["cumulative"] = 900 - 2.0 * np.arange(200)
    gaps = runs(200, 2, 30)
    filled = pd.DataFrame(
        model.transform(later.mask(gaps[:, None] & (later.columns != "real"))),
        columns=later.columns,
    )
    errors = (filled - later)[gaps].abs().mean()
    assert (filled["count"][gaps] % 1 != 0).all()
    assert filled["flag"][gaps].max() > 1
    assert errors["angle"] < 30
    assert errors["cumulative"] < 1


@BOTH
def test_a_skewed_column_gets_a_curved_scale_a_skewed_interval_and_an_unbiased_mean(imputer):
    truth = np.exp(wander(np.random.default_rng(0), 6000, 0.7))
    gaps = runs(6000, 10, 40)
    X = column(truth, gaps)
    model = imputer().fit(X)
    mean = model.transform(X)[gaps, 0]
    median = model.set_params(strategy="median").transform(X)[gaps, 0]
    lower, upper = (bound[gaps, 0] for bound in model.predict_interval(X))
    assert np.all(upper - median > 2 * (median - lower))
    assert np.mean(truth[gaps] < lower) == pytest.approx(0.05, abs=0.035)
    assert np.mean(truth[gaps] > upper) == pytest.approx(0.05, abs=0.035)
    assert np.mean(truth[gaps] < median) == pytest.approx(0.5, abs=0.06)
    assert mean.mean() == pytest.approx(truth.mean(), rel=0.15)


def test_a_wild_value_in_a_related_column_is_not_exponentiated():
    level = wander(np.random.default_rng(0), 1000)
    X = np.column_stack([level, np.exp(level + 0.1 * np.random.default_rng(1).normal(size=1000))])
    model = KalmanImputer().fit(X)
    X[500:510] = [200, np.nan]
    assert model.transform(X)[500:510, 1].max() < 1e6


def test_a_linear_relation_keeps_its_scale():
    rng = np.random.default_rng(0)
    parts = np.exp(np.column_stack([wander(rng, 1000), wander(rng, 1000)]))
    truth = np.column_stack([parts, parts.sum(axis=1)])
    X = truth.copy()
    X[runs(1000, 10, 50), 2] = np.nan
    assert rmse(KalmanImputer().fit_transform(X), truth) < 0.01


@BOTH
@pytest.mark.parametrize("threshold", [0.3, 1.2])
def test_draws_are_zero_as_often_as_the_data(imputer, threshold):
    truth = np.clip(wander(np.random.default_rng(1), 6000, 0.8) - threshold, 0, None) ** 1.3
    gaps = runs(6000, 20, 70)
    X = column(truth, gaps)
    draws = imputer().fit(X).sample_posterior(X, 20, random_state=0)[:, gaps]
    assert np.mean(draws > 0) == pytest.approx(np.mean(truth > 0), rel=0.3)
    assert draws.mean() == pytest.approx(truth.mean(), rel=0.3)


@pytest.mark.parametrize("scale", scales.SCALES)
@pytest.mark.parametrize(("latent_mean", "latent_std"), [(-1.0, 0.8), (0.2, 0.5), (3.0, 0.3)])
def test_censored_moments_against_sampling(scale, latent_mean, latent_std):
    latent = stats.norm.ppf((np.arange(10**6) + 0.5) / 10**6, latent_mean, latent_std)
    censored = latent.clip(0)
    hurdle = Hurdle.matching(censored.mean(keepdims=True), censored.std(keepdims=True), np.zeros(1))
    assert_allclose(np.ravel(hurdle[1:]), [latent_mean, latent_std], atol=2e-3)
    values = {"linear": censored, "sqrt": 2 * censored**2, "log": 2 * np.expm1(censored)}[scale]
    found = hurdle.moments(lambda encoded: scales.from_scale(scale, encoded, 2.0, np.inf))
    assert_allclose(np.ravel(found), [values.mean(), values.var()], rtol=1e-2)


def test_a_hurdle_has_the_moments_and_the_zeros_of_a_column_that_is_no_censored_normal():
    values = np.sqrt(np.random.default_rng(0).poisson(0.4, 10_000))
    shift = np.array([learn_log_odds_shift(values)])
    hurdle = Hurdle.matching(values.mean(keepdims=True), values.std(keepdims=True), shift)
    drawn = hurdle.at(stats.norm.ppf((np.arange(10**6) + 0.5) / 10**6))
    assert_allclose(
        [drawn.mean(), drawn.std(), np.mean(drawn == 0)],
        [values.mean(), values.std(), np.mean(values == 0)],
        rtol=2e-3,
    )


def test_the_log_density_of_a_lognormal_column_is_in_its_own_units():
    X = column(np.exp(np.random.default_rng(0).normal(size=5000)))
    exact = stats.lognorm.logpdf(X, 1).mean()
    assert KalmanImputer().fit(X).score_samples(X).mean() == pytest.approx(exact, abs=0.02)


@BOTH
@pytest.mark.parametrize(("origin", "period"), [(0, 360), (-180, 360), (0, 2 * np.pi)])
def test_an_angle_goes_the_short_way_round(imputer, origin, period):
    truth = origin + (period / 10 * wander(np.random.default_rng(0), 2000)) % period
    gaps = runs(2000, 3, 15)
    X = column(truth, gaps)
    model = imputer().fit(X)
    turns = (model.transform(X)[gaps, 0] - truth[gaps]) / period
    errors = turns - np.rint(turns)
    assert np.abs(errors).max() < 0.12
    assert np.std(errors * period / model.smooth(X).std[gaps, 0]) == pytest.approx(1, abs=0.25)
    lower, upper = model.predict_interval(X)
    assert np.mean((lower[gaps, 0] <= truth[gaps]) & (truth[gaps] <= upper[gaps, 0])) > 0.87
    drawn = (model.sample_posterior(X, 5, random_state=0)[:, gaps, 0] - truth[gaps]) / period
    assert np.std(drawn - np.rint(drawn)) == pytest.approx(np.sqrt(2) * errors.std(), rel=0.25)


@BOTH
def test_a_meter_shares_out_each_gap_by_its_daily_profile(imputer):
    awake = np.where(np.arange(2400) % 24 < 12, 1, 0.02)
    truth = np.random.default_rng(0).gamma(2, awake).cumsum()
    gaps = runs(2400, 15, 67)
    X = column(truth, gaps)
    model = imputer().fit(X)
    line = pd.DataFrame(X).interpolate()
    assert rmse(model.transform(X), truth[:, None]) < 0.6 * rmse(line, truth[:, None])
    lower, upper = (bound[gaps, 0] for bound in model.predict_interval(X))
    assert 0.8 < np.mean((lower <= truth[gaps]) & (truth[gaps] <= upper)) < 0.99
    forecast = model.forecast(X, 240)
    assert forecast.mean[-1, 0] - truth[-1] == pytest.approx(truth[-1] / 10, rel=0.15)
    assert (np.diff(forecast.std[:, 0]) >= 0).all()


def test_a_meter_that_is_reset_within_a_gap_falls_just_once():
    truth = np.random.default_rng(0).gamma(1, 1, (6, 100)).cumsum(axis=1).ravel()
    X = column(truth)
    X[290:310] = np.nan
    filled = KalmanImputer().fit_transform(X)[:, 0]
    assert np.sum(np.diff(filled[285:315]) < 0) == 1
    assert np.median(np.abs(filled - truth)[290:310]) < 4


def test_a_logger_that_writes_zero_now_and_then_does_not_teach_a_meter_to_leap():
    truth = 9000 + np.random.default_rng(0).gamma(1, 1, 600).cumsum()
    X = column(np.where(np.arange(600) % 97 == 50, 0, truth))
    ahead = KalmanImputer().fit(X).forecast(X, 100).mean[-1, 0]
    assert ahead - truth[-1] == pytest.approx(100, rel=0.2)


def test_a_meter_that_is_read_only_now_and_then():
    truth = np.random.default_rng(0).gamma(0.05, 20, 1500).cumsum()
    X = column(truth, np.arange(1500) % 10 > 0)
    model = KalmanImputer(column_types="cumulative").fit(X)
    line = pd.DataFrame(X).interpolate()
    assert rmse(model.transform(X), truth[:, None]) < 1.1 * rmse(line, truth[:, None])
    assert (np.diff(model.transform(X)[:, 0]) >= 0).all()


@BOTH
def test_categories_are_filled_from_the_other_columns(imputer):
    truth = typed_table(1000)[["real", "flag", "level"]]
    gaps = runs(1000, 5, 25)
    table = truth.mask(gaps[:, None] & (truth.columns != "real"))
    model = imputer(column_types={"level": "category"}).fit(table)
    assert np.mean(model.transform(table)[gaps, 1:] == truth[gaps].iloc[:, 1:], axis=0).min() > 0.8
    probability = model.predict(table)[gaps, 1]
    drawn = model.sample_posterior(table, 200, random_state=0)[:, gaps, 1]
    assert np.abs(drawn.mean(axis=0) - probability).max() < 0.15
    assert -0.8 < model.score(table) < 0


def test_a_count_keeps_whole_within_fractional_bounds():
    X = column(typed_table()["count"].to_numpy(), runs(600, 5, 20))
    filled = KalmanImputer(min_value=0.5, max_value=2.5).fit_transform(X)[np.isnan(X)]
    assert_array_equal(np.unique(filled), [1, 2])


@pytest.mark.parametrize("limit_area", ["inside", "outside"])
def test_limit_area_is_that_of_pandas_in_each_sequence(make, limit_area):
    tables = [typed_table(80, seed).iloc[:, :2] for seed in range(2)]
    for table in tables:
        table.iloc[:5, 0] = table.iloc[-3:, 1] = table.iloc[30:35] = np.nan
    model = make(limit_area=limit_area).fit(tables)
    for filled, table in zip(model.transform(tables), tables, strict=True):
        expected = table.interpolate(limit_area=limit_area, limit_direction="both")
        assert_array_equal(np.isnan(filled), expected.isna())
    causal = model.set_params(inference="filter").transform(tables[0])
    assert np.isnan(causal[:5, 0]).all() == (limit_area == "inside")
    assert np.isnan(causal[-3:, 1]).all() == (limit_area == "outside")


@pytest.mark.parametrize("options", [{"strategy": "mode"}, {"limit_area": "both"}])
def test_an_unknown_option_is_refused(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        KalmanImputer(**options).fit(typed_table(50))
