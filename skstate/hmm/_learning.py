"""Baum-Welch, with any steps labelled. If all are, its M step is counting."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._core.discrete_states import (
    interchangeable,
    reordered,
    warn_of_absorbing_states,
    warn_of_spare_states,
)
from .._runtime.parallel import Shared
from .._runtime.shards import make_shards, sum_statistics
from .._runtime.user_warnings import warn
from .._sequences.packed import Packed, ranges
from .._stats.simplex import SimplexLearner
from .._typing import AnyArray, Floats, Integers
from ..chain._logit import WEIGHTS, LogitLearner, update_chain
from ._emissions import PROBABILITIES, BoundEmission, GaussianEmission, Masks, ParameterDict
from ._heavy_tails import warn_of_tail_state
from ._model import Emissions, HMMParameters, encode, smoothing_cost
from ._statistics import Shard

#: A fall of the objective per step beyond this is no rounding error, but a faulty M step.
MAX_OBJECTIVE_FALL = 1e-6


@dataclass(frozen=True)
class BaumWelch:
    """The `EMProblem` of a hidden Markov model. Its objective includes the priors."""

    emissions: Emissions
    packed: Packed
    #: Each emission's encoding of the rows.
    data: list[Any]
    #: (n_steps,), the state of each step, or NaN where it is unknown.
    labels: Floats
    #: The labels as `HMMParameters.trellis` takes them; None if there are none.
    label_mask: Floats | None
    free: Masks
    #: By the name of each of the chain's parameters.
    chain_learners: dict[str, Any]
    n_observed_steps: int
    #: See `Shard`.
    is_resumed: bool = False

    @classmethod
    def prepare(
        cls, emissions: Emissions, packed: Packed, labels: Floats, free: Masks, pseudocount: float
    ) -> Self:
        """Set up the problem, so that the order in which the sequences came does not matter.

        Any covariates in ``packed`` are less their centre.
        """
        runs = packed.canonical_runs()
        packed = packed.pieces(*runs)
        labels = labels[ranges(*runs)]
        data = encode(emissions, packed.values)
        emissions = tuple(
            emission.start_training(packed.values, own_data, free, pseudocount)
            for emission, own_data in zip(emissions, data, strict=True)
        )
        label_mask = make_label_mask(labels, len(free["start"]))
        learners: dict[str, Any] = {
            name: SimplexLearner(free[name], pseudocount) for name in PROBABILITIES
        }
        if packed.covariates is not None:
            learners[WEIGHTS] = LogitLearner.prepare(packed.covariates, free, pseudocount)
        n_observed_steps = max(int(packed.observed.any(axis=1).sum()), 1)
        return cls(emissions, packed, data, labels, label_mask, free, learners, n_observed_steps)

    @property
    def n_states(self) -> int:
        """The number of states of the chain."""
        return len(self.free["start"])

    @property
    def n_parameters(self) -> int:
        """The degrees of freedom of the chain and the emissions."""
        n_chain = sum(learner.n_parameters for learner in self.chain_learners.values())
        return n_chain + sum(emission.n_parameters(self.free) for emission in self.emissions)

    @cached_property
    def shards(self) -> list[Shared[Shard]]:
        """The groups of sequences whose E steps may run at once."""
        spans = make_shards(self.packed.bounds, smoothing_cost(self.emissions, self.n_states))
        if len(spans) == 1:
            whole = self.packed.bounds, self.label_mask, self.packed.covariates
            return [Shared(Shard(self.emissions, self.data, *whole, self.is_resumed))]
        shards = []
        for span in spans:
            part = self.packed.part(span)
            data = encode(self.emissions, part.values)
            label_mask = None if self.label_mask is None else self.label_mask[span]
            shards.append(
                Shared(
                    Shard(
                        self.emissions,
                        data,
                        part.bounds,
                        label_mask,
                        part.covariates,
                        self.is_resumed,
                    )
                )
            )
        return shards

    def over(self, shards: Sequence[Any], n_observed_steps: int) -> Self:
        """The same problem, but that `e_step` is of other data."""
        other = replace(self, n_observed_steps=n_observed_steps)
        vars(other)["shards"] = shards
        return other

    def e_step(self, parameters: ParameterDict) -> tuple[float, dict[str, Floats]]:
        """The penalised log-likelihood per observed step, and the sufficient statistics."""
        penalties = [emission.step_penalty(parameters) for emission in self.emissions]
        step_penalties = [penalty for penalty in penalties if penalty is not None]
        statistics = sum_statistics(Shard.e_step, self.shards, (parameters, step_penalties))
        objective = statistics["log_likelihood"] - self._penalty(parameters)
        return float(objective) / self.n_observed_steps, statistics

    def _penalty(self, params: ParameterDict) -> float:
        """Minus the log prior of all the parameters."""
        total = sum(learner.penalty(params[name]) for name, learner in self.chain_learners.items())
        for emission in self.emissions:
            total -= emission.log_prior(params)
        return total

    def m_step(self, statistics: dict[str, Floats], parameters: ParameterDict) -> ParameterDict:
        """Update the chain and each emission, whose terms of the objective are separate."""
        updated = self.update_chain(statistics, parameters)
        for emission in self.emissions:
            updated |= emission.m_step(parameters, statistics, self.free)
        return updated

    def update_chain(self, statistics: dict[str, Floats], params: ParameterDict) -> ParameterDict:
        """The M step of the chain's parameters."""
        return update_chain(self.chain_learners, params, statistics)

    def alternatives(self, parameters: ParameterDict) -> list[ParameterDict]:
        """No other points are tried before EM stops."""
        return []

    @cached_property
    def _squarem_order(self) -> list[BoundEmission]:
        """The emissions, in the order in which they follow the chain in the SQUAREM vector."""
        return sorted(self.emissions, key=lambda emission: emission.squarem_rank)

    def flatten(self, parameters: ParameterDict) -> Floats:
        """The parameters as one vector, for SQUAREM."""
        parts = [learner.flatten(parameters[name]) for name, learner in self.chain_learners.items()]
        parts += [emission.flatten(parameters) for emission in self._squarem_order]
        return np.concatenate(parts)

    def unflatten(self, vector: Floats, like: ParameterDict) -> ParameterDict | None:
        """The inverse of `flatten`; None if any emission finds its part invalid."""
        params = {}
        for name, learner in self.chain_learners.items():
            part, vector = np.split(vector, [learner.free.sum()])
            params[name] = learner.unflatten(part, like[name])
        for emission in self._squarem_order:
            if emission is self._squarem_order[-1]:  # it takes the rest, which saves measuring it
                part = vector
            else:
                part, vector = np.split(vector, [len(emission.flatten(like))])
            own_params = emission.unflatten(part, like)
            if own_params is None:
                return None
            params |= own_params
        return params

    def finish(
        self, params: ParameterDict, given: ParameterDict, classes: AnyArray
    ) -> HMMParameters:
        """The fitted model, with its states sorted if they may be, and warnings of a poor fit."""
        objective, statistics = self.e_step(params)
        if any(emission.verify_m_step for emission in self.emissions):
            self._warn_if_not_monotone(params, objective, statistics)
        transition_counts = statistics["transition"]
        order: Integers = np.arange(self.n_states)
        if self.label_mask is None:
            warn_of_spare_states(transition_counts.sum(axis=0), self.packed.values, "n_components")
            if interchangeable(self.n_states, reordered, given, self.free):
                order = self._state_order(params)
        transition_counts = transition_counts[np.ix_(order, order)]
        params = reordered(params, order)
        if "transition" not in given:
            warn_of_absorbing_states(transition_counts, classes)
        is_gaussian = any(type(each) is GaussianEmission for each in self.emissions)
        if self.label_mask is None and is_gaussian and self.free["covariances"].any():
            warn_of_tail_state(transition_counts, params["means"], params["covariances"], classes)
        emissions = tuple(
            emission.finish_training(data, statistics, order)
            for emission, data in zip(self.emissions, self.data, strict=True)
        )
        return HMMParameters(emissions, params)

    def _state_order(self, params: ParameterDict) -> Integers:
        """The states by rising mean of the first column, then of the next, if they may move."""
        keys = np.zeros((self.n_states, self.packed.values.shape[1]))
        for emission in self.emissions:
            keys[:, emission.columns] = emission.sort_keys(params)
        order = np.lexsort(np.nan_to_num(keys).T[::-1])
        for emission, data in zip(self.emissions, self.data, strict=True):
            if not emission.can_reorder(params, data, order):
                return np.arange(self.n_states)
        return order

    def _warn_if_not_monotone(
        self, params: ParameterDict, objective: float, statistics: dict[str, Floats]
    ) -> None:
        """EM stops where the objective would fall, so a faulty M step looks like convergence."""
        next_objective = self.e_step(self.m_step(statistics, params))[0]
        fall = objective - next_objective
        if fall > MAX_OBJECTIVE_FALL:
            warn(
                f"An M step lowers the log-likelihood by {fall:.2g} per step, so EM stopped early. "
                "Check that your emission's m_step maximises its log_likelihood plus log_prior, "
                "given the entries that are not free."
            )


def make_label_mask(labels: Floats, n_states: int) -> Floats | None:
    """Minus infinity where a label rules a state out, and 0 elsewhere; None without labels."""
    unknown = np.isnan(labels)
    if unknown.all():
        return None
    possible = unknown[:, None] | (labels[:, None] == np.arange(n_states))
    return np.where(possible, 0.0, -np.inf)
