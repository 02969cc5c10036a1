"""Every Display reads time and sequences alike, so the simplest ones stand for the others."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.dates import date2num
from numpy.testing import assert_allclose, assert_array_equal

from skstate import KalmanImputer, PairwiseKalman
from skstate.plotting import GapDisplay, StateDisplay

from .drawn import spans, ticks


def known(**params):
    return PairwiseKalman.from_correlations(0.9, 0.6, 0.2, 0.55, **params)


def test_gaps_are_bars_at_the_users_dates(table):
    display = GapDisplay.from_table(table.sample(frac=1, random_state=0))
    assert spans(display.bars_[0]) == []
    expected = date2num(table.index)[[[50, 60], [100, 101], [103, 104]]]
    assert_allclose(spans(display.bars_[1]), expected, rtol=1e-12)
    assert ticks(display.ax_.yaxis) == ["wind", "heat"]
    assert display.ax_.get_xlabel() == "when"
    assert "Nov" in ticks(display.ax_.xaxis)


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas])
def test_markers_text_and_absent_stamps_are_gaps(table, convert):
    frame = table.fillna(-200).assign(sky=["clear"] * 239 + [None]).drop(table.index[10:13])
    display = GapDisplay.from_table(
        convert(frame.reset_index()), time_column="when", missing_values=-200
    )
    assert_array_equal(display.time, table.index)
    assert display.column_names == ["wind", "heat", "sky"]
    assert display.missing.sum(axis=0).tolist() == [3, 15, 4]


def test_an_estimator_lends_its_reading_of_the_table(table):
    marked = table.fillna(-200).reset_index()
    model = KalmanImputer(1, missing_values=-200, time_column="when").fit(marked)
    display = GapDisplay.from_estimator(model, marked, columns="heat")
    assert_array_equal(display.missing, table[["heat"]].isna())


def test_an_array_counts_steps(table):
    display = GapDisplay.from_table(table.to_numpy(), columns=[1])
    assert spans(display.bars_[0]) == [(50, 60), (100, 101), (103, 104)]
    assert (display.ax_.get_xlabel(), display.column_names) == ("step", ["column 1"])


def test_a_long_hole_is_one_gap_and_breaks_the_line():
    frame = pd.DataFrame({"t": [0, 1, 2, 10**7, 10**7 + 1], "v": 1.0})
    assert spans(GapDisplay.from_table(frame, time_column="t").bars_[0]) == [(3, 10**7)]
    line = StateDisplay.from_estimator(known(time_column="t"), frame).line_
    assert np.isnan(line.get_ydata()).tolist() == [False] * 3 + [True] + [False] * 2


@pytest.mark.parametrize("container", ["index", "column", "polars"])
def test_a_time_zone_shows_local_hours_and_never_runs_backwards(container):
    dates = pd.date_range("2021-10-30 22:00", periods=18, freq="30min", tz="Europe/Paris")
    frame = pd.DataFrame({"v": 1.0}, dates.rename("when"))
    if container != "index":
        frame = frame.reset_index()
    frame = pl.from_pandas(frame) if container == "polars" else frame
    model = known(time_column=None if container == "index" else "when")
    display = StateDisplay.from_estimator(model, frame)
    assert_array_equal(display.line_.get_xdata(), dates.tz_convert(None))
    assert display.ax_.get_xlabel() == "when (Europe/Paris)"
    assert ticks(display.ax_.xaxis)[0] == "22:00"


def test_text_with_an_offset_keeps_it():
    frame = pd.DataFrame({"t": [f"2021-01-01T0{hour}:00-05:00" for hour in range(6)], "v": 1.0})
    assert GapDisplay.from_table(frame, time_column="t").ax_.get_xlabel() == "t (UTC-05:00)"


def test_periods_and_durations():
    quarters = pd.period_range("2001Q1", periods=9, freq="Q")
    display = StateDisplay.from_estimator(known(), pd.DataFrame({"v": 1.0}, quarters))
    assert_array_equal(display.line_.get_xdata(), quarters.to_timestamp())
    elapsed = pd.to_timedelta([0, 1, 2, 4, 5], unit="h")
    display = StateDisplay.from_estimator(known(), pd.DataFrame({"v": 1.0}, elapsed))
    assert_allclose(display.line_.get_xdata(), range(6))
    assert display.ax_.get_xlabel() == "time (hours)"


@pytest.mark.parametrize("way", ["index", "id_column", "sequence_ids", "list", "cube", "keys"])
def test_one_sequence_is_chosen_by_its_label(truth, way):
    north = truth[["wind"]][:30]
    south = truth[["wind"]][30:60]
    long = pd.concat({"north": north, "south": south}, names=["site"]).sample(
        frac=1, random_state=0
    )
    model, X, options = {
        "index": (known(), long, {"sequence": "south"}),
        "id_column": (known(id_column="site"), long.reset_index("site"), {"sequence": "south"}),
        "sequence_ids": (
            known(),
            long.droplevel("site"),
            {"sequence": "south", "sequence_ids": long.index.get_level_values("site")},
        ),
        "list": (known(), [north, south], {"sequence": 1}),
        "cube": (known(), np.stack([north, south]), {"sequence": 1}),
        "keys": (known(), pd.concat({7: long}), {"sequence": (7, "south")}),
    }[way]
    line = StateDisplay.from_estimator(model, X, **options).line_
    assert_allclose(line.get_ydata(), known().predict(south)[:, 0])
    assert_array_equal(line.get_xdata(), range(30) if way == "cube" else south.index)


@pytest.mark.parametrize("label", ["2021-10-27", pd.Timestamp("2021-10-27")])
def test_a_date_can_label_a_sequence(table, label):
    frame = table.assign(day=table.index.normalize())
    display = GapDisplay.from_table(frame, id_column="day", sequence=label)
    assert_array_equal(display.time, table.loc["2021-10-27"].index)


def test_errors_name_the_choices(table):
    long = pd.concat({"north": table, "south": table})
    with pytest.raises(ValueError, match=r"2 sequences.*one of 'north', 'south'"):
        GapDisplay.from_table(long)
    with pytest.raises(ValueError, match=r"no sequence 'east'.*'north'"):
        GapDisplay.from_table(long, sequence="east")
    with pytest.raises(ValueError, match="Leave sequence out"):
        GapDisplay.from_table(table, sequence="east")
    with pytest.raises(ValueError, match=r"'rain'. Choose one of \['wind', 'heat'\]"):
        GapDisplay.from_table(table, columns=["rain"])
    with pytest.raises(ValueError, match="time_column='when'"):
        GapDisplay.from_table(table.reset_index())
