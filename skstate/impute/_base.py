"""What the imputers share: everything but the model."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._core.continuous import Moments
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
from ._columns import (
    check_values,
    named_categories,
)
from ._columns.gap_limits import cells_to_fill
from ._model import Model
from ._online import OnlineImputer
from ._partitions import score_partitions
from ._scoring import error_sums, make_windows, masked_rmse, training_cells
from ._summary import NOTE, error_columns, estimate_weights
from ._training import TrainingMixin
from ._typed_model import TypedModel


class BaseImputer(TrainingMixin):
    """The public methods, which read a table and pass it through the `TypedModel`."""

    @abstractmethod
    def _recalled_rows(self) -> Packed | None:
        """The training data in standard units, if the model can recall single cells of it."""

    @abstractmethod
    def _refit(self, training: Packed) -> Model:
        """The model of `_recalled_rows` with some cells erased."""

    def _typed_without(self, cells: Booleans | None) -> TypedModel:
        """With a model that has not seen those cells of `_recalled_rows`."""
        training = self._recalled_rows()
        if training is None or cells is None or not cells.any():
            return self._typed_model()
        with one_native_thread("blas"):  # as in any fit
            return replace(self._typed_model(), model=self._refit(training.masked(cells)))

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

    def _read_table(self, X: Any, sequence_ids: Any, borrow: bool = True) -> Table:
        table = super()._read_table(X, sequence_ids, borrow)
        check_values(table.packed, self._given_types, self._schema.feature_names)
        return with_time(table, self._schema.clock) if self.seasons_ else table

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
        fills = self._typed_model().fills(packed, self._causal(), self.strategy)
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
            typed = self._typed_without(
                training_cells(windows, self._typed_model(), self._recalled_rows())
            )
            return -masked_rmse(error_sums(windows, typed, self._causal(), self.strategy))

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
        n_rows = max(self._current_model().memory, (self.max_gap or 0) + 1)
        return Overlap(n_rows, looks_ahead, needs_whole_gaps=self.limit_area is not None)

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
        if self.validation_ is not None:
            facts["Mean weights"] = estimate_weights(self.validation_)
        rmse = self._current_model().hidden_errors(self._causal())
        if rmse is not None and not np.isnan(rmse).all():
            feature, scale = self._modelled_features()
            columns |= error_columns(rmse * scale, feature, self._types.n_features)
            note = NOTE
        return Summary(type(self).__name__, facts, {"Columns": columns}, [note])

    def _step_cost(self) -> float:
        return self._current_model().step_cost

    def _n_states(self) -> int:
        return self._types.n_features

    def _moments(self, packed: Packed, causal: bool, full: bool) -> Moments:
        return self._typed_model().moments(packed, causal, full)

    def _point_estimate(self, packed: Packed, causal: bool) -> Floats:
        return self._typed_model().mean(packed, causal)

    def _interval(self, packed: Packed, causal: bool, coverage: float) -> tuple[Floats, Floats]:
        return self._typed_model().interval(packed, causal, coverage)

    def _forecast_moments(self, packed: Packed) -> tuple[Floats, Floats, Floats, Floats]:
        typed = self._typed_model()
        mean, variance, *_ = typed.moments(packed, causal=True, full=False)
        return mean, variance, mean, variance + typed.observation_variance()

    def _predictive(
        self, extended: Packed, future: Integers, mean: Floats, variance: Floats
    ) -> QuantileTable:
        values = self._typed_model().future_quantiles(extended, future, QUANTILE_SCORES)
        types = np.array(list(self.column_types_.values()))
        is_labelled = [position in self._schema.labels for position in self._schema.features]
        values[..., is_labelled] = np.nan
        limits = self._bounds.clip(np.outer([-np.inf, np.inf], np.ones(len(types))))
        return QuantileTable(QUANTILE_SCORES, values, np.isin(types, ["count", "category"]), limits)

    def _draw(self, packed: Packed, n_draws: int, rng: np.random.Generator) -> Floats:
        return self._typed_model().draw(packed, n_draws, rng)

    def _simulate(self, n_steps: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        return self._typed_model().simulate(n_steps, rng)

    def _online_filter(self) -> OnlineFilter:
        return OnlineImputer(self._typed_model())
