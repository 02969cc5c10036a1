"""The paper's method as a whole: a catalog, an observation noise, and what they infer."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from .._core.continuous import Moments
from .._sequences.arrays import Booleans, Floats
from .._sequences.gaps import interpolate
from .._sequences.packed import Packed
from .backward import walk
from .catalog import Catalog, Recipe
from .completion import learn_catalog
from .forward import Steps
from .passes import NOTHING_BARRED, OPENING, Block, Chain, Filter, Passes
from .pruning import choose_pruning
from .summaries import modes, moments
from .twins import cells_in_training


@dataclass(frozen=True)
class AnalogModel:
    """``noise`` is None when the observations are taken as the truth."""

    training: Packed
    recipe: Recipe
    catalog: Catalog
    noise: Floats | None
    max_states: int | str | None = "auto"
    estimate: str = "mean"

    @classmethod
    def learn(cls, training: Packed, recipe: Recipe, noise: Floats | None) -> "AnalogModel":
        return cls(training, recipe, learn_catalog(training, recipe, noise), noise)

    @property
    def chain(self) -> Chain:
        pruning = choose_pruning(self.max_states, len(self.catalog.values))
        return self.catalog.chain(self.noise, pruning)

    def forgetting(self, packed: Packed, hidden: Booleans) -> "AnalogModel":
        """The model learnt again without the hidden cells, if the training data holds any."""
        erased = cells_in_training(packed, hidden, self.training)
        if not erased.any():
            return self
        training = self.training.hiding(erased)
        return replace(
            self, training=training, catalog=learn_catalog(training, self.recipe, self.noise)
        )

    def moments(self, packed: Packed, causal: bool, full: bool) -> Moments:
        passes = Passes(self.chain, packed)
        blocks = _blocks(passes, causal)
        mean, spread = moments(blocks, len(packed), self.catalog.values, self.catalog.doubt, full)
        return Moments(mean, spread, passes.log_density)

    def point(self, packed: Packed, causal: bool) -> Floats:
        if self.estimate == "mean":
            return self.moments(packed, causal, full=False).mean
        passes = Passes(self.chain, packed)
        if self.estimate == "mode":
            return self.catalog.values[modes(_blocks(passes, causal), len(packed))]
        return self.catalog.values[passes.paths(1, None)[:, 0]]

    def interval(self, packed: Packed, causal: bool, coverage: float) -> tuple[Floats, Floats]:
        """The posterior knows catalog states only, and the truth lies between or beyond them.

        So the variance is at least the catalog's coarseness, and grows by whatever the nearby
        observations exceed that by.
        """
        mean, variance, _ = self.moments(packed, causal, full=False)
        usual = self.catalog.coarseness + (0 if self.noise is None else self.noise.diagonal())
        excess = np.maximum((packed.values - mean) ** 2 - 2 * usual, 0)
        count = packed.observed.sum(axis=1)
        shared = np.nansum(excess, axis=1) / np.where(count, count, np.nan)
        excess = interpolate(packed.with_values(np.column_stack([excess, shared])), causal)
        variance = np.maximum(variance, self.catalog.coarseness)
        variance += np.maximum(excess[:, :-1], excess[:, -1:])
        reach = ndtri(0.5 + coverage / 2) * np.sqrt(variance)
        return mean - reach, mean + reach

    def observation_variance(self) -> Floats:
        return self.chain.emission.noise.diagonal()

    def draw(self, packed: Packed, n_draws: int, rng: np.random.Generator) -> Floats:
        return self._values_along(Passes(self.chain, packed).paths(n_draws, rng), rng)

    def simulate(self, n_steps: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        states = self._values_along(walk(self.catalog.graph, n_steps, rng), rng)
        factor = np.linalg.cholesky(self.chain.emission.noise)
        return states + rng.standard_normal(states.shape) @ factor.T, states

    def tracker(self) -> "AnalogTracker":
        return AnalogTracker(self)

    def _values_along(self, paths: np.ndarray, rng: np.random.Generator) -> Floats:
        values = self.catalog.values[paths]
        if len(self.catalog.doubt):
            values += np.sqrt(self.catalog.doubt[paths]) * rng.standard_normal(values.shape)
        return values


def _blocks(passes: Passes, causal: bool) -> Iterator[Block]:
    return passes.filtered() if causal else passes.smoothed()


class AnalogTracker:
    """The forward recursion, a step at a time."""

    def __init__(self, model: AnalogModel) -> None:
        self.model, self.before, self.age = model, OPENING, 0
        self._engine: Filter | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_engine": None}

    def restart(self) -> None:
        self.before, self.age = OPENING, 0

    def step(self, row: Floats) -> tuple[Floats, Floats, float]:
        self._engine = self._engine or Filter(self.model.chain, depth=1)
        steps, log_density = Steps(row[None], np.array([self.age]), NOTHING_BARRED), np.zeros(1)
        block, self.before = self._engine.run(steps, 0, 1, self.before, log_density)
        self.age += 1
        catalog = self.model.catalog
        mean, covariance = moments([block], 1, catalog.values, catalog.doubt, full=True)
        return mean[0], covariance[0], float(log_density[0])
