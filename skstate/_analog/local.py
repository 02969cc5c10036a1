"""Estimate the state by linear dynamics fitted around it, free of the catalog's own states.

The analog posterior and a particle smoother each give a first path. Each step's transition is then
regressed on the catalog's nearest pairs, the smoother of that time-varying model gives a new path,
and so on while extra process noise is withdrawn. This is Gauss-Newton on the learnt dynamics.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from .._autoregression.smoother import Equations, smooth
from .._runtime.parallel import map_tasks
from .._sequences.packed import Packed
from .._typing import Floats
from .graph import BATCH, Neighbours
from .particles import LocalLinearModels, particle_smoother
from .trend import Trend

N_NEAREST = 30
#: Two paths are compared over this many steps on each side.
NEARBY = 60
#: Each step is tied to the starting path, with its variance times this, so that none runs off.
TETHER = 1000.0
#: The extra process noise of each round, as a variance in standard units.
SCHEDULE = np.geomspace(3e-4, 1e-8, 7)


@dataclass(frozen=True)
class LocalDynamics:
    """``rules.delays[i]`` is a state and its earlier rows, and the next row is ``remainder[i]``
    away from the trend.
    """

    rules: LocalLinearModels
    trend: Trend
    remainder: Floats

    @classmethod
    def learn(cls, delays: Floats, following: Floats, forecast_mse: Floats) -> "LocalDynamics":
        search = Neighbours(delays, np.arange(len(delays)))
        trend = Trend.learn(delays, following)
        remainder = following - trend.value(delays)
        slopes, offsets, covariances = _regress(search, delays, trend, remainder, delays)
        # Noise of about the catalog's own spacing keeps the particles from all missing the truth.
        spread = np.sqrt(np.einsum("taa->ta", covariances)) + 0.6 * np.sqrt(forecast_mse.mean())
        ahead = search.around(np.hstack([following, delays])[:, : delays.shape[1]], 12)
        return cls(LocalLinearModels(delays, slopes, offsets, spread, ahead), trend, remainder)

    @property
    def n_lags(self) -> int:
        return self.rules.delays.shape[1] // self.remainder.shape[1] - 1

    def estimate(
        self, packed: Packed, analog: tuple[Floats, Floats], width: Floats, noise: Floats | None
    ) -> Floats:
        """``analog`` is the posterior mean and variance, and ``width`` the variance of a match."""
        search = Neighbours(self.rules.delays, np.arange(len(self.remainder)))
        starts = analog, particle_smoother(self.rules, packed, width)
        (first, cost), (second, rival) = (self._descend(search, packed, *s, noise) for s in starts)
        # Either start can be on a wrong track. Nearby costs tell, and a tie is a fair average.
        totals, steps = (
            np.append(0, np.cumsum(np.clip(rival - cost, -20, 20))),
            np.arange(len(packed)),
        )
        margin = (
            totals[steps + np.minimum(packed.remaining, NEARBY) + 1]
            - totals[steps - np.minimum(packed.age, NEARBY)]
        )
        return second + expit(margin / 2)[:, None] * (first - second)

    def _descend(
        self,
        search: Neighbours,
        packed: Packed,
        start: Floats,
        variance: Floats,
        noise: Floats | None,
    ) -> tuple[Floats, Floats]:
        """The refined path, and minus the log density of each of its steps, up to a constant."""
        delays, d, age, depth = self.rules.delays, start.shape[1], packed.age, self.n_lags + 1
        steps, estimate = np.flatnonzero(age >= depth), start
        least, most = delays[:, :d].min(axis=0) - 0.5, delays[:, :d].max(axis=0) + 0.5
        # The first rows of a sequence have no past, and keep the starting law as their prior.
        precision = 1 / np.sqrt(variance + 1e-3)
        weights, offsets = np.zeros((len(age), 2 * d, (depth + 1) * d)), np.zeros((len(age), 2 * d))
        precision *= np.where(age < depth, 0.5, 1 / TETHER)[:, None] ** 0.5
        weights[:, range(d, 2 * d), range(d)], offsets[:, d:] = precision, -precision * start
        equations = Equations(np.arange(depth + 1), weights, offsets)
        for extra in SCHEDULE if len(steps) else ():
            points = estimate[steps[:, None] - np.arange(1, depth + 1)].reshape(len(steps), -1)
            slopes, shifts, covariances = _regress(
                search, delays, self.trend, self.remainder, points
            )
            whitener = np.linalg.inv(np.linalg.cholesky(covariances + extra * np.eye(d)))
            weights[steps, :d] = np.concatenate([whitener, -whitener @ slopes], axis=2)
            offsets[steps, :d] = -(whitener @ shifts[..., None])[..., 0]
            # The regressions say nothing about where the catalog has never been.
            estimate = smooth(equations, np.arange(len(age)), packed, noise).mean.clip(least, most)
        rows = estimate[steps[:, None] - np.arange(depth + 1)].reshape(
            len(steps), weights.shape[2], 1
        )
        cost = np.zeros(len(age))
        cost[steps] = np.sum(
            ((weights[steps, :d] @ rows)[..., 0] + offsets[steps, :d]) ** 2, axis=1
        )
        if noise is not None:
            cost += np.nansum((packed.values - estimate) ** 2 / noise.diagonal(), axis=1)
        return estimate, cost / 2


def _regress(
    search: Neighbours, delays: Floats, trend: Trend, remainder: Floats, points: Floats
) -> tuple[Floats, Floats, Floats]:
    """The slopes, offset and error covariance of the next row, around each point."""
    if len(points) > BATCH:
        batches = np.array_split(points, -(-len(points) // BATCH))
        tasks = [(search, delays, trend, remainder, batch) for batch in batches]
        parts = map_tasks("local dynamics", _regress, tasks, local=True)
        slopes, offsets, covariances = map(np.concatenate, zip(*parts, strict=True))
        return slopes, offsets, covariances
    width = points.shape[1]
    near = search.around(points, min(max(N_NEAREST, 3 * width), search.size))
    before = delays[near] - points[:, None]
    change = remainder[near]
    distances = np.einsum("tkw,tkw->tk", before, before)
    weights = np.exp(-distances / (np.median(distances, axis=1, keepdims=True) + 1e-12) / 2)
    weights /= weights.sum(axis=1, keepdims=True)
    center, drift = weights[:, None] @ before, weights[:, None] @ change
    root = np.sqrt(weights)[..., None]
    before, change = (before - center) * root, (change - drift) * root
    scatter = before.transpose(0, 2, 1) @ before
    scatter += (3e-4 * np.einsum("tww->t", scatter) + 1e-12)[:, None, None] * np.eye(width)
    slopes = np.linalg.solve(scatter, before.transpose(0, 2, 1) @ change)
    errors = change - before @ slopes
    offsets = (drift - (center + points[:, None]) @ slopes)[:, 0]
    # A regression's errors at successive steps are alike, so they add up faster than noise.
    covariances = 10 * errors.transpose(0, 2, 1) @ errors
    tangent = trend.slopes(points)
    offsets += trend.value(points) - (tangent @ points[..., None])[..., 0]
    return np.ascontiguousarray(slopes.transpose(0, 2, 1) + tangent), offsets, covariances
