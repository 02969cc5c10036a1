"""A million fixes on uneven stamps, beside statsmodels with a prebuilt matrix for each."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace import kalman_smoother
from timing import best_times, compare, peak_megabytes, report

from skstate import PairwiseKalman

N_FIXES = 1_000_000
MODEL = {
    "drift": np.eye(4, k=2),
    "diffusion": np.diag([0, 0, 0.2, 0.2]),
    "observation": np.eye(2, 4),
    "observation_cov": 25 * np.eye(2),
    "initial_mean": np.zeros(4),
    "initial_cov": 1e4 * np.eye(4),
}


def prebuilt_peer(fixes: np.ndarray, elapsed: np.ndarray) -> kalman_smoother.KalmanSmoother:
    """Its entry t leads from row t to the next."""
    time = np.roll(elapsed, -1)
    one = np.ones_like(time)
    outputs = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
    peer = kalman_smoother.KalmanSmoother(2, 4, smoother_output=outputs)
    peer.bind(fixes)
    pair = np.eye(2)[..., None]
    peer["transition"] = np.kron([[one, time], [0 * one, one]], pair)
    peer["state_cov"] = 0.2 * np.kron([[time**3 / 3, time**2 / 2], [time**2 / 2, time]], pair)
    peer["design"] = MODEL["observation"]
    peer["obs_cov"] = MODEL["observation_cov"]
    peer["selection"] = np.eye(4)
    peer.initialize_known(MODEL["initial_mean"], MODEL["initial_cov"])
    return peer


def run() -> None:
    rng = np.random.default_rng(0)
    milliseconds = rng.integers(500, 4000, N_FIXES)
    elapsed = milliseconds / 1000
    velocity = np.cumsum(np.sqrt(0.2 * elapsed)[:, None] * rng.normal(size=(N_FIXES, 2)), axis=0)
    fixes = np.cumsum(velocity * elapsed[:, None], axis=0) + 5 * rng.normal(size=(N_FIXES, 2))
    table = pd.DataFrame(fixes, pd.Timestamp("2024") + pd.to_timedelta(milliseconds.cumsum(), "ms"))
    plain = PairwiseKalman.from_continuous(**MODEL)
    peer = prebuilt_peer(fixes, elapsed)
    ours = plain.smooth(table)
    result = peer.smooth()
    assert_allclose(ours.mean, result.smoothed_state.T, atol=1e-4)
    assert_allclose(ours.std**2, np.einsum("iit->ti", result.smoothed_state_cov), atol=1e-6)
    del ours, result
    task = f"smoothing {N_FIXES:,} uneven fixes"
    compare(task, lambda: plain.smooth(table), {"statsmodels": peer.smooth}, 5, repeats=3)
    theirs = peak_megabytes(prebuilt_peer(fixes, elapsed).smooth)
    share = peak_megabytes(lambda: plain.smooth(table)) / theirs
    report("its memory, over theirs", f"{share:.2f} (target 0.25)", share <= 0.25)

    robust = PairwiseKalman.from_continuous(**MODEL, robust=True)
    wild = table + 200 * (rng.random((N_FIXES, 1)) < 0.02) * rng.normal(size=fixes.shape)
    robust.smooth(wild[:100])
    calls = {"robust": lambda: robust.smooth(wild), "plain": lambda: plain.smooth(wild)}
    times = best_times(calls, repeats=2)
    cost = times["robust"] / times["plain"]
    report("robust=True, over the plain time", f"{cost:.1f} (target 10)", cost <= 10)
