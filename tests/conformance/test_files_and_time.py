import dataclasses
import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from skstate import DiscreteHMM, Forecast, JumpFilter, KalmanImputer, PairwiseKalman
from skstate.plotting import GapDisplay

from .._sequences.test_time import sessions
from ..data import frame, gappy, long_frame, waves
from ..estimators import IMPUTERS, LEARNERS, ROUNDING, answers, assert_same, fit
from ..saved_models import WAYS, dump, load
from .conftest import TABLE, X

RNG = np.random.default_rng(0)


def test_untidy_stamps_give_the_result_of_the_clean_table(make, model):
    expected = answers(model, TABLE)
    assert_same(
        answers(fit(make(), TABLE[::-1]), TABLE[::-1]), {n: v[::-1] for n, v in expected.items()}
    )
    jittered = TABLE.set_axis(TABLE.index + pd.to_timedelta(RNG.integers(-1, 2, 240), "s"))
    assert_same(answers(fit(make(), jittered), jittered), expected)
    zoned = frame(X, start="2021-10-28", tz="Europe/Paris")
    options = {"seasons": None} if hasattr(model, "seasons") else {}  # they follow the local clock
    assert_same(answers(fit(make(**options), zoned), zoned), expected)
    kept = np.delete(np.arange(240), [30, 31, 32, 100])
    blanked = TABLE.iloc[kept].reindex(TABLE.index)
    expected = {
        name: values[kept] for name, values in answers(fit(make(), blanked), blanked).items()
    }
    assert_same(answers(fit(make(), TABLE.iloc[kept]), TABLE.iloc[kept]), expected)


def test_repeated_and_irregular_stamps(make):
    with pytest.raises(ValueError, match=r"twice.*2021-03-01 05:00.*id_column.*time_step=None"):
        make().fit(pd.concat([TABLE, TABLE[5:6]]))
    stamps = TABLE.index[0] + pd.to_timedelta(np.cumsum(RNG.uniform(1, 9, 240)), "min")
    with pytest.raises(ValueError, match=r"no.* regular step.*2021-03-01.*time_step=None"):
        make().fit(TABLE.set_axis(stamps))


# A logger's export: semicolons, decimal commas, the day first, -200, and empty rows and columns.
TIDY = frame(gappy(waves(120).round(2) + 5, 0.1), freq="6h", start="2004-03-05")
FILE = (
    "Date;Time;a;b;c;;\r\n"
    + "".join(
        f"{stamp:%d/%m/%Y;%H.%M.%S};"
        + ";".join(f"{cell:.2f}" for cell in row).replace(".", ",")
        + ";;\r\n"
        for stamp, row in TIDY.fillna(-200).iterrows()
    )
    + ";;;;;;\r\n" * 3
)
RIGHT = {"sep": ";", "decimal": ","}


def read(layout="%d/%m/%Y %H:%M:%S", **options):
    table = pd.read_csv(io.StringIO(FILE), **options)
    if layout:
        text = table.pop("Date") + " " + table.pop("Time").str.replace(".", ":", regex=False)
        table.index = pd.to_datetime(text, format=layout)
    return table


def test_a_loggers_file_read_rightly_gives_the_result_of_the_tidy_table(name, make):
    expected = answers(fit(make(), TIDY), TIDY)
    for table, options in [
        (read(**RIGHT, na_values=-200), {}),
        (read(**RIGHT), {"missing_values": -200}),
    ]:
        with pytest.warns(UserWarning, match="'Unnamed: 5', 'Unnamed: 6'] are empty"):
            model = fit(make(**options), table)
        found = answers(model, table)
        assert_same(
            {n: v[:120, :3] if v.ndim == 2 else v[:120] for n, v in found.items()},
            expected,
            max(1e-6, ROUNDING[name]),
        )
        assert np.isnan(np.asarray(model.transform(table))[120:]).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"layout": None}, "sep=';'"),
        ({"layout": None, "sep": "\t"}, "sep=';'"),
        ({"layout": None, "sep": "\t", "index_col": 0}, "no columns.*sep="),
        ({"sep": ";"}, "'a' should hold numbers.*decimal=','"),
        ({"layout": None, **RIGHT, "header": None}, "header=0"),
        ({"layout": None, **RIGHT}, "'Date' holds dates or times as text.*time_column='Date'"),
        ({"layout": "mixed", **RIGHT, "na_values": -200}, "day and month swapped"),
        (RIGHT, "'a' of X holds -200.*missing_values=-200"),
    ],
)
def test_a_loggers_file_read_wrongly_names_the_cause(make, options, cause):
    with pytest.raises((ValueError, UserWarning), match=cause):  # warnings are errors here
        make().fit(read(**options))


