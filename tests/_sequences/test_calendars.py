import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas import offsets
from pandas.tseries.holiday import USFederalHolidayCalendar

from skstate._sequences.clock import parse_step
from skstate._sequences.closures import warn_of_closures
from skstate._sequences.future import future_frame, read_future
from skstate.preprocessing import regularize

from .test_time import INDEXES, KEPT, read, sessions, steps_of


def continued(index, n_steps, **options):
    layout = read(pd.DataFrame({"a": 1.0}, index), **options).layout
    return future_frame(read_future(layout), n_steps, [("a", np.zeros(n_steps))]).index


OFFSETS = [
    offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu Fri"),
    offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar()),
    offsets.CustomBusinessDay(2, holidays=["2021-01-12"]),
    offsets.BusinessHour(),
    offsets.BusinessHour(3),
    offsets.BusinessHour(start="09:30", end="16:00"),
    offsets.BusinessHour(start="22:00", end="06:00"),
    offsets.BusinessHour(start=["08:00", "14:00"], end=["12:00", "18:00"]),
    offsets.CustomBusinessHour(weekmask="Tue Wed Sat", holidays=["2021-01-06"]),
    offsets.SemiMonthBegin(),
    offsets.SemiMonthEnd(day_of_month=20),
    offsets.Week(2, weekday=2),
    offsets.WeekOfMonth(week=2, weekday=4),
    offsets.LastWeekOfMonth(weekday=0),
    offsets.BusinessMonthBegin(),
    offsets.BQuarterEnd(),
    offsets.CustomBusinessMonthEnd(holidays=["2021-05-31"]),
    offsets.FY5253Quarter(),
    offsets.Easter(),
    pd.DateOffset(months=2),
    pd.DateOffset(days=1, hours=12),
    pd.DateOffset(months=1, day=4),
    "SMS",
    "1h30min",
]


@pytest.mark.parametrize("offset", OFFSETS, ids=lambda offset: type(offset).__name__)
def test_an_offset_counts_and_continues_as_pandas_does(offset):
    index = pd.date_range("2021-01-04 10:00", periods=75, freq=offset)
    steps, clock = steps_of(index[KEPT], time_step=offset)
    assert_array_equal(steps, KEPT)
    assert parse_step(clock.describe()) == clock
    assert list(continued(index[KEPT], 15, time_step=offset)) == list(index[60:])
    assert list(regularize(pd.DataFrame({"a": 1.0}, index[KEPT]), offset).index) == list(index[:60])


@pytest.mark.parametrize("name", INDEXES)
@pytest.mark.parametrize("n_known", [9, 47])
def test_a_learnt_step_continues(name, n_known):
    index = INDEXES[name]
    if (name, n_known) in [
        ("1B", 9),
        ("2h", 9),
        ("4h", 9),
    ]:  # too short to show the weekends or the hour
        n_known = 30
    expected = pd.to_datetime(index) if index.dtype == object else index
    assert list(continued(index[:n_known], 60 - n_known)) == list(expected[n_known:])


def test_the_future_is_on_the_beat_unless_the_logger_has_restarted():
    index = pd.date_range("2021-01-01", periods=60, freq="h")
    jittered = index + pd.to_timedelta(np.random.default_rng(0).uniform(0, 20, 60), "s")
    assert list(continued(jittered[:50], 10)) == list(index[50:])
    restarted = index[:20].append(index[40:] + pd.Timedelta("25min"))
    assert list(continued(restarted[:23], 5)) == list(restarted[23:28])


def test_a_future_beyond_the_last_date_is_refused():
    with pytest.raises(ValueError, match="Lower n_steps"):
        continued(pd.date_range("2000", periods=5, freq="YS").as_unit("ns"), 300)


@pytest.mark.parametrize(
    ("offset", "meaning"),
    [(offsets.Week(weekday=0), "1W"), (offsets.MonthEnd(), "1MS"), (offsets.BDay(2), "2B")],
)
def test_an_offset_that_is_a_plain_step_stays_one(offset, meaning):
    assert parse_step(offset).describe() == meaning


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (offsets.CustomBusinessDay(holidays=["2021-03-03"]), "2021-03-03.*outside the days"),
        (offsets.BusinessHour(), "outside the days and hours.*opening_hours"),
        (offsets.SemiMonthBegin(), "not on a regular step.*regularize"),
        (offsets.CustomBusinessDay(-1), "time_step must be"),
        (pd.DateOffset(day=1), "does not move on"),
        ("1h Mon-Fry 09:00-17:00", "cannot be read"),
        ("1h Mon 09:00-25:00", "cannot be read"),
        ("1ms Mon 09:00-10:00", "from 0.1 seconds to a day"),
    ],
)
def test_a_calendar_that_does_not_fit_is_refused(step, message):
    with pytest.raises(ValueError, match=message):
        steps_of(INDEXES["1D"], time_step=step)


def hours_of(times, days="Mon Tue Wed Thu Fri", n_days=30):
    dates = pd.bdate_range("2024-03-04", periods=n_days, freq="C", weekmask=days)
    return pd.DatetimeIndex([f"{day.date()} {time}" for day in dates for time in times])


def always_but_fridays(tz):
    index = pd.date_range("2023-10-02", "2024-04-20", freq="30min", tz=tz)
    return index[index.day_of_week != 4]


