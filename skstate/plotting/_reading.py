"""Read one sequence of a table as the model at the end of a pipeline does."""

from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._core.pipelines import transform_through
from .._sequences.layout import Layout
from .._sequences.schema import Schema, find_keys, learn_keys
from .._sequences.source import gather
from .._sequences.table import Table, read_table
from .._sequences.timeline import Timeline, read_timeline
from .._typing import Floats
from ..kalman._known_columns import KnownColumns
from ._drawing import require_matplotlib
from ._schema import fitted_on_table, schema_of


@dataclass(frozen=True)
class ModelInput:
    """A model, the table that reaches it, and the sequence of that table which is plotted."""

    model: Any
    #: The steps of the pipeline before the model.
    transformers: list[Any]
    #: The caller's table after those steps. ``table`` is this, read by ``schema``.
    X: Any
    sequence_ids: Any
    table: Table
    schema: Schema
    timeline: Timeline

    def call(self, method: str, **options: Any) -> Any:
        """What a public method of the model gives for the whole table."""
        return getattr(self.model, method)(self.X, sequence_ids=self.sequence_ids, **options)

    def features(self) -> Floats:
        """The plotted sequence, of shape (n_points, n_features)."""
        return self.timeline.of_rows(self.table.rows)

    def feature_names(self) -> list[Any]:
        """A step that returns an array drops the names, but it may still know them."""
        names = None
        if not self.table.layout.source.is_frame:
            try:
                for step in self.transformers:
                    names = step.get_feature_names_out(names)
            except (AttributeError, ValueError):
                names = None
        if names is None:
            return self.schema.feature_names
        return [names[position] for position in self.schema.features]

    def observed_names(self) -> list[Any]:
        """The features of a PairwiseKalman, without its known columns."""
        known = KnownColumns.of(self.model)
        schema = self.schema
        if not (fitted_on_table(self.model) or self.table.layout.source.is_frame):
            schema = known.assumed_schema(len(schema.features) - len(known.labels))
        names = self.feature_names()
        return [names[place] for place in known.roles(schema).observed]


def read_input(
    steps: list[Any],
    X: Any,
    sequence_ids: Any,
    sequence: Any,
    *,
    model_types: Any,
    requirement: str,
    hole_points: int = 1,
) -> ModelInput:
    """Run ``X`` up to the last of the ``steps``, and read it there.

    That step must be an instance of ``model_types``, which ``requirement`` says in words.
    ``hole_points`` goes to `read_timeline`.
    """
    require_matplotlib()  # before the inference, which may take long
    *transformers, model = steps
    if not isinstance(model, model_types):
        message = f"{requirement}; got {type(model).__name__}."
        if any(isinstance(step, model_types) for step in transformers):
            message += " Slice the pipeline so that it ends with that step."
        raise TypeError(message)
    transformed = transform_through(transformers, X, sequence_ids)
    table, schema = _read_as_model(model, transformed, sequence_ids)

    original = None
    if transformers and find_keys(table.layout.source, schema)[1] is None:
        original = _original_layout(X, transformers[0], sequence_ids, table.layout)
    layout, keys = original or (table.layout, schema)
    timeline = read_timeline(layout, keys, sequence, hole_points)
    return ModelInput(model, transformers, transformed, sequence_ids, table, schema, timeline)


def _read_as_model(model: Any, X: Any, sequence_ids: Any) -> tuple[Table, Schema]:
    """Read ``X`` by the model's schema. If it does not fit, raise the model's own error."""
    check_is_fitted(model)
    source = gather(X)
    try:
        schema = schema_of(model, source)
        return read_table(source, schema, sequence_ids), schema
    except ValueError as error:
        failure = error
    model.score_samples(X, sequence_ids=sequence_ids)  # it knows better what differs from fit
    raise failure


def _original_layout(
    X: Any, first_step: Any, sequence_ids: Any, transformed: Layout
) -> tuple[Layout, Schema] | None:
    """The dates and sequences of the caller's table, which a scaler drops with the index."""
    n_rows = transformed.source.n_rows
    if not (isinstance(X, list) or getattr(X, "shape", ())[:1] == (n_rows,)):
        return None
    source = gather(X)
    id_column = getattr(first_step, "id_column", None)
    time_column = getattr(first_step, "time_column", None)
    keys = learn_keys(source, id_column, time_column)
    # The model never saw these stamps, so they need not be regular.
    for timed in (getattr(first_step, "time_step", "auto") is not None, False):
        with suppress(ValueError):
            layout = read_table(source, replace(keys, timed=timed), sequence_ids).layout
            usable = source.n_rows == n_rows and len(layout.ids) >= len(transformed.ids)
            return (layout, keys) if usable else None
    return None


def axis_label(name: Any, noun: str = "column") -> str:
    """A name as text. A number alone says little, so it follows the ``noun``."""
    return f"{noun} {name}" if isinstance(name, Integral) else str(name)


def find_column(names: list[Any], label: Any, parameter: str = "column") -> int:
    """The index of a name. A number is a position, unless the names are numbers themselves."""
    if np.ndim(label) == 0 or isinstance(label, tuple):
        if label in names:
            return names.index(label)
        numbered = any(isinstance(name, Integral) for name in names)
        if isinstance(label, Integral) and not numbered and 0 <= int(label) < len(names):
            return int(label)
    raise ValueError(f"{parameter} names {label!r}. Choose one of {names[:20]}.")
