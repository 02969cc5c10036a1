"""Work out how a model reads a table, from its public parameters, attributes and methods."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils.validation import validate_data

from .._core.covariates import as_labels
from .._sequences.schema import (
    Schema,
    id_labels,
    learn_keys,
    learn_schema,
    missing_value,
    with_covariates,
    with_time_step,
)
from .._sequences.source import Source
from .._typing import AnyArray
from ..impute import AnalogHMMImputer, KalmanImputer

IMPUTERS = (AnalogHMMImputer, KalmanImputer)


def fitted_on_table(model: Any) -> bool:
    """False for a model made from known parameters, which takes the columns of any table."""
    return hasattr(model, "time_step_")


def schema_of(model: Any, source: Source) -> Schema:
    """The role that a fitted model gives to each column of the table.

    How long a hole the model bridges is not public, so the schema has the default. That changes
    no value on a plot, where a hole is blank either way.
    """
    if not fitted_on_table(model):
        return _schema_of_known_model(model, source)
    validate_data(model, source.table, skip_check_array=True, reset=False)
    keys = _keys_at_fit(model, source)
    schema = replace(
        keys, features=keys.non_keys, missing_value=missing_value(model.missing_values)
    )
    step = "auto" if model.time_step_ is None else model.time_step_
    schema = with_time_step(schema, None if model.time_step is None else step, True)
    if isinstance(model, IMPUTERS):
        schema = replace(schema, features=_imputed_columns(model, keys))
    return replace(schema, labels=_symbols(model, source, schema))


def _schema_of_known_model(model: Any, source: Source) -> Schema:
    """Such a model learns the roles and the time step from each table that it is given."""
    schema = learn_schema(
        source,
        id_column=model.id_column,
        time_column=model.time_column,
        time_step=model.time_step,
        missing_values=model.missing_values,
        may_be_continuous=True,
        covariates=_covariates(model),
    )
    if len(schema.features) != model.n_features_in_:
        raise ValueError(f"X must have {model.n_features_in_} features.")
    return schema


def _keys_at_fit(model: Any, source: Source) -> Schema:
    """The ids and time, and the column names of fit, which an array given later does not have."""
    names = source.names
    if hasattr(model, "feature_names_in_"):
        names = model.feature_names_in_.tolist()
    elif all(isinstance(name, str) for name in names):  # fit saw none, or it would have kept them
        names = list(range(len(names)))

    def locate(label: Any) -> Any:
        return names.index(label) if not source.is_frame and label in names else label

    ids = [locate(label) for label in id_labels(model.id_column)]
    covariates = {name: list(map(locate, labels)) for name, labels in _covariates(model).items()}
    keys = with_covariates(learn_keys(source, ids, locate(model.time_column)), source, covariates)
    return replace(keys, names=tuple(names))


def _covariates(model: Any) -> dict[str, list[Any]]:
    """Those of a switching model. A PairwiseKalman's known columns are among its features."""
    if not hasattr(model, "transition_columns"):
        return {}
    names = "control_columns", "transition_columns"
    return {name: as_labels(getattr(model, name, None)) for name in names}


def _imputed_columns(imputer: Any, keys: Schema) -> tuple[int, ...]:
    """The positions of the columns that an imputer models; the others were text at fit."""
    typed = list(imputer.column_types_)
    if all(name in keys.names for name in typed):
        return tuple(position for position in keys.non_keys if keys.names[position] in typed)
    return keys.non_keys  # labels that are not text need not be those of fit


def _symbols(model: Any, source: Source, schema: Schema) -> dict[int, AnyArray]:
    """For `Schema.labels`: the symbols or categories of the columns that do not hold numbers."""
    symbols = getattr(model, "symbols_", None) or getattr(model, "categories_", {})
    return {
        position: np.asarray(symbols[name])
        for position, name in zip(schema.features, schema.feature_names, strict=True)
        if name in symbols and source.column(position).kind() != "number"
    }
