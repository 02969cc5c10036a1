"""Find the lags that matter, seasonal ones included, by forward selection."""

import numpy as np

from .._sequences.packed import Packed
from .._typing import Floats, Integers
from .regression import FLOOR, centred

MOST_LAGS = 16


def longest_lag(packed: Packed) -> int:
    """The smoother's cost grows with the square of longest lag times columns, so cap that."""
    d, lengths = packed.values.shape[1], packed.lengths
    affordable = max(400 // d, min(25, 700 // d))
    typical = np.quantile(np.repeat(lengths, lengths), 0.5) if len(lengths) > 1 else lengths[0]
    return int(max(1, min(affordable, 0.6 * typical, len(packed) // 5)))


def select_lags(moments: Floats, d: int, n_rows: float) -> Integers:
    """``moments`` has every lag from 1 on. A lag is added while it pays for its coefficients.

    It may pay as a full matrix, or by each column's own past alone, which is how a wide or short
    table can afford a seasonal lag.
    """
    scatter = centred(moments)[1] / moments[0, 0]
    scatter += (FLOOR + 1e-13 * scatter.trace()) * np.eye(len(scatter))
    n_lags = len(scatter) // d - 1
    own = np.einsum("kala->akl", scatter.reshape(n_lags + 1, d, n_lags + 1, d)).copy()
    chosen, lag = [], 1
    while True:
        chosen.append(lag)
        block = slice(lag * d, (lag + 1) * d)
        scatter -= scatter[:, block] @ np.linalg.solve(scatter[block, block], scatter[block])
        own -= own[:, :, lag, None] * own[:, None, lag] / own[:, lag, lag, None, None]
        others = np.setdiff1d(np.arange(1, n_lags + 1), chosen)
        if not len(others) or len(chosen) == MOST_LAGS:
            break
        blocks = scatter.reshape(n_lags + 1, d, n_lags + 1, d)
        cross = blocks[others, :, 0]
        floor = FLOOR / 10 * np.eye(d)
        left = blocks[0, :, 0] - cross.transpose(0, 2, 1) @ np.linalg.solve(
            blocks[others, :, others] + floor, cross
        )
        whole = np.linalg.slogdet(blocks[0, :, 0] + floor)[1] - np.linalg.slogdet(left + floor)[1]
        explained = own[:, 0, others] ** 2 / np.abs(own[:, 0, :1] * own[:, others, others] + 1e-300)
        alone = -np.log1p(-np.minimum(explained, 1 - 1e-12)).sum(axis=0)
        spare = n_rows - d * (len(chosen) + 2)
        price = np.log(n_rows * n_lags)
        gain = n_rows * alone - 2 * d - price
        if spare > 2 * d:
            gain = np.maximum(gain, spare * whole - 2 * d * d - price)
        if not gain.max() > 0:
            break
        lag = int(others[gain.argmax()])
    return np.sort(chosen)
