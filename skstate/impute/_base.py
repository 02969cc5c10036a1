"""What the imputers share: everything but the model."""

from abc import abstractmethod
from dataclasses import replace
from itertools import compress
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._core.checks import check_choice, check_integer
from .._core.continuous import ContinuousEstimator, Moments
from .._core.partitions import (
    collect,
    fit_on_partitions,
    lazy_on_partitions,
    score_on_partitions,
)
from .._core.predictive import QUANTILE_SCORES, QuantileTable
from .._core.stream import OnlineFilter
from .._core.summary import Summary
from .._runtime.native_threads import one_native_thread
from .._runtime.parallel import running
from .._runtime.user_warnings import warn
from .._sequences.epoch import with_time
from .._sequences.own_dtypes import split_off_own_dtypes
from .._sequences.packed import Packed
from .._sequences.partitioned import (
    Overlap,
    PartitionedTable,
    PartitionFormat,
    group_sequences,
    is_small,
)
from .._sequences.source import is_dask_frame, is_empty_frame
from .._sequences.table import Table
from .._typing import AnyArray, Booleans, Floats, Integers
from ._bounds import Bounds
from ._column_types import (
    ColumnTypes,
    check_column_types,
    check_values,
    given_types,
    learn_column_types,
    named_categories,
)
from ._difficulty import KNOT_NAMES
from ._gap_limits import cells_to_fill
from ._model import Model
from ._online import OnlineImputer
from ._outliers import find_spikes, spike_limits
from ._partitions import score_partitions, with_true_ages
from ._pieces import RUNNING_MEAN_MEMORY, memory_of
from ._scaler import ColumnScaler, read_noise
from ._scoring import error_sums, make_windows, masked_rmse, training_cells
from ._seasons import SeasonSettings, calendar_periods, read_seasons
from ._stack import Stack
from ._stages import Stages
from ._summary import NOTE, error_columns, estimate_weights


