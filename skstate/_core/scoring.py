"""Helpers of the scores: the mask of held-out cells, and weighted means."""

import numpy as np

from .._sequences.gaps import sample_gap_mask
from .._sequences.packed import Packed
from .._typing import Booleans

NOTHING_TO_HIDE = "Every cell of X is missing, so none can be hidden. Score other rows."


def mask_for_scoring(packed: Packed, fraction: float = 0.1, seed: int = 0) -> Booleans:
    """The observed cells to hide, as a mask shaped like ``packed.values``.

    The seed is not the estimator's, so that every candidate is scored on the same cells.
    """
    if not packed.observed.any():
        raise ValueError(NOTHING_TO_HIDE)
    return sample_gap_mask(packed, fraction, np.random.default_rng(seed))


def weighted_mean(total: float, weight: float) -> float:
    """Divide a weighted sum by the sum of its weights, refusing if that is zero."""
    if not weight > 0:
        raise ValueError(
            "There is nothing to score: every row is empty or has a sample_weight of 0. Score "
            "other rows."
        )
    return float(total / weight)
