"""The parameters of an autoregression."""

from dataclasses import dataclass

import numpy as np

from .._runtime.compilation import inplace_kernel
from .._sequences.packed import Packed
from .._typing import Floats, Integers
from .smoother import Equations, Posterior, smooth

LARGEST_COMPANION = 1000


@dataclass(frozen=True)
class VARProcess:
    """``z[t] = coefficients[n] @ (z[t - lag] for lag in lags) + offsets[n] + noise``.

    The noise has ``covariances[n]``. Early in a sequence only ``n`` of the lags are within reach,
    and each ``n`` has a regression of its own. The last one serves from then on.
    """

    lags: Integers
    coefficients: Floats
    offsets: Floats
    covariances: Floats

    def stage(self, age: Integers) -> Integers:
        return np.searchsorted(self.lags, age, side="right")

    def equations(self) -> Equations:
        whitener = np.linalg.inv(np.linalg.cholesky(self.covariances))
        weights = np.concatenate([whitener, -whitener @ self.coefficients], axis=2)
        return Equations(
            np.append(0, self.lags), weights, -(whitener @ self.offsets[..., None])[..., 0]
        )

    def smooth(
        self,
        packed: Packed,
        noise: Floats | None,
        spread: str | None = None,
        n_draws: int = 0,
        rng: np.random.Generator | None = None,
    ) -> Posterior:
        return smooth(self.equations(), self.stage(packed.age), packed, noise, spread, n_draws, rng)

    def radius(self) -> float:
        """The factor by which the slowest motion grows in a step."""
        d, reach = self.offsets.shape[1], int(self.lags[-1])
        if d * reach <= LARGEST_COMPANION:
            companion = np.eye(d * reach, k=-d)
            companion[:d, (d * (self.lags[:, None] - 1) + np.arange(d)).ravel()] = (
                self.coefficients[-1]
            )
            return float(np.abs(np.linalg.eigvals(companion)).max())
        # Eigenvalues would take minutes, so watch a disturbance run on without noise.
        stride, growths = min(reach, 200), []
        rows = np.random.default_rng(0).standard_normal((reach + stride, d))
        stage = np.repeat([0, len(self.lags)], [reach, stride])
        model = (
            self.lags,
            self.coefficients,
            0 * self.offsets,
            np.tile(np.eye(d), (len(self.offsets), 1, 1)),
        )
        for _ in range(2 * (30 * reach + 2000) // stride):
            rows[:reach], rows[reach:] = (
                rows[stride:] / (np.linalg.norm(rows[stride:]) + 1e-300),
                0.0,
            )
            _propagate(*model, stage, rows)
            growths.append(np.log(np.linalg.norm(rows[stride:]) + 1e-300))
        return float(np.exp(np.mean(growths[len(growths) // 2 :]) / stride))

    def simulate(self, n_steps: int, rng: np.random.Generator) -> Floats:
        stage, factors = self.stage(np.arange(n_steps)), np.linalg.cholesky(self.covariances)
        rows = rng.standard_normal((n_steps, self.offsets.shape[1]))
        _propagate(self.lags, self.coefficients, self.offsets, factors, stage, rows)
        return rows


@inplace_kernel
def _propagate(
    lags: Integers,
    coefficients: Floats,
    offsets: Floats,
    factors: Floats,
    stage: Integers,
    rows: Floats,
) -> None:
    """Turn rows of white noise into the process. ``factors`` are lower triangular."""
    d = rows.shape[1]
    for t in range(len(rows)):
        n = stage[t]
        for a in range(d - 1, -1, -1):
            total = offsets[n, a]
            for b in range(a + 1):
                total += factors[n, a, b] * rows[t, b]
            rows[t, a] = total
        for k in range(n):
            for a in range(d):
                for b in range(d):
                    rows[t, a] += coefficients[n, a, k * d + b] * rows[t - lags[k], b]
