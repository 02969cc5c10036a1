"""Between the caller's features and the standardised columns that an imputer models."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.checks import as_finite, check_covariance
from .._core.stream import OnlineFilter
from .._sequences.gaps import distances_to_data, interpolate
from .._sequences.packed import Packed
from .._stats.scaling import Scaling
from .._typing import Booleans, Floats, Integers


@dataclass(frozen=True)
class Units:
    """``modelled`` are the features that varied at ``fit``, and ``scaling`` is theirs.

    Any other feature repeats its last observed value, or else its ``level``: the constant that it
    was, or 0 if it was ``empty``, in which case its variance is infinite.
    """

    modelled: Integers
    scaling: Scaling
    level: Floats
    empty: Booleans
    #: The least and the most that an estimate of each feature may be.
    bounds: Floats

    @classmethod
    def learn(cls, packed: Packed, bounds: Floats) -> "Units":
        least, most = np.fmin.reduce(packed.values), np.fmax.reduce(packed.values)
        empty = np.isnan(least)
        modelled = np.flatnonzero(least < most if (least < most).any() else ~empty)
        return cls(
            modelled, Scaling.learn(packed.values[:, modelled]), np.nan_to_num(least), empty, bounds
        )

    @property
    def n_features(self) -> int:
        return len(self.level)

    @property
    def complete(self) -> bool:
        return len(self.modelled) == self.n_features

    def standardise(self, packed: Packed) -> Packed:
        values = packed.values if self.complete else packed.values[:, self.modelled]
        return packed.with_values(self.scaling.standardise(values))

    def values(self, standard: Floats, packed: Packed | None = None) -> Floats:
        """Values of shape (steps, ..., features); ``packed`` gives the unmodelled ones."""
        if self.complete:
            return self.scaling.restore(standard).clip(*self.bounds)
        values = np.tile(self.level, (*standard.shape[:-1], 1))
        if packed is not None:
            started = distances_to_data(packed)[0] >= 0
            carried = np.where(started, interpolate(packed, causal=True), self.level)
            values[:] = carried if values.ndim == 2 else carried[:, None]
        values[..., self.modelled] = self.scaling.restore(standard)
        return values.clip(*self.bounds)

    def spread(self, standard: Floats) -> Floats:
        """Variances of shape (steps, features), or covariances."""
        scale = self.scaling.scale
        scaled = standard * (scale**2 if standard.ndim == 2 else np.outer(scale, scale))
        if self.complete:
            return scaled
        unknown = np.where(self.empty, np.inf, 0.0)
        if standard.ndim == 2:
            spread = np.tile(unknown, (len(scaled), 1))
            spread[:, self.modelled] = scaled
        else:
            spread = np.tile(np.diag(unknown), (len(scaled), 1, 1))
            spread[:, self.modelled[:, None], self.modelled] = scaled
        return spread

    def log_density(self, standard: Floats, packed: Packed) -> Floats:
        return standard - packed.observed[:, self.modelled] @ np.log(self.scaling.scale)

    def noise(self, observation_noise: Any) -> Floats | None:
        """The caller's noise as a positive definite matrix in standard units."""
        if observation_noise is None:
            return None
        noise, n = as_finite("observation_noise", observation_noise), self.n_features
        if noise.shape not in [(), (n,), (n, n)]:
            raise ValueError(
                f"observation_noise must be one variance, one for each of the {n} numeric "
                f"columns, or a {n} x {n} covariance matrix; got shape {noise.shape}."
            )
        noise = noise if noise.ndim == 2 else np.eye(n) * noise
        check_covariance("observation_noise", noise)
        scale = self.scaling.scale
        noise = noise[np.ix_(self.modelled, self.modelled)] / scale / scale[:, None]
        floor = np.diag(1e-7 * noise.diagonal() + 1e-14)
        try:
            np.linalg.cholesky(noise - floor)
        except np.linalg.LinAlgError:
            return noise + 2 * floor
        return noise


class UnitsTracker:
    """A tracker in standard units, seen in the caller's."""

    def __init__(self, tracker: OnlineFilter, units: Units) -> None:
        self.tracker, self.units = tracker, units
        self.latest = units.level

    def restart(self) -> None:
        self.tracker.restart()
        self.latest = self.units.level

    def step(self, row: Floats) -> tuple[Floats, Floats, float]:
        units, packed = self.units, Packed.single(row[None])
        mean, covariance, log_density = self.tracker.step(units.standardise(packed).values[0])
        self.latest = np.where(np.isnan(row), self.latest, row)
        return (
            units.values(mean[None], Packed.single(self.latest[None]))[0],
            units.spread(covariance[None])[0],
            float(units.log_density(np.array([log_density]), packed)[0]),
        )
