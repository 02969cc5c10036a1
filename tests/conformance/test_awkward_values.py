import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ..data import frame, gappy, waves
from ..estimators import IMPUTERS, answers, assert_same, fit, flat, state
from .conftest import TABLE, X


def assert_usable(model, table):
    found = answers(model, table)
    assert all(np.isfinite(values).all() for values in found.values())
    if (proba := model.smooth(table).proba) is not None:
        assert_allclose(flat(proba).sum(axis=1), 1)
    return found


def test_one_value_fifty_deviations_out(make, model):
    table = TABLE.copy()
    table.iloc[100, 0] = 50
    assert assert_usable(model, table)["score_samples"].argmin() in (100, 101)
    assert_usable(fit(make(), table), table)


def test_a_million_steps(name, model):
    long = frame(np.tile(X, (4200, 1)), freq="h")
    if name in ("refined", "paper"):  # a small catalog, which keeps the test quick
        options = {"n_neighbors": 3, "n_lags": 0} if name == "paper" else {}
        model = fit(IMPUTERS[name](**options), TABLE[:25])
    estimate = model.smooth(long)
    assert np.isfinite(estimate.log_likelihood)
    assert_allclose(state(estimate)[-480:-240], state(estimate)[480:720], atol=1e-6)


@pytest.mark.parametrize("kind", ["constant", "equal", "flat"])
def test_degenerate_columns(make, kind):
    rows = X.copy()
    if kind == "flat":
        rows[60:180] = 0.25
    else:
        rows[:, 2] = 7.5 if kind == "constant" else rows[:, 0]
    assert_usable(fit(make(), rows), rows)


def test_other_units_give_the_same_answer_in_those_units(name, make, model):
    scale = np.array([1e6, 1, 1e-6])
    shift = np.array([0, 1e9, 0])
    table = TABLE * scale + shift
    found = state(fit(make(), table).smooth(table))
    expected = state(model.smooth(TABLE))
    assert_allclose(found if name == "hmm" else (found - shift) / scale, expected, atol=2e-3)


def test_two_sensors_on_alternate_rows(name, make):
    truth = waves(300)[:, :1]
    rows = np.hstack([truth, 3 * truth + 1])
    rows[::2, 0] = rows[1::2, 1] = np.nan
    model = fit(make(**{} if name in IMPUTERS else {"n_init": 8, "max_iter": 50}), rows)
    found = assert_usable(model, rows)
    assert (found["score_samples"] != 0).all()
    if name not in IMPUTERS:
        assert model.score(rows) > model.history_[-1] - 0.1
    estimate = found["smooth"] @ (model.params_["means"] if name == "hmm" else np.eye(2))
    for sensor, seen in zip(estimate.T, ~np.isnan(rows.T), strict=True):
        assert np.corrcoef(sensor[seen], truth[seen, 0])[0, 1] > 0.85


def test_an_empty_column_and_an_empty_sequence(name, make):
    with pytest.warns(UserWarning, match=r"Columns \['b'\] are empty throughout fit"):
        model = fit(make(), TABLE.assign(b=np.nan))
    assert model.transform(TABLE).shape == (240, 3)
    assert np.isfinite(model.transform(TABLE)).all()
    with pytest.warns(UserWarning, match="Nothing is observed in sequence 1"):
        model = fit(make(), [X, X[:9] * np.nan])
    assert not assert_usable(model, X[:9] * np.nan)["score_samples"].any()


def test_sequences_of_any_lengths_in_any_order(make):
    pieces = [gappy(waves(length, length), seed=length) for length in (1, 20, 200)]
    model = fit(make(), pieces)
    expected = answers(model, pieces)
    assert_same(answers(fit(make(), pieces[::-1]), pieces), expected, 1e-9)
    ids = np.repeat([7, 3, 5], [1, 20, 200])
    ages = np.r_[:1, :20, :200]
    order = np.argsort(ages, kind="stable")
    rows = np.vstack(pieces)[order]
    keywords = {"sequence_ids": ids[order]}
    interleaved = answers(fit(make(), rows, **keywords), rows, **keywords)
    assert_same(interleaved, {name: values[order] for name, values in expected.items()}, 1e-9)
    assert_same(answers(model, pieces[1]), {n: v[1:21] for n, v in expected.items()}, 1e-9)


def test_gaps_at_the_ends_and_data_far_from_the_training_data(name, model):
    table = frame(waves(80, seed=1))
    table.iloc[:12] = table.iloc[-12:] = np.nan
    found = assert_usable(model, table)
    far = assert_usable(model, table + 30)
    assert far["score_samples"].sum() < found["score_samples"].sum()
    if name == "hmm":
        assert found["smooth"][[0, -1]].max() < np.median(found["smooth"].max(axis=1))
        return
    width = np.subtract(*model.predict_interval(table)[::-1]).mean(axis=1)
    assert width[[0, -1]].min() > np.median(width[12:-12])
    if name in IMPUTERS:
        assert np.subtract(*model.predict_interval(table + 30)[::-1])[-1].mean() > width[-1]


def test_infinity_is_refused(make, model):
    table = TABLE.copy()
    table.iloc[5, 1] = -np.inf
    for call in (make().fit, model.transform, model.score):
        with pytest.raises(ValueError, match="infinity in column 'b', row 5"):
            call(table)


@pytest.mark.parametrize("name", ["kalman", "hmm", "jump", "linear"])
def test_the_size_of_a_pickle_does_not_follow_the_rows(name, make):
    options = {"lags": 3} if name == "linear" else {"max_iter": 1, "n_init": 1}
    small, large = (pickle.dumps(fit(make(**options), waves(n))) for n in (1000, 100_000))
    assert len(large) < len(small) + 100
