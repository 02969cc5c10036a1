"""Agreement with the habits of scikit-learn and of the frame libraries."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.compose import ColumnTransformer
from sklearn.decomposition import PCA
from sklearn.ensemble import StackingRegressor, VotingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.inspection import partial_dependence
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_predict, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from skstate import DiscreteHMM, JumpFilter, KalmanImputer, PairwiseKalman
from skstate.model_selection import MaskedErrorScorer
from skstate.preprocessing import RowWise

from ..data import waves
from ..estimators import fit
from .conftest import TABLE, X

SHORT = X[:60, :2]
IDS = np.repeat([0, 1], 30)


def test_ids_beyond_the_digits_of_a_float_stay_apart(make):
    ids = [*(10**17 + IDS).tolist(), None]
    rows = np.vstack([SHORT, [np.nan, np.nan]])
    columns = {"a": rows[:, 0], "b": rows[:, 1]}
    tables = [
        pd.DataFrame({"id": pd.array(ids, "Int64")} | columns),
        pd.DataFrame({"id": pd.Categorical(pd.array(ids, object), [10**17, 10**17 + 1])} | columns),
        pl.DataFrame({"id": ids} | columns),
        pl.DataFrame({"id": pl.Series(ids, dtype=pl.Int128)} | columns),
        pa.table({"id": ids} | columns),
    ]
    model = fit(make(id_column="id"), tables[0])
    for table in tables:
        assert model.forecast(table, 1).sequence_ids.tolist() == [10**17, 10**17 + 1]


def test_such_ids_survive_lists_and_integer_arrays():
    rows = [[10**17 + step // 30, step % 7 + 0.5] for step in range(60)]
    model = KalmanImputer(1, id_column=0, column_types="real").fit(rows)
    assert len(model.forecast(rows, 1).sequence_ids) == 2
    whole = np.array([[row[0], int(row[1])] for row in rows])
    assert model.transform(whole)[:, 0].tolist() == whole[:, 0].tolist()


def test_the_order_of_labels_that_are_not_text_is_checked(make):
    table = pd.DataFrame(SHORT, columns=[101, 205])
    model = fit(make(), table)
    with pytest.raises(ValueError, match=r"\[205, 101\].*that order"):
        model.transform(table[[205, 101]])
    with pytest.warns(UserWarning, match="matched by position"):
        model.transform(table.set_axis([205, 7], axis=1))


def test_lost_sequence_ids_are_noticed(make):
    model = fit(make(), SHORT, sequence_ids=IDS)
    with pytest.warns(UserWarning, match="fit had sequence_ids.*id_column"):
        FrozenEstimator(model).predict(SHORT)
    assert_allclose(model.transform([SHORT[:30]])[0], model.transform(SHORT, sequence_ids=IDS)[:30])


def test_shuffled_rows_are_noticed_but_not_reversed_or_interleaved_ones():
    table = pd.DataFrame(X)
    with pytest.warns(UserWarning, match="index of X is shuffled"):
        KalmanImputer(1).fit(train_test_split(table, random_state=0)[0])
    KalmanImputer(1).fit(table[::-1])
    interleaved = table.iloc[np.arange(240).reshape(2, -1).T.ravel()]
    KalmanImputer(1).fit(interleaved, sequence_ids=interleaved.index // 120)


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas])
def test_a_frame_with_no_rows_gives_one_with_no_rows(make, convert):
    table = convert(TABLE[:60].reset_index().assign(site=IDS))
    model = fit(make(id_column="site", time_column="date"), table)
    model.set_output(transform="pandas" if convert is pd.DataFrame else "polars")
    empty = model.transform(table[:0])
    assert empty.equals(model.transform(table)[:0])


def test_sequence_ids_reach_predict_proba_unasked():
    with config_context(enable_metadata_routing=True):
        pipeline = fit(
            make_pipeline(StandardScaler(), DiscreteHMM(n_init=1)), SHORT, sequence_ids=IDS
        )
        found = pipeline.predict_proba(SHORT, sequence_ids=IDS)
    scaled = pipeline[0].transform(SHORT)
    assert_array_equal(found, pipeline[1].predict_proba(scaled, sequence_ids=IDS))
    with pytest.warns(UserWarning, match="fit had sequence_ids"):
        cross_val_predict(KalmanImputer(1), X, params={"sequence_ids": np.arange(240) // 30}, cv=2)


@pytest.mark.parametrize(
    "model", [PairwiseKalman(), JumpFilter(n_init=1, random_state=0)], ids=repr
)
def test_the_filters_join_ensembles(model):
    rows = waves(200)
    X, y = rows[:, :2], 2 * rows[:, 0] + rows[:, 2] / 10
    members = [("filter", model), ("ridge", Ridge())]
    voting = fit(VotingRegressor(members), X, y)
    assert_allclose(voting.predict(X), np.mean([each.predict(X) for each in voting.estimators_], 0))
    assert fit(StackingRegressor(members, cv=2), X, y).score(X, y) > 0.95
    dependence = partial_dependence(voting.estimators_[0], X, [0], grid_resolution=2)
    constant = np.column_stack([np.full(200, dependence["grid_values"][0][1]), X[:, 1]])
    assert dependence["average"][0, 1] == pytest.approx(
        voting.estimators_[0].predict(constant).mean()
    )


def test_an_imputer_scores_the_same_wherever_it_is_nested():
    raw = 50 + 10 * X
    y = np.arange(240.0)
    score = MaskedErrorScorer()
    imputer = KalmanImputer(1, column_types="real")

    def branch(*steps):
        return ColumnTransformer([("numbers", make_pipeline(*steps), [0, 1, 2])])

    expected = score(imputer.fit(raw), raw)
    frozen = FrozenEstimator(make_pipeline(imputer, StandardScaler()).fit(raw))
    for steps in [
        [branch(imputer, StandardScaler())],
        [branch(StandardScaler(), imputer)],
        [branch(imputer), StandardScaler()],
        [frozen],
        [branch(frozen)],
    ]:
        pipeline = make_pipeline(*steps, Ridge()).fit(raw, y)
        assert score(pipeline, raw) == pytest.approx(expected, rel=1e-4)
    twice = ColumnTransformer([("raw", "passthrough", [0, 1, 2]), ("filled", imputer, [0, 1, 2])])
    for nested in (twice, ColumnTransformer([("outer", branch(imputer), [0, 1, 2])])):
        assert score(nested.fit(raw), raw) == pytest.approx(expected)
    bent = branch(imputer, FunctionTransformer(np.square, feature_names_out="one-to-one"))
    with pytest.raises(ValueError, match="more than its units"):
        score(bent.fit(raw), raw)


@pytest.mark.parametrize("transformer", [StandardScaler(), PCA()], ids=repr)
def test_row_wise_is_undone_in_any_container(transformer):
    table = pd.DataFrame({"a": [1.0, 4, 2], "site": [*"xxy"], "b": [5.0, 3, 9]}, index=[7, 8, 9])
    for given in [table, pl.from_pandas(table), table.set_axis([3, 2, 1], axis=1)]:
        model = RowWise(transformer).fit(given)
        restored = model.inverse_transform(model.transform(given))
        assert type(restored) is type(given)
        assert list(restored.columns) == list(given.columns)
        assert_allclose(restored.to_numpy()[:, ::2].astype(float), table[["a", "b"]])
        assert list(restored.to_numpy()[:, 1]) == [*"xxy"]
    cube = waves(12).reshape(2, 6, 3)
    assert_allclose(model.fit(cube).inverse_transform(model.transform(cube)), cube)
