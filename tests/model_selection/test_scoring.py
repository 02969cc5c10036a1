import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.compose import make_column_transformer
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from skstate import AnalogHMMImputer, KalmanImputer
from skstate.model_selection import MaskedErrorScorer, SequenceKFold
from skstate.preprocessing import RowWise

from ..data import frame, gappy, long_frame, waves

X = frame(gappy(waves(900)) * [1, 100, 1] + 5)


@pytest.mark.parametrize(("metric", "expected"), [("rmse", -3.0), ("mae", -3.0)])
def test_the_error_is_in_standard_deviations(metric, expected):
    truth = waves(200)
    peeking = FunctionTransformer(lambda _: truth + 3 * truth.std(axis=0)).fit(truth)
    assert MaskedErrorScorer(metric)(peeking, truth) == pytest.approx(expected)


@pytest.mark.parametrize(
    "model",
    [
        SimpleImputer(add_indicator=True),
        make_pipeline(StandardScaler(), SimpleImputer()),
        make_pipeline(SimpleImputer(), StandardScaler(), Ridge()),
        make_column_transformer((SimpleImputer(), ["c", "a", "b"])),
    ],
)
def test_what_surrounds_the_imputer_does_not_change_its_score(model):
    scorer = MaskedErrorScorer()
    expected = scorer(SimpleImputer().fit(X), X)
    assert scorer(model.fit(X, np.arange(900)), X) == pytest.approx(expected)


def test_a_marker_and_a_dropped_column():
    table = X.assign(empty=np.nan)[["empty", "a", "b", "c"]].fillna(-200)
    with pytest.warns(UserWarning, match="Skipping features"):
        score = MaskedErrorScorer()(SimpleImputer(missing_values=-200).fit(table), table)
    assert score == pytest.approx(-1, abs=0.1)


def test_a_search_compares_imputers():
    imputers = [SimpleImputer(), KNNImputer(), AnalogHMMImputer()]
    pipeline = Pipeline([("scale", StandardScaler()), ("fill", imputers[0])])
    search = GridSearchCV(
        pipeline, {"fill": imputers}, scoring=MaskedErrorScorer(), cv=SequenceKFold(3), n_jobs=2
    )
    assert list(search.fit(X).cv_results_["rank_test_score"]) == [3, 2, 1]


def test_sequences_reach_the_imputer_in_every_way():
    sequences = [gappy(waves(60, seed), seed=seed) for seed in range(4)]
    long = long_frame(sequences)
    keys = {"id_column": "site", "time_column": "date"}

    def scores(X, keys, **params):
        options = {"scoring": MaskedErrorScorer(), "cv": SequenceKFold(2, **keys), "params": params}
        return cross_val_score(
            AnalogHMMImputer(**keys, seasons=None), X, error_score="raise", **options
        )

    expected = scores(sequences, {})
    assert scores(long.reset_index().assign(note="x"), keys) == pytest.approx(expected)
    with config_context(enable_metadata_routing=True):
        routed = scores(long.to_numpy(), {}, sequence_ids=np.repeat(range(4), 60))
    assert routed == pytest.approx(expected)


def test_an_estimator_that_fills_nothing_is_refused():
    with pytest.raises(TypeError, match="Ridge has no transform"):
        MaskedErrorScorer()(Ridge(), X)


@pytest.mark.parametrize(
    "branch",
    [
        SimpleImputer(missing_values=-200),
        make_pipeline(RowWise(StandardScaler(), missing_values=-200), SimpleImputer()),
    ],
)
def test_a_nested_imputer_gives_its_marker(branch):
    table = X.fillna(-200).assign(note="x")
    model = make_column_transformer(
        (branch, ["a", "b", "c"]),
        (SimpleImputer(missing_values="?", strategy="constant"), ["note"]),
    )
    scorer = MaskedErrorScorer()
    assert scorer(model.fit(table), table) == pytest.approx(scorer(SimpleImputer().fit(X), X))


def test_nested_imputers_must_share_their_marker():
    table = X.fillna({"a": -200})
    model = make_column_transformer(
        (SimpleImputer(missing_values=-200), ["a"]), (SimpleImputer(), ["b", "c"])
    )
    with pytest.raises(ValueError, match=r"differ in missing_values.*-200.*nan"):
        MaskedErrorScorer()(model.fit(table), table)


@pytest.mark.parametrize("columns", [["t", "id", "a"], slice("t", "a"), [1, 2, 3]], ids=str)
def test_the_keys_of_a_nested_imputer_are_not_hidden(columns):
    table = frame(waves(120)).reset_index(drop=True)
    table = table.assign(note="x", t=np.arange(120) % 60, id=np.arange(120) // 60)
    table = table[["note", "t", "id", "a"]]
    imputer = KalmanImputer(1, id_column="id", time_column=0)
    alone = table.drop(columns="note")
    scorer = MaskedErrorScorer()
    expected = scorer(imputer.fit(alone), alone)
    model = make_column_transformer((imputer, columns)).fit(table)
    assert scorer(model, table) == pytest.approx(expected)


@pytest.mark.parametrize("nested", [False, True])
def test_text_dates_keep_the_order_of_day_and_month_from_fit(nested):
    days = pd.date_range("2024-03-01", periods=90)
    table = pd.DataFrame({"day": days.strftime("%d/%m/%Y"), "a": waves(90)[:, 0]})
    model = KalmanImputer(1, time_column="day")
    if nested:
        model = make_column_transformer((model, ["day", "a"]))
    model.fit(table[12:])
    scorer = MaskedErrorScorer(fraction=0.3)
    assert scorer(model, table[:12]) == scorer(model, table.assign(day=days)[:12])
