"""The predictive distribution: normalised errors of validation, as in split conformal prediction.

An error is ``scale * model_std * local_volatility ** exponent * quantile(z)``, for a standard
normal z. The scale and the exponent vary with the difficulty of the gap. Validation may narrow the
model's own intervals only as far as it saw enough gaps of the kind, in data that was not calm.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from .._saving.records import saved
from .._typing import Floats
from ._base_models import Cells
from ._difficulty import DRIFT, N_KNOTS, POOLING, DifficultySpline, GradedCells

#: The standard normal values at which the errors' quantiles are tabulated: up to 99.4% coverage.
NORMAL_SCORES = np.linspace(0, 2.75, 23)
#: The exponents of the local volatility that are tried.
EXPONENTS = np.linspace(0, 1, 5)
#: A column's own errors count as much as a prior scale once it has this many gaps at a knot.
PRIOR_GAPS = POOLING / 2
#: Scales are matched to the model's own at the bound of a 90% interval.
MATCHED_SCORE = ndtri(0.95)
#: A fitted model's errors exceed its own standard deviation by about this factor even on Gaussian
#: data, since its rows were weighted as under Student's t.
ROBUST_FIT_FACTOR = 1.15
#: A short column's regression spends about so many degrees of freedom: a mean, its own past, and
#: what shrinkage leaves of the other columns. At least so many are left, for a finite variance.
N_PARAMETERS = 3
MIN_DEGREES_OF_FREEDOM = 3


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
    def default(cls, n_observed: Floats) -> "ErrorDistribution":
        """For a table that is too short to validate on, with so many cells in each column.

        As for a regression, the error of the parameters makes the distribution Student's t, with
        the variance of Akaike's final prediction error.
        """
        degrees_of_freedom = np.maximum(n_observed - N_PARAMETERS, MIN_DEGREES_OF_FREEDOM)
        scale = ROBUST_FIT_FACTOR * np.sqrt(1 + 2 * N_PARAMETERS / degrees_of_freedom)
        quantiles = stdtrit(np.median(degrees_of_freedom), ndtr(NORMAL_SCORES))
        quantiles[0] = 0.0
        spline = DifficultySpline.default(len(n_observed))
        return cls(spline, np.zeros(N_KNOTS), np.outer(scale, np.ones(N_KNOTS)), quantiles)

    @classmethod
    def learn(
        cls, graded: GradedCells, errors: Floats, model_std: Floats, relative_change: Floats
    ) -> "ErrorDistribution":
        """``errors`` are the stacked estimate's, in absolute value. See `HoldOut` for the last."""
        relative = errors / model_std + 1e-9
        exponent = np.zeros(N_KNOTS)
        scale: Floats = np.ones(graded.n_gaps.shape)
        for knot in range(N_KNOTS):
            exponent[knot], scale[:, knot] = _fit_knot(graded, knot, relative)
        distribution = cls(graded.spline, exponent, scale, NORMAL_SCORES)
        normalised = errors / distribution._scale_at(graded.cells, model_std)
        # The scales were fitted to these very errors, which flatters them where gaps are few.
        inflation = 1 + DRIFT + min(scale.size / graded.n_gaps.sum(), 0.5)
        quantiles = np.quantile(normalised, 2 * ndtr(NORMAL_SCORES) - 1) * inflation
        quantiles = np.maximum(quantiles, 0.05 * NORMAL_SCORES)
        quantiles[0] = 0.0
        matched_quantile = np.interp(MATCHED_SCORE, NORMAL_SCORES, quantiles)
        model_scale = ROBUST_FIT_FACTOR * MATCHED_SCORE / matched_quantile
        scale = _allow_for_few_gaps(scale, model_scale, graded)
        scale = _allow_for_calm(scale, model_scale, relative_change[:, None] ** (1 - exponent))
        return replace(distribution, scale=scale, quantiles=quantiles)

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


def _allow_for_few_gaps(scale: Floats, model_scale: float, graded: GradedCells) -> Floats:
    """Shrink towards the model's own scale: upwards, and for a sparse column downwards too."""
    shrinkage = PRIOR_GAPS / (graded.n_distinct_gaps + PRIOR_GAPS)
    applies = graded.sparse[:, None] | (scale < model_scale)
    return scale + applies * shrinkage * (model_scale - scale)


def _allow_for_calm(scale: Floats, model_scale: float, calmness: Floats) -> Floats:
    """Undo the narrowing that is due to calm held-out steps, up to the model's own scale.

    ``calmness`` is the part of their relative change that the local volatility leaves out.
    """
    return np.maximum(scale, np.minimum(scale / calmness, model_scale))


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
    return EXPONENTS[best], (n_gaps * by_column + PRIOR_GAPS * pooled) / (n_gaps + PRIOR_GAPS)
