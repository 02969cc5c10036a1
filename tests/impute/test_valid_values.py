"""Seeded searches: under any mask, every answer is a value that its column can take."""

import copy
import pickle
from functools import cache

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from .conftest import IMPUTERS
from .typed_data import TYPES, typed_table

pytestmark = [
    pytest.mark.filterwarnings("ignore:Nothing is observed"),
    pytest.mark.parametrize("name", IMPUTERS),
]
seeded = settings(
    max_examples=20,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)


@cache
def fitted(name):
    table = typed_table(400)
    table = table.mask(np.random.default_rng(0).random(table.shape) < 0.05)
    return IMPUTERS[name](column_types=TYPES).fit(table)


@st.composite
def tables(draw):
    """New rows with scattered cells, runs, whole rows and whole columns missing."""
    n_steps = draw(st.integers(1, 50))
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    table = typed_table(n_steps, seed=rng.integers(100))
    mask = rng.random(table.shape) < draw(st.sampled_from([0, 0.1, 0.6, 0.95]))
    for _ in range(draw(st.integers(0, 4))):
        start, stop = np.sort(rng.integers(-5, n_steps + 5, 2)).clip(0)
        mask[start:stop, rng.random(table.shape[1]) < draw(st.sampled_from([0.3, 1]))] = True
    return table.mask(mask)


def assert_in_range(values):
    """The last axis is the columns."""
    column = dict(zip(TYPES, np.moveaxis(values, -1, 0), strict=True))
    assert np.isfinite(values).all()
    assert (column["positive"] > 0).all()
    assert all((column[name] >= 0).all() for name in ("nonnegative", "count", "cumulative"))
    assert ((column["flag"] >= 0) & (column["flag"] <= 1)).all()
    assert np.isin(column["level"], [10, 20, 30]).all()
    assert ((column["angle"] >= 0) & (column["angle"] < 360)).all()
    return column


def assert_valid(values):
    column = assert_in_range(values)
    assert (column["count"] % 1 == 0).all()
    assert np.isin(column["flag"], [0, 1]).all()


def assert_never_falls(values):
    assert (np.diff(values[..., -1]) >= 0).all()


@seeded
@given(table=tables(), strategy=st.sampled_from(["mean", "median"]))
def test_fills_bounds_and_draws_are_valid(name, table, strategy):
    model = copy.copy(fitted(name)).set_params(strategy=strategy)
    filled = model.transform(table)
    draws = model.sample_posterior(table, 3, random_state=0)
    lower, upper = model.predict_interval(table, coverage=0.95)
    for values in (filled, draws, lower, upper):
        assert_valid(values)
    assert_never_falls(filled)
    assert_never_falls(draws)
    assert (lower <= upper).all()
    observed = table.notna().to_numpy()
    assert_array_equal(filled[observed], table.to_numpy()[observed])
    assert_in_range(model.predict(table))
    forecast = model.forecast(table, 30)
    assert_in_range(forecast.mean)
    assert_never_falls(forecast.observation_mean)
    covariance = model.smooth(table, return_covariance=True).covariance
    assert np.linalg.eigvalsh(covariance).min() > -1e-6


@seeded
@given(table=tables(), later=tables(), strategy=st.sampled_from(["mean", "median"]))
def test_causal_answers_are_valid_and_ignore_later_rows(name, table, later, strategy):
    """The later rows break every rule that a detected type has."""
    model = copy.copy(fitted(name)).set_params(inference="filter", strategy=strategy)
    model._given_types = ["auto"] * len(TYPES)
    longer = table.reindex(range(len(table) + len(later)))
    longer.iloc[len(table) :] = later.to_numpy() * 3 - 7.5
    filled = model.transform(table)
    assert_valid(filled)
    assert_allclose(model.transform(longer)[: len(table)], filled, rtol=1e-9, atol=1e-9)
    for bound, own in zip(
        model.predict_interval(longer), model.predict_interval(table), strict=True
    ):
        assert_valid(own)
        assert_allclose(bound[: len(table)], own, rtol=1e-9, atol=1e-9)
    expected = model.filter(longer, return_covariance=True)
    stream = model.stream()
    for step, row in enumerate(longer.to_numpy()):
        stream = pickle.loads(pickle.dumps(stream)) if step == 3 else stream
        update = stream.update(row)
        assert_allclose(update.mean, expected.mean[step], rtol=1e-6, atol=1e-6)
        assert_allclose(update.covariance, expected.covariance[step], rtol=1e-5, atol=1e-5)
    assert update.log_likelihood == pytest.approx(expected.log_likelihood)


def test_samples_are_valid(name):
    for values in fitted(name).sample(300, random_state=0):
        assert_valid(values)
        assert_never_falls(values)


@pytest.mark.parametrize("scale", [1e-150, 1e-12, 1e12, 1e100, -1e100])
def test_later_data_on_any_scale_gets_finite_answers(name, scale):
    model = copy.copy(fitted(name))
    model._given_types = ["auto"] * len(TYPES)
    table = typed_table(40, seed=1) * scale
    table = table.mask(np.random.default_rng(0).random(table.shape) < 0.3)
    answers = [model.transform(table), *model.predict_interval(table)]
    answers += [model.sample_posterior(table, random_state=0), model.forecast(table, 3).mean]
    assert all(np.isfinite(each).all() for each in answers)
    assert not np.isnan(model.smooth(table, return_covariance=True).covariance).any()


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_the_units_of_a_column_do_not_matter(name, scale):
    table = typed_table(150)[["real", "positive", "nonnegative", "cumulative"]]
    table = table.mask(np.random.default_rng(0).random(table.shape) < 0.1)
    model = IMPUTERS[name](column_types={column: column for column in table})
    assert_allclose(
        model.fit_transform(table * scale) / scale, model.fit_transform(table), rtol=1e-3, atol=1e-4
    )
