"""The parameters of an autoregression."""

from dataclasses import dataclass

import numpy as np

from .._core.compiled import kernel
from .._sequences.arrays import Floats, Integers
from .._sequences.packed import Packed
from .smoother import Equations, Posterior, smooth


@dataclass(frozen=True)
class Process:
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

    def simulate(self, n_steps: int, rng: np.random.Generator) -> Floats:
        stage, factors = self.stage(np.arange(n_steps)), np.linalg.cholesky(self.covariances)
        rows = rng.standard_normal((n_steps, self.offsets.shape[1]))
        _propagate(self.lags, self.coefficients, self.offsets, factors, stage, rows)
        return rows


@kernel
def _propagate(
    lags: Integers,
    coefficients: Floats,
    offsets: Floats,
    factors: Floats,
    stage: Integers,
    rows: Floats,
) -> None:
    d = rows.shape[1]
    for t, n in enumerate(stage):
        rows[t] = factors[n] @ rows[t] + offsets[n]
        for k in range(n):
            for a in range(d):
                for b in range(d):
                    rows[t, a] += coefficients[n, a, k * d + b] * rows[t - lags[k], b]
