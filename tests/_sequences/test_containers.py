import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from skstate._sequences.packed import Packed

from ..data import long_frame, waves
from .test_time import read

CLEAN = np.array([[1, 2], [np.nan, 4], [5, np.nan]])
CELLS = {"a": [1, None, 5], "b": [2, 4, None]}


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "X",
    [
        read_only(CLEAN.copy()),
        np.asfortranarray(CLEAN, dtype=np.float32),
        np.ma.array([[1, 2], [9, 4], [5, 9]], mask=np.isnan(CLEAN)),
        list(np.ma.array([[1, 2], [9, 4], [5, 9]], mask=np.isnan(CLEAN))),
        [[1, 2], [None, 4], [5, np.nan]],
        np.array([[1, 2], [pd.NA, 4], [5, None]], dtype=object),
        pd.DataFrame(CELLS),
        pd.DataFrame(CELLS, dtype="Int64"),
        pd.DataFrame(CELLS, dtype="Float32"),
        pd.DataFrame(CELLS, dtype="int64[pyarrow]"),
        pd.DataFrame({"a": [1, pd.NA, 5], "b": [2.0, 4, None]}, dtype=object),
        pl.DataFrame(CELLS),
        pl.DataFrame({"a": [1, np.nan, 5], "b": [2, 4, None]}, strict=False),
        pl.DataFrame(CELLS).cast(pl.Decimal(5, 1)),
        pa.table(CELLS),
    ],
)
def test_every_kind_of_missing(X):
    values = read(X).packed.values
    assert values.dtype == np.float64
    assert_array_equal(values, CLEAN)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_marker_for_missing_leaves_the_input_alone(dtype):
    X = np.nan_to_num(CLEAN, nan=-999.9).astype(dtype)
    assert_array_equal(read(X, missing_values=-999.9).packed.values, CLEAN)
    assert not np.isnan(X).any()


SEQUENCES = [waves(n, seed) for seed, n in enumerate([4, 1, 7])]
LONG = long_frame(SEQUENCES)
FLAT = LONG.reset_index()
KEYS = {"id_column": "site", "time_column": "date"}


@pytest.mark.parametrize(
    ("X", "options"),
    [
        (LONG, {}),
        (LONG.swaplevel(), {"id_column": "site"}),
        (LONG.swaplevel(), {"time_column": "date"}),
        (LONG.reset_index("site"), {"id_column": "site"}),
        (FLAT, KEYS),
        (FLAT.astype({"site": "category"}), KEYS),
        (FLAT.assign(floor=1), {"id_column": ["floor", "site"], "time_column": "date"}),
        (pl.from_pandas(FLAT), KEYS),
        (FLAT.drop(columns="date").to_numpy(), {"id_column": 0}),
        (LONG.to_numpy(), {"sequence_ids": FLAT.site}),
        (LONG.to_numpy(), {"sequence_ids": list(FLAT.site)}),
        (LONG.to_numpy(), {"sequence_ids": pl.Series(FLAT.site)}),
        (SEQUENCES, {}),
        ([each.tolist() for each in SEQUENCES], {}),
        ([each for _, each in LONG.groupby("site")], {}),
        ([pl.DataFrame(each) for each in SEQUENCES], {}),
    ],
)
def test_every_way_to_give_sequences(X, options):
    packed = read(X, **options).packed
    assert_array_equal(packed.values, np.vstack(SEQUENCES))
    assert_array_equal(packed.bounds, [0, 4, 5, 12])


def test_interleaved_rows_come_back_in_the_callers_order():
    shuffled = LONG.sample(frac=1, random_state=0)
    table = read(shuffled)
    assert_array_equal(table.packed.canonical().values, read(LONG).packed.canonical().values)
    assert_array_equal(table.layout.restore(table.packed.values), shuffled)


def test_a_cube_comes_back_as_a_cube():
    cube = waves(12).reshape(3, 4, 3)
    table = read(cube)
    assert_array_equal(table.packed.bounds, [0, 4, 8, 12])
    assert_array_equal(table.layout.restore(table.packed.values), cube)


def test_the_canonical_order_ignores_arrival_and_units():
    cube = waves(60).reshape(10, 6, 3)
    first, second = (read(X).packed.canonical().values for X in (cube, 4 * cube[::-1]))
    assert_array_equal(4 * first, second)


