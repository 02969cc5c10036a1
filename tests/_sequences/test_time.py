import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from skstate._sequences.schema import learn_schema
from skstate._sequences.source import gather
from skstate._sequences.table import read_table


def read(X, sequence_ids=None, **options):
    source = gather(X)
    return read_table(source, learn_schema(source, **options), sequence_ids)


def steps_of(index, **options):
    table = read(pd.DataFrame({"a": np.arange(len(index), dtype=float)}, index=index), **options)
    return table.layout.rows(np.arange(len(table.packed)), blank=-1), table.layout.clock


def sessions(n_days, tz=None):
    """Seven hourly bars on each weekday, from a week before New York's clocks change."""
    openings = pd.bdate_range("2024-03-04", periods=n_days) + pd.Timedelta("570min")
    bars = openings.repeat(7) + pd.to_timedelta(np.tile(np.arange(7), n_days), "h")
    return bars.tz_localize(tz)


KEPT = np.delete(np.arange(60), [3, 10, 11, 12, 30, 41, 42])
INDEXES = {
    "1h": pd.date_range("2021-01-01", periods=60, freq="h"),
    "10ms": pd.date_range("2021-01-01", periods=60, freq="10ms"),
    "1D": pd.date_range("2021-03-01", periods=60, freq="D", tz="Europe/Paris"),
    "30min": pd.date_range("2021-10-30 12:00", periods=60, freq="30min", tz="Europe/Paris"),
    "2h": pd.date_range("2021-03-26 01:00", periods=60, freq="2h").tz_localize("Europe/Paris"),
    "3h": pd.date_range("2021-03-26", periods=60, freq="3h", tz="Europe/Paris"),
    "4h": pd.date_range("2021-03-26 01:00", periods=60, freq="4h").tz_localize("Europe/Paris"),
    "1B": pd.bdate_range("2021-01-01", periods=60),
    "1W": pd.date_range("2021-01-01", periods=60, freq="W"),
    "4W": pd.date_range("2021-01-01", periods=60, freq="28D"),
    "30D": pd.date_range("2021-01-01", periods=60, freq="30D"),
    "1MS": pd.date_range("2021-01-01", periods=60, freq="MS"),
    "1MS at month ends": pd.date_range("2021-01-01", periods=60, freq="ME"),
    "1MS at business month ends": pd.date_range("2021-01-01", periods=60, freq="BME"),
    "3MS": pd.period_range("1990Q1", periods=60, freq="Q"),
    "12MS": pd.DatetimeIndex(np.arange("1500", "1560", dtype="M8[Y]").astype("M8[s]")),
    "5s": pd.timedelta_range(0, periods=60, freq="5s"),
    "1D as objects": pd.Index(
        [datetime.date(2021, 1, 1) + datetime.timedelta(d) for d in range(60)]
    ),
}


@pytest.mark.parametrize("name", INDEXES)
def test_absent_stamps_are_steps_in_any_row_order(name):
    rows = np.random.default_rng(0).permutation(KEPT)
    steps, clock = steps_of(INDEXES[name][rows])
    assert_array_equal(steps, rows)
    assert clock.describe() == name.split()[0]
    assert_array_equal(steps_of(INDEXES[name][rows], time_step=clock.describe())[0], rows)


@pytest.mark.parametrize("name", ["1h", "1D", "1B", "1MS"])
def test_stamps_off_by_a_second(name):
    jitter = pd.to_timedelta(np.random.default_rng(0).integers(-1, 2, 60), unit="s")
    assert_array_equal(steps_of((INDEXES[name] + jitter)[KEPT])[0], KEPT)


def test_jitter_does_not_miscount_a_long_hole():
    kept = np.r_[:300, 1200:1500]
    seconds = 60 * kept + np.random.default_rng(0).uniform(-4, 4, 600)
    assert_array_equal(steps_of(pd.to_timedelta(seconds, unit="s"))[0], kept)


def test_the_step_is_found_when_most_rows_are_absent():
    kept = np.flatnonzero(np.random.default_rng(0).random(2000) < 0.25)
    assert_array_equal(steps_of(pd.to_datetime(kept, unit="h"))[0], kept - kept[0])


def test_one_absent_weekend_is_an_outage():
    assert steps_of(pd.bdate_range("2021-01-04", periods=10))[1].describe() == "1D"


