"""A mixture of Gaussians in each state."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from ..._core.checks import as_probabilities
from ..._saving.records import saved
from ..._stats.gaussian_regressions import RegressionRows
from ..._stats.initialisation import kmeans_labels, soft_labels
from ..._stats.scaling import Scaling
from ..._stats.simplex import SimplexLearner
from ..._typing import Floats, Integers
from ...chain._scaled import scale_likelihoods
from ...chain._trellis import safe_log
from .bound import NOT_TRAINING, BoundEmission
from .gaussian import GaussianEmission
from .protocol import Masks, ParameterDict, Shapes

WEIGHTS = "mixture_weights"
COMPONENT_NAMES = ("means", "covariances")
#: The weight that each step of a start spreads over its state's components.
SMOOTHING = 0.01


@saved("hmm.mixture")
@dataclass(frozen=True)
class MixtureEmission(BoundEmission):
    """``components`` takes each pair of a state and one of its components for a state."""

    columns: Integers
    components: GaussianEmission
    n_mixtures: int
    learner: SimplexLearner = NOT_TRAINING

    squarem_rank: ClassVar[int] = 1

    @property
    def n_modes(self) -> int:
        return self.n_mixtures

    def param_shapes(self, n_states: int, n_features: int) -> Shapes:
        shapes = self.components.param_shapes(self.n_mixtures, n_features)
        return {
            name: (n_states, *shape)
            for name, shape in ({WEIGHTS: (self.n_mixtures,)} | shapes).items()
        }

    def validate_param(self, name: str, value: Floats, shape: tuple[int, ...]) -> Floats:
        """The short forms are those of the components."""
        if name == WEIGHTS:
            return as_probabilities(name, value, shape)
        if value.shape[:2] != shape[:2] and not (
            name == "covariances" and value.shape == shape[2:]
        ):
            raise ValueError(
                f"{name} must have shape {shape}, by state and component; got {value.shape}."
            )
        merged = _merge(value) if value.shape[:2] == shape[:2] else value
        return self.components.validate_param(
            name, merged, (shape[0] * shape[1], *shape[2:])
        ).reshape(shape)

    def restrict_free(self, free: Masks, given: ParameterDict) -> Masks:
        restricted = self._split(self.components.restrict_free(_merged(free), _merged(given)))
        return restricted | {WEIGHTS: free[WEIGHTS] & (given.get(WEIGHTS, 1) > 0)}

    def encode(self, rows: Floats) -> RegressionRows:
        return self.components.encode(rows)

    def log_likelihood(self, params: ParameterDict, data: RegressionRows) -> Floats:
        terms, log_shifts = self._scaled_terms(params, data)
        return (safe_log(terms @ np.ones(self.n_mixtures)) + log_shifts).reshape(
            len(data.values), -1
        )

    def _scaled_terms(self, params: ParameterDict, data: RegressionRows) -> tuple[Floats, Floats]:
        """By step and state: its components' weighted densities over a factor, and its log."""
        merged = _merged(params)
        terms = self.components.log_likelihood(merged, data)
        log_weights = safe_log(params[WEIGHTS]).ravel()
        if self.learner is not NOT_TRAINING:  # the variance floor's penalty is by component
            log_weights = log_weights - self.components.step_penalty(merged)
        terms += log_weights
        return scale_likelihoods(terms.reshape(-1, self.n_mixtures), overwrite=True)

    def step_cost(self, n_states: int) -> float:
        return 3 * self.components.step_cost(n_states * self.n_mixtures)

    def moments(self, params: ParameterDict) -> tuple[Floats, Floats]:
        weights = params[WEIGHTS][..., None]
        means = np.sum(weights * params["means"], axis=1)
        within = np.einsum("kmaa->kma", params["covariances"])
        return means, np.sum(weights * (within + (params["means"] - means[:, None]) ** 2), axis=1)

    def cdf(self, params: ParameterDict, X: Floats) -> Floats:
        own = self.components.cdf(_merged(params), X).reshape(len(X), *params["means"].shape)
        return np.einsum("nkma,km->nka", own, params[WEIGHTS])

    def sample(self, params: ParameterDict, states: Integers, rng: np.random.Generator) -> Floats:
        cumulative = params[WEIGHTS].cumsum(axis=1)[states, :-1]
        component = np.sum(cumulative <= rng.random((len(states), 1)), axis=1)
        return self.components.sample(_merged(params), states * self.n_mixtures + component, rng)

    def start_training(
        self, rows: Floats, data: RegressionRows, free: Masks, pseudocount: float
    ) -> Self:
        components = self.components.start_training(rows, data, _merged(free), pseudocount)
        return replace(
            self, components=components, learner=SimplexLearner(free[WEIGHTS], pseudocount)
        )

    def finish_training(
        self, data: RegressionRows, statistics: dict[str, Floats], order: Integers
    ) -> Self:
        components = self.components.finish_training(data, statistics, order)
        return replace(self, components=components, learner=NOT_TRAINING)

    def starting_params(
        self,
        given: ParameterDict,
        data: RegressionRows,
        responsibilities: Floats,
        free: Masks,
        rng: np.random.Generator,
    ) -> ParameterDict:
        """An M step on k-means clusters of the steps that each state has most of."""
        n_steps, n_states = responsibilities.shape
        features = np.nan_to_num(Scaling.learn(data.values).standardise(data.values))
        is_assigned = np.ptp(responsibilities, axis=1) > 0
        weights = np.empty((n_steps, n_states, self.n_mixtures))
        for state in range(n_states):
            labels = np.full(n_steps, np.nan)
            own = (responsibilities.argmax(axis=1) == state) & (is_assigned | (n_states == 1))
            if own.any():
                labels[own] = kmeans_labels(features[own], self.n_mixtures, 1, rng)
            weights[:, state] = responsibilities[:, [state]] * soft_labels(
                labels, self.n_mixtures, SMOOTHING
            )
        params = self._split(self.components.pooled_params(n_states * self.n_mixtures))
        params |= {WEIGHTS: np.full(weights.shape[1:], 1 / self.n_mixtures)} | given
        return self.m_step(params, self._statistics(params, data, weights), free)

    def sufficient_statistics(
        self, params: ParameterDict, data: RegressionRows, responsibilities: Floats
    ) -> dict[str, Floats]:
        terms = self._scaled_terms(params, data)[0]
        totals = np.maximum(terms @ np.ones(self.n_mixtures), 1e-300)
        terms *= (responsibilities.ravel() / totals)[:, None]
        return self._statistics(params, data, terms)

    def _statistics(
        self, params: ParameterDict, data: RegressionRows, weights: Floats
    ) -> dict[str, Floats]:
        """``weights`` are by step, state and component."""
        weights = weights.reshape(len(data.values), -1)
        return self.components.sufficient_statistics(_merged(params), data, weights)

    def m_step(
        self, params: ParameterDict, statistics: dict[str, Floats], free: Masks
    ) -> ParameterDict:
        updated = self._split(self.components.m_step(_merged(params), statistics, _merged(free)))
        counts = statistics["gaussian_moments"][:, 0, 0].reshape(-1, self.n_mixtures)
        return {WEIGHTS: self.learner.update(params[WEIGHTS], counts)} | updated

    def log_prior(self, params: ParameterDict) -> float:
        return self.components.log_prior(_merged(params)) - self.learner.penalty(params[WEIGHTS])

    def n_parameters(self, free: Masks) -> int:
        return self.components.n_parameters(_merged(free)) + self.learner.n_parameters

    def flatten(self, params: ParameterDict) -> Floats:
        return np.r_[
            self.learner.flatten(params[WEIGHTS]), self.components.flatten(_merged(params))
        ]

    def unflatten(self, vector: Floats, like: ParameterDict) -> ParameterDict | None:
        own, rest = np.split(vector, [self.learner.free.sum()])
        components = self.components.unflatten(rest, _merged(like))
        if components is None:
            return None
        return {WEIGHTS: self.learner.unflatten(own, like[WEIGHTS])} | self._split(components)

    def _split(self, merged: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {
            name: each.reshape(-1, self.n_mixtures, *each.shape[1:])
            for name, each in merged.items()
        }


def _merge(value: np.ndarray) -> np.ndarray:
    return value.reshape(-1, *value.shape[2:])


def _merged(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The components' parameters or masks, with one axis for the states and their components."""
    return {name: _merge(arrays[name]) for name in COMPONENT_NAMES if name in arrays}
