"""Ordinary tables on which a fill must not be far worse than a straight line."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from skstate import AnalogHMMImputer, KalmanImputer

from ..data import rmse
from .simulated import autoregression, coverage

DEFAULTS = pytest.mark.parametrize("imputer", [AnalogHMMImputer, KalmanImputer])


def line(X):
    return pd.DataFrame(X).interpolate(limit_direction="both").to_numpy()


def random_series(rng, n_steps):
    """Any mixture of a trend, a walk, a season and noise, and maybe its exponential."""
    steps = np.arange(n_steps)
    angle = 2 * np.pi * steps / rng.choice([4, 7, 12, 24]) + rng.uniform(0, 7)
    parts = [
        3 * (steps / n_steps) ** rng.uniform(0.5, 3),
        rng.normal(size=n_steps).cumsum() / np.sqrt(n_steps),
        rng.normal(size=n_steps).cumsum().cumsum() / n_steps**1.5,
        np.sin(angle) + 0.5 * np.cos(2 * angle),
        autoregression(rng, n_steps, rng.uniform(0, 0.95)),
    ]
    sizes = rng.normal(size=5) * 10 ** rng.uniform(-1.5, 0, 5) * (rng.random(5) < 0.7)
    series = sizes @ parts + 0.003 * rng.normal(size=n_steps)
    return 100 * np.exp(series) if rng.random() < 0.4 else series


def random_gaps(rng, shape):
    steps = np.arange(shape[0])[:, None]
    length = max(2, shape[0] // 8)
    starts = rng.integers(1, shape[0] - length, shape[1])
    kinds = [
        rng.random(shape) < 0.25,
        (steps >= starts) & (steps < starts + length),
        (steps < length // 2) | (steps >= shape[0] - length // 2),
        steps % 5 > 0,
        steps % 17 > 13,
    ]
    return np.broadcast_to(kinds[rng.integers(len(kinds))], shape)


@DEFAULTS
def test_over_random_trends_seasons_lengths_and_gaps(imputer):
    ratios = []
    for seed in range(40):
        rng = np.random.default_rng([seed, imputer is KalmanImputer])
        n_steps = int(20 * 12 ** rng.random())
        truth = np.transpose([random_series(rng, n_steps) for _ in range(rng.integers(1, 4))])
        gaps = random_gaps(rng, truth.shape)
        X = np.where(gaps, np.nan, truth)
        step = np.abs(np.diff(truth, axis=0)).mean(axis=0)
        ours, theirs = (
            np.abs((each - truth) / step)[gaps].mean()
            for each in (imputer().fit_transform(X), line(X))
        )
        ratios.append(ours / theirs)
    assert max(ratios) < 2.5, np.argmax(ratios)
    assert np.mean(np.array(ratios) > 1.25) <= 0.05
    assert np.exp(np.log(ratios).mean()) < 0.8


@DEFAULTS
def test_populations_that_are_read_every_fifth_year(imputer):
    rng = np.random.default_rng(0)
    years = np.arange(26)[:, None]
    rates = rng.normal(0.02, 0.01, (25, 1, 1)) + 0.002 * rng.normal(size=(25, 26, 1))
    truth = np.exp(rng.uniform(6, 14, (25, 1, 1)) + rates.cumsum(axis=1))
    X = np.where(years % 5 == 0, truth, np.nan)
    model = imputer()
    ours, theirs = (
        rmse(each / truth, 1) for each in (model.fit_transform(X), [line(own) for own in X])
    )
    assert ours < theirs
    assert coverage(model, X, truth) > 0.8


@DEFAULTS
def test_compound_growth(imputer):
    steps = np.arange(90)[:, None]
    truth = 5 * 1.04**steps * np.exp(0.02 * np.random.default_rng(0).normal(size=steps.shape))
    X = np.where((steps >= 8) & (steps < 25), np.nan, truth)
    assert np.abs(imputer().fit_transform(X) / truth - 1).max() < 0.08


@DEFAULTS
def test_a_decay_is_not_run_backwards_before_the_first_reading(imputer):
    rng = np.random.default_rng(0)
    storms = (rng.random(600) < 0.04) * rng.exponential(30, 600)
    storms[39] = 100
    truth = 3 + lfilter([1], [1, -0.88], storms)[:, None]
    X = np.where(np.arange(600)[:, None] < 40, np.nan, truth)
    assert imputer().fit_transform(X).max() <= truth.max()


@DEFAULTS
@pytest.mark.parametrize("seed", range(3))
def test_a_gap_inside_a_constant_stretch_gets_its_value(imputer, seed):
    rng = np.random.default_rng(seed)
    lengths = rng.integers(50, 120, 9)
    truth = np.repeat(rng.choice([0.0, 17.5, 21.5, 60.0], 9), lengths)[:, None]
    X = truth.copy()
    for start in np.cumsum(lengths) - 35:
        X[start : start + 15] = np.nan
    assert np.abs(imputer().fit_transform(X) - truth).max() < 0.01 * truth.std()


@DEFAULTS
@pytest.mark.parametrize("dated", [True, False])
def test_three_years_of_months_have_a_season(imputer, dated):
    months = np.arange(36)
    mean = 100 + months + 20 * np.sin(months * np.pi / 6) + 15 * (months % 12 == 11)
    index = pd.date_range("2020", periods=36, freq="MS") if dated else None
    truth = pd.DataFrame(mean + np.random.default_rng(0).normal(size=36), index)
    X = truth.mask(np.isin(months, [8, 9, 10, 23, 27])[:, None])
    model = imputer()
    assert rmse(model.fit_transform(X), truth) < 0.25 * rmse(line(X), truth)
    assert model.seasons_ == (["1Y"] if dated else [12])


def test_four_years_of_weather_have_a_season():
    rng = np.random.default_rng(0)
    year = 8 * np.cos(np.arange(1461) * 2 * np.pi / 365.25)
    columns = {name: year + 3 * autoregression(rng, 1461, 0.75) for name in "ab"}
    table = pd.DataFrame(columns, pd.date_range("2012", periods=1461))
    assert KalmanImputer().fit(table).seasons_ == ["1Y"]


def test_stations_under_one_weather_get_no_period_from_it():
    for seed in range(3):
        rng = np.random.default_rng(seed)
        front = lfilter([0.01], [1, -0.99], autoregression(rng, 1500, 0.99))[500:]
        stamps = pd.date_range("2024", periods=1000, freq="10min")
        stations = [
            pd.DataFrame(front + rng.normal(rng.normal(), 0.01, 1000), stamps) for _ in range(6)
        ]
        assert KalmanImputer().fit(stations).seasons_ == []


def test_a_gappy_month_of_solar_power_keeps_its_nights():
    rng = np.random.default_rng(0)
    stamps = pd.date_range("2024-06", periods=48 * 30, freq="30min")
    sun = np.maximum(np.sin((np.arange(len(stamps)) % 48 - 14) * np.pi / 20), 0).round(9)
    sun[np.arange(len(stamps)) % 48 < 14] = 0
    power = sun * np.repeat(rng.beta(0.6, 1, 30), 48) * np.exp(0.3 * autoregression(rng, 1440, 0.8))
    gaps = np.repeat(rng.random(60) < 0.4, 24)
    filled = KalmanImputer().fit_transform(pd.DataFrame(np.where(gaps, np.nan, power), stamps))
    assert filled[gaps & (sun == 0)].max() < 0.005 * power.max()


def test_one_more_row_changes_the_fills_little():
    rng = np.random.default_rng(0)
    truth = np.transpose([autoregression(rng, 75, 0.8) for _ in range(2)])
    X = np.where(rng.random(truth.shape) < 0.15, np.nan, truth)
    fills = np.array([KalmanImputer().fit_transform(X[:n_rows])[:50] for n_rows in range(55, 75)])
    gaps = np.isnan(X[:50])
    changes = np.sqrt(np.mean(np.diff(fills, axis=0)[:, gaps] ** 2, axis=1))
    assert changes.max() < 0.35 * rmse(fills[-1][gaps], truth[:50][gaps])


@pytest.mark.parametrize("seed", range(3))
def test_a_cycle_of_no_whole_period_is_not_taken_for_a_season(seed):
    rng = np.random.default_rng(seed)
    truth = np.sin(np.arange(6000)[:, None] / 7.3) + rng.normal(size=(6000, 1))
    X = np.where(rng.random(truth.shape) < 0.1, np.nan, truth)
    later = np.isnan(X[:, 0]) & (np.arange(6000) >= 1500)
    filled = KalmanImputer().fit(X[:1500]).transform(X)
    assert rmse(filled[later], truth[later]) < 0.93 * truth.std()
