"""Standardisation: between the encoded features and the columns that an imputer models."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.checks import as_finite, check_covariance
from ..._saving.records import saved
from ..._sequences.gaps import distances_to_data, interpolate
from ..._sequences.packed import Packed
from ..._stats.scaling import Scaling
from ..._typing import Booleans, Floats, Integers


@saved("impute.scaler")
@dataclass(frozen=True)
class ColumnScaler:
    """``modelled`` are the features that varied at ``fit``, and ``scaling`` is theirs.

    Any other feature repeats its last observed value, or else its ``level``: the constant that it
    was, or 0 if it was ``empty``, in which case its variance is infinite.
    """

    modelled: Integers
    scaling: Scaling
    level: Floats
    empty: Booleans

    @classmethod
    def learn(cls, packed: Packed) -> "ColumnScaler":
        """If every column is constant, those that are not empty are modelled."""
        minimum = np.fmin.reduce(packed.values)
        varies = minimum < np.fmax.reduce(packed.values)
        empty = np.isnan(minimum)
        modelled = np.flatnonzero(varies if varies.any() else ~empty)
        scaling = Scaling.learn(packed.values[:, modelled])
        return cls(modelled, scaling, np.nan_to_num(minimum), empty)

    @property
    def n_features(self) -> int:
        return len(self.level)

    @property
    def models_all(self) -> bool:
        return len(self.modelled) == self.n_features

    def standardise(self, packed: Packed) -> Packed:
        """The modelled columns, in standard units."""
        values = packed.values if self.models_all else packed.values[:, self.modelled]
        return packed.with_values(self.scaling.standardise(values))

    def restore(self, standard: Floats, packed: Packed | None = None) -> Floats:
        """Values of shape (n_steps, ..., n_features); ``packed`` gives the unmodelled ones."""
        if self.models_all:
            return self.scaling.restore(standard)
        values = np.tile(self.level, (*standard.shape[:-1], 1))
        if packed is not None:
            started = distances_to_data(packed)[0] >= 0
            carried = np.where(started, interpolate(packed, causal=True), self.level)
            values[:] = carried if values.ndim == 2 else carried[:, None]
        values[..., self.modelled] = self.scaling.restore(standard)
        return values

    def restore_std(self, standard: Floats) -> Floats:
        """Standard deviations of shape (n_steps, n_features), with 0 for the unmodelled ones."""
        return self.widen(standard * self.scaling.scale)

    def widen(self, modelled: Floats) -> Floats:
        """From a last axis of the modelled features to one of all, with zeros."""
        if self.models_all:
            return modelled
        values = np.zeros((*modelled.shape[:-1], self.n_features))
        values[..., self.modelled] = modelled
        return values

    def restore_covariance(self, standard: Floats) -> Floats:
        """Variances of shape (n_steps, n_features), or covariances."""
        scale = self.scaling.scale
        scaled = standard * (scale**2 if standard.ndim == 2 else np.outer(scale, scale))
        if self.models_all:
            return scaled
        unmodelled = np.where(self.empty, np.inf, 0.0)
        if standard.ndim == 2:
            covariance = np.tile(unmodelled, (len(scaled), 1))
            covariance[:, self.modelled] = scaled
        else:
            covariance = np.tile(np.diag(unmodelled), (len(scaled), 1, 1))
            covariance[:, self.modelled[:, None], self.modelled] = scaled
        return covariance

    def restore_log_density(self, standard: Floats, packed: Packed) -> Floats:
        """Add the log Jacobian of the observed cells."""
        return standard - packed.observed[:, self.modelled] @ np.log(self.scaling.scale)

    def standardise_noise(self, noise: Floats) -> Floats:
        """A covariance of the features, as a positive definite matrix in standard units."""
        scale = self.scaling.scale
        noise = noise[np.ix_(self.modelled, self.modelled)] / scale / scale[:, None]
        jitter = np.diag(1e-7 * noise.diagonal() + 1e-14)
        try:
            np.linalg.cholesky(noise - jitter)
        except np.linalg.LinAlgError:
            return noise + 2 * jitter
        return noise


def read_noise(observation_noise: Any, n_features: int) -> Floats:
    """The estimator's parameter, as a covariance matrix."""
    noise = as_finite("observation_noise", observation_noise)
    n = n_features
    if noise.shape not in [(), (n,), (n, n)]:
        raise ValueError(
            f"observation_noise must be one variance, one for each of the {n} numeric "
            f"columns, or a {n} x {n} covariance matrix; got shape {noise.shape}."
        )
    noise = noise if noise.ndim == 2 else np.eye(n) * noise
    check_covariance("observation_noise", noise)
    return noise
