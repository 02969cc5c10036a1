"""What ``transform`` gives back of the caller's own dtypes, labels and digits."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from skstate import KalmanImputer

from .typed_data import runs, wander

LEVEL = wander(np.random.default_rng(0), 300)
GAPS = runs(300, 3, 20)
WORDS = np.array(["low", "mid", "high"])[np.digitize(LEVEL, [-0.5, 0.5])]
LARGE = 2**60 + 1 + np.arange(300) * 3
CONTAINERS = {
    "pandas": lambda table: table,
    "polars": pl.from_pandas,
    "arrow": lambda table: pa.Table.from_pandas(table).replace_schema_metadata(),
}


def mixed():
    table = pd.DataFrame(
        {
            "level": LEVEL,
            "single": LEVEL.astype(np.float32) * 2,
            "nullable": pd.array(LEVEL + 1, "Float64"),
            "flag": pd.array(LEVEL > 0, "boolean"),
            "signed": pd.array(np.round(5 * LEVEL), "Int16"),
            "byte": pd.array(np.round(250 + 20 * LEVEL).clip(0, 255), "UInt8"),
            "word": pd.array(WORDS, "string"),
            "grade": pd.Categorical(WORDS, ["mid", "low", "high", "unused"], ordered=True),
        }
    )
    table.iloc[GAPS, 1:] = None
    return table.assign(complete=np.arange(300) % 7)


def columns_of(frame):
    if isinstance(frame, pd.DataFrame):
        return {
            name: frame[name].astype(object).where(frame[name].notna(), None).tolist()
            for name in frame
        }
    return frame.to_dict(as_series=False) if isinstance(frame, pl.DataFrame) else frame.to_pydict()


def dtypes_of(frame):
    return list(frame.schema.types if isinstance(frame, pa.Table) else frame.dtypes)


@pytest.mark.parametrize("container", CONTAINERS)
def test_preserve_dtypes_and_text_named_category(container):
    X = CONTAINERS[container](mixed())
    before = columns_of(X)
    model = KalmanImputer(
        column_types={"word": "category", "grade": "category"}, preserve_dtypes=True
    )
    filled = model.fit_transform(X)
    assert type(filled) is type(X)
    assert dtypes_of(filled) == dtypes_of(X)
    assert columns_of(X) == before
    for name, cells in columns_of(filled).items():
        assert None not in cells
        assert all(old is None or old == new for old, new in zip(before[name], cells, strict=True))
    assert np.mean(np.array(columns_of(filled)["word"])[GAPS] == WORDS[GAPS]) > 0.8
    assert model.categories_["word"].tolist() == ["high", "low", "mid"]


def test_without_them_numbers_are_floats_and_text_is_unchanged():
    table = mixed()
    filled = KalmanImputer().fit_transform(table)
    assert (filled.drop(columns=["word", "grade"]).dtypes == np.float64).all()
    assert filled[["word", "grade"]].equals(table[["word", "grade"]])


def test_preserve_dtypes_with_lists_indicators_limits_and_markers():
    table = pd.DataFrame({"a": np.round(20 + 5 * LEVEL).astype(int), "b": LEVEL}, index=[7] * 300)
    table.iloc[[5, 50, 51, 52], 0] = -200
    model = KalmanImputer(missing_values=-200, max_gap=2, add_indicator=True, preserve_dtypes=True)
    first, second = model.fit_transform([table[:100], table[100:]])
    assert first["a"].dtype == table["a"].dtype
    assert first["a"].iloc[5] > 0
    assert (first["a"].iloc[50:53] == -200).all()
    assert first["missingindicator_a"].sum() == 4
    assert second[["a", "b"]].equals(table[100:])


def test_a_label_that_fit_never_saw_is_kept_and_an_empty_column_is_filled():
    table = pd.DataFrame({"level": LEVEL, "word": np.where(GAPS, None, WORDS)})
    model = KalmanImputer(column_types={"word": "category"}).fit(table)
    later = table.copy()
    later.loc[16, "word"] = "new"
    filled = model.transform(later)["word"]
    assert filled[16] == "new"
    assert set(filled.drop(16)) == set(WORDS)
    assert np.mean(model.transform(table.assign(word=np.nan))["word"] == WORDS) > 0.6
    assert model.stream().update({"level": 2.0, "word": "high"}).mean[1] == 0


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("output", ["default", "pandas", "polars"])
def test_no_integer_loses_a_digit(container, output):
    table = pd.DataFrame({"level": np.where(GAPS, np.nan, LEVEL), "complete": LARGE})
    table["gappy"] = pd.array(LARGE, "Int64")
    table.loc[GAPS, "gappy"] = None
    filled = columns_of(
        KalmanImputer().set_output(transform=output).fit_transform(CONTAINERS[container](table))
    )
    assert filled["complete"] == LARGE.tolist()
    assert_array_equal(np.array(filled["gappy"])[~GAPS], LARGE[~GAPS])


def test_nor_does_one_that_changes_library_with_gaps_left():
    table = pl.DataFrame(
        {
            "level": LEVEL,
            "gappy": [None if gap else int(n) for gap, n in zip(GAPS, LARGE, strict=True)],
        }
    )
    filled = KalmanImputer(max_gap=1).set_output(transform="pandas").fit_transform(table)
    assert filled["gappy"][~GAPS].tolist() == LARGE[~GAPS].tolist()


def test_nor_an_array_or_a_decimal():
    array = np.column_stack([LARGE, np.arange(300) % 5])
    assert KalmanImputer().fit_transform(array).tolist() == array.tolist()
    exact = [
        None if gap else Decimal(f"{value:.3f}00000000000000001")
        for gap, value in zip(GAPS, LEVEL, strict=True)
    ]
    filled = KalmanImputer().fit_transform(pd.DataFrame({"exact": exact}))["exact"]
    assert filled[~GAPS].tolist() == [cell for cell in exact if cell is not None]
    assert filled.notna().all()


def test_numbers_that_a_float_holds_are_still_floats():
    table = pd.DataFrame(
        {"round": 2**60 + 2**20 * np.arange(300), "short": [Decimal(f"{v:.2f}") for v in LEVEL]}
    )
    assert KalmanImputer().fit_transform(table).dtype == np.float64
