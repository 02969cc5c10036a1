"""Fit a stack: its base models without some segments, its weights on those, then the rest."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._analog.catalog import CatalogSettings
from .._autoregression.learning import learn_var_process
from .._runtime.parallel import map_tasks
from .._runtime.progress import task_progress
from .._saving.records import saved
from .._sequences.gaps import gap_lengths
from .._sequences.packed import Packed
from .._typing import Booleans, Floats, Integers
from ._base_models import AnalogSmoother, BaseModels, Interpolation, LinearSmoother, Query
from ._calibration import ErrorDistribution
from ._catalog_selection import CatalogSelector, Selection
from ._difficulty import GradedCells
from ._level_shift import LevelShift
from ._local_statistics import nugget_range, typical_change
from ._outliers import spike_limits
from ._stack import Denoiser, MetaModel, Stack
from ._stacking import StackingWeights
from ._validation import MaskedValidation, held_out_steps, mask_segments

#: Nothing is learnt from fewer validation cells than this.
MIN_CELLS = 10
#: Training data counts as noise-free if it has less than this fraction of the given noise.
CLEAN_FRACTION = 0.5
#: An observed cell always keeps a tenth of its own value.
MAX_DENOISING_GAIN = 0.9


@saved("impute.settings")
@dataclass(frozen=True)
class StackSettings:
    """With no ``candidates`` the stack is the linear smoother alone; of several, one is chosen."""

    noise: Floats | None
    lags: Integers | None = None
    candidates: tuple[CatalogSettings, ...] = ()
    max_states: int | str | None = "auto"
    estimate: str = "mean"


class _HoldOut(NamedTuple):
    """The ``steps`` of the training data that are held out, and those as ``segments``."""

    steps: Booleans
    segments: Packed
    #: The sensors' noise, as the training data has it or else as validation must add it.
    training_noise: Floats | None
    added_noise: Floats | None

    @property
    def usable(self) -> bool:
        return bool(self.segments.observed.sum() >= MIN_CELLS)

    def mask(self, patterns: list[str], effort: float, linear: LinearSmoother) -> MaskedValidation:
        max_lag = int(linear.process.lags[-1])
        return mask_segments(
            self.segments, patterns, effort, max_lag, linear.noise, self.added_noise
        )


class _Fits(NamedTuple):
    """The base models on all the training data, and without the held-out steps if possible."""

    final: BaseModels
    validation: BaseModels | None


def fit_stack(training: Packed, settings: StackSettings) -> tuple[Stack, Selection | None]:
    """The stack for data in standard units, and which analog catalog was selected."""
    n_columns = training.values.shape[1]
    nugget, max_nugget = nugget_range(training)
    hold_out = _hold_out(training, settings.noise, max_nugget)
    selection = None
    with task_progress("fit", 3 if settings.candidates else 2, "stages") as advance:
        fits = _fit_linear(training, settings, hold_out)
        advance(1)
        if settings.candidates:
            fits, selection = _add_analog(training, settings, hold_out, fits)
            advance(1)
        smoothing = filtering = MetaModel.default(n_columns, fits.final.estimates)
        if fits.validation is not None:
            smoothing, filtering = _fit_meta_models(fits.validation, hold_out)
        advance(1)
    training_range = [np.fmin.reduce(training.values), np.fmax.reduce(training.values)]
    stack = Stack(
        fits.final,
        smoothing,
        filtering,
        _fit_denoiser(nugget, selection),
        np.nan_to_num(training_range),
        stacks_observed=hold_out.added_noise is not None and fits.validation is not None,
    )
    return stack, selection


def _hold_out(training: Packed, noise: Floats | None, max_nugget: Floats) -> _HoldOut:
    steps = held_out_steps(training)
    is_held_out = np.zeros(len(training), bool)
    is_held_out[steps] = True
    # A catalog is often cleaner than the sensors that it will serve.
    if noise is not None and np.mean(max_nugget / noise.diagonal()) < CLEAN_FRACTION:
        return _HoldOut(is_held_out, training.at(steps), training_noise=None, added_noise=noise)
    return _HoldOut(is_held_out, training.at(steps), training_noise=noise, added_noise=None)


def _fit_linear(training: Packed, settings: StackSettings, hold_out: _HoldOut) -> _Fits:
    process, validation_process = learn_var_process(
        training, hold_out.training_noise, settings.lags, hold_out.steps
    )
    linear = LinearSmoother(process, settings.noise, LevelShift.learn(training))
    final = BaseModels((linear,), spike_limits(training), typical_change(training))
    if not hold_out.usable:
        return _Fits(final, None)
    return _Fits(final, final.replacing(replace(linear, process=validation_process)))


def _add_analog(
    training: Packed, settings: StackSettings, hold_out: _HoldOut, fits: _Fits
) -> tuple[_Fits, Selection]:
    """Put interpolation and the analog model on either side of the linear smoother."""
    selector = CatalogSelector(
        training,
        fits.final.linear,
        hold_out.training_noise,
        settings.candidates,
        settings.max_states,
        settings.estimate,
    )
    selection = Selection(settings.candidates[0], {})
    if fits.validation is not None:
        linear = fits.validation.linear
        validation = hold_out.mask(["rows", "columns", "sparse"], 3, linear)
        selection = selector.select(hold_out.segments, hold_out.steps, linear, validation)

    def with_analog(base: BaseModels, analog: AnalogSmoother) -> BaseModels:
        return replace(base, models=(Interpolation(base.linear.n_columns), *base.models, analog))

    final = with_analog(fits.final, AnalogSmoother(selector.refit(selection)))
    if fits.validation is None or selection.refined is None:
        return _Fits(final, None), selection
    return _Fits(final, with_analog(fits.validation, AnalogSmoother(selection.refined))), selection


def _fit_meta_models(base: BaseModels, hold_out: _HoldOut) -> list[MetaModel]:
    """For smoothing, and for filtering."""
    patterns = ["own", "cells", "columns", "rows"]
    smoothing_patterns = patterns
    effort = 1
    if analog := base.find(AnalogSmoother):
        # Sparse sensors are where the analog pays. Known noise makes every cell cost the smoother.
        smoothing_patterns = patterns + ["sparse"] * (1 if analog.refined.local is None else 2)
        effort = 3 if base.linear.noise is None else 10
    observed_too = hold_out.added_noise is not None
    tasks = [
        (base, hold_out.mask(smoothing_patterns, effort, base.linear), False, observed_too),
        (base, hold_out.mask(patterns, effort / 2, base.linear), True, observed_too),
    ]
    return map_tasks("validation", _fit_meta_model, tasks, local=True)


def _fit_meta_model(
    base: BaseModels, validation: MaskedValidation, causal: bool, observed_too: bool
) -> MetaModel:
    """With ``observed_too``, the truth of the observed cells is known: their noise was added."""
    n_columns = base.linear.n_columns
    predictions = base.predict(validation.masked, Query(causal))
    chosen = validation.hidden | (validation.masked.observed & observed_too)
    if chosen.sum() < MIN_CELLS:
        return MetaModel.default(n_columns, base.estimates)
    cells = predictions.cells(chosen, causal)
    gap_length = gap_lengths(validation.hidden, validation.masked.bounds)[chosen]
    graded = GradedCells.of(cells, validation.truth[chosen], gap_length, n_columns)
    available = np.array([estimate.name in predictions.means for estimate in base.estimates])
    stacking = StackingWeights.learn(graded, base.estimates, available)
    errors = np.abs(stacking.predict(cells, base.estimates) - graded.truth)
    model_std = stacking.model_std(cells, base.estimates)
    return MetaModel(stacking, ErrorDistribution.learn(graded, errors, model_std))


def _fit_denoiser(nugget: Floats, selection: Selection | None) -> Denoiser:
    """The linear smoother alone takes observed cells as true."""
    gain = np.zeros(len(nugget))
    if selection is None:
        return Denoiser(gain, np.zeros(len(nugget)))
    if selection.residual_mse is not None:
        gain = np.minimum(nugget / (selection.residual_mse + 1e-30), MAX_DENOISING_GAIN)
    return Denoiser(gain, nugget * (1 - gain))
