"""Stacking: convex weights on the base estimates, by column and difficulty of the gap."""

from dataclasses import dataclass, replace

import numpy as np

from .._saving.records import saved
from .._typing import Booleans, Floats
from ._base_models import Cells, Estimates, reference_index
from ._difficulty import N_KNOTS, DifficultySpline, GradedCells
from ._stacking_fit import fit_weights

#: Estimates that recall training rows lose weight where the local surprisal exceeds this.
MAX_SURPRISAL = 1.5


@saved("impute.stacking")
@dataclass(frozen=True)
class StackingWeights:
    """The methods take the `BaseModels.estimates` that the last axes of the arrays follow."""

    spline: DifficultySpline
    #: (n_columns, N_KNOTS, n_estimates)
    weights: Floats
    #: (n_columns, N_KNOTS, n_estimates + 1): of each estimate and then of the stack, or NaN.
    rmse: Floats

    @classmethod
    def default(cls, n_columns: int, estimates: Estimates) -> "StackingWeights":
        """The prior weights, for a table that is too short to validate on."""
        weights = np.array([estimate.prior_weight for estimate in estimates])
        weights[reference_index(estimates)] = 1 - weights.sum()
        return cls(
            DifficultySpline.default(n_columns),
            np.tile(weights, (n_columns, N_KNOTS, 1)),
            np.full((n_columns, N_KNOTS, len(estimates) + 1), np.nan),
        )

    @classmethod
    def learn(
        cls,
        graded: GradedCells,
        estimates: Estimates,
        available: Booleans,
        squared: Booleans,
        legacy: bool,
    ) -> "StackingWeights":
        """Only the ``available`` estimates get weight. The ``squared`` columns get a squared loss.

        A robust loss would fit the median of a column that is mostly 0, and so bias its mean.
        """
        stacking = replace(cls.default(len(graded.by_column), estimates), spline=graded.spline)
        errors = graded.cells.means - graded.truth[:, None]
        if available.sum() > 1:
            weights = fit_weights(graded, errors, estimates, available, squared, legacy)
            stacking = replace(stacking, weights=weights)
        stacked_errors = stacking.predict(graded.cells, estimates)[0] - graded.truth
        squares = np.column_stack([np.where(available, errors, np.nan), stacked_errors]) ** 2
        basis = graded.basis
        with np.errstate(invalid="ignore"):  # a knot that no cell of the column is near
            mse = [
                basis[own].T @ squares[own] / basis[own].sum(axis=0)[:, None]
                for own in graded.by_column
            ]
        return replace(stacking, rmse=np.sqrt(np.array(mse)))

    def with_legacy_floor(self, estimates: Estimates, available: Booleans) -> "StackingWeights":
        """Version 0.1 kept a little of the analog in every fill; see `StackSettings`."""
        names = [estimate.name for estimate in estimates]
        for name, floor in [("joined", 0.02), ("analog", 0.005)]:
            if name in names and available[names.index(name)]:
                weights = (1 - floor) * self.weights + floor * (np.array(names) == name)
                return replace(self, weights=weights)
        return self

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