def test_ambiguous_dates_and_undeclared_ones(make):
    with pytest.raises(ValueError, match=r"'05/03/2004'.*format="):
        make(time_column="Date").fit(read(None, **RIGHT).drop(columns="Time")[:3])
    with pytest.raises((ValueError, UserWarning), match="time_column='date'"):
        make().fit(TABLE.reset_index())


@pytest.mark.parametrize(
    "table",
    [
        frame(waves(40), freq="MS"),
        frame(waves(200), freq="D").sample(frac=1, random_state=0),
        frame(waves(400), freq="D").loc[lambda table: table.index.day < 8],
        frame((150 * waves(200)).clip(-100, 999)),
        TABLE.assign(**{"note, free; text; here": ["a; b; c"] * 240}),
    ],
    ids=["months", "shuffled", "a week a month", "saturated", "punctuation"],
)
def test_honest_tables_raise_no_suspicion(table):
    assert len(KalmanImputer(1).fit_transform(table)) == len(table)


def test_a_monthly_panel_and_a_column_named_after_its_symbols_raise_none_either():
    months = pd.date_range("2020-01-01", periods=12, freq="MS").repeat(5)
    panel = pd.DataFrame({"a": X[:60, 0], "id": np.tile(np.arange(5), 12), "t": months})
    assert KalmanImputer(id_column="id", time_column="t").fit(panel).time_step_ == "1MS"
    weather = pd.DataFrame({"weather (sun, rain, snow)": RNG.choice(["sun", "rain", "snow"], 100)})
    assert len(*fit(DiscreteHMM(random_state=0), weather).symbols_.values()) == 3


@pytest.mark.parametrize("name", IMPUTERS)
def test_blank_rows_come_back_as_they_were(make):
    table = read(**RIGHT).iloc[:, :3]
    table.iloc[-1] = -200
    assert_array_equal(make(missing_values=-200).fit_transform(table)[-3:], table[-3:])


def test_the_marker_applies_to_states_labels_and_symbols():
    y = gappy(waves(240)[:, 2], 0.3)
    labels = np.sign(y) + 1
    symbols = pd.DataFrame({"s": pd.Categorical(np.sign(X[:, 0]) + 1)})
    marked = [np.nan_to_num(each, nan=-200) for each in (X, y, labels)]
    for name, given in [("kalman", (0, 1)), ("hmm", (0, 2)), ("jump", (0, 1, 2))]:
        expected = fit(LEARNERS[name](), *((X, y, labels)[i] for i in given))
        model = fit(LEARNERS[name](missing_values=-200), *(marked[i] for i in given))
        assert_same(model.params_, expected.params_)
    model = fit(
        DiscreteHMM(missing_values=-1, random_state=0),
        symbols.astype(float).fillna(-1).astype("category"),
    )
    assert_same(model.params_, fit(DiscreteHMM(random_state=0), symbols).params_)
    assert model.stream().update([-1]).log_likelihood == pytest.approx(0)
    single = np.nan_to_num(labels, nan=-99.9).astype(np.float32)
    assert list(fit(LEARNERS["hmm"](missing_values=-99.9), X, single).classes_) == [0, 2]
    with pytest.warns(UserWarning, match="of y holds -200"):
        fit(LEARNERS["kalman"](), X, marked[1])


@pytest.mark.parametrize("name", LEARNERS)
@pytest.mark.parametrize("new_marker", [np.nan, 2])
def test_y_is_read_with_the_marker_of_the_fit_until_the_next_fit(make, new_marker):
    labels = np.sign(gappy(waves(240)[:, 2], 0.3)) + 1
    rows, y = (np.nan_to_num(each, nan=-200) for each in (X, labels))
    model = fit(make(missing_values=-200), rows, y)
    expected = model.score(X, labels)
    model.set_params(missing_values=new_marker)
    assert model.score(rows, y) == expected

    rows, y = (np.nan_to_num(each, nan=-999) for each in (X, labels))
    assert fit(model.set_params(missing_values=-999), rows, y).score(rows, y) == expected


def test_a_model_that_was_never_fitted_reads_both_with_its_current_marker():
    model = DiscreteHMM.from_params(
        start=[0.5, 0.5], transition=np.full((2, 2), 0.5), means=[-1, 1], covariances=[1, 1]
    )
    labels = gappy(np.where(waves(240)[:, 0] > 0, 1.0, 0.0), 0.3)
    expected = model.score(X[:, :1], labels)
    rows, y = (np.nan_to_num(each, nan=-200) for each in (X[:, :1], labels))
    assert model.set_params(missing_values=-200).score(rows, y) == expected


def test_y_in_another_order_and_lengths_for_y():
    with pytest.warns(UserWarning, match="index of X in another order"):
        fit(LEARNERS["kalman"](), TABLE, TABLE["a"][::-1])
    with pytest.raises(ValueError, match="Lengths of sequences go in sequence_ids"):
        DiscreteHMM().fit(X, [100, 140])


