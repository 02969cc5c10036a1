import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hmmlearn.hmm import CategoricalHMM
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skstate import DiscreteHMM
from skstate.model_selection import SequenceKFold

from ..data import gappy
from ..kalman.test_learning import assert_em_converged
from ..sklearn_checks import assert_conforms
from .test_inference import COVARIANCES, EMISSION, KINDS, MEANS, RATES, mixed

STICKY = {"start": np.ones(3) / 3, "transition": 0.85 * np.eye(3) + 0.05}
GAUSSIAN = DiscreteHMM.from_params(**STICKY, means=MEANS, covariances=COVARIANCES)
X, Y = GAUSSIAN.sample(2000, random_state=0)


def test_scikit_learns_checks():
    assert_conforms(DiscreteHMM(n_init=2))


def test_labels_are_counted():
    words = [[*"aab"], [*"ba"]]
    tags = [[*"xxy"], [*"yy"]]
    with pytest.warns(UserWarning, match="'y' is never left"):
        model = DiscreteHMM(pseudocount=0).fit([np.array(w)[:, None] for w in words * 2], tags * 2)
    assert list(model.classes_) == ["x", "y"]
    assert_allclose(model.start_, [0.5, 0.5])
    assert_allclose(model.transition_, [[0.5, 0.5], [0, 1]])
    assert_allclose(model.params_["emission"], [[1, 0], [1 / 3, 2 / 3]])


def test_one_iteration_gains_at_least_as_much_as_two_of_hmmlearns():
    init = STICKY | {"emission": EMISSION}
    X = np.random.default_rng(0).integers(4, size=(300, 1))
    peer = CategoricalHMM(3, n_iter=2, init_params="")
    peer.startprob_, peer.transmat_, peer.emissionprob_ = (value.copy() for value in init.values())
    peer.fit(X, [100, 200])
    with pytest.warns(ConvergenceWarning):
        model = DiscreteHMM(3, init=init, pseudocount=0, max_iter=1).fit([X[:100], X[100:]])
    assert not model.converged_
    assert model.history_[1] >= peer.score(X, [100, 200]) / 300 > model.history_[0]


@pytest.mark.parametrize(
    "params",
    [{"emission": EMISSION}, {"rates": RATES}, {"means": MEANS, "covariances": COVARIANCES}],
)
def test_baum_welch_reaches_the_true_likelihood_through_gaps(params):
    true = DiscreteHMM.from_params(**STICKY, **params)
    X = gappy(true.sample(3000, random_state=0)[0], 0.2)
    model = DiscreteHMM(3, emission="poisson" if "rates" in params else "auto", random_state=0).fit(
        X
    )
    assert_em_converged(model)
    assert true.score(X) < model.score(X) < true.score(X) + 0.02
    assert model.history_[0] < true.score(X)


def test_mixed_columns_are_learnt_from_a_few_labels():
    true = mixed()[0]
    rows, y = true.sample(4000, random_state=0)
    table = pd.DataFrame(rows, columns=[*"abcsmn"]).mask(np.isnan(gappy(np.ones(rows.shape), 0.3)))
    labels = np.where(np.arange(4000) % 100 == 0, np.array([*"pqr"], object)[y], None)
    model = DiscreteHMM(emission=KINDS).fit(table, labels)
    assert_em_converged(model)
    for name, value in true.params_.items():
        if name != "start":
            assert_allclose(model.params_[name], value, atol=0.08, rtol=0.2)
    assert set(model.decode(table)) == set("pqr")


def test_a_slow_faint_switch_is_found():
    true = DiscreteHMM.from_params(
        start=[0.5, 0.5],
        transition=0.998 * np.eye(2) + 0.001,
        emission=[[0.3, 0.3, 0.2, 0.2], [0.2, 0.2, 0.3, 0.3]],
    )
    X = true.sample(20_000, random_state=0)[0]
    assert DiscreteHMM(random_state=0).fit(X).score(X) > true.score(X)


def test_zeros_and_fixed_entries_are_kept():
    ladder = np.array([[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]])
    true = DiscreteHMM.from_params(
        start=[1, 0, 0], transition=ladder, means=[2, -1, 0], covariances=[0.3] * 3
    )
    X = np.array([true.sample(40, random_state=seed)[0] for seed in range(60)])
    init = {"start": [1, 0, 0], "transition": [[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]]}
    model = DiscreteHMM(3, init=init, random_state=0).fit(X)
    assert_array_equal(model.transition_ == 0, ladder == 0)
    assert_allclose(model.params_["means"][:, 0], [2, -1, 0], atol=0.1)
    held = DiscreteHMM(
        3,
        init=model.params_ | {"means": [2.5, -2, 1]},
        fixed={"means": np.array([[True], [False], [False]])},
    )
    assert_em_converged(held.fit(X))
    assert_allclose(held.params_["means"][:, 0], [2.5, -1, 0], atol=0.1)
    assert held.params_["means"][0, 0] == 2.5


