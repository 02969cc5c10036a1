"""What today's format holds, and that any parameter or label survives it."""

import copy
import datetime
import io
import pickle
import sys
from decimal import Decimal

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import skstate
from skstate import DiscreteHMM, KalmanImputer, PairwiseKalman
from skstate._saving import records
from skstate._saving.codec import TAG

from ..data import frame, gappy, long_frame, waves
from ..estimators import ESTIMATORS, fit
from ..saved_models import (
    N_STREAMED,
    WAYS,
    answers,
    as_table,
    dump,
    fitted_models,
    load,
    rows_of,
    staged_models,
)


@pytest.fixture(scope="module")
def fresh():
    """Each model with its input and a stream that has begun."""
    named = [*fitted_models(), *staged_models()]
    cases = [(model, as_table(name, values)) for name, model, values in named]
    table = long_frame([gappy(waves(60, seed)) for seed in range(2)])
    cases += [(fit(make(), table), table[:40]) for make in ESTIMATORS.values()]
    found = []
    for model, X in cases:
        stream = model.stream()
        for row in rows_of(X)[:N_STREAMED]:
            stream.update(row)
        found.append((model, X, stream))
    return found


def round_trip(thing, way, folder):
    dump(thing, way, folder / way)
    return load(way, folder / way)


@pytest.mark.parametrize("way", WAYS)
def test_models_and_streams_come_back_exactly(way, fresh, tmp_path):
    for model, X, stream in fresh:
        opened, resumed = round_trip((model, stream), way, tmp_path)
        assert vars(opened).keys() == vars(model).keys()
        expected = answers(model, X)
        for name, found in answers(opened, X).items():
            assert_array_equal(found, expected[name], err_msg=name)
        row = rows_of(X)[N_STREAMED]
        assert (
            resumed.update(row).log_likelihood == copy.deepcopy(stream).update(row).log_likelihood
        )


def test_a_pickle_names_public_classes_only(fresh):
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            named.add((module, name))
            return super().find_class(module, name)

    Recorder(io.BytesIO(pickle.dumps([(model, stream) for model, _, stream in fresh]))).load()
    ours = {(module, name) for module, name in named if not module.startswith("numpy")}
    estimators = [
        "AnalogHMMImputer",
        "KalmanImputer",
        "PairwiseKalman",
        "JumpFilter",
        "DiscreteHMM",
    ]
    callers = {("tests.custom_emission", "Exponential")}
    assert ours - callers == {("skstate", name) for name in [*estimators, "Stream"]}


def test_every_public_name_belongs_to_a_public_module():
    modules = [module for name, module in sys.modules.items() if name.startswith("skstate")]
    for module in modules:
        if "._" not in module.__name__:
            things = [getattr(module, name) for name in getattr(module, "__all__", [])]
            assert not [t for t in things if callable(t) and "._" in t.__module__]


def test_using_a_model_adds_nothing_to_its_file():
    X = gappy(waves(100))
    for make in ESTIMATORS.values():
        model = pickle.loads(pickle.dumps(fit(make(), X)))
        before = pickle.dumps(model)
        answers(model, X)
        model.stream().update(X[0])
        assert pickle.dumps(model) == before


def test_a_stream_holds_its_catalog_once(tmp_path):
    model = ESTIMATORS["refined"]().fit(gappy(waves(1000)))
    sizes = []
    for thing in (model, model.stream()):
        joblib.dump(thing, tmp_path / "file")
        sizes.append((tmp_path / "file").stat().st_size)
    assert sizes[1] < 1.2 * sizes[0]


def test_a_private_class_may_move(monkeypatch):
    X = gappy(waves(100))
    model = KalmanImputer().fit(X)
    saved = pickle.dumps(model)
    moved = type("Moved", (records.CLASSES["scaling"],), {})
    monkeypatch.setitem(records.CLASSES, "scaling", moved)
    opened = pickle.loads(saved)
    assert type(opened._scaler.scaling) is moved
    assert_array_equal(opened.transform(X), model.transform(X))


def test_an_unknown_tag_asks_for_an_upgrade():
    state = KalmanImputer().__getstate__() | {"_later": {TAG: "from_the_future"}}
    with pytest.raises(ValueError, match=r"from_the_future.*Upgrade skstate"):
        KalmanImputer().__setstate__(state)


TABLE = frame(gappy(waves(80)))
NESTED = TABLE.set_axis(pd.MultiIndex.from_tuples([("p", 1), ("p", 2), ("q", 1)]), axis=1)
DATED = TABLE.set_axis(pd.date_range("2020", periods=3), axis=1)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("model", "X"),
    [
        (KalmanImputer(time_step=pd.Timedelta("1h")), TABLE),
        (KalmanImputer(missing_values=pd.NA), TABLE.astype("Float64")),
        (KalmanImputer(min_value=TABLE.min() + 0.5, observation_noise=TABLE.cov() / 50), TABLE),
        (KalmanImputer(max_value=NESTED.max() - 0.5), NESTED),
        (KalmanImputer(), DATED),
        (DiscreteHMM(n_init=1, max_iter=3, random_state=0), NESTED),
        (PairwiseKalman(time_step=pd.offsets.Hour(), max_iter=3), NESTED),
    ],
)
def test_pandas_parameters_and_labels(model, X, way, tmp_path):
    opened = round_trip(fit(model, X), way, tmp_path)
    assert_array_equal(opened.transform(X), model.transform(X))
    assert repr(opened) == repr(model)
    assert repr(opened._schema.names) == repr(model._schema.names)
    assert_array_equal(fit(opened, X).transform(X), model.transform(X))


VALUES = [
    pd.NA,
    pd.Timedelta(1, "ns"),
    pd.Timestamp("2020-01-01 00:00:00.000000001"),
    pd.Period("2020Q2"),
    pd.Interval(0, 1.5, "left"),
    pd.offsets.BusinessDay(2),
    pd.offsets.CustomBusinessDay(weekmask="Sun Mon", holidays=["2020-01-05"]),
    pd.Index([("a", 1), "b"], name="mixed", tupleize_cols=False),
    pd.Series([1, None], ["a", "b"], "Int64", "name"),
    NESTED.min(),
    NESTED.cov(),
    pl.Series("s", [1.5, None], pl.Float32),
    pl.DataFrame({"a": [1], "b": ["x"]}),
    {("a", 1): 2, None: 3, True: 4, 2.5: 5},
    {TAG: "a caller's own key"},
    np.array([[("a", 1), None], [2, "b"]], object),
    {"transition"},
    frozenset([1]),
    range(1, 9, 2),
    datetime.timedelta(1, 2, 3),
    datetime.date(2020, 1, 2),
    datetime.datetime(2020, 1, 2, 3),
    datetime.time(9, 30),
    Decimal("1.10"),
]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("value", VALUES, ids=lambda value: type(value).__name__)
def test_any_such_value_comes_back_as_it_was(value, way, tmp_path):
    opened = round_trip(skstate.KalmanImputer(value), way, tmp_path).lags
    assert type(opened) is type(value)
    assert repr(opened) == repr(value)
    if isinstance(value, pd.offsets.BaseOffset):
        assert opened == value


def test_a_pandas_object_without_a_plain_form_still_pickles():
    value = pd.Series(pd.Categorical(["b"], ["b", "a"], ordered=True))
    assert pickle.loads(pickle.dumps(KalmanImputer(value))).lags.dtype == value.dtype
