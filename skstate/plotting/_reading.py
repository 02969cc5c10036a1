"""Find the model in a pipeline or a search, and read one sequence of a table as it does."""

from contextlib import suppress
from dataclasses import dataclass, replace
from inspect import signature
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._core.base import SequenceEstimator
from .._sequences.layout import Layout
from .._sequences.schema import Schema, find_keys, learn_keys
from .._sequences.source import gather
from .._sequences.table import Table, read_table
from .._sequences.timeline import Timeline, read_timeline
from .._typing import Floats
from ._drawing import require_matplotlib


@dataclass(frozen=True)
class Reading:
    """``X`` is what reaches ``model`` through the steps ``before`` it."""

    model: Any
    before: list[Any]
    X: Any
    sequence_ids: Any
    table: Table
    schema: Schema
    timeline: Timeline

    def call(self, method: str, **options: Any) -> Any:
        return getattr(self.model, method)(self.X, sequence_ids=self.sequence_ids, **options)

    def features(self) -> Floats:
        return self.timeline.of_rows(self.table.rows)

    def feature_names(self) -> list[Any]:
        """A step that returns an array drops the names, but it may still know them."""
        names = None
        if not self.table.layout.source.is_frame:
            try:
                for step in self.before:
                    names = step.get_feature_names_out(names)
            except (AttributeError, ValueError):
                names = None
        if names is None:
            return self.schema.feature_names
        return [names[position] for position in self.schema.features]


def steps_of(estimator: Any) -> list[Any]:
    """The fitted steps, however pipelines and searches are nested."""
    if isinstance(estimator, FrozenEstimator):
        return steps_of(estimator.estimator)
    if isinstance(estimator, Pipeline):
        active = [step for _, step in estimator.steps if step not in (None, "passthrough")]
        return [inner for step in active for inner in steps_of(step)]
    if hasattr(estimator, "refit") and hasattr(estimator, "cv"):
        check_is_fitted(estimator)
        if not hasattr(estimator, "best_estimator_"):
            raise ValueError("The search kept no model to plot. Fit it with refit=True.")
        return steps_of(estimator.best_estimator_)
    return [estimator]


def steps_to_first_model(estimator: Any) -> list[Any]:
    steps = steps_of(estimator)
    models = [at for at, step in enumerate(steps) if isinstance(step, SequenceEstimator)]
    return steps[: models[0] + 1] if models else steps


def read(
    steps: list[Any], X: Any, sequence_ids: Any, sequence: Any, kinds: Any, need: str
) -> Reading:
    """``kinds`` are the classes that the last step may have, and ``need`` says so in words."""
    require_matplotlib()  # before the inference, which may take long
    *before, model = steps
    if not isinstance(model, kinds):
        earlier = any(isinstance(step, kinds) for step in before)
        cure = " Slice the pipeline so that it ends with that step." * earlier
        raise TypeError(f"{need}; got {type(model).__name__}.{cure}")
    reached = through(before, X, sequence_ids)
    table = model._read_table(reached, sequence_ids)
    layout = table.layout
    schema = (
        model._schema
        if getattr(model, "_knows_columns", True)
        else model._schema_for(layout.source)
    )
    keys = schema
    if before and find_keys(layout.source, schema)[1] is None:
        layout, keys = _before_pipeline(X, before[0], sequence_ids, layout) or (layout, schema)
    timeline = read_timeline(layout, keys, sequence)
    return Reading(model, before, reached, sequence_ids, table, schema, timeline)


def through(steps: list[Any], X: Any, sequence_ids: Any) -> Any:
    for step in steps:
        routed = "sequence_ids" in signature(step.transform).parameters
        X = step.transform(X, sequence_ids=sequence_ids) if routed else step.transform(X)
    return X


def _before_pipeline(
    X: Any, first: Any, sequence_ids: Any, reached: Layout
) -> tuple[Layout, Schema] | None:
    """The dates and sequences of the caller's table, which a scaler drops with the index."""
    if not (isinstance(X, list) or getattr(X, "shape", ())[:1] == (reached.source.n_rows,)):
        return None
    source = gather(X)
    keys = learn_keys(
        source, getattr(first, "id_column", None), getattr(first, "time_column", None)
    )
    # The model never saw these stamps, so they need not be regular.
    for timed in (getattr(first, "time_step", "auto") is not None, False):
        with suppress(ValueError):
            layout = read_table(source, replace(keys, timed=timed), sequence_ids).layout
            usable = source.n_rows == reached.source.n_rows and len(layout.ids) >= len(reached.ids)
            return (layout, keys) if usable else None
    return None


def title(name: Any, numbered: str = "column") -> str:
    return f"{numbered} {name}" if isinstance(name, Integral) else str(name)


def place(names: list[Any], wanted: Any, parameter: str = "column") -> int:
    """Where a name is. A number is a position, unless the names are numbers themselves."""
    if np.ndim(wanted) == 0 or isinstance(wanted, tuple):
        if wanted in names:
            return names.index(wanted)
        numbered = any(isinstance(name, Integral) for name in names)
        if isinstance(wanted, Integral) and not numbered and 0 <= int(wanted) < len(names):
            return int(wanted)
    raise ValueError(f"{parameter} names {wanted!r}. Choose one of {names[:20]}.")
