"""Gaps at the ends of series that rise or fall, and forecasts of them."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from skstate import AnalogHMMImputer, KalmanImputer

from ..data import rmse
from .simulated import autoregression, coverage

DEFAULTS = pytest.mark.parametrize("imputer", [AnalogHMMImputer, KalmanImputer])
STEPS = np.arange(120)

#: For each kind of series: how it is made from white noise, and the RMSE allowed at its end.
SERIES = {
    "exponential": (lambda noise: 10 * np.exp(np.cumsum(0.015 + 0.002 * noise)), 0.6),
    "decline": (lambda noise: np.cumsum(0.3 * noise - 1), 0.9),
    "noisy": (lambda noise: 0.1 * STEPS - 6 + noise, 1.3),
    "seasonal": (lambda noise: 0.1 * STEPS - 6 + 3 * np.sin(STEPS * np.pi / 6) + 0.3 * noise, 0.55),
    "bending": (lambda noise: STEPS**2 / 100 - 50 + 0.1 * noise, 0.9),
}


def series(kind, seed=0):
    return SERIES[kind][0](np.random.default_rng(seed).normal(size=len(STEPS)))[:, None]


@DEFAULTS
@pytest.mark.parametrize("kind", SERIES)
def test_a_gap_at_the_end_continues_the_trend(imputer, kind):
    errors = []
    covered = []
    for seed in range(5):
        truth = series(kind, seed)
        seen = np.where(STEPS[:, None] < 112, truth, np.nan)
        model = imputer().fit(seen)
        lower, upper = model.predict_interval(seen)
        errors.append((model.transform(seen) - truth)[112:])
        covered.append(((lower <= truth) & (truth <= upper))[112:])
    assert np.sqrt(np.mean(np.square(errors))) < SERIES[kind][1]
    assert np.mean(covered) >= 0.7


@DEFAULTS
@pytest.mark.parametrize("slope", [1.0, -0.3])
def test_a_short_ramp_goes_on_at_both_ends(imputer, slope):
    truth = slope * (np.arange(14.0)[:, None] - 5)
    seen = truth.copy()
    seen[[0, 1, 12, 13]] = np.nan
    assert_allclose(imputer().fit_transform(seen), truth, atol=0.03)


@DEFAULTS
def test_a_forecast_from_later_rows_follows_their_slope_and_its_interval_grows(imputer):
    truth = series("bending")
    forecast = imputer().fit(truth[:70]).forecast(truth[90:112], 8)
    assert rmse(forecast.mean, truth[112:]) < 1.2
    assert (np.diff(forecast.std[:, 0]) > 0).all()
    assert forecast.std[-1, 0] > 3 * forecast.std[0, 0]


@DEFAULTS
def test_each_sequence_of_a_panel_has_its_own_slope(imputer):
    rng = np.random.default_rng(0)
    lines = rng.normal(size=(24, 1, 1)) * (np.arange(50)[:, None] - 20)
    noisy = lines + rng.normal(size=lines.shape)
    model = imputer().fit(noisy[:16, :30])
    noisy[:, 30:] = np.nan
    assert rmse(model.transform(noisy[16:])[:, 30:], lines[16:, 30:]) < 1.0


def test_a_column_that_is_still_observed_guides_the_one_that_has_ended():
    rng = np.random.default_rng(0)
    shocks = rng.normal(size=(200, 1))
    shocks[-6:] = -2
    truth = np.cumsum(1 + shocks + 0.1 * rng.normal(size=(200, 2)), axis=0) - 100
    seen = truth.copy()
    seen[-6:, 0] = np.nan
    model = KalmanImputer().fit(seen)
    assert np.abs(model.transform(seen) - truth).max() < 3  # the trend alone is off by 18


def test_driftless_walks_and_stationary_columns_are_hardly_given_a_slope():
    noise = np.random.default_rng(0).normal(size=(20, 150, 2))
    tables = np.dstack([noise[..., 0].cumsum(axis=1), lfilter([1], [1, -0.8], noise[..., 1])])
    ahead = np.array([KalmanImputer(1).fit(table).forecast(table, 30).mean for table in tables])
    drift = np.sqrt(np.mean((ahead[:, -1] - ahead[:, 14]) ** 2, axis=0))
    assert (drift < [0.3 * np.sqrt(15), 0.3 * tables[..., 1].std()]).all()


@DEFAULTS
def test_a_stream_the_filter_and_the_end_of_the_smoother_agree(imputer):
    rows = np.hstack([series("decline"), series("seasonal", seed=1)])
    rows[:3, 0] = np.nan
    rows[40:46] = np.nan
    rows[-4:, 1] = np.nan
    model = imputer().fit(rows)
    expected = model.filter(rows)
    assert expected.mean[45, 0] == pytest.approx(rows[39, 0] - 6, abs=1)
    stream = model.stream()
    updates = [stream.update(row) for row in rows[:42]]
    stream = pickle.loads(pickle.dumps(stream))
    updates += [stream.update(row) for row in rows[42:]]
    assert_allclose([each.mean for each in updates], expected.mean, atol=1e-8)
    assert_allclose([each.std for each in updates], expected.std, atol=1e-8)
    assert_array_equal(model.filter(rows[:44]).mean, expected.mean[:44])
    assert_allclose(model.smooth(rows).mean[-1], expected.mean[-1], atol=1e-8)


@pytest.mark.parametrize("inference", ["smooth", "filter"])
def test_a_wild_value_does_not_tilt_the_trend(inference):
    truth = series("noisy")
    model = KalmanImputer(inference=inference).fit(truth)
    seen = np.where(STEPS[:, None] < 112, truth, np.nan)
    expected = model.transform(seen)[112:]
    seen[20] = 1e4
    assert_allclose(model.transform(seen)[112:], expected, atol=0.3)


def test_later_rows_of_a_trend_are_filled_as_well_as_the_training_rows():
    rng = np.random.default_rng(0)
    truth = (0.05 * np.arange(3000) + 0.3 * autoregression(rng, 3000, 0.9))[:, None]
    table = np.where(np.arange(3000)[:, None] % 150 // 30 == 2, np.nan, truth)
    model = KalmanImputer().fit(table[:1500])
    earlier, later = (
        rmse(model.transform(table[half]), truth[half]) for half in np.split(np.arange(3000), 2)
    )
    assert later < 1.3 * earlier
    assert coverage(model, table[1500:], truth[1500:]) > 0.85
