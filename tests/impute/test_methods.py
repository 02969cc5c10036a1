"""What must hold between the methods of an imputer."""

import pickle

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError

from skstate import AnalogHMMImputer

from ..data import frame, gappy, rmse, waves

TRAINING, TRUTH = waves(1000), waves(120, seed=1)
X = gappy(TRUTH, 0.2)
X[40:70] = np.nan


@pytest.fixture
def model(make):
    return make().fit(TRAINING)


def test_a_long_gap_is_filled_far_better_than_by_a_line(model):
    line = frame(X).interpolate(limit_direction="both")
    assert rmse(model.transform(X), TRUTH) < 0.25 * rmse(line, TRUTH)


def test_predict_denoises(make):
    clean = waves(200, seed=1, noise=0)
    noisy = clean + 0.3 * np.random.default_rng(0).normal(size=clean.shape)
    model = make(observation_noise=0.09).fit(waves(1000, noise=0.01))
    assert rmse(model.predict(noisy), clean) < 0.15


def test_the_last_filtered_law_is_the_last_smoothed_one(model):
    filtered, smoothed = model.filter(X), model.smooth(X)
    assert_allclose(filtered.mean[-1], smoothed.mean[-1], atol=1e-7)
    assert_allclose(filtered.std[-1], smoothed.std[-1], atol=1e-7)
    assert filtered.log_likelihood == pytest.approx(smoothed.log_likelihood)
    assert model.score_samples(X).sum() == pytest.approx(smoothed.log_likelihood)


def test_a_sequence_given_twice_doubles_the_log_likelihood(model):
    assert model.filter([X, X]).log_likelihood == pytest.approx(2 * model.filter(X).log_likelihood)


def test_the_future_does_not_reach_a_causal_estimate(make):
    model, changed = make(inference="filter").fit(TRAINING), X.copy()
    changed[55:] = 3.0
    for call in (model.transform, model.predict, lambda x: model.predict_interval(x)[0]):
        assert_allclose(call(X)[:55], call(changed)[:55], atol=1e-12)
    assert_array_equal(model.predict(X), model.filter(X).mean)


def test_a_stream_equals_the_filter_and_pickles(model):
    expected, stream = model.filter(X, return_covariance=True), model.stream()
    for t, row in enumerate(X):
        if t == 50:
            stream = pickle.loads(pickle.dumps(stream))
        result = stream.update(row)
        assert_allclose(result.mean, expected.mean[t], atol=1e-9)
        assert_allclose(result.covariance, expected.covariance[t], atol=1e-9)
    assert result.log_likelihood == pytest.approx(expected.log_likelihood)


@pytest.mark.parametrize("kind", ["series", "frame", "dict", "polars", "time"])
def test_a_stream_counts_absent_stamps(make, kind):
    table = frame(np.vstack([X, np.full((1500, 3), np.nan), X[:5]])).dropna(how="all")
    keyed = kind in ("dict", "polars")
    prepare = (lambda t: t.reset_index()) if keyed else (lambda t: t)
    model = make(time_column="date" if keyed else None).fit(prepare(frame(TRAINING)))
    stream, means = model.stream(), []
    for t in range(len(table)):
        row = {
            "series": lambda t: table.iloc[t],
            "frame": lambda t: table.iloc[[t]],
            "dict": lambda t: {"date": table.index[t], **table.iloc[t].dropna()},
            "polars": lambda t: pl.from_pandas(table.iloc[[t]].reset_index()),
            "time": lambda t: list(table.iloc[t]),
        }[kind](t)
        means.append(stream.update(row, time=table.index[t] if kind == "time" else None).mean)
    assert_allclose(means, model.filter(prepare(table)).mean, atol=1e-9)


def test_a_stream_refuses_bad_rows(make):
    table = frame(TRAINING)
    stream = make().fit(table).stream()
    stream.update(table.iloc[1])
    for row, message in [
        (table.iloc[0], "time order"),
        ([1.0, 2.0], "3 features"),
        ({"z": 1.0}, "did not see"),
        ([1.0, np.inf, 0], "infinity in column 'b'"),
        (table[:2], "one row"),
    ]:
        with pytest.raises(ValueError, match=message):
            stream.update(row)


