"""Iterated extended smoother (Gauss-Newton) on dynamics learnt by local linear regression.

Its estimate is not confined to the catalog's own states. The analog posterior's mean and a few
draws of a particle smoother each give an initial path. Each step's transition is then regressed on
the catalog's nearest pairs, the smoother of that time-varying linear model gives a new path, and so
on while extra process noise is annealed away.

That finds a mode, and sparse observations of a chaotic system leave several. The draws reach them
about as often as they are likely, so the average of the refined paths estimates the posterior mean.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from .._autoregression.smoother import Equations, smooth, whiten_regressions
from .._saving.records import saved
from .._sequences.packed import Packed
from .._typing import Booleans, Floats, Integers
from .local_regression import LocalRegression
from .particles import LocalLinearModels, particle_smoother
from .trend import PolynomialTrend

#: The particles get extra noise of this multiple of the catalog's root forecast error. Noise of
#: about the catalog's own spacing keeps them from all missing the truth.
PARTICLE_NOISE = 0.6
#: After a step, a particle looks for its nearest state among so many.
N_NEXT_CANDIDATES = 12
#: So many of their paths are refined. On 48 sparsely observed trajectories each of the Lorenz,
#: Thomas and Chua systems, four had 4-9% less mean error than the particles' mean as the one
#: start. Eight, each as slow as any other start, gained about 1% more.
N_DRAWS = 4

#: The extra process noise of each iteration, as a variance in standard units.
ANNEALING_SCHEDULE = np.geomspace(3e-4, 1e-8, 7)
#: Each step has a prior at the initial path, so that none runs off. Its variance is that path's,
#: plus this floor, times this inflation.
PRIOR_VARIANCE_FLOOR = 1e-3
PRIOR_INFLATION = 1000.0
#: The inflation for the first rows of a sequence, which have no past and so only that prior.
INITIAL_PRIOR_INFLATION = 2.0
#: The regressions say nothing about where the catalog has never been, so the path stays within
#: this distance of its range, in standard units.
MAX_EXTRAPOLATION = 0.5

#: Paths are compared over this many steps on each side of a step, none of which counts for
#: more than this log-likelihood ratio.
COMPARISON_HALF_WIDTH = 60
MAX_LOG_RATIO = 20


@saved("analog.local_dynamics")
@dataclass(frozen=True)
class LocalDynamics:
    """Nonlinear dynamics, learnt from pairs of a delay vector and the row that followed it."""

    #: The dynamics linearised at each of those delay vectors, for the particle smoother.
    linear_models: LocalLinearModels
    trend: PolynomialTrend
    #: (n_pairs, n_features): each following row, less the trend.
    residuals: Floats
    #: The particle paths that are refined. With 0, as in a model saved earlier, their mean is.
    n_draws: int = 0

    @classmethod
    def learn(
        cls, delay_vectors: Floats, next_rows: Floats, forecast_mse: Floats
    ) -> "LocalDynamics":
        """Fit the trend, and a linear model around each delay vector."""
        trend = PolynomialTrend.learn(delay_vectors, next_rows)
        residuals = next_rows - trend.predict(delay_vectors)
        regression = LocalRegression(delay_vectors, trend, residuals)
        slopes, offsets, covariances = regression.linearise(delay_vectors)
        error_std = np.sqrt(np.einsum("taa->ta", covariances))
        noise_std = error_std + PARTICLE_NOISE * np.sqrt(forecast_mse.mean())
        next_vectors = np.hstack([next_rows, delay_vectors])[:, : delay_vectors.shape[1]]
        candidates = regression.search.query(next_vectors, N_NEXT_CANDIDATES)
        models = LocalLinearModels(delay_vectors, slopes, offsets, noise_std, candidates)
        return cls(models, trend, residuals, N_DRAWS)

    @property
    def n_lags(self) -> int:
        """The rows of a delay vector, besides its latest."""
        return self.linear_models.delay_vectors.shape[1] // self.residuals.shape[1] - 1

    def estimate(
        self,
        packed: Packed,
        analog_moments: tuple[Floats, Floats],
        emission_variance: Floats,
        noise: Floats | None,
    ) -> Floats:
        """The estimate of each row, given the HMM's posterior mean and variance."""
        regression = LocalRegression(self.linear_models.delay_vectors, self.trend, self.residuals)
        particles = particle_smoother(self.linear_models, packed, emission_variance, self.n_draws)
        particle_paths = particles.draws if self.n_draws else [particles.mean]
        starts = [analog_moments, *((path, particles.variance) for path in particle_paths)]
        refined = [_gauss_newton(regression, packed, *start, noise) for start in starts]
        paths, losses = map(np.array, zip(*refined, strict=True))
        # Any initial path can be on a wrong track. Nearby losses tell, and a tie is an average.
        log_ratios = np.minimum(losses - losses.min(axis=0), MAX_LOG_RATIO)
        nearby = np.array([_moving_sum(log_ratio, packed) for log_ratio in log_ratios])
        return np.einsum("kt,kta->ta", softmax(-nearby / 2, axis=0), paths)


