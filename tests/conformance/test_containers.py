import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from ..data import frame, gappy, long_frame, waves
from ..estimators import ESTIMATORS, ROUNDING, answers, assert_same, fit, flat
from .conftest import TABLE

# Numbers that float32 holds exactly.
PIECES = [gappy(waves(28, seed), seed=seed).astype(np.float32).astype(float) for seed in range(2)]
ROWS = np.vstack(PIECES)
IDS = np.repeat(["s0", "s1"], 28)
LONG = long_frame(PIECES).reset_index()
KEYS = {"id_column": "site", "time_column": "date"}


def read_only(rows):
    rows = rows.copy()
    rows.flags.writeable = False
    return rows


def with_cells(missing):
    return np.where(np.isnan(ROWS), missing, ROWS.astype(object))


TABLES = {
    "array": ROWS,
    "float32": ROWS.astype(np.float32),
    "read-only": read_only(ROWS),
    "Fortran": np.asfortranarray(ROWS),
    "strided": np.repeat(ROWS, 2, axis=0)[::2],
    "big-endian": ROWS.astype(">f8"),
    "masked": np.ma.array(np.nan_to_num(ROWS), mask=np.isnan(ROWS)),
    "lists with None": with_cells(None).tolist(),
    "objects": pd.DataFrame(with_cells(pd.NA)),
    "nullable": pd.DataFrame(ROWS).astype("Float64"),
    "polars": pl.DataFrame(ROWS, nan_to_null=True),
    "arrow": pa.table(dict(zip("abc", ROWS.T, strict=True))),
}
CONTAINERS = {name: (table, {}, {"sequence_ids": IDS}) for name, table in TABLES.items()} | {
    "cube": (np.array(PIECES), {}, {}),
    "list of frames": ([frame(piece) for piece in PIECES], {}, {}),
    "list of polars": ([pl.DataFrame(piece) for piece in PIECES], {}, {}),
    "MultiIndex": (long_frame(PIECES), {}, {}),
    "columns": (LONG, KEYS, {}),
    "categorical id": (LONG.astype({"site": "category"}), KEYS, {}),
    "polars columns": (pl.from_pandas(LONG), KEYS, {}),
    "marker": (np.nan_to_num(ROWS, nan=-200), {"missing_values": -200}, {"sequence_ids": IDS}),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_container_gives_the_same_model_and_answers(name):
    expected = answers(fit(ESTIMATORS[name](), PIECES), PIECES)
    for container, (X, options, keywords) in CONTAINERS.items():
        print(container)
        model = fit(ESTIMATORS[name](**options), X, **keywords)
        assert_same(answers(model, X, **keywords), expected, max(1e-9, ROUNDING[name]))
        result = model.transform(X, **keywords)
        assert len(result) == len(X)
        assert flat(result).shape[1] == len(model.get_feature_names_out())


def test_columns_in_another_order_and_a_single_column_are_refused(make, model):
    with pytest.raises(ValueError, match="same order as they were in fit"):
        model.transform(TABLE[["b", "a", "c"]])
    with pytest.raises(ValueError, match=r"Reshape your data either using array\.reshape"):
        make().fit(ROWS[:, 0])
    for series in (TABLE["a"], pl.Series(ROWS[:, 0])):
        with pytest.raises(ValueError, match=r"2-dimensional container.*to_frame\(\)"):
            make().fit(series)
