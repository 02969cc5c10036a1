"""Transitions that differ by step: in `skstate.chain`, and from the columns of both estimators."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import softmax
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

from skstate import DiscreteHMM, JumpFilter, chain
from skstate.chain import _varying

from .oracle import Paths, random_chain

START, TRANSITION = random_chain(3)
WEIGHTS = np.random.default_rng(0).normal(size=(3, 3, 2)) * (1 - np.eye(3))[..., None]
MEANS = np.array([-3.0, 0, 3])
COVARIATES = ["u", "v"]
each_estimator = pytest.mark.parametrize("estimator", [DiscreteHMM, JumpFilter])


def known(estimator, **others):
    given = {"start": START, "transition": TRANSITION, "transition_weights": WEIGHTS}
    given |= {"transition_columns": COVARIATES} | others
    if estimator is DiscreteHMM:
        return DiscreteHMM.from_params(**given, means=MEANS, covariances=np.ones(3))
    return JumpFilter.from_params(**given, observation_offset=MEANS, observation_cov=np.ones(3))


def simulated(model, n_steps):
    covariates = np.random.default_rng(1).normal(size=(n_steps, 2))
    X = model.sample(n_steps, controls=covariates, random_state=0)[0]
    return pd.DataFrame(X, columns=["y", *COVARIATES])


def enumerated(table):
    logits = np.log(TRANSITION) + np.einsum("ijc,tc->tij", WEIGHTS, table[COVARIATES])
    log_likelihoods = np.nan_to_num(stats.norm.logpdf(table[["y"]], MEANS))
    return Paths(START, softmax(logits, axis=2), log_likelihoods)


@pytest.fixture
def short_chunks(monkeypatch):
    monkeypatch.setattr(_varying, "CHUNK_ENTRIES", 3 * 9)


def test_a_matrix_for_each_step_equals_enumeration(short_chunks):
    rng = np.random.default_rng(0)
    arguments = START, rng.dirichlet(np.ones(3), (7, 3)), rng.normal(size=(7, 3))
    paths = Paths(*arguments)
    assert_allclose(chain.smooth_states(*arguments).proba, paths.probabilities, atol=1e-10)
    assert chain.filter_states(*arguments).log_likelihood == pytest.approx(paths.total, abs=1e-10)
    assert_array_equal(chain.viterbi(*arguments), paths.best)
    draws = chain.sample_posterior(*arguments, 20_000, random_state=0)
    assert_allclose(np.eye(3)[draws].mean(axis=0), paths.probabilities, atol=0.015)
    shifts = np.eye(3)[[[0, 1, 2], [1, 2, 0], [0, 1, 2], [2, 0, 1]]]
    assert chain.sample_states([1, 0, 0], shifts, 4).tolist() == [0, 1, 1, 0]
    with pytest.raises(ValueError, match=r"\(6, 3, 3\)"):
        chain.viterbi(*arguments[:2], arguments[2][:6])


@each_estimator
def test_equal_to_enumeration_with_gaps_and_several_sequences(estimator, short_chunks):
    model = known(estimator)
    table = simulated(model, 8)
    table.loc[3, "y"] = np.nan
    pieces = [table, table[:1], table[2:7]]
    for number, piece in enumerate(pieces):
        prefixes = [enumerated(piece[: t + 1]) for t in range(len(piece))]
        filtered = [each.probabilities[-1] for each in prefixes]
        totals = [each.total for each in prefixes]
        assert_allclose(model.smooth(pieces).proba[number], prefixes[-1].probabilities, atol=1e-9)
        assert_allclose(model.filter(pieces).proba[number], filtered, atol=1e-9)
        assert_allclose(model.score_samples(pieces)[number].cumsum(), totals, atol=1e-9)
        assert_array_equal(model.decode(pieces)[number], prefixes[-1].best)
        stream = model.stream()
        assert_allclose([stream.update(row).proba for _, row in piece.iterrows()], filtered)


@each_estimator
def test_a_forecast_takes_the_future_covariates(estimator):
    model = known(estimator)
    table = simulated(model, 8)
    table.loc[5:, "y"] = np.nan
    expected = enumerated(table).probabilities[5:]
    forecast = model.forecast(table[:5], 3, controls=table[5:][["v", "u"]])
    assert_allclose(forecast.proba, expected, atol=1e-9)
    assert_allclose(forecast.observation_mean[:, 0], expected @ MEANS, atol=1e-9)
    levels = np.sum(expected * stats.norm.cdf(forecast.quantile(0.01), MEANS), axis=1)
    assert_allclose(levels, 0.01, atol=1e-9)
    with pytest.raises(ValueError, match=r"transition_columns.*controls must"):
        model.forecast(table, 3)


@each_estimator
def test_a_missing_covariate_keeps_its_last_value(estimator):
    model = known(estimator)
    table = simulated(model, 8)
    table.loc[[3, 4], "u"] = np.nan
    with pytest.warns(UserWarning, match="missing at 2 rows"):
        assert_allclose(model.smooth(table).proba, enumerated(table.ffill()).probabilities)


@each_estimator
def test_em_is_monotone_and_recovers_the_weights_in_any_units(estimator):
    transition = 0.7 * np.eye(3) + 0.1
    table = simulated(known(estimator, transition=transition), 12_000)
    table["u"] = 1e6 + 1e3 * table["u"]
    model = estimator(3, transition_columns=COVARIATES, n_init=2, random_state=0).fit(table)
    assert (np.diff(model.history_) > -1e-12).all()
    assert_allclose(model.params_["transition_weights"] * [1e3, 1], WEIGHTS, atol=0.25)
    assert_allclose(model.transition_, transition, atol=0.03)
    assert model.n_parameters_ == estimator(3, n_init=1).fit(table[["y"]][:999]).n_parameters_ + 12
    again = estimator.from_params(**model.params_, transition_columns=COVARIATES)
    assert again.score(table) == pytest.approx(model.score(table))
    again = estimator(3, transition_columns=COVARIATES, init=model.params_, fixed=[*model.params_])
    assert again.fit(table).score(table) == pytest.approx(model.score(table))


@each_estimator
def test_no_matrix_is_kept_for_each_row(estimator):
    n_states = 40
    given = {"start": np.full(n_states, 1 / n_states), "transition_columns": [1]}
    given["transition"] = np.full((n_states, n_states), 1 / n_states)
    given["transition_weights"] = 1 - np.eye(n_states)
    names = (
        ("means", "covariances")
        if estimator is DiscreteHMM
        else ("observation_offset", "observation_cov")
    )
    model = estimator.from_params(**given, **dict.fromkeys(names, np.arange(1.0, n_states + 1)))
    X = np.random.default_rng(0).normal(size=(10_000, 2))
    model.smooth(X[:10])
    tracemalloc.start()
    model.smooth(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.3 * 8 * len(X) * n_states**2


def test_equal_to_the_regressors_and_varying_transitions_of_statsmodels():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(60, 3)), columns=["y", "x", "z"])
    design = np.column_stack([np.ones(60), table["z"]])
    theirs = MarkovRegression(
        table["y"].to_numpy(),
        2,
        exog=table[["x"]].to_numpy(),
        exog_tvtp=design,
        switching_variance=True,
    )
    # The log odds of going to regime 0: from each regime a constant, and from each a slope.
    result = theirs.smooth([1.5, -1, 0.5, 0.8, 0, 1, 0.3, -0.7, 1, 2])
    ours = JumpFilter.from_params(
        start=result.predicted_marginal_probabilities[0],
        transition=softmax([[1.5, 0], [-1, 0]], axis=1),
        transition_weights=[[0, -0.5], [0.8, 0]],
        observation_offset=[0, 1],
        observation_control=[[[0.3]], [[-0.7]]],
        observation_cov=[1, 2],
        control_columns=["x"],
        transition_columns=["z"],
    )
    smoothed = ours.smooth(table)
    assert smoothed.log_likelihood == pytest.approx(result.llf, abs=1e-9)
    assert_allclose(smoothed.proba, result.smoothed_marginal_probabilities, atol=1e-9)
