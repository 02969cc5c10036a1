"""PairwiseKalman beside statsmodels, simdkalman, pykalman and filterpy."""

import numpy as np
import pykalman
import simdkalman
from filterpy.kalman import KalmanFilter
from models import random_state_space
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace import kalman_smoother
from timing import compare, em_steps

from skstate import PairwiseKalman
from skstate.datasets import erase_cells

MATRICES = ("transition", "observation", "transition_cov", "observation_cov")


def statsmodels_smoother(params: dict, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its lowest-level interface, asked for nothing but the states and their covariances."""
    n_hidden = len(params["transition"])
    outputs = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
    peer = kalman_smoother.KalmanSmoother(X.shape[1], n_hidden, smoother_output=outputs)
    peer.bind(X)
    peer["transition"] = params["transition"]
    peer["state_cov"] = params["transition_cov"]
    peer["design"] = params["observation"]
    peer["obs_cov"] = params["observation_cov"]
    peer["selection"] = np.eye(n_hidden)
    peer.initialize_known(params["initial_mean"], params["initial_cov"])
    result = peer.smooth()
    return result.smoothed_state.T, np.einsum("iit->ti", result.smoothed_state_cov)


def long_sequence(
    n_hidden: int, n_observed: int, n_steps: int, missing: float, target: float
) -> None:
    model = random_state_space(n_hidden, n_observed)
    X = model.sample(n_steps, random_state=0)[0]
    X = erase_cells(X, missing, random_state=0) if missing else X
    ours = model.smooth(X)
    mean, variance = statsmodels_smoother(model.params_, X)
    assert_allclose(ours.mean, mean, atol=1e-6)
    assert_allclose(ours.std**2, variance, atol=1e-6)
    task = f"smoothing, {n_hidden} x {n_observed}, {n_steps:,} steps, {missing:.0%} missing"
    peer = {"statsmodels": lambda: statsmodels_smoother(model.params_, X)}
    compare(task, lambda: model.smooth(X), peer, target)


def short_sequences(missing: float) -> None:
    model = random_state_space(2, 1)
    X = model.sample(300_000, random_state=0)[0]
    params = model.params_
    X = (erase_cells(X, missing, random_state=0) if missing else X).reshape(10_000, 30, 1)
    F, H, Q, R = (params[name] for name in MATRICES)
    peer = simdkalman.KalmanFilter(F, Q, H, R)

    def theirs() -> object:
        return peer.smooth(
            X, params["initial_mean"], params["initial_cov"], observations=False
        ).states

    ours = model.smooth(X)
    states = theirs()
    assert_allclose(ours.mean, states.mean, atol=1e-8)
    assert_allclose(ours.std**2, np.einsum("stii->sti", states.cov), atol=1e-8)
    task = f"smoothing, 2 x 1, 10,000 x 30 steps, {missing:.0%} missing"
    compare(task, lambda: model.smooth(X), {"simdkalman": theirs}, 3)


def learning(n_steps: int = 10_000) -> None:
    """Both learn the four matrices, from the same start."""
    true = random_state_space(4, 2)
    X = true.sample(n_steps, random_state=0)[0]
    start = true.params_ | {name: 0.7 * true.params_[name] for name in MATRICES}
    held = [name for name in start if name not in MATRICES]
    ours = PairwiseKalman(structure="classic", init=start, fixed=held, max_iter=5, tol=0)

    def peer(params: dict) -> pykalman.KalmanFilter:
        learnt = [
            f"{part}_{kind}"
            for part in ("transition", "observation")
            for kind in ("matrices", "covariance")
        ]
        return pykalman.KalmanFilter(*(params[name] for name in MATRICES), em_vars=learnt)

    # The same height at the start, and where we stop, a step of theirs has nothing left to gain.
    assert_allclose(ours.fit(X).history_[0], peer(start).loglikelihood(X) / n_steps, rtol=1e-8)
    summit = PairwiseKalman(**ours.get_params() | {"max_iter": 500, "tol": 1e-9}).fit(X)
    onward = peer(summit.params_).em(X, n_iter=1).loglikelihood(X) / n_steps
    assert_allclose(onward, summit.score(X), atol=1e-7)
    theirs = {"pykalman": lambda: peer(start).em(X, n_iter=1)}
    compare(
        f"EM step, 4 x 2, {n_steps:,} steps", lambda: ours.fit(X), theirs, 100, 3, em_steps(ours)
    )
    compare(
        "our iteration of three steps, against their one",
        lambda: ours.fit(X),
        theirs,
        100,
        3,
        ours.n_iter_,
    )


def streaming() -> None:
    model = random_state_space(4, 2)
    rows = list(model.sample(1000, random_state=0)[0])
    stream = model.stream()
    peer = KalmanFilter(4, 2)
    peer.F, peer.H, peer.Q, peer.R = (model.params_[name] for name in MATRICES)

    def theirs() -> None:
        for row in rows:
            peer.update(row)
            peer.predict()

    def ours() -> object:
        for row in rows:
            latest = stream.update(row)
        return latest

    theirs()
    latest = ours()
    assert_allclose(latest.mean, peer.x_post[:, 0], atol=1e-9)
    assert_allclose(latest.covariance, peer.P_post, atol=1e-9)
    compare("1,000 updates of a stream, 4 x 2", ours, {"filterpy": theirs}, 2)


def run() -> None:
    for *sizes, with_gaps in [(1, 1, 100_000, 3), (4, 2, 100_000, 3), (16, 8, 20_000, 4)]:
        long_sequence(*sizes, 0, 5)
        long_sequence(*sizes, 0.1, with_gaps)
    short_sequences(0)
    short_sequences(0.1)
    learning()
    streaming()
