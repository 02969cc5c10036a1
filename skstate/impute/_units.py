"""Between the caller's features and the standardised columns that an imputer models."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.checks import as_finite, check_covariance
from .._core.scaling import Scaling
from .._core.stream import Tracker
from .._sequences.arrays import Floats, Integers
from .._sequences.gaps import interpolate
from .._sequences.packed import Packed


@dataclass(frozen=True)
class Units:
    """``modelled`` are the features that had values at ``fit``, and ``scaling`` is theirs.

    Any other feature repeats its last observed value, or 0, with an infinite variance.
    """

    n_features: int
    modelled: Integers
    scaling: Scaling

    @classmethod
    def learn(cls, packed: Packed) -> "Units":
        modelled = np.flatnonzero(packed.observed.any(axis=0))
        return cls(packed.values.shape[1], modelled, Scaling.learn(packed.values[:, modelled]))

    @property
    def complete(self) -> bool:
        return len(self.modelled) == self.n_features

    def standardise(self, packed: Packed) -> Packed:
        values = packed.values if self.complete else packed.values[:, self.modelled]
        return packed.with_values(self.scaling.standardise(values))

    def values(self, standard: Floats, packed: Packed | None = None) -> Floats:
        """Values of shape (steps, ..., features); ``packed`` gives the unmodelled ones."""
        if self.complete:
            return self.scaling.restore(standard)
        values = np.zeros((*standard.shape[:-1], self.n_features))
        if packed is not None:
            carried = interpolate(packed, causal=True)
            values += carried if values.ndim == 2 else carried[:, None]
        values[..., self.modelled] = self.scaling.restore(standard)
        return values

    def spread(self, standard: Floats) -> Floats:
        """Variances of shape (steps, features), or covariances."""
        scale = self.scaling.scale
        scaled = standard * (scale**2 if standard.ndim == 2 else np.outer(scale, scale))
        if self.complete:
            return scaled
        unknown = np.full(self.n_features, np.inf)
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

    def __init__(self, tracker: Tracker, units: Units) -> None:
        self.tracker, self.units = tracker, units
        self.latest = np.zeros(units.n_features)

    def restart(self) -> None:
        self.tracker.restart()
        self.latest = np.zeros(self.units.n_features)

    def step(self, row: Floats) -> tuple[Floats, Floats, float]:
        units, packed = self.units, Packed.single(row[None])
        mean, covariance, log_density = self.tracker.step(units.standardise(packed).values[0])
        self.latest = np.where(np.isnan(row), self.latest, row)
        return (
            units.values(mean[None], Packed.single(self.latest[None]))[0],
            units.spread(covariance[None])[0],
            float(units.log_density(np.array([log_density]), packed)[0]),
        )
