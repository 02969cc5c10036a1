"""Read a table as an imputer does, even one that is inside a ColumnTransformer."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.frozen import FrozenEstimator

from .._core.em_estimator import EMEstimator
from .._core.pipelines import fitted_steps, nested_estimators
from .._sequences.schema import Schema, learn_schema, missing_value
from .._sequences.source import Source
from ..preprocessing import RowWise


class _Reader(NamedTuple):
    """A fitted step that has ``missing_values``, and its keys as in `Schema`."""

    step: Any
    id_keys: tuple[Any, ...]
    time_key: Any


def holds_imputer(step: Any) -> bool:
    """Whether it is an imputer, or has one among its parameters."""
    return any(
        hasattr(each, "missing_values")
        and not isinstance(each, RowWise | EMEstimator | FrozenEstimator)
        for each in [step, *nested_estimators(step)]
    )


def imputer_schema(imputer: Any, source: Source) -> Schema:
    """The ids, time and marker of the imputer, or of those in its branches."""
    id_column = getattr(imputer, "id_column", None)
    time_column = getattr(imputer, "time_column", None)
    readers = list(_readers(imputer))
    timed = [reader for reader in readers if reader.time_key is not None]
    if readers and readers[0].step is not imputer:
        id_keys = dict.fromkeys(key for reader in readers for key in reader.id_keys)
        id_column = [_label(key, source) for key in id_keys]
        time_column = _label(timed[0].time_key, source) if timed else None
    schema = learn_schema(
        source,
        id_column=id_column,
        time_column=time_column,
        time_step=None,  # other imputers know no steps, and all must get the same cells
        missing_values=_shared_marker(readers),
        keep_text=True,
    )
    time_keys = [reader.time_key for reader in timed]  # each branch may have its own
    features = tuple(position for position in schema.features if position not in time_keys)
    day_first = timed[0].step._schema.day_first if timed else None
    return replace(schema, features=features, day_first=day_first)


def _readers(step: Any) -> Iterator[_Reader]:
    """The step itself, or the first reader of each branch that imputes.

    The keys refer to the columns that ``step`` is given.
    """
    if hasattr(step, "missing_values"):
        schema = getattr(step, "_schema", Schema((), ()))
        yield _Reader(step, schema.id_keys, schema.time_key)
        return
    in_union = [(name, each, slice(None)) for name, each in getattr(step, "transformer_list", [])]
    for _, branch, columns in getattr(step, "transformers_", in_union):
        inner_steps = fitted_steps(branch)
        if not any(map(holds_imputer, inner_steps)):
            continue
        for reader in next(filter(None, (list(_readers(each)) for each in inner_steps)), []):
            id_keys = tuple(_outer_key(key, step, columns) for key in reader.id_keys)
            yield _Reader(reader.step, id_keys, _outer_key(reader.time_key, step, columns))


def _outer_key(key: Any, wrapper: Any, columns: Any) -> Any:
    """From a position among the ``columns`` of a branch to that in the wrapper's input."""
    if not isinstance(key, int):
        return key
    names = list(getattr(wrapper, "feature_names_in_", []))
    if isinstance(columns, slice):
        start = names.index(columns.start) if isinstance(columns.start, str) else columns.start
        stop = names.index(columns.stop) + 1 if isinstance(columns.stop, str) else columns.stop
        columns = slice(start, stop, columns.step)
    elif isinstance(name := list(columns)[key], str):
        return names.index(name)
    return int(np.arange(wrapper.n_features_in_)[columns][key])


def _label(key: Any, source: Source) -> Any:
    """The name of the column or index level."""
    return key[0] if isinstance(key, tuple) else source.names[key]


def _shared_marker(readers: list[_Reader]) -> float:
    """The number that means missing. A marker of text is for columns that are not scored."""
    given = [reader.step.missing_values for reader in readers]
    markers = np.unique([missing_value(each) for each in given if not isinstance(each, str)])
    if len(markers) > 1:
        raise ValueError(
            f"The imputers differ in missing_values, {markers.tolist()}, so no one marker hides a "
            "cell from all of them. Use the same marker throughout X, or score each imputer alone."
        )
    return float(markers[0]) if len(markers) else np.nan
