"""The analog HMM as published: a catalog, an observation noise, and what they infer."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.continuous import Moments
from .._saving.records import saved
from .._sequences.gaps import interpolate
from .._sequences.packed import Packed
from .._typing import Floats, Integers
from .buffers import NO_EXCLUDED_STATES, Observations
from .catalog import Catalog, CatalogSettings
from .completion import learn_catalog
from .graph import sample_path
from .inference import INITIAL_CHECKPOINT, AnalogHMM, BlockFilter, ForwardBackward
from .pruning import choose_pruning
from .summaries import posterior_modes, posterior_moments

#: A squared residual widens the intervals by what it exceeds this many times its expectation by.
RESIDUAL_ALLOWANCE = 2


@saved("analog.model")
@dataclass(frozen=True)
class AnalogModel:
    """An imputer's model that answers with catalog states only.

    ``training``, ``settings`` and ``causal`` are kept so that it can be learnt again without some
    cells. ``max_states`` and ``estimate`` are the estimator's parameters.
    """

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
        """Build the catalog of training data, which may have gaps."""
        catalog = learn_catalog(training, settings, noise, causal)
        return cls(training, settings, catalog, noise, causal)

    @property
    def step_cost(self) -> float:
        """The nanoseconds that a step takes, for sharding."""
        return self.catalog.step_cost

    @property
    def hmm(self) -> AnalogHMM:
        """The HMM, pruned as ``max_states`` asks."""
        pruning = choose_pruning(self.max_states, len(self.catalog.values))
        return self.catalog.make_hmm(self.noise, pruning)

    def moments(self, packed: Packed, causal: bool, full: bool) -> Moments:
        """Filtered if ``causal``, and otherwise smoothed; with covariances if ``full``."""
        inference = ForwardBackward(self.hmm, packed)
        mean, covariance = posterior_moments(
            inference.blocks(causal), len(packed), self.catalog.values, self.catalog.variances, full
        )
        return Moments(mean, covariance, inference.log_density)

    def point_estimate(self, packed: Packed, causal: bool) -> Floats:
        """The point estimate of each row, of the kind that ``estimate`` names."""
        inference = ForwardBackward(self.hmm, packed)
        return estimate_states(self.catalog, inference, causal, self.estimate)[0]

    def predictive(self, packed: Packed, causal: bool) -> tuple[Floats, Floats]:
        """The mean and standard deviation of a Gaussian predictive distribution for each cell.

        The posterior knows catalog states only, and the truth lies between or beyond them. So the
        variance is at least the catalog's forecast error, and grows where the nearby observations
        have larger residuals than that explains.
        """
        mean, variance, *_ = self.moments(packed, causal, full=False)
        expected = self.catalog.forecast_mse
        if self.noise is not None:
            expected = expected + self.noise.diagonal()
        excess = np.maximum((packed.values - mean) ** 2 - RESIDUAL_ALLOWANCE * expected, 0)
        n_observed = packed.observed.sum(axis=1)
        row_excess = np.nansum(excess, axis=1) / np.where(n_observed, n_observed, np.nan)
        # A cell takes the larger of its column's and its row's, each interpolated across gaps.
        filled = interpolate(packed.with_values(np.column_stack([excess, row_excess])), causal)
        variance = np.maximum(variance, self.catalog.forecast_mse)
        variance += np.maximum(filled[:, :-1], filled[:, -1:])
        return mean, np.sqrt(variance)

    def observation_variance(self) -> Floats:
        """The emission variance of each feature, whether given or learnt."""
        return self.hmm.emission.noise.diagonal()

    def draw(self, packed: Packed, n_draws: int, rng: np.random.Generator) -> Floats:
        """Posterior draws of the noise-free rows, of shape (n_steps, n_draws, n_features)."""
        paths = ForwardBackward(self.hmm, packed).sample_paths(n_draws, rng)
        return _sample_values(self.catalog, paths, rng)

    def simulate(self, n_steps: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """A new sequence, with and without its observation noise."""
        return simulate(self.catalog, self.hmm.emission.noise, n_steps, rng)

    def online_filter(self) -> "OnlineAnalogFilter":
        """A new online filter, at the start of a sequence."""
        return OnlineAnalogFilter(self.catalog, self.hmm)


def simulate(
    catalog: Catalog, noise: Floats, n_steps: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The observations and the noise-free rows of one path through the catalog."""
    values = _sample_values(catalog, sample_path(catalog.graph, n_steps, rng), rng)
    errors = rng.standard_normal(values.shape) @ np.linalg.cholesky(noise).T
    return values + errors, values


def _sample_values(catalog: Catalog, states: Integers, rng: np.random.Generator) -> Floats:
    """The values of those states, where any that were filled in are drawn with their variance."""
    values = catalog.values[states]
    if len(catalog.variances):
        values += np.sqrt(catalog.variances[states]) * rng.standard_normal(values.shape)
    return values


def estimate_states(
    catalog: Catalog, inference: ForwardBackward, causal: bool, estimate: str
) -> tuple[Floats, Floats]:
    """The "mean", "mode" or "viterbi" estimate of each row, and the posterior variance."""
    n_steps = inference.n_steps
    blocks = inference.blocks(causal)
    mean, variance = posterior_moments(blocks, n_steps, catalog.values, catalog.variances)
    if estimate == "mode":
        return catalog.values[posterior_modes(inference.blocks(causal), n_steps)], variance
    if estimate == "viterbi" and not causal:
        return catalog.values[inference.viterbi_path()], variance
    return mean, variance


@saved("analog.online")
class OnlineAnalogFilter:
    """The forward recursion, a step at a time."""

    def __init__(self, catalog: Catalog, hmm: AnalogHMM) -> None:
        self.catalog = catalog
        self.hmm = hmm
        self.restart()

    @cached_property
    def _block_filter(self) -> BlockFilter:
        """Only buffers: everything that a step passes on to the next is in the checkpoint."""
        return BlockFilter(self.hmm, n_steps=1)

    def restart(self) -> None:
        """Begin a new sequence."""
        self.checkpoint = INITIAL_CHECKPOINT
        self.age = 0

    def step(
        self, row: Floats, excluded_states: Integers = NO_EXCLUDED_STATES
    ) -> tuple[Floats, Floats, float]:
        """Take one row; return the filtered mean and covariance, and the row's log density."""
        observations = Observations(row[None], np.array([self.age]), excluded_states)
        log_density = np.zeros(1)
        block, self.checkpoint = self._block_filter.run(
            observations, 0, 1, self.checkpoint, log_density
        )
        self.age += 1
        catalog = self.catalog
        mean, covariance = posterior_moments(
            [block], 1, catalog.values, catalog.variances, full=True
        )
        return mean[0], covariance[0], float(log_density[0])

    def mode(self) -> Floats:
        """The value of the likeliest state at the latest step."""
        states, probabilities, _ = self.checkpoint
        return self.catalog.values[states[probabilities.argmax()]]
