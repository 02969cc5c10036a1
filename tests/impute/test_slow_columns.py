"""Columns that are mostly missing are learnt through the others, with honest intervals."""

import numpy as np
import pytest

from skstate import AnalogHMMImputer, KalmanImputer

from ..data import rmse
from .simulated import autoregression, coverage

N_STEPS = 1200
STEPS = np.arange(N_STEPS)


def fill_last_column(imputer, columns, seen):
    """The RMSE and the coverage in the last column, which is only ``seen`` at some steps."""
    truth = np.column_stack(columns)
    table = truth.copy()
    table[~seen, -1] = np.nan
    model = imputer()
    filled = model.fit_transform(table)
    return rmse(filled[~seen, -1], truth[~seen, -1]), coverage(model, table, truth)


@pytest.mark.parametrize("imputer", [KalmanImputer, AnalogHMMImputer])
@pytest.mark.parametrize("sampling", ["monthly", "weekly", "irregular", "late"])
def test_a_sparse_column_is_filled_as_well_as_by_the_true_regression(imputer, sampling):
    rng = np.random.default_rng(0)
    seen = {
        "monthly": STEPS % 30 == 29,
        "weekly": STEPS % 7 == 0,
        "irregular": rng.random(N_STEPS) < 0.05,
        "late": STEPS > 0.85 * N_STEPS,
    }[sampling]
    driver = autoregression(rng, N_STEPS, 0.9)
    slow = 2 * driver + 0.3 * autoregression(rng, N_STEPS, 0.8)
    error, covered = fill_last_column(imputer, [driver, slow], seen)
    assert error < 1.25 * 0.3
    assert 0.8 < covered < 0.98


def test_a_lagged_relation_is_found():
    rng = np.random.default_rng(0)
    driver = autoregression(rng, N_STEPS + 5, 0.7)
    slow = driver[:-5] + 0.2 * autoregression(rng, N_STEPS, 0.8)
    error, _ = fill_last_column(KalmanImputer, [driver[5:], slow], STEPS % 14 == 0)
    assert error < 1.25 * 0.2


def test_a_slow_column_is_learnt_through_a_less_slow_one():
    rng = np.random.default_rng(0)
    daily = autoregression(rng, N_STEPS, 0.9)
    driver = autoregression(rng, N_STEPS, 0.97)
    truth = np.column_stack([daily, driver, daily + driver])
    table = np.where(STEPS[:, None] % [1, 4, 28] == 0, truth, np.nan)
    assert rmse(KalmanImputer().fit_transform(table)[:, 2], truth[:, 2]) < 0.3


@pytest.mark.parametrize("memory", [0.0, 0.99])
def test_an_unrelated_column_borrows_nothing_and_keeps_its_variance(memory):
    rng = np.random.default_rng(0)
    columns = [autoregression(rng, N_STEPS, each) for each in (0.5, 0.99, memory)]
    seen = STEPS % 20 == 0
    error, covered = fill_last_column(KalmanImputer, columns, seen)
    best = np.interp(STEPS, STEPS[seen], columns[-1][seen]) if memory else np.zeros(N_STEPS)
    assert error < 1.1 * rmse(best[~seen], columns[-1][~seen])
    assert 0.8 < covered < 0.99


def test_a_lone_column_between_empty_rows_is_interpolated():
    truth = autoregression(np.random.default_rng(0), N_STEPS, 0.97)
    seen = STEPS % 10 == 0
    error, _ = fill_last_column(KalmanImputer, [truth], seen)
    assert error < 1.1 * rmse(np.interp(STEPS[~seen], STEPS[seen], truth[seen]), truth[~seen])
