import copy
import inspect
import itertools
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError

from ..data import frame, gappy, waves
from ..estimators import answers, assert_same, fit, state
from .conftest import TABLE, X

NEW = frame(gappy(waves(60, seed=1), 0.2, seed=1))


def use_every_method(model, table):
    found = answers(model, table)
    found |= {method: getattr(model, method)(table) for method in ("transform", "predict", "score")}
    found["forecast"] = model.forecast(table, 2).observation_mean
    found["draws"] = model.sample_posterior(table, 2, random_state=0)
    return found | {"sample": model.sample(5, random_state=0)[0]}


def test_the_same_things_have_the_same_names(model):
    common = {
        "inference",
        "missing_values",
        "n_jobs",
        "verbose",
        "id_column",
        "time_column",
        "time_step",
        "random_state",
    }
    assert common <= model.get_params().keys()
    takers = ["fit", "fit_transform", "filter", "smooth", "predict", "transform", "score"]
    for method in [*takers, "score_samples", "forecast", "sample_posterior"]:
        assert (
            inspect.signature(getattr(model, method)).parameters["sequence_ids"].kind
            == inspect.Parameter.KEYWORD_ONLY
        )
    assert (model.time_step_, list(model.feature_names_in_)) == ("1h", ["a", "b", "c"])


def test_the_last_filtered_value_is_the_last_smoothed_one(model):
    found = answers(model, NEW)
    assert_allclose(found["filter"][-1], found["smooth"][-1], atol=1e-9)
    assert found["score_samples"].sum() == pytest.approx(model.smooth(NEW).log_likelihood)


def test_a_stream_equals_the_filter_across_a_hole_and_a_pickle(model):
    table = NEW.drop(NEW.index[20:24])
    stream = model.stream()
    updates = []
    for number, (_, row) in enumerate(table.iterrows()):
        if number == 30:
            stream = pickle.loads(pickle.dumps(stream))
        updates.append(stream.update(row))
    expected = model.filter(table)
    assert_allclose([state(each) for each in updates], state(expected), atol=1e-8)
    assert updates[-1].log_likelihood == pytest.approx(expected.log_likelihood)


def test_a_stream_keeps_neither_the_row_nor_its_answers(model):
    stream = model.stream()
    row = np.empty(3)
    updates = []
    for row[:] in NEW.to_numpy():
        updates.append(stream.update(row))
        assert_array_equal(row, NEW.iloc[len(updates) - 1])
    assert_allclose([state(each) for each in updates], state(model.filter(NEW)), atol=1e-8)
    with pytest.raises(ValueError, match="infinity"):
        stream.update([0.0, np.inf, 0.0])


def test_a_sequence_given_twice_doubles_the_log_likelihood(model):
    once = model.smooth(NEW)
    twice = model.smooth([NEW, NEW])
    assert twice.log_likelihood == pytest.approx(2 * once.log_likelihood, rel=1e-10)
    assert_allclose(state(twice), np.tile(state(once), (2, 1)), atol=1e-9)


def test_future_rows_change_nothing_that_is_causal(model):
    causal = copy.copy(model).set_params(inference="filter")
    changed = NEW.copy()
    changed.iloc[40:] = changed.iloc[40:].shift(3) + 5
    assert_array_equal(state(model.filter(changed))[:40], state(model.filter(NEW))[:40])
    assert_array_equal(causal.predict(changed)[:40], causal.predict(NEW)[:40])
    assert_array_equal(causal.transform(changed)[:40], causal.transform(NEW)[:40])


@pytest.mark.parametrize("complete", [False, True])
def test_inputs_are_neither_changed_nor_kept_nor_returned(make, complete):
    original = waves(100) if complete else X[:100]
    rows = original.copy()
    model = fit(make(), rows)
    expected = use_every_method(model, rows)
    assert_array_equal(rows, original)
    assert not any(np.shares_memory(rows, each) for each in expected.values())
    rows[:] = 0
    assert_same(use_every_method(model, original), expected)


def test_a_fitted_estimator_is_shared_between_threads(model):
    tables = [NEW, TABLE[:50], NEW[::2], TABLE[100:170]] * 2
    expected = [use_every_method(model, table) for table in tables[:4]] * 2
    saved = pickle.dumps(model)
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(lambda table: use_every_method(model, table), tables))
    finally:
        sys.setswitchinterval(interval)
    for pair in zip(found, expected, strict=True):
        assert_same(*pair)
    assert pickle.dumps(model) == saved


def fit_until(model, limit):
    """Interrupt the fit as it enters one of our functions; give the number that it entered."""
    calls = itertools.count()

    def watch(frame, event, argument):
        ours = event == "call" and "skstate" in frame.f_globals.get("__name__", "")
        if ours and not frame.f_code.co_flags & inspect.CO_GENERATOR and next(calls) == limit:
            raise KeyboardInterrupt

    sys.setprofile(watch)
    try:
        fit(model, pd.DataFrame(X[:80, :2], columns=["p", "q"]))
    finally:
        sys.setprofile(None)
    return next(calls)


def test_an_interrupted_fit_leaves_the_estimator_as_it_was(make, model):
    fit_until(make(), -1)
    n_calls = fit_until(make(), -1)
    expected = answers(model, NEW)
    for limit in [20, n_calls // 2, n_calls - 1]:
        fresh = make()
        old = copy.deepcopy(model)
        for each in (fresh, old):
            with pytest.raises(KeyboardInterrupt):
                fit_until(each, limit)
        assert vars(fresh).keys() == vars(make()).keys()
        assert_same(answers(old, NEW), expected)


def test_a_failed_fit_leaves_the_estimator_unfitted(make):
    model = make()
    with pytest.raises(ValueError, match="Every cell of X is missing"):
        model.fit(TABLE * np.nan)
    assert not [name for name in vars(model) if name.endswith("_")]
    with pytest.raises(NotFittedError):
        model.transform(TABLE)
