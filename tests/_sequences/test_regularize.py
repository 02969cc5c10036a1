import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from skstate.preprocessing import regularize

from .test_time import INDEXES, KEPT

HOURS = pd.date_range("2021-01-01", periods=4, freq="h")
BIG = 2**60 + 1


@pytest.mark.parametrize("name", [name for name in INDEXES if "objects" not in name])
def test_dropped_repeated_and_shuffled_rows(name):
    clean = pd.DataFrame({"a": np.random.default_rng(0).normal(size=60)}, INDEXES[name])
    log = clean.iloc[np.r_[KEPT, KEPT[::2], KEPT[::3]]].sample(frac=1, random_state=0)
    expected = clean.iloc[KEPT].reindex(clean.index)
    assert_frame_equal(regularize(log), expected, check_exact=True, check_freq=False)
    assert_frame_equal(regularize(expected), expected, check_exact=True, check_freq=False)


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [("1h", -1, 1), ("1h", 0, 90), ("1h", -700, 700), ("30min", -60, 60), ("4h", -60, 60)]
    + [(name, -30, 30) for name in ("1D", "1B", "1W", "1MS", "1MS at month ends")],
)
@pytest.mark.parametrize("seed", range(3))
def test_jittered_stamps_return_to_their_beat(name, low, high, seed):
    index = INDEXES[name]
    jitter = pd.to_timedelta(np.random.default_rng(seed).uniform(low, high, 60), "s")
    grid = regularize(pd.DataFrame({"a": np.arange(60.0)}, index + jitter).iloc[KEPT])
    assert list(grid.index) == list(index)
    assert_array_equal(grid.a.iloc[KEPT], KEPT)


def test_rows_sent_again_a_moment_later_are_merged_but_bursts_are_not():
    index = INDEXES["1h"]
    grid = regularize(pd.DataFrame({"a": 1.0}, index.append(index[::2] + pd.Timedelta("2s"))))
    assert list(grid.index) == list(index)
    bursts = pd.to_datetime([60 * minute + s for minute in range(9) for s in range(4)], unit="s")
    assert regularize(pd.DataFrame({"a": 1.0}, bursts)).a.count() == len(bursts)


def test_a_logger_that_restarts_half_a_step_off_loses_no_row():
    seconds = np.r_[0:6000:60, 7230:12000:60] + np.random.default_rng(0).uniform(-2, 2, 180)
    grid = regularize(pd.DataFrame({"a": 1.0}, pd.to_datetime(seconds, unit="s")), "1min")
    assert grid.a.count() == 180


@pytest.mark.parametrize("aggregate", ["mean", "median", "sum", "min", "max", "first", "last"])
@pytest.mark.parametrize("step", ["10min", "3h", "1D"])
def test_events_are_binned_as_by_resample(aggregate, step):
    rng = np.random.default_rng(0)
    index = pd.to_datetime(1616700000 + np.sort(rng.uniform(0, 4e5, 300)), unit="s", utc=True)
    log = pd.DataFrame({"a": rng.normal(size=300)}, index.tz_convert("Europe/Paris"))
    log.iloc[::7] = np.nan
    bins = log.resample(step)
    expected = bins.agg(aggregate).where(bins.count() > 0)
    assert_frame_equal(regularize(log, step, aggregate=aggregate), expected, check_freq=False)


def test_each_sequence_keeps_its_own_span_and_beat():
    late = HOURS + pd.Timedelta("20min")
    times = [late[3], HOURS[0], late[1], HOURS[1], HOURS[3]]
    log = pd.DataFrame({"id": [*"babaa"], "t": times, "v": [1.0, 2, 3, 4, 5]})
    values = [3, np.nan, 1, 2, 4, np.nan, 5]
    expected = pd.DataFrame({"id": [*"bbbaaaa"], "t": [*late[1:], *HOURS], "v": values})
    keys = {"id_column": "id", "time_column": "t"}
    assert_frame_equal(regularize(log, **keys), expected)
    for levels, options in [(["id", "t"], {}), (["t", "id"], keys), ("id", keys), ("t", keys)]:
        assert_frame_equal(regularize(log.set_index(levels), **options), expected.set_index(levels))
    assert regularize(pl.from_pandas(log), **keys).equals(pl.from_pandas(expected))
    pieces = regularize([rows for _, rows in log.groupby("id")], time_column="t")
    assert_frame_equal(pieces[1][["t", "v"]], expected[["t", "v"]][:3])


MIXED = {
    "t": list(HOURS[[0, 1, 1, 1, 3]].to_pydatetime()),
    "big": [BIG, BIG, BIG + 2, None, BIG + 4],
    "count": [1, 1, 2, None, 7],
    "real": [0.1, 0.1, 0.1, 0.1, 0.3],
    "money": [Decimal("0.10"), Decimal("1.10"), Decimal("1.30"), None, Decimal("9" * 20 + ".01")],
    "flag": [True, True, False, None, True],
    "text": ["a", "b", "c", None, "d"],
}
MERGED = {
    "t": list(HOURS.to_pydatetime()),
    "big": [BIG, BIG + 1, None, BIG + 4],
    "count": [1, 1.5, None, 7],
    "real": [0.1, 0.1, None, 0.3],
    "money": [Decimal("0.10"), Decimal("1.20"), None, MIXED["money"][-1]],
    "flag": [True, False, None, True],
    "text": ["a", "c", None, "d"],
    "label": ["a", "c", None, "d"],
}
ARROW = pa.table(MIXED | {"label": pa.array(MIXED["text"]).dictionary_encode()})
NULLABLE = {pa.int64(): pd.Int64Dtype(), pa.bool_(): pd.BooleanDtype()}


