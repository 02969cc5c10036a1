"""What the default imputers learn, on series where the best answer is known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from skstate import AnalogHMMImputer, KalmanImputer
from skstate.datasets import erase_runs, make_lorenz63

from ..data import frame, gappy, rmse, waves

DEFAULTS = pytest.mark.parametrize("imputer", [AnalogHMMImputer, KalmanImputer])


def seasonal(n_steps, seed=0, period=17):
    """Three columns with correlated shocks, a short memory and a seasonal one."""
    rng = np.random.default_rng(seed)
    shocks = rng.normal(size=(n_steps, 1)) + 0.5 * rng.normal(size=(n_steps, 3))
    return lfilter([1], np.polymul([1, -0.7], np.r_[1, np.zeros(period - 1), -0.8]), shocks, axis=0)


def line(X):
    return pd.DataFrame(X).interpolate(limit_direction="both").to_numpy()


def test_seasonal_lags_are_found_and_learnt_through_half_the_cells_missing():
    truth, new = seasonal(4000), seasonal(1000, seed=1)
    model, seen = KalmanImputer().fit(gappy(truth, 0.5)), gappy(new, 0.3)
    assert {1, 17, 18} <= set(model.lags_)
    best = KalmanImputer([1, 17, 18]).fit(truth)
    assert_array_equal(best.lags_, [1, 17, 18])
    assert rmse(model.transform(seen), new) < 1.05 * rmse(best.transform(seen), new)
    assert rmse(best.transform(seen), new) < 0.5 * rmse(line(seen), new)


@DEFAULTS
@pytest.mark.parametrize("shape", [(80, 40), (2000, 1), (150, 3)])
def test_on_random_walks_little_is_lost_to_the_straight_line_which_is_best(imputer, shape):
    truth = np.random.default_rng(0).normal(size=shape).cumsum(axis=0)
    seen = gappy(truth, 0.2)
    assert rmse(imputer().fit_transform(seen), truth) < 1.15 * rmse(line(seen), truth)


@DEFAULTS
def test_a_few_wild_outliers_change_little(imputer):
    truth = seasonal(1500)
    seen = gappy(truth, 0.2)
    spoiled, gaps = seen.copy(), np.isnan(seen)
    spoiled[100::300, 0] += 1e6
    clean, dirty = (imputer().fit_transform(table) for table in (seen, spoiled))
    assert rmse(dirty[gaps], truth[gaps]) < 1.05 * rmse(clean[gaps], truth[gaps])
    assert_array_equal(dirty[~gaps], spoiled[~gaps])


def test_on_chaotic_dynamics_the_refinement_beats_the_paper_and_the_linear_model():
    training, truth = (
        make_lorenz63(8000, random_state=0),
        make_lorenz63(1500, spin_up=5000, random_state=1),
    )
    seen = np.full_like(truth, np.nan)
    seen[::20, 0] = truth[::20, 0] + np.random.default_rng(0).normal(size=75)
    models = [AnalogHMMImputer(), AnalogHMMImputer(refine=None), KalmanImputer()]
    refined, paper, linear = (
        rmse(m.set_params(observation_noise=1).fit(training).predict(seen), truth) for m in models
    )
    assert refined < 0.7 * paper < 0.3 * linear
    weights = pd.DataFrame(models[0].validation_).groupby("estimate").weight.mean()
    assert weights["local"] > 0.5


def test_own_gaps_are_filled_from_other_stretches_and_not_from_the_first_guess():
    angle = np.cumsum(np.random.default_rng(0).normal(0.3, 0.05, 3000))
    truth = np.column_stack([np.sin(angle), np.cos(angle), np.abs(np.sin(angle)) ** 3])
    seen = truth.copy()
    seen[:, 2:] = erase_runs(truth[:, 2:], 0.15, 60, random_state=0)
    analog, linear = (
        rmse(m().fit_transform(seen), truth) for m in (AnalogHMMImputer, KalmanImputer)
    )
    assert analog < 0.4 * linear


@DEFAULTS
@pytest.mark.parametrize("inference", ["smooth", "filter"])
def test_intervals_are_calibrated_under_changing_volatility(imputer, inference):
    def series(seed):
        rng = np.random.default_rng(seed)
        volatility = np.exp(np.sin(np.arange(4000) / 60))[:, None]
        return lfilter(
            [1], [1, -0.9], volatility * rng.standard_t(4, (4000, 2)), axis=0
        ), volatility

    model, (truth, volatility) = imputer(inference=inference).fit(series(0)[0]), series(1)
    seen = gappy(truth, 0.3)
    for coverage in (0.5, 0.9):
        lower, upper = model.predict_interval(seen, coverage)
        inside = (lower <= truth) & (truth <= upper)
        assert inside[np.isnan(seen)].mean() == pytest.approx(coverage, abs=0.07)
    for period in (volatility > 1, volatility < 1):
        assert inside[np.isnan(seen) & period].mean() == pytest.approx(0.9, abs=0.07)


@DEFAULTS
def test_draws_agree_with_the_intervals(imputer):
    model, seen = (
        imputer().fit(seasonal(1500)),
        erase_runs(seasonal(100, seed=1), 0.3, 10, random_state=0),
    )
    draws, (lower, upper) = (
        model.sample_posterior(seen, 4000, random_state=0),
        model.predict_interval(seen, 0.8),
    )
    gaps = np.isnan(seen)
    assert_allclose(((lower <= draws) & (draws <= upper)).mean(axis=0)[gaps], 0.8, atol=0.03)
    assert_allclose(draws.std(axis=0)[gaps], model.smooth(seen).std[gaps], rtol=0.08)
    first = np.flatnonzero(gaps[:, 0])[4]
    assert np.corrcoef(draws[:, first, 0], draws[:, first + 1, 0])[0, 1] > 0.2


def test_what_the_caller_sets_is_used_and_the_rest_is_reported():
    table = frame(gappy(waves(800)))
    model = AnalogHMMImputer(n_neighbors=7, sigma=0.3).fit(table)
    assert (model.n_neighbors_, model.sigma_) == (7, 0.3)
    assert [each["n_lags"] for each in model.candidates_] == [0, 2, 6]
    report = pd.DataFrame(model.validation_).query("estimate != 'blend'")
    assert_allclose(report.groupby(["column", "gap"]).weight.sum(), 1)
    assert set(report.column) == set("abc")


def test_a_causal_fill_of_the_training_table_does_not_see_past_a_gap(make):
    rng = np.random.default_rng(0)
    truth = np.repeat(rng.normal(size=(150, 1)), 12, axis=0) + 0.05 * rng.normal(size=(1800, 1))
    seen = np.where((np.arange(1800) % 24 < 4)[:, None], np.nan, truth)  # each gap hides a jump
    filled, gaps = make(inference="filter").fit_transform(seen), np.isnan(seen)
    assert abs(np.corrcoef(filled[gaps], truth[gaps])[0, 1]) < 0.3


@DEFAULTS
@pytest.mark.parametrize("inference", ["smooth", "filter"])
@pytest.mark.parametrize("shift", [3, 1000])
def test_a_new_level_is_followed(imputer, inference, shift):
    truth = waves(1200, noise=0.3)
    model, seen = imputer(inference=inference).fit(truth[:800]), gappy(truth[800:], 0.2)
    seen[0] = truth[800]
    usual, moved = (rmse(model.transform(seen + by), truth[800:] + by) for by in (0, shift))
    assert moved < 1.6 * usual  # beyond the training range, the weight returns to the safe start
    lower, upper = model.predict_interval(seen + shift)
    assert ((lower <= truth[800:] + shift) & (truth[800:] + shift <= upper))[
        np.isnan(seen)
    ].mean() > 0.85
    stream = model.stream()
    assert_allclose(
        [stream.update(row).mean for row in seen[:30] + shift], model.filter(seen[:30] + shift).mean
    )


def test_a_lag_longer_than_the_usual_training_stretches():
    rng = np.random.default_rng(0)
    truth = np.tile(rng.normal(size=(5200, 1)), (12, 1)) + 0.1 * rng.normal(size=(62_400, 1))
    X = gappy(truth, 0.01)
    assert rmse(KalmanImputer([1, 5200]).fit_transform(X)[np.isnan(X)], truth[np.isnan(X)]) < 0.2