@pytest.mark.parametrize("make", [PairwiseKalman, JumpFilter])
def test_denoised_columns_keep_their_names(make):
    model = fit(make(max_iter=1, n_init=1, time_column="date"), TABLE.reset_index())
    assert list(model.set_output(transform="pandas").transform(TABLE.reset_index())) == [
        "a",
        "b",
        "c",
    ]


SIX_DAYS = pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu Fri", holidays=["2021-04-05"])
CALENDARS = {
    "opening hours": ("opening_hours", sessions(36, tz="America/New_York")),
    "offset": (SIX_DAYS, pd.date_range("2021-03-01", periods=252, freq=SIX_DAYS)),
}


@pytest.mark.parametrize("calendar", CALENDARS)
def test_a_calendar_gives_the_result_of_consecutive_steps(name, make, calendar):
    step, index = CALENDARS[calendar]
    kept = np.delete(np.arange(240), [6, 7, 8, 100])
    blanked = TABLE.iloc[kept].reindex(TABLE.index)
    expected = answers(fit(make(), blanked), blanked)
    table = TABLE.set_axis(index[:240]).iloc[kept]
    model = fit(make(time_step=step), table)
    expected = {key: each[kept] for key, each in expected.items()}
    assert_same(answers(model, table), expected, ROUNDING[name])
    assert list(model.forecast(table, 12).to_frame().index) == list(index[240:])
    stream = model.stream()
    for _, row in table[:30].iterrows():
        latest = stream.update(row)
    assert latest.log_likelihood == pytest.approx(model.score_samples(table[:30]).sum())


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("calendar", CALENDARS)
def test_calendars_and_their_forecasts_are_saved(way, calendar, tmp_path):
    step, index = CALENDARS[calendar]
    table = TABLE.set_axis(index[:240])
    model = fit(LEARNERS["kalman"](time_step=step), table)
    dump((model, model.forecast(table, 12)), way, tmp_path / way)
    opened, forecast = load(way, tmp_path / way)
    assert opened.time_step_ == model.time_step_
    assert_frame_equal(forecast.to_frame(), opened.forecast(table, 12).to_frame())
    assert list(forecast.to_frame().index) == list(index[240:])


@pytest.mark.parametrize("calendar", CALENDARS)
def test_plots_put_absent_stamps_on_the_calendar(calendar):
    step, index = CALENDARS[calendar]
    table = TABLE.set_axis(index[:240]).drop(index[[4, 5, 6, 7, 8]])
    model = KalmanImputer(1, time_step=step).fit(table)
    display = GapDisplay.from_estimator(model, table, ax=Figure().subplots())
    assert list(pd.to_datetime(display.time)) == list(index[:240])


def test_a_stream_and_filter_agree_outside_the_hours():
    table = TABLE.set_axis(sessions(36)[:240])
    model = KalmanImputer(1, time_step="opening_hours").fit(table)
    later = table[:10].rename({table.index[7]: pd.Timestamp("2024-03-04 19:00")})
    stream = model.stream()
    with pytest.warns(UserWarning, match="outside the days and hours"):
        means = [stream.update(row).mean for _, row in later.iterrows()]
        assert np.allclose(means, model.filter(later).mean)


def test_nights_that_matter_are_reported_once_at_fit():
    table = pd.DataFrame({"a": np.random.default_rng(0).normal(size=840).cumsum()}, sessions(120))
    with pytest.warns(UserWarning, match="time_step='opening_hours'") as caught:
        model = KalmanImputer(1).fit(table)
        model.transform(table)
        KalmanImputer(1, time_step="1h").fit(table)
    assert len(caught) == 1


def test_a_forecast_frame_has_the_callers_keys_and_labels(make):
    panel = long_frame([X[:100], X[100:]])
    model = fit(make(), panel)
    forecast = model.forecast(panel, 2)
    ahead = forecast.to_frame()
    assert ahead.index.names == ["site", "date"]
    assert list(ahead.loc["s1"].index) == list(TABLE.index[140:142])
    assert_array_equal(ahead[[*"abc"]], forecast.observation_mean.reshape(4, 3))
    assert_array_equal(ahead.b_std, forecast.observation_std[..., 1].ravel())
    if forecast.proba is not None:
        assert_array_equal(ahead.proba_1, forecast.proba[..., 1].ravel())
    model = fit(make(id_column="site", time_column="date"), panel.reset_index())
    assert_frame_equal(model.forecast(panel.reset_index(), 2).to_frame(), ahead.reset_index())
    in_polars = model.forecast(pl.from_pandas(panel.reset_index()), 2).to_frame()
    assert in_polars.equals(pl.from_pandas(ahead.reset_index()))