class BaseImputer(ContinuousEstimator):
    """Reads tables, scales them for a subclass's `Model`, and bounds what that returns."""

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

    @abstractmethod
    def _recalled_rows(self) -> Packed | None:
        """The training data in standard units, if the model can recall single cells of it."""

    @abstractmethod
    def _refit(self, training: Packed) -> Model:
        """The model of `_recalled_rows` with some cells erased."""

    def _stages_without(self, cells: Booleans | None) -> Stages:
        """With a model that has not seen those cells of `_recalled_rows`."""
        training = self._recalled_rows()
        if training is None or cells is None or not cells.any():
            return self._stages()
        with one_native_thread("blas"):  # as in any fit
            return replace(self._stages(), model=self._refit(training.masked(cells)))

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

    @fit_on_partitions
    def fit(self, X: Any, y: Any = None, *, sequence_ids: Any = None) -> Self:
        """Learn how the rows of ``X`` follow one another.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables, 3-D array or Dask frame
            Past trajectories. They may have gaps, and need no complete row.
        y : ignored
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        """
        self._fit(X, sequence_ids)
        return self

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

    def _read_table(self, X: Any, sequence_ids: Any, borrow: bool = True) -> Table:
        table = super()._read_table(X, sequence_ids, borrow)
        check_values(table.packed, self._given_types, self._schema.feature_names)
        return with_time(table, self._schema.clock) if self.seasons_ else table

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

    def _modelled_features(self) -> tuple[Integers, Floats]:
        """For each of the model's columns: its feature, and a standard unit in that one's units."""
        feature = self._types.feature_of[self._scaler.modelled]
        return feature, self._scaler.scaling.scale * self._types.slope[feature]

    def _validation_report(self, stack: Stack) -> dict[str, Any]:
        """One row for each column, kind of gap and estimate, as ``DataFrame`` takes it."""
        stacking = (stack.filtering if self._causal() else stack.smoothing).stacking
        column, knot, estimate = np.nonzero(~np.isnan(stacking.rmse))
        weights = np.dstack([stacking.weights, np.ones(stacking.weights.shape[:2])])
        feature, scale = self._modelled_features()
        column_names = np.fromiter(self._schema.feature_names, object)[feature]
        estimate_names = [*(each.name for each in stack.base.estimates), "blend"]
        return {
            "column": column_names[column],
            "gap": np.array(KNOT_NAMES)[knot],
            "estimate": np.array(estimate_names, "U13")[estimate],  # one dtype for both imputers
            "weight": weights[column, knot, estimate],
            "rmse": stacking.rmse[column, knot, estimate] * scale[column],
        }

    @lazy_on_partitions()
    def transform(self, X: Any, *, sequence_ids: Any = None) -> Any:
        """Fill the gaps of ``X``. Observed cells, ids, time and text come back unchanged.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables, 3-D array or Dask frame
            What was observed, with any gaps.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.

        Returns
        -------
        table of shape (n_rows, n_columns)
            As `set_output` says. By default an array, but a frame that has id, time or text
            columns stays a frame. A list or 3-D array gives a list or 3-D array.
        """
        if is_empty_frame(X):
            check_is_fitted(self)
            schema = self._schema
            own = schema.features if self.preserve_dtypes else schema.labels
            return self._write_no_rows(X, schema.kept | {position: position for position in own})
        table = self._read_table(X, sequence_ids)
        self._warn_of_empty_sequences(table, "it gets a typical fill")
        return self._fill(table)

    def fit_transform(self, X: Any, y: Any = None, *, sequence_ids: Any = None) -> Any:
        """Learn from ``X`` and fill its gaps: the same as `fit`, then `transform`.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables, 3-D array or Dask frame
            What was observed, with any gaps.
        y : ignored
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        """
        if is_dask_frame(X):
            return self.fit(X, sequence_ids=sequence_ids).transform(X)
        return self._fill(self._fit(X, sequence_ids))

    def _fill(self, table: Table) -> Any:
        self._check_fill_options()
        missing = np.isnan(table.rows)
        if missing.any():
            rows = table.layout.rows(self._in_shards(self._filled, table.packed))
        else:
            rows = table.rows.copy()
        table, rows, kept = split_off_own_dtypes(table, self._schema, rows, self.preserve_dtypes)
        if len(self._indicated):
            rows = np.hstack([rows, missing[:, self._indicated]])
        return self._write_table(table, rows, kept)

    @property
    def _default_output(self) -> str:  # type: ignore[override]
        return "same" if self.preserve_dtypes else "default"

    def _filled(self, packed: Packed) -> Floats:
        gaps = cells_to_fill(packed, self.max_gap, self.limit_area, self._causal())
        if not gaps.any():
            return packed.values.copy()
        fills = self._stages().fills(packed, self._causal(), self.strategy)
        return np.where(gaps, fills, packed.values)

    def get_feature_names_out(self, input_features: Any = None) -> AnyArray:
        """The names of the columns that `transform` returns.

        Parameters
        ----------
        input_features : array-like of str, optional
            The names of the columns of ``X``, if `fit` saw none.
        """
        names = self._input_feature_names(input_features)
        marked = names[list(self._schema.features)][self._indicated]
        return np.array([*names, *(f"missingindicator_{name}" for name in marked)], dtype=object)

    @score_on_partitions
    def score(
        self, X: Any, y: Any = None, *, sequence_ids: Any = None, sample_weight: Any = None
    ) -> float:
        """Minus the standardised RMSE on cells of ``X`` that are hidden and filled again.

        About a tenth of the cells are hidden, in gaps shaped like those of ``X``. The choice
        depends on ``X`` alone, so every candidate of a search gets the same. Hidden cells that
        are in the training data are first removed from it.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables, 3-D array or Dask frame
            What was observed, with any gaps.
        y : ignored
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        sample_weight : array-like of shape (n_rows,), optional
            The weight of each row.
        """
        table = self._read_table(X, sequence_ids)
        windows = list(make_windows(table.packed, table.step_weights(sample_weight)))
        with running(self.n_jobs, self.verbose):
            stages = self._stages_without(
                training_cells(windows, self._stages(), self._recalled_rows())
            )
            return -masked_rmse([error_sums(windows, stages, self._causal(), self.strategy)])

    def _score_partitions(self, table: PartitionedTable) -> float:
        grouped = group_sequences(table)
        if is_small(grouped):
            return self.score(**collect(table))
        with running(self.n_jobs, self.verbose):
            return score_partitions(self, grouped)

    def _row_arguments(self, arguments: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in arguments.items() if name != "y"}

    def _symbol_columns(self, form: PartitionFormat) -> list[int]:
        named = named_categories(self.column_types)
        names = form.schema.names
        return [
            at for at in form.schema.non_keys if named is True or (named and names[at] in named)
        ]

    def _overlap(self, looks_ahead: bool) -> Overlap:
        model = self._current_model()
        memory = memory_of(model.base) if isinstance(model, Stack) else RUNNING_MEAN_MEMORY
        n_rows = max(memory, (self.max_gap or 0) + 1)
        return Overlap(n_rows, looks_ahead, needs_whole_gaps=self.limit_area is not None)

    @property
    def _is_one_series(self) -> bool:
        """Whether the sequences of this fit are only stretches of one."""
        return self._sampled is not None and self._sampled.grouped.n_sequences == 1

    def summary(self) -> Summary:
        """Each column's type and missing share, the seasons, and the error on hidden cells.

        Interpolation's error on the same cells is beside it, to show what the model is worth.
        """
        facts = self._summary_facts()
        facts["Seasons"] = ", ".join(map(str, self.seasons_)) or "none"
        columns = {"column": list(self.column_types_), "type": list(self.column_types_.values())}
        if self._missing_share is not None:
            columns["missing share"] = self._missing_share.tolist()
        note = "No error was measured at fit. Call score for one on hidden cells."
        model = self._current_model()
        if isinstance(model, Stack):
            facts["Mean weights"] = estimate_weights(self.validation_)
            rmse = (model.filtering if self._causal() else model.smoothing).own_gap_rmse
            if rmse is not None:
                feature, scale = self._modelled_features()
                columns |= error_columns(rmse * scale, feature, self._types.n_features)
                note = NOTE
        return Summary(type(self).__name__, facts, {"Columns": columns}, [note])

    def _stages(self) -> Stages:
        return Stages(self._types, self._scaler, self._current_model(), self._bounds)

    def _step_cost(self) -> float:
        return self._current_model().step_cost

    def _n_states(self) -> int:
        return self._types.n_features

    def _moments(self, packed: Packed, causal: bool, full: bool) -> Moments:
        return self._stages().moments(packed, causal, full)

    def _point_estimate(self, packed: Packed, causal: bool) -> Floats:
        return self._stages().mean(packed, causal)

    def _interval(self, packed: Packed, causal: bool, coverage: float) -> tuple[Floats, Floats]:
        return self._stages().interval(packed, causal, coverage)

    def _forecast_moments(self, packed: Packed) -> tuple[Floats, Floats, Floats, Floats]:
        stages = self._stages()
        mean, variance, *_ = stages.moments(packed, causal=True, full=False)
        return mean, variance, mean, variance + stages.observation_variance()

    def _predictive(
        self, extended: Packed, future: Integers, mean: Floats, variance: Floats
    ) -> QuantileTable:
        values = self._stages().future_quantiles(extended, future, QUANTILE_SCORES)
        types = np.array(list(self.column_types_.values()))
        is_labelled = [position in self._schema.labels for position in self._schema.features]
        values[..., is_labelled] = np.nan
        limits = self._bounds.clip(np.outer([-np.inf, np.inf], np.ones(len(types))))
        return QuantileTable(QUANTILE_SCORES, values, np.isin(types, ["count", "category"]), limits)

    def _draw(self, packed: Packed, n_draws: int, rng: np.random.Generator) -> Floats:
        return self._stages().draw(packed, n_draws, rng)

    def _simulate(self, n_steps: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        return self._stages().simulate(n_steps, rng)

    def _online_filter(self) -> OnlineFilter:
        return OnlineImputer(self._stages())
