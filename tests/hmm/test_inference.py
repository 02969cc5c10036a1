import pickle

import numpy as np
import pandas as pd
import pytest
from hmmlearn import hmm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal, poisson

from skstate import DiscreteHMM

from ..chain.oracle import Paths, random_chain
from ..kalman.oracle import random_covariance

RNG = np.random.default_rng(0)
EMISSION = RNG.dirichlet(np.ones(4), 3)
RATES = RNG.uniform(1, 9, (3, 2))
MEANS = 2 * RNG.normal(size=(3, 3))
COVARIANCES = random_covariance(RNG, 3, lead=(3,))
KINDS = {"s": "categorical", "m": "poisson", "n": "poisson"}


def mixed(zeros=False):
    """A model with a column of words, three Gaussian ones and two of counts, and a table for it."""
    start, transition = random_chain(3, zeros=zeros)
    init = {"start": start, "transition": transition, "emission": EMISSION, "rates": RATES}
    init |= {"means": MEANS, "covariances": COVARIANCES}
    rng = np.random.default_rng(1)
    table = pd.DataFrame(2 * rng.normal(size=(7, 3)), columns=[*"abc"])
    table = table.assign(s=[*"wxyzxwy"], m=rng.poisson(4, 7), n=rng.poisson(4, 7))
    model = DiscreteHMM(3, emission=KINDS, init=init, fixed="all").fit(table)
    table = table.mask((rng.random(table.shape) < 0.3) | (np.arange(7) == 3)[:, None])
    log_likelihoods = np.zeros((7, 3))
    for t, k in np.ndindex(7, 3):
        cells = table.iloc[t, :3].to_numpy(float)
        counts = table.iloc[t, 4:].to_numpy(float)
        if (seen := ~np.isnan(cells)).any():
            log_likelihoods[t, k] += multivariate_normal(
                MEANS[k, seen], COVARIANCES[k][np.ix_(seen, seen)]
            ).logpdf(cells[seen])
        log_likelihoods[t, k] += np.nansum(poisson(RATES[k]).logpmf(counts))
        log_likelihoods[t, k] += (
            0 if pd.isna(table.s[t]) else np.log(EMISSION[k, "wxyz".index(table.s[t])])
        )
    return model, table, log_likelihoods


@pytest.mark.parametrize("zeros", [False, True])
def test_equal_to_enumeration_with_gaps_and_several_sequences(zeros):
    model, table, log_likelihoods = mixed(zeros)
    pieces = [table, table[:1], table[2:6]]
    for number, part in enumerate([log_likelihoods, log_likelihoods[:1], log_likelihoods[2:6]]):
        prefixes = [Paths(model.start_, model.transition_, part[: t + 1]) for t in range(len(part))]
        assert_allclose(model.smooth(pieces).proba[number], prefixes[-1].probabilities, atol=1e-10)
        assert_allclose(
            model.filter(pieces).proba[number], [p.probabilities[-1] for p in prefixes], atol=1e-10
        )
        assert_allclose(
            model.score_samples(pieces)[number].cumsum(), [p.total for p in prefixes], atol=1e-10
        )
        assert_array_equal(model.decode(pieces)[number], prefixes[-1].best)
        assert_array_equal(model.predict(pieces)[number], prefixes[-1].probabilities.argmax(axis=1))


def test_forecasts_equal_enumeration():
    model, table, log_likelihoods = mixed()
    predicted = Paths(
        model.start_, model.transition_, np.vstack([log_likelihoods[:5], np.zeros((3, 3))])
    ).probabilities[5:]
    forecast = model.forecast(table[:5], 3)
    assert_allclose(forecast.proba, predicted, atol=1e-10)
    assert_allclose(forecast.symbol_proba["s"], predicted @ EMISSION, atol=1e-10)
    assert_allclose(forecast.observation_mean[:, :3], predicted @ MEANS, atol=1e-10)
    variance = predicted @ (RATES + RATES**2) - (predicted @ RATES) ** 2
    assert_allclose(forecast.observation_std[:, 4:] ** 2, variance, atol=1e-10)


