"""The meta-model of stacking: the weights and the error distribution, fitted by validation."""

from dataclasses import dataclass

import numpy as np

from .._runtime.parallel import map_tasks
from .._runtime.progress import stage
from .._saving.records import saved
from .._sequences.gaps import gap_lengths, interpolate
from .._sequences.packed import Packed
from .._typing import Floats
from ._base_models import (
    AnalogSmoother,
    BaseModels,
    Cells,
    Estimates,
    Query,
    SimilarCycles,
    Surroundings,
    reference_index,
)
from ._calibration import ROBUST_FIT_FACTOR, ErrorDistribution
from ._difficulty import GradedCells
from ._normaliser import Normaliser
from ._stacking import StackingWeights
from ._validation import MIN_CELLS, HoldOut, MaskedValidation

#: Validation vouches for outages as deep as this quantile of its own: beyond, it has a gap or two.
DEPTH_QUANTILE = 0.9
#: Estimates part by more of the reference's standard deviations only on data far from the training
#: range, for which the stack widens its intervals anyway.
MAX_DEPARTURE = 3.0
#: It would be 1 if the reference's variance were right, but estimates part where that is too small.
#: With 1, 90% intervals covered 0.81 of 350-step outages in sines of drifting frequency.
DEPARTURE_WEIGHT = 2.5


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

    @classmethod
    def default(
        cls, n_columns: int, estimates: Estimates, n_observed: Floats | float = np.inf
    ) -> "MetaModel":
        """For a table that is too short to validate on, with so many cells in each column."""
        stacking = StackingWeights.default(n_columns, estimates)
        return cls(stacking, ErrorDistribution.default(np.full(n_columns, n_observed)))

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


@stage("weighing the estimates on hidden cells")
def fit_meta_models(
    base: BaseModels, original: Packed, hold_out: HoldOut, normaliser: Normaliser
) -> list[MetaModel]:
    """For smoothing, and for filtering. ``original`` is the table that ``hold_out`` is of."""
    patterns = ["own", "cells", "columns", "rows"]
    smoothing_patterns = patterns
    effort = 1
    analog = base.find(AnalogSmoother)
    if analog is not None and analog.is_stacked:
        # Sparse sensors are where the analog pays. Known noise makes every cell cost the smoother.
        smoothing_patterns = patterns + ["sparse"] * (1 if analog.refined.local is None else 2)
        effort = 3 if base.linear.noise is None else 10
    smoothing = hold_out.mask(smoothing_patterns, effort, base.linear)
    filtering = hold_out.mask(patterns, effort / 2, base.linear)
    surroundings = None
    if base.find(SimilarCycles) is not None:
        filled = _fill_around(original, hold_out, normaliser, base)
        surroundings = Surroundings(filled, np.flatnonzero(hold_out.steps)[smoothing.origin])
    tasks = [
        (base, hold_out, normaliser, smoothing, Query(causal=False, surroundings=surroundings)),
        (base, hold_out, normaliser, filtering, Query(causal=True)),
    ]
    return map_tasks("validation", _fit_meta_model, tasks, local=True)


def _fill_around(
    original: Packed, hold_out: HoldOut, normaliser: Normaliser, base: BaseModels
) -> Packed:
    """The table with its gaps smoothed, and only the usual level at the held-out steps."""
    masked = original.masked(hold_out.steps[:, None])
    scaling = normaliser.estimate(masked, causal=False)
    assert scaling is not None
    kept = np.flatnonzero(~hold_out.steps)
    normalised = np.zeros(original.values.shape)
    normalised[kept] = base.linear.process.smooth(scaling.normalise(masked).at(kept), None).mean
    return original.with_values(scaling.level + scaling.scale * normalised)


def _fit_meta_model(
    base: BaseModels,
    hold_out: HoldOut,
    normaliser: Normaliser,
    validation: MaskedValidation,
    query: Query,
) -> MetaModel:
    causal = query.causal
    n_columns = base.linear.n_columns
    interpolation_errors = interpolate(validation.masked, causal) - validation.truth
    validation, scaling = normaliser.normalise_validation(validation, causal)
    query = query._replace(scaling=scaling, observed_too=False)
    predictions = base.predict(validation.masked, query)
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
    stacking = StackingWeights.learn(
        graded, base.estimates, available, hold_out.intermittent, hold_out.legacy
    )
    if hold_out.legacy:
        stacking = stacking.with_legacy_floor(base.estimates, available)
    mean, model_std = stacking.predict(cells, base.estimates)
    errors = np.abs(mean - graded.truth)
    distribution = ErrorDistribution.learn(graded, errors, model_std, hold_out.relative_change)
    depths = cells.outage_depth[cells.outage_depth > 1]
    validated_depth = float(np.quantile(depths, DEPTH_QUANTILE)) if len(depths) else 1.0
    stack_errors = np.zeros(chosen.shape)
    stack_errors[chosen] = errors
    stack_errors *= 1 if scaling is None else scaling.scale
    own_gap_rmse = _own_gap_rmse(np.array([stack_errors, interpolation_errors]), validation)
    return MetaModel(stacking, distribution, validated_depth, own_gap_rmse)


def _own_gap_rmse(errors: Floats, validation: MaskedValidation) -> Floats:
    """From errors of shape (n_methods, n_steps, n_columns)."""
    own = slice(validation.n_first)
    hidden = validation.hidden[own]
    counts = hidden.sum(axis=0)
    squares = np.sum(np.where(hidden, errors[:, own], 0) ** 2, axis=1)
    return np.sqrt(squares / np.where(counts, counts, np.nan))
