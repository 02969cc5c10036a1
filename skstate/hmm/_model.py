"""A hidden Markov model's parameters, and what follows from them without any learning."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._saving.records import saved
from .._typing import Floats, Integers
from ..chain import sample_states
from ..chain._logit import WEIGHTS, LogitTransitions
from ..chain._trellis import Trellis, step_cost
from ..chain._varying import AnyTrellis, VaryingTrellis, sample_path
from ._emissions import BoundEmission, ParameterDict

Emissions = tuple[BoundEmission, ...]


def encode(emissions: Emissions, rows: Floats) -> list[Any]:
    """Each emission's own form of the rows, which have shape (n_steps, n_columns)."""
    return [emission.encode(rows) for emission in emissions]


def smoothing_cost(emissions: Emissions, n_states: int) -> float:
    """Roughly, the nanoseconds that smoothing takes for a step."""
    return step_cost(n_states) + sum(emission.step_cost(n_states) for emission in emissions)


@saved("hmm.parameters")
@dataclass(frozen=True)
class HMMParameters:
    """A Markov chain, and emissions for groups of columns that are independent given its state."""

    emissions: Emissions
    #: "start", (n_states,); "transition", (n_states, n_states); and those that the emissions name.
    params: ParameterDict
    #: (n_covariates,): where "transition" holds, if ``params`` has "transition_weights" too.
    transition_center: Floats | None = None

    @property
    def n_states(self) -> int:
        """The number of states of the chain."""
        return len(self.params["start"])

    def trellis(
        self,
        data: list[Any],
        bounds: Integers,
        label_mask: Floats | None = None,
        before: Floats | None = None,
        covariates: Floats | None = None,
    ) -> AnyTrellis:
        """The chain with the log-likelihoods of ``data``, which `encode` gives.

        ``label_mask``, (n_steps, n_states), is 0 where a step may be in a state, and minus infinity
        elsewhere. ``before`` has the log filtered probabilities of the step before the first, if
        its sequence began earlier.
        """
        indexed = [
            emission.indexed_log_likelihood(self.params, own_data)
            for emission, own_data in zip(self.emissions, data, strict=True)
        ]
        if len(indexed) == 1 and label_mask is None and covariates is None:
            log_likelihoods, index = indexed[0]
        else:
            by_step = [terms if rows is None else terms[rows] for terms, rows in indexed]
            log_likelihoods = np.sum(by_step, axis=0)
            index = None
            if label_mask is not None:
                log_likelihoods += label_mask
        if covariates is not None:
            transitions = self.transitions(covariates)
            return VaryingTrellis(
                self.params["start"], transitions, log_likelihoods, bounds, before
            )
        if index is None:
            index = np.arange(len(log_likelihoods))
        return Trellis(
            self.params["start"],
            self.params["transition"],
            np.ascontiguousarray(log_likelihoods),
            index,
            bounds,
            before,
        )

    def transitions(self, covariates: Floats) -> LogitTransitions:
        """Those into the steps with these covariates."""
        if self.transition_center is not None:
            covariates = covariates - self.transition_center
        return LogitTransitions(self.params["transition"], self.params[WEIGHTS], covariates)

    def symbol_distributions(self) -> dict[int, tuple[Floats, Floats]]:
        """By column of symbols: the symbols, and their probabilities in each state."""
        distributions = {}
        for emission in self.emissions:
            distributions.update(emission.symbol_distributions(self.params))
        return distributions

    def forecast_states(self, filtered: Floats, covariates: Floats) -> Floats:
        """From each sequence's last filtered probabilities, (n_sequences, n_steps, n_states).

        ``covariates`` has that shape but for its last axis, which may be empty.
        """
        predicted = np.empty((*covariates.shape[:2], self.n_states))
        probabilities = filtered
        for step in range(covariates.shape[1]):
            if covariates.size:
                matrices = self.transitions(covariates[:, step]).matrices(slice(None))
                probabilities = np.einsum("si,sij->sj", probabilities, matrices)
            else:
                probabilities = probabilities @ self.params["transition"]
            predicted[:, step] = probabilities
        return predicted

    def observation_moments(self, probabilities: Floats, n_columns: int) -> tuple[Floats, Floats]:
        """The mean and std of each column, (..., n_columns), under these state probabilities.

        They are NaN for a column of symbols, and for one that is ignored.
        """
        mean, std = np.full((2, *probabilities.shape[:-1], n_columns), np.nan)
        for emission in self.emissions:
            own = emission.columns
            mean[..., own], std[..., own] = emission.mixture_moments(self.params, probabilities)
        return mean, std

    def sample(
        self, covariates: Floats, n_columns: int, rng: np.random.Generator
    ) -> tuple[Floats, Integers]:
        """The rows and the states of one simulated sequence. An ignored column is NaN."""
        n_steps = len(covariates)
        start = self.params["start"]
        if covariates.size:
            states = sample_path(start, self.transitions(covariates), n_steps, rng)
        else:
            states = sample_states(start, self.params["transition"], n_steps, random_state=rng)
        rows = np.full((n_steps, n_columns), np.nan)
        for emission in self.emissions:
            rows[:, emission.columns] = emission.sample(self.params, states, rng)
        return rows, states
