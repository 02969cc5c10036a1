"""Intervals where validation had little to go on."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skstate import AnalogHMMImputer, KalmanImputer
from skstate._sequences.packed import Packed
from skstate.impute._holdout import HoldOut

from .simulated import autoregression, coverage


@pytest.mark.parametrize("n_steps", [15, 40])
def test_a_short_table_allows_for_the_error_of_its_parameters(n_steps):
    rng = np.random.default_rng(0)
    covered = []
    for _ in range(60):
        truth = autoregression(rng, n_steps, 0.7)[:, None]
        table = truth.copy()
        table[rng.choice(n_steps, n_steps // 5, replace=False)] = np.nan
        covered.append(coverage(KalmanImputer().fit(table), table, truth))
    assert np.mean(covered) == pytest.approx(0.9, abs=0.05)


def test_calm_held_out_rows_do_not_narrow_the_intervals_of_the_rest():
    rng = np.random.default_rng(0)
    truth = np.column_stack([autoregression(rng, 2000, 0.9) for _ in range(2)])
    truth[HoldOut(Packed.single(truth)).folds[0].withheld[:, 0]] *= 0.4
    table = np.where(np.arange(2000)[:, None] % 50 < [3, 12], np.nan, truth)
    assert 0.82 < coverage(KalmanImputer().fit(table), table, truth) < 0.95


def test_intervals_widen_in_outages_longer_than_any_of_validation():
    frequency = 0.1 + 0.01 * autoregression(np.random.default_rng(0), 5000, 0.995)
    truth = np.sin(np.cumsum(frequency))[:, None]
    model = AnalogHMMImputer().fit(truth[:2000])
    table = np.where(np.arange(5000)[:, None] % 500 > 150, np.nan, truth)
    assert coverage(model, table, truth) > 0.8
    stream = model.stream()
    stds = [stream.update(row).std for row in table[100:520]]
    assert_allclose(stds, model.filter(table[100:520]).std, atol=1e-9)


def test_a_column_filled_beyond_its_range_does_not_widen_the_others():
    rng = np.random.default_rng(0)
    trend = np.linspace(-10, 10, 600)[:, None] + 0.1 * rng.normal(size=(600, 2))
    table = np.column_stack([trend, rng.normal(size=600)])
    table[:500, 1] = np.nan
    table[::10, 2] = np.nan
    lower, upper = KalmanImputer().fit(table).predict_interval(table)
    width = (upper - lower)[::10, 2]
    assert width[:10].mean() < 1.3 * width[-10:].mean()
