"""Series with known dynamics, and the coverage of an imputer's intervals on them."""

import numpy as np
from scipy.signal import lfilter


def autoregression(rng, n_steps, memory):
    """A stationary AR(1) process of unit variance."""
    shocks = rng.normal(size=n_steps)
    shocks[1:] *= np.sqrt(1 - memory**2)
    return lfilter([1], [1, -memory], shocks)


def coverage(model, table, truth):
    """The fraction of the missing cells whose truth is within the 90% interval."""
    lower, upper = model.predict_interval(table, 0.9)
    return ((lower <= truth) & (truth <= upper))[np.isnan(table)].mean()
