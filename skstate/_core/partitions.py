"""Decorators that let an estimator's methods take a Dask frame, and what they ask of it."""

from collections.abc import Callable
from functools import partial, wraps
from inspect import signature
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._runtime.remote import compute
from .._sequences.partitioned import (
    Grouped,
    PartitionedTable,
    Sample,
    blank_rows,
    draw_sample,
    group_sequences,
    is_small,
    map_with_overlap,
    stack,
)
from .._sequences.schema import learn_keys
from .._sequences.source import is_dask_frame
from .._typing import AnyArray

Method = TypeVar("Method", bound=Callable[..., Any])
#: Gives an estimator's result without any rows.
Template = Callable[[Any], AnyArray]


class SampledTable(NamedTuple):
    """A table that is too large for a fit in memory, and the sample that stands for it."""

    grouped: Grouped
    sample: Sample


def _taking_dask(method: Method, on_partitions: Callable[..., Any]) -> Method:
    """For a Dask frame, call ``on_partitions(estimator, X, arguments)`` instead."""

    @wraps(method)
    def dispatch(estimator: Any, X: Any, *positional: Any, **named: Any) -> Any:
        if not is_dask_frame(X):
            return method(estimator, X, *positional, **named)
        given = list(signature(method).bind(estimator, X, *positional, **named).arguments.items())
        arguments = {name: value for name, value in given[2:] if value is not None}
        return on_partitions(estimator, X, arguments)

    return cast(Method, dispatch)


def fit_on_partitions(fit: Method) -> Method:
    """Fit on a sample, with the whole table at hand as ``_sampled``; or on all of a small one."""

    def on_partitions(estimator: Any, X: Any, arguments: dict[str, Any]) -> Any:
        estimator._check_parameters()
        keys = partial(learn_keys, id_column=estimator.id_column, time_column=estimator.time_column)
        table = PartitionedTable(X, estimator._row_arguments(arguments), keys)
        grouped = group_sequences(table)
        if is_small(grouped):
            return fit(estimator, **collect(table))
        sample = draw_sample(grouped, estimator._symbol_columns(table.format))
        estimator._sampled = SampledTable(grouped, sample)
        try:
            fit(estimator, **table.format.split(sample.frame), sequence_ids=sample.stretch)
        finally:
            del estimator._sampled
        estimator._had_sequence_ids = False
        estimator._training_size = np.array([grouped.n_rows, grouped.n_sequences])
        return estimator

    return _taking_dask(fit, on_partitions)


def score_on_partitions(score: Method) -> Method:
    """Through the estimator's ``_score_partitions``."""

    def on_partitions(estimator: Any, X: Any, arguments: dict[str, Any]) -> float:
        return float(estimator._score_partitions(_read(estimator, X, arguments)))

    return _taking_dask(score, on_partitions)


def lazy_on_partitions(template: Template | None = None) -> Callable[[Method], Method]:
    """For a method that answers with an array. Without a ``template``, it is ``transform``."""

    def decorate(method: Method) -> Method:
        def on_partitions(estimator: Any, X: Any, arguments: dict[str, Any]) -> Any:
            table = _read(estimator, X, arguments)
            worker = estimator._for_overlaps()
            meta = (
                template(estimator) if template else worker.transform(table.format.templates["X"])
            )
            call = partial(_own_rows, worker, method.__name__, meta)
            overlap = estimator._overlap(looks_ahead=not estimator._causal())
            return table.assemble(map_with_overlap(table, call, overlap), meta)

        return _taking_dask(method, on_partitions)

    return decorate


def collect(table: PartitionedTable) -> dict[str, Any]:
    """X and the arguments, in memory."""
    return table.format.split(stack(compute(table.read())))


def for_workers(estimator: Any) -> Any:
    """A shallow copy that answers in frames, quietly, and leaves the cores to Dask."""
    copy = object.__new__(type(estimator))
    vars(copy).update(vars(estimator), n_jobs=1, verbose=False, _output="same")
    vars(copy).pop("_sampled", None)
    return copy


def _read(estimator: Any, X: Any, arguments: dict[str, Any]) -> PartitionedTable:
    check_is_fitted(estimator)
    return PartitionedTable(X, estimator._row_arguments(arguments), estimator._partition_schema)


def _own_rows(
    estimator: Any, method: str, meta: Any, given: dict[str, Any], own: slice | None
) -> Any:
    if own is None:
        return blank_rows(given["X"], meta) if len(given["X"]) else meta
    result = getattr(estimator, method)(given["X"])
    return result[own] if isinstance(result, np.ndarray) else result.iloc[own]
