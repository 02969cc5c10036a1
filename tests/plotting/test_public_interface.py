"""The Displays read a table as its estimator does, through public names alone."""

import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skstate import DiscreteHMM, JumpFilter, KalmanImputer, PairwiseKalman
from skstate._core.base import TableEstimator
from skstate.plotting import FillDisplay, GapDisplay, InnovationDisplay, RegimeDisplay, StateDisplay
from skstate.preprocessing import RowWise

PLOTTING_MODULES = (
    "skstate.plotting",
    "skstate._core.pipelines",
    "skstate._sequences",
    "skstate.kalman._known_columns",
)


def known(**params):
    return PairwiseKalman.from_state_space(
        transition=[[0.999]],
        transition_cov=[[1.0]],
        observation=[[1.0]],
        observation_cov=[[1.0]],
        initial_mean=[0.0],
        initial_cov=[[1.0]],
        **params,
    )


@pytest.fixture
def accessed(monkeypatch):
    """The names of the attributes that plotting code asks of any estimator."""
    names = set()

    def spy(self, name):
        if sys._getframe(1).f_globals["__name__"].startswith(PLOTTING_MODULES):
            names.add(name)
        return object.__getattribute__(self, name)

    monkeypatch.setattr(TableEstimator, "__getattribute__", spy, raising=False)
    return names


def test_no_display_touches_a_private_attribute(table, truth, imputer, accessed):
    controlled = truth.assign(push=np.arange(240) % 3)
    symbols = table.assign(sky=np.where(truth.wind > 0, "clear", "grey"))
    scaled = make_pipeline(RowWise(StandardScaler()), KalmanImputer(1)).fit(table)
    kalman = [GapDisplay, StateDisplay, InnovationDisplay]
    cases = [
        (imputer, table, [GapDisplay, FillDisplay, StateDisplay]),
        (FrozenEstimator(scaled), table, [GapDisplay, FillDisplay, StateDisplay]),
        (PairwiseKalman(tol=1, control_columns="push").fit(controlled), controlled, kalman),
        (PairwiseKalman().fit(truth[["wind"]], truth.heat), truth[["wind"]], kalman),
        (known(), truth[["wind"]].to_numpy(), kalman),
        (JumpFilter(n_init=1).fit(table), table, [GapDisplay, StateDisplay, RegimeDisplay]),
        (DiscreteHMM(n_init=1, random_state=0).fit(symbols), symbols, [GapDisplay, RegimeDisplay]),
    ]
    for model, X, displays in cases:
        for display in displays:
            display.from_estimator(model, X)
    assert {"time_column", "control_columns", "symbols_"} <= accessed
    assert {name for name in accessed if name.startswith("_")} <= {"__class__"}


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas])
def test_an_empty_column_keeps_the_role_that_it_had_at_fit(table, convert):
    frame = table.assign(note="ok")[["note", "wind", "heat"]].reset_index()
    model = KalmanImputer(1, time_column="when").fit(convert(frame))
    empty_text = pd.Series([None] * 240, dtype="string")
    later = convert(frame.assign(note=np.nan, wind=empty_text))
    gaps = GapDisplay.from_estimator(model, later)
    assert gaps.column_names == ["wind", "heat"]
    assert gaps.missing.sum(axis=0).tolist() == [240, 12]
    state = StateDisplay.from_estimator(model, later, column="heat")
    assert_allclose(state.estimate, model.predict(later)[:, 1])


def test_the_time_step_is_that_of_fit(imputer, table):
    assert_array_equal(GapDisplay.from_estimator(imputer, table[::2]).time, table.index[:-1])


def test_an_array_takes_the_names_of_fit(table):
    frame = table.reset_index(drop=True).assign(t=2 * np.arange(240))
    model = KalmanImputer(1, time_column="t").fit(frame)
    with pytest.warns(UserWarning, match="feature names"):
        display = FillDisplay.from_estimator(model, frame.to_numpy(), column="heat")
    assert_array_equal(display.time, frame.t)


def test_a_table_that_does_not_fit_gets_the_models_error(imputer, table):
    with pytest.raises(ValueError, match=r"X has 2 features.*the model has 1"):
        GapDisplay.from_estimator(known(), table)
    with pytest.raises(ValueError, match="feature names should match"):
        GapDisplay.from_estimator(imputer, table[["heat", "wind"]])


def test_no_lag_reaches_across_a_long_hole():
    values = np.random.default_rng(0).normal(size=400).cumsum()
    frame = pd.DataFrame({"t": np.r_[0:200, 1500:1700], "v": values})
    model = known(time_column="t")
    errors = np.full(1700, np.nan)
    errors[frame.t] = model.innovations(frame)[:, 0]
    expected = InnovationDisplay(time=range(1700), innovations=errors).plot(kind="autocorrelation")
    display = InnovationDisplay.from_estimator(model, frame, kind="autocorrelation")
    assert_allclose(display.line_.get_ydata(), expected.line_.get_ydata())
