"""Seeded searches over shapes, masks, scales and time. CI also runs them with bounds checking."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from ..data import waves
from ..estimators import ESTIMATORS, IMPUTERS, ROUNDING, answers, assert_same, state
from .conftest import fitted

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.parametrize("name", ESTIMATORS),
]
seeded = settings(
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)

SHARED = {"observation_noise": [None, 0.1], "max_gap": [None, 2], "inference": ["smooth", "filter"]}
ANALOG = SHARED | {
    "n_neighbors": ["auto", 1, 7],
    "n_lags": ["auto", 0, 2],
    "max_states": ["auto", None, 1, 5],
    "estimate": ["mean", "mode"],
}
OPTIONS = {
    "kalman": {
        "n_components": [None, 1, 3, 7],
        "n_lags": [1, 2],
        "structure": ["pairwise", "classic"],
        "max_iter": [1],
    },
    "level": {"motion": ["velocity", "acceleration", "auto"], "time_step": ["auto", "continuous"]},
    "robust": {"motion": [None, "level", "velocity"], "max_iter": [2]},
    "hmm": {
        "n_components": [1, 2, 3, 8, 9, 33],
        "emission": ["auto", "gaussian", "diagonal"],
        "max_iter": [1],
    },
    "jump": {
        "n_regimes": [1, 2, 3],
        "n_lags": [0, 1, 3],
        "max_sojourn": [None, 3],
        "pair_dependent": [False, True],
        "max_iter": [1],
    },
    "linear": SHARED | {"lags": ["auto", 1, [2, 9]]},
    "refined": ANALOG,
    "paper": ANALOG,
}
# What an estimator may say of data that is too little to learn from.
REFUSALS = ("Every cell of X is missing", "The longest sequence has", "Every sequence has only 1")


@st.composite
def sequences(draw, n_columns):
    lengths = draw(st.lists(st.sampled_from([1, 2, 3, 7, 8, 9, 30, 70]), min_size=1, max_size=3))
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    shape = (sum(lengths), n_columns)
    rows = draw(
        st.sampled_from(
            [
                rng.normal(size=shape),
                rng.normal(size=shape).cumsum(axis=0),
                rng.integers(3, size=shape) * 1.0,
                np.tile(waves(shape[0], noise=0.01), 3)[:, :n_columns],
                np.ones(shape),
            ]
        )
    )
    missing_fractions = st.sampled_from([0, 0, 0.2, 0.6, 0.95])
    for size in (shape, (shape[0], 1), (1, n_columns)):  # cells, rows and columns
        fraction = draw(missing_fractions)
        if size != shape:
            fraction /= 2
        rows = np.where(rng.random(size) < fraction, np.nan, rows)
    return np.split(rows, np.cumsum(lengths)[:-1])


def check_inference(name, model, pieces, scale):
    found = answers(model, pieces)
    rows = np.vstack(pieces)
    assert not any(np.isnan(values).any() for values in found.values())
    assert np.isfinite(found["smooth"]).all()
    ends = np.cumsum([len(piece) for piece in pieces]) - 1
    unit = 1 if name == "hmm" else scale
    if name != "robust":  # whose filter and smoother are two approximations
        assert_allclose(found["filter"][ends], found["smooth"][ends], rtol=1e-4, atol=1e-4 * unit)
    stream = model.stream()
    updates = [state(stream.update(row)) for row in pieces[0][:9]]
    assert_allclose(updates, found["filter"][: len(updates)], rtol=1e-5, atol=1e-5 * unit)
    assert np.isfinite(np.hstack(model.sample_posterior(pieces, 2, random_state=0))).all()
    assert len(model.forecast(pieces, 2).observation_mean) == len(pieces)
    assert len(model.sample(3, random_state=0)[0]) == 3
    if name in IMPUTERS:
        assert_array_equal(
            np.vstack(model.transform(pieces))[~np.isnan(rows)], rows[~np.isnan(rows)]
        )
    elif name in ("hmm", "jump"):
        assert [len(path) for path in model.decode(pieces)] == [len(piece) for piece in pieces]


@seeded
@given(st.data())
def test_any_table_is_learnt_or_refused_by_name(name, data):
    n_columns = data.draw(st.sampled_from([1, 2, 3, 9]))
    scale = data.draw(st.sampled_from([1, 1e-12, 1e12]))
    shift = data.draw(st.sampled_from([0, 1e4]))
    training, new = (
        [(piece + shift) * scale for piece in data.draw(sequences(n_columns))] for _ in range(2)
    )
    options = data.draw(
        st.fixed_dictionaries({k: st.sampled_from(v) for k, v in OPTIONS[name].items()})
    )
    if options.get("observation_noise"):
        options["observation_noise"] *= scale**2
    try:
        model = ESTIMATORS[name](**options).fit(training)
    except ValueError as error:
        if not str(error).startswith(REFUSALS):
            raise
        return
    check_inference(name, model, training, scale)
    check_inference(name, model, new, scale)
    if not np.isnan(np.vstack(new)).any():
        assert not np.isnan(model.score(new))


@seeded
@given(sequences(3), st.sampled_from([1e-300, 1e-30, 1, 1e30, 1e150, 1e300]))
def test_data_on_any_scale_meets_a_fitted_model(name, pieces, scale):
    tables = [pd.DataFrame(piece * scale, columns=list("abc")) for piece in pieces]
    if name in ("kalman", "level") and scale == 1e300 and not np.isnan(np.vstack(pieces)).all():
        assert not np.isnan(fitted(name).score(tables))  # too unlikely for a float, at worst
        return
    estimate = fitted(name).smooth(tables)
    assert not np.isnan(estimate.log_likelihood)
    assert np.isfinite(state(estimate)).all()


@settings(seeded, max_examples=12)
@given(
    st.sampled_from(["250ms", "10min", "h", "D", "B", "W", "MS", "QS"]),
    st.sampled_from([None, "UTC", "Europe/Paris", "Australia/Lord_Howe"]),
    st.integers(0, 365),
    st.sets(st.integers(1, 38), max_size=8),
    st.permutations(range(40)),
)
def test_stamped_rows_in_any_order_equal_the_plain_array(name, step, zone, day, dropped, order):
    start = pd.Timestamp("2020-01-01 12:00") + pd.Timedelta(days=day)
    rows = waves(40)[:, :2]
    rows[sorted(dropped)] = np.nan
    kept = [row for row in order if row not in dropped]
    table = pd.DataFrame(rows, pd.date_range(start, periods=40, freq=step, tz=zone)).iloc[kept]
    options = {} if name in IMPUTERS else {"max_iter": 1}
    expected = answers(ESTIMATORS[name](**options).fit(rows), rows)
    found = answers(ESTIMATORS[name](**options).fit(table), table)
    assert_same(found, {key: values[kept] for key, values in expected.items()}, ROUNDING[name])
