"""How `DiscreteHMM` gets its model, by a fit or from ``init``, and what it publishes of it."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import clone

from .._core.checks import check_integer, check_positive
from .._core.covariates import CENTER, CovariateEstimator
from .._core.discrete_states import FAINT_START, with_any_start
from .._core.fixed_parameters import warm_values
from .._core.limits import MAX_STATES, check_size
from .._runtime.memory import check_memory
from .._sequences.packed import Packed
from .._sequences.partitioned import PartitionFormat
from .._sequences.table import Table
from .._stats.student import within_freedom_range
from .._typing import AnyArray, Floats
from ..chain import expected_durations, stationary_law
from ..chain._mixing import persistence
from ._emissions import (
    Masks,
    ParameterDict,
    Shapes,
    by_column,
    choose_emissions,
    placeholder_rows,
    resolve_emissions,
)
from ._given import (
    check_given,
    free_entries,
    parameter_shapes,
)
from ._initialisation import starting_points
from ._learning import BaumWelch, make_label_mask
from ._model import Emissions, HMMParameters, encode
from ._statistics import Shard


class TrainingMixin(CovariateEstimator):
    """The model is ``_model``."""

    n_components: int
    emission: Any
    n_mixtures: int
    pseudocount: float
    _model: HMMParameters

    #: Whether the symbols are 0, 1, ..., as in `from_params`, whichever of them a table has.
    _numbered = False

    def _use_given_parameters(self) -> Self:
        """Build the model from ``init`` alone, whose names tell the emission."""
        self._check_parameters()
        given = self._given_parameters()
        rows = placeholder_rows(given, self.emission)
        self._expect_columns(rows.shape[1])
        self._numbered = True
        self.classes_ = np.arange(self.n_components)
        self.n_parameters_ = 0
        center = self._take_center(given)
        emissions, kinds, shapes = self._choose_emissions(rows, given)
        given = check_given(given, emissions, shapes)
        free_entries("all", emissions, given, shapes)  # raises if a parameter is absent
        self._set_model(HMMParameters(emissions, given), kinds, center)
        return self

    def _choose_emissions(
        self, rows: Floats, given: ParameterDict
    ) -> tuple[Emissions, list[str], Shapes]:
        """The emissions, each column's kind, and the shape of every parameter."""
        n_states = len(self.classes_)
        emissions, kinds = choose_emissions(
            self.emission, self._schema, rows, given, n_states, self._numbered, self.n_mixtures
        )
        return emissions, kinds, parameter_shapes(emissions, n_states, len(self._covariate_labels))

    def _settled_parameters(self, X: Any, sequence_ids: Any) -> dict[str, Any]:
        """A density and a probability cannot be compared, so each column gets one kind."""
        settled = super()._settled_parameters(X, sequence_ids)
        probe = clone(self)
        rows = probe._learn_table(X, sequence_ids).packed.values
        choices = resolve_emissions(self.emission, probe._schema, rows, self._given_parameters())
        return settled | {"emission": ["auto" if each == "ignored" else each for each in choices]}

    def _check_parameters(self) -> None:
        """Check those arguments of the constructor that do not depend on the data."""
        self._causal()
        self._check_em("auto")
        check_integer("n_components", self.n_components, 1)
        check_size("n_components", self.n_components, MAX_STATES, "Lower it.")
        check_integer("n_mixtures", self.n_mixtures, 1)
        check_size("n_mixtures", self.n_mixtures * self.n_components, MAX_STATES, "Lower it.")
        check_positive("pseudocount", self.pseudocount, or_zero=True)

    def _table_options(self) -> dict[str, Any]:
        """Text is read as labels, except by a given model, whose symbols are numbers."""
        return super()._table_options() | {"read_labels": self._knows_columns}

    def _train(self, table: Table, y: Any, previous: HMMParameters | None) -> None:
        """The rest of `fit`, once the table is read."""
        given = self._given_parameters()
        labels = self._learn_classes(y, table)
        center = self._take_center(given, previous.transition_center if previous else None)
        packed = table.packed
        if packed.covariates is not None:
            packed = replace(packed, covariates=packed.covariates - center)
        emissions, kinds, shapes = self._choose_emissions(packed.values, given)
        given = check_given(given, emissions, shapes)
        free = free_entries(self._fixed_but_center(), emissions, given, shapes)
        if "student" in kinds:
            given = within_freedom_range(given, free)
        model = HMMParameters(emissions, given)
        if any(mask.any() for mask in free.values()) or not emissions:
            self._check_learnable(table, np.empty((len(labels), 0)), np.arange(len(kinds)))
            if previous and shapes == {name: old.shape for name, old in previous.params.items()}:
                given = warm_values(previous.params, given, free)
            model = self._learn(emissions, packed, labels, given, free, center)
        self._set_model(model, kinds, center)

    def _symbol_columns(self, form: PartitionFormat) -> list[int]:
        """Those of y, those of text, and those that ``emission`` or ``init`` calls categorical."""
        covariates = self._covariate_labels
        features = [at for at in form.schema.non_keys if form.schema.names[at] not in covariates]
        choices = by_column(self.emission, [form.schema.names[at] for at in features])
        is_given = any(name.startswith("emission") for name in self.init or {})
        own = [
            position
            for position, choice in zip(features, choices, strict=True)
            if choice == "categorical"
            or form.holds_labels(position)
            or (is_given and len(features) == 1)
        ]
        return own + list(form.places("y"))

    def _for_overlaps(self) -> Self:
        copy = super()._for_overlaps()
        copy._model = replace(self._model, params=with_any_start(self._model.params, FAINT_START))
        return copy

    def _learn_classes(self, y: Any, table: Table) -> Floats:
        """Set ``classes_``, and return each step's index among them, or NaN where unknown."""
        n_steps = len(table.packed)
        self._labelled = y is not None
        if y is None:
            self.classes_ = np.arange(self.n_components)
            labels = np.full(n_steps, np.nan)
        else:
            self.classes_, labels = self._read_classes(y, table, "y")
        n_states = len(self.classes_)
        check_size(
            "The number of labels in y", n_states, MAX_STATES, "Bin them, or use PairwiseKalman."
        )
        check_memory(
            8.0 * n_states * (6 * n_steps + 20 * n_states),
            f"{n_states:,} states over {n_steps:,} steps",
            "Lower n_components.",
        )
        return labels

    def _learn(
        self,
        emissions: Emissions,
        packed: Packed,
        labels: Floats,
        given: ParameterDict,
        free: Masks,
        center: Floats,
    ) -> HMMParameters:
        """Run Baum-Welch from each start, and return the best model."""
        problem = BaumWelch.prepare(emissions, packed, labels, free, self.pseudocount)
        problem = replace(problem, is_resumed=self._sampled is not None)
        starts = starting_points(problem, given, self.n_init, self._generator())
        make_shard = partial(_training_shard, emissions=problem.emissions, center=center)
        problem, starts = self._on_all_partitions(problem, starts, make_shard)
        params = self._run_em(problem, starts)
        self.n_parameters_ = problem.n_parameters
        return problem.finish(params, given, self.classes_)

    def _set_model(self, model: HMMParameters, kinds: list[str], center: Floats) -> None:
        """Keep the model, and set the public attributes that describe it."""
        names = self._schema.feature_names
        self._model = replace(model, transition_center=center) if len(center) else model
        self.params_ = {name: value.copy() for name, value in model.params.items()}
        if len(center):
            self.params_[CENTER] = center.copy()
        self.start_ = self.params_["start"]
        self.transition_ = self.params_["transition"]
        self.stationary_ = stationary_law(self.transition_, self.start_)
        self.durations_ = expected_durations(self.transition_)
        self.emission_kinds_ = dict(zip(names, kinds, strict=True))
        self.symbols_ = {
            names[column]: self._decode_cells(column, symbols)
            for column, (symbols, _) in model.symbol_distributions().items()
        }
        self._set_max_gap(persistence(self.transition_))

    def _decode_cells(self, column: int, cells: Floats) -> AnyArray:
        """A column's cells as the caller wrote them, with labels in place of their codes."""
        labels = self._schema.labels.get(self._schema.features[column])
        if labels is None or np.isnan(cells).all():  # an ignored column has no codes
            return cells
        return labels[cells.astype(np.int64)]


def _training_shard(
    estimator: TrainingMixin,
    table: Table,
    is_resumed: bool,
    *,
    emissions: Emissions,
    center: Floats,
    y: Any = None,
) -> tuple[Shard, int]:
    """A partition of a Dask frame, for EM."""
    packed = table.packed
    label_mask = None
    if y is not None:
        labels = estimator._read_classes(y, table, "y", estimator.classes_)[1]
        label_mask = make_label_mask(labels, len(estimator.classes_))
    covariates = None if packed.covariates is None else packed.covariates - center
    data = encode(emissions, packed.values)
    n_observed_steps = int(packed.observed.any(axis=1).sum())
    return Shard(
        emissions, data, packed.bounds, label_mask, covariates, is_resumed
    ), n_observed_steps
