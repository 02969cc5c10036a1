"""The base of every model of sequences: their ids and stamps, and inference shard by shard."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted, validate_data

from .._runtime.native_threads import one_native_thread
from .._runtime.parallel import Shared, running
from .._runtime.shards import concatenate_shards, make_shards
from .._runtime.user_warnings import warn
from .._saving.codec import describe_record, encode
from .._sequences.closures import warn_of_closures
from .._sequences.future import column_label, read_future
from .._sequences.misread import warn_of_shuffled_rows
from .._sequences.packed import Packed
from .._sequences.partitioned import Overlap, PartitionFormat
from .._sequences.row_keys import RowKeys, read_row_keys
from .._sequences.schema import Schema, learn_keys, with_time_step
from .._sequences.source import Source, gather
from .._sequences.table import Table, read_table
from .._typing import AnyArray, Floats, Integers
from .base import TableEstimator
from .checks import check_choice, is_among, make_generator
from .errors import naming_rows
from .partitions import SampledTable, for_workers
from .predictive import Predictive
from .result_frames import ColumnLabels
from .results import Forecast, StateEstimate

#: The metadata that scikit-learn routes to every method without being asked.
ROUTED = {"sequence_ids": True}


class SequenceEstimator(TableEstimator):
    """A model of sequences, with ``id_column``, ``time_column`` and ``time_step``."""

    id_column: Any
    time_column: Any
    time_step: Any
    inference: str
    random_state: Any
    missing_values: Any
    n_jobs: int | None
    verbose: bool | int

    #: Whether ``sequence_ids`` told several sequences apart at fit.
    _had_sequence_ids = False
    #: The rows and the sequences of that table. An older saved model does not know them.
    _training_size: Integers | None = None

    #: Only during a fit on a large Dask frame.
    _sampled: SampledTable | None = None

    # Ignoring sequence_ids would join the sequences, so nobody should have to request it.
    __metadata_request__fit: ClassVar = ROUTED
    __metadata_request__transform: ClassVar = ROUTED
    __metadata_request__predict: ClassVar = ROUTED
    __metadata_request__score: ClassVar = ROUTED

    def _learn_table(self, X: Any, sequence_ids: Any, **options: Any) -> Table:
        """Read X with the estimator's own parameters, and set ``time_step_``."""
        table = super()._learn_table(
            X,
            sequence_ids,
            id_column=self.id_column,
            time_column=self.time_column,
            time_step=self.time_step,
            missing_values=self.missing_values,
            **options,
        )
        clock = self._schema.clock
        self.time_step_ = None if clock is None else clock.describe()
        if self._schema.continuous:
            self.time_step_ = "continuous"
        if is_among(self.time_step, ("auto",)):
            warn_of_closures(table)
        layout = table.layout
        self._training_size = np.array([layout.source.n_rows, len(layout.last)])
        self._had_sequence_ids = sequence_ids is not None and len(layout.last) > 1
        if layout.time is None and layout.source.is_frame:
            rows, _, sequence = layout.in_time_order()
            warn_of_shuffled_rows(layout.source, rows, np.diff(sequence) == 0)
        return table

    def _read_table(self, X: Any, sequence_ids: Any, borrow: bool = True) -> Table:
        table = super()._read_table(X, sequence_ids, borrow)
        if self._had_sequence_ids and sequence_ids is None and table.layout.source.lengths is None:
            warn(
                "fit had sequence_ids, but this call has none, so its sequences are joined. Named "
                "scorers, cross_val_predict and FrozenEstimator do not pass them on: put the ids "
                "in a column, and name it in id_column. If X is one sequence, pass [X]."
            )
        return table

    @contextmanager
    def _fitting(self) -> Iterator[None]:
        """Also apply ``n_jobs`` and ``verbose`` to the whole fit.

        NumPy and SciPy each have a pool of BLAS threads, which spin between our small products. On
        a busy machine they made an imputer's fit up to five times as slow.
        """
        with super()._fitting(), running(self.n_jobs, self.verbose), one_native_thread("blas"):
            yield

    def _row_arguments(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """Those of a call on a Dask frame that the model reads."""
        return arguments

    def _symbol_columns(self, form: PartitionFormat) -> list[int]:
        """The positions in a partition of the columns whose every value a fit must see."""
        return []

    def _partition_schema(self, source: Source) -> Schema:
        """That of a Dask frame, given without its rows, after `fit`."""
        validate_data(self, source.table, skip_check_array=True, reset=False)
        return self._schema

    def _for_overlaps(self) -> Self:
        """A copy for the workers, whose first row of a sequence may be any row of it."""
        return for_workers(self)

    def _overlap(self, looks_ahead: bool) -> Overlap:
        """What inference on a partition needs of the others."""
        raise NotImplementedError

    def _step_cost(self) -> float:
        """Roughly, the nanoseconds that inference takes for a step."""
        raise NotImplementedError

    def _in_shards(
        self,
        method: Callable[..., Any],
        packed: Packed,
        *arguments: Any,
        shard_argument: Callable[[slice], Any] | None = None,
    ) -> Any:
        """``method(packed, *arguments)``, computed shard by shard; see `concatenate_shards`.

        ``method`` is one of this estimator's. ``shard_argument`` makes a last argument for each
        shard, from the span of its steps.
        """
        spans = make_shards(packed.bounds, self._step_cost())
        if shard_argument is None:
            arguments_by_shard = [arguments] * len(spans)
        else:
            arguments_by_shard = [(*arguments, shard_argument(span)) for span in spans]
        with running(self.n_jobs, self.verbose):
            # The general path gives the same result, but makes a call on ten rows a tenth slower.
            if len(spans) == 1 and not self.verbose:
                return method(packed, *arguments_by_shard[0])
            shared = Shared(self)
            tasks = [
                (shared, method.__name__, packed.part(span), *shard_arguments)
                for span, shard_arguments in zip(spans, arguments_by_shard, strict=True)
            ]
            return concatenate_shards(type(self).__name__, _call_method, tasks, spans)

    def _draw(self, packed: Packed, n_draws: int, rng: np.random.Generator) -> AnyArray:
        """Posterior paths, with the steps first and then the draws."""
        raise NotImplementedError

    def _draw_in_shards(self, table: Table, n_draws: int, random_state: Any) -> AnyArray:
        """`_draw` with a generator for each shard, so that the workers' order does not matter."""
        rng = self._generator(random_state)

        def spawn_generator(span: slice) -> np.random.Generator:
            return np.random.default_rng(rng.integers(2**63))

        with naming_rows(table):
            return self._in_shards(
                self._draw, table.packed, n_draws, shard_argument=spawn_generator
            )

    def _log_density(self, packed: Packed) -> Floats:
        """The log density of each step given the earlier ones of its sequence: (n_steps,)."""
        raise NotImplementedError

    def score_samples(self, X: Any, *, sequence_ids: Any = None) -> Any:
        """The log density of each row given the earlier ones: low for an anomaly, 0 if empty.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            What was observed, with any gaps.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.

        Returns
        -------
        ndarray of shape (n_rows,)
            It sums to the log-likelihood.
        """
        table = self._read_table(X, sequence_ids)
        log_density = self._in_shards(self._log_density, table.packed)
        return table.layout.restore(log_density, blank=0.0)

    def _observed_places(self, table: Table) -> list[int]:
        """The places among the features of the columns that a forecast has."""
        return list(range(table.rows.shape[1]))

    def _hidden_state_names(self) -> list[Any]:
        """The names of the continuous states; see `ColumnLabels`."""
        return []

    def _class_labels(self) -> list[Any]:
        """Those of the discrete states or regimes."""
        return []

    def _column_labels(
        self, table: Table, symbols: dict[int, AnyArray] | None = None
    ) -> ColumnLabels:
        layout = table.layout
        schema = layout.schema
        positions = [schema.features[place] for place in self._observed_places(table)]
        return ColumnLabels(
            features=[column_label(layout, schema.names[position]) for position in positions],
            categories={
                place: schema.labels[position]
                for place, position in enumerate(positions)
                if position in schema.labels
            },
            symbols=symbols or {},
            states=self._hidden_state_names(),
            classes=self._class_labels(),
        )

    def _frame_library(self, own: str | None) -> str | None:
        """For a frame of results: the table's ``own``, or else the one that `set_output` chose."""
        return own or (None if self._output == "default" else self._output)

    def _row_keys(self, table: Table) -> RowKeys:
        keys = read_row_keys(table.layout)
        keys["library"] = self._frame_library(keys["library"])
        return keys

    def _label_estimate(self, estimate: StateEstimate, table: Table) -> StateEstimate:
        """Give a new estimate what ``to_frame`` needs, and return it."""
        object.__setattr__(estimate, "_labels", (self._column_labels(table), self._row_keys(table)))
        return estimate

    def _label_forecast(
        self,
        forecast: Forecast,
        table: Table,
        predictive: Predictive,
        symbols: dict[int, AnyArray] | None = None,
        stamps: AnyArray | None = None,
    ) -> Forecast:
        """Give a new forecast what its methods need, and return it; see `ColumnLabels`."""
        future = read_future(table.layout, stamps)
        future["library"] = self._frame_library(future["library"])
        labels = self._column_labels(table, symbols), future
        object.__setattr__(forecast, "_labels", encode(labels, describe_record))
        object.__setattr__(forecast, "_predictive", encode(predictive, describe_record))
        return forecast

    def _summary_facts(self) -> dict[str, Any]:
        """The first lines of every ``summary``."""
        check_is_fitted(self)
        facts: dict[str, Any] = {}
        if self._training_size is not None:
            facts["Training rows"] = f"{self._training_size[0]:,}"
            facts["Sequences"] = f"{self._training_size[1]:,}"
        if hasattr(self, "time_step_"):
            facts["Time step"] = "one row" if self.time_step_ is None else self.time_step_
        return facts

    def _settled_parameters(self, X: Any, sequence_ids: Any) -> dict[str, Any]:
        """What "auto" comes to on all of X, so that the models of its parts can be compared."""
        if not is_among(self.time_step, ("auto", "opening_hours")):
            return {}
        source = gather(X)
        keys = learn_keys(source, self.id_column, self.time_column)
        schema = with_time_step(keys, self.time_step, may_be_continuous=False)
        clock = read_table(source, schema, sequence_ids).layout.clock
        return {} if clock is None else {"time_step": clock.describe()}

    def _stream_schema(self) -> Schema:
        """The schema by which a `Stream` reads its rows."""
        return self._schema

    def _causal(self) -> bool:
        """Whether ``inference`` asks for filtering rather than smoothing."""
        check_choice("inference", self.inference, "filter", "smooth")
        return self.inference == "filter"

    def _generator(self, random_state: Any = None) -> np.random.Generator:
        """A generator from a method's ``random_state``, or else from the estimator's."""
        return make_generator(self.random_state if random_state is None else random_state)

    def _warn_of_empty_sequences(self, table: Table, consequence: str) -> None:
        """Name the first few sequences in which nothing is observed."""
        empty = table.empty_sequences()
        if len(empty) and self._sampled is None:  # a sample's stretches are not the caller's
            labels = [table.layout.label(int(sequence)) for sequence in empty[:5]]
            warn(
                f"Nothing is observed in sequence {', '.join(map(repr, labels))} "
                f"({len(empty)} in all): {consequence}."
            )


def _call_method(estimator: SequenceEstimator, method: str, *arguments: Any) -> Any:
    """Call a method by name, since a bound one would carry the estimator in every task."""
    return getattr(estimator, method)(*arguments)
