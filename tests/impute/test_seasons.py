"""Days, weeks and years that are far longer than any lag."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

from skstate import AnalogHMMImputer, KalmanImputer
from skstate._sequences.packed import Packed
from skstate.datasets import make_lorenz63
from skstate.impute._adjustments.seasons.alignment import Alignment
from skstate.impute._adjustments.seasons.detrending import moving_average
from skstate.impute._adjustments.seasons.profile import Profile
from skstate.impute._adjustments.seasons.smoothing import Cycle, smooth_phase_means

from ..data import rmse
from .simulated import autoregression, coverage

DEFAULTS = pytest.mark.parametrize("imputer", [AnalogHMMImputer, KalmanImputer])


def shops(n_days=42, step="30min", tz=None, seed=0, noise=0.3):
    """Three columns with a morning and an evening peak, which weekends lack; and their mean."""
    stamps = pd.date_range("2024-03-04", pd.Timestamp("2024-03-04") + pd.Timedelta(days=n_days),
                           freq=step, tz=tz, inclusive="left")  # fmt: skip
    hour = np.asarray(stamps.hour + stamps.minute / 60)
    peaks = 3 * np.exp(-((hour - 8) ** 2)) + 4 * np.exp(-((hour - 18) ** 2) / 2)
    mean = np.outer(np.sin(hour * np.pi / 12) + peaks * (stamps.day_of_week < 5), [1, 0.7, -1])
    rng = np.random.default_rng(seed)
    wander = np.transpose([autoregression(rng, len(stamps), 0.7) for _ in range(3)])
    return pd.DataFrame(mean + noise * wander, stamps, list("abc")), mean


def without_days(table, days=(9, 19, 30)):
    return table.mask(np.isin((table.index - table.index[0]).days, days)[:, None] | table.isna())


@DEFAULTS
@pytest.mark.parametrize("dated", [True, False])
def test_a_day_on_which_every_column_fails_gets_its_weekday_and_time(imputer, dated):
    truth, mean = shops()
    table = without_days(truth)
    gap = table.isna().to_numpy()
    given = table if dated else table.to_numpy()
    model = imputer()
    filled = model.fit_transform(given)
    assert model.seasons_ == (["1D", "7D"] if dated else [48, 336])
    # A raw mean of five weeks would be off by 0.13.
    assert rmse(filled[gap], mean[gap]) < 0.12
    lower, upper = model.predict_interval(given)
    assert 0.8 < ((lower <= truth) & (truth <= upper)).to_numpy()[gap].mean() < 0.98


def test_each_column_gets_wide_intervals_at_its_own_noisy_hours():
    truth, mean = shops()
    is_day = np.asarray((truth.index.hour >= 6) & (truth.index.hour < 18))
    truth = mean + (truth - mean) * np.where(is_day[:, None], [3, 1, 1], [1, 3, 1])
    table = without_days(truth)
    lower, upper = KalmanImputer().fit(table).predict_interval(table)
    gap = table.a.isna().to_numpy()
    day, night = ((upper - lower)[gap & part].mean(axis=0) for part in (is_day, ~is_day))
    assert day[0] > 1.3 * night[0]
    assert night[1] > 1.3 * day[1]


def test_seasons_can_be_named_or_turned_off():
    truth, mean = shops()
    table = without_days(truth)
    gap = table.isna().to_numpy()
    found = KalmanImputer().fit(table)
    for seasons in [found.seasons_, [336, 48], [pd.Timedelta(days=1), "1W"]]:
        assert_allclose(KalmanImputer(seasons=seasons).fit_transform(table), found.transform(table))
    assert KalmanImputer(seasons="1D").fit(table).seasons_ == ["1D"]
    plain = KalmanImputer(seasons=None).fit(table)
    assert plain.seasons_ == []
    assert rmse(plain.transform(table)[gap], mean[gap]) > 0.3
    assert AnalogHMMImputer(refine=None).fit(table[:500]).seasons_ == []


@pytest.mark.parametrize(
    ("seasons", "message"),
    [
        (["daily"], "list of steps or durations"),
        ([1], "two steps or more"),
        ([np.nan], "two steps or more"),
        (["30min"], "two steps or more"),
        (True, "two steps or more"),
    ],
)
def test_a_season_that_is_none_is_refused(seasons, message):
    with pytest.raises(ValueError, match=message):
        KalmanImputer(seasons=seasons).fit(shops(3)[0])


def test_a_duration_needs_dates():
    with pytest.raises(ValueError, match="number of steps, or set time_column"):
        KalmanImputer(seasons=["1D"]).fit(shops(3)[0].to_numpy())


@pytest.mark.parametrize("n_rows", [5, 70])
def test_a_named_season_that_is_longer_than_the_table_does_no_harm(n_rows):
    table = shops(3)[0][:n_rows].copy()
    table.iloc[2] = np.nan
    filled = KalmanImputer(seasons=["7D"]).fit_transform(table)
    assert_allclose(filled, KalmanImputer(seasons=None).fit_transform(table), atol=0.1)


@pytest.mark.parametrize("memory", [0, 0.9, 0.999])
def test_noise_has_no_season(memory):
    stamps = pd.date_range("2024", periods=2000, freq="h")
    for seed in range(4):
        rng = np.random.default_rng(seed)
        values = np.transpose([autoregression(rng, 2000, memory) for _ in range(2)])
        assert KalmanImputer().fit(pd.DataFrame(values, stamps)).seasons_ == []


def test_a_cycle_that_drifts_is_no_season():
    angle = np.cumsum(np.random.default_rng(0).normal(2 * np.pi / 40, 0.06, 6000))
    assert KalmanImputer().fit(np.sin(angle)[:, None]).seasons_ == []


@pytest.mark.parametrize("apart", [9, 12])
def test_twin_peaks_are_one_day(apart):
    hour = np.arange(96 * 30) % 96 / 4
    mean = np.exp(-((hour - 7) ** 2)) + 0.6 * np.exp(-((hour - 7 - apart) ** 2))
    table = (mean + np.random.default_rng(0).normal(0, 0.1, len(mean)))[:, None]
    assert KalmanImputer().fit(table).seasons_[-1] == 96


def test_a_daily_array_has_a_week_and_a_year():
    day = np.arange(2200)
    mean = (day % 7 > 4) + np.cos(2 * np.pi * day / 365.25)
    table = (mean + np.random.default_rng(0).normal(0, 0.5, len(mean)))[:, None]
    assert KalmanImputer().fit(table).seasons_ == [7, pytest.approx(365.25, abs=0.3)]


@DEFAULTS
@pytest.mark.parametrize("dated", [True, False])
def test_solar_power_rests_at_night_unless_later_data_says_otherwise(imputer, dated):
    hour = np.arange(96 * 20) % 96 / 4
    sun = np.maximum(np.sin((hour - 6) * np.pi / 12), 0).round(9)
    clouds = np.clip(0.7 + 0.2 * autoregression(np.random.default_rng(0), len(sun), 0.97), 0.1, 1)
    stamps = pd.date_range("2024-03", periods=len(sun), freq="15min") if dated else None
    table = pd.DataFrame({"kw": 5 * sun * clouds}, stamps)
    table.iloc[np.r_[440:560, 1210:1300]] = np.nan
    model = imputer()
    assert model.fit_transform(table)[table.kw.isna() & (sun == 0)].max() < 0.01
    lit = table + 1.0 * (hour[:, None] < 4)
    lit.iloc[1448] = np.nan
    assert model.transform(lit)[1448, 0] > 0.6


def test_a_phase_that_was_dry_by_chance_does_not_rest():
    rain = (np.random.default_rng(0).random((24 * 12, 1)) < 0.1) * 2.5
    table = np.vstack([rain, np.full((24, 1), np.nan)])
    assert KalmanImputer(seasons=[24]).fit_transform(table)[-24:].min() > 0.05


@pytest.mark.parametrize("n_days", [22, 25, 27])
def test_a_few_weekends_do_not_make_a_season_of_several_days(n_days):
    assert KalmanImputer().fit(shops(n_days, noise=0.1)[0].to_numpy()).seasons_ == [48, 336]


def test_chaos_has_no_season():
    for seed in range(2):
        assert KalmanImputer().fit(make_lorenz63(8000, random_state=seed)).seasons_ == []


def test_the_day_follows_the_local_clock():
    """Fitted in winter time, and used on one day of summer time that is empty but for a row."""
    truth, mean = shops(49, tz="Europe/Paris")
    model = KalmanImputer().fit(truth[:"2024-03-30"])
    day = truth.loc["2024-04-16"].copy()
    day.iloc[1:] = np.nan
    assert rmse(model.transform(day)[1:], mean[truth.index.isin(day.index)][1:]) < 0.15


def test_absent_rows_and_polars_keep_the_phase():
    truth, mean = shops()
    table = without_days(truth, [30]).drop(truth.index[500:531])
    frame = pl.from_pandas(table.reset_index(names="when"))
    filled = KalmanImputer(time_column="when").fit_transform(frame).drop("when").to_numpy()
    gap = table.isna().to_numpy()
    assert rmse(filled[gap], mean[truth.index.isin(table.index)][gap]) < 0.12


@pytest.mark.parametrize(
    ("freq", "time_step", "n_rows", "season", "label"),
    [
        ("MS", "auto", 120, lambda stamps: stamps.month % 5, "1Y"),
        ("W", "auto", 400, lambda stamps: 3 * np.cos(stamps.day_of_year * np.pi / 91.3), "1Y"),
        ("B", "auto", 400, lambda stamps: stamps.day_of_week**2 % 7, "7D"),
        ("bh", "opening_hours", 600, lambda stamps: stamps.hour**2 % 7, "1D"),
    ],
)
def test_each_calendar_has_its_seasons(freq, time_step, n_rows, season, label):
    stamps = pd.date_range("2001-03-01", periods=n_rows + 30, freq=freq)
    mean = np.asarray(season(stamps), float) - 2
    table = pd.DataFrame({"x": mean + np.random.default_rng(0).normal(0, 0.3, len(mean))}, stamps)
    model = KalmanImputer(time_step=time_step).fit(table[:n_rows])
    assert model.seasons_ == [label]
    ahead = model.forecast(table[n_rows + 1 : n_rows + 8], 22).mean[:, 0]
    assert rmse(ahead, mean[n_rows + 8 :]) < 0.25


def test_an_array_that_starts_anywhere_finds_its_phase():
    truth, mean = shops(56)
    values = truth.to_numpy()
    model = KalmanImputer().fit(values[: 42 * 48])
    start = 42 * 48 + 77
    later = values[start:].copy()
    later[400:450] = np.nan
    assert rmse(model.transform(later)[400:450], mean[start:][400:450]) < 0.15
    # With nothing to go by, the interval spans the seasons.
    nothing = np.full((336, 3), np.nan)
    with pytest.warns(UserWarning, match="Nothing is observed"):
        assert np.ptp(model.transform(nothing)[20:], axis=0).max() < 0.1
    assert coverage(model, nothing, values[start : start + 336]) > 0.8


def test_seasons_leave_the_relation_between_columns_whole():
    truth = shops(noise=1.0)[0]
    truth["total"] = truth.a + truth.b
    hidden = np.random.default_rng(1).integers(10, size=len(truth))[:, None] == np.arange(4)
    model = KalmanImputer(seasons=["1D", "7D"])
    filled = model.fit_transform(truth.mask(hidden))
    assert np.abs(filled - truth).total[hidden[:, 3]].mean() < 0.01


def test_a_panel_shares_its_seasons_with_a_sequence_that_is_new():
    truth, mean = shops(14, step="h")
    sizes = [1, 10, 100, 30, 3, 300]
    panel = [size * (20 + shops(14, step="h", seed=size)[0][["a"]]) for size in sizes]
    model = KalmanImputer().fit(panel)
    new = 50 * (20 + truth[["a"]][30:130])
    new.iloc[40:64] = np.nan
    assert rmse(model.transform(new)[40:64, 0] / 50 - 20, mean[70:94, 0]) < 0.4


@DEFAULTS
@pytest.mark.parametrize("dated", [True, False])
def test_streams_agree_with_the_filter_and_neither_looks_ahead(imputer, dated):
    truth = shops(28, step="2h")[0]
    model = imputer().fit(truth if dated else truth.to_numpy())
    assert len(model.seasons_) == 2
    table = shops(10, step="2h", seed=1)[0][7:]
    table = table.mask(np.random.default_rng(0).random(table.shape) < 0.3)
    table = table.drop(table.index[20:23]) if dated else table.to_numpy()
    filtered = model.filter(table)
    stream = model.stream()
    updates = []
    for step in range(len(table)):
        stream = pickle.loads(pickle.dumps(stream)) if step == 50 else stream
        updates.append(stream.update(table[step : step + 1]))
    assert_allclose([update.mean for update in updates], filtered.mean, atol=1e-8)
    assert_allclose([update.std for update in updates], filtered.std, atol=1e-8)
    assert updates[-1].log_likelihood == pytest.approx(filtered.log_likelihood)
    assert model.smooth(table).log_likelihood == pytest.approx(filtered.log_likelihood)
    assert_allclose(model.filter(table[:60]).mean, filtered.mean[:60], atol=1e-10)


@DEFAULTS
def test_a_scored_cell_is_not_in_its_own_seasonal_mean(imputer):
    """White noise, with a season of three cycles forced on it: recall would beat the truth."""
    pattern = np.random.default_rng(0).normal(size=(200, 1))
    noise = np.random.default_rng(1).normal(size=(600, 1))
    table = np.tile(3 * pattern, (3, 1)) + noise
    model = imputer(seasons=[200]).fit(table)
    assert -model.score(table) * table.std() > 1.05


def test_samples_have_the_season():
    model = KalmanImputer().fit(shops(28, step="h")[0])
    sample = model.sample(24 * 14, random_state=0)[0]
    assert np.corrcoef(sample[:168, 0], sample[168:, 0])[0, 1] > 0.85


def test_smoothing_keeps_a_sharp_profile_and_drops_noise():
    rng = np.random.default_rng(0)
    sharp = rng.normal(size=96)
    smooth = np.sin(np.arange(96) * np.pi / 48)
    for profile, noise, allowed in [
        (sharp, 0.01, 0.005),
        (smooth, 1.0, 0.15),
        (0 * smooth, 1, 0.1),
    ]:
        values = np.tile(profile, 8)[:, None] + noise * rng.normal(size=(768, 1))
        packed = Packed(values, np.array([0, 768]), np.arange(768.0))
        assert rmse(smooth_phase_means(packed, Cycle(96, 1))[:, 0], profile) < allowed


def test_alignment_is_the_posterior_over_phases():
    rng = np.random.default_rng(0)
    profile = Profile(5.0, rng.normal(size=(5, 2)), rng.uniform(0.7, 1.3, (5, 2)))
    memory = np.array([0.5, 0.8])
    variance = np.array([2.0, 3.0])
    values = rng.normal(size=(6, 2))
    values[[1, 2, 4], [0, 0, 1]] = np.nan
    log_posterior = np.log(0.7 / 5 + 0.3 * (np.arange(5) == 0))
    for start in range(5):
        for column in range(2):
            steps = np.flatnonzero(~np.isnan(values[:, column]))
            level, scale = (t[(start + steps) % 5, column] for t in (profile.level, profile.scale))
            residuals = (values[steps, column] - level) / scale
            covariance = variance[column] * memory[column] ** np.abs(steps - steps[:, None])
            innovations = np.linalg.solve(np.linalg.cholesky(covariance), residuals)
            loss = np.sqrt(2) * np.abs(innovations).sum() + np.log(scale).sum()
            log_posterior[start] -= loss / np.sqrt(2)
    phases = (np.arange(6)[:, None] + np.arange(5)) % 5
    expected = np.einsum("k,tkc->tc", softmax(log_posterior), profile.level[phases])
    found = Alignment(memory, variance, 0.3).smooth(profile, Packed.single(values))[0]
    assert_allclose(found, expected, atol=1e-5)


def test_the_order_of_dated_sequences_does_not_matter():
    truth = shops(28, step="h")[0]
    pieces = [truth[:200], truth[230:450], truth[470:]]
    table = without_days(truth, [3])
    fills = [KalmanImputer().fit(order).transform(table) for order in (pieces, pieces[::-1])]
    assert_array_equal(*fills)


def test_a_tidal_day_is_found_beside_the_calendars_day_that_was_rejected():
    rng = np.random.default_rng(0)
    tide = np.tile(rng.normal(size=25), 80) + 2 * np.sin(np.arange(2000) * 2 * np.pi / 25)
    values = tide[:, None] + 0.3 * rng.normal(size=(2000, 20))
    table = pd.DataFrame(values, pd.date_range("2024", periods=2000, freq="h"))
    assert KalmanImputer(1).fit(table).seasons_ == [25]


@pytest.mark.parametrize("is_related", [False, True])
def test_a_column_that_is_mostly_missing_gets_its_whole_season(is_related):
    rng = np.random.default_rng(0)
    truth = np.tile(rng.normal(size=(17, 2)), (120, 1))
    if is_related:  # its own means would then spoil the relation
        truth = np.outer(truth[:, 0] + rng.normal(size=len(truth)), [1, 2])
    table = truth + [0, 0.1] * rng.normal(size=truth.shape)
    table[:1600, 1] = np.nan
    filled = KalmanImputer(seasons=[17]).fit_transform(table)
    assert np.abs(filled - truth)[:1600, 1].mean() < 0.08


@pytest.mark.parametrize("dated", [True, False])
@pytest.mark.parametrize("nuisance", ["trend", "spikes"])
def test_a_steep_trend_or_wild_values_leave_the_season_its_worth(nuisance, dated):
    """The noise varies with the hour, so that the season has scales too."""
    table, mean = shops(28)
    truth = (
        mean + (table - mean) * np.exp(0.6 * np.sin(table.index.hour * np.pi / 12)).values[:, None]
    )
    gap = without_days(truth, (9, 19)).isna().to_numpy()
    steps = np.arange(len(truth))[:, None]
    added = 0.2 * steps if nuisance == "trend" else 1e4 * (steps % 97 == 50) * ~gap
    errors = []
    for values in (truth, truth + added):
        given = values.mask(gap) if dated else values.mask(gap).to_numpy()
        filled = KalmanImputer().fit_transform(given)
        errors.append(rmse(filled[gap], values.to_numpy()[gap]))
    assert errors[1] < 1.3 * errors[0]


def test_the_moving_average_follows_each_sequences_line_through_its_ends_and_gaps():
    steps = np.arange(100.0)[:, None]
    lines = np.vstack([steps * [1, -3] + 5, steps[:60] * [0.5, 0] - 2, steps[:15] * [1, 1]])
    values = lines.copy()
    values[40:47, 0] = values[100:104] = np.nan
    average = moving_average(Packed(values, np.array([0, 100, 160, 175])), 10)
    assert_allclose(average[:160], lines[:160], atol=1e-9)
    assert_allclose(average[160], lines[160:170].mean(axis=0))  # too short to tell from a season
