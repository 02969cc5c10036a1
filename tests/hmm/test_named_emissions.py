"""The emissions that are chosen by name: their densities, their learning, and their other uses."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hmmlearn.hmm import GMMHMM
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skstate import DiscreteHMM

from ..chain.oracle import Paths
from ..data import gappy

CHAIN = {"start": np.array([0.4, 0.6]), "transition": np.array([[0.95, 0.05], [0.1, 0.9]])}
MATRICES = np.array([[[1.0, 0.5], [0.5, 2.0]], [[0.5, -0.2], [-0.2, 1.0]]])
CENTERS = np.array([[0.0, 1.0], [4.0, -2.0]])
PARAMETERS = {
    "tied": {"means": CENTERS, "covariances": MATRICES[[0, 0]]},
    "mixture": {
        "mixture_weights": np.array([[0.3, 0.7], [0.6, 0.4]]),
        "means": CENTERS[:, None] + [[-6, 0], [6, 0]],
        "covariances": np.array([MATRICES, MATRICES[::-1]]),
    },
    "student": {
        "locations": CENTERS,
        "scale_matrices": MATRICES,
        "degrees_of_freedom": np.array([4.0, 6.0]),
    },
    "gamma": {
        "gamma_means": np.array([[0.5, 2], [4, 1]]),
        "gamma_shapes": np.array([[0.8, 3], [4, 1]]),
        "zero_probabilities": np.array([[0.2, 0.05], [0.02, 0.3]]),
    },
    "von_mises": {
        "directions": np.array([[-1, 3.0], [1.5, 0]]),
        "concentrations": np.array([[2.0, 5], [8, 1]]),
    },
    "negative_binomial": {
        "count_means": np.array([[1.0, 20], [12, 3]]),
        "sizes": np.array([[2.0, 4], [3, 1]]),
    },
    "multinomial": {
        "outcome_probabilities": np.array([[0.1, 0.3, 0.6], [0.6, 0.3, 0.1]]),
        "n_trials": np.array([6.0, 9.0]),
    },
}
each_kind = pytest.mark.parametrize("kind", PARAMETERS)


def options(kind):
    return {"emission": "gaussian", "n_mixtures": 2} if kind == "mixture" else {"emission": kind}


def known(kind):
    return DiscreteHMM.from_params(**CHAIN, **PARAMETERS[kind], **options(kind))


def density(kind, state, row):
    """By scipy, of the observed cells."""
    seen = ~np.isnan(row)
    cells = row[seen]
    own = [value[state] for value in PARAMETERS[kind].values()]
    if not seen.any():
        return 1.0
    if kind == "tied":
        return stats.multivariate_normal(own[0][seen], own[1][seen][:, seen]).pdf(cells)
    if kind == "mixture":
        return sum(
            weight * stats.multivariate_normal(mean[seen], cov[seen][:, seen]).pdf(cells)
            for weight, mean, cov in zip(*own, strict=True)
        )
    if kind == "student":
        return stats.multivariate_t(own[0][seen], own[1][seen][:, seen], own[2]).pdf(cells)
    if kind == "multinomial":
        return stats.multinomial(cells.sum(), own[0][seen] / own[0][seen].sum()).pmf(cells)
    first, second, *rest = (value[seen] for value in own)
    if kind == "gamma":
        positive = stats.gamma(second, scale=first / second).pdf(cells)
        return np.where(cells == 0, rest[0], (1 - rest[0]) * positive).prod()
    if kind == "von_mises":
        return stats.vonmises(second, first).pdf(cells).prod()
    return stats.nbinom(second, second / (second + first)).pmf(cells).prod()


@each_kind
def test_equal_to_enumeration_on_the_densities_of_scipy(kind):
    model = known(kind)
    X = model.sample(10, random_state=1)[0]
    X[[2, 7], [0, 1]] = X[4] = np.nan
    log_likelihoods = np.log([[density(kind, state, row) for state in (0, 1)] for row in X])
    paths = Paths(*CHAIN.values(), log_likelihoods)
    smoothed = model.smooth(X)
    assert smoothed.log_likelihood == pytest.approx(paths.total, abs=1e-9)
    assert_allclose(smoothed.proba, paths.probabilities, atol=1e-9)
    assert_array_equal(model.decode(X), paths.best)
    stream = model.stream()
    assert_allclose([stream.update(row).proba for row in X], model.filter(X).proba, atol=1e-9)


@each_kind
def test_em_is_monotone_and_recovers_the_parameters_through_gaps(kind):
    truth = known(kind)
    X = gappy(truth.sample(12_000, random_state=0)[0], 0.1)
    model = DiscreteHMM(**options(kind), random_state=0).fit(X)
    assert (np.diff(model.history_) > -1e-12).all()
    assert model.score(X) >= truth.score(X)
    found = model.params_
    if kind == "mixture":
        order = (np.arange(2)[:, None], found["means"][..., 0].argsort(axis=1))
        found = found | {name: found[name][order] for name in PARAMETERS[kind]}
    for name, value in (PARAMETERS[kind] | {"transition": CHAIN["transition"]}).items():
        assert_allclose(found[name], value, rtol=0.2, atol=0.06, err_msg=name)


@each_kind
def test_a_distant_forecast_has_the_moments_and_quantiles_of_a_long_sample(kind):
    model = known(kind)
    X = model.sample(200_000, random_state=0)[0]
    forecast = model.forecast(X[:5], 200)
    mean, std = (stats.circmean, stats.circstd) if kind == "von_mises" else (np.mean, np.std)
    errors = forecast.observation_mean[-1] - mean(X, axis=0)
    errors = np.sin(errors / 2) if kind == "von_mises" else errors / X.std(axis=0)
    assert_allclose(errors, 0, atol=0.03)
    assert_allclose(forecast.observation_std[-1], std(X, axis=0), rtol=0.03)
    for level in (0.02, 0.5, 0.9):
        quantile = forecast.quantile(level)[-1]
        assert (np.mean(quantile > X, axis=0) < level + 0.01).all()
        assert (np.mean(quantile >= X, axis=0) > level - 0.01).all()


def test_kinds_mix_by_column():
    kinds = ["gamma", "gamma", "von_mises", "von_mises"]
    mixed = DiscreteHMM.from_params(
        **CHAIN, **PARAMETERS["gamma"], **PARAMETERS["von_mises"], emission=kinds
    )
    X = mixed.sample(8, random_state=0)[0]
    densities = [
        [density("gamma", k, row[:2]) * density("von_mises", k, row[2:]) for k in (0, 1)]
        for row in X
    ]
    expected = Paths(*CHAIN.values(), np.log(densities)).total
    assert mixed.filter(X).log_likelihood == pytest.approx(expected, abs=1e-9)


def test_a_mixture_equals_that_of_hmmlearn():
    ours = known("mixture")
    theirs = GMMHMM(2, n_mix=2, covariance_type="full")
    theirs.startprob_, theirs.transmat_ = CHAIN.values()
    theirs.weights_, theirs.means_, theirs.covars_ = PARAMETERS["mixture"].values()
    X = ours.sample(200, random_state=0)[0]
    assert ours.filter(X).log_likelihood == pytest.approx(theirs.score(X), abs=1e-9)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_humps_are_grouped_by_how_they_follow_one_another(seed):
    rng = np.random.default_rng(seed)
    state = np.arange(2000) // 40 % 2
    X = (rng.choice([-5, 5], 2000) + 2 * state + 0.5 * rng.normal(size=2000))[:, None]
    assert np.mean(DiscreteHMM(n_mixtures=2, random_state=seed).fit(X).decode(X) == state) > 0.98


def test_a_state_spent_on_heavy_tails_is_noticed_and_its_cure_works():
    rng = np.random.default_rng(0)
    state = np.arange(2000) // 30 % 2
    X = (1.5 * state + rng.standard_t(2, 2000))[:, None]
    with pytest.warns(UserWarning, match="emission='student'"):
        DiscreteHMM(random_state=0).fit(X)
    model = DiscreteHMM(emission="student", random_state=0).fit(X)
    noise = {"scale_matrices": [1, 1], "degrees_of_freedom": 2}
    transition = np.array([[29, 1], [1, 29]]) / 30
    truth = DiscreteHMM.from_params(
        start=[1, 0], transition=transition, locations=[0, 1.5], **noise
    )
    assert model.score(X) > truth.score(X)
    assert model.score(X, state) > 0.95 * truth.score(X, state)


def test_a_lasting_volatile_regime_is_not_taken_for_tails():
    rng = np.random.default_rng(0)
    X = (np.where(np.arange(2000) % 200 < 20, 5, 1) * rng.normal(size=2000))[:, None]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert DiscreteHMM(random_state=0).fit(X).durations_.min() > 10


@pytest.mark.parametrize(
    "kind, cell",
    [("gamma", -1), ("von_mises", 90), ("negative_binomial", 0.5), ("multinomial", -2)],
)
def test_a_cell_that_the_distribution_cannot_have_is_refused_by_name(kind, cell):
    table = pd.DataFrame({"good": [1.0, 2, 3, 1], "bad": [1, 2, cell, 1]})
    with pytest.raises(ValueError, match=f"'bad' holds {cell}"):
        DiscreteHMM(emission=kind).fit(table)
