"""The structural model against a dense Gaussian, whose covariance is written down directly."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from skstate._runtime import progress
from skstate._sequences.packed import Packed
from skstate.kalman._structural import StructuralModel, fit_structural, learning

FIELDS = "noise level drift slope short slope_time short_time season_time"


def random_model(rng, n_columns, period):
    values = {name: np.exp(rng.normal(size=n_columns)) for name in FIELDS.split()}
    season = np.exp(rng.normal(size=(int(period // 2), n_columns)))
    return StructuralModel(**values, season=season, period=period)


def covariance_of(model, column, n_steps):
    """Of readings whose level starts at 0."""
    own = {name: getattr(model, name)[column] for name in FIELDS.split()}
    steps = np.arange(n_steps)
    lag = np.abs(steps[:, None] - steps)
    summing = np.tri(n_steps, k=-1)
    slope = own["drift"] + own["slope"] * np.exp(-lag / own["slope_time"])
    covariance = summing @ (slope + own["level"] * np.eye(n_steps)) @ summing.T
    covariance += own["short"] * np.exp(-lag / own["short_time"]) + own["noise"] * np.eye(n_steps)
    for harmonic, variance in enumerate(model.season[:, column], 1):
        turn = np.cos(2 * np.pi * harmonic * lag / model.period)
        covariance += variance * np.exp(-lag / own["season_time"]) * turn
    return covariance


def krige(covariance, values, known, target):
    """Ordinary kriging, which takes the level as unknown."""
    if not len(known):
        return np.nan, np.inf
    ones = np.ones((len(known), 1))
    system = np.block([[covariance[np.ix_(known, known)], ones], [ones.T, np.zeros((1, 1))]])
    right = np.append(covariance[known, target], 1)
    weights = np.linalg.solve(system, right)
    return weights[:-1] @ values[known], covariance[target, target] - weights @ right


@pytest.mark.parametrize("period", [1.0, 4.0, 7.0, 5.3])
@pytest.mark.parametrize("pace", [1e8, 1.0])
def test_the_filter_and_the_smoother_are_kriging(period, pace, monkeypatch):
    monkeypatch.setattr(progress, "PACE", pace)
    rng = np.random.default_rng(0)
    model = random_model(rng, 3, period)
    values = 50 + 3 * rng.normal(size=(42, 3)).cumsum(axis=0)
    values[rng.random(values.shape) < 0.3] = np.nan
    values[:4, 0] = values[20:25, 1] = values[26:, 2] = np.nan
    packed = Packed(values, np.array([0, 25, 26, 42]))
    mean, variance, filtered = model.smooth(packed)
    for step, column in np.ndindex(values.shape):
        first = step - packed.age[step]
        own = values[first : step + packed.remaining[step] + 1, column]
        covariance = covariance_of(model, column, len(own))
        others = np.setdiff1d(np.flatnonzero(~np.isnan(own)), step - first)
        for known, found in [(others, (mean, variance)), (others[others < step - first], filtered)]:
            expected = krige(covariance, own, known, step - first)
            assert found[1][step, column] == pytest.approx(expected[1], rel=1e-9)
            assert not len(known) or found[0][step, column] == pytest.approx(expected[0], rel=1e-9)


def test_the_filter_resumes_row_by_row():
    rng = np.random.default_rng(1)
    model = random_model(rng, 2, 4.0)
    rows = np.where(rng.random((30, 2)) < 0.3, np.nan, rng.normal(size=(30, 2)))
    age = np.arange(30)
    state = model.start()
    steps = [model.filter(rows[[step]], age[[step]], state)[:2] for step in age]
    assert_allclose(np.hstack(steps), model.filter(rows, age)[:2], rtol=1e-12)


def test_a_straight_line_is_a_special_case():
    zeros = np.zeros(1)
    model = random_model(np.random.default_rng(0), 1, 1.0)
    model = replace(model, noise=zeros, drift=zeros, slope=zeros, short=zeros)
    values = np.array([np.nan, 3, np.nan, np.nan, 9, 2, np.nan, 4, np.nan])
    mean = model.smooth(Packed.single(values[:, None]))[0][:, 0]
    assert_allclose(mean[np.isnan(values)], [3, 5, 7, 3, 4])


@pytest.mark.parametrize("period", [None, 4.0])
def test_the_fit_is_the_mode_of_the_dense_posterior(period):
    rng = np.random.default_rng(2)
    values = rng.normal(0.3, 0.5, 60).cumsum() + np.tile([1, 0, -2, 1], 15) + rng.normal(0, 0.3, 60)
    values[rng.random(60) < 0.2] = np.nan
    packed = Packed.single(values[:, None])
    posterior = learning.Posterior(packed, period)
    known = np.flatnonzero(~np.isnan(values))
    contrasts = np.diff(np.eye(60)[known], axis=0)
    changes = np.diff(values[known])

    def cost(parameters):
        covariance = (
            contrasts @ covariance_of(posterior.model(parameters[None]), 0, 60) @ contrasts.T
        )
        deviance = np.linalg.slogdet(covariance)[1] + changes @ np.linalg.solve(covariance, changes)
        return deviance / 2 - posterior.log_prior(parameters)

    found = fit_structural(packed, period).parameters[0]
    assert cost(found) < min(minimize(cost, start).fun for start in (found, posterior.mean)) + 0.2


def test_the_evidence_prefers_a_season_only_if_there_is_one():
    noise = np.random.default_rng(0).normal(size=(36, 20)).cumsum(axis=0)
    for amplitude, share in [(0, 0.2), (2, 1)]:
        values = noise + amplitude * np.sin(np.arange(36) * np.pi / 6)[:, None]
        plain, seasonal = (fit_structural(Packed.single(values), each) for each in (None, 12))
        assert np.mean(seasonal.log_evidence > plain.log_evidence) == pytest.approx(share, abs=0.2)
