"""PairwiseKalman among scikit-learn's tools, and on awkward data."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skstate import PairwiseKalman
from skstate.model_selection import SequenceKFold
from skstate.preprocessing import RowWise

from ..data import frame, gappy, long_frame
from ..sklearn_checks import assert_conforms, require_routing_to_pipeline_scores
from .oracle import random_params
from .test_learning import MOTION, TRUE, TURNING

X, Y = TRUE.sample(600, random_state=0)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"motion": "velocity", "time_step": "continuous"},
        {"motion": "level", "robust": True, "tol": 0.1},
        {"criterion": "filter"},
    ],
    ids=str,
)
def test_scikit_learns_checks(options):
    assert_conforms(PairwiseKalman(**options))


def test_a_search_finds_the_structure():
    X, y = PairwiseKalman.from_correlations(0.325, 0.25, 0.9, 0.03).sample(3000, random_state=0)
    grid = {
        "pairwisekalman__structure": [
            "classic",
            "correlated_noise",
            "independent_noise",
            "pairwise",
        ]
    }
    pipeline = make_pipeline(StandardScaler(), PairwiseKalman())
    search = GridSearchCV(pipeline, grid, cv=TimeSeriesSplit(3), n_jobs=2).fit(X, y[:, 0])
    assert search.best_params_ == {"pairwisekalman__structure": "pairwise"}


@pytest.mark.parametrize("labelled", [True, False])
def test_each_way_to_give_sequences_scores_the_same(labelled):
    cube = X.reshape(4, 150, 3)
    states = Y.reshape(4, 150, 2)
    keys = {"id_column": "site"}

    def scores(X, y, scaler, keys, **params):
        model = make_pipeline(scaler, PairwiseKalman(2, structure="classic", tol=1e-3, **keys))
        options = {"cv": SequenceKFold(2, **keys), "n_jobs": 2, "error_score": "raise"}
        return cross_val_score(model, X, y if labelled else None, params=params, **options)

    expected = scores(cube, states, RowWise(StandardScaler()), {})
    assert_allclose(scores(list(cube), list(states), RowWise(StandardScaler()), {}), expected)
    table = long_frame(cube).reset_index("site")
    assert_allclose(scores(table, Y, RowWise(StandardScaler(), **keys), keys), expected)
    require_routing_to_pipeline_scores()
    with config_context(enable_metadata_routing=True):
        ids = np.repeat(range(4), 150)
        assert_allclose(scores(X, Y, StandardScaler(), {}, sequence_ids=ids), expected)


def test_the_answer_takes_the_shape_and_names_of_y():
    table = frame(X)
    model = (
        PairwiseKalman().set_output(transform="pandas").fit(table, pd.Series(Y[:, 0], name="east"))
    )
    assert model.predict(table).shape == model.predict_interval(table)[0].shape == (600,)
    expected = pd.DataFrame({"east": model.predict(table)}, table.index)
    pd.testing.assert_frame_equal(model.transform(table), expected)
    named = PairwiseKalman().fit(pl.DataFrame(X), pl.DataFrame(Y, schema=["east", "north"]))
    assert list(named.get_feature_names_out()) == ["east", "north"]


def test_y_follows_its_rows_through_sorting_and_absent_stamps():
    kept = np.random.default_rng(0).permutation(np.r_[:200, 203:600])
    holed = [np.where(np.isin(np.arange(600), kept)[:, None], each, np.nan) for each in (X, Y)]
    model = PairwiseKalman().fit(frame(X).iloc[kept], Y[kept])
    assert_allclose(
        model.predict(frame(X).iloc[kept]), PairwiseKalman().fit(*holed).predict(holed[0])[kept]
    )


def test_intervals_cover():
    X, y = TRUE.sample(20_000, random_state=1)
    lower, upper = TRUE.predict_interval(gappy(X), coverage=0.8)
    assert ((lower < y) & (y < upper)).mean() == pytest.approx(0.8, abs=0.01)


def test_given_values_survive_clone_fit_and_pickle():
    expected = TRUE.predict(X)
    for model in (clone(TRUE), clone(TRUE).fit(X[::-1], Y), pickle.loads(pickle.dumps(TRUE))):
        assert_array_equal(model.predict(X), expected)
    assert_array_equal(TRUE.predict(frame(X)), expected)
    assert_array_equal(make_pipeline(clone(TRUE)).predict(X), expected)


@pytest.mark.parametrize("structure", ["pairwise", "classic"])
def test_a_fitted_model_can_be_rebuilt_from_its_attributes(structure):
    model = PairwiseKalman(structure=structure).fit(X, Y)
    names = ["transition", "offset", "noise_cov", "initial_mean", "initial_cov", "n_components"]
    rebuilt = PairwiseKalman.from_params(**{name: getattr(model, f"{name}_") for name in names})
    assert_allclose(rebuilt.predict(X), model.predict(X), atol=1e-9)
    again = PairwiseKalman(structure=structure, init=model.params_, fixed="all").fit(X)
    assert_array_equal(again.predict(X), model.predict(X))


def test_controls_are_found_by_name_and_held_through_gaps():
    params = random_params(0, n_controls=1)
    table = frame(X).assign(b=np.repeat([1.0, -1], 300))
    named = PairwiseKalman.from_params(**params, control_columns=["b"])
    expected = PairwiseKalman.from_params(**params, control_columns=[1]).predict(table.to_numpy())
    assert_array_equal(named.predict(table), expected)
    stream = named.stream()
    assert_allclose([stream.update(row).mean for _, row in table[:9].iterrows()], expected[:9])
    future = pd.DataFrame({"z": [5.0], "b": [2.0]})
    assert_array_equal(*(named.forecast(table, 1, controls=u).mean for u in (future, [2.0])))
    with pytest.raises(ValueError, match=r"controls must have shape \(3, 1\)"):
        named.forecast(table, 3)
    table.iloc[10:20, 1] = np.nan
    with pytest.warns(UserWarning, match="missing at 10 steps"):
        assert_array_equal(named.predict(table), expected)


def test_a_vague_prior_with_a_precise_sensor():
    model = PairwiseKalman.from_state_space(
        **MOTION,
        transition_cov=np.zeros((2, 2)),
        observation_cov=[[1e-8]],
        initial_mean=[0, 0],
        initial_cov=1e15 * np.eye(2),
    )
    design = np.column_stack([np.ones(50), np.arange(50)])
    X = design @ [[3.0], [0.5]] + 1e-4 * np.random.default_rng(0).normal(size=(50, 1))
    smoothed = model.smooth(X, return_covariance=True)
    assert_allclose(smoothed.mean[0], np.linalg.lstsq(design, X[:, 0], rcond=None)[0], atol=1e-7)
    assert_allclose(smoothed.covariance[0], 1e-8 * np.linalg.inv(design.T @ design), rtol=1e-8)
    for covariance in (smoothed.covariance, model.filter(X, return_covariance=True).covariance):
        assert_array_equal(covariance, covariance.transpose(0, 2, 1))
        assert np.linalg.eigvalsh(covariance).min() > 0


def test_impossible_data():
    model = PairwiseKalman.from_state_space(
        transition=0.9,
        observation=[[1.0], [2.0]],
        transition_cov=1.0,
        observation_cov=np.zeros((2, 2)),
        initial_mean=0.0,
        initial_cov=1.0,
    )
    X = model.sample(20, random_state=0)[0]
    assert_allclose(model.smooth(X).mean, X[:, :1])
    assert_allclose(model.smooth(X).std, 0, atol=1e-12)
    X[7, 1] += 0.1
    assert model.score(X) == model.score_samples(X)[7] == -np.inf
    for call in (
        model.filter,
        model.smooth,
        model.predict,
        model.transform,
        model.sample_posterior,
    ):
        with pytest.raises(ValueError, match="row 7 a probability of zero"):
            call(X)
    with pytest.raises(ValueError, match="row 2 of sequence 1"):
        model.forecast([X[:5], X[5:]], 2)
    stream = model.stream()
    stream.update(X[6])
    with pytest.raises(ValueError, match="probability of zero"):
        stream.update(X[7])
    assert_allclose(stream.update(X[8]).log_likelihood, model.filter(X[[6, 8]]).log_likelihood)


def test_a_million_steps_and_a_wild_value():
    X = TURNING.sample(10**6, random_state=0)[0]
    X[500, 0] = 100.0
    result = TURNING.smooth(X)
    assert np.isfinite(result.log_likelihood)
    assert np.isfinite(result.mean).all()


@pytest.mark.parametrize("y", [Y, gappy(Y), None])
def test_constant_and_equal_columns(y):
    table = np.column_stack([X, X[:, 0], np.full(600, 7.0)])
    table[100:200] = table[100]
    model = PairwiseKalman(tol=1e-4).fit(table, y)
    assert np.isfinite(model.score(gappy(table)))
    plain = PairwiseKalman(tol=1e-4).fit(table[:, :3], y)
    if y is not None:
        assert_allclose(model.predict(table)[5:], plain.predict(table[:, :3])[5:], atol=0.05)


@pytest.mark.parametrize("kind", ["labelled", "gappy", "latent", "signal"])
def test_other_units(kind):
    X, y = TURNING.sample(600, random_state=0)
    y = {"labelled": y, "gappy": gappy(y, 0.5)}.get(kind)
    model = PairwiseKalman(
        2 if kind == "latent" else None,
        structure="classic",
        alpha=float(y is not None),
    )
    scale = np.array([1e6, 1, 1e-6])
    shift = np.array([0, 1e9, 0])
    plain = clone(model).fit(X, y).predict(X)
    moved = model.fit(X * scale + shift, None if y is None else y * 1e6 - 1e9).predict(
        X * scale + shift
    )
    back = {"latent": moved, "signal": (moved - shift[: moved.shape[1]]) / scale[: moved.shape[1]]}
    assert_allclose(
        back.get(kind, (moved + 1e9) / 1e6), plain, atol=1e-5 if kind == "labelled" else 1e-3
    )


def test_two_sensors_on_alternate_rows():
    X, y = TURNING.sample(3000, random_state=0)
    X[::2, 0] = X[1::2, 1:] = np.nan
    assert PairwiseKalman().fit(X, y).score(X, y) > TURNING.score(X, y) - 0.01


def test_a_column_empty_throughout_fit_says_nothing():
    with pytest.warns(UserWarning, match=r"\['d'\] are empty"):
        model = PairwiseKalman().fit(frame(X).assign(d=np.nan), Y)
    expected = PairwiseKalman().fit(X, Y).predict(X)
    assert_allclose(model.predict(frame(X).assign(d=1e3 * X[:, 0]))[5:], expected[5:], atol=1e-6)


@pytest.mark.parametrize("robust", [False, True])
def test_a_denoised_column_that_was_empty_in_fit_follows_its_readings(robust):
    rng = np.random.default_rng(0)
    readings = 100 + rng.normal(size=(200, 3)).cumsum(axis=0) + rng.normal(size=(200, 3))
    training = readings * [1, np.nan, 1]
    with pytest.warns(UserWarning, match=r"\[1\] are empty"):
        model = PairwiseKalman(robust=robust, tol=1e-2).fit(training)
    predicted = model.predict(readings)
    assert_allclose(predicted[:, 1], readings[:, 1], rtol=1e-6)
    assert_allclose(predicted[:, [0, 2]], model.predict(training)[:, [0, 2]], rtol=1e-9)
    lower, upper = model.predict_interval(training)
    assert (lower[:, 1] < readings[:, 1]).all()
    assert (readings[:, 1] < upper[:, 1]).all()


def test_the_order_of_sequences_does_not_matter():
    pieces = [np.split(each, [1, 21, 221]) for each in (gappy(X), Y)]
    first, second = (PairwiseKalman().fit(*(each[::way] for each in pieces)) for way in (1, -1))
    assert_array_equal(first.transition_, second.transition_)


def test_the_future_does_not_reach_a_prediction():
    assert_array_equal(TRUE.predict(X)[:300], TRUE.predict(np.vstack([X[:300], -X[300:]]))[:300])


def test_a_pickle_does_not_grow_with_the_data():
    sizes = [len(pickle.dumps(PairwiseKalman().fit(*TRUE.sample(n)))) for n in (1000, 100_000)]
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize(
    ("params", "y", "message"),
    [
        ({"n_components": 1}, Y, "y has 2 columns.*n_components"),
        ({"structure": "free"}, Y, "structure must be"),
        ({"structure": "correlated_noise"}, None, "Set n_components"),
        ({"alpha": -1}, Y, "alpha must be"),
        ({"n_lags": 0}, Y, "n_lags must be"),
        ({"control_columns": ["u"]}, Y, "control_columns names 'u'"),
        ({"init": {"speed": 1}}, Y, r"init names \['speed'\]"),
        ({"init": {"observation": np.ones((2, 2))}}, Y, r"observation must have shape \(3, 2\)"),
        ({"init": {"transition_cov": -np.eye(2)}}, Y, "transition_cov has a negative variance"),
        ({"init": {"transition": np.ones((600, 2, 2))}}, Y, "varies in time.*fixed"),
        ({"init": {"transition": np.ones((9, 2, 2))}, "fixed": "transition"}, Y, "cover 9 steps"),
        ({"init": {"feedback": np.ones((2, 3))}, "structure": "classic"}, Y, "has no feedback"),
        ({"init": {"noise_cov": np.eye(5)}, "structure": "classic"}, Y, "state-space names"),
        ({"fixed": ["transition"]}, Y, "init gives it no value"),
        ({"fixed": {"transition": np.eye(2)}}, Y, "boolean mask"),
        ({}, Y[:-1], "inconsistent numbers of samples"),
        ({}, Y * [1, np.nan], "Column 1 of y is empty"),
        ({}, np.full(600, np.inf), "y holds infinity"),
        ({}, np.full(600, "high"), "'y' should hold numbers"),
    ],
)
def test_bad_arguments_are_named(params, y, message):
    with pytest.raises(ValueError, match=message):
        PairwiseKalman(**params).fit(X, y)


def test_a_long_hole_is_bridged_while_the_model_remembers():
    model = PairwiseKalman.from_state_space(
        transition=1,
        observation=1,
        transition_cov=1e-4,
        observation_cov=1,
        initial_mean=0,
        initial_cov=1,
    )
    table = pd.DataFrame({"a": 100.0}, pd.to_datetime(np.r_[:50, 2050:2100], unit="s"))
    assert_allclose(model.predict(table)[-50:], model.predict(table.asfreq("s"))[-50:])
    with pytest.warns(UserWarning, match="starts a new sequence"):
        model.predict(table.set_axis(pd.to_datetime(np.r_[:50, 10**7 : 10**7 + 50], unit="s")))
