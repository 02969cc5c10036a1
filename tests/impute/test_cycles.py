"""Days that resemble other days of a wide table."""

from functools import cache

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from skstate import KalmanImputer
from skstate.impute._experts.cycles import CyclesStage

from ..data import gappy, rmse
from .simulated import coverage

PERIOD = 24


def stations(n_days=30, n_columns=14):
    """Each day is at random of one of three kinds, and each column has its own profile for each."""
    rng = np.random.default_rng(0)
    opening = np.sin(np.arange(PERIOD) * np.pi / PERIOD)[:, None]
    profiles = opening * (4 + rng.normal(size=(3, PERIOD, n_columns)))
    mean = profiles[rng.integers(3, size=n_days)].reshape(-1, n_columns)
    return mean + 0.1 * rng.normal(size=mean.shape)


@cache
def fitted():
    return KalmanImputer(seasons=[PERIOD], column_types="real").fit(TABLE)


TRUTH = stations()
TABLE = gappy(TRUTH, 0.2)
TABLE[5::7] = np.nan
GAPS = np.isnan(TABLE)


def test_a_day_borrows_from_the_days_like_it(monkeypatch):
    error = rmse(fitted().transform(TABLE)[GAPS], TRUTH[GAPS])
    assert "cycles" in fitted().validation_["estimate"]
    assert coverage(fitted(), TABLE, TRUTH) > 0.85
    monkeypatch.setattr(CyclesStage, "candidates", lambda *_: [])
    plain = KalmanImputer(seasons=[PERIOD], column_types="real").fit_transform(TABLE)
    assert error < 0.8 * rmse(plain[GAPS], TRUTH[GAPS])


def test_sequences_lend_no_days_to_one_another():
    pieces = [TABLE[:200], TABLE[200:205], TABLE[310:]]
    for piece, filled in zip(pieces, fitted().transform(pieces), strict=True):
        assert_allclose(filled, fitted().transform(piece), atol=1e-9)


def test_a_filter_and_a_stream_use_no_later_day():
    expected = fitted().filter(TABLE).mean[:60]
    assert_array_equal(fitted().filter(TABLE[:60]).mean, expected)
    stream = fitted().stream()
    assert_allclose([stream.update(row).mean for row in TABLE[:60]], expected, atol=1e-8)


def test_a_table_of_a_few_days_has_no_catalog_of_them():
    model = KalmanImputer(1, seasons=[PERIOD]).fit(stations(n_days=4))
    assert "cycles" not in model.validation_["estimate"]
