"""The predictive distribution: normalised errors of validation, as in split conformal prediction.

An error is ``scale * model_std * local_volatility ** exponent * quantile(z)``, for a standard
normal z. The scale and the exponent vary with the difficulty of the gap.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from .._saving.records import saved
from .._typing import Floats
from ._base_models import Cells
from ._difficulty import DRIFT, N_KNOTS, POOLING, DifficultySpline, GradedCells

#: The standard normal values at which the errors' quantiles are tabulated: up to 99.4% coverage.
NORMAL_SCORES = np.linspace(0, 2.75, 23)
#: The exponents of the local volatility that are tried.
EXPONENTS = np.linspace(0, 1, 5)


@saved("impute.errors")
@dataclass(frozen=True)
class ErrorDistribution:
    """A symmetric distribution for the error of the stacked estimate."""

    spline: DifficultySpline
    #: (N_KNOTS,)
    exponent: Floats
    #: (n_columns, N_KNOTS)
    scale: Floats
    #: The absolute normalised error at each of ``NORMAL_SCORES``.
    quantiles: Floats

    @classmethod
    def default(cls, n_columns: int) -> "ErrorDistribution":
        """The base models' own Gaussian errors, for a table that is too short to validate on."""
        spline = DifficultySpline.default(n_columns)
        return cls(spline, np.zeros(N_KNOTS), np.ones((n_columns, N_KNOTS)), NORMAL_SCORES)

    @classmethod
    def learn(cls, graded: GradedCells, errors: Floats, model_std: Floats) -> "ErrorDistribution":
        """``errors`` are those of the stacked estimate, in absolute value."""
        relative = errors / model_std + 1e-9
        exponent = np.zeros(N_KNOTS)
        scale = np.ones(graded.n_gaps.shape)
        for knot in range(N_KNOTS):
            exponent[knot], scale[:, knot] = _fit_knot(graded, knot, relative)
        distribution = cls(graded.spline, exponent, scale, NORMAL_SCORES)
        normalised = errors / distribution._scale_at(graded.cells, model_std)
        # The scales were fitted to these very errors, which flatters them where gaps are few.
        inflation = 1 + DRIFT + min(scale.size / graded.n_gaps.sum(), 0.5)
        quantiles = np.quantile(normalised, 2 * ndtr(NORMAL_SCORES) - 1) * inflation
        quantiles = np.maximum(quantiles, 0.05 * NORMAL_SCORES)
        quantiles[0] = 0.0
        return replace(distribution, quantiles=quantiles)

    def std(self, cells: Cells, model_std: Floats) -> Floats:
        """The standard deviation of each cell's error."""
        return self._scale_at(cells, model_std) * self._quantile_std

    def standard_error(self, normal: Floats) -> Floats:
        """The error, in standard deviations, at the quantile that a standard normal value is at."""
        return self._quantile(normal) / self._quantile_std

    def _scale_at(self, cells: Cells, model_std: Floats) -> Floats:
        exponent = self.spline.basis(cells) @ self.exponent
        scale = self.spline.evaluate(self.scale, cells)
        return scale * model_std * cells.local_volatility**exponent

    def _quantile(self, normal: Floats) -> Floats:
        """Beyond the table, the tails are Gaussian."""
        beyond = np.maximum(np.abs(normal) / NORMAL_SCORES[-1], 1)
        return np.sign(normal) * np.interp(np.abs(normal), NORMAL_SCORES, self.quantiles) * beyond

    @cached_property
    def _quantile_std(self) -> float:
        """That of `_quantile` under a standard normal, by the trapezoidal rule."""
        grid = np.linspace(0, 6, 241)
        density = np.exp(-(grid**2) / 2)
        density[0] /= 2
        return float(np.sqrt(self._quantile(grid) ** 2 @ density / density.sum()))


def _fit_knot(graded: GradedCells, knot: int, errors: Floats) -> tuple[float, Floats]:
    """The likeliest exponent for Laplace errors, and each column's scale, pooled towards all."""
    weight = graded.basis[:, knot] + 1e-9
    factors = graded.cells.local_volatility[:, None] ** EXPONENTS
    mean_log_factor = weight @ np.log(factors) / weight.sum()
    best = np.argmin(mean_log_factor + np.log(weight @ (errors[:, None] / factors)))
    normalised = errors / factors[:, best]
    pooled = np.average(normalised, weights=weight)
    by_column = [
        np.average(normalised[own], weights=weight[own]) if len(own) else pooled
        for own in graded.by_column
    ]
    n_gaps = graded.n_gaps[:, knot]
    prior_gaps = POOLING / 2
    return EXPONENTS[best], (n_gaps * by_column + prior_gaps * pooled) / (n_gaps + prior_gaps)