@pytest.mark.parametrize(
    "convert",
    [
        lambda table: table,
        pl.from_arrow,
        lambda table: table.to_pandas(types_mapper=NULLABLE.get),
        lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
    ],
    ids=["arrow", "polars", "pandas", "pandas on arrow"],
)
def test_columns_keep_their_digits_and_dtypes(convert):
    log = convert(ARROW)
    grid = regularize(log, time_column="t")
    assert type(grid) is type(log)
    before, after = (
        each.to_arrow() if isinstance(each, pl.DataFrame) else pa.table(each)
        for each in (log, grid)
    )
    assert after.to_pydict() == MERGED
    assert after.drop(["count"]).schema.types == before.drop(["count"]).schema.types


def test_plain_integers_and_booleans_become_nullable_only_if_they_must():
    log = pd.DataFrame({"n": [BIG, 2, 3], "on": [True, False, True]}, HOURS[:3])
    assert_frame_equal(regularize(log), log, check_freq=False)
    grid = regularize(log.set_axis(HOURS[[0, 1, 3]]))
    assert grid.n.tolist() == [BIG, 2, pd.NA, 3]
    assert list(map(str, grid.dtypes)) == ["Int64", "boolean"]


def test_an_aggregate_for_each_column():
    columns = {
        "n": np.int8([100, 100, 1]),
        "on": [True, False, False],
        "s": [*"abc"],
        "v": [1, 2, 3],
    }
    log = pd.DataFrame(columns, HOURS[[0, 0, 1]])
    grid = regularize(log, aggregate={"n": "sum", "on": "max", "s": "first"})
    assert grid.iloc[0].tolist() == [200, True, "a", 1.5]
    with pytest.raises(ValueError, match="'s' holds no numbers"):
        regularize(log, aggregate={"s": "mean"})


@pytest.mark.parametrize(
    "stamps",
    [
        [BIG + 10 * step for step in range(4)],
        [0.1, 0.2, 0.3, 0.4],
        [datetime.date(2021, month, 1) for month in range(1, 5)],
        [datetime.timedelta(seconds=step) for step in range(4)],
        pl.Series(INDEXES["30min"][26:30]),
    ],
)
def test_a_polars_time_column_keeps_its_type(stamps):
    clean = pl.DataFrame({"t": stamps, "a": [1.0, 2.0, None, 4.0]})
    grid = regularize(clean.drop_nulls(), time_column="t")
    assert grid.equals(clean) and grid.schema == clean.schema


@pytest.mark.parametrize("library", [pd, pl])
def test_numbers_as_text_are_not_merged_in_silence(library):
    log = library.DataFrame({"t": [0, 0, 1], "a": ["2,6", "2,8", "3,0"]})
    with pytest.warns(UserWarning, match="'a' is text.*not the mean.*decimal="):
        regularize(log, time_column="t")
    assert list(regularize(log, time_column="t", aggregate={"a": "last"})["a"]) == ["2,8", "3,0"]


def test_text_stamps_keep_their_local_midnight():
    days = INDEXES["1D"]
    log = pd.DataFrame({"t": [day.isoformat() for day in days[KEPT]], "a": 1.0})
    assert list(regularize(log, time_column="t").t) == list(days)


def test_arrays():
    log = np.array([[0, 5], [1, 6], [3, 7]])
    expected = [[0, 5], [1, 6], [2, np.nan], [3, 7]]
    assert_array_equal(regularize(log, time_column=0), expected)
    assert_array_equal(regularize(np.stack([log, log]), time_column=0), [expected, expected])
    assert regularize(log + np.array([0, BIG]), time_column=0)[-1, 1] == BIG + 7


def test_one_stamp_and_empty_rows():
    log = pd.DataFrame({"a": [1, 3, None]}, pd.DatetimeIndex([HOURS[0], HOURS[0], None]))
    assert regularize(log).a.to_dict() == {HOURS[0]: 2.0}


TABLE = pd.DataFrame({"a": 1.0}, INDEXES["1h"])
EVENTS = pd.to_datetime(np.random.default_rng(0).uniform(0, 1e5, 60), unit="s")


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (TABLE.reset_index(), {}, "no time.*time_column"),
        (TABLE, {"time_step": None}, "needs a time_step"),
        (TABLE, {"time_step": 3}, "does not apply"),
        (TABLE, {"time_step": "MS"}, "much closer.*resample"),
        (TABLE, {"time_step": "1h Fri 09:00-12:00"}, "outside the days and hours"),
        (TABLE.to_period(), {"time_step": "30min"}, "shorter than the periods"),
        (TABLE, {"aggregate": "mode"}, "aggregate must be"),
        (TABLE, {"aggregate": {"b": "sum"}}, r"aggregate names \['b'\]"),
        (TABLE.set_axis(EVENTS), {}, "no regular step.*time_step"),
        (TABLE.set_axis(TABLE.index[1:].insert(2, pd.NaT)), {}, "Row 2 has values"),
    ],
)
def test_bad_requests(X, options, message):
    with pytest.raises(ValueError, match=message):
        regularize(X, **options)


def test_a_grid_that_cannot_fit_in_memory_is_refused():
    with pytest.raises(MemoryError, match=r"grid of 212,400,000,000,001 rows.*GiB.*time_step"):
        regularize(TABLE, "1ns")