def test_extending_appends_empty_steps():
    packed = Packed(np.arange(5.0)[:, None], np.array([0, 2, 3, 5]))
    extended, future = packed.extended(np.array([0, 2]), 1)
    assert_array_equal(extended.values[:, 0], [0, 1, np.nan, 3, 4, np.nan])
    assert_array_equal(future, [[2], [5]])


@pytest.mark.parametrize("library", [pd, pl])
def test_the_python_work_does_not_grow_with_rows_or_sequences(library):
    def lines_run(n_sequences):
        site = np.tile(np.arange(n_sequences).astype(str), 3)
        date = np.repeat(
            np.array(["2020-01-04", "2020-01-01", "2020-01-02"], "M8[us]"), n_sequences
        )
        X = library.DataFrame({"site": site, "date": date, "a": np.ones(len(site))})
        count = 0

        def trace(frame, event, argument):
            nonlocal count
            count += 1
            return trace

        sys.settrace(trace)
        try:
            table = read(X, **KEYS)
            table.layout.restore(table.packed.canonical().values)
        finally:
            sys.settrace(None)
        return count

    assert lines_run(1000) + 1000 > lines_run(50_000)


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (pd.DataFrame({"a": [1.0, 2], "b": [1, np.inf]}), {}, "infinity in column 'b', row 1"),
        (pd.DataFrame({"a": [1, 2], "co": ["2,6", "3"]}), {}, "'co'.*'2,6'.*decimal"),
        (pl.DataFrame({"a": [1, 2], "co": ["2,6", "3"]}), {}, "'co'.*'2,6'.*decimal"),
        (pd.DataFrame({"a": [1.5, "n/a", "n/a", "n/a", 2]}), {}, "'a'.*'n/a'.*na_values"),
        (pd.DataFrame({"a;b": ["x;1", "y;2"]}), {"keep_text": True}, "holds several.*sep=';'"),
        (pl.DataFrame({"a": [{"b": 1}]}), {}, "'a' has the nested type"),
        (FLAT, {"time_column": "date"}, "'site' holds text.*id_column"),
        (FLAT, {"id_column": "site"}, "time_column='date'"),
        (FLAT, {"id_column": "place"}, "id_column='place' is not a column"),
        (CLEAN, {"id_column": "site"}, "set_output"),
        (CLEAN, {"sequence_ids": [1, 2]}, "one label for each of the 3 rows"),
        (CLEAN, {"sequence_ids": ["a", np.nan, "a"]}, "Row 1.*'sequence_ids' is missing"),
        (CLEAN, {"missing_values": "n/a"}, "missing_values must be"),
        (SEQUENCES, {"sequence_ids": [1, 2, 3]}, "already a list"),
        ([CLEAN, CLEAN[:, :1]], {}, "Sequence 1 of X has shape"),
        ([CLEAN, CLEAN[:0]], {}, "Sequence 1 of X has no rows"),
        ([LONG, LONG[["b", "a", "c"]]], {}, "Sequence 1 of X is not a frame with the columns"),
        ([np.ones(3), np.ones(4)], {}, "reshape"),
        (np.ones(3), {}, "Reshape your data"),
        (pd.Series([1.0, 2]), {}, "Reshape your data"),
        (pl.Series([1.0, 2]), {}, "Reshape your data"),
    ],
)
def test_bad_tables_are_refused(X, options, message):
    with pytest.raises(ValueError, match=message):
        read(X, **options)


@pytest.mark.parametrize(
    "dates", [FLAT.date, *map(FLAT.date.dt.strftime, ["%d/%m/%Y", "%b %Y", "%c"])]
)
def test_an_undeclared_date_column_is_reported(dates):
    with pytest.warns(UserWarning, match="time_column='date'"):
        read(FLAT.assign(date=dates), keep_text=True)


@pytest.mark.parametrize("cell", ["$1.30", "-1.3 °C", None])
def test_text_that_may_have_been_meant_as_numbers_is_reported(cell):
    X = pl.DataFrame({"a": [1.0], "z": pl.Series([cell], dtype=pl.String)})
    with pytest.warns(UserWarning, match="'z' is text"):
        assert read(X, keep_text=True).rows.shape == (1, 1)
