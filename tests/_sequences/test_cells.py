"""Cells in the forms that files and libraries give them."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from skstate import DiscreteHMM, KalmanImputer, PairwiseKalman
from skstate._sequences.columns import read_column

from ..data import gappy, waves

LEVEL = gappy(waves(60)[:, 0])
DAYS = pd.date_range("2011-01-01", periods=61).delete(30)
MODEL = PairwiseKalman.from_correlations(0.9, 0.6, 0.2, 0.55)
TIMED = PairwiseKalman.from_correlations(0.9, 0.6, 0.2, 0.55, time_column="day")
EXPECTED = MODEL.predict(pd.DataFrame(LEVEL, DAYS))


def with_days(cells):
    return pd.DataFrame({"day": cells, "level": LEVEL})


@pytest.mark.parametrize(
    "form",
    [
        "%d %b %Y",
        "%B %d, %Y",
        "%a, %d-%b-%Y %H:%M:%S GMT",
        "%Y/%m/%d",
        " %Y.%m.%d 07:30 ",
        "%d/%m/%Y",
        "%d.%m.%Y %H:%M:%S.%f",
        "%m/%d/%Y %I:%M %p",
        "%Y-%m-%d %H:%M:%S +0530",
    ],
)
def test_text_with_one_reading_is_read(form):
    table = with_days(DAYS.strftime(form))
    assert_array_equal(TIMED.predict(table), EXPECTED)
    after = pd.to_datetime(
        pd.Timestamp("2011-03-03").strftime(form.replace("GMT", "+0000")).strip()
    )
    assert TIMED.forecast(table, 1).to_frame()["day"][0] == after


def test_the_order_of_fit_serves_rows_that_do_not_show_it():
    table = with_days(DAYS.strftime("%d/%m/%Y"))
    with pytest.raises(ValueError, match=r"'02/01/2011' in row 1.*several ways"):
        TIMED.predict(table[:12])
    model = KalmanImputer(1, time_column="day", inference="filter").fit(table)
    assert_array_equal(model.predict(table[:12]), model.predict(table)[:12])
    stream = model.stream()
    means = [stream.update(row).mean for row in table[:12].to_dict("records")]
    assert np.allclose(means, model.predict(table[:12]))


@pytest.mark.parametrize(
    "cell", ["Total", "01/31/2011", "30/02/2011", "1/2/11", "1 Jan 2011 25:00"]
)
def test_one_bad_stamp_is_named(cell):
    table = with_days(DAYS.strftime("%d/%m/%Y"))
    table.loc[59, "day"] = cell
    with pytest.raises(ValueError, match=f"'{cell}' in row 59"):
        TIMED.predict(table)


@pytest.mark.parametrize("column", ["day", "level"])
def test_a_footer_far_below_numbers_is_named(column):
    table = pd.DataFrame({"day": range(12_000), "level": 1.5})
    table[column] = [*map(str, table[column][:-1]), "Total"]
    with pytest.raises(ValueError, match="'Total'"):
        TIMED.predict(table)


def test_a_date_of_digits_alone_is_not_taken_for_a_number():
    with pytest.raises(ValueError, match=r"'20110101'.*to_datetime"):
        TIMED.predict(with_days(DAYS.strftime("%Y%m%d")))


def test_a_cell_of_spaces_is_empty_but_a_space_is_a_symbol():
    text = with_days(DAYS).to_csv(index=False, na_rep="  ", float_format="%.17g") + " , \n"
    assert np.allclose(TIMED.predict(pd.read_csv(io.StringIO(text)))[:-1], EXPECTED)
    letters = np.array([*"to be or not to be"])[:, None]
    assert " " in DiscreteHMM(1).fit(letters).symbols_[0]


@pytest.mark.parametrize(
    "index",
    [
        pd.CategoricalIndex(DAYS),
        pd.CategoricalIndex(DAYS.tz_localize("Europe/Paris")),
        pd.CategoricalIndex(DAYS.to_period("D")),
        pd.Index(list(DAYS.to_period("D")), dtype=object),
        pd.Index(list(DAYS.to_numpy()), dtype=object),
        pd.Index(DAYS.date, dtype=pd.ArrowDtype(pa.date32())),
        pd.IntervalIndex.from_arrays(DAYS, DAYS + pd.Timedelta("1D")),
    ],
)
def test_an_index_of_dates_is_time_in_any_dtype(index):
    table = pd.DataFrame(LEVEL, index)
    assert_array_equal(MODEL.predict(table), EXPECTED)
    assert MODEL.forecast(table, 1).to_frame().index[0].day in (2, 3)  # the second in UTC


def label_containers():
    labels = [*["dry"] * 20, *[None] * 20, *["wet"] * 20]
    yield pa.chunked_array([pa.array(labels).dictionary_encode()])
    yield pl.Series(labels, dtype=pl.Categorical)
    yield pd.Series(pd.arrays.ArrowExtensionArray(pa.array(labels).dictionary_encode()))
    if hasattr(np.dtypes, "StringDType"):
        yield np.array(labels, np.dtypes.StringDType(na_object=None))
        yield np.array([each or np.nan for each in labels], np.dtypes.StringDType(na_object=np.nan))


@pytest.mark.filterwarnings("ignore:State .* is never left")
@pytest.mark.parametrize("labels", list(label_containers()))
def test_a_null_label_is_unknown(labels):
    X = (np.arange(60) // 30 + 0.1 * LEVEL)[:, None]
    model = DiscreteHMM(random_state=0).fit(X, labels)
    assert model.classes_.tolist() == ["dry", "wet"]
    assert model.predict(X)[[25, 35]].tolist() == ["dry", "wet"]


def test_lists_of_arrow_tables_may_mix_integers_and_floats():
    pieces = [[1, None, 3], [1.5, 2.5]]
    found = MODEL.predict([pa.table({"level": piece}) for piece in pieces])
    assert_array_equal(found[0], MODEL.predict(np.array([[1], [np.nan], [3]])))


@pytest.mark.parametrize("cells", [[1, None, 3], [1, 2, 3], [10**30, None, 3]])
def test_polars_widest_integers_are_numbers(cells):
    table = pl.DataFrame({"level": pl.Series(cells, dtype=pl.Int128)})
    assert_array_equal(MODEL.predict(table), MODEL.predict(np.array(cells, float)[:, None]))


@pytest.mark.parametrize("build", [pl.DataFrame, pa.table])
def test_a_null_that_is_not_filled_stays_null_and_a_nan_stays_nan(build):
    cells = waves(60)[:, 0].tolist()
    cells[10:16] = [None] * 3 + [np.nan] * 3
    cells[30] = None
    model = KalmanImputer(1, max_gap=2, id_column="id")
    filled = pl.DataFrame(model.fit_transform(build({"id": [1] * 60, "level": cells})))["level"]
    assert filled.is_null().arg_true().to_list() == [10, 11, 12]
    assert filled.is_nan().sum() == 3


@pytest.mark.parametrize("label", ["junction 1", "Market 2", "separator-1", "north decanter 3"])
def test_a_label_that_starts_like_a_month_is_no_date(label):
    assert read_column("place", [label]).kind() == "text"


@pytest.mark.parametrize("date", ["Jun 1", "Sept. 2, 2024", "3-MARCH-2024"])
def test_a_month_may_be_cut_short(date):
    assert read_column("day", [date]).kind() == "time_as_text"
