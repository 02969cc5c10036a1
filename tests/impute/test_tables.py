"""What goes in and what comes out."""

from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import polars.testing
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone

from ..data import frame, gappy, long_frame, waves

X = gappy(waves(300))
KEYS = {"id_column": "site", "time_column": "date"}


@pytest.fixture
def mixed():
    table = long_frame([X[:200], X[200:]]).reset_index()
    table.insert(3, "wind", pd.Categorical(np.resize(["N", "S", None], 300)))
    table["note"] = np.resize(["ok", None], 300)
    return table.sample(frac=1, random_state=0)


def test_observed_cells_are_kept_bit_for_bit_and_the_input_is_untouched(make):
    table = X * 1e3 + 0.1
    before = table.copy()
    filled = make().fit_transform(table)
    assert_array_equal(table, before)
    assert_array_equal(filled[~np.isnan(X)], table[~np.isnan(X)])
    assert np.isfinite(filled).all()


def test_fit_transform_is_fit_then_transform(make):
    assert_array_equal(make().fit_transform(X), make().fit(X).transform(X))


def test_ids_time_and_text_come_back_unchanged(make, mixed):
    make = partial(make, seasons=None)  # stamps would give a season another phase
    before, model = mixed.copy(), make(**KEYS)
    filled = model.fit_transform(mixed)
    pd.testing.assert_frame_equal(mixed, before)
    pd.testing.assert_frame_equal(filled.drop(columns=[*"abc"]), mixed.drop(columns=[*"abc"]))
    assert list(filled) == list(model.get_feature_names_out()) == list(mixed)
    expected = np.vstack(make().fit_transform([X[:200], X[200:]]))
    assert_allclose(filled.sort_index()[[*"abc"]], expected)
    assert model.predict(mixed).shape == (300, 3)


@pytest.mark.parametrize("output", ["default", "pandas", "polars"])
def test_polars_and_pandas_agree(make, mixed, output):
    model = make(**KEYS).set_output(transform=output)
    results = [model.fit_transform(table) for table in (mixed, pl.from_pandas(mixed))]
    kinds = {"default": ["pandas", "polars"]}.get(output, [output] * 2)
    assert [type(result).__module__.split(".")[0] for result in results] == kinds
    polars.testing.assert_frame_equal(
        *(pl.from_pandas(r) if isinstance(r, pd.DataFrame) else r for r in results)
    )


def test_set_output_survives_clone_and_follows_the_global_setting(make):
    table = frame(X)
    assert isinstance(make().fit_transform(table), np.ndarray)
    filled = clone(make().set_output(transform="pandas")).fit_transform(table)
    pd.testing.assert_frame_equal(filled.where(table.notna()), table)
    with config_context(transform_output="pandas"):
        pieces = make().fit_transform([table[:100], table[100:]])
    pd.testing.assert_index_equal(pieces[1].index, table.index[100:])


def test_each_method_answers_in_the_callers_container(make):
    cube = X.reshape(3, 100, 3)
    model, ids = make().fit(cube), np.repeat(["x", "y", "z"], 100)
    for call in [
        model.transform,
        model.predict,
        model.score_samples,
        lambda *a, **k: model.predict_interval(*a, **k)[1],
        lambda *a, **k: model.filter(*a, **k).std,
        lambda *a, **k: model.smooth(*a, **k, return_covariance=True).covariance,
    ]:
        stacked, listed = call(cube), call(list(cube))
        assert stacked.shape[:2] == (3, 100)
        assert isinstance(listed, list)
        assert_array_equal(listed, stacked)
        assert_array_equal(call(X, sequence_ids=ids), np.concatenate(listed))
    assert model.sample_posterior(cube, 5).shape == (5, 3, 100, 3)
    assert model.sample_posterior(X, 5, sequence_ids=ids).shape == (5, 300, 3)
    assert [d.shape for d in model.sample_posterior([X[:7], X[:9]], 5)] == [(5, 7, 3), (5, 9, 3)]
    forecast = model.forecast(X, 4, sequence_ids=ids)
    assert list(forecast.sequence_ids) == ["x", "y", "z"]
    assert_allclose(forecast.mean[1], model.forecast(cube[1], 4).mean)


def test_dropped_and_reversed_rows_give_the_result_of_the_clean_table(make):
    table = frame(X, tz="Europe/Paris", start="2021-03-25")
    table.iloc[[20, 21, 22, 150]] = np.nan
    clean = make().set_output(transform="pandas").fit_transform(table)
    messy = table.dropna(how="all")[::-1]
    filled = make().set_output(transform="pandas").fit_transform(messy)
    pd.testing.assert_frame_equal(filled, clean.loc[messy.index])


def test_the_step_of_fit_applies_to_a_sparser_table(make):
    model, table = make().fit(frame(X)), frame(X[:60].copy())
    table.iloc[1::2] = np.nan
    assert model.time_step_ == "1h"
    assert_allclose(model.predict(table[::2]), model.predict(table[:-1])[::2])


def test_a_marker_and_empty_trailing_rows(make):
    table = frame(np.nan_to_num(X, nan=-200)).reset_index().reindex(range(303))
    table.loc[302, "a"] = -200
    model = make(missing_values=-200, time_column="date")
    filled = model.fit_transform(table)
    assert_allclose(filled[[*"abc"]][:300], make().fit_transform(X))
    pd.testing.assert_frame_equal(filled[300:], table[300:])
    assert_array_equal(model.score_samples(table)[300:], 0)


def test_columns_in_another_order_get_scikit_learns_error(make):
    with pytest.raises(ValueError, match="same order as they were in fit"):
        make().fit(frame(X)).transform(frame(X)[["b", "a", "c"]])
