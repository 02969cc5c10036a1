"""The base of the estimators that learn by EM: their controls, diagnostics and likelihoods."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Self, TypeVar

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._runtime.progress import chunks
from .._runtime.user_warnings import warn
from .._sequences.clock import MAX_HOLE
from .._sequences.packed import Packed
from .._sequences.partitioned import Overlap, PartitionedTable
from .._sequences.schema import Schema, learn_keys, learn_schema, missing_value, with_time_step
from .._sequences.source import Source, gather
from .._sequences.table import Table, read_table
from .._sequences.targets import Targets, read_classes, read_states
from .._stats.em import EMProblem, Parameters, run_em_restarts
from .._typing import AnyArray, Booleans, Floats, Integers
from .checks import as_finite, check_integer, check_positive, is_among
from .limits import MAX_STARTS, check_size
from .partitioned_em import ShardMaker, resident_shards, score_partitions
from .scoring import weighted_mean
from .sequence_estimator import SequenceEstimator
from .summary import Summary, SummaryTable

#: The longest hole, in steps, that is ever filtered through. A longer one starts a new sequence.
MAX_BRIDGED_HOLE = 10**6
#: A state is forgotten once its influence has decayed to this fraction.
NEGLIGIBLE_INFLUENCE = 1e-9
#: The log-likelihood is computed in windows that hold about this many numbers, to bound memory, but
#: no fewer steps than `MIN_WINDOW_STEPS`.
WINDOW = 2**17
MIN_WINDOW_STEPS = 16
#: A partition of a Dask frame sees no more rows of its neighbours than this. A state may last far
#: longer unobserved, but a filter that has data forgets much sooner.
MAX_OVERLAP = 20_000

Problem = TypeVar("Problem", bound=EMProblem[Any])


def windows(packed: Packed, width: int, step_cost: float) -> Iterator[slice]:
    """Spans of steps to filter in turn. The filter holds about ``width`` numbers for a step."""
    max_steps = max(WINDOW // width, MIN_WINDOW_STEPS)
    return chunks("filter", len(packed), step_cost, max_rows=max_steps)


class EMEstimator(SequenceEstimator):
    """A model whose parameters are learnt by EM, or given. A subclass sets ``n_parameters_``."""

    max_iter: int
    tol: float
    n_init: Any
    warm_start: bool
    init: Any
    fixed: Any
    n_parameters_: int

    #: False for a model that was given and not fitted, which takes the columns of any table.
    _knows_columns = True
    #: Whether labels of discrete states were given at fit.
    _labelled = False

    def __sklearn_clone__(self) -> Self:
        clone = super().__sklearn_clone__()
        if self._knows_columns:
            return clone
        return clone._use_given_parameters()

    def _use_given_parameters(self) -> Self:
        """Take the parameters in ``init`` as they are, so that no fit is needed."""
        raise NotImplementedError

    def _table_options(self) -> dict[str, Any]:
        """Further options of `learn_schema` that this model needs."""
        return {}

    def _expect_columns(self, n_features: int) -> None:
        """Mark a given model as fitted, for any table with ``n_features`` features."""
        self._knows_columns = False
        positions = tuple(range(n_features))
        self._schema = Schema(positions, positions)
        self.n_features_in_ = n_features

    def _learn_table(self, X: Any, sequence_ids: Any, **options: Any) -> Table:
        """Start a fit: read X, and reset what EM reports."""
        self._knows_columns = True
        # These values stand if nothing is left to learn.
        self.converged_ = True
        self.n_iter_ = 0
        self.history_: Floats = np.empty(0)
        self.n_parameters_ = 0
        return super()._learn_table(X, sequence_ids, **self._table_options(), **options)

    def _read_table(self, X: Any, sequence_ids: Any, borrow: bool = True) -> Table:
        """Read X by the stored schema or, for a given model, by the table's own."""
        if self._knows_columns:
            table = super()._read_table(X, sequence_ids, borrow)
        else:
            source = gather(X)
            table = read_table(source, self._schema_for(source), sequence_ids, borrow)
        was_split = len(table.packed.lengths) > len(table.layout.last)
        if was_split and self._schema.max_hole == MAX_BRIDGED_HOLE:
            warn(
                f"A hole of more than {MAX_BRIDGED_HOLE:,} steps starts a new sequence, although "
                "the model would remember the rows before it. Use a longer time_step."
            )
        return table

    def _set_max_gap(self, persistence: float) -> None:
        """Filter through holes for as long as the state is remembered.

        ``persistence`` is the factor by which the state's influence decays at each step.
        """
        # The lower bound keeps the logarithm finite. `MAX_HOLE` steps are bridged in any case.
        decay = max(persistence, 0.5)
        n_steps = np.log(NEGLIGIBLE_INFLUENCE) / np.log(decay) if persistence < 1 else np.inf
        max_hole = int(np.clip(n_steps, MAX_HOLE, MAX_BRIDGED_HOLE))
        self._schema = replace(self._schema, max_hole=max_hole)

    def _schema_for(self, source: Source) -> Schema:
        """The schema of a table that a given model is asked about."""
        schema = learn_schema(
            source,
            id_column=self.id_column,
            time_column=self.time_column,
            time_step=self.time_step,
            missing_values=self.missing_values,
            **self._table_options(),
        )
        if len(schema.features) != self.n_features_in_:
            raise ValueError(
                f"X has {len(schema.features)} features, {schema.feature_names[:20]}, but the "
                f"model has {self.n_features_in_}. Drop the others, or name them in id_column or "
                "time_column."
            )
        return replace(schema, max_hole=self._schema.max_hole)

    def _stream_schema(self) -> Schema:
        """A given model has seen no table, so its stream goes by its own parameters."""
        if self._knows_columns:
            return self._schema
        may_be_continuous = self._table_options().get("may_be_continuous", False)
        id_columns = self.id_column if isinstance(self.id_column, list) else [self.id_column]
        return replace(
            with_time_step(self._schema, self.time_step, may_be_continuous),
            roles=(self.time_column, id_columns, []),
            missing_value=self._missing_value(),
        )

    def _warm_model(self, labelled: bool) -> Any:
        """The last fit's model for a warm start, unless only one of the two fits has labels."""
        if self.warm_start and labelled == self._labelled:
            return getattr(self, "_model", None)
        return None

    def _check_em(self, *n_init_choices: str) -> None:
        """Check the controls of EM. ``n_init_choices`` are the words ``n_init`` accepts."""
        check_integer("max_iter", self.max_iter, 1)
        check_positive("tol", self.tol, or_zero=True)
        check_integer("n_init", self.n_init, 1, *n_init_choices)
        if not isinstance(self.n_init, str):
            check_size("n_init", self.n_init, MAX_STARTS, "Lower it.")
        if not (self.init is None or isinstance(self.init, Mapping)):
            raise ValueError(
                f"init must be None or a dict of parameters by name; got {self.init!r}."
            )

    def _given_parameters(self) -> dict[str, Floats]:
        """The parameters in ``init``, as arrays, without those that are None."""
        init = self.init or {}
        return {name: as_finite(name, value) for name, value in init.items() if value is not None}

    def _on_all_partitions(
        self, problem: Problem, starts: list[Any], make_shard: ShardMaker
    ) -> tuple[Problem, list[Any]]:
        """If ``problem`` is of a sample: that of the whole table, and the sample's best fit."""
        if self._sampled is None:
            return problem, starts
        best = run_em_restarts(problem, starts, self.max_iter, self.tol).parameters
        return problem.over(*resident_shards(self, self._sampled.grouped, make_shard)), [best]

    def _read_training_table(self, X: Any) -> Table:
        """More rows to learn from, while there is a schema but no model yet."""
        return read_table(gather(X), self._schema)

    def _partition_schema(self, source: Source) -> Schema:
        if self._knows_columns:
            return super()._partition_schema(source)
        keys = learn_keys(source, self.id_column, self.time_column)
        is_timed = keys.time_key is not None or source.level(0).plain().kind() == "time"
        if is_timed and is_among(self.time_step, ("auto", "opening_hours")):
            raise ValueError(
                "This model was never fitted, so each partition would find its own time step. "
                "State time_step, such as '1h', or None for one step a row."
            )
        return replace(keys, missing_value=self._missing_value())

    def _overlap(self, looks_ahead: bool) -> Overlap:
        memory = self._schema.max_hole
        return Overlap(min(memory, MAX_OVERLAP), looks_ahead, is_doubtful=memory > MAX_OVERLAP)

    def _score_partitions(self, table: PartitionedTable) -> float:
        return score_partitions(self, table)

    def _label_sums(self, table: Table, y: Any, sample_weight: Any) -> Floats:
        """What a part of the rows adds to the score against ``y``."""
        raise NotImplementedError

    def _label_score(self, sums: list[Floats]) -> float:
        """The score against ``y``, from `_label_sums` of each part."""
        raise NotImplementedError

    def _run_em(self, problem: EMProblem[Parameters], starts: list[Parameters]) -> Parameters:
        """The best parameters that EM finds from ``starts``. Also reports on convergence."""
        result = run_em_restarts(problem, starts, self.max_iter, self.tol)
        if not np.isfinite(result.history[-1]):
            raise ValueError(
                "What init and fixed hold gives the training data a probability of zero. Free "
                "those values, or leave some noise or chance where they have none."
            )
        self._report_convergence("EM", np.array(result.history), result.converged)
        return result.parameters

    def _report_convergence(self, method: str, history: Floats, converged: bool) -> None:
        """Set the attributes that tell of a search, and warn if it was cut short."""
        self.converged_ = converged
        self.history_ = history
        self.n_iter_ = len(history) - 1
        if not converged:
            warn(
                f"{method} did not converge in max_iter={self.max_iter} iterations; the last one "
                f"gained {history[-1] - history[-2]:.2g} per step. Raise max_iter or tol.",
                ConvergenceWarning,
            )

    def _log_densities(self, packed: Packed) -> Iterator[tuple[slice, Floats]]:
        """Yield each of `_windows` with its steps' log densities, keeping only the filter state."""
        raise NotImplementedError

    def _windows(self, packed: Packed, width: int) -> Iterator[slice]:
        return windows(packed, width, self._step_cost())

    def _log_density(self, packed: Packed) -> Floats:
        log_density = np.concatenate([part for _, part in self._log_densities(packed)])
        # An unobserved step gets exactly 0, where rounding would leave 1e-16.
        return np.where(self._observed_steps(packed.values), log_density, 0.0)

    def _log_likelihood(self, table: Table, sample_weight: Any = None) -> tuple[float, float]:
        """The weighted sum of the observed steps' log densities, and the sum of their weights."""
        weights = table.step_weights(sample_weight)
        return self._in_shards(
            self._shard_log_likelihood, table.packed, shard_argument=lambda span: weights[span]
        )

    def _shard_log_likelihood(self, packed: Packed, weights: Floats) -> tuple[float, float]:
        """The two sums of `_log_likelihood` for one shard, given a weight for each step."""
        log_likelihood = 0.0
        total_weight = 0.0
        for span, log_density in self._log_densities(packed):
            step_weights = np.where(self._observed_steps(packed.values[span]), weights[span], 0.0)
            # A step without weight must add 0, even if its log density is minus infinity.
            log_density = np.where(step_weights > 0, log_density, 0.0)
            log_likelihood += float(np.sum(log_density * step_weights))
            total_weight += float(step_weights.sum())
        return log_likelihood, total_weight

    def _mean_log_density(self, table: Table, sample_weight: Any) -> float:
        """The score without ``y``: the weighted mean over the observed steps."""
        return weighted_mean(*self._log_likelihood(table, sample_weight))

    def _observed_steps(self, rows: Floats) -> Booleans:
        """Which steps count in the likelihood: those with any observed cell."""
        return np.asarray(~np.isnan(rows).all(axis=1))

    def _missing_value(self) -> float:
        """The marker that X is read with: that of the fit, or for a given model the current one."""
        if self._knows_columns:
            return self._schema.missing_value
        return missing_value(self.missing_values)

    def _read_states(self, y: Any, table: Table) -> Targets:
        """``y`` as continuous states, one for each step of ``table``."""
        return read_states(y, table.layout, self._missing_value())

    def _read_classes(
        self, y: Any, table: Table, name: str, classes: AnyArray | None = None
    ) -> tuple[AnyArray, Floats]:
        """The distinct labels of ``y``, and each step's index among them; see `read_classes`."""
        return read_classes(y, table.layout, classes, name, self._missing_value())

    def _check_learnable(self, table: Table, states: Floats, features: Integers) -> None:
        """Refuse data that nothing can be learnt from, and warn of empty parts.

        ``states`` is ``y`` by step, without columns if there is none. ``features`` are the observed
        columns of ``table``, as opposed to controls.
        """
        if table.packed.lengths.max() < 2:
            raise ValueError(
                "Every sequence has only 1 sample, so no transition can be learnt. Check that "
                "id_column or the outer index levels label whole sequences."
            )
        empty_features = ~table.packed.observed[:, features].any(axis=0)
        if empty_features.all():
            raise ValueError("Every cell of X is missing, so there is nothing to learn from.")
        if empty_features.any():
            names = [self._schema.feature_names[feature] for feature in features[empty_features]]
            warn(
                f"Columns {names} are empty throughout fit, so they are taken to say nothing about "
                "the state. Drop them, or fit on other rows."
            )
        empty_states = np.isnan(states).all(axis=0)
        if empty_states.any():
            raise ValueError(
                f"Column {empty_states.argmax()} of y is empty throughout. "
                "Drop it, or call fit(X) to learn without labels."
            )
        if not states.size:
            self._warn_of_empty_sequences(table, "it teaches nothing")

    def fit_transform(
        self, X: Any, y: Any = None, *, sequence_ids: Any = None, **params: Any
    ) -> Any:
        """`fit`, then `transform`. The states come from ``X`` alone, as they will for new data.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables, 3-D array or Dask frame
            What was observed, with any gaps.
        y : array-like of shape (n_rows,) or (n_rows, n_states), optional
            The true state, with any gaps.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        **params
            Further arguments of `fit`.
        """
        fitted = self.fit(X, y, sequence_ids=sequence_ids, **params)
        return fitted.transform(X, sequence_ids=sequence_ids)

    def _summary_tables(self) -> dict[str, SummaryTable]:
        """The parameters, under the names of the states and columns."""
        raise NotImplementedError

    def summary(self, X: Any = None, *, sequence_ids: Any = None) -> Summary:
        """The fitted model in words and tables. With ``X``, also its likelihood there.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            What was observed, with any gaps.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        """
        facts = self._summary_facts() | {"Free parameters": self.n_parameters_}
        if len(getattr(self, "history_", ())):
            ending = "converged" if self.converged_ else "NOT converged"
            facts["Iterations"] = f"{self.n_iter_}, {ending}"
            facts["Training objective per step"] = self.history_[-1]
        if X is not None:
            log_likelihood, n_steps = self._log_likelihood(self._read_table(X, sequence_ids))
            facts["Observed steps of X"] = f"{n_steps:,.0f}"
            facts["Log-likelihood"] = log_likelihood
            facts |= self._criteria(log_likelihood, n_steps)
        return Summary(type(self).__name__, facts, self._summary_tables(), [])

    def aic(self, X: Any, *, sequence_ids: Any = None) -> float:
        """Akaike's information criterion on ``X``. Lower is better.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            What was observed, with any gaps.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        """
        return self._criteria(*self._log_likelihood(self._read_table(X, sequence_ids)))["AIC"]

    def bic(self, X: Any, *, sequence_ids: Any = None) -> float:
        """The Bayesian information criterion on the observed steps of ``X``. Lower is better.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            What was observed, with any gaps.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        """
        return self._criteria(*self._log_likelihood(self._read_table(X, sequence_ids)))["BIC"]

    def _criteria(self, log_likelihood: float, n_observed_steps: float) -> dict[str, float]:
        costs = {"AIC": 2, "BIC": float(np.log(max(n_observed_steps, 1)))}
        return {
            name: cost * self.n_parameters_ - 2 * log_likelihood for name, cost in costs.items()
        }
