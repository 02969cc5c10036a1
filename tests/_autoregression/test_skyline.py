"""The blocked skyline kernels against dense linear algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skstate._autoregression.skyline import cholesky_inplace, inverse_band, make_skyline
from skstate._runtime import progress


@pytest.mark.parametrize("pace", [1e8, 1, 500], ids=["whole", "by rows", "uneven chunks"])
@pytest.mark.parametrize(("n_rows", "reach"), [(1, 1), (9, 1), (70, 3), (203, 40), (30, 500)])
def test_factor_and_inverse(n_rows, reach, pace, monkeypatch):
    monkeypatch.setattr(progress, "PACE", pace)
    rng = np.random.default_rng(0)
    rows = np.arange(n_rows)
    first_column = np.maximum.accumulate((rows - rng.integers(reach, size=n_rows)).clip(0))
    inside = (first_column[:, None] <= rows) & (rows <= rows[:, None])
    factor = 0.2 * rng.normal(size=inside.shape) * inside + 2 * np.eye(n_rows)
    dense = factor @ factor.T
    matrix = make_skyline(first_column)
    matrix.entries[:] = dense[inside]
    cholesky_inplace(matrix)
    assert_allclose(matrix.entries, factor[inside], atol=1e-12)
    band = inverse_band(matrix, 12)
    for k in range(min(12, n_rows)):
        wanted = inside.diagonal(-k)
        expected = np.linalg.inv(dense).diagonal(k)
        assert_allclose(band[: n_rows - k, k][wanted], expected[wanted], atol=1e-12)


def test_the_inverse_stays_accurate_across_a_long_gap_in_a_smooth_series():
    n_rows = 600
    lag_polynomial = np.poly(
        0.95 * np.exp(1j * np.outer([1, -1], [0.2, 0.5, 0.8, 1.2]).ravel())
    ).real
    factor = sum(weight * np.eye(n_rows, k=-k) for k, weight in enumerate(lag_polynomial))
    rows = np.arange(n_rows)
    matrix = make_skyline((rows - 20).clip(0))
    matrix.entries[:] = factor[(rows[:, None] - 20 <= rows) & (rows <= rows[:, None])]
    expected = np.sum(np.linalg.inv(factor) ** 2, axis=0)
    assert_allclose(inverse_band(matrix, 1)[:, 0], expected, rtol=1e-8)
