"""A series of each column type, all driven by one hidden level."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter


def wander(rng, n_steps, memory=0.95):
    """A stationary first-order autoregression of unit variance."""
    shocks = rng.normal(size=n_steps + 300) * np.sqrt(1 - memory**2)
    return lfilter([1], [1, -memory], shocks)[300:]


def typed_table(n_steps=600, seed=0):
    """Each column is named after its type, but for "flag" and "level", which are categories."""
    rng = np.random.default_rng(seed)
    level = wander(rng, n_steps)
    columns = {
        "real": level + 0.1 * rng.normal(size=n_steps),
        "positive": np.exp(level + 0.3 * rng.normal(size=n_steps)),
        "nonnegative": np.clip(wander(rng, n_steps, 0.8) - 0.8, 0, None) ** 1.5,
        "count": rng.poisson(np.exp(level)) * 1.0,
        "flag": (level > 0.3) * 1.0,
        "level": np.array([10.0, 30.0, 20.0])[np.digitize(level, [-0.5, 0.5])],
        "angle": 40 * wander(rng, n_steps) % 360,
        "cumulative": 500 + rng.gamma(0.5, np.exp(level / 2)).cumsum(),
    }
    return pd.DataFrame(columns)


TYPES = {name: name for name in typed_table(10)} | {"flag": "category", "level": "category"}


def runs(n_steps, length, period):
    """Gaps of one length, away from the ends."""
    steps = np.arange(n_steps)
    return (steps % period >= period - length) & (steps < n_steps - length - 1)
