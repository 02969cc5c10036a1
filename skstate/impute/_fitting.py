"""Fit a stack: its base models without some segments, its weights on those, then the rest."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._analog.catalog import CatalogSettings
from .._autoregression.learning import learn_var_process
from .._runtime.progress import stage, task_progress
from .._saving.records import saved
from .._sequences.packed import Packed
from .._typing import Booleans, Floats, Integers
from ._base_models import (
    AnalogSmoother,
    BaseModel,
    BaseModels,
    Interpolation,
    LinearSmoother,
    SimilarCycles,
)
from ._catalog_selection import CatalogSelector, Selection
from ._level_shift import LevelShift
from ._local_statistics import nugget_range, typical_change
from ._meta_model import MetaModel, fit_meta_models
from ._network import learn_correction
from ._normaliser import Normaliser
from ._outliers import spike_limits
from ._panel_selection import select_sequence_scaler
from ._posterior import Denoiser
from ._seasons import SeasonFits, Seasons, SeasonSettings, select_seasons
from ._sequence_scaler import SequenceScaler
from ._stack import Stack
from ._trend_selection import select_trend
from ._validation import HoldOut, make_hold_out

#: An observed cell always keeps a tenth of its own value.
MAX_DENOISING_GAIN = 0.9
NO_SEASONS = SeasonSettings()


@saved("impute.settings")
@dataclass(frozen=True)
class StackSettings:
    """With no ``candidates`` the stack is the linear smoother alone; of several, one is chosen."""

    noise: Floats | None
    lags: Integers | None = None
    candidates: tuple[CatalogSettings, ...] = ()
    max_states: int | str | None = "auto"
    estimate: str = "mean"
    #: The columns that often rest at 0, if any. Their jumps are neither spikes nor outliers.
    intermittent: Booleans | None = None
    seasons: SeasonSettings = NO_SEASONS
    #: True for a model saved by version 0.1. To score its own training rows it learns again without
    #: them, and it keeps its answers only by learning as it did then.
    legacy: bool = True
    #: Whether the sequences are stretches of one, which must not get a level each.
    is_one_series: bool = False


class _Fits(NamedTuple):
    """The base models on all the training data, and without the held-out steps if possible."""

    final: BaseModels
    validation: BaseModels | None

    def adding(self, validated: BaseModel, final: BaseModel, place: int) -> "_Fits":
        """With one more model, of which ``validated`` has not seen the held-out steps."""
        validation = None if self.validation is None else self.validation.adding(validated, place)
        return _Fits(self.final.adding(final, place), validation)

    def with_level(self, level: LevelShift) -> "_Fits":
        """With that in both linear smoothers."""

        def changed(base: BaseModels) -> BaseModels:
            return base.replacing(replace(base.linear, level=level))

        return _Fits(changed(self.final), self.validation and changed(self.validation))


def fit_stack(original: Packed, settings: StackSettings) -> tuple[Stack, Selection | None]:
    """The stack for data in standard units, and which analog catalog was selected."""
    n_columns = original.values.shape[1]
    intermittent = settings.intermittent
    if intermittent is None:
        intermittent = np.zeros(n_columns, bool)
    is_dated = original.time is not None
    if not is_dated:
        original = replace(original, time=original.age.astype(np.float64))
    nugget, max_nugget = nugget_range(original)
    hold_out = make_hold_out(original, settings.noise, max_nugget, intermittent, settings.legacy)
    selection = None
    with task_progress("fit", 4 if settings.candidates else 2, "stages") as advance:
        normaliser, held_out_normaliser, seasons = _fit_normalisers(
            original, settings, hold_out, is_dated
        )
        training = normaliser.normalise(original)
        fits = _fit_linear(training, settings, hold_out)
        trend = None if settings.legacy else select_trend(original, normaliser, fits.final.linear)
        if trend is not None:
            fits = fits.with_level(fits.final.linear.level.ignoring(trend.columns))
        linear = fits.final.linear
        if settings.noise is None:
            fits = _add_cycles(training, normaliser.seasons, fits)
        advance(1)
        if settings.candidates:
            interpolation = Interpolation(n_columns)
            fits = fits.adding(interpolation, interpolation, place=0)
            if networks := learn_correction(original, hold_out, normaliser, seasons, linear):
                validated, final = networks
                fits = fits.adding(validated, final, place=2)
            advance(1)
            fits, selection = _add_analog(
                training, original, held_out_normaliser, settings, hold_out, fits
            )
            advance(1)
        n_observed = training.observed.sum(axis=0)
        smoothing = filtering = MetaModel.default(n_columns, fits.final.estimates, n_observed)
        if fits.validation is not None:
            smoothing, filtering = fit_meta_models(
                fits.validation, original, hold_out, held_out_normaliser
            )
        advance(1)
    if training is not original:
        nugget = nugget_range(training)[0]
    if scaler := normaliser.scaler:
        smoothing = _with_typical_rmse(smoothing, scaler)
        filtering = _with_typical_rmse(filtering, scaler)
    training_range = [np.fmin.reduce(training.values), np.fmax.reduce(training.values)]
    stack = Stack(
        fits.final,
        smoothing,
        filtering,
        _fit_denoiser(nugget, selection),
        np.nan_to_num(training_range),
        stacks_observed=hold_out.added_noise is not None and fits.validation is not None,
        intermittent=settings.intermittent,
        fills_widen_row=False,
        scaler=scaler,
        trend=trend,
        seasons=normaliser.seasons,
    )
    return stack, selection


@stage("looking for seasons")
def _fit_normalisers(
    original: Packed, settings: StackSettings, hold_out: HoldOut, is_dated: bool
) -> tuple[Normaliser, Normaliser, SeasonFits | None]:
    """The final one, one whose seasons have not seen the held-out steps, and those seasons."""
    scaler = None
    if not (settings.legacy or settings.is_one_series):
        scaler = select_sequence_scaler(original, hold_out, settings.noise)
    scaled = Normaliser(scaler).normalise(original)
    seasons = select_seasons(scaled, settings.seasons, is_dated, has_scales=settings.noise is None)
    if seasons is None:
        return Normaliser(scaler), Normaliser(scaler), None
    held_out_seasons = seasons.refit(scaled.masked(hold_out.steps[:, None]))
    return Normaliser(scaler, seasons.final), Normaliser(scaler, held_out_seasons), seasons


def _with_typical_rmse(meta: MetaModel, scaler: SequenceScaler) -> MetaModel:
    """The errors that ``validation_`` shows are those of a typical sequence."""
    rmse = meta.stacking.rmse * scaler.typical_scale[:, None, None]
    return replace(meta, stacking=replace(meta.stacking, rmse=rmse))


@stage("fitting the linear smoother")
def _fit_linear(training: Packed, settings: StackSettings, hold_out: HoldOut) -> _Fits:
    process, validation_process = learn_var_process(
        training,
        hold_out.training_noise,
        settings.lags,
        hold_out.steps,
        hold_out.intermittent,
        hold_out.legacy,
        hold_out.piecewise,
    )
    linear = LinearSmoother(process, settings.noise, LevelShift.learn(training))
    limits = spike_limits(training, hold_out.intermittent)
    final = BaseModels((linear,), limits, typical_change(training), not settings.legacy)
    if not hold_out.usable:
        return _Fits(final, None)
    return _Fits(final, final.replacing(replace(linear, process=validation_process)))


def _add_cycles(training: Packed, seasons: Seasons | None, fits: _Fits) -> _Fits:
    """Of the shortest season, where they may pay and validation can tell."""
    if seasons is None or fits.validation is None:
        return fits
    period = seasons.periods[0].steps
    if not SimilarCycles.suits(training, period):
        return fits
    validated, final = (
        SimilarCycles(period, base.linear) for base in (fits.validation, fits.final)
    )
    return fits.adding(validated, final, len(fits.final.models))


@stage("searching for analogs")
def _add_analog(
    training: Packed,
    original: Packed,
    normaliser: Normaliser,
    settings: StackSettings,
    hold_out: HoldOut,
    fits: _Fits,
) -> tuple[_Fits, Selection]:
    """The analog model comes last."""
    selector = CatalogSelector(
        training,
        original,
        fits.final.linear,
        hold_out.training_noise,
        settings.candidates,
        settings.max_states,
        settings.estimate,
        settings.legacy,
    )
    selection = Selection(settings.candidates[0], {})
    if fits.validation is not None:
        selection = selector.select(hold_out, normaliser, fits.validation.linear)
    place = len(fits.final.models)
    final = fits.final.adding(AnalogSmoother(selector.refit(selection), selection.helps), place)
    if fits.validation is None or selection.refined is None:
        return _Fits(final, None), selection
    analog = AnalogSmoother(selection.refined, selection.helps)
    return _Fits(final, fits.validation.adding(analog, place)), selection


def _fit_denoiser(nugget: Floats, selection: Selection | None) -> Denoiser:
    """The linear smoother alone takes observed cells as true."""
    gain = np.zeros(len(nugget))
    if selection is None:
        return Denoiser(gain, np.zeros(len(nugget)))
    if selection.residual_mse is not None:
        gain = np.minimum(nugget / (selection.residual_mse + 1e-30), MAX_DENOISING_GAIN)
    return Denoiser(gain, nugget * (1 - gain))
