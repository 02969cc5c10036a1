import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skstate import JumpFilter
from skstate._runtime import shards
from skstate._sequences.packed import Packed
from skstate.jump._em import SwitchingEM, TrainingData
from skstate.jump._given import free_entries

from ..data import gappy
from ..kalman.test_learning import assert_em_converged
from ..sklearn_checks import assert_conforms
from .test_inference import random_params

STICKY = {"transition": np.array([[0.9, 0.1], [0.2, 0.8]])}
TRUE = JumpFilter.from_params(**random_params(terms=2, n_lags=1) | STICKY)
X, Y, REGIMES = TRUE.sample(4000, random_state=0, return_regimes=True)


def test_scikit_learns_checks():
    assert_conforms(JumpFilter(max_iter=20, n_init=1))


@pytest.mark.parametrize("known", ["none", "some", "all"])
def test_the_model_is_recovered_from_states_and_any_regimes(known):
    labels = np.where(
        np.arange(4000) % {"all": 1}.get(known, 50) == 0,
        np.array(["calm", "wild"], object)[REGIMES],
        None,
    )
    model = JumpFilter(n_lags=1, random_state=0).fit(
        X, Y, regimes=None if known == "none" else labels
    )
    assert_em_converged(model)
    order = np.argsort([Y[r == REGIMES, 0].mean() for r in (0, 1)]) if known == "none" else [0, 1]
    for name in (
        "state_transition",
        "state_observation",
        "observation_feedback",
        "observation_cov",
    ):
        assert_allclose(model.params_[name], TRUE.params_[name][order], atol=0.2)
    assert model.score(X, Y) > TRUE.score(X, Y) - 0.01
    assert set(model.predict_regime(X)) == ({0, 1} if known == "none" else {"calm", "wild"})


def test_gaps_in_both_tables():
    model = JumpFilter(n_lags=1).fit(gappy(X, 0.1), gappy(Y, 0.2, seed=1))
    assert_em_converged(model)
    assert model.score(X, Y) > TRUE.score(X, Y) - 0.02


def test_without_states_it_is_a_switching_autoregression():
    model = JumpFilter(n_lags=1, random_state=0).fit(X)
    assert_em_converged(model)
    assert TRUE.score(X) < model.score(X) < TRUE.score(X) + 0.02
    expected = model.params_["observation_offset"] + np.einsum(
        "kab,tb->tka", model.params_["observation_feedback"], X[:-1]
    )
    assert_allclose(
        model.predict(X)[1:], np.einsum("tk,tka->ta", model.predict_regime_proba(X)[1:], expected)
    )


def test_pairs_of_regimes_are_learnt():
    true = JumpFilter.from_params(
        **random_params(pair_dependent=True) | {"transition": np.array([[0.7, 0.3], [0.4, 0.6]])}
    )
    X, _, regimes = true.sample(4000, random_state=0, return_regimes=True)
    model = JumpFilter(pair_dependent=True).fit(X, regimes=regimes)
    assert_allclose(
        model.params_["observation_offset"], true.params_["observation_offset"], atol=0.15
    )


def test_sojourn_distributions_are_recovered_and_beat_the_markov_fit():
    sojourn = np.exp(-0.5 * ((np.arange(1, 21) - np.array([[6], [13]])) / 1.5) ** 2)
    sojourn /= sojourn.sum(axis=1, keepdims=True)
    true = JumpFilter.from_params(
        start=[0.5, 0.5],
        transition=1 - np.eye(2),
        sojourn=sojourn,
        observation_offset=[0, 1.3],
        observation_cov=1,
    )
    training = true.sample(12_000, random_state=0)[0]
    X, _, regimes = true.sample(6000, random_state=1, return_regimes=True)
    semi, markov = (
        JumpFilter(max_sojourn=max_sojourn, inference="smooth", random_state=0).fit(training)
        for max_sojourn in (20, None)
    )
    assert_em_converged(semi)
    assert_allclose(semi.sojourn_.cumsum(axis=1), sojourn.cumsum(axis=1), atol=0.12)
    assert semi.score(X) > markov.score(X) + 0.02
    assert (
        np.mean(semi.predict_regime(X) == regimes)
        > np.mean(markov.predict_regime(X) == regimes) + 0.02
    )