TIMETABLES = {
    "1h Mon-Fri 09:30-15:30": sessions(30, tz="America/New_York"),
    "1h Mon-Fri 10:30-11:30,14:00-15:00": hours_of(["10:30", "11:30", "14:00", "15:00"]),
    "1h Mon-Fri 09:00-12:00; Sat 09:00-10:00": hours_of(["09:00", "10:00"], "Sat", 6).union(
        hours_of(["09:00", "10:00", "11:00", "12:00"])
    ),
    "2h Mon 22:00; Tue-Fri 00:00-04:00,22:00; Sat 00:00-04:00": pd.DatetimeIndex(
        [night + pd.Timedelta(hours=h) for night in hours_of(["22:00"]) for h in (0, 2, 4, 6)]
    ),
    "1D Mon,Wed,Fri 00:00": hours_of(["00:00"], "Mon Wed Fri", 90),
    "30min Mon-Thu,Sat-Sun 00:00-23:30": always_but_fridays("Europe/Paris"),
}


@pytest.mark.parametrize("jitter", [0, 40])
@pytest.mark.parametrize("text", TIMETABLES)
def test_opening_hours_are_learnt_counted_and_continued(text, jitter):
    index = TIMETABLES[text]
    rng = np.random.default_rng(0)
    kept = np.delete(np.arange(len(index) - 20), [3, 10, 11, 12, 30, 41, 42])
    logged = (index + pd.to_timedelta(rng.uniform(-jitter, jitter, len(index)), "s"))[kept]
    steps, clock = steps_of(logged, time_step="opening_hours")
    assert clock.describe() == text
    assert_array_equal(steps, kept)
    assert list(continued(logged[:50], len(index) - 57, time_step=text)) == list(index[57:])
    grid = regularize(pd.DataFrame({"a": 1.0}, logged), "opening_hours")
    assert list(grid.index) == list(index[:-20])


def test_times_that_are_absent_by_chance_stay_open():
    index = pd.date_range("2024-03-04", periods=3 * 1440, freq="min")
    index = index[index.indexer_between_time("09:00", "17:00")]
    kept = np.flatnonzero((np.random.default_rng(0).random(len(index)) < 0.7) | (index.minute == 0))
    steps, clock = steps_of(index[kept], time_step="opening_hours")
    assert clock.describe() == "1min Mon-Wed 09:00-17:00"
    assert_array_equal(steps, kept)


@pytest.mark.parametrize("name", ["1W", "1MS", "1D"])
def test_stamps_that_never_close_get_their_plain_step(name):
    assert steps_of(INDEXES[name][KEPT], time_step="opening_hours")[1].describe() == name


def test_a_stamp_outside_the_hours_is_one_more_step():
    index = sessions(2).insert(7, pd.Timestamp("2024-03-04 20:00"))
    with pytest.warns(UserWarning, match=r"2024-03-04 20:00 \(1 in all\).*one more step"):
        assert_array_equal(steps_of(index, time_step="1h Mon-Fri 09:30-15:30")[0], np.arange(15))


def test_opening_hours_need_dates_at_fixed_times():
    with pytest.raises(ValueError, match="does not apply"):
        steps_of(INDEXES["5s"], time_step="opening_hours")
    drifting = pd.date_range("2021", periods=3000, freq="61min")
    with pytest.raises(ValueError, match="no fixed times of day"):
        steps_of(drifting, time_step="opening_hours")


def walk(n_steps, seed=0):
    return np.random.default_rng(seed).normal(size=n_steps).cumsum()


@pytest.mark.parametrize("seed", range(3))
def test_a_series_that_rests_while_closed_is_reported(seed):
    for index in (sessions(120), always_but_fridays(None)):
        table = read(pd.DataFrame({"a": walk(len(index), seed)}, index))
        with pytest.warns(UserWarning, match="rows only at.*time_step='opening_hours'"):
            warn_of_closures(table)


@pytest.mark.parametrize("seed", range(3))
def test_closures_that_do_not_matter_and_outages_are_not(seed, recwarn):
    rng = np.random.default_rng(seed)
    always = pd.date_range("2024-03-04 00:30", periods=24 * 200, freq="h")
    is_open = always.isin(sessions(120))
    daylight = np.sin((always.hour - 8.9) / 6.2 * np.pi) * rng.uniform(0.5, 1, len(always))
    for values in (walk(len(always), seed), rng.normal(size=len(always)), daylight):
        warn_of_closures(read(pd.DataFrame({"a": np.asarray(values)}, always)[is_open]))
    # Solar power whose first and last rows of each day are dark, under a changing day length.
    minutes = pd.date_range("2024", periods=144 * 200, freq="10min")
    sun = np.sin(np.arange(len(minutes)) / 4000) / 3 - np.cos(np.arange(len(minutes)) * np.pi / 72)
    power = np.maximum(sun, 0) ** 4 * rng.uniform(0.5, 1, len(sun))
    warn_of_closures(read(pd.DataFrame({"a": power}, minutes)[sun > -0.02]))
    after_outages = always[np.repeat(rng.random(400) < 0.8, 12)]
    warn_of_closures(read(pd.DataFrame({"a": walk(len(after_outages), seed)}, after_outages)))
    assert not recwarn
