"""Simulated tracks whose velocity is a random walk."""

import numpy as np
import pandas as pd

from skstate import PairwiseKalman

RATE = 0.2
NOISE = 4.0


def true_model(**options):
    return PairwiseKalman.from_continuous(
        drift=np.eye(4, k=2),
        diffusion=np.diag([0, 0, RATE, RATE]),
        observation=np.eye(2, 4),
        observation_cov=NOISE**2 * np.eye(2),
        initial_mean=np.zeros(4),
        initial_cov=1e4 * np.eye(4),
        **options,
    )


def drive(n_rows=600, seed=0, noise=NOISE, uneven=True):
    """The true positions, and a dated frame of their fixes."""
    rng = np.random.default_rng(seed)
    elapsed = rng.integers(1, 400, n_rows) / 100 if uneven else np.ones(n_rows)
    time = elapsed[:, None]
    kicks = np.sqrt(RATE * time) * rng.normal(size=(n_rows, 2))
    velocity = 5 + kicks.cumsum(axis=0)
    bridge = np.sqrt(RATE * time**3 / 12) * rng.normal(size=(n_rows, 2))
    track = ((velocity - kicks / 2) * time + bridge).cumsum(axis=0)
    stamps = pd.Timestamp("2024") + pd.to_timedelta(np.rint(elapsed * 1000).cumsum(), "ms")
    fixes = track + np.reshape(noise, (-1, 1)) * rng.normal(size=track.shape)
    return track, pd.DataFrame(fixes, stamps, ["east", "north"])


def tracker(**options):
    defaults = {"motion": "velocity", "time_step": "continuous", "inference": "smooth"}
    return PairwiseKalman(**defaults | options)


def assert_stream_equals_filter(model, table):
    stream = model.stream()
    updates = [stream.update(row) for _, row in table.iterrows()]
    expected = model.filter(table, return_covariance=True)
    for name in ("mean", "covariance", "weights"):
        if getattr(expected, name) is not None:
            found = [getattr(update, name) for update in updates]
            np.testing.assert_allclose(found, getattr(expected, name), rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(updates[-1].log_likelihood, expected.log_likelihood)
