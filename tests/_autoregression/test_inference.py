"""The smoother and the filter against dense Gaussian conditioning."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from skstate._autoregression import process, smoother
from skstate._autoregression.filter import run_filter
from skstate._autoregression.process import VARProcess
from skstate._sequences.packed import Packed

from ..kalman.oracle import random_covariance
from ..kalman.test_inference import PATTERNS, erase

RNG = np.random.default_rng(0)
LAGS = np.array([1, 2, 7])
N_STEPS = 30
PROCESS = VARProcess(
    LAGS,
    0.2 * RNG.normal(size=(4, 3, 9)) * (np.arange(9) // 3 < np.arange(4)[:, None, None]),
    RNG.normal(size=(4, 3)),
    random_covariance(RNG, 3, lead=(4,)),
)
NOISES = {"none": None, "diagonal": np.diag([0.1, 1, 0.4]), "full": random_covariance(RNG, 3)}


def prior():
    """The mean and covariance of all the cells of a sequence."""
    links = np.zeros((N_STEPS, 3, N_STEPS, 3))
    orders = [np.sum(t >= LAGS) for t in range(N_STEPS)]
    for t, order in enumerate(orders):
        for k in range(order):
            links[t, :, t - LAGS[k]] = PROCESS.coefficients[order][:, 3 * k : 3 * k + 3]
    solve = np.linalg.inv(np.eye(3 * N_STEPS) - links.reshape(3 * N_STEPS, -1))
    noise = block_diag(*PROCESS.covariances[orders])
    return solve @ PROCESS.offsets[orders].ravel(), solve @ noise @ solve.T


def condition(X, noise):
    """The posterior mean and covariance given the first rows, and their log-likelihood."""
    mean, covariance = prior()
    seen = np.flatnonzero(~np.isnan(X))
    total = 0.0
    if len(seen):
        observed_cov = covariance + (0 if noise is None else np.kron(np.eye(N_STEPS), noise))
        observed_cov = observed_cov[np.ix_(seen, seen)]
        total = multivariate_normal(mean[seen], observed_cov).logpdf(X.ravel()[seen])
        gain = np.linalg.solve(observed_cov, covariance[seen]).T
        mean = mean + gain @ (X.ravel()[seen] - mean[seen])
        covariance = covariance - gain @ covariance[seen]
    return mean.reshape(-1, 3), covariance.reshape(N_STEPS, 3, N_STEPS, 3), total


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)
def test_equal_to_dense_conditioning(noise, pattern):
    X = erase(np.random.default_rng(1).normal(size=(N_STEPS, 3)), pattern)
    twice = Packed(np.vstack([X[:4], X]), np.array([0, 4, 4 + N_STEPS]))
    mean, covariance, _ = condition(X, noise)
    result = PROCESS.smooth(twice, noise, "covariance")
    assert_allclose(result.mean[4:], mean, atol=1e-9)
    assert_allclose(result.covariance[4:], np.einsum("tatb->tab", covariance), atol=1e-9)
    assert_allclose(
        PROCESS.smooth(twice, noise, "variance").covariance, np.einsum("taa->ta", result.covariance)
    )
    filtered = run_filter(PROCESS, twice, noise, full=True)
    for t in range(N_STEPS):
        mean, covariance, total = condition(X[: t + 1], noise)
        assert_allclose(filtered.mean[4 + t], mean[t], atol=1e-9)
        assert_allclose(filtered.covariance[4 + t], covariance[t, :, t], atol=1e-9)
        assert_allclose(filtered.log_density[4 : 5 + t].sum(), total, atol=1e-9)


def test_deviations_have_the_posterior_covariance():
    X = erase(np.zeros((N_STEPS, 3)), "cells")
    draws = PROCESS.smooth(
        Packed.single(X), None, None, 20_000, np.random.default_rng(0)
    ).deviations
    measured = np.einsum("tna,snb->tasb", draws, draws) / 20_000
    assert_allclose(measured, condition(X, None)[1], atol=0.08)


def test_simulations_have_the_prior():
    rng = np.random.default_rng(0)
    rows = np.array([PROCESS.simulate(N_STEPS, rng).ravel() for _ in range(8000)])
    assert_allclose(rows.mean(axis=0), prior()[0], atol=0.1)
    assert_allclose(np.cov(rows.T), prior()[1], atol=0.25)


def test_windows_agree_with_one_solve(monkeypatch):
    X = erase(np.random.default_rng(0).normal(size=(3000, 3)), "cells")
    packed = Packed(X, np.array([0, 100, 2500, 3000]))
    whole = PROCESS.smooth(packed, None, "variance")
    monkeypatch.setattr(smoother, "WINDOW_ENTRIES", 1)
    assert len(list(smoother._windows(np.isnan(X), packed.age, 7))) > 4
    parts = PROCESS.smooth(packed, None, "variance")
    assert_allclose(parts.mean, whole.mean, atol=1e-7)
    assert_allclose(parts.covariance, whole.covariance, atol=1e-7)


@pytest.mark.parametrize("gain", [0.6, 1.0, 1.3])
def test_power_iteration_stands_in_for_eigenvalues(gain, monkeypatch):
    coefficients = gain * np.array([[0.6, 0.1, 0.3, 0], [-0.1, 0.7, 0.1, 0.3]])
    model = process.VARProcess(
        np.array([1, 60]), np.stack([coefficients] * 3), np.ones((3, 2)), np.ones((3, 2, 2))
    )
    exact = model.spectral_radius()
    monkeypatch.setattr(process, "MAX_COMPANION_SIZE", 0)
    assert model.spectral_radius() == pytest.approx(exact, abs=3e-4)
