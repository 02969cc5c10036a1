"""Model selection for the analog base model: its catalog and its refinements, by validation."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from .._analog.catalog import (
    Catalog,
    CatalogSettings,
    build_catalog,
    decorrelation_time,
    delay_embed,
    find_states,
)
from .._analog.completion import count_analogs, excluded_state_ranges, usable_steps
from .._analog.local_dynamics import LocalDynamics
from .._analog.matcher import TrainingMatcher
from .._analog.refined_model import (
    FINE_FORECAST_MSE,
    ROUGH_FORECAST_MSE,
    ROUGH_MAX_STATES,
    AnalogEstimates,
    RefinedAnalog,
)
from .._analog.training_matches import cells_in_training
from .._autoregression.lags import max_candidate_lag
from .._autoregression.learning import learn_var_process
from .._runtime.parallel import map_tasks
from .._sequences.packed import Packed, sample_segments
from .._typing import Booleans, Floats
from ._analog_contest import AnalogContest
from ._base_models import LinearSmoother
from ._normaliser import Normaliser
from ._validation import HoldOut

#: A candidate needs this many transitions outside the held-out segments.
MIN_TRANSITIONS = 5
#: Validation gaps are few, so a later candidate must beat the first by this factor.
CANDIDATE_MARGIN = 1.02
#: The analog is stacked only if it wins an `AnalogContest`. That is first tried with one candidate,
#: the nearest to a state of so many numbers, on so many rows of each pattern of gaps.
SCREENING_WIDTH = 6
SCREENING_ROWS = 600
#: A catalog whose forecast error is a smaller part of the variance than the first passes that trial
#: regardless, since its refinements may yet win. With less than the second, it is always stacked.
RECURRENT_FORECAST_MSE = 0.1
DENSE_FORECAST_MSE = 0.02
#: One that is not stacked only denoises and gives densities, for which so many states will do.
MAX_UNSTACKED_STATES = 5000
#: Local dynamics need states of at most so many numbers, and so many well-known transitions.
MAX_LOCAL_WIDTH = 12
MIN_LOCAL_TRANSITIONS = 200
#: They are slow, so they must bring the error down to this fraction.
LOCAL_MARGIN = 0.97
#: The lags of the autoregression of the data around the analog estimate.
RESIDUAL_LAGS = np.array([1, 2, 3, 5, 10, 20])
#: It is validated on the rows that it was fitted to, so it needs this many for each column.
RESIDUAL_ROWS_PER_COLUMN = 15


class Selection(NamedTuple):
    """The ``settings`` that were selected, and the validation error of each candidate.

    ``refined`` has not seen the held-out segments, and misses their observed cells by
    ``residual_mse``, of shape (n_columns,). Both are None if nothing could be validated.
    """

    settings: CatalogSettings
    errors: dict[CatalogSettings, float]
    refined: RefinedAnalog | None = None
    residual_mse: Floats | None = None
    #: Whether it lowered the error of the other estimates.
    helps: bool = True


class CatalogSelector:
    """Builds catalogs of the training data, whose gaps the linear smoother fills.

    ``original`` is ``training`` before its sequences were normalised. Rows are recognised by it,
    since their normalised values depend on the rows around them.
    """

    def __init__(
        self,
        training: Packed,
        original: Packed,
        linear: LinearSmoother,
        training_noise: Floats | None,
        candidates: tuple[CatalogSettings, ...],
        max_states: int | str | None,
        estimate: str,
        legacy: bool,
    ) -> None:
        self.legacy = legacy
        self.steps = sample_segments(training, _max_catalog_size(training, candidates[0]))
        self.training = training.at(self.steps)
        self.original = original.at(self.steps)
        self.candidates = candidates
        self.noise_variance = 0.0 if training_noise is None else training_noise.diagonal()
        self.noise = linear.noise
        self.max_states = max_states
        self.estimate = estimate
        smoothed = linear.process.smooth(self.training, training_noise, "variance")
        assert smoothed.covariance is not None
        self.filled = self.training.with_values(smoothed.mean)
        self.fill_variance = smoothed.covariance

    def select(
        self, hold_out: HoldOut, normaliser: Normaliser, linear: LinearSmoother
    ) -> Selection:
        """The candidate that adds most to the linear estimate, with the refinements that help.

        ``normaliser`` and ``linear`` have not seen the held-out steps.
        """
        excluded = self._excluded_steps(hold_out.segments, hold_out.steps)
        candidates = [each for each in self.candidates if self._is_feasible(each, excluded)]
        screening = AnalogContest.of(hold_out, normaliser, linear, SCREENING_ROWS)
        if not candidates or not screening.validation.hidden.any():
            return Selection(self.candidates[0], {})
        segments = normaliser.normalise(hold_out.segments)
        n_columns = segments.values.shape[1]
        first = min(candidates, key=lambda c: abs(n_columns * (c.n_lags + 1) - SCREENING_WIDTH))
        refined = self._refine(self._build(first, excluded))
        estimates = refined.estimates(screening.validation.masked, False)
        if not self._is_promising(refined, estimates.state, screening, RECURRENT_FORECAST_MSE):
            sample = segments.at(sample_segments(segments, SCREENING_ROWS, count=3))
            residual_mse = _mean_squares(_residuals(refined, sample))
            errors = {first: screening.error(estimates.state)}
            return Selection(first, errors, refined, residual_mse, helps=False)
        contest = AnalogContest.of(hold_out, normaliser, linear)
        if self._is_rough(refined.catalog):  # no setting then finds better analogs than another
            candidates = [first]
        masked = contest.validation.masked
        tasks = [
            (each, excluded, masked, refined if each == first else None) for each in candidates
        ]
        results = map_tasks("candidates", self._validate, tasks, local=True)
        return self._select(candidates, results, excluded, contest, segments)

    def _select(
        self,
        candidates: list[CatalogSettings],
        results: list[tuple[RefinedAnalog, AnalogEstimates]],
        excluded: Booleans,
        contest: AnalogContest,
        segments: Packed,
    ) -> Selection:
        validation = contest.validation
        errors = [contest.error(estimates.state) for _, estimates in results]
        best = int(np.argmin([errors[0], *(error * CANDIDATE_MARGIN for error in errors[1:])]))
        refined, estimates = results[best]
        refined, residual_mse = _fit_residuals(refined, estimates.surprisal, segments, self.legacy)
        start = estimates.state, estimates.variance
        emission_variance = refined.emission_cov.diagonal().copy()
        for n_lags in _local_lags(refined.catalog, candidates):
            local = self._fit_local(n_lags, excluded, refined.catalog)
            if local is None:
                continue
            estimate = local.estimate(validation.masked, start, emission_variance, self.noise)
            if contest.error(estimate) < LOCAL_MARGIN * errors[best]:
                refined = replace(refined, local=local)
                break
        by_candidate = dict(zip(candidates, errors, strict=True))
        helps = refined.local is not None or self._is_promising(refined, estimates.state, contest)
        if not helps and refined.residual is not None:
            corrected = refined.correct(validation.masked, estimates.state)
            helps = self._is_promising(refined, corrected, contest)
        return Selection(candidates[best], by_candidate, refined, residual_mse, helps)

    def _is_promising(
        self,
        refined: RefinedAnalog,
        estimate: Floats,
        contest: AnalogContest,
        max_forecast_mse: float = DENSE_FORECAST_MSE,
    ) -> bool:
        variance = self.filled.values.var(axis=0).mean()
        is_dense = bool(refined.catalog.forecast_mse.mean() < max_forecast_mse * variance)
        return is_dense or self.legacy or contest.is_won_by(estimate)

    def refit(self, selection: Selection) -> RefinedAnalog:
        """The selected model on all the training data."""
        nothing = np.zeros(len(self.training), bool)
        spared = nothing
        if not selection.helps:
            spared = ~nothing
            spared[sample_segments(self.training, MAX_UNSTACKED_STATES)] = False
            spared = spared if self._is_feasible(selection.settings, spared) else nothing
        catalog = self._build(selection.settings, spared)
        margin = selection.settings.n_lags + decorrelation_time(self.filled)
        matcher = TrainingMatcher.learn(
            self.original, excluded_state_ranges(self.training, catalog, margin)
        )
        refined = replace(self._refine(catalog), matcher=matcher)
        validated = selection.refined
        if validated is None:
            return refined
        if validated.local is not None:
            local = self._fit_local(validated.local.n_lags, nothing, catalog)
            refined = replace(refined, local=local or validated.local)
        return replace(
            refined,
            residual=validated.residual,
            mean_surprisal=validated.mean_surprisal,
            coarse_max_states=validated.coarse_max_states,
        )

    def _usable_steps(self, n_lags: int, excluded: Booleans) -> Booleans:
        return usable_steps(self.training, n_lags) & ~excluded

    def _excluded_steps(self, segments: Packed, held_out: Booleans) -> Booleans:
        """The held-out steps, their copies in other sequences, and the rows just beside them.

        Those would be better analogs than new data ever finds.
        """
        margin = min(len(segments) // 36, int(segments.lengths.max()) // 6)
        excluded = maximum_filter1d(held_out, 2 * margin + 1)[self.steps]
        if len(self.training.lengths) > 1:
            excluded |= cells_in_training(segments, segments.observed, self.original).any(axis=1)
        return excluded

    def _is_feasible(self, settings: CatalogSettings, excluded: Booleans) -> bool:
        usable = self._usable_steps(settings.n_lags, excluded)
        if count_analogs(self.filled, usable, settings.n_lags) < MIN_TRANSITIONS:
            return False
        return len(self.steps) <= _max_catalog_size(self.training, settings)

    def _build(self, settings: CatalogSettings, excluded: Booleans) -> Catalog:
        usable = self._usable_steps(settings.n_lags, excluded)
        catalog = build_catalog(self.filled, self.fill_variance, usable, settings)
        return replace(catalog, trajectory_ends=None) if self.legacy else catalog

    def _is_rough(self, catalog: Catalog) -> bool:
        return not self.legacy and bool(catalog.forecast_mse.mean() > ROUGH_FORECAST_MSE)

    def _refine(self, catalog: Catalog) -> RefinedAnalog:
        refined = RefinedAnalog(
            catalog, self.noise, max_states=self.max_states, estimate=self.estimate
        )
        if self._is_rough(catalog):
            return replace(refined, coarse_max_states=ROUGH_MAX_STATES)
        return refined

    def _validate(
        self,
        settings: CatalogSettings,
        excluded: Booleans,
        masked: Packed,
        built: RefinedAnalog | None,
    ) -> tuple[RefinedAnalog, AnalogEstimates]:
        refined = built or self._refine(self._build(settings, excluded))
        return refined, refined.estimates(masked, False)

    def _fit_local(self, n_lags: int, excluded: Booleans, catalog: Catalog) -> LocalDynamics | None:
        """From well-known transitions only: a fill across a long gap has the wrong dynamics."""
        max_variance = 4 * catalog.forecast_mse + self.noise_variance
        well_known = (self.fill_variance <= max_variance).all(axis=1)
        usable = self._usable_steps(n_lags, excluded) & well_known
        origin, successor = find_states(self.filled, usable, n_lags)
        origin = origin[successor >= 0]
        width = len(catalog.forecast_mse) * (n_lags + 1)
        if len(origin) < MIN_LOCAL_TRANSITIONS or width > MAX_LOCAL_WIDTH:
            return None
        delays = delay_embed(self.filled, origin, n_lags)
        local = LocalDynamics.learn(delays, self.filled.values[origin + 1], catalog.forecast_mse)
        return replace(local, n_draws=0) if self.legacy else local


def _max_catalog_size(training: Packed, settings: CatalogSettings) -> int:
    """Past a few dimensions, finding neighbours takes time that grows as the square of the size."""
    width = training.values.shape[1] * (1 + settings.n_lags)
    return 10**6 if width <= 5 else max(5000, int(np.sqrt(2e10 / width)))


def _local_lags(catalog: Catalog, candidates: list[CatalogSettings]) -> list[int]:
    """The two fewest, if the catalog is dense beside the error that is to be removed."""
    if catalog.forecast_mse.mean() < 2 * FINE_FORECAST_MSE:
        return sorted({each.n_lags for each in candidates})[:2]
    return []


def _fit_residuals(
    refined: RefinedAnalog, surprisal: Floats, segments: Packed, legacy: bool
) -> tuple[RefinedAnalog, Floats]:
    """Learn how unseen rows depart from the analog estimate, and give their mean squares too."""
    if not np.isnan(surprisal).all():
        refined = replace(refined, mean_surprisal=float(np.nanmean(surprisal)) + 0.1)
    residuals = _residuals(refined, segments)
    min_rows = RESIDUAL_ROWS_PER_COLUMN * segments.values.shape[1]
    if segments.lengths.max() > 2 and len(segments) >= min_rows:
        lags = RESIDUAL_LAGS[max_candidate_lag(residuals, legacy) >= RESIDUAL_LAGS]
        refined = replace(
            refined, residual=learn_var_process(residuals, None, lags, legacy=legacy)[0]
        )
    return refined, _mean_squares(residuals)


def _residuals(refined: RefinedAnalog, segments: Packed) -> Packed:
    return segments.with_values(segments.values - refined.estimates(segments, False).state)


def _mean_squares(packed: Packed) -> Floats:
    return np.nansum(packed.values**2, axis=0) / np.maximum(packed.observed.sum(axis=0), 1)
