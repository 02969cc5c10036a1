"""The analog side of a blend: choose its catalog and refinements on trials, then build them."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from .._analog.catalog import (
    Catalog,
    CatalogSettings,
    build_catalog,
    embed,
    find_states,
    memory_span,
)
from .._analog.completion import count_pairs, own_states, usable_steps
from .._analog.local import LocalDynamics
from .._analog.matcher import TrainingMatcher
from .._analog.refinement import FINE, AnalogEstimates, RefinedAnalog
from .._analog.training_matches import cells_in_training
from .._autoregression.lags import longest_lag
from .._autoregression.learning import learn_var_process
from .._runtime.parallel import map_tasks
from .._sequences.packed import Packed, sample_segments
from .._typing import Booleans, Floats
from ._blend import Sources
from ._trials import Trials

#: Local dynamics are tried on states of at most this many numbers.
WIDEST_LOCAL = 12
RESIDUAL_LAGS = np.array([1, 2, 3, 5, 10, 20])


class Choice(NamedTuple):
    """``errors`` has the validation error of each recipe that was tried.

    ``refinement`` has not seen the stretches set aside, and misses their observed cells by the mean
    squares ``misfit``. Both are None if nothing could be tried.
    """

    recipe: CatalogSettings
    errors: dict[CatalogSettings, float]
    refinement: RefinedAnalog | None = None
    misfit: Floats | None = None


def _most_states(training: Packed, recipe: CatalogSettings) -> int:
    """Past a few dimensions, finding neighbours takes time that grows as the square of the size."""
    width = training.values.shape[1] * (1 + recipe.n_lags)
    return 10**6 if width <= 5 else max(5000, int(np.sqrt(2e10 / width)))


class CatalogMaker:
    """Catalogs of the training data, whose gaps the linear smoother fills."""

    def __init__(
        self,
        training: Packed,
        sources: Sources,
        own_noise: Floats | None,
        recipes: tuple[CatalogSettings, ...],
        max_states: int | str | None,
        estimate: str,
    ) -> None:
        self.steps = sample_segments(training, _most_states(training, recipes[0]))
        self.training, self.recipes = training.at(self.steps), recipes
        self._refinement = partial(
            RefinedAnalog, noise=sources.noise, max_states=max_states, estimate=estimate
        )
        mean, doubt, _ = sources.process.smooth(self.training, own_noise, "variance")
        assert doubt is not None
        self.filled, self.doubt = self.training.with_values(mean), doubt
        self.noise_level = 0.0 if own_noise is None else own_noise.diagonal()

    def _usable(self, n_lags: int, barred: Booleans | bool = False) -> Booleans:
        return usable_steps(self.training, n_lags) & ~np.asarray(barred)

    def _build(self, recipe: CatalogSettings, usable: Booleans) -> Catalog:
        return build_catalog(self.filled, self.doubt, usable, recipe)

    def _local(
        self, n_lags: int, barred: Booleans | bool, catalog: Catalog
    ) -> LocalDynamics | None:
        """From the pairs that are well known: a guess across a long gap has the wrong dynamics."""
        sure = (self.doubt <= 4 * catalog.forecast_mse + self.noise_level).all(axis=1)
        origin, successor = find_states(self.filled, self._usable(n_lags, barred) & sure, n_lags)
        origin = origin[successor >= 0]
        if len(origin) < 200 or len(catalog.forecast_mse) * (n_lags + 1) > WIDEST_LOCAL:
            return None
        delays = embed(self.filled, origin, n_lags)
        return LocalDynamics.learn(delays, self.filled.values[origin + 1], catalog.forecast_mse)

    def _barred(self, stretches: Packed, aside: Booleans) -> Booleans:
        # The rows just beside a stretch would be better analogs than new data ever finds.
        margin = min(len(stretches) // 36, int(stretches.lengths.max()) // 6)
        barred = maximum_filter1d(aside, 2 * margin + 1)[self.steps]
        if len(self.training.lengths) > 1:
            barred |= cells_in_training(stretches, stretches.observed, self.training).any(axis=1)
        return barred

    def _try(
        self, recipe: CatalogSettings, barred: Booleans, seen: Packed
    ) -> tuple[RefinedAnalog, AnalogEstimates]:
        refinement = self._refinement(self._build(recipe, self._usable(recipe.n_lags, barred)))
        return refinement, refinement.estimates(seen, False)

    def choose(
        self, stretches: Packed, aside: Booleans, sources: Sources, trials: Trials
    ) -> Choice:
        """The recipe that adds most to the linear estimate."""
        barred = self._barred(stretches, aside)
        recipes = [
            r
            for r in self.recipes
            if count_pairs(self.filled, self._usable(r.n_lags, barred), r.n_lags) >= 5
            and len(self.steps) <= _most_states(self.training, r)
        ]
        if not recipes or not trials.hidden.any():
            return Choice(self.recipes[0], {})
        error = partial(_error, trials, sources.process.smooth(trials.seen, sources.noise).mean)
        tasks = [(recipe, barred, trials.seen) for recipe in recipes]
        tried = dict(
            zip(recipes, map_tasks("candidates", self._try, tasks, local=True), strict=True)
        )
        errors = {recipe: error(estimates.state) for recipe, (_, estimates) in tried.items()}
        # The trials are few, so the first recipe yields only to a clear gain.
        recipe = min(errors, key=lambda each: errors[each] * (1 if each == recipes[0] else 1.02))
        refinement, estimates = tried[recipe]
        refinement, misfit = _joined(refinement, estimates.surprisal, stretches)
        # Local dynamics need a catalog that is dense beside the error to be removed.
        dense, width = (
            refinement.catalog.forecast_mse.mean() < 2 * FINE,
            refinement.emission_cov.diagonal().copy(),
        )
        for n_lags in sorted({each.n_lags for each in recipes})[: 2 * int(dense)]:
            local = self._local(n_lags, barred, refinement.catalog)
            if (
                local
                and error(local.estimate(trials.seen, estimates[:2], width, sources.noise))
                < 0.97 * errors[recipe]
            ):
                return Choice(recipe, errors, replace(refinement, local=local), misfit)
        return Choice(recipe, errors, refinement, misfit)

    def finish(self, recipe: CatalogSettings, tried: RefinedAnalog | None) -> RefinedAnalog:
        """The refinement on all the training data."""
        usable = self._usable(recipe.n_lags)
        catalog = self._build(recipe, usable)
        barred = own_states(self.training, catalog, recipe.n_lags + memory_span(self.filled))
        refinement = replace(
            self._refinement(catalog), matcher=TrainingMatcher.learn(self.training, barred)
        )
        if tried is None:
            return refinement
        if tried.local is not None:
            local = self._local(tried.local.n_lags, False, catalog)
            refinement = replace(refinement, local=local or tried.local)
        return replace(refinement, residual=tried.residual, mean_surprisal=tried.mean_surprisal)


def _error(trials: Trials, linear: Floats, estimate: Floats) -> float:
    """That of the best mixture with the linear estimate, as a geometric mean.

    An ordinary mean would be all about the gaps that nothing can fill.
    """
    mixtures = np.linspace([0.9, 0.1], [0, 1], 10)
    both = (np.stack([linear, estimate]) - trials.truth)[:, trials.hidden]
    return float(np.exp(np.log(np.abs(mixtures @ both) + 0.01).mean(axis=1).min()))


def _joined(
    refinement: RefinedAnalog, surprisal: Floats, stretches: Packed
) -> tuple[RefinedAnalog, Floats]:
    """Learn how unseen rows depart from the analog estimate, and give their mean squares too."""
    if not np.isnan(surprisal).all():
        refinement = replace(refinement, mean_surprisal=float(np.nanmean(surprisal)) + 0.1)
    residuals = stretches.with_values(
        stretches.values - refinement.estimates(stretches, False).state
    )
    # The residual process is tried on the rows that it was fitted to, so it needs many.
    if stretches.lengths.max() > 2 and len(stretches) >= 15 * stretches.values.shape[1]:
        lags = RESIDUAL_LAGS[longest_lag(residuals) >= RESIDUAL_LAGS]
        refinement = replace(refinement, residual=learn_var_process(residuals, None, lags)[0])
    return refinement, np.nansum(residuals.values**2, axis=0) / np.maximum(
        residuals.observed.sum(axis=0), 1
    )
