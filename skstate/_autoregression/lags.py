"""Forward stepwise selection of the lags, seasonal ones included, by a penalised likelihood."""

import numpy as np

from .._sequences.packed import Packed
from .._typing import Floats, Integers
from .regression import JITTER, VARIANCE_FLOOR, mean_and_scatter, univariate_scatter

#: No more lags than this are selected.
MAX_N_LAGS = 16
#: The smoother's cost grows with the square of the longest lag times the number of features, so
#: that product is capped.
MAX_STATE_SIZE = 400
#: A wide table may go up to a higher cap, but only for lags up to `WIDE_MAX_LAG`.
WIDE_MAX_STATE_SIZE = 700
WIDE_MAX_LAG = 25
#: Where much is missing, the lags are shorter still: one smoothing may take so many multiplications
#: for each cell, or else so many in all. On intensive-care stays, 80% missing, lags beyond 3 gained
#: 2% and took four times as long.
MAX_COST_PER_CELL = 5e3
MAX_COST = 1.5e9
#: A lag must leave rows to regress on: it spans at most this fraction of a typical sequence, and
#: the data has at least so many steps for each step that it spans.
MAX_SEQUENCE_FRACTION = 0.6
MIN_STEPS_PER_LAG = 5


def max_candidate_lag(packed: Packed) -> int:
    """The longest candidate lag that the data supports and the smoother can afford."""
    n_features = packed.values.shape[1]
    wide_lag = min(WIDE_MAX_LAG, WIDE_MAX_STATE_SIZE // n_features)
    affordable = max(MAX_STATE_SIZE // n_features, wide_lag)
    # An unknown cell costs half the square of the number of others within the longest lag.
    cost_of_one_lag = np.sum((~packed.observed).sum(axis=1) ** 3.0) / 2 + 1
    budget = max(MAX_COST_PER_CELL * packed.values.size, MAX_COST)
    affordable = min(affordable, max(int(np.sqrt(budget / cost_of_one_lag)), 2))
    supported = min(MAX_SEQUENCE_FRACTION * packed.typical_length, len(packed) // MIN_STEPS_PER_LAG)
    return int(max(1, min(affordable, supported)))


def select_lags(gram: Floats, n_features: int, n_rows: float) -> Integers:
    """Start from lag 1, and add the best lag for as long as it pays for its coefficients.

    ``gram`` has every candidate lag, from 1 on. A lag may pay as a full matrix, or by each
    feature's own past alone, which is how a wide or short table can afford a seasonal lag.
    """
    covariance = mean_and_scatter(gram)[1] / gram[0, 0]
    covariance += (VARIANCE_FLOOR + JITTER * covariance.trace()) * np.eye(len(covariance))
    max_lag = len(covariance) // n_features - 1
    univariate = univariate_scatter(covariance, n_features).copy()
    selected = []
    lag = 1
    while True:
        selected.append(lag)
        _partial_out(lag, covariance, univariate)
        candidates = np.setdiff1d(np.arange(1, max_lag + 1), selected)
        if not len(candidates) or len(selected) == MAX_N_LAGS:
            break
        # Akaike's penalty of 2 for each coefficient, and one more for the search among the lags.
        search_penalty = np.log(n_rows * max_lag)
        gain = n_rows * _univariate_gain(univariate, candidates) - 2 * n_features - search_penalty
        degrees_of_freedom = n_rows - n_features * (len(selected) + 2)
        if degrees_of_freedom > 2 * n_features:
            full_gain = degrees_of_freedom * _multivariate_gain(covariance, n_features, candidates)
            gain = np.maximum(gain, full_gain - 2 * n_features**2 - search_penalty)
        if not gain.max() > 0:
            break
        lag = int(candidates[gain.argmax()])
    return np.sort(selected)


def _partial_out(lag: int, covariance: Floats, univariate: Floats) -> None:
    """Condition the joint and the univariate covariances on one lag, in place."""
    n_features = len(univariate)
    block = slice(lag * n_features, (lag + 1) * n_features)
    slopes = np.linalg.solve(covariance[block, block], covariance[block])
    covariance -= covariance[:, block] @ slopes
    outer = univariate[:, :, lag, None] * univariate[:, None, lag]
    univariate -= outer / univariate[:, lag, lag, None, None]


def _multivariate_gain(covariance: Floats, n_features: int, candidates: Integers) -> Floats:
    """How far each candidate lag would lower the log determinant of the innovation covariance."""
    n_blocks = len(covariance) // n_features
    blocks = covariance.reshape(n_blocks, n_features, n_blocks, n_features)
    floor = VARIANCE_FLOOR / 10 * np.eye(n_features)
    cross = blocks[candidates, :, 0]
    slopes = np.linalg.solve(blocks[candidates, :, candidates] + floor, cross)
    before = blocks[0, :, 0]
    after = before - cross.transpose(0, 2, 1) @ slopes
    return np.linalg.slogdet(before + floor)[1] - np.linalg.slogdet(after + floor)[1]


def _univariate_gain(univariate: Floats, candidates: Integers) -> Floats:
    """How far each would lower the summed log variances, with each feature on its own past."""
    variance_products = univariate[:, 0, :1] * univariate[:, candidates, candidates]
    squared_correlation = univariate[:, 0, candidates] ** 2 / np.abs(variance_products + 1e-300)
    return -np.log1p(-np.minimum(squared_correlation, 1 - 1e-12)).sum(axis=0)
