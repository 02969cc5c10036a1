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
from .._typing import AnyArray, Booleans, Floats
from ._bounds import Bounds
from ._column_types import (
    ColumnTypes,
    check_column_types,
    given_types,
    learn_column_types,
    named_categories,
)
from ._model import Model
from ._outliers import find_spikes, spike_limits
from ._partitions import with_true_ages
from ._scaler import ColumnScaler, read_noise
from ._seasons import SeasonSettings, calendar_periods, read_seasons
from ._stack import Stack
from ._stages import Stages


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
    def _learn(self, training: Packed, noise: Floats | None, intermittent: Booleans) -> None:
        """Set the fitted attributes from data in standard units; see `StackSettings`."""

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
            intermittent = self._types.intermittent[self._scaler.modelled]
            self._learn(self._scaler.standardise(encoded), self._standard_noise(), intermittent)
            model = self._current_model()
            seasons = model.seasons if isinstance(model, Stack) else None
            self.seasons_ = [] if seasons is None else [each.label for each in seasons.periods]
            if self._is_refined():
                self._types = self._stages().with_classifiers(training)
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
        labels = [self._schema.labels.get(position) for position in self._schema.features]
        is_text = [each is not None for each in labels]
        self._types, type_names = learn_column_types(training, given, names, is_text, changes_scale)
        self.categories_ = {
            names[place]: np.unique(values[~np.isnan(values)]) if own is None else own
            for place, (own, values) in enumerate(zip(labels, training.values.T, strict=True))
            if type_names[place] == "category"
        }
        self.column_types_ = dict(zip(names, type_names, strict=True))
        bounds = Bounds.read(self.min_value, self.max_value, names)
        self._bounds = bounds.whole(np.isin(type_names, ["count", "category"]))
        return self._types.read(training, causal=False).encoded

    def _season_settings(self) -> SeasonSettings:
        clock = self._schema.clock
        return SeasonSettings(read_seasons(self.seasons, clock), calendar_periods(clock))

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

    def _stages(self) -> Stages:
        return Stages(self._types, self._scaler, self._current_model(), self._bounds)
