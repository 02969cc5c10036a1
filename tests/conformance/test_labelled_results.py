"""Frames of estimates and intervals, summaries, and the plot of a forecast."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import skops.io
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError

from skstate import AnalogHMMImputer, DiscreteHMM, JumpFilter, KalmanImputer, PairwiseKalman
from skstate.plotting import ForecastDisplay

from ..data import frame, gappy, long_frame, rmse, waves
from ..estimators import fit, flat
from .conftest import TABLE

ZONED = TABLE[:60].tz_localize("Europe/Paris")
LONG = long_frame([gappy(waves(40, seed)) for seed in range(2)]).tz_localize("Asia/Tokyo", level=1)


def assert_holds(found, estimate):
    """``found`` has the columns of an estimate's frame that are no keys."""
    expected = (
        [] if estimate.mean is None else [np.dstack([flat(estimate.mean), flat(estimate.std)])]
    )
    expected += [flat(each) for each in (estimate.proba, estimate.weights) if each is not None]
    assert_array_equal(found, np.hstack([each.reshape(len(found), -1) for each in expected]))


def test_an_estimate_has_the_index_and_the_names(model, name):
    shuffled = ZONED.sample(frac=1, random_state=0)
    estimate = model.smooth(shuffled)
    found = estimate.to_frame()
    assert found.index.equals(shuffled.index)
    assert_holds(found, estimate)
    assert list(found)[:2] == (["proba_0", "proba_1"] if name == "hmm" else ["a", "a_std"])
    if name != "hmm":
        bounds = model.predict_interval(shuffled, as_frame=True)
        for bound, values in zip(bounds, model.predict_interval(shuffled), strict=True):
            pd.testing.assert_frame_equal(bound, pd.DataFrame(values, shuffled.index, [*"abc"]))


def test_keys_come_back_in_every_container_and_through_saving(make):
    table = LONG.reset_index()
    model = fit(make(id_column="site", time_column="date"), table)
    for given in [table, pl.from_pandas(table), LONG]:
        model = fit(model, given) if given is LONG else model
        estimate = model.filter(given)
        found = estimate.to_frame()
        assert type(found) is type(given)
        if given is LONG:
            assert found.index.equals(LONG.index)
        else:
            assert found[["site", "date"]].equals(given[["site", "date"]])
            assert_holds(found.to_numpy()[:, 2:].astype(float), estimate)
        saved = skops.io.dumps(estimate)
        opened = skops.io.loads(saved, trusted=skops.io.get_untrusted_types(data=saved))
        assert pickle.loads(pickle.dumps(opened)).to_frame().equals(found)


def test_the_items_of_a_list_and_a_row_of_a_stream(model):
    estimate = model.filter([TABLE[:3], TABLE[5:7]])
    found = estimate.to_frame()
    assert found.pop("sequence").tolist() == [0, 0, 0, 1, 1]
    assert_holds(found, estimate)
    assert_allclose(model.stream().update(TABLE[:1]).to_frame(), found[:1], atol=1e-8)


def test_an_estimate_does_not_follow_later_changes_to_the_table():
    table = LONG.reset_index()
    estimate = KalmanImputer(1, id_column="site", time_column="date").fit(table).smooth(table)
    table.loc[0, "site"] = "changed"
    assert estimate.to_frame()["site"][0] == "s0"


def test_states_are_named_after_y_and_categories_keep_their_labels():
    model = PairwiseKalman().fit(ZONED[["a"]].ffill().bfill(), pd.Series(waves(60)[:, 0], name="a"))
    assert list(model.predict_interval(ZONED[["a"]], as_frame=True)[0]) == ["a"]
    table = frame(waves(100)).assign(sky=lambda rows: np.where(rows.a > 0, "clear", "grey"))
    imputer = KalmanImputer(1, column_types={"sky": "category"}).fit(table)
    assert imputer.smooth(table).to_frame()["sky"].tolist() == table["sky"].tolist()


def test_a_summary_names_the_columns_and_keeps_them_text(make):
    name = "<script>&flow"
    with pytest.raises(NotFittedError):
        make().summary()
    summary = fit(make(), ZONED.rename(columns={"a": name})).summary()
    assert name in str(summary)
    assert summary.facts["Training rows"] == "60"
    assert "<script>" not in summary._repr_html_()
    assert "&lt;script&gt;&amp;flow" in summary._repr_html_()


