"""Learn a blend: fit its sources without some stretches, try them there, then fit them on all."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from .._sequences.arrays import Booleans, Floats, Integers
from .._sequences.gaps import gap_lengths
from .._sequences.packed import Packed, sample_stretches
from ..analog.catalog import Catalog, Recipe, build_catalog, embed, find_states, memory_span
from ..analog.completion import count_pairs, own_states, usable_steps
from ..analog.local import LocalDynamics
from ..analog.recognition import Recogniser
from ..analog.refinement import FINE, Refinement
from ..analog.twins import cells_in_training
from ..autoregression.lags import longest_lag
from ..autoregression.learning import learn_process
from . import _texture
from ._blend import Blend, Sources
from ._level import usual_levels
from ._trials import Trials, make_trials, set_aside
from ._trust import ESTIMATES, Trust

#: Local dynamics are tried on states of at most this many numbers.
WIDEST_LOCAL = 12
RESIDUAL_LAGS = np.array([1, 2, 3, 5, 10, 20])


@dataclass(frozen=True)
class Settings:
    """With no ``recipes`` the blend is the linear estimate alone; of several, the best is used."""

    noise: Floats | None
    lags: Integers | None = None
    recipes: tuple[Recipe, ...] = ()
    max_states: int | str | None = "auto"
    estimate: str = "mean"


@dataclass(frozen=True)
class Learnt:
    """``errors`` has the validation error of each recipe that was tried."""

    blend: Blend
    recipe: Recipe | None
    errors: dict[Recipe, float]


def learn_blend(training: Packed, settings: Settings) -> Learnt:
    noise, d = settings.noise, training.values.shape[1]
    nugget, most_noise = _texture.noise_range(training)
    # A catalog is often cleaner than the sensors that it will serve.
    clean = noise is not None and bool(np.mean(most_noise / noise.diagonal()) < 0.5)
    own_noise, added = (None, noise) if clean else (noise, None)
    steps, aside = set_aside(training), np.zeros(len(training), bool)
    aside[steps] = True
    process, rival = learn_process(training, own_noise, settings.lags, aside)
    final = Sources(
        process,
        None,
        noise,
        _texture.spike_limits(training),
        _texture.typical_change(training),
        usual_levels(training),
    )
    tried, stretches = replace(final, process=rival), training.at(steps)
    validates = stretches.observed.sum() >= 10

    def trials(effort: float, *kinds: str) -> Trials:
        return make_trials(stretches, list(kinds), int(process.lags[-1]), noise, added, effort)

    errors: dict[Recipe, float] = {}
    recipe, denoising = None, np.zeros(d)
    if settings.recipes:
        maker = _CatalogMaker(training, final, own_noise, settings)
        recipe, refinement = settings.recipes[0], None
        if validates:
            recipe, errors, refinement = maker.choose(
                stretches, aside, tried, trials(3, "rows", "columns", "sparse")
            )
        tried, validates = replace(tried, refinement=refinement), refinement is not None
        final = replace(final, refinement=maker.finish(recipe, refinement))
        if refinement is not None:
            plain = replace(refinement, residual=None, local=None).estimates(stretches, False).plain
            misfit = np.nansum((stretches.values - plain) ** 2, axis=0) / np.maximum(
                stretches.observed.sum(axis=0), 1
            )
            denoising = np.minimum(nugget / (misfit + 1e-30), 0.9)

    linear = np.eye(len(ESTIMATES))[1]
    ahead = behind = Trust.naive(d, linear if recipe is None else np.array([0.3, 0.6, 0.1, 0, 0]))
    if validates:
        local = tried.refinement is not None and tried.refinement.local is not None
        kinds = [
            "own",
            "cells",
            "columns",
            "rows",
            *["sparse"] * (2 if local else recipe is not None),
        ]
        effort = 1 if recipe is None else 10 if noise is not None else 3
        ahead = _judge(ahead, tried, trials(effort, *kinds), False, clean)
        behind = _judge(behind, tried, trials(effort / 2, *kinds[:4]), True, clean)
    extent = np.nan_to_num([np.fmin.reduce(training.values), np.fmax.reduce(training.values)])
    left = nugget * (1 - denoising) * (recipe is not None)
    return Learnt(
        Blend(final, ahead, behind, denoising, left, extent, clean and validates), recipe, errors
    )


def _judge(
    trust: Trust, sources: Sources, trials: Trials, causal: bool, observed_too: bool
) -> Trust:
    evidence = sources.consult(trials.seen, causal)[0]
    chosen = trials.hidden | (trials.seen.observed & observed_too)
    if chosen.sum() < 10:
        return trust
    analog = evidence.analog
    usable = [False, True, False, False, False]
    if analog is not None:
        usable = [True, True, True, analog.joined is not None, analog.local is not None]
    share = 1 / np.maximum(gap_lengths(trials.hidden, trials.seen.bounds), 1)
    cells = evidence.cells(chosen, sources.coarseness, causal)
    return trust.learn(cells, trials.truth[chosen], share[chosen], np.array(usable))


def _most_states(training: Packed, recipe: Recipe) -> int:
    """Past a few dimensions, finding neighbours takes time that grows as the square of the size."""
    width = training.values.shape[1] * (1 + recipe.n_lags)
    return 10**6 if width <= 5 else max(5000, int(np.sqrt(2e10 / width)))


class _CatalogMaker:
    """Catalogs of the training data, whose gaps the linear smoother fills."""

    def __init__(
        self, training: Packed, sources: Sources, own_noise: Floats | None, settings: Settings
    ) -> None:
        self.steps = sample_stretches(training, _most_states(training, settings.recipes[0]))
        self.training, self.settings = training.at(self.steps), settings
        mean, doubt, _ = sources.process.smooth(self.training, own_noise, "variance")
        assert doubt is not None
        self.filled, self.doubt = self.training.with_values(mean), doubt
        self.noise_level = 0.0 if own_noise is None else own_noise.diagonal()

    def _usable(self, n_lags: int, barred: Booleans | bool = False) -> Booleans:
        return usable_steps(self.training, n_lags) & ~np.asarray(barred)

    def _build(self, recipe: Recipe, usable: Booleans) -> Catalog:
        return build_catalog(self.filled, self.doubt, usable, recipe)

    def _local(
        self, n_lags: int, barred: Booleans | bool, catalog: Catalog
    ) -> LocalDynamics | None:
        """From the pairs that are well known: a guess across a long gap has the wrong dynamics."""
        sure = (self.doubt <= 4 * catalog.coarseness + self.noise_level).all(axis=1)
        origin, successor = find_states(self.filled, self._usable(n_lags, barred) & sure, n_lags)
        origin = origin[successor >= 0]
        if len(origin) < 200 or len(catalog.coarseness) * (n_lags + 1) > WIDEST_LOCAL:
            return None
        delays = embed(self.filled, origin, n_lags)
        return LocalDynamics.learn(delays, self.filled.values[origin + 1], catalog.coarseness)

    def _refinement(self, catalog: Catalog) -> Refinement:
        settings = self.settings
        return Refinement(
            catalog, settings.noise, max_states=settings.max_states, estimate=settings.estimate
        )

    def choose(
        self, stretches: Packed, aside: Booleans, sources: Sources, trials: Trials
    ) -> tuple[Recipe, dict[Recipe, float], Refinement | None]:
        """The recipe that adds most to the linear estimate, and its refinement for trials."""
        # The rows just beside a stretch would be better analogs than new data ever finds.
        margin = min(len(stretches) // 36, int(stretches.lengths.max()) // 6)
        barred = maximum_filter1d(aside, 2 * margin + 1)[self.steps]
        if len(self.training.lengths) > 1:
            barred |= cells_in_training(stretches, stretches.observed, self.training).any(axis=1)
        recipes = [
            r
            for r in self.settings.recipes
            if count_pairs(self.filled, self._usable(r.n_lags, barred), r.n_lags) >= 5
            and len(self.steps) <= _most_states(self.training, r)
        ]
        if not recipes or not trials.hidden.any():
            return self.settings.recipes[0], {}, None
        linear = sources.process.smooth(trials.seen, sources.noise).mean

        mixtures = np.linspace([0.9, 0.1], [0, 1], 10)

        def error(estimate: Floats) -> float:
            """That of the best mixture with the linear estimate, as a geometric mean.

            An ordinary mean would be all about the gaps that nothing can fill.
            """
            both = (np.stack([linear, estimate]) - trials.truth)[:, trials.hidden]
            return float(np.exp(np.log(np.abs(mixtures @ both) + 0.01).mean(axis=1).min()))

        refinements = {
            r: self._refinement(self._build(r, self._usable(r.n_lags, barred))) for r in recipes
        }
        tried = {r: each.estimates(trials.seen, False) for r, each in refinements.items()}
        errors = {r: error(estimates.plain) for r, estimates in tried.items()}
        # The trials are few, so the first recipe yields only to a clear gain.
        recipe = min(errors, key=lambda each: errors[each] * (1 if each == recipes[0] else 1.02))
        refinement = refinements[recipe]
        surprise = tried[recipe].surprise[~np.isnan(tried[recipe].surprise)]
        if len(surprise):
            refinement = replace(refinement, usual_surprise=float(surprise.mean()) + 0.1)
        followed = refinement.estimates(stretches, False).plain
        residuals = stretches.with_values(stretches.values - followed)
        # The residual process is tried on the rows that it was fitted to, so it needs many.
        if stretches.lengths.max() > 2 and len(stretches) >= 15 * followed.shape[1]:
            lags = RESIDUAL_LAGS[longest_lag(residuals) >= RESIDUAL_LAGS]
            refinement = replace(refinement, residual=learn_process(residuals, None, lags)[0])
        # Local dynamics need a catalog that is dense beside the error to be removed.
        dense = refinement.catalog.coarseness.mean() < 2 * FINE
        for n_lags in sorted({each.n_lags for each in recipes})[: 2 * int(dense)]:
            local = self._local(n_lags, barred, refinement.catalog)
            if local is not None:
                start, width = tried[recipe][:2], refinement.width.diagonal().copy()
                if (
                    error(local.estimate(trials.seen, start, width, sources.noise))
                    < 0.97 * errors[recipe]
                ):
                    return recipe, errors, replace(refinement, local=local)
        return recipe, errors, refinement

    def finish(self, recipe: Recipe, tried: Refinement | None) -> Refinement:
        """The refinement on all the training data."""
        usable = self._usable(recipe.n_lags)
        catalog = self._build(recipe, usable)
        barred = own_states(self.training, catalog, recipe.n_lags + memory_span(self.filled))
        refinement = replace(
            self._refinement(catalog), recogniser=Recogniser.learn(self.training, barred)
        )
        if tried is None:
            return refinement
        if tried.local is not None:
            local = self._local(tried.local.n_lags, False, catalog)
            refinement = replace(refinement, local=local or tried.local)
        return replace(refinement, residual=tried.residual, usual_surprise=tried.usual_surprise)
