"""Chow and Lin's completion, against dense generalised least squares and known processes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skstate._autoregression.learning import fit_var
from skstate._autoregression.sparse_columns import _fit_regression, complete_columns
from skstate._sequences.packed import Packed

from ..impute.simulated import autoregression


def test_the_regression_is_generalised_least_squares_with_independent_sequences():
    rng = np.random.default_rng(0)
    steps = np.cumsum(rng.integers(1, 9, 30))
    sequence = np.arange(30) // 10
    distances = np.where(np.diff(sequence, prepend=-1), np.inf, np.diff(steps, prepend=0))
    design = np.column_stack([np.ones(30), rng.normal(size=(30, 2))])
    values = rng.normal(size=30)
    fit = _fit_regression(values, design, distances, np.array([6.0]))
    correlation = np.exp(-np.abs(steps - steps[:, None]) / 6) * (sequence == sequence[:, None])
    weighted = np.linalg.solve(correlation, design).T
    assert_allclose(
        fit.coefficients, np.linalg.solve(weighted @ design, weighted @ values), atol=1e-5
    )


def test_a_completion_keeps_the_data_and_restores_the_variance_of_the_changes():
    rng = np.random.default_rng(0)
    driver = autoregression(rng, 4000, 0.9)
    truth = np.column_stack([driver, driver + autoregression(rng, 4000, 0.95)])
    seen = np.arange(4000)[:, None] % [1, 10] == 0
    packed = Packed.single(np.where(seen, truth, np.nan))
    mean, deviation = complete_columns(packed, truth * seen, np.array([False, True]), rng)
    assert_allclose(mean[seen], truth[seen], atol=1e-12)
    assert_array_equal(deviation[seen], 0)
    changes = np.diff(mean + deviation, axis=0)
    assert_allclose(np.cov(changes.T), np.cov(np.diff(truth, axis=0).T), rtol=0.15)


def test_em_keeps_the_variance_of_a_column_that_it_mostly_draws():
    values = np.random.default_rng(0).normal(size=(6000, 2))
    values[np.arange(6000) % 20 > 0, 1] = np.nan
    process = fit_var(Packed.single(values), None).process
    assert process.covariances[-1, 1, 1] == pytest.approx(1, abs=0.2)