def test_a_forecast_continues_the_series(model):
    forecast = model.forecast(TRUTH[:100], 20)
    assert rmse(forecast.mean, TRUTH[100:]) < 0.25
    assert (forecast.observation_std >= forecast.std).all()
    assert forecast.std[-5:].mean() > forecast.std[0].mean()


def test_intervals_cover(model):
    truth = waves(1500, seed=2)
    seen = gappy(truth, 0.3)
    lower, upper = model.predict_interval(seen, coverage=0.9)
    assert 0.85 < ((lower <= truth) & (truth <= upper))[np.isnan(seen)].mean() < 0.995


def test_draws_are_completed_tables(model):
    draws = model.sample_posterior(X, 300, random_state=0)
    assert_array_equal(draws, model.sample_posterior(X, 300, random_state=0))
    assert (draws[:, ~np.isnan(X)] == X[~np.isnan(X)]).all()
    assert rmse(draws.mean(axis=0), model.transform(X)) < 0.02
    assert (draws.std(axis=0)[np.isnan(X)] > 0.01).all()


def test_samples_look_like_the_training_data(model):
    observations, states = model.sample(3000, random_state=0)
    assert observations.shape == states.shape == (3000, 3)
    # One path of a nearly periodic process keeps whatever amplitude it starts with.
    many = np.vstack([model.sample(100, random_state=seed)[0] for seed in range(60)])
    assert_allclose(many.std(axis=0), TRAINING.std(axis=0), rtol=0.3)
    assert np.corrcoef(states[1:, 0], states[:-1, 0])[0, 1] > 0.9


def test_an_anomaly_has_the_lowest_score(model):
    spoiled = TRUTH.copy()
    spoiled[77, 1] += 1.5
    assert model.score_samples(spoiled).argmin() in (77, 78)


def test_a_hidden_cell_cannot_find_itself(make):
    noise = np.random.default_rng(0).normal(size=(600, 6))
    for table in (noise, gappy(noise)):
        model = make().fit(table)
        assert model.score(table) < -0.9
        assert model.score(table[100:400]) < -0.85
        assert model.score(table.astype(np.float32)) < -0.9


@pytest.mark.parametrize("refine", [None, "auto"])
def test_nor_in_a_catalog_of_overlapping_windows(refine):
    noise = np.random.default_rng(0).normal(size=(360, 6))
    windows = np.stack([noise[start : start + 60] for start in range(0, 300, 10)])
    assert AnalogHMMImputer(refine=refine).fit(windows).score(windows) < -0.9
    assert AnalogHMMImputer(refine=refine).fit(windows).score(noise[:300]) < -0.9


def test_the_score_depends_on_no_seed_and_ignores_y(make):
    scores = [make(random_state=seed).fit(TRAINING).score(X, np.ones(120)) for seed in (None, 1)]
    assert scores[0] == scores[1]
    assert -0.4 < scores[0] < 0


def test_a_pickle_gives_identical_results(model):
    assert_array_equal(pickle.loads(pickle.dumps(model)).transform(X), model.transform(X))


def test_a_failed_fit_changes_nothing(make, model):
    expected, fresh = model.transform(X), make()
    for estimator in (model, fresh):
        with pytest.raises(ValueError, match="1 sample"):
            estimator.fit(np.ones((1, 5)))
    assert_array_equal(model.transform(X), expected)
    for call in (fresh.stream, lambda: fresh.sample(3), lambda: fresh.transform(X)):
        with pytest.raises(NotFittedError):
            call()


def test_weights_choose_the_rows_that_are_scored(model):
    rough = np.random.default_rng(0).normal(size=(300, 3))
    weights = np.repeat([0, 1], [300, 1000])
    assert model.score([rough, waves(1000, seed=3)], sample_weight=weights) > -0.3
    assert model.score([rough, waves(1000, seed=3)], sample_weight=1 - weights) < -1
    with pytest.raises(ValueError, match="sample_weight must hold"):
        model.score(X, sample_weight=[1, 2])