@pytest.mark.parametrize("imputer", [KalmanImputer, AnalogHMMImputer])
def test_an_imputers_summary_tells_its_error_on_new_gaps(imputer):
    rng = np.random.default_rng(0)
    truth = np.column_stack([100 * waves(2000)[:, :2], rng.poisson(3, 2000)])
    table = frame(gappy(truth, 0.2))
    model = imputer().fit(table)
    columns = pd.DataFrame(model.summary().tables["Columns"]).set_index("column")
    assert columns["type"].tolist() == ["real", "real", "count"]
    assert_allclose(columns["missing share"], table.isna().mean())
    fills = {
        "RMSE": model.transform(table),
        "RMSE of interpolation": table.interpolate().bfill().to_numpy(),
    }
    for heading, filled in fills.items():
        for place, name in enumerate("abc"):
            gaps = table[name].isna()
            error = rmse(filled[gaps, place], truth[gaps, place])
            # The hidden cells lengthen the gaps, which costs interpolation most.
            assert 0.8 < columns.loc[name, heading] / error < 1.6


def test_a_summary_says_when_the_analog_is_left_out():
    noise = AnalogHMMImputer().fit(np.random.default_rng(0).normal(size=(600, 2)))
    assert noise.summary().facts["Analog"].startswith("left out")


def test_a_summary_has_the_parameters_durations_and_criteria():
    table = frame(waves(200)).assign(sky=lambda rows: np.where(rows.a > 0, "clear", "grey"))
    hmm = fit(DiscreteHMM(transition_columns=["c"], n_mixtures=2, random_state=0), table)
    summary = hmm.summary(table)
    assert summary.facts["BIC"] == hmm.bic(table)
    states = pd.DataFrame(summary.tables["States"]).set_index("")
    assert_array_equal(states.loc["mean duration"], hmm.durations_)
    assert_array_equal(states.loc["means[component 1, b]"], hmm.params_["means"][:, 1, 1])
    assert_array_equal(states.loc["probability[sky = grey]"], hmm.params_["emission"][:, 1])

    jump = JumpFilter.from_params(
        start=[1, 0],
        transition=[[0.5, 0.5], [1, 0]],
        sojourn=[[0, 0, 1], [0.5, 0.5, 0]],
        observation_offset=[0, 1],
        observation_feedback=[[[0.1, 0.2]], [[0.3, 0.4]]],
        observation_cov=[4, 9],
    )
    tables = {
        name: pd.DataFrame(each).set_index("") for name, each in jump.summary().tables.items()
    }
    assert_allclose(tables["Regimes"], [[0.8, 0.2], [6, 1.5]])
    assert_allclose(tables["Equations"].loc["observation_feedback[0, 0 lag 2]"], [0.2, 0.4])
    assert_allclose(tables["Equations"].loc["observation_std[0]"], [2, 3])


def test_a_forecast_is_plotted_after_the_last_rows_on_their_dates(model):
    ax = Figure().subplots()
    display = ForecastDisplay.from_estimator(
        model,
        [TABLE[:9].tz_localize("Europe/Paris"), ZONED],
        4,
        column="b",
        n_past=6,
        sequence=1,
        ax=ax,
    )
    forecast = model.forecast(ZONED, 4)
    assert list(display.time) == [*ZONED.index[-6:], *forecast.to_frame().index]
    assert_array_equal(display.observed_line_.get_ydata()[:6], ZONED["b"][-6:])
    assert_allclose(display.line_.get_ydata()[6:], forecast.observation_mean[:, 1], atol=1e-8)
    assert_allclose(display.lower[6:], forecast.quantile(0.05)[:, 1], atol=1e-6)


def test_a_forecast_is_plotted_in_continuous_time():
    table = pd.DataFrame({"t": np.arange(30) ** 1.5, "level": waves(30)[:, 0]})
    model = PairwiseKalman(motion="level", time_column="t", time_step="continuous").fit(table)
    display = ForecastDisplay.from_estimator(model, table, times=[200, 250], ax=Figure().subplots())
    assert_array_equal(display.time, [*table["t"], 200, 250])
