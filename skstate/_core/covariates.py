"""Covariates: columns of X that are known and not modelled. A missing one keeps its last value."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._runtime.user_warnings import warn
from .._saving.records import saved
from .._sequences.gaps import interpolate
from .._sequences.packed import Packed
from .._sequences.partitioned import Overlap
from .._sequences.schema import Schema
from .._sequences.source import select_columns
from .._sequences.table import Table
from .._stats.scaling import Scaling
from .._typing import AnyArray, Floats, Integers
from .checks import as_finite
from .em_estimator import EMEstimator, Problem
from .fixed_parameters import fixed_names
from .partitioned_em import ShardMaker

CENTER = "transition_center"


def as_labels(columns: Any) -> list[Any]:
    """A parameter that may be None, one label or several, as a list."""
    if columns is None:
        return []
    return [columns] if np.ndim(columns) == 0 else list(columns)


def check_future_controls(
    controls: Any, labels: list[Any], n_sequences: int, n_steps: int, parameter: str
) -> Floats:
    """The ``controls`` of a forecast or a sample, as (n_sequences, n_steps, n_controls).

    ``labels`` are those of the estimator's ``parameter``.
    """
    shape = (n_sequences, n_steps, len(labels))
    controls = select_columns(controls, labels)
    values = np.empty((n_steps, 0)) if controls is None else as_finite("controls", controls)
    if values.ndim == 1:
        values = values[:, None]
    if values.shape not in (shape, shape[1:]):
        raise ValueError(
            f"The model has {len(labels)} {parameter}, so controls must have shape "
            f"{shape[1:]}, a row for each of the steps to come."
        )
    return np.broadcast_to(values, shape)


class CovariateEstimator(EMEstimator):
    """Its tables have `Packed.covariates` without gaps: any controls, then transition columns."""

    transition_columns: Any
    transition_: Floats
    #: What stands for each covariate until a sequence has shown it.
    _covariate_center: Floats = np.empty(0)

    def _covariate_groups(self) -> dict[str, list[Any]]:
        """The labels, by the parameter that names them. A column may be in two groups."""
        return {"transition_columns": as_labels(self.transition_columns)}

    @property
    def _covariate_labels(self) -> list[Any]:
        return [label for labels in self._covariate_groups().values() for label in labels]

    def _overlap(self, looks_ahead: bool) -> Overlap:
        """A state that cannot be returned to may have been left long ago."""
        return super()._overlap(looks_ahead)._replace(never_forgets=not self.transition_.all())

    def _table_options(self) -> dict[str, Any]:
        return {"covariates": self._covariate_groups()}

    def _learn_table(self, X: Any, sequence_ids: Any, **options: Any) -> Table:
        table = super()._learn_table(X, sequence_ids, **options)
        self._covariate_center = np.empty(0)
        covariates = table.packed.canonical().covariates if self._schema.covariates else None
        if covariates is not None:
            empty = np.isnan(covariates).all(axis=0)
            if empty.any():
                label = self._covariate_labels[int(empty.argmax())]
                raise ValueError(f"The covariate {label!r} is empty throughout. Leave it out.")
            self._covariate_center = Scaling.learn(covariates).center
        return self._with_held_covariates(table)

    def _read_table(self, X: Any, sequence_ids: Any, borrow: bool = True) -> Table:
        return self._with_held_covariates(super()._read_table(X, sequence_ids, borrow))

    def _on_all_partitions(
        self, problem: Problem, starts: list[Any], make_shard: ShardMaker
    ) -> tuple[Problem, list[Any]]:
        is_cut = self._sampled is not None and any(self._sampled.grouped.are_resumed)
        forbids_moves = not self._given_parameters().get("transition", np.ones(1)).all()
        if is_cut and forbids_moves and not self._labelled:
            warn(
                "init forbids some transitions, but a sequence is cut between partitions, so the "
                "states may be learnt in the wrong order. Store each sequence in one partition."
            )
        return super()._on_all_partitions(problem, starts, make_shard)

    def _read_training_table(self, X: Any) -> Table:
        return self._with_held_covariates(super()._read_training_table(X))

    def _with_held_covariates(self, table: Table) -> Table:
        packed = table.packed
        if packed.covariates is None or not (missing := np.isnan(packed.covariates)).any():
            return table
        # A sequence's first row makes no transition.
        needed = missing.copy()
        needed[packed.bounds[:-1], self._n_controls :] = False
        n_incomplete = np.count_nonzero(needed.any(axis=1) & packed.observed.any(axis=1))
        if n_incomplete:
            warn(
                f"Covariates are missing at {n_incomplete} rows, where they keep their last value, "
                "or have their mean until there is one. Fill them to choose otherwise."
            )
        center = self._covariate_center
        held = center + interpolate(packed.with_values(packed.covariates - center), causal=True)
        held = np.where(missing, held, packed.covariates)
        return replace(table, packed=replace(packed, covariates=held))

    @property
    def _n_controls(self) -> int:
        return len(self._covariate_labels) - len(as_labels(self.transition_columns))

    def _fixed_but_center(self) -> Any:
        """``fixed`` may name the centre, as ``params_`` does, but that is never learnt."""
        named = fixed_names(self.fixed)
        return named if named.pop(CENTER, None) is not None else self.fixed

    def _take_center(self, given: dict[str, Floats], previous: Floats | None = None) -> Floats:
        """The centre of the transition columns, which is removed from ``given``.

        Given weights are about 0 unless a centre comes with them, and others about the mean.
        """
        shape = (len(as_labels(self.transition_columns)),)
        if not self._knows_columns:
            self._covariate_center = np.zeros(len(self._covariate_labels))
        center = self._covariate_center[self._n_controls :]
        if CENTER in given and shape[0]:
            center = np.atleast_1d(given.pop(CENTER))
        elif "transition_weights" in given:
            center = np.zeros(shape)
        elif previous is not None and previous.shape == shape:
            center = previous
        if center.shape != shape:
            raise ValueError(f"{CENTER} must have a number for each of transition_columns.")
        if not self._knows_columns:
            self._covariate_center[self._n_controls :] = center
        return center

    def _future_covariates(self, controls: Any, n_sequences: int, n_steps: int) -> Floats:
        """From the argument ``controls``, which has each column once, to all the covariates."""
        labels = self._covariate_labels
        distinct = list(dict.fromkeys(labels))
        parameter = " and ".join(name for name, own in self._covariate_groups().items() if own)
        parameter = f"{parameter}, {distinct}" if distinct else "covariates"
        values = check_future_controls(controls, distinct, n_sequences, n_steps, parameter)
        return values[..., [distinct.index(label) for label in labels]]

    def _with_covariate_columns(self, X: AnyArray, covariates: Floats) -> AnyArray:
        """Simulated features, with the covariates in their own columns."""
        schema = self._positional_schema()
        if not schema.covariates:
            return X
        positions = np.r_[schema.features, schema.covariates]
        return np.hstack([X, covariates])[:, np.unique(positions, return_index=True)[1]]

    def _positional_schema(self) -> Schema:
        """For a model that has seen no table, named covariates follow the features."""
        labels = self._covariate_labels
        if self._knows_columns or not labels:
            return self._schema
        distinct = list(dict.fromkeys(labels))
        names = tuple(range(len(self._schema.features) + len(distinct)))
        covariates = tuple(labels)
        if not set(labels) <= set(names):
            covariates = tuple(len(self._schema.features) + distinct.index(each) for each in labels)
        features = tuple(name for name in names if name not in covariates)
        return replace(self._schema, names=names, features=features, covariates=covariates)

    def _stream_schema(self) -> Schema:
        """A stream reads the covariates as further features, and its filter tells them apart."""
        columns = self._positional_schema()
        schema = super()._stream_schema()
        if schema.roles:
            named = [
                each for each in dict.fromkeys(self._covariate_labels) if each not in columns.names
            ]
            schema = replace(schema, roles=(*schema.roles[:2], named))
        features = tuple(sorted({*columns.features, *columns.covariates}))
        return replace(schema, names=columns.names, features=features, covariates=())

    def _row_splitter(self) -> "RowSplitter | None":
        columns = self._positional_schema()
        if not columns.covariates:
            return None
        read = self._stream_schema().features
        places = (np.searchsorted(read, own) for own in (columns.features, columns.covariates))
        return RowSplitter(next(places), next(places), self._covariate_center)


@saved("covariates.splitter")
class RowSplitter(NamedTuple):
    """The places of a stream's features and covariates in its rows, and the latter's centre."""

    features: Integers
    covariates: Integers
    center: Floats

    def split(self, row: Floats, last: Floats | None) -> tuple[Floats, Floats]:
        """``last`` are the covariates of the row before, if the sequence has one."""
        given = row[self.covariates]
        held = np.where(np.isnan(given), self.center if last is None else last, given)
        return row[self.features], held


def extended_by(packed: Packed, last: Integers, covariates: Floats) -> tuple[Packed, Integers]:
    """`Packed.extended`, by steps with these covariates: (n_sequences, n_steps, n_covariates)."""
    extended, future = packed.extended(last, covariates.shape[1])
    if extended.covariates is not None:
        extended.covariates[future] = covariates
    return extended, future
