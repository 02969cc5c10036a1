import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from skstate import DiscreteHMM, JumpFilter, KalmanImputer, PairwiseKalman

from ..data import frame, gappy, waves
from ..estimators import IMPUTERS, LEARNERS, answers, assert_same, fit
from .conftest import TABLE, X

RNG = np.random.default_rng(0)


def test_untidy_stamps_give_the_result_of_the_clean_table(make, model):
    expected = answers(model, TABLE)
    assert_same(
        answers(fit(make(), TABLE[::-1]), TABLE[::-1]), {n: v[::-1] for n, v in expected.items()}
    )
    jittered = TABLE.set_axis(TABLE.index + pd.to_timedelta(RNG.integers(-1, 2, 240), "s"))
    for table in (jittered, frame(X, start="2021-10-28", tz="Europe/Paris")):
        assert_same(answers(fit(make(), table), table), expected)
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
            {n: v[:120, :3] if v.ndim == 2 else v[:120] for n, v in found.items()}, expected, 1e-6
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
        make(time_column="Date").fit(read(None, **RIGHT).drop(columns="Time"))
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
