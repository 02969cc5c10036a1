"""Time smoothing with variances beside statsmodels, with and without missing cells."""

from collections.abc import Callable

import numpy as np
from statsmodels.tsa.statespace import kalman_smoother
from timing import best_times

from skstate import PairwiseKalman
from skstate.datasets import erase_cells


def random_model(n_hidden: int, n_observed: int) -> PairwiseKalman:
    rng = np.random.default_rng(0)
    transition = rng.normal(size=(n_hidden, n_hidden))
    return PairwiseKalman.from_state_space(
        transition=0.9 * transition / np.abs(np.linalg.eigvals(transition)).max(),
        observation=rng.normal(size=(n_observed, n_hidden)),
        transition_cov=np.eye(n_hidden),
        observation_cov=np.eye(n_observed),
        initial_mean=np.zeros(n_hidden),
        initial_cov=np.eye(n_hidden),
    )


def statsmodels_smoother(params: dict, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its lowest-level interface, asked for nothing but the states and their covariances."""
    n_hidden = len(params["transition"])
    wanted = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
    peer = kalman_smoother.KalmanSmoother(X.shape[1], n_hidden, smoother_output=wanted)
    peer.bind(X)
    peer["transition"], peer["state_cov"] = params["transition"], params["transition_cov"]
    peer["design"], peer["obs_cov"] = params["observation"], params["observation_cov"]
    peer["selection"] = np.eye(n_hidden)
    peer.initialize_known(params["initial_mean"], params["initial_cov"])
    result = peer.smooth()
    return result.smoothed_state.T, np.einsum("iit->ti", result.smoothed_state_cov)


def rivals(model: PairwiseKalman, X: np.ndarray) -> dict[str, Callable]:
    ours, (mean, variance) = model.smooth(X), statsmodels_smoother(model.params_, X)
    np.testing.assert_allclose(ours.mean, mean, atol=1e-6)
    np.testing.assert_allclose(ours.std**2, variance, atol=1e-6)
    return {"ours": lambda: model.smooth(X), "peer": lambda: statsmodels_smoother(model.params_, X)}


def main() -> None:
    print("hidden x observed    steps  missing  statsmodels s  speed-up")
    for n_hidden, n_observed, n_steps in [(1, 1, 100_000), (4, 2, 100_000), (16, 8, 20_000)]:
        model = random_model(n_hidden, n_observed)
        complete = model.sample(n_steps, random_state=0)[0]
        for missing, X in [("0%", complete), ("10%", erase_cells(complete, random_state=0))]:
            times = best_times(rivals(model, X))
            size, ratio = f"{n_hidden} x {n_observed}", times["peer"] / times["ours"]
            print(f"{size:18} {n_steps:7} {missing:>8} {times['peer']:14.2f} {ratio:9.1f}")


if __name__ == "__main__":
    main()
