"""Small made-up series that several test modules use."""

import numpy as np
import pandas as pd


def waves(n_steps=400, seed=0, noise=0.05):
    """Three noisy columns that turn with a period of about 25 steps."""
    rng = np.random.default_rng(seed)
    angle = np.cumsum(rng.normal(0.25, 0.01, n_steps)) + rng.uniform(0, 6)
    clean = np.column_stack([np.sin(angle), np.cos(angle), np.sin(2 * angle)])
    return clean + noise * rng.normal(size=clean.shape)


def gappy(values, fraction=0.1, seed=0):
    return np.where(np.random.default_rng(seed).random(values.shape) < fraction, np.nan, values)


def frame(values, freq="h", start="2021-03-01", tz=None):
    index = pd.date_range(start, periods=len(values), freq=freq, tz=tz, name="date")
    return pd.DataFrame(values, index=index, columns=list("abcdefgh")[: values.shape[1]])


def long_frame(sequences):
    return pd.concat(
        {f"s{number}": frame(values) for number, values in enumerate(sequences)}, names=["site"]
    )


def rmse(estimate, truth):
    return float(np.sqrt(np.mean((np.asarray(estimate) - np.asarray(truth)) ** 2)))