def test_diagonal_covariances():
    covariances = DiscreteHMM(emission="diagonal").fit(X, Y).params_["covariances"]
    assert_allclose(covariances[1], np.diag(X[Y == 1].var(axis=0)), rtol=1e-3)


def test_states_come_in_order_under_any_seed_and_units():
    first = DiscreteHMM(3, random_state=0).fit(X)
    moved = X * [1e6, 1, 1] + [0, 1e9, 0]
    second = DiscreteHMM(3, random_state=1, n_jobs=2).fit(moved)
    assert (np.diff(first.params_["means"][:, 0]) > 0).all()
    assert_allclose(first.predict_proba(X), second.predict_proba(moved), atol=2e-3)


def test_the_automatic_rule_ignores_dtypes():
    table = pd.DataFrame(
        {
            "few": np.resize([1, 10, 500], 60),
            "many": np.arange(60),
            "real": X[:60, 0],
            "word": np.resize([*"ab"], 60),
        }
    )
    expected = {"few": "categorical", "many": "gaussian", "real": "gaussian", "word": "categorical"}
    for each in (table, table.mask(np.eye(60, 4, dtype=bool)), pl.from_pandas(table)):
        model = DiscreteHMM().fit(each, np.arange(60) % 2)
        assert model.emission_kinds_ == expected
        assert list(model.symbols_["few"]) == [1, 10, 500]


def test_a_new_symbol_goes_to_the_state_that_has_rare_ones():
    words = [["the"] if t % 2 else [f"noun{t}"] for t in range(200)]
    model = DiscreteHMM().fit(words, ["det" if t % 2 else "noun" for t in range(200)])
    assert model.predict_proba([[None], ["unheard"]])[1, 1] > 0.95
    numbers = DiscreteHMM().fit(np.resize([1, 2, 4], (60, 1)), np.arange(60) % 2)
    assert np.isfinite(numbers.score([[1], [3]]))


