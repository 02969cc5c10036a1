import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from skstate import DiscreteHMM, JumpFilter, KalmanImputer, PairwiseKalman, SequenceClassifier
from skstate.model_selection import SequenceKFold

from .estimators import fit


def cycles(n_sequences=18, seed=0):
    """Both classes have the same values, and differ in their order."""
    rng = np.random.default_rng(seed)
    labels = np.resize(["slow", "fast", "slow"], n_sequences)
    X = []
    for label in labels:
        phase = np.arange(rng.integers(30, 50)) // (8 if label == "slow" else 1)
        X.append(3.0 * (phase % 2)[:, None] + 0.5 * rng.normal(size=(len(phase), 1)))
    return X, labels


def long_table(X, labels):
    lengths = [len(each) for each in X]
    table = pd.DataFrame({"id": np.repeat(range(len(X)), lengths), "x": np.vstack(X)[:, 0]})
    return table, np.repeat(labels, lengths)


def hmm(**options):
    return DiscreteHMM(n_init=2, random_state=0, **options)


@pytest.mark.parametrize(
    "estimator",
    [hmm(), JumpFilter(n_init=2, random_state=0), PairwiseKalman(max_iter=5), KalmanImputer()],
    ids=lambda each: type(each).__name__,
)
def test_any_estimator_labels_new_sequences_with_gaps(estimator):
    model = fit(SequenceClassifier(estimator), *cycles())
    X, labels = cycles(seed=1)
    X[0][5:9] = np.nan
    assert_array_equal(model.predict(X), labels)


@pytest.mark.parametrize(
    "priors, expected",
    [
        (None, [1, 2]),
        ("uniform", 1),
        ([0.9, 0.1], [9, 1]),
        (pd.Series({"slow": 0.1, "fast": 0.9}), [9, 1]),
    ],
)
def test_the_probabilities_follow_bayes_rule(priors, expected):
    X, labels = cycles()
    model = SequenceClassifier(hmm(), priors=priors, n_jobs=2).fit(X, labels)
    own = [hmm().fit([X[i] for i in np.flatnonzero(labels == each)]) for each in ("fast", "slow")]
    short = [each[:2] for each in X]
    logs = [[each.filter(sequence).log_likelihood for each in own] for sequence in short]
    assert_allclose(model.predict_proba(short), softmax(logs + np.log(expected), axis=1))


def test_a_long_table_gives_each_row_the_answer_of_its_sequence():
    X, labels = cycles()
    table, by_row = long_table(X, labels)
    expected = SequenceClassifier(hmm()).fit(X, labels).predict_log_proba(X)[table["id"]]
    by_column = SequenceClassifier(hmm(id_column="id")).fit(table, by_row)
    assert_allclose(by_column.predict_log_proba(table), expected)
    by_argument = SequenceClassifier(hmm()).fit(table[["x"]], by_row, sequence_ids=table["id"])
    assert_allclose(by_argument.predict_log_proba(table[["x"]], sequence_ids=table["id"]), expected)
    by_row[table["id"] == 0] = "fast"
    assert by_column.score(table, by_row) == pytest.approx(17 / 18)


def test_a_stock_search_keeps_sequences_whole():
    X, labels = cycles()
    grid = {"estimator__n_components": [1, 2]}
    search = GridSearchCV(SequenceClassifier(hmm()), grid, cv=3).fit(X, labels)
    assert (search.best_params_["estimator__n_components"], search.best_score_) == (2, 1)
    table, by_row = long_table(X, labels)
    search = clone(search).set_params(estimator__estimator__id_column="id", cv=SequenceKFold(3))
    search.fit(table, by_row, groups=table["id"])
    assert (search.best_params_["estimator__n_components"], search.best_score_) == (2, 1)


def test_a_symbol_of_one_class_alone_leaves_the_others_comparable():
    X = [[["a"], ["b"]] * 5, [["a"], ["c"]] * 5] * 3
    model = fit(SequenceClassifier(hmm()), X, [0, 1] * 3)
    assert model.predict(X).tolist() == [0, 1] * 3
    assert np.isfinite(model.predict_log_proba(X)).all()


def test_mistakes_name_their_cure():
    X, labels = cycles()
    table, by_row = long_table(X, labels)
    with pytest.raises(ValueError, match="SequenceClassifier"):
        DiscreteHMM().fit(X, labels)
    with pytest.raises(ValueError, match=r"several labels.*id_column"):
        SequenceClassifier(hmm()).fit(table, by_row)
    with pytest.raises(ValueError, match="each of the 18 sequences"):
        SequenceClassifier(hmm()).fit(X, by_row)
    with pytest.raises(ValueError, match="two classes"):
        SequenceClassifier(hmm()).fit(X, np.zeros(18))
    lacking = [
        each * [1, 1 if label == "slow" else np.nan] for each, label in zip(X, labels, strict=True)
    ]
    with pytest.raises(ValueError, match="1 is empty throughout class 'fast'"):
        SequenceClassifier(hmm()).fit(lacking, labels)
    with pytest.raises(TypeError, match="one of skstate's"):
        SequenceClassifier("hmm").fit(X, labels)


def test_text_dates_keep_the_order_of_day_and_month_from_fit():
    table, y = long_table(*cycles(6))
    days = pd.date_range("2024-03-01", periods=len(table))
    table["day"] = days.strftime("%d/%m/%Y")
    model = SequenceClassifier(hmm(id_column="id", time_column="day")).fit(table, y)
    expected = model.predict_log_proba(table.assign(day=days)[:10])
    assert_allclose(model.predict_log_proba(table[:10]), expected)
