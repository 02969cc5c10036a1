"""`Forecast.quantile`. Those of mixtures are tested beside their models."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from skstate import KalmanImputer, PairwiseKalman

from .conftest import TABLE


def test_quantiles_rise_and_suit_the_moments(model):
    forecast = model.forecast(TABLE, 4)
    quantiles = np.array([forecast.quantile(q) for q in (0.001, 0.1, 0.5, 0.9, 0.999)])
    assert quantiles.shape[1:] == forecast.observation_mean.shape
    assert (np.diff(quantiles, axis=0) > 0).all()
    scores = (quantiles - forecast.observation_mean) / forecast.observation_std
    assert (np.abs(scores[1:4]) <= [[[3]], [[1]], [[3]]]).all()  # Cantelli's inequality
    several = model.forecast([TABLE[:50], TABLE], 4).quantile(0.1)
    assert_allclose(several[1], quantiles[1], atol=1e-6)
    with pytest.raises(ValueError, match="q must"):
        forecast.quantile(90)


@pytest.mark.parametrize("robust", [False, True])
def test_a_sensor_has_the_quantiles_of_its_signal_plus_its_noise(robust):
    given = {"drift": [[0]], "diffusion": [[0.5]], "observation": [[1]], "observation_cov": [[4]]}
    given |= {"initial_mean": [0], "initial_cov": [[1]], "time_column": 0}
    model = PairwiseKalman.from_continuous(**given, robust=robust)
    forecast = model.forecast(np.array([[0, 1.0], [1, 2.0]]), times=[3.0])
    noise = stats.t(model.params_["degrees_of_freedom"][0], scale=2) if robust else stats.norm(0, 2)
    signal = stats.norm(forecast.mean.item(), forecast.std.item())
    quantile = forecast.quantile(0.001).item()
    level = integrate.quad(lambda x: signal.pdf(x) * noise.cdf(quantile - x), -20, 20)[0]
    assert level == pytest.approx(0.001, rel=1e-4)


def test_an_imputer_has_whole_quantiles_for_counts():
    X = np.random.default_rng(0).poisson(3, (1500, 1)).astype(float)
    forecast = KalmanImputer().fit(X).forecast(X, 1)
    levels = [0.02, 0.5, 0.95]
    found = np.ravel([forecast.quantile(q) for q in levels])
    assert (found % 1 == 0).all()
    assert_allclose(found, stats.poisson(3).ppf(levels), atol=1)