def test_a_stream_equals_filtering_and_fixed_lag_smoothing():
    model, table, log_likelihoods = mixed(zeros=True)
    stream = model.stream(lag=2)
    for t in range(7):
        stream = pickle.loads(pickle.dumps(stream))
        result = stream.update(table.iloc[t])
        paths = Paths(model.start_, model.transition_, log_likelihoods[: t + 1])
        assert_allclose(result.proba, paths.probabilities[-1], atol=1e-10)
        assert result.log_likelihood == pytest.approx(paths.total, abs=1e-10)
        assert (
            result.lagged_proba is None
            if t < 2
            else np.allclose(result.lagged_proba, paths.probabilities[-3])
        )


def test_draws_and_samples():
    model, table, _ = mixed()
    draws = model.sample_posterior(table, 20_000, random_state=0)
    assert_allclose(np.eye(3)[draws].mean(axis=0), model.predict_proba(table), atol=0.015)
    X, y = model.sample(30_000, random_state=0)
    assert_allclose(np.cov(X[y == 1, :3].astype(float).T), COVARIANCES[1], atol=0.1)
    assert_allclose(np.mean(X[y == 1, 3] == "x"), EMISSION[1, 1], atol=0.02)
    assert_allclose(X[y == 1, 4:].astype(float).mean(axis=0), RATES[1], rtol=0.03)


@pytest.mark.parametrize(
    ("peer", "ours", "theirs"),
    [
        (hmm.CategoricalHMM(3), {"emission": EMISSION}, ["emissionprob_"]),
        (
            hmm.GaussianHMM(3, "full"),
            {"means": MEANS, "covariances": COVARIANCES},
            ["means_", "covars_"],
        ),
        (
            hmm.GaussianHMM(3, "diag"),
            {"means": MEANS, "covariances": MEANS**2},
            ["means_", "covars_"],
        ),
        (hmm.PoissonHMM(3), {"rates": RATES}, ["lambdas_"]),
    ],
)
def test_equal_to_hmmlearn(peer, ours, theirs):
    peer.startprob_, peer.transmat_ = random_chain(3)
    for name, value in zip(theirs, ours.values(), strict=True):
        setattr(peer, name, value)
    model = DiscreteHMM.from_params(start=peer.startprob_, transition=peer.transmat_, **ours)
    X = model.sample(500, random_state=0)[0]
    X = X if "means" in ours else X.astype(int)
    assert_allclose(model.predict_proba(X), peer.predict_proba(X), atol=1e-10)
    assert model.smooth(X).log_likelihood == pytest.approx(peer.score(X), abs=1e-8)
    # Equally likely paths are common with symbols, so compare the paths' probabilities.
    path = model.decode(X)
    log_likelihoods = peer._compute_log_likelihood(X)
    log_transitions = np.log(
        np.append(peer.startprob_[path[0]], peer.transmat_[path[:-1], path[1:]])
    )
    assert log_transitions.sum() + log_likelihoods[range(500), path].sum() == pytest.approx(
        peer.decode(X)[0], abs=1e-9
    )


def test_a_million_steps_with_zeros_and_a_wild_value():
    model = DiscreteHMM.from_params(
        start=[1, 0, 0],
        transition=[[0.9, 0.1, 0], [0.1, 0.9, 0], [0, 0, 1]],
        means=[0, 1, 50],
        covariances=[0.01] * 3,
    )
    X = model.sample(10**6, random_state=0)[0]
    X[1000] = 50
    result = model.smooth(X)
    assert np.isfinite(result.log_likelihood)
    assert_allclose(result.proba.sum(axis=1), 1)
    assert not result.proba[:, 2].any()


def test_impossible_data():
    model = DiscreteHMM.from_params(start=[1, 0], transition=np.eye(2), emission=np.eye(2))
    X = [[0], [0], [1], [0]]
    assert model.score(X) == -np.inf
    for call in (model.filter, model.predict, model.decode, model.sample_posterior):
        with pytest.raises(ValueError, match="row 2 a probability of zero"):
            call(X)
