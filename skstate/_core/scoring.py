"""What the scores share."""

import numpy as np

from .._sequences.arrays import Booleans, Floats
from .._sequences.gaps import hide_like
from .._sequences.packed import Packed


def hide_for_scoring(packed: Packed, fraction: float = 0.1, seed: int = 0) -> Booleans:
    """The seed is not the estimator's, so that every candidate is scored on the same cells."""
    if not packed.observed.any():
        raise ValueError("Every cell of X is missing, so none can be hidden. Score other rows.")
    return hide_like(packed, fraction, np.random.default_rng(seed))


def weighted_mean(values: Floats, weights: Floats) -> float:
    counted = weights > 0
    if not counted.any():
        raise ValueError(
            "There is nothing to score: every row is empty or has a sample_weight of 0. Score "
            "other rows."
        )
    return float(np.average(values[counted], weights=weights[counted]))
