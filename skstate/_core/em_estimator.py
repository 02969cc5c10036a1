"""What the estimators that learn by EM share: their controls, reports and known parameters."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._runtime.progress import chunks
from .._runtime.user_warnings import warn
from .._sequences.clock import MAX_HOLE, parse_step
from .._sequences.packed import Packed
from .._sequences.schema import Schema, learn_schema, missing_value
from .._sequences.source import Source, gather
from .._sequences.table import Table, read_table
from .._sequences.targets import Targets, read_classes, read_states
from .._stats.em import EMProblem, Parameters, run_em_restarts
from .._typing import AnyArray, Booleans, Floats, Integers
from .base import SequenceEstimator
from .checks import as_finite, check_integer, check_positive, is_among
from .limits import MAX_STARTS, check_size
from .scoring import weighted_mean

MAX_BRIDGED_HOLE = 10**6
#: The log-likelihood is worked out for so many numbers at a time.
WINDOW = 2**17


class EMEstimator(SequenceEstimator):
    """A subclass sets ``n_parameters_``."""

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
        return clone if self._knows_columns else clone._use_given_parameters()

    def _use_given_parameters(self) -> Self:
        """Take the parameters in ``init`` as they are, so that no fit is needed."""
        raise NotImplementedError

    def _table_options(self) -> dict[str, Any]:
        return {}

    def _expect_columns(self, n_features: int) -> None:
        self._knows_columns = False
        self._schema = Schema(tuple(range(n_features)), tuple(range(n_features)))
        self.n_features_in_ = n_features

    def _learn_table(self, X: Any, sequence_ids: Any, **options: Any) -> Table:
        self._knows_columns = True
        # As they stay if nothing is left to learn.
        self.converged_, self.n_iter_, self.history_, self.n_parameters_ = True, 0, np.empty(0), 0
        return super()._learn_table(X, sequence_ids, **self._table_options(), **options)

    def _read_table(self, X: Any, sequence_ids: Any, borrow: bool = True) -> Table:
        if self._knows_columns:
            table = super()._read_table(X, sequence_ids, borrow)
        else:
            source = gather(X)
            table = read_table(source, self._schema_for(source), sequence_ids, borrow)
        cut = len(table.packed.lengths) > len(table.layout.last)
        if cut and self._schema.max_hole == MAX_BRIDGED_HOLE:
            warn(
                f"A hole of more than {MAX_BRIDGED_HOLE:,} steps starts a new sequence, although "
                "the model would remember the rows before it. Use a longer time_step."
            )
        return table

    def _set_max_gap(self, persistence: float) -> None:
        """Bridge holes for as long as a memory that fades by this factor each step matters."""
        steps = np.log(1e-9) / np.log(max(persistence, 0.5)) if persistence < 1 else np.inf
        longest = int(np.clip(steps, MAX_HOLE, MAX_BRIDGED_HOLE))
        self._schema = replace(self._schema, max_hole=longest)

    def _schema_for(self, source: Source) -> Schema:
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
        if self._knows_columns:
            return self._schema
        automatic = is_among(self.time_step, ("auto", None))
        ids = self.id_column if isinstance(self.id_column, list) else [self.id_column]
        clock = None if automatic else parse_step(self.time_step)
        roles, marker = (self.time_column, ids, list[Any]()), missing_value(self.missing_values)
        return replace(self._schema, clock=clock, roles=roles, missing_value=marker)

    def _warm_model(self, labelled: bool) -> Any:
        """The last fit's model, unless only one of the two fits has labels."""
        usable = self.warm_start and labelled == self._labelled
        return getattr(self, "_model", None) if usable else None

    def _check_em(self, *n_init_choices: str) -> None:
        check_integer("max_iter", self.max_iter, 1)
        check_positive("tol", self.tol, or_zero=True)
        check_integer("n_init", self.n_init, 1, *n_init_choices)
        if not isinstance(self.n_init, str):
            check_size("n_init", self.n_init, MAX_STARTS, "Lower it.")
        if not (self.init is None or isinstance(self.init, Mapping)):
            raise ValueError(
                f"init must be None or a dict of parameters by name; got {self.init!r}."
            )

    def _given(self) -> dict[str, Floats]:
        given = (self.init or {}).items()
        return {name: as_finite(name, value) for name, value in given if value is not None}

    def _run_em(self, problem: EMProblem[Parameters], starts: list[Parameters]) -> Parameters:
        ascent = run_em_restarts(problem, starts, self.max_iter, self.tol)
        if not np.isfinite(ascent.history[-1]):
            raise ValueError(
                "What init and fixed hold gives the training data a probability of zero. Free "
                "those values, or leave some noise or chance where they have none."
            )
        self.converged_, self.history_ = ascent.converged, np.array(ascent.history)
        self.n_iter_ = len(ascent.history) - 1
        if not ascent.converged:
            warn(
                f"EM did not converge in max_iter={self.max_iter} iterations; the last one gained "
                f"{ascent.history[-1] - ascent.history[-2]:.2g} per step. Raise max_iter or tol.",
                ConvergenceWarning,
            )
        return ascent.parameters

    def _log_densities(self, packed: Packed) -> Iterator[tuple[slice, Floats]]:
        """Those of each of `_windows` in turn, carrying only the filter's law between them."""
        raise NotImplementedError

    def _windows(self, packed: Packed, width: int) -> Iterator[slice]:
        """``width`` is about how many numbers the filter holds for each step."""
        return chunks("filter", len(packed), self._step_cost(), most=max(WINDOW // width, 16))

    def _log_density(self, packed: Packed) -> Floats:
        logs = np.concatenate([each for _, each in self._log_densities(packed)])
        return np.where(self._counted(packed.values), logs, 0.0)  # where rounding leaves 1e-16

    def _log_likelihood(self, table: Table, sample_weight: Any = None) -> tuple[float, float]:
        """The weighted sum of the observed steps' log densities, and the sum of their weights."""
        weights = table.step_weights(sample_weight)
        return self._in_shards(self._weigh_densities, table.packed, own=weights.__getitem__)

    def _weigh_densities(self, packed: Packed, weights: Floats) -> tuple[float, float]:
        total = weight = 0.0
        for span, log_density in self._log_densities(packed):
            counted = weights[span] * self._counted(packed.values[span])
            total += float(np.sum(np.where(counted > 0, log_density, 0.0) * counted))
            weight += float(counted.sum())
        return total, weight

    def _mean_log_density(self, table: Table, sample_weight: Any) -> float:
        return weighted_mean(*self._log_likelihood(table, sample_weight))

    def _counted(self, rows: Floats) -> Booleans:
        return np.asarray(~np.isnan(rows).all(axis=1))

    def _read_states(self, y: Any, table: Table) -> Targets:
        return read_states(y, table.layout, missing_value(self.missing_values))

    def _read_classes(
        self, y: Any, table: Table, name: str, classes: AnyArray | None = None
    ) -> tuple[AnyArray, Floats]:
        return read_classes(y, table.layout, classes, name, missing_value(self.missing_values))

    def _check_learnable(self, table: Table, states: Floats, features: Integers) -> None:
        if table.packed.lengths.max() < 2:
            raise ValueError(
                "Every sequence has only 1 sample, so no transition can be learnt. Check that "
                "id_column or the outer index levels label whole sequences."
            )
        unseen = ~table.packed.observed[:, features].any(axis=0)
        if unseen.all():
            raise ValueError("Every cell of X is missing, so there is nothing to learn from.")
        if unseen.any():
            names = [self._schema.feature_names[place] for place in features[unseen]]
            warn(
                f"Columns {names} are empty throughout fit, so they are taken to say nothing about "
                "the state. Drop them, or fit on other rows."
            )
        if np.isnan(states).all(axis=0).any():
            raise ValueError(
                f"Column {np.isnan(states).all(axis=0).argmax()} of y is empty throughout. "
                "Drop it, or call fit(X) to learn without labels."
            )
        if not states.size:
            self._warn_of_empty_sequences(table, "it teaches nothing")

    def fit_transform(
        self, X: Any, y: Any = None, *, sequence_ids: Any = None, **params: Any
    ) -> Any:
        """`fit`, then `transform`. The states come from ``X`` alone, as they will for new data."""
        fitted = self.fit(X, y, sequence_ids=sequence_ids, **params)
        return fitted.transform(X, sequence_ids=sequence_ids)

    def aic(self, X: Any, *, sequence_ids: Any = None) -> float:
        """Akaike's information criterion on ``X``. Lower is better."""
        total, _ = self._log_likelihood(self._read_table(X, sequence_ids))
        return 2 * self.n_parameters_ - 2 * total

    def bic(self, X: Any, *, sequence_ids: Any = None) -> float:
        """The Bayesian information criterion on the observed steps of ``X``. Lower is better."""
        total, count = self._log_likelihood(self._read_table(X, sequence_ids))
        return float(np.log(max(count, 1)) * self.n_parameters_ - 2 * total)


def fixed_names(fixed: Any) -> dict[str, Any]:
    """``fixed`` as masks by name. "all" is left to the caller."""
    if fixed is None or is_among(fixed, ("all",)):
        return {}
    if isinstance(fixed, Mapping):
        return dict(fixed)
    if isinstance(fixed, str | list | tuple | set | frozenset):
        return dict.fromkeys([fixed] if isinstance(fixed, str) else fixed, True)
    raise ValueError(
        f"fixed must be None, 'all', parameter names, or a dict of boolean masks; got {fixed!r}."
    )


def fixed_masks(fixed: Any, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Booleans]:
    """For each parameter, which of its entries are held."""
    named = fixed_names(fixed)
    check_names("fixed", named, shapes)
    masks = {}
    for name, shape in shapes.items():
        mask = np.asarray(named.get(name, is_among(fixed, ("all",))))
        if mask.dtype != bool or mask.shape not in [(), shape]:
            raise ValueError(
                f"fixed[{name!r}] must be True, or a boolean mask of shape {shape} that marks the "
                "entries to hold. Their values go in init."
            )
        masks[name] = np.broadcast_to(mask, shape).copy()
    return masks


def warm_values(
    previous: Mapping[str, Floats], given: Mapping[str, Floats], free: Mapping[str, Booleans]
) -> dict[str, Floats]:
    """The previous fit's values, except where an entry is held at a given one."""
    return {name: np.where(free[name], old, given.get(name, old)) for name, old in previous.items()}


def check_names(argument: str, named: Mapping[str, Any], known: Mapping[str, Any]) -> None:
    unknown = [name for name in named if name not in known]
    if unknown:
        raise ValueError(
            f"{argument} names {unknown}, but this model's parameters are {list(known)}."
        )
