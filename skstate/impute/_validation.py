"""Learn a blend: fit its sources without some stretches, try them there, then fit them on all."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._analog.catalog import CatalogSettings
from .._autoregression.learning import learn_var_process
from .._runtime.parallel import map_tasks
from .._runtime.progress import task_progress
from .._sequences.gaps import gap_lengths
from .._sequences.packed import Packed
from .._typing import Floats, Integers
from . import _texture
from ._blend import Blend, Sources
from ._catalogs import CatalogMaker, Choice
from ._level import usual_levels
from ._trials import Trials, make_trials, set_aside
from ._trust import Trust


@dataclass(frozen=True)
class Settings:
    """With no ``recipes`` the blend is the linear estimate alone; of several, the best is used."""

    noise: Floats | None
    lags: Integers | None = None
    recipes: tuple[CatalogSettings, ...] = ()
    max_states: int | str | None = "auto"
    estimate: str = "mean"


def learn_blend(training: Packed, settings: Settings) -> tuple[Blend, Choice | None]:
    with task_progress("fit", 3 if settings.recipes else 2, "stages") as advance:
        return _learn(training, settings, advance)


def _learn(
    training: Packed, settings: Settings, advance: Callable[[int], None]
) -> tuple[Blend, Choice | None]:
    noise, d = settings.noise, training.values.shape[1]
    nugget, most_noise = _texture.noise_range(training)
    # A catalog is often cleaner than the sensors that it will serve.
    clean = noise is not None and bool(np.mean(most_noise / noise.diagonal()) < 0.5)
    own_noise, added = (None, noise) if clean else (noise, None)
    steps, aside = set_aside(training), np.zeros(len(training), bool)
    aside[steps] = True
    process, rival = learn_var_process(training, own_noise, settings.lags, aside)
    texture = _texture.spike_limits(training), _texture.typical_change(training)
    final = Sources(process, None, noise, *texture, usual_levels(training))
    tried, stretches = replace(final, process=rival), training.at(steps)
    validates = bool(stretches.observed.sum() >= 10)
    advance(1)

    def trials(effort: float, *kinds: str) -> Trials:
        return make_trials(stretches, list(kinds), int(process.lags[-1]), noise, added, effort)

    choice, denoising = None, np.zeros(d)
    if settings.recipes:
        maker, choice = (
            CatalogMaker(
                training, final, own_noise, settings.recipes, settings.max_states, settings.estimate
            ),
            Choice(settings.recipes[0], {}),
        )
        if validates:
            choice = maker.choose(stretches, aside, tried, trials(3, "rows", "columns", "sparse"))
        tried, validates = (
            replace(tried, refinement=choice.refinement),
            choice.refinement is not None,
        )
        final = replace(final, refinement=maker.finish(choice.recipe, choice.refinement))
        if choice.misfit is not None:
            denoising = np.minimum(nugget / (choice.misfit + 1e-30), 0.9)
        advance(1)

    ahead = behind = Trust.naive(
        d, np.array([0.3, 0.6, 0.1, 0, 0] if choice else [0.0, 1, 0, 0, 0])
    )
    if validates:
        local = tried.refinement is not None and tried.refinement.local is not None
        kinds, sparse = (
            ["own", "cells", "columns", "rows"],
            ["sparse"] * (2 if local else bool(choice)),
        )
        effort = 1 if choice is None else 10 if noise is not None else 3
        tasks = [
            (ahead, tried, trials(effort, *kinds, *sparse), False, clean),
            (behind, tried, trials(effort / 2, *kinds), True, clean),
        ]
        ahead, behind = map_tasks("trials", _judge, tasks, local=True)
    advance(1)
    extent = np.nan_to_num([np.fmin.reduce(training.values), np.fmax.reduce(training.values)])
    left = nugget * (1 - denoising) * bool(choice)
    return Blend(final, ahead, behind, denoising, left, extent, clean and validates), choice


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
        usable = [True, True, True, analog.corrected is not None, analog.local is not None]
    share = 1 / np.maximum(gap_lengths(trials.hidden, trials.seen.bounds), 1)
    cells = evidence.cells(chosen, sources.forecast_mse, causal)
    return trust.learn(cells, trials.truth[chosen], share[chosen], np.array(usable))