def test_held_values_and_zeros_stay():
    init = {"transition": [[0.9, 0.1], [1, 0]], "observation_offset": np.zeros(3)}
    model = JumpFilter(n_lags=1, init=init, fixed="observation_offset", random_state=0).fit(X)
    assert_em_converged(model)
    assert model.transition_[1, 1] == 0
    assert not model.params_["observation_offset"].any()


def test_smoothing_in_shards_counts_the_transitions_of_the_e_step(monkeypatch):
    monkeypatch.setattr(shards, "MIN_SHARD_TIME", 1)
    model = TRUE._model
    data = TrainingData(Packed(gappy(X), np.arange(0, 4001, 500)), Y, np.full(4000, np.nan))
    free = free_entries(model.dimensions, {}, None)
    problem = SwitchingEM.prepare(model.dimensions, data, free, 0.1)
    probabilities, transition_counts = problem.smooth(model.values)
    _, statistics = problem.e_step(problem.fit_initial_state(model.values, probabilities))
    assert len(problem.shards) > 2
    assert_array_equal(transition_counts, statistics["transition"])


def test_max_iter_warns():
    with pytest.warns(ConvergenceWarning):
        assert not JumpFilter(3, max_iter=1, random_state=0).fit(X, Y).converged_


def test_units_seeds_and_the_order_of_sequences_change_nothing():
    moved = X * [1e6, 1, 1] + [0, 1e9, 0]
    first = JumpFilter(n_lags=1, random_state=0).fit(np.split(X, [1, 21]), np.split(Y, [1, 21]))
    second = JumpFilter(n_lags=1, random_state=1).fit(
        np.split(moved, [1, 21])[::-1], np.split(Y + 1e9, [1, 21])[::-1]
    )
    assert_allclose(second.predict(moved) - 1e9, first.predict(X), atol=0.02)
    assert_allclose(second.filter(moved).std, first.filter(X).std, atol=0.02)


def test_degenerate_columns_and_a_wild_value():
    table = np.column_stack([X, X[:, 0], np.full(4000, 2.5)])
    table[100:400] = table[100]
    model = JumpFilter(n_lags=1, random_state=0).fit(table, Y)
    table[700, 1] = 1e3
    result = model.smooth(gappy(table, 0.02))
    assert np.isfinite([result.log_likelihood, result.mean.sum(), result.std.sum()]).all()


def test_given_and_learnt_values_survive():
    for model in (clone(TRUE), clone(TRUE).fit(-X, Y), pickle.loads(pickle.dumps(TRUE))):
        assert_array_equal(model.predict(X), TRUE.predict(X))
    model = JumpFilter(n_lags=1).fit(X, Y)
    assert_allclose(JumpFilter.from_params(**model.params_).predict(X), model.predict(X), atol=1e-9)


def test_a_search_over_the_number_of_regimes():
    pipeline = make_pipeline(StandardScaler(), JumpFilter(n_lags=1, tol=1e-3, random_state=0))
    search = GridSearchCV(
        pipeline, {"jumpfilter__n_regimes": [1, 2]}, cv=TimeSeriesSplit(2), n_jobs=2
    )
    assert (
        search.fit(X, Y).best_params_ == search.fit(X).best_params_ == {"jumpfilter__n_regimes": 2}
    )


@pytest.mark.parametrize(
    "params",
    [
        {"n_regimes": 0},
        {"max_sojourn": 0},
        {"n_lags": -1},
        {"init": {"speed": 1}},
        {"fixed": "state_cov"},
    ],
)
def test_a_bad_parameter_is_named(params):
    with pytest.raises(ValueError, match=next(iter(params))):
        JumpFilter(**params).fit(X, Y)


def test_one_label_for_each_regime_is_enough():
    rng = np.random.default_rng(0)
    truth = np.arange(300) // 20 % 2
    X = rng.normal(size=(300, 2)) - 4 * truth[:, None]
    labels = np.full(300, np.nan)
    labels[[5, 25]] = 0, 1
    model = JumpFilter(n_lags=1, random_state=0).fit(
        X, X[:, 0] + rng.normal(size=300), regimes=labels
    )
    assert np.mean(model.predict_regime(X) == truth) > 0.97


def test_more_regimes_than_values():
    with pytest.warns(UserWarning, match="only 1 distinct rows for n_regimes=3"):
        assert np.isfinite(JumpFilter(3, random_state=0).fit(np.ones((40, 1))).score([[1.0]]))
