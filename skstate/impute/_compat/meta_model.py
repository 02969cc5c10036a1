"""The stack's weights and error distribution, on a spline in the difficulty of a gap."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._saving.records import saved
from ..._typing import Floats
from .ensemble import Cells
from .protocol import Estimates, reference_index

N_KNOTS = 4
#: Estimates that recall training rows lose weight where the local surprisal exceeds this.
MAX_SURPRISAL = 1.5
#: The standard normal values at which the errors' quantiles are tabulated: up to 99.4% coverage.
NORMAL_SCORES = np.linspace(0, 2.75, 23)
#: A fitted model's errors exceed its own standard deviation by about this factor even on Gaussian
#: data, since its rows were weighted as under Student's t.
ROBUST_FIT_FACTOR = 1.15
#: In a deep outage, an estimate's departure from the reference counts up to so many standard
#: deviations, and its square adds to the variance with this weight.
MAX_DEPARTURE = 3.0
DEPARTURE_WEIGHT = 2.5


@saved("impute.spline")
@dataclass(frozen=True)
class DifficultySpline:
    """``ends`` has the difficulty of each column's first and last knot: (n_columns, 2)."""

    ends: Floats

    def basis(self, cells: Cells) -> Floats:
        """Of shape (n_cells, N_KNOTS). Each row sums to 1."""
        return np.maximum(1 - np.abs(self._position(cells)[:, None] - np.arange(N_KNOTS)), 0)

    def evaluate(self, table: Floats, cells: Cells) -> Floats:
        """Interpolate a ``table`` of shape (n_columns, N_KNOTS, ...) at each cell."""
        position = self._position(cells)
        below = np.minimum(position.astype(np.int64), N_KNOTS - 2)
        fraction = (position - below).reshape(-1, *[1] * (table.ndim - 2))
        lower = table[cells.column, below]
        upper = table[cells.column, below + 1]
        return (1 - fraction) * lower + fraction * upper

    def _position(self, cells: Cells) -> Floats:
        first, last = self.ends[cells.column].T
        return np.clip((np.log(cells.variance) - first) / (last - first), 0, 1) * (N_KNOTS - 1)


@saved("impute.stacking")
@dataclass(frozen=True)
class StackingWeights:
    """The methods take the `BaseModels.estimates` that the last axes of the arrays follow."""

    spline: DifficultySpline
    #: (n_columns, N_KNOTS, n_estimates)
    weights: Floats
    #: (n_columns, N_KNOTS, n_estimates + 1): of each estimate and then of the stack, or NaN.
    rmse: Floats

    def predict(self, cells: Cells, estimates: Estimates) -> tuple[Floats, Floats]:
        """Each cell's stacked estimate, and the geometric mean of the base models' own stds."""
        weights = self._weights_at(cells, estimates)
        share = weights @ [estimate.variance_share for estimate in estimates]
        model_std = np.sqrt(cells.variance ** (1 - share) * cells.other_variance**share)
        return np.einsum("ne,ne->n", weights, cells.means), model_std

    def _weights_at(self, cells: Cells, estimates: Estimates) -> Floats:
        """Where the data is unlike the training data, weight passes to the reference."""
        weights = self.spline.evaluate(self.weights, cells)
        recalling = [at for at, estimate in enumerate(estimates) if estimate.recalls_training]
        if recalling:
            weights[:, recalling] /= np.maximum(cells.surprisal[:, None] / MAX_SURPRISAL, 1) ** 2
        weights[:, reference_index(estimates)] += 1 - weights.sum(axis=1)
        return weights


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


@saved("impute.meta_model")
@dataclass(frozen=True)
class MetaModel:
    """What validation taught for one kind of inference, smoothing or filtering."""

    stacking: StackingWeights
    errors: ErrorDistribution
    #: The greatest `outage_depth` that validation vouches for.
    validated_depth: float = np.inf
    #: (2, n_columns): the stack's and interpolation's, in gaps like the table's own; or NaN.
    own_gap_rmse: Floats | None = None

    def predict(self, cells: Cells, estimates: Estimates) -> tuple[Floats, Floats]:
        """The stacked estimate of each cell, and the standard deviation of its error.

        Deeper in an outage than validation went, the variance rises towards the mean squared
        error that the reference expects of that estimate.
        """
        mean, model_std = self.stacking.predict(cells, estimates)
        std = self.errors.std(cells, model_std)
        deep = np.flatnonzero(cells.outage_depth > self.validated_depth)
        if not len(deep):
            return mean, std
        departure = mean[deep] - cells.means[deep, reference_index(estimates)]
        reference_std = ROBUST_FIT_FACTOR * np.sqrt(cells.reference_variance[deep])
        departure = np.minimum(np.abs(departure), MAX_DEPARTURE * reference_std)
        expected = reference_std**2 + DEPARTURE_WEIGHT * departure**2
        shortfall = np.maximum(expected - std[deep] ** 2, 0)
        novelty = 1 - (self.validated_depth / cells.outage_depth[deep]) ** 2
        std[deep] = np.sqrt(std[deep] ** 2 + novelty * shortfall)
        return mean, std
