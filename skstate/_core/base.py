"""The base of every estimator: reading tables, writing frames, and fitting all or nothing."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from inspect import signature
from typing import Any, Self

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._saving.versioned import Versioned
from .._sequences.elapsed import kind_of
from .._sequences.layout import Layout
from .._sequences.misread import check_column_order, warn_of_markers
from .._sequences.output import OUTPUTS, write_table
from .._sequences.packed import Packed
from .._sequences.schema import Schema, learn_schema
from .._sequences.source import Source, gather
from .._sequences.table import Table, read_table
from .._typing import AnyArray, Floats
from .checks import check_choice
from .limits import MAX_COLUMNS, check_size


# scikit-learn's own wrapping of the output knows neither lists of sequences nor text columns.
class TableEstimator(Versioned, TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """An estimator whose input is sequences, in any of the supported containers."""

    #: The role of each column, learnt at fit. Having one is what makes the estimator fitted.
    _schema: Schema
    #: The container chosen with `set_output`, if any.
    _output: str | None = None
    #: What "default" stands for. "same" is the kind of container that X came in.
    _default_output = "default"
    _max_columns = MAX_COLUMNS

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(auto_wrap_output_keys=None, **options)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.three_d_array = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_schema")

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A parameter that is younger than the saved model has its default.
        parameters = signature(type(self)).parameters.values()
        super().__setstate__(
            {p.name: p.default for p in parameters if p.default is not p.empty} | state
        )

    def __sklearn_clone__(self) -> Self:
        clone = super().__sklearn_clone__()
        return clone.set_output(transform=self._output)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose what ``transform`` returns.

        Parameters
        ----------
        transform : {"default", "pandas", "polars"} or None
            None changes nothing. A list of sequences gives a list of frames, and a 3-D array
            stays an array.
        """
        check_choice("transform", transform, *OUTPUTS, None)
        if transform is not None:
            self._output = transform
        return self

    @contextmanager
    def _fitting(self) -> Iterator[None]:
        """Undo everything if the fit fails or is interrupted."""
        snapshot = dict(self.__dict__)
        try:
            yield
        except BaseException:
            self.__dict__.clear()
            self.__dict__.update(snapshot)
            raise

    def _learn_table(self, X: Any, sequence_ids: Any, **options: Any) -> Table:
        """Read X at fit, and store its schema. ``options`` go to `learn_schema`."""
        source = gather(X)
        validate_data(self, source.table, skip_check_array=True)
        schema = learn_schema(source, **options)
        check_size(
            "The number of columns",
            len(schema.features),
            self._max_columns,
            "Model groups of columns apart. If each row of X is a sequence, reshape it to "
            "(sequences, steps, 1).",
        )
        table = read_table(source, schema, sequence_ids)
        warn_of_markers(table.rows, schema.feature_names)
        continuous = schema.continuous and kind_of(table.layout.time)
        day_first = None if table.layout.time is None else table.layout.time.day_first
        self._schema = replace(
            schema, clock=table.layout.clock, continuous=continuous, day_first=day_first
        )
        return table

    def _read_table(self, X: Any, sequence_ids: Any, borrow: bool = True) -> Table:
        """Read X by the stored schema. With ``borrow``, the table may share memory with X."""
        check_is_fitted(self)
        source = gather(X)
        validate_data(self, source.table, skip_check_array=True, reset=False)
        if source.is_frame and not hasattr(self, "feature_names_in_"):
            check_column_order(source.names, self._schema.names)
        return read_table(source, self._schema, sequence_ids, borrow)

    def _write_table(self, table: Table, rows: Floats, kept: dict[int, int]) -> Any:
        """Put the result of ``transform`` in the chosen container.

        ``kept`` maps the position of each output column that is passed through to its place in X.
        """
        output = self._output or get_config()["transform_output"]
        if output == "default":
            output = self._default_output
        names = list(self.get_feature_names_out())
        if output in ("default", "same") and not hasattr(self, "feature_names_in_"):
            names = self._restore_labels(names, table.layout.source.names, kept)
        return write_table(table.layout, rows, names, output, kept)

    def _write_no_rows(self, X: Any, kept: dict[int, int]) -> Any:
        """What ``transform`` gives for an empty frame; see `_write_table`."""
        n_computed = len(self.get_feature_names_out()) - len(kept)
        rows = np.empty((0, n_computed))
        layout = Layout.without_rows(Source(X), self._schema)
        return self._write_table(Table(rows, Packed(rows, layout.bounds), layout), rows, kept)

    def _restore_labels(
        self, names: list[Any], labels: list[Any], kept: dict[int, int]
    ) -> list[Any]:
        """Give the columns that come from X their ``labels`` back, in place of x0, x1 and so on.

        Labels that are not text are no feature names, but later steps may refer to them.
        """
        starts_with_input = names[: self.n_features_in_] == list(self._input_feature_names(None))
        if starts_with_input:
            return [*labels, *names[len(labels) :]]
        by_position = dict(enumerate(names))
        for position, origin in kept.items():
            by_position[position] = labels[origin]
        return list(by_position.values())

    def _input_feature_names(self, input_features: Any) -> AnyArray:
        """The names of the columns of X, checked as ``get_feature_names_out`` requires."""
        check_is_fitted(self)
        known = getattr(self, "feature_names_in_", None)
        if input_features is None:
            if known is None:
                known = [f"x{position}" for position in range(self.n_features_in_)]
            return np.array(known, dtype=object)
        names = np.asarray(input_features, dtype=object)
        if known is not None and not np.array_equal(names, known):
            raise ValueError("input_features is not equal to feature_names_in_. Leave it out.")
        if len(names) != self.n_features_in_:
            raise ValueError(
                "input_features should have length equal to the number of features "
                f"({self.n_features_in_}); got {len(names)}."
            )
        return names
