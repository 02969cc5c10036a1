"""Baum-Welch, with any steps labelled. If all are, its M step is counting."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._runtime.parallel import Shared
from .._runtime.shards import make_shards, sum_statistics
from .._sequences.packed import Packed
from .._stats.gaussian_learner import GaussianRegressionsLearner
from .._stats.gaussian_regressions import GaussianRegressions
from .._stats.initialisation import (
    align_labels,
    count_transitions,
    kmeans_labels,
    smoothing_window,
    soft_labels,
)
from .._stats.scaling import Scaling
from .._stats.simplex import SimplexLearner
from .._typing import Booleans, Floats
from ._emissions import Categorical, Emission, Gaussian, Poisson, Values, bank_of
from ._model import Model
from ._statistics import Shard

#: A column with more symbols than this spreads this many pseudocounts over them all.
SMOOTHED_SYMBOLS = 10
#: The rows at the overall mean that each state's rates also see.
PRIOR_ROWS = 0.01


@dataclass(frozen=True)
class Learning:
    """``labels`` is NaN where the state is unknown. The objective includes the pseudocounts."""

    emissions: tuple[Emission, ...]
    packed: Packed
    data: list[Any]
    labels: Floats
    allowed: Floats | None
    free: dict[str, Booleans]
    simplexes: dict[str, SimplexLearner]
    gaussian: GaussianRegressionsLearner | None
    n_steps: int

    @classmethod
    def prepare(
        cls,
        emissions: tuple[Emission, ...],
        packed: Packed,
        labels: Floats,
        free: dict[str, Booleans],
        pseudocount: float,
    ) -> "Learning":
        data, count = Model(emissions, {}).read(packed.values), len(free["start"])
        simplexes = {
            name: SimplexLearner(free[name], pseudocount) for name in ("start", "transition")
        }
        gaussian, allowed = None, None
        for emission, rows in zip(emissions, data, strict=True):
            if isinstance(emission, Categorical):
                share = min(1, SMOOTHED_SYMBOLS / len(emission.symbols))
                simplexes[emission.name] = SimplexLearner(free[emission.name], pseudocount * share)
            elif isinstance(emission, Gaussian):
                scale = np.append(1, Scaling.learn(packed.values[:, emission.columns]).scale)
                marks = GaussianRegressions(
                    free["means"][..., None] * 1.0, free["covariances"] * 1.0
                )
                gaussian = GaussianRegressionsLearner.prepare(rows, scale, marks)
        if not np.isnan(labels).all():
            allowed = np.where(
                np.isnan(labels[:, None]) | (labels[:, None] == np.arange(count)), 0.0, -np.inf
            )
        n_steps = max(int(packed.observed.any(axis=1).sum()), 1)
        return cls(emissions, packed, data, labels, allowed, free, simplexes, gaussian, n_steps)

    @property
    def n_parameters(self) -> int:
        total = sum(each.n_parameters for each in self.simplexes.values())
        total += self.gaussian.n_parameters if self.gaussian else 0
        return total + int(np.sum(self.free.get("rates", 0)))

    @cached_property
    def shards(self) -> list[Shared[Shard]]:
        spans = make_shards(self.packed.bounds, Model(self.emissions, self._blank()).step_cost)
        if len(spans) == 1:
            return [Shared(self._whole)]
        parts = [
            (self.packed.part(span), None if self.allowed is None else self.allowed[span])
            for span in spans
        ]
        read = Model(self.emissions, {}).read
        return [
            Shared(Shard(self.emissions, read(part.values), part.bounds, allowed))
            for part, allowed in parts
        ]

    @property
    def _whole(self) -> Shard:
        return Shard(self.emissions, self.data, self.packed.bounds, self.allowed)

    def e_step(self, parameters: Values) -> tuple[float, Values]:
        costs = self.gaussian.row_costs(bank_of(parameters)) if self.gaussian else None
        statistics = sum_statistics(Shard.e_step, self.shards, (parameters, costs))
        objective = statistics["log_likelihood"] - self._penalty(parameters)
        return float(objective) / self.n_steps, statistics

    @cached_property
    def _overall_rates(self) -> Floats:
        counts, seen, _ = next(
            d for e, d in zip(self.emissions, self.data, strict=True) if isinstance(e, Poisson)
        )
        return (counts.sum(axis=0) + 1e-6) / (seen.sum(axis=0) + 1e-6)

    def _penalty(self, values: Values) -> float:
        total = sum(learner.penalty(values[name]) for name, learner in self.simplexes.items())
        if self.gaussian is not None:
            total += self.gaussian.penalty(bank_of(values))
        if "rates" in values:
            rates, overall = np.maximum(values["rates"], 1e-300), self._overall_rates
            total += PRIOR_ROWS * np.sum(
                (rates - overall - overall * np.log(rates / overall)) * self.free["rates"]
            )
        return float(total)

    def m_step(self, statistics: Values, parameters: Values) -> Values:
        values = {
            n: learner.update(parameters[n], statistics[n]) for n, learner in self.simplexes.items()
        }
        if self.gaussian is not None:
            values |= _named(self.gaussian.update(bank_of(parameters), statistics["gaussian"]))
        if "rates" in parameters:
            counts, seen = statistics["rates"]
            rates = (counts + PRIOR_ROWS * self._overall_rates) / (seen + PRIOR_ROWS)
            values["rates"] = np.where(self.free["rates"], rates, parameters["rates"])
        return values

    def alternatives(self, parameters: Values) -> list[Values]:
        return []

    def flatten(self, parameters: Values) -> Floats:
        parts = [learner.flatten(parameters[name]) for name, learner in self.simplexes.items()]
        if "rates" in parameters:
            parts.append(np.sqrt(parameters["rates"] / self._overall_rates).ravel())
        if self.gaussian is not None:
            parts.append(self.gaussian.flatten(bank_of(parameters)))
        return np.concatenate(parts)

    def unflatten(self, vector: Floats, like: Values) -> Values | None:
        values = {}
        for name, learner in self.simplexes.items():
            part, vector = np.split(vector, [learner.free.sum()])
            values[name] = learner.unflatten(part, like[name])
        if "rates" in like:
            part, vector = np.split(vector, [like["rates"].size])
            rates = part.reshape(like["rates"].shape) ** 2 * self._overall_rates
            values["rates"] = np.where(self.free["rates"], rates, like["rates"])
        if self.gaussian is None:
            return values
        bank = self.gaussian.unflatten(vector, bank_of(like))
        return None if bank is None else values | _named(bank)

    def starts(self, given: Values, n_init: int, rng: np.random.Generator) -> list[Values]:
        """Count on the labels, or else on clusters. Only the first start uses given free values."""
        if set(given) == set(self.free) and (n_init == 1 or self.allowed is not None):
            return [given]
        blank, count, age = self._blank() | given, len(self.free["start"]), self.packed.age
        labelled, complete = self.allowed is not None, not np.isnan(self.labels).any()
        features, starts = None if complete else self._features(), []
        for attempt in range(1 if complete else min(n_init, 4) if labelled else n_init):
            labels, doubt, window = self.labels, 0.0 if complete else 1e-3, 1
            if features is not None and (attempt or not labelled):
                window = smoothing_window(attempt - labelled, len(age), count)
                labels = align_labels(
                    kmeans_labels(features, count, window, rng) * 1.0, self.labels, count
                )
                doubt = 0.1
                if (
                    attempt % 4 == 1
                    and not labelled
                    and (np.tril(blank["transition"], -1) == 0).all()
                ):
                    labels = np.floor(
                        age / (age + self.packed.remaining + 1) * count
                    )  # left to right
            transition_counts = count_transitions(labels, age, count)
            transition_counts += doubt * (
                1 + transition_counts.sum(axis=1, keepdims=True) / count / window
            )
            values = self.m_step(
                self._whole.statistics(blank, soft_labels(labels, count, doubt), transition_counts),
                blank,
            )
            starts.append(values | given if attempt == 0 else values)
        return starts

    def _blank(self) -> Values:
        """Every state the same, so that cells missing from a first count get the overall mean."""
        values = {
            name: np.full(s.free.shape, 1 / s.free.shape[-1]) for name, s in self.simplexes.items()
        }
        count = len(values["start"])
        if self.gaussian is not None:
            values["means"] = np.tile(self.gaussian.center[1:], (count, 1))
            values["covariances"] = np.tile(np.diag(self.gaussian.scale[1:] ** 2), (count, 1, 1))
        if "rates" in self.free:
            values["rates"] = np.tile(self._overall_rates, (count, 1))
        return values

    def _features(self) -> Floats:
        parts = []
        for emission, data in zip(self.emissions, self.data, strict=True):
            if isinstance(emission, Categorical):
                common = np.argsort(-np.bincount(data)[: len(emission.symbols)], kind="stable")[:20]
                parts.append((data[:, None] == common) * 2.0)
            else:
                cells = self.packed.values[:, emission.columns]
                standard = np.nan_to_num(Scaling.learn(cells).standardise(cells)).clip(-4, 4)
                parts += [standard, 0.5 * np.abs(standard)]  # states may differ in spread alone
        return np.hstack(parts)

    def with_unknown_symbols(self, statistics: Values) -> tuple[Emission, ...]:
        """A state meets new symbols about as often as it met those that occur just once."""
        emissions = list(self.emissions)
        for place, (emission, data) in enumerate(zip(self.emissions, self.data, strict=True)):
            if isinstance(emission, Categorical) and self.free[emission.name].any():
                rare, reserved = (
                    np.bincount(data, minlength=len(emission.symbols))[: len(emission.symbols)]
                    == 1,
                    0.0,
                )
                if rare.any():
                    counts = statistics[emission.name]
                    reserved = counts[:, rare].sum(axis=1) / (counts.sum(axis=1) + 1)
                emissions[place] = replace(
                    emission, unknown=reserved + 0.5 / (len(data) + 1), reserved=reserved
                )
        return tuple(emissions)


def _named(bank: GaussianRegressions) -> Values:
    return {"means": bank.weights[..., 0], "covariances": bank.covariances}
