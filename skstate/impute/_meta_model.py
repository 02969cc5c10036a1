"""The meta-model of stacking: the weights and the error distribution, fitted by validation."""

from dataclasses import dataclass

import numpy as np

from .._runtime.parallel import map_tasks
from .._saving.records import saved
from .._sequences.gaps import gap_lengths
from .._typing import Floats
from ._base_models import AnalogSmoother, BaseModels, Query
from ._calibration import ErrorDistribution
from ._difficulty import GradedCells
from ._stacking import Estimates, StackingWeights
from ._validation import MIN_CELLS, HoldOut, MaskedValidation


@saved("impute.meta_model")
@dataclass(frozen=True)
class MetaModel:
    """What validation taught for one kind of inference, smoothing or filtering."""

    stacking: StackingWeights
    errors: ErrorDistribution

    @classmethod
    def default(
        cls, n_columns: int, estimates: Estimates, n_observed: Floats | float = np.inf
    ) -> "MetaModel":
        """For a table that is too short to validate on, with so many cells in each column."""
        stacking = StackingWeights.default(n_columns, estimates)
        return cls(stacking, ErrorDistribution.default(np.full(n_columns, n_observed)))


def fit_meta_models(base: BaseModels, hold_out: HoldOut) -> list[MetaModel]:
    """For smoothing, and for filtering."""
    patterns = ["own", "cells", "columns", "rows"]
    smoothing_patterns = patterns
    effort = 1
    if analog := base.find(AnalogSmoother):
        # Sparse sensors are where the analog pays. Known noise makes every cell cost the smoother.
        smoothing_patterns = patterns + ["sparse"] * (1 if analog.refined.local is None else 2)
        effort = 3 if base.linear.noise is None else 10
    tasks = [
        (base, hold_out, hold_out.mask(smoothing_patterns, effort, base.linear), False),
        (base, hold_out, hold_out.mask(patterns, effort / 2, base.linear), True),
    ]
    return map_tasks("validation", _fit_meta_model, tasks, local=True)


def _fit_meta_model(
    base: BaseModels, hold_out: HoldOut, validation: MaskedValidation, causal: bool
) -> MetaModel:
    n_columns = base.linear.n_columns
    predictions = base.predict(validation.masked, Query(causal))
    # The truth of the observed cells is known too, if their noise was added.
    observed_too = hold_out.added_noise is not None
    chosen = validation.hidden | (validation.masked.observed & observed_too)
    if chosen.sum() < MIN_CELLS:
        return MetaModel.default(n_columns, base.estimates)
    cells = predictions.cells(chosen, causal)
    gap_length = gap_lengths(validation.hidden, validation.masked.bounds)[chosen]
    origin = validation.origin[np.nonzero(chosen)[0]]
    graded = GradedCells.of(cells, validation.truth[chosen], gap_length, origin, hold_out.sparse)
    available = np.array([estimate.name in predictions.means for estimate in base.estimates])
    stacking = StackingWeights.learn(graded, base.estimates, available)
    errors = np.abs(stacking.predict(cells, base.estimates) - graded.truth)
    model_std = stacking.model_std(cells, base.estimates)
    distribution = ErrorDistribution.learn(graded, errors, model_std, hold_out.relative_change)
    return MetaModel(stacking, distribution)
