"""The paper's method as a whole: a catalog, an observation noise, and what they infer."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from .._core.continuous import Moments
from .._sequences.gaps import interpolate
from .._sequences.packed import Packed
from .._typing import Floats, Integers
from .backward import walk
from .catalog import Catalog, CatalogSettings
from .completion import learn_catalog
from .forward import Steps
from .passes import NO_EXCLUDED_STATES, OPENING, Chain, Filter, Passes
from .pruning import choose_pruning
from .summaries import modes, moments


@dataclass(frozen=True)
class AnalogModel:
    """``noise`` is None when the observations are taken as the truth."""

    training: Packed
    settings: CatalogSettings
    catalog: Catalog
    noise: Floats | None
    causal: bool
    max_states: int | str | None = "auto"
    estimate: str = "mean"

    @classmethod
    def learn(
        cls, training: Packed, settings: CatalogSettings, noise: Floats | None, causal: bool
    ) -> "AnalogModel":
        return cls(
            training, settings, learn_catalog(training, settings, noise, causal), noise, causal
        )

    @property
    def step_cost(self) -> float:
        return self.catalog.step_cost

    @property
    def chain(self) -> Chain:
        pruning = choose_pruning(self.max_states, len(self.catalog.values))
        return self.catalog.chain(self.noise, pruning)

    def moments(self, packed: Packed, causal: bool, full: bool) -> Moments:
        passes = Passes(self.chain, packed)
        blocks = passes.blocks(causal)
        mean, spread = moments(blocks, len(packed), self.catalog.values, self.catalog.doubt, full)
        return Moments(mean, spread, passes.log_density)

    def point(self, packed: Packed, causal: bool) -> Floats:
        return estimate_states(self.catalog, Passes(self.chain, packed), causal, self.estimate)[0]

    def interval(self, packed: Packed, causal: bool, coverage: float) -> tuple[Floats, Floats]:
        """The posterior knows catalog states only, and the truth lies between or beyond them.

        So the variance is at least the catalog's coarseness, and grows by whatever the nearby
        observations exceed that by.
        """
        mean, variance, *_ = self.moments(packed, causal, full=False)
        usual = self.catalog.forecast_mse + (0 if self.noise is None else self.noise.diagonal())
        excess = np.maximum((packed.values - mean) ** 2 - 2 * usual, 0)
        count = packed.observed.sum(axis=1)
        shared = np.nansum(excess, axis=1) / np.where(count, count, np.nan)
        excess = interpolate(packed.with_values(np.column_stack([excess, shared])), causal)
        variance = np.maximum(variance, self.catalog.forecast_mse)
        variance += np.maximum(excess[:, :-1], excess[:, -1:])
        reach = ndtri(0.5 + coverage / 2) * np.sqrt(variance)
        return mean - reach, mean + reach

    def observation_variance(self) -> Floats:
        return self.chain.emission.noise.diagonal()

    def draw(self, packed: Packed, n_draws: int, rng: np.random.Generator) -> Floats:
        return _values_along(self.catalog, Passes(self.chain, packed).paths(n_draws, rng), rng)

    def simulate(self, n_steps: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        return simulate(self.catalog, self.chain.emission.noise, n_steps, rng)

    def tracker(self) -> "OnlineAnalogFilter":
        return OnlineAnalogFilter(self.catalog, self.chain)


def simulate(
    catalog: Catalog, noise: Floats, n_steps: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    states = _values_along(catalog, walk(catalog.graph, n_steps, rng), rng)
    return states + rng.standard_normal(states.shape) @ np.linalg.cholesky(noise).T, states


def _values_along(catalog: Catalog, paths: Integers, rng: np.random.Generator) -> Floats:
    values = catalog.values[paths]
    if len(catalog.doubt):
        values += np.sqrt(catalog.doubt[paths]) * rng.standard_normal(values.shape)
    return values


def estimate_states(
    catalog: Catalog, passes: Passes, causal: bool, estimate: str
) -> tuple[Floats, Floats]:
    """The estimate of each step, and the posterior variance."""
    n_steps = len(passes.log_density)
    mean, variance = moments(passes.blocks(causal), n_steps, catalog.values, catalog.doubt)
    if estimate == "mode":
        return catalog.values[modes(passes.blocks(causal), n_steps)], variance
    if estimate == "viterbi" and not causal:
        density = passes.log_density.copy()
        path = passes.paths(1, None)[:, 0]
        passes.log_density = density
        return catalog.values[path], variance
    return mean, variance


class OnlineAnalogFilter:
    """The forward recursion, a step at a time."""

    def __init__(self, catalog: Catalog, chain: Chain) -> None:
        self.catalog, self.chain, self.before, self.age = catalog, chain, OPENING, 0
        self._engine: Filter | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_engine": None}

    def restart(self) -> None:
        self.before, self.age = OPENING, 0

    def step(
        self, row: Floats, excluded_states: Integers = NO_EXCLUDED_STATES
    ) -> tuple[Floats, Floats, float]:
        self._engine = self._engine or Filter(self.chain, depth=1)
        steps, log_density = Steps(row[None], np.array([self.age]), excluded_states), np.zeros(1)
        block, self.before = self._engine.run(steps, 0, 1, self.before, log_density)
        self.age += 1
        catalog = self.catalog
        mean, covariance = moments([block], 1, catalog.values, catalog.doubt, full=True)
        return mean[0], covariance[0], float(log_density[0])
