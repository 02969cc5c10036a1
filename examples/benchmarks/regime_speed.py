"""Mixtures beside hmmlearn, and covariates beside statsmodels."""

import numpy as np
from hmmlearn.hmm import GMMHMM
from numpy.testing import assert_allclose
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression
from timing import compare

from skstate import DiscreteHMM, JumpFilter

N_ITERATIONS = 3


def mixtures(rng: np.random.Generator) -> None:
    """Both start from the same parameters. One iteration of ours is three EM steps."""
    given = {
        "start": np.full(4, 0.25),
        "transition": 0.8 * np.eye(4) + 0.05,
        "mixture_weights": np.full((4, 3), 1 / 3),
        "means": rng.normal(size=(4, 3, 3)),
        "covariances": np.tile(np.eye(3), (4, 3, 1, 1)),
    }
    truth = DiscreteHMM.from_params(**given)
    X = 1.5 * truth.sample(50_000, random_state=0)[0]
    n_steps = 1 + 3 * N_ITERATIONS

    def peer() -> GMMHMM:
        model = GMMHMM(4, 3, covariance_type="full", n_iter=n_steps, tol=-np.inf, init_params="")
        model._init = lambda *_: None  # it would run k-means, and then not use the result
        model.startprob_, model.transmat_, model.weights_, model.means_, model.covars_ = (
            each.copy() for each in given.values()
        )
        model.n_features = 3
        model._init_covar_priors()
        model._fix_priors_shape()
        return model

    assert_allclose(truth.filter(X).log_likelihood, peer().score(X))
    ours = DiscreteHMM(4, n_mixtures=3, init=given, max_iter=N_ITERATIONS, tol=0)
    assert ours.fit(X).n_iter_ == N_ITERATIONS
    task = f"{n_steps} EM steps, 4 states of 3 Gaussians"
    compare(task, lambda: ours.fit(X), {"hmmlearn": lambda: peer().fit(X)}, 5, repeats=2)


def covariates(rng: np.random.Generator) -> None:
    columns = {"control_columns": [1], "transition_columns": [2]}
    truth = JumpFilter.from_params(
        start=[0.5, 0.5],
        transition=[[0.95, 0.05], [0.1, 0.9]],
        transition_weights=[[0, 1], [-1, 0]],
        observation_offset=[0, 1],
        observation_control=[[[1]], [[-0.5]]],
        observation_cov=[1, 2],
        **columns,
    )
    X = truth.sample(5000, controls=rng.normal(size=(5000, 2)), random_state=0)[0]
    odds = np.column_stack([np.ones(len(X)), X[:, 2]])
    peer = MarkovRegression(X[:, 0], 2, exog=X[:, 1], exog_tvtp=odds, switching_variance=True)
    ours = JumpFilter(**columns, random_state=0)
    assert ours.fit(X).filter(X).log_likelihood > peer.fit().llf - 1
    task = "a fit with a regressor and a covariate"
    compare(task, lambda: ours.fit(X), {"statsmodels": peer.fit}, 5, repeats=2)


def run() -> None:
    rng = np.random.default_rng(0)
    mixtures(rng)
    covariates(rng)
