"""One long sequence is worked on in overlapping pieces, with the answer of the whole."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skstate import AnalogHMMImputer, DiscreteHMM, KalmanImputer, chain
from skstate.hmm import _pieces as chain_pieces
from skstate.impute import _pieces as imputer_pieces
from skstate.impute import _pipeline


def two_states(leaving, separation):
    transition = [[1 - leaving, leaving], [leaving, 1 - leaving]]
    known = {"start": [0.9, 0.1], "transition": transition, "means": [0, separation]}
    return DiscreteHMM.from_params(**known, covariances=[1, 1]), known


@pytest.mark.parametrize(
    ("leaving", "separation", "forgets"), [(0.05, 1.0, True), (1e-9, 0.003, False)]
)
def test_a_chain_is_cut_only_if_it_forgets(leaving, separation, forgets, monkeypatch):
    monkeypatch.setattr(chain_pieces, "MIN_PIECE", 1000)
    monkeypatch.setattr(chain_pieces, "MIN_SHARD_TIME", 1)
    model, known = two_states(leaving, separation)
    X = model.sample(6000, random_state=0)[0]
    log_likelihoods = -0.5 * (X - known["means"]) ** 2 - 0.5 * np.log(2 * np.pi)
    whole = chain.smooth_states(known["start"], known["transition"], log_likelihoods)
    lengths = []
    posterior = DiscreteHMM._posterior

    def record(self, packed, causal):
        lengths.append(len(packed))
        return posterior(self, packed, causal)

    monkeypatch.setattr(DiscreteHMM, "_posterior", record)
    smoothed = model.smooth(X)
    assert (max(lengths) < len(X)) == forgets
    assert_allclose(smoothed.proba, whole.proba, atol=1e-12)
    assert smoothed.log_likelihood == pytest.approx(whole.log_likelihood, rel=1e-12)
    assert_array_equal(model.predict(X), whole.proba.argmax(axis=1))
    assert_array_equal(model.set_params(n_jobs=2).predict_proba(X), smoothed.proba)


@pytest.mark.parametrize(("make", "tolerance"), [(KalmanImputer, 1e-9), (AnalogHMMImputer, 1e-3)])
def test_an_imputer_fills_pieces_as_it_does_the_whole(make, tolerance, monkeypatch):
    rng = np.random.default_rng(0)
    X = np.tile(rng.normal(size=(10, 2)), (4000, 1)) + rng.normal(size=(40_000, 2))
    X[rng.random(X.shape) < 0.1] = np.nan
    X[17_000:23_000, 0] = np.nan  # no cut may fall in this gap
    model = make(seasons=[10]).fit(X[:1500])
    whole = model.transform(X)
    cuts = []
    consult = _pipeline._consult_in_pieces
    monkeypatch.setattr(
        _pipeline, "_consult_in_pieces", lambda *a: cuts.append(a[4]) or consult(*a)
    )
    monkeypatch.setattr(imputer_pieces, "PIECE_MARGINS", 2)
    filled = model.transform(X)
    assert [piece.own.stop for piece in cuts[0]] == [10_000, 30_000, 40_000]
    assert_allclose(filled, whole, atol=tolerance)
    assert_array_equal(model.set_params(n_jobs=2).transform(X), filled)
