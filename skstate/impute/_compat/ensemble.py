"""The list of base models, and their predictions gathered as the features of stacking."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from ..._core.continuous import variances
from ..._saving.records import saved
from ..._sequences.gaps import distances_to_data
from ..._sequences.packed import Packed
from ..._typing import Booleans, Floats, Integers
from .._screen import find_spikes
from .._statistics import fading_sums, later_sums, mean_from_sums
from .base_models import LinearSmoother
from .protocol import BaseModel, Estimates, Prediction, Query, reference_index

#: The weight of the past in the local statistics.
FORGETTING = 0.9

Kind = TypeVar("Kind", bound=BaseModel)


class Cells(NamedTuple):
    """The features of some cells. Each array has a row for each cell."""

    column: Integers
    #: (n_cells, n_estimates). The reference stands in for an estimate that is not available.
    means: Floats
    #: The reference's, which grows with the distance to data and the loss of other columns.
    variance: Floats
    #: That of the last model to offer one.
    other_variance: Floats
    #: The column's nearby changes, and the rows' nearby surprisal. Both are usually about 1.
    local_volatility: Floats
    surprisal: Floats
    #: The reference's own variance, whatever the dynamics, and the row's `outage_depth`.
    reference_variance: Floats
    outage_depth: Integers


class BasePredictions(NamedTuple):
    """The prediction of each base model for the rows ``values``."""

    values: Floats
    estimates: Estimates
    predictions: list[Prediction]
    #: (n_steps, n_columns + 1): the local volatility of each column, and then the local surprisal.
    local_statistics: Floats
    #: (n_steps,)
    outage_depth: Integers

    @property
    def means(self) -> dict[str, Floats]:
        """Every available estimate, by name."""
        return {name: mean for each in self.predictions for name, mean in each.means.items()}

    @property
    def reference(self) -> Prediction:
        name = _reference_name(self.estimates)
        return next(each for each in self.predictions if name in each.means)

    @property
    def reference_mean(self) -> Floats:
        return self.reference.means[_reference_name(self.estimates)]

    @property
    def reference_covariance(self) -> Floats:
        covariance = self.reference.covariance
        assert covariance is not None
        return covariance

    @property
    def log_density(self) -> Floats | None:
        return _last_offered(each.log_density for each in self.predictions)

    @property
    def denoised(self) -> Floats | None:
        return _last_offered(each.denoised for each in self.predictions)

    def part(self, span: slice) -> "BasePredictions":
        """Those steps, without a copy."""
        if span == slice(0, len(self.values)):
            return self
        predictions = [each.part(span) for each in self.predictions]
        return BasePredictions(
            self.values[span],
            self.estimates,
            predictions,
            self.local_statistics[span],
            self.outage_depth[span],
        )

    def cells(self, chosen: Booleans, causal: bool) -> Cells:
        """The features of the ``chosen`` cells, row by row."""
        means = self.means
        fallback = self.reference_mean
        columns = [means.get(estimate.name, fallback)[chosen] for estimate in self.estimates]
        variance = np.maximum(variances(self.reference_covariance)[chosen], 1e-30)
        reference = self.reference
        other = _last_offered(each.covariance for each in self.predictions if each is not reference)
        other_variance = variance if other is None else other[chosen]
        reference_variance = variance
        if not causal and any(each.nonlinear for each in self.predictions):
            variance = np.sqrt(variance * other_variance)
        row, column = np.nonzero(chosen)
        return Cells(
            column,
            np.column_stack(columns),
            variance,
            other_variance,
            local_volatility=self.local_statistics[row, column],
            surprisal=self.local_statistics[row, -1],
            reference_variance=reference_variance,
            outage_depth=self.outage_depth[row],
        )


@saved("impute.base_models")
@dataclass(frozen=True)
class BaseModels:
    """The models that are stacked, from the simplest to the richest. One is a `LinearSmoother`."""

    models: tuple[BaseModel, ...]
    #: (n_columns,): see `spike_limits` and `typical_change`.
    spike_limits: Floats
    typical_change: Floats
    #: False for a model saved by version 0.1, which knows only lone spikes.
    ignores_bursts: bool = False

    @cached_property
    def estimates(self) -> Estimates:
        """Those of all the models, in the order of the stacking weights."""
        return tuple(estimate for model in self.models for estimate in model.estimates)

    @property
    def linear(self) -> LinearSmoother:
        linear = self.find(LinearSmoother)
        assert linear is not None
        return linear

    def find(self, kind: type[Kind]) -> Kind | None:
        """The model of that class, if there is one."""
        return next((model for model in self.models if isinstance(model, kind)), None)

    def replacing(self, new: BaseModel) -> "BaseModels":
        """The same list with ``new`` for the model of its class."""
        models = (new if type(model) is type(new) else model for model in self.models)
        return replace(self, models=tuple(models))

    def spikes(self, packed: Packed) -> Booleans:
        return find_spikes(packed, self.spike_limits, self.ignores_bursts)

    def predict(self, packed: Packed, query: Query) -> BasePredictions:
        """Run every model. Spikes are left out, unless the pass is causal and cannot tell them."""
        clean = packed
        if not query.causal:
            spikes = self.spikes(packed)
            clean = packed.masked(spikes)
            if query.original is not None:
                query = query._replace(original=query.original.masked(spikes))
        predictions = []
        for model in self.models:
            predictions.append(model.predict(clean, query))
            if isinstance(model, LinearSmoother):
                query = query._replace(reference=predictions[-1])
        amounts = _with_surprisal(absolute_changes(clean, self.typical_change), predictions)
        sums = fading_sums(amounts, packed.age, np.zeros((2, amounts.shape[1])), FORGETTING)
        if not query.causal:
            sums += later_sums(packed.with_values(amounts), FORGETTING)
        local_statistics = mean_from_sums(sums)
        depth = outage_depth(packed, query.causal)
        return BasePredictions(packed.values, self.estimates, predictions, local_statistics, depth)


@saved("impute.online_base_models")
class OnlineBaseModels:
    """`BaseModels.predict`, causal, a step at a time. ``sums`` are as in `fading_sums`."""

    outage_depth = 0

    def __init__(self, base: BaseModels) -> None:
        self.base = base
        self.filters = [model.online_filter() for model in base.models]
        self.restart()

    def restart(self) -> None:
        """Make the next step the first of a sequence."""
        n_columns = len(self.base.typical_change)
        self.age = 0
        self.outage_depth = 0
        self.previous_row: Floats = np.full(n_columns, np.nan)
        self.sums = np.zeros((2, n_columns + 1))
        for each in self.filters:
            each.restart()

    def step(self, row: Floats, query: Query) -> BasePredictions:
        """Take the next row, and predict that one step."""
        predictions = []
        for model, online in zip(self.base.models, self.filters, strict=True):
            predictions.append(online.step(row, query))
            if isinstance(model, LinearSmoother):
                query = query._replace(reference=predictions[-1])
        changes = np.abs(row[None] - self.previous_row) / self.base.typical_change
        amounts = _with_surprisal(changes, predictions)
        sums = fading_sums(amounts, np.array([self.age]), self.sums, FORGETTING)
        self.previous_row = row
        self.age += 1
        self.outage_depth = self.outage_depth + 1 if np.isnan(row).all() else 0
        depth = np.array([self.outage_depth])
        estimates = self.base.estimates
        return BasePredictions(row[None], estimates, predictions, mean_from_sums(sums), depth)


def _reference_name(estimates: Estimates) -> str:
    return estimates[reference_index(estimates)].name


def _last_offered(arrays: Iterable[Floats | None]) -> Floats | None:
    """The answer of the richest model that has one."""
    offered = [array for array in arrays if array is not None]
    return offered[-1] if offered else None


def _with_surprisal(changes: Floats, predictions: list[Prediction]) -> Floats:
    surprisal = _last_offered(each.surprisal for each in predictions)
    return np.column_stack([changes, np.ones(len(changes)) if surprisal is None else surprisal])


def absolute_changes(packed: Packed, typical: Floats) -> Floats:
    """Each cell's distance from the one before, as a multiple of the typical; NaN if unknown."""
    changes = np.abs(np.diff(packed.values, axis=0, prepend=np.nan)) / typical
    changes[packed.bounds[:-1]] = np.nan
    return changes


def outage_depth(packed: Packed, causal: bool) -> Integers:
    """The steps from each row to the nearest one with any data, or if causal the latest one."""
    rows = np.where(packed.observed.any(axis=1, keepdims=True), 0.0, np.nan)
    to_previous, to_next = (each[:, 0] for each in distances_to_data(packed.with_values(rows)))
    depth = np.where(to_previous < 0, packed.age + 1, to_previous)
    if causal:
        return depth
    return np.where((to_next >= 0) & ((to_next < depth) | (to_previous < 0)), to_next, depth)
