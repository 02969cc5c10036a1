"""A model in continuous time as one dense Gaussian, sharing no code with skstate."""

import mpmath
import numpy as np
from scipy.linalg import block_diag, expm
from scipy.stats import multivariate_normal

from .oracle import random_covariance


def random_model(seed, n_states=3, n_sensors=3):
    rng = np.random.default_rng(seed)
    return {
        "drift": 0.5 * rng.normal(size=(n_states, n_states)) - np.eye(n_states),
        "diffusion": random_covariance(rng, n_states, rank=max(n_states - 1, 1)),
        "observation": rng.normal(size=(n_sensors, n_states)),
        "observation_cov": random_covariance(rng, n_sensors),
        "initial_mean": rng.normal(size=n_states),
        "initial_cov": random_covariance(rng, n_states),
    }


def van_loan(model, elapsed):
    """The transition and the noise over that time, from one matrix exponential."""
    drift = np.array(model["drift"], float)
    size = len(drift)
    blocks = expm(np.block([[-drift, model["diffusion"]], [0 * drift, drift.T]]) * elapsed)
    transition = blocks[size:, size:].T
    return transition, transition @ blocks[:size, size:]


def condition(model, times, X, noises=None, loadings=None):
    """The means, the covariances at each row, and the log density, given every known cell.

    ``noises`` and ``loadings`` replace the sensors' two matrices, row by row.
    """
    n_rows = len(X)
    size = len(model["drift"])
    links = np.zeros((n_rows, size, n_rows, size))
    shocks = [model["initial_cov"]]
    for row, elapsed in enumerate(np.diff(times), start=1):
        links[row, :, row - 1], shock = van_loan(model, elapsed)
        shocks.append(shock)
    solve = np.linalg.inv(np.eye(n_rows * size) - links.reshape(n_rows * size, -1))
    mean = solve[:, :size] @ model["initial_mean"]
    covariance = solve @ block_diag(*shocks) @ solve.T
    seen = ~np.isnan(X).ravel()
    sensors = block_diag(*([model["observation"]] * n_rows if loadings is None else loadings))[seen]
    noise = block_diag(*([model["observation_cov"]] * n_rows if noises is None else noises))
    among = sensors @ covariance @ sensors.T + noise[np.ix_(seen, seen)]
    log_density = multivariate_normal(sensors @ mean, among).logpdf(X.ravel()[seen])
    gain = np.linalg.solve(among, sensors @ covariance).T
    mean = mean + gain @ (X.ravel()[seen] - sensors @ mean)
    covariance = (covariance - gain @ sensors @ covariance).reshape(n_rows, size, n_rows, size)
    return mean.reshape(n_rows, size), np.einsum("titj->tij", covariance), log_density


def smooth_exactly(order, rate, noise, prior, elapsed, values):
    """The means and deviations of a kinematic model: the textbook smoother, in 120 digits."""
    with mpmath.workdps(120):
        factorial = mpmath.factorial
        mean = mpmath.zeros(order, 1)
        covariance = mpmath.eye(order) * prior
        steps = []
        for time, value in zip(map(mpmath.mpf, elapsed), values, strict=True):
            move = mpmath.zeros(order)
            shock = mpmath.zeros(order)
            for i, j in np.ndindex(order, order):
                move[i, j] = time ** (j - i) / factorial(j - i) if j >= i else 0
                power = 2 * order - 1 - i - j
                divisor = power * factorial(order - 1 - i) * factorial(order - 1 - j)
                shock[i, j] = rate * time**power / divisor
            predicted = move * mean, move * covariance * move.T + shock
            gain = predicted[1][:, 0] / (predicted[1][0, 0] + noise)
            mean = predicted[0] + gain * (value - predicted[0][0])
            covariance = predicted[1] - gain * predicted[1][0, :]
            steps.append((move, predicted, mean, covariance))
        found = [(mean, covariance)]
        for (*_, mean, covariance), (move, predicted, *_) in zip(
            steps[-2::-1], steps[:0:-1], strict=True
        ):
            gain = covariance * move.T * predicted[1] ** -1
            later_mean, later_cov = found[-1]
            covariance += gain * (later_cov - predicted[1]) * gain.T
            found.append((mean + gain * (later_mean - predicted[0]), covariance))
        means = [list(mean) for mean, _ in found[::-1]]
        stds = [[each[i, i] ** 0.5 for i in range(order)] for _, each in found[::-1]]
        return np.array(means, float), np.array(stds, float)
