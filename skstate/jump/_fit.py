"""A whole fit: starting points, EM with restarts, the first state, and the regimes' order."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._core.discrete_states import (
    interchangeable,
    reordered,
    warn_of_absorbing_states,
    warn_of_spare_states,
)
from .._stats.em import run_em_restarts
from .._typing import AnyArray, Booleans, Floats, Integers
from ..chain._logit import WEIGHTS
from ._dimensions import PROBABILITIES, Dimensions, ParameterDict
from ._em import SwitchingEM
from ._initialisation import initial_labellings, parameters_from_labels, persistent_labelling
from ._stability import stabilise
from ._training_rows import TrainingData

#: What ``n_init="auto"`` means when neither states nor given equations tell the regimes apart.
N_AUTO_STARTS = 9
#: How much of each step the regimes share at the start, whatever its label: more if the labels
#: are only clusters, and less if they come from the caller or from a fitted model.
CLUSTER_SMOOTHING = 0.05
LABEL_SMOOTHING = 1e-3
#: The Markov fit that starts a semi-Markov one only has to find runs, so it stops early.
MARKOV_MAX_ITER = 30
MARKOV_TOL_FACTOR = 10
#: A fit whose log-likelihood per step falls by more than this under its own lag model owes too
#: much to the plain autoregression, and is made again.
MAX_LAG_MODEL_LOSS = 0.1
#: Keeps the mean of a regime without any steps finite.
MIN_OCCUPANCY = 1e-300

#: Runs EM from each start; returns the best parameters and their objective.
RunEM = Callable[[SwitchingEM, list[ParameterDict]], tuple[ParameterDict, float]]


@dataclass(frozen=True)
class SwitchingFit:
    """The data and settings of one fit. ``free`` marks the entries to learn, by parameter."""

    dimensions: Dimensions
    data: TrainingData
    given: ParameterDict
    free: dict[str, Booleans]
    n_init: int | str
    pseudocount: float
    tol: float

    def run(
        self, run_em: RunEM, rng: np.random.Generator, regime_names: AnyArray
    ) -> tuple[ParameterDict, int]:
        """The learnt parameters and how many were free. ``regime_names`` serve the warnings."""
        observed, states, labels, _ = self.data
        problem = SwitchingEM.prepare(self.dimensions, self.data, self.free, self.pseudocount)
        starts = self._starts(problem, rng)
        values, objective = run_em(problem, starts)
        if self.dimensions.n_lags and not observed.observed.all():
            own_problem = problem.with_own_lag_model()
            own_objective, _ = own_problem.e_step(values)
            if not own_objective > objective - MAX_LAG_MODEL_LOSS:
                problem = own_problem
                values, _ = run_em(problem, [values, *starts])

        # The first state is no part of the E step, so fitting it leaves both of these as they are.
        probabilities, transition_counts = problem.smooth(values)
        values = problem.fit_initial_state(values, probabilities)
        if self.dimensions.n_hidden and self.free["state_transition"].all():
            values = stabilise(problem, values)
        order: Integers = np.arange(self.dimensions.n_regimes)
        if np.isnan(labels).all():
            rows = np.hstack([observed.values, states])
            warn_of_spare_states(probabilities.sum(axis=0), rows, "n_regimes")
            if self._interchangeable(self.given, self.free):
                order = self._order_by_mean(probabilities)
        if "transition" not in self.given:
            warn_of_absorbing_states(transition_counts[np.ix_(order, order)], regime_names)
        return reordered(values, order, self.dimensions.by_pair), problem.n_parameters

    def _interchangeable(self, *settings: dict[str, AnyArray]) -> bool:
        """Whether the settings treat all the regimes alike."""
        reorder = partial(reordered, by_pair=self.dimensions.by_pair)
        return interchangeable(self.dimensions.n_regimes, reorder, *settings)

    def _starts(self, problem: SwitchingEM, rng: np.random.Generator) -> list[ParameterDict]:
        """The parameters from which EM starts. The first keeps every given value, free or not."""
        unknown = np.isnan(self.data.labels)
        coefficients = {
            name: value
            for name, value in self.given.items()
            if name not in (*PROBABILITIES, WEIGHTS)
        }
        told_apart = not self._interchangeable(coefficients)
        if isinstance(self.n_init, str):
            n_init = 1 if told_apart or self.dimensions.n_hidden else N_AUTO_STARTS
        else:
            n_init = self.n_init
        labellings = initial_labellings(problem, n_init, rng)
        smoothing = CLUSTER_SMOOTHING if unknown.all() else LABEL_SMOOTHING
        if self.dimensions.max_sojourn > 1 and unknown.any() and not told_apart:
            labellings = [self._markov_labelling(labellings, smoothing, coefficients)]
            if unknown.all() and n_init > 1:  # a Markov fit may have spent a regime on outliers
                labellings.append(persistent_labelling(problem, rng))
            smoothing = LABEL_SMOOTHING
        starts = [
            parameters_from_labels(problem, labelling, smoothing, self.given)
            for labelling in labellings
        ]
        starts[0] |= self.given
        return starts

    def _markov_labelling(
        self, labellings: list[Floats], smoothing: float, coefficients: ParameterDict
    ) -> Floats:
        """Each step's likeliest regime in a short Markov fit, whose runs suggest the sojourns."""
        dimensions = replace(self.dimensions, max_sojourn=1)
        free = self.free | {name: np.ones(dimensions.shapes[name], bool) for name in PROBABILITIES}
        problem = SwitchingEM.prepare(dimensions, self.data, free, self.pseudocount)
        starts = [
            parameters_from_labels(problem, labelling, smoothing, coefficients)
            for labelling in labellings
        ]
        result = run_em_restarts(problem, starts, MARKOV_MAX_ITER, MARKOV_TOL_FACTOR * self.tol)
        probabilities, _ = problem.smooth(result.parameters)
        return probabilities.argmax(axis=1).astype(np.float64)

    def _order_by_mean(self, probabilities: Floats) -> Integers:
        """The regimes by rising mean of the first state, or else of the first observed column."""
        table = self.data.states if self.dimensions.n_hidden else self.data.observed.values
        column = table[:, 0]
        known = ~np.isnan(column)
        weights = probabilities[known]
        return np.argsort(column[known] @ weights / (weights.sum(axis=0) + MIN_OCCUPANCY))