def test_a_forecast_frame_without_time_numbers_its_steps(make):
    model = fit(make(), X)
    ahead = model.forecast([X[:5], X[:9]], 2).to_frame()
    assert ahead.index.names == ["sequence", "step"]
    assert list(ahead.index) == [(0, 5), (0, 6), (1, 9), (1, 10)]
    assert list(ahead.columns[:2]) == ["x0", "x0_std"]


def test_a_forecast_frame_names_states_symbols_and_categories():
    table = TABLE.rename(columns={"b": "a_std"}).assign(c=1.0 + np.arange(240) % 2)
    model = fit(LEARNERS["kalman"](control_columns=["c"]), table, TABLE[["a"]].add_prefix("true_"))
    forecast = model.forecast(table, 1, controls=[1.0])
    assert list(forecast.to_frame()) == [
        "a",
        "a_std_",
        "a_std",
        "a_std_std",
        "true_a",
        "true_a_std",
    ]
    assert_array_equal(forecast.to_frame().true_a, forecast.mean[:, 0])

    weather = TABLE[["a"]].assign(sky=["sun", "rain"] * 120)
    ahead = (
        fit(LEARNERS["hmm"](n_components=2), weather, weather.sky).forecast(weather, 2).to_frame()
    )
    assert list(ahead)[2:] == ["sky", "sky_proba_rain", "sky_proba_sun", "proba_rain", "proba_sun"]
    assert list(ahead.sky) == ["sun", "rain"]
    numbered = pd.DataFrame({"sky": [10, 20, 30] * 40})
    assert "sky_proba_10" in fit(LEARNERS["hmm"](), numbered).forecast(numbered, 1).to_frame()
    imputer = KalmanImputer(1, column_types={"sky": "category"}).fit(weather)
    assert list(imputer.forecast(weather, 2).to_frame().sky) == ["sun", "rain"]


def test_a_forecast_keeps_no_table_and_no_private_class(model):
    short, long = (model.forecast(TABLE[:n_rows], 3) for n_rows in (50, 240))
    assert len(pickle.dumps(short)) == len(pickle.dumps(long))
    assert b"skstate._" not in pickle.dumps(long) and b"pandas.core" not in pickle.dumps(long)
    assert "_labels" not in repr(long)
    rebuilt = Forecast(**dataclasses.asdict(long))
    assert_array_equal(rebuilt.to_frame().x1, long.to_frame().b)


@pytest.mark.parametrize(
    ("levels", "keys"),
    [
        (["step"], {"time_column": "step"}),
        (["text"], {"time_column": "text"}),
        (["date", "site"], {"id_column": "site"}),
        (["step", "site"], {"id_column": "site", "time_column": "step"}),
        (["site", "step"], {"time_column": "step"}),
    ],
)
def test_a_stream_finds_the_stamp_of_a_row_in_any_index_level(levels, keys):
    dates = pd.date_range("2024-03-01", periods=240)
    labels = {"step": range(240), "date": dates, "text": dates.strftime("%d/%m/%Y"), "site": 7}
    table = pd.DataFrame(labels | {"a": X[:, 0]}).drop(range(10, 15)).set_index(levels)[["a"]]
    model = KalmanImputer(1, **keys).fit(table)
    stream = model.stream()
    means = [stream.update(row).mean for _, row in table[:20].iterrows()]
    assert np.allclose(means, model.filter(table[:20]).mean)
    assert stream.update(table.iloc[20]).log_likelihood == pytest.approx(
        model.score_samples(table[:21]).sum()
    )


def stream_that_refused_step_4():
    """Also the model, whose counts cannot be negative."""
    counts = np.random.default_rng(0).poisson(np.repeat([2, 6] * 10, 10))
    table = pd.DataFrame({"t": range(200), "a": counts})
    model = DiscreteHMM(2, emission="poisson", time_column="t", n_init=1, random_state=0).fit(table)
    stream = model.stream()
    stream.update({"t": 0, "a": 9})
    with pytest.raises(ValueError):
        stream.update({"t": 4, "a": -1})
    return stream, model


@pytest.mark.parametrize("step", [4, 5, 7])
def test_a_hole_before_a_refused_row_is_crossed_once(step):
    stream, model = stream_that_refused_step_4()
    stream = pickle.loads(pickle.dumps(stream))
    table = pd.DataFrame({"t": [0, step, step + 3], "a": [9, 4, 3]})
    found = [stream.update(row).proba for _, row in table[1:].iterrows()]
    assert np.allclose(found, model.filter(table).proba[1:])


def test_a_stream_cannot_go_back_before_a_refused_row():
    stream, _ = stream_that_refused_step_4()
    with pytest.raises(ValueError, match="before one that was refused"):
        stream.update({"t": 3, "a": 4})
