"""The part of an imputer that learns: column types, scales and bounds, and then its model."""

from abc import abstractmethod
from itertools import compress
from typing import Any

import numpy as np

from .._core.checks import check_choice, check_integer
from .._core.continuous import ContinuousEstimator
from .._runtime.user_warnings import warn
from .._sequences.epoch import with_time
from .._sequences.packed import Packed
from .._sequences.table import Table
from .._typing import AnyArray, Floats, Integers
from ._adjustments.seasons import calendar_periods, read_seasons
from ._columns import (
    ColumnTypes,
    check_column_types,
    given_types,
    learn_column_types,
    named_categories,
)
from ._columns.bounds import Bounds
from ._columns.scaler import ColumnScaler, read_noise
from ._model import Model
from ._partitions import with_true_ages
from ._scale_selection import select_scales
from ._screen import find_spikes, spike_limits
from ._selection import Selection
from ._stage import SeasonSettings, Settings
from ._summary import validation_table
from ._typed_model import TypedModel


class TrainingMixin(ContinuousEstimator):
    """A subclass learns the `Model`, from data in standard units."""

    observation_noise: Any
    max_gap: int | None
    min_value: Any
    max_value: Any
    add_indicator: bool
    column_types: Any
    seasons: Any
    strategy: str
    limit_area: str | None
    preserve_dtypes: bool
    validation_: Any

    #: (n_features,): the fraction of each column's training rows. An older saved model has none.
    _missing_share: Floats | None = None

    @abstractmethod
    def _check_parameters(self) -> None:
        """Refuse invalid values of the subclass's own parameters."""

    @abstractmethod
    def _learn(self, training: Packed, settings: Settings) -> None:
        """Set the fitted attributes from data in standard units."""

    @abstractmethod
    def _current_model(self) -> Model:
        """The fitted model, under the parameters that need no new fit."""

    def _is_refined(self) -> bool:
        """False for the paper's model, which takes the table as it comes."""
        return True

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if hasattr(self, "_schema") and not hasattr(self, "_types"):  # saved before column types
            names = self._schema.feature_names
            self._types = ColumnTypes(len(names))
            self._given_types = ["real"] * len(names)
            self.column_types_ = dict.fromkeys(names, "real")
            self.categories_: dict[Any, AnyArray] = {}
        if hasattr(self, "_schema") and not hasattr(self, "seasons_"):
            self.seasons_: list[Any] = []

    def _fit(self, X: Any, sequence_ids: Any) -> Table:
        self._causal()
        self._check_parameters()
        self._check_fill_options()
        check_column_types(self.column_types)
        with self._fitting():
            table = self._learn_table(
                X, sequence_ids, keep_text=True, read_labels=named_categories(self.column_types)
            )
            table = with_time(table, self._schema.clock)
            if self._sampled is not None:
                table = with_true_ages(table, self._sampled.sample)
            training = table.packed.canonical()
            encoded = self._learn_types(training)
            if self._is_refined():
                limits = spike_limits(encoded, self._types.intermittent)
                encoded = encoded.masked(find_spikes(encoded, limits))
            self._scaler = ColumnScaler.learn(encoded)
            self._indicated = np.flatnonzero(np.isnan(table.rows).any(axis=0) & self.add_indicator)
            self._missing_share = np.isnan(table.rows).mean(axis=0)
            self._report_empty_columns()
            self._warn_of_empty_sequences(table, "it teaches nothing, and gets a typical fill")
            self.seasons_ = []
            self._learn(self._scaler.standardise(encoded), self._common_settings())
            if self._is_refined():
                self._types = self._typed_model().with_classifiers(training)
        return table

    def _check_fill_options(self) -> None:
        check_integer("max_gap", self.max_gap, 0, None)
        check_choice("strategy", self.strategy, "mean", "median")
        check_choice("limit_area", self.limit_area, "inside", "outside", None)

    def _learn_types(self, training: Packed) -> Packed:
        """Set the column types and the bounds, and give the training data as encoded."""
        names = self._schema.feature_names
        self._given_types = given_types(self.column_types, names)
        given = self._given_types
        if not self._is_refined():
            given = ["real" if name == "auto" else name for name in given]
        changes_scale = self._is_refined() and self.observation_noise is None
        selector = select_scales if changes_scale else None
        labels = [self._schema.labels.get(position) for position in self._schema.features]
        is_text = [each is not None for each in labels]
        self._types, type_names = learn_column_types(training, given, names, is_text, selector)
        self.categories_ = {
            names[place]: np.unique(values[~np.isnan(values)]) if own is None else own
            for place, (own, values) in enumerate(zip(labels, training.values.T, strict=True))
            if type_names[place] == "category"
        }
        self.column_types_ = dict(zip(names, type_names, strict=True))
        bounds = Bounds.read(self.min_value, self.max_value, names)
        self._bounds = bounds.whole(np.isin(type_names, ["count", "category"]))
        return self._types.read(training, causal=False).encoded

    def _common_settings(self) -> Settings:
        clock = self._schema.clock
        modelled = self._scaler.modelled
        zeros = self._scaler.scaling.standardise(np.zeros(len(modelled)))
        given = read_seasons(self.seasons, clock) if self._is_refined() else ()
        return Settings(
            self._standard_noise(),
            intermittent=self._types.intermittent[modelled],
            seasons=SeasonSettings(given, calendar_periods(clock)),
            is_one_series=self._is_one_series,
            zeros=np.where(self._types.has_logarithm[modelled], zeros, np.nan),
        )

    def _show(self, selection: Selection) -> dict[str, Any]:
        """Set the attributes that both imputers have, and give those of the experts."""
        found = {
            key: value
            for each in selection.pipeline.experts
            for key, value in each.attributes().items()
        }
        periods = dict.fromkeys(filter(None, [found.get("own_period"), *selection.periods]))
        self.seasons_ = [each.label for each in sorted(periods, key=lambda each: each.steps)]
        feature, scale = self._modelled_features()
        columns = np.fromiter(self._schema.feature_names, object)[feature]
        report = selection.reports[self._causal()]
        self.validation_ = validation_table(report, columns, scale, selection.names)
        return found

    def _modelled_features(self) -> tuple[Integers, Floats]:
        """For each of the model's columns: its feature, and a standard unit in that one's units."""
        feature = self._types.feature_of[self._scaler.modelled]
        return feature, self._scaler.scaling.scale * self._types.slope[feature]

    def _standard_noise(self) -> Floats | None:
        if self.observation_noise is None:
            return None
        noise = read_noise(self.observation_noise, self._types.n_features)
        return self._scaler.standardise_noise(self._types.encode_noise(noise))

    def _report_empty_columns(self) -> None:
        if self._scaler.empty.all():
            raise ValueError("Every cell of X is missing, so there is nothing to learn from.")
        names = list(compress(self._schema.feature_names, self._scaler.empty))
        if names:
            warn(
                f"Columns {names} are empty throughout fit, so they are not modelled: a gap in "
                "them gets their last observed value, or 0. Drop them, or fit on other rows."
            )

    @staticmethod
    def _check_length(training: Packed, needed: int, parameter: str) -> None:
        if training.lengths.max() < needed:
            raise ValueError(
                f"The longest sequence has {training.lengths.max()} sample(s), but one transition "
                f"takes {needed}. Give longer sequences or lower {parameter}, and check that "
                "id_column or the outer index levels label whole sequences."
            )

    @property
    def _is_one_series(self) -> bool:
        """Whether the sequences of this fit are only stretches of one."""
        return self._sampled is not None and self._sampled.grouped.n_sequences == 1

    def _typed_model(self) -> TypedModel:
        return TypedModel(self._types, self._scaler, self._current_model(), self._bounds)