def _moving_sum(terms: Floats, packed: Packed) -> Floats:
    """The sum over `COMPARISON_HALF_WIDTH` steps on each side of each, within its sequence."""
    cumulative = np.append(0, np.cumsum(terms))
    steps = np.arange(len(packed))
    starts = steps - np.minimum(packed.age, COMPARISON_HALF_WIDTH)
    stops = steps + np.minimum(packed.remaining, COMPARISON_HALF_WIDTH) + 1
    return cumulative[stops] - cumulative[starts]


def _gauss_newton(
    regression: LocalRegression,
    packed: Packed,
    initial_path: Floats,
    initial_variance: Floats,
    noise: Floats | None,
) -> tuple[Floats, Floats]:
    """The refined path, and its loss: each step's negative log density, up to a constant."""
    n_steps, n_features = initial_path.shape
    order = regression.delay_vectors.shape[1] // n_features
    has_past = packed.age >= order
    steps = np.flatnonzero(has_past)
    catalog_rows = regression.delay_vectors[:, :n_features]
    lower = catalog_rows.min(axis=0) - MAX_EXTRAPOLATION
    upper = catalog_rows.max(axis=0) + MAX_EXTRAPOLATION
    equations = _prior_equations(initial_path, initial_variance, has_past, order)
    # Views of the residuals that are left for the dynamics.
    weights = equations.weights[:, :n_features]
    offsets = equations.offsets[:, :n_features]

    path = initial_path
    loss = np.zeros(n_steps)
    if len(steps):
        for extra_variance in ANNEALING_SCHEDULE:
            points = _lagged_rows(path, steps, equations.lags[1:])
            slopes, intercepts, covariances = regression.linearise(points)
            covariances = covariances + extra_variance * np.eye(n_features)
            weights[steps], offsets[steps] = whiten_regressions(slopes, intercepts, covariances)
            path = smooth(equations, np.arange(n_steps), packed, noise).mean.clip(lower, upper)
        inputs = _lagged_rows(path, steps, equations.lags)
        innovations = (weights[steps] @ inputs[..., None])[..., 0] + offsets[steps]
        loss[steps] = np.sum(innovations**2, axis=1)
    if noise is not None:
        loss += np.nansum((packed.values - path) ** 2 / noise.diagonal(), axis=1)
    return path, loss / 2


def _prior_equations(mean: Floats, variance: Floats, has_past: Booleans, order: int) -> Equations:
    """An equation for each step. Its second ``n_features`` residuals tie the row to ``mean``.

    The first ``n_features``, which are for the dynamics, are left at zero.
    """
    n_steps, n_features = mean.shape
    relative_precision = np.where(has_past, 1 / PRIOR_INFLATION, 1 / INITIAL_PRIOR_INFLATION)
    precision_sqrt = 1 / np.sqrt(variance + PRIOR_VARIANCE_FLOOR)
    precision_sqrt *= relative_precision[:, None] ** 0.5
    weights = np.zeros((n_steps, 2 * n_features, (order + 1) * n_features))
    offsets = np.zeros((n_steps, 2 * n_features))
    features = np.arange(n_features)
    weights[:, n_features + features, features] = precision_sqrt
    offsets[:, n_features:] = -precision_sqrt * mean
    return Equations(np.arange(order + 1), weights, offsets)


def _lagged_rows(path: Floats, steps: Integers, lags: Integers) -> Floats:
    """For each of ``steps``, the rows at ``lags`` before it, end to end."""
    return path[steps[:, None] - lags].reshape(len(steps), -1)