def test_degenerate_columns():
    table = np.column_stack([X, X[:, 0], np.full(2000, 0.5), np.full(2000, np.nan)])
    table[100:400] = table[100]
    with pytest.warns(UserWarning, match=r"\[5\] are empty"):
        model = DiscreteHMM(3, random_state=0).fit(table)
    assert np.isfinite(model.score(table))
    assert np.bincount(model.predict(table), minlength=3).min() > 250
    with pytest.warns(UserWarning, match="only 2 distinct rows"):
        assert np.isfinite(
            DiscreteHMM(4, random_state=0).fit(np.resize([0.5, 1.5], (80, 1))).score([[0.5]])
        )
    with pytest.warns(UserWarning, match="State 1 is never left"):
        DiscreteHMM().fit(X, np.arange(2000) // 1000)


def test_a_search_picks_the_number_of_states():
    pipeline = make_pipeline(StandardScaler(), DiscreteHMM(random_state=0))
    search = GridSearchCV(
        pipeline, {"discretehmm__n_components": [1, 2, 3, 6]}, cv=SequenceKFold(3), n_jobs=2
    )
    assert search.fit(X).best_params_ == {"discretehmm__n_components": 3}


def test_given_values_survive_and_sequences_have_no_order():
    for model in (clone(GAUSSIAN), clone(GAUSSIAN).fit(-X), pickle.loads(pickle.dumps(GAUSSIAN))):
        assert_allclose(model.predict_proba(X), GAUSSIAN.predict_proba(X), atol=1e-12)
    pieces = np.split(X, [1, 21, 221])
    first, second = (DiscreteHMM(3, random_state=0).fit(pieces[::way]) for way in (1, -1))
    assert_allclose(first.transition_, second.transition_, atol=1e-9)


@pytest.mark.parametrize(
    ("params", "y", "message"),
    [
        ({"emission": "normal"}, None, "emission must be"),
        ({"emission": {"z": "poisson"}}, None, r"emission names \['z'\]"),
        ({"emission": "poisson"}, None, "Column 0 holds .* no count"),
        ({"init": {"transition": np.ones((2, 2))}}, None, "sum to 1"),
        ({"init": {"means": np.ones((2, 2))}}, None, r"means must have shape \(2, 3\)"),
        ({"fixed": "means"}, None, "init gives it no value"),
        ({}, X[:, 0], "continuous"),
    ],
)
def test_bad_arguments_are_named(params, y, message):
    with pytest.raises(ValueError, match=message):
        DiscreteHMM(**params).fit(X, y)


def test_a_warm_start_does_not_swap_labels_that_come_later():
    labels = np.where(np.arange(2000) % 20 == 0, 2.0 - Y, np.nan)
    assert (
        DiscreteHMM(3, warm_start=True, random_state=0).fit(X).fit(X, labels).score(X, 2 - Y) > 0.9
    )


def test_an_init_that_treats_states_alike_still_gives_them_in_order():
    for seed in range(4):
        model = DiscreteHMM(3, init=STICKY, n_init=2, random_state=seed).fit(X)
        assert (np.diff(model.params_["means"][:, 0]) > 0).all()


def test_surprises_are_reported():
    known = DiscreteHMM.from_params(**STICKY, emission=EMISSION)
    with pytest.raises(ValueError, match="symbols are 0 to 3"):
        clone(known).fit([[1], [2], [3], [4]])
    with pytest.raises(ValueError, match="No label of y"):
        known.score([[0], [1]], ["a", "b"])
    with pytest.warns(UserWarning, match="fractions are unknown symbols"):
        known.score([[0.5]])
    with pytest.warns(UserWarning, match="spent on outliers"):
        DiscreteHMM(random_state=0).fit(np.insert(X[:200], 50, 1000, axis=0))


def test_an_empty_column_beside_given_means_is_ignored():
    X = np.column_stack(
        [np.repeat([0.0, 5.0, 0.0], 30) + np.sin(np.arange(90)), np.full(90, np.nan)]
    )
    model = DiscreteHMM(emission={0: "gaussian"}, init={"means": [0, 5]})
    with pytest.warns(UserWarning, match="empty throughout"):
        model.fit(X)
    assert model.emission_kinds_ == {0: "gaussian", 1: "ignored"}


IS_ON = np.arange(600) // 100 % 2


@pytest.mark.parametrize("labelled", [True, False])
def test_a_tight_state_far_from_the_others_stays_tight(labelled):
    noise = np.random.default_rng(0).normal(size=600) * np.where(IS_ON, 20, 0.5)
    power = (2000 * IS_ON + noise)[:, None]
    model = DiscreteHMM(random_state=0).fit(power, IS_ON if labelled else None)
    expected = [noise[state == IS_ON].std() for state in (0, 1)]
    assert_allclose(np.sqrt(model.params_["covariances"].ravel()), expected, rtol=0.1)


def test_em_leaves_degrees_of_freedom_that_start_out_of_range():
    readings = (10 * IS_ON + np.random.default_rng(0).standard_cauchy(600))[:, None]
    init = {"locations": [0.2, 9.8], "scale_matrices": [1, 1], "degrees_of_freedom": 1}
    init["transition"] = [[0.99, 0.01], [0.01, 0.99]]
    model = DiscreteHMM(emission="student", init=init).fit(readings)
    assert model.n_iter_ > 1
    assert_allclose(model.params_["locations"].ravel(), [0, 10], atol=0.15)


def test_the_parameters_of_a_mixed_table_serve_as_init():
    rng = np.random.default_rng(0)
    codes = rng.binomial([1, 2], 0.2 + 0.6 * IS_ON[:, None])
    table = np.column_stack([codes, rng.normal(3 * IS_ON)])
    model = DiscreteHMM(n_init=1, random_state=0).fit(table)
    again = DiscreteHMM(init=model.params_, fixed="all").fit(table)
    assert again.emission_kinds_ == model.emission_kinds_
    assert again.score(table) == pytest.approx(model.score(table))
    with pytest.raises(ValueError, match="categorical column only alone"):
        DiscreteHMM.from_params(**STICKY, emission=["categorical", "gaussian"], means=[0, 1, 2])


@pytest.mark.parametrize("init", [None, {"means": [0, 3]}])
def test_an_empty_categorical_column_is_ignored_and_sampled_as_missing(init):
    table = pd.DataFrame({"x": np.random.default_rng(0).normal(3 * IS_ON)})
    table["c"] = pd.Categorical([None] * 600, categories=["u", "v"])
    model = DiscreteHMM(emission=["gaussian", "categorical"], init=init, n_init=1)
    with pytest.warns(UserWarning, match="empty throughout fit"):
        model.fit(table)
    assert pd.isna(model.sample(5)[0]).mean(axis=0).tolist() == [0, 1]
