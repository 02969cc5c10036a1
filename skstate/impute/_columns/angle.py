"""Angles, modelled by their cosine and sine, with a wrapped normal distribution around the mean."""

from dataclasses import dataclass

import numpy as np

from ..._saving.records import saved
from ..._sequences.packed import Packed
from ..._typing import Booleans, Floats, Integers
from .observations import Observations
from .protocol import Context, Samples

#: A logger's rounding may pass the ends of the circle by this fraction of it, as 6.3 passes 2 pi.
SLACK = 0.005
#: A detected angle comes within this fraction of the circle of both its ends.
NEAR_END = 0.03
#: It crosses that end this often, and takes this many values, which a switch would not.
MIN_CROSSINGS = 4
MIN_DISTINCT = 12
#: A direction with no preference has this resultant length, and a standard deviation of 104°.
MIN_RESULTANT = np.exp(-(np.pi**2) / 6)


@saved("types.angle")
@dataclass(frozen=True)
class Angle:
    """One column, from ``origin`` to ``origin + period``.

    One that leaves that range is evidently not wrapped, so its fills stay near its last value.
    """

    columns: Integers
    period: float
    origin: float

    width = 2
    is_monotone = False
    is_intermittent = False

    @classmethod
    def learn(cls, column: int, values: Floats) -> "Angle":
        """Radians if the values allow, or else degrees; from 0, unless some are negative."""
        period = 2 * np.pi if np.nanmax(np.abs(values)) <= 2 * np.pi * (1 + SLACK) else 360.0
        is_signed = np.nanmin(values) < -SLACK * period
        return cls(np.array([column]), period, -period / 2 if is_signed else 0.0)

    @property
    def slope(self) -> Floats:
        return np.array([self.period / (2 * np.pi)])

    def violations(self, observations: Observations) -> Booleans:
        turns = (observations.values - self.origin) / self.period
        return (np.abs(turns - 0.5) > 0.5 + SLACK)[..., None]

    def encode(self, context: Context) -> Floats:
        radians = context.observations.values / self.slope
        return np.hstack([np.cos(radians), np.sin(radians)])

    def log_jacobian(self, context: Context) -> Floats:
        return np.where(np.isnan(context.observations.values[:, 0]), 0.0, -np.log(self.slope))

    def moments(self, context: Context, mean: Floats, std: Floats) -> tuple[Floats, Floats]:
        direction = self._place(context, self._direction(mean))
        return direction, (self._radian_std(mean, std) * self.slope) ** 2

    def decode(self, context: Context, samples: Samples) -> Floats:
        """An interval that crosses the end of the circle becomes the whole of it."""
        std = self._radian_std(samples.mean, samples.std)
        errors = (samples.values - samples.mean[:, None]) / (samples.std[:, None] + 1e-300)
        standard = _along_tangent(samples, errors) if samples.are_paths else errors.mean(axis=2)
        center = self._place(context, self._direction(samples.mean))
        angles = center + standard * std * self.slope
        wrapped = self._wrap(angles)
        if not samples.are_paths:
            end = np.nextafter(self.origin + self.period, self.origin)
            crosses = np.any((angles < self.origin) | (angles > end), axis=1, keepdims=True)
            wrapped = np.where(crosses, np.where(standard > 0, end, self.origin), angles)
        return np.where(context.violated[..., 0], angles, wrapped)[..., None]

    def nearest_valid(self, context: Context, mean: Floats) -> Floats:
        return mean

    def errors(self, estimate: Floats, truth: Floats) -> Floats:
        """The shorter way round, over the standard deviation of a uniform angle."""
        turns = (estimate - truth) / self.period
        return (turns - np.rint(turns)) * np.sqrt(12)

    def _direction(self, mean: Floats) -> Floats:
        return np.arctan2(mean[:, 1:], mean[:, :1]) * self.slope

    @staticmethod
    def _radian_std(mean: Floats, std: Floats) -> Floats:
        """A wrapped normal's resultant length is exp(-variance / 2). Here it is known twice over.

        Its square is the fraction of the unit vector's second moment that the mean explains.
        """
        explained = np.sum(mean**2, axis=1, keepdims=True)
        total = explained + np.sum(std**2, axis=1, keepdims=True) + 1e-300
        return np.sqrt(-np.log(np.maximum(explained / total, MIN_RESULTANT**2)))

    def _wrap(self, angles: Floats) -> Floats:
        within = (angles - self.origin) % self.period
        return self.origin + np.where(within < self.period, within, 0.0)  # -1e-20 rounds up to it

    def _place(self, context: Context, angles: Floats) -> Floats:
        """On the circle, or if the column is not wrapped, on the turn nearest to its data."""
        observations = context.observations
        nearby = observations.values
        if context.violated.any():
            nearby = np.where(np.isnan(nearby), observations.previous, nearby)
            nearby = np.where(np.isnan(nearby), observations.following, nearby)
        unwrapped = angles + self.period * np.rint((nearby - angles) / self.period)
        return np.where(context.violated[..., 0], unwrapped, self._wrap(angles))


def _along_tangent(samples: Samples, errors: Floats) -> Floats:
    """The standardised error across the mean direction, of shape (n_steps, n_samples)."""
    weights = samples.mean[:, ::-1] * np.array([-1, 1]) * samples.std
    weights /= np.hypot(*weights.T)[:, None] + 1e-300
    return np.einsum("tsc,tc->ts", errors, weights)


def looks_like_angle(column: Packed) -> bool:
    """Whether a column fills a circle, and jumps between its ends more often than by chance."""
    angle = Angle.learn(0, column.values)
    turns = (column.values - angle.origin) / angle.period
    is_near = [-SLACK <= end <= NEAR_END for end in (np.nanmin(turns), 1 - np.nanmax(turns))]
    if not all(is_near) or len(np.unique(turns[column.observed])) < MIN_DISTINCT:
        return False
    jumps = np.abs(turns - Observations(column.with_values(turns), causal=True).previous)
    # Independent values would jump by about half a turn four times for each crossing.
    n_half_turns = np.sum(np.abs(jumps - 0.5) < 0.125)
    return bool(np.sum(jumps > 0.75) >= max(MIN_CROSSINGS, n_half_turns / 2))
