"""One odd column must not spoil the fills of the others."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skstate import AnalogHMMImputer, KalmanImputer
from skstate._sequences.packed import Packed
from skstate.impute._piecewise import find_piecewise_columns

from ..data import gappy
from .simulated import autoregression
from .typed_data import runs

N_STEPS = 2000
STEPS = np.arange(N_STEPS)
HELD_FOR = np.cumsum(np.random.default_rng(1).random(N_STEPS) < 0.005)
PIECEWISE = {
    "counter": STEPS * 1.0,
    "switch": (STEPS > 1100) * 1.0,
    "set point": np.random.default_rng(2).normal(size=N_STEPS)[HELD_FOR],
    "tank": np.searchsorted(HELD_FOR, HELD_FOR) - STEPS + np.random.default_rng(3).random(N_STEPS),
}


def related_sensors(amplitude=0.0):
    """Three, with a common part and a daily season of that amplitude."""
    rng = np.random.default_rng(0)
    common = autoregression(rng, N_STEPS, 0.8) + amplitude * np.abs(STEPS % 24 - 12) / 6
    return np.column_stack([common + 0.1 * autoregression(rng, N_STEPS, 0.9) for _ in range(3)])


def with_gaps(truth):
    X = gappy(truth, 0.1)
    X[runs(N_STEPS, 30, 200), 0] = np.nan
    return X


def error_of(model, X, truth):
    return np.abs(model.fit_transform(X)[:, : truth.shape[1]] - truth).mean()


@pytest.mark.parametrize("kind", PIECEWISE)
def test_a_piecewise_linear_column(kind):
    truth = related_sensors(amplitude=1.5)
    X = with_gaps(truth)
    model = KalmanImputer()
    error = error_of(model, np.column_stack([X, PIECEWISE[kind]]), truth)
    assert model.seasons_ == [24]
    assert error < 1.05 * error_of(KalmanImputer(), X, truth)


def test_noisy_jumps_make_a_column_piecewise_but_spikes_do_not():
    smooth = np.sin(STEPS / 50) + 0.001 * np.random.default_rng(0).normal(size=N_STEPS)
    events = np.diff(HELD_FOR, prepend=0)
    table = np.column_stack([smooth, smooth + events, smooth + np.cumsum(events)])
    found = find_piecewise_columns(Packed.single(gappy(table, 0.1)))
    assert found.tolist() == [False, False, True]


def test_a_switch_does_not_vouch_for_interpolation():
    truth = related_sensors()
    X = with_gaps(truth)
    error = error_of(AnalogHMMImputer(), np.column_stack([X, PIECEWISE["switch"]]), truth)
    assert error < 1.05 * error_of(KalmanImputer(), X, truth)


@pytest.mark.parametrize("jitter", [0, 3])
def test_a_schedule_alone_has_a_season(jitter):
    start, stop = np.random.default_rng(0).integers(-jitter, jitter + 1, (2, 30))[:, STEPS // 96]
    is_on = (30 + start < STEPS % 96) & (70 + stop > STEPS % 96)
    X = gappy(np.column_stack([related_sensors(), 16 + 5.0 * is_on]), 0.05)
    X[runs(N_STEPS, 30, 200), 3] = np.nan
    assert KalmanImputer().fit(X).seasons_ == [96]


@pytest.fixture(scope="module")
def positive_sensors():
    """The table, whose first column lacks rows 500 to 509, and a model of it."""
    X = related_sensors()
    X[:, :2] = np.exp(X[:, :2])
    X[500:510, 0] = np.nan
    return X, KalmanImputer().fit(X)


def test_a_spike_leaves_its_row_as_if_it_were_missing(positive_sensors):
    X, model = positive_sensors
    spiked, missing = X.copy(), X.copy()
    spiked[505, 2] = -9999
    missing[505, 2] = np.nan
    assert_allclose(model.transform(spiked)[505, 0], model.transform(missing)[505, 0])
    assert_allclose(
        np.array(model.predict_interval(spiked))[:, 505, 0],
        np.array(model.predict_interval(missing))[:, 505, 0],
    )


@pytest.mark.parametrize("length", [3, 10, 100])
def test_so_does_a_burst(positive_sensors, length):
    X, model = positive_sensors
    faulty, missing = X.copy(), X.copy()
    faulty[503 : 503 + length, 2] = np.random.default_rng(0).uniform(200, 400, length)
    missing[503 : 503 + length, 2] = np.nan
    filled = model.transform(faulty)
    assert_allclose(filled[:, 0], model.transform(missing)[:, 0])
    assert_array_equal(filled[:, 2], faulty[:, 2])


def test_bursts_in_training_teach_nothing():
    truth = related_sensors()
    X = with_gaps(truth)
    faulty = np.zeros(X.shape, bool)
    faulty[runs(N_STEPS, 6, 410), 2] = True
    fills = [KalmanImputer().fit_transform(np.where(faulty, value, X)) for value in (4095, np.nan)]
    assert_allclose(fills[0][~faulty], fills[1][~faulty], atol=1e-6)


@pytest.mark.parametrize("n_sequences", [1, 2])
def test_a_run_to_the_end_of_a_sequence_is_a_shift(n_sequences):
    X = related_sensors()
    model = KalmanImputer().fit(X)
    X = X[: 500 * n_sequences]
    X[440:500, 2] += 300
    X[480, 2] = np.nan
    filled = model.transform(X, sequence_ids=np.arange(len(X)) // 500)
    assert filled[480, 2] == pytest.approx(300, rel=0.2)


def test_doubt_does_not_raise_a_positive_fill(positive_sensors):
    X, model = positive_sensors
    stuck = X[:510].copy()
    stuck[500:, 2] = -9999
    assert model.transform(stuck)[500:510, 0].max() < np.nanmax(X[:, 0])
