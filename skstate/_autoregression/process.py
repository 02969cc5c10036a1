"""A vector autoregression on a sparse set of lags: parameters, stability and simulation."""

from dataclasses import dataclass

import numpy as np

from .._runtime.compilation import inplace_kernel
from .._saving.records import saved
from .._sequences.packed import Packed
from .._typing import Floats, Integers
from .smoother import Equations, Posterior, smooth, whiten_regressions

#: The eigenvalues of a companion matrix with more rows than this would take minutes.
MAX_COMPANION_SIZE = 1000
#: Power iteration burns in for so many times the longest lag, and so many more steps. It then
#: measures for as long again.
BURN_IN_LAGS = 30
BURN_IN_STEPS = 2000
#: Power iteration renormalises at least once in so many steps.
MAX_UNNORMALISED_STEPS = 200


@saved("var.process")
@dataclass(frozen=True)
class VARProcess:
    """``z[t] = coefficients[order] @ (z[t - lag] for lag in lags) + offsets[order] + innovation``.

    A step's *order* is the number of lags that fall within its sequence. Each order has a
    regression of its own, and the last one serves once all the lags are available.
    """

    #: (n_lags,), increasing.
    lags: Integers
    #: (n_lags + 1, n_features, n_lags * n_features)
    coefficients: Floats
    #: (n_lags + 1, n_features)
    offsets: Floats
    #: (n_lags + 1, n_features, n_features): of the innovations.
    covariances: Floats

    @property
    def n_features(self) -> int:
        """The length of a row."""
        return self.offsets.shape[1]

    def order_at(self, age: Integers) -> Integers:
        """The number of lags that are available at each age."""
        return np.searchsorted(self.lags, age, side="right")

    def equations(self) -> Equations:
        """The whitened form of the regressions, one equation for each order."""
        weights, offsets = whiten_regressions(self.coefficients, self.offsets, self.covariances)
        return Equations(np.append(0, self.lags), weights, offsets)

    def smooth(
        self,
        packed: Packed,
        noise: Floats | None,
        output: str | None = None,
        n_draws: int = 0,
        rng: np.random.Generator | None = None,
    ) -> Posterior:
        """The posterior of every row. ``output`` is "variance", "covariance" or None."""
        orders = self.order_at(packed.age)
        return smooth(self.equations(), orders, packed, noise, output, n_draws, rng)

    def spectral_radius(self) -> float:
        """That of the companion matrix: the factor by which the dominant mode grows in a step."""
        n_features = self.n_features
        companion_size = n_features * int(self.lags[-1])
        if companion_size > MAX_COMPANION_SIZE:
            return self._power_iteration()
        companion = np.eye(companion_size, k=-n_features)
        columns = n_features * (self.lags[:, None] - 1) + np.arange(n_features)
        companion[:n_features, columns.ravel()] = self.coefficients[-1]
        return float(np.abs(np.linalg.eigvals(companion)).max())

    def _power_iteration(self) -> float:
        """Estimate the spectral radius from the growth of a disturbance that runs on unforced."""
        max_lag = int(self.lags[-1])
        stride = min(max_lag, MAX_UNNORMALISED_STEPS)
        rows = np.random.default_rng(0).standard_normal((max_lag + stride, self.n_features))
        # Order 0, with no offset and an identity factor, leaves the first rows as they are.
        orders = np.repeat([0, len(self.lags)], [max_lag, stride])
        no_offsets = 0 * self.offsets
        identities = np.tile(np.eye(self.n_features), (len(self.offsets), 1, 1))
        log_growths = []
        for _ in range(2 * (BURN_IN_LAGS * max_lag + BURN_IN_STEPS) // stride):
            rows[:max_lag] = rows[stride:] / (np.linalg.norm(rows[stride:]) + 1e-300)
            rows[max_lag:] = 0.0
            _propagate(self.lags, self.coefficients, no_offsets, identities, orders, rows)
            log_growths.append(np.log(np.linalg.norm(rows[stride:]) + 1e-300))
        after_burn_in = log_growths[len(log_growths) // 2 :]
        return float(np.exp(np.mean(after_burn_in) / stride))

    def simulate(self, n_steps: int, rng: np.random.Generator) -> Floats:
        """One sequence, of shape (n_steps, n_features), without observation noise."""
        orders = self.order_at(np.arange(n_steps))
        choleskys = np.linalg.cholesky(self.covariances)
        rows = rng.standard_normal((n_steps, self.n_features))
        _propagate(self.lags, self.coefficients, self.offsets, choleskys, orders, rows)
        return rows


@inplace_kernel
def _propagate(
    lags: Integers,
    coefficients: Floats,
    offsets: Floats,
    choleskys: Floats,
    orders: Integers,
    rows: Floats,
) -> None:
    """Turn rows of white noise into the process, in place. ``choleskys`` are lower triangular."""
    n_features = rows.shape[1]
    for t in range(len(rows)):
        order = orders[t]
        for a in range(n_features - 1, -1, -1):
            total = offsets[order, a]
            for b in range(a + 1):
                total += choleskys[order, a, b] * rows[t, b]
            rows[t, a] = total
        for k in range(order):
            for a in range(n_features):
                for b in range(n_features):
                    rows[t, a] += coefficients[order, a, k * n_features + b] * rows[t - lags[k], b]