def test_a_very_long_hole_starts_a_sequence_and_takes_no_room():
    index = pd.to_datetime(np.r_[:5, 10**9 : 10**9 + 5], unit="s")
    table = read(pd.DataFrame({"a": np.ones(10)}, index=index))
    assert_array_equal(table.packed.bounds, [0, 5, 10])
    assert_array_equal(table.layout.last, [1])


@pytest.mark.parametrize(
    "step", ["30min", pd.Timedelta("30min"), np.timedelta64(30, "m"), pd.offsets.Minute(30)]
)
def test_an_explicit_step(step):
    assert_array_equal(steps_of(INDEXES["1h"][:3], time_step=step)[0], [0, 2, 4])


def test_without_a_step_rows_are_only_sorted():
    index = pd.to_datetime([50, 0, 7, 7], unit="s")
    assert_array_equal(steps_of(index, time_step=None)[0], [3, 0, 1, 2])


@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.parametrize(
    "stamps",
    [
        [2001, 2002, 2005, 2006],
        [0.1, 0.2, 0.5, 0.6],
        ["2021-01-01", "2021-01-02", "2021-01-05", "2021-01-06"],
        [
            "2021-03-28T00:00Z",
            "2021-03-28T03:00+02:00",
            "2021-03-27T23:30-04:30",
            "2021-03-28T05:00Z",
        ],
        [datetime.date(2021, 1, day) for day in (1, 2, 5, 6)],
        [datetime.datetime(2021, 1, 1, hour, tzinfo=datetime.UTC) for hour in (1, 2, 5, 6)],
        [datetime.timedelta(minutes=minute) for minute in (1, 2, 5, 6)],
    ],
)
def test_a_time_column(library, stamps):
    table = read(library.DataFrame({"a": [1.0, 2, 3, 4], "t": stamps}), time_column="t")
    assert_array_equal(table.packed.values[:, 0], [1, 2, np.nan, np.nan, 3, 4])


def test_a_clock_change_in_polars():
    X = pl.from_pandas(pd.DataFrame({"t": INDEXES["2h"], "a": 1.0}))
    assert len(read(X, time_column="t").packed) == 60


@pytest.mark.parametrize(
    ("index", "options", "message"),
    [
        (INDEXES["1h"][[0, 1, 1, 2]], {}, r"2021-01-01 01.*id_column.*regularize.*time_step=None"),
        (pd.to_datetime([0, 10, 20, 34, 41, 59], unit="s"), {}, r"00:00:\d\d to.*time_step=None"),
        (pd.to_datetime([*range(0, 600, 10), 101], unit="s"), {}, "regular step of 10s"),
        (INDEXES["1h"].insert(2, pd.NaT), {}, "Row 2 has values"),
        (INDEXES["1h"], {"time_step": 3}, "does not apply"),
        (INDEXES["1h"], {"time_step": "hourly"}, "time_step must be"),
        (INDEXES["1D"], {"time_step": "B"}, "weekend"),
        (pd.MultiIndex.from_product([INDEXES["1h"], ["x", "y"]]), {}, "swaplevel"),
    ],
)
def test_bad_time_is_refused(index, options, message):
    with pytest.raises(ValueError, match=message):
        steps_of(index, **options)


def test_ambiguous_dates_are_refused():
    with pytest.raises(ValueError, match=r"'t'.*01/02/2021.*to_datetime"):
        read(pd.DataFrame({"a": [1, 2], "t": ["01/02/2021", "02/02/2021"]}), time_column="t")


def test_an_index_of_unparsed_dates_is_reported():
    with pytest.warns(UserWarning, match="dates as text.*parse_dates"):
        steps_of(INDEXES["1h"].astype(str))


def test_a_step_far_too_fine_is_refused_before_allocating(monkeypatch):
    monkeypatch.setattr("os.sysconf", lambda name: 1000)
    with pytest.raises(MemoryError, match=r"GiB.*time_step"):
        steps_of(INDEXES["1h"], time_step="4s")


def test_stamps_rounded_to_milliseconds():
    kept = np.r_[:200, 207:300, 400:900]
    table = read(pd.DataFrame({"t": (kept / 120).round(3), "a": 1.0}), time_column="t")
    assert_array_equal(table.layout.steps, kept)


def test_dates_outside_numbered_stations_are_reported():
    with pytest.warns(UserWarning, match="swaplevel"):
        steps_of(pd.MultiIndex.from_product([INDEXES["1h"], [101, 102]]))
