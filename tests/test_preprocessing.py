import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.decomposition import PCA
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from skstate.preprocessing import RowWise

from .data import gappy, long_frame, waves


def test_scikit_learns_checks():
    check_estimator(RowWise(StandardScaler()), on_skip=None)


def test_sequences_are_scaled_together_and_stay_apart():
    X = gappy(waves(60))
    expected = StandardScaler().fit_transform(X)
    scaler = RowWise(StandardScaler())
    assert_allclose(scaler.fit_transform([X[:10], X[10:]])[1], expected[10:])
    assert_allclose(scaler.fit_transform(X.reshape(3, 20, 3)), expected.reshape(3, 20, 3))
    table = long_frame([X[:10], X[10:]])
    pd.testing.assert_index_equal(scaler.fit_transform(table).index, table.index)


def test_a_change_of_width_puts_the_keys_first():
    table = long_frame([waves(20), waves(30)]).reset_index()[["a", "site", "b", "c", "date"]]
    out = RowWise(PCA(2), id_column="site", time_column="date").fit_transform(table)
    assert list(out) == ["site", "date", "pca0", "pca1"]
    pd.testing.assert_frame_equal(out[["site", "date"]], table[["site", "date"]])
    assert_allclose(out[["pca0", "pca1"]], PCA(2).fit_transform(np.array(table[[*"abc"]])))


def test_a_marker_is_not_scaled_and_integer_labels_stay():
    table = pd.DataFrame([[7, 1.0], [7, -200], [7, 3]], columns=[1, 2])
    out = RowWise(StandardScaler(), id_column=1, missing_values=-200).fit_transform(table)
    pd.testing.assert_frame_equal(out, pd.DataFrame({1: 7, 2: [-1, np.nan, 1]}))


@pytest.mark.parametrize("keys", [{"id_column": "site"}, {"time_column": "date"}])
def test_the_inverse_knows_the_keys_that_are_index_levels(keys):
    table = long_frame([waves(20), waves(30)]).swaplevel()
    table = table.rename(index=str, level="site")
    scaler = RowWise(StandardScaler(), **keys)
    scaled = scaler.fit_transform(table)
    pd.testing.assert_frame_equal(scaler.inverse_transform(scaled), table)
    assert_allclose(scaler.inverse_transform(scaled.to_numpy()), table)


def test_a_transformer_without_names_may_change_the_width():
    table = pd.DataFrame({"a": [1.0, 2.0, 3.0], "site": ["n", "s", "n"]})
    squares = RowWise(FunctionTransformer(lambda rows: np.c_[rows, rows**2]), id_column="site")
    out = squares.fit_transform(table)
    assert list(out) == ["site", "functiontransformer0", "functiontransformer1"]
    assert_allclose(out.iloc[:, 1:], [[1, 1], [2, 4], [3, 9]])
    assert list(squares.transform(table[:0])) == list(out)
