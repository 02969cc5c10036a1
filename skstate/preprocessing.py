"""Tables of sequences put on a regular grid, and ordinary scikit-learn transformers on them."""

from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import clone
from sklearn.utils import Tags, get_tags
from sklearn.utils.metaestimators import available_if

from ._core.base import TableEstimator
from ._sequences.output import write_table
from ._sequences.regular import regularize_table
from ._sequences.schema import Schema
from ._sequences.source import gather, is_empty_frame
from ._sequences.table import read_table
from ._typing import AnyArray

__all__ = ["RowWise", "regularize"]


def regularize(
    X: Any,
    time_step: Any = "auto",
    *,
    id_column: Any = None,
    time_column: Any = None,
    aggregate: Any = "mean",
) -> Any:
    """Give each sequence exactly one row for each step, from its first stamp to its last.

    Absent rows are added, empty but for their ids and stamp. Jittered stamps go to the nearest
    step, and rows that share a step are merged. Stamps that are much closer than ``time_step``, or
    keep no beat of it, go to the start of their step instead, as in pandas' ``resample``.

    Parameters
    ----------
    X : table of shape (n_rows, n_columns), list of tables or 3-D array
        It is not changed. An empty row with no stamp or id is left out.
    time_step : "auto", "opening_hours", str, timedelta, offset or float, default="auto"
        The time between two steps, such as "1h" or any pandas offset. "auto" learns it. So does
        "opening_hours", which adds no row at the hours and weekdays that never have one.
    id_column : label or list of labels, optional
        The columns or index levels that tell the sequences apart. So do the outer levels of a
        MultiIndex.
    time_column : label, optional
        The column or index level that holds time. By default, a date, period or timedelta index.
    aggregate : {"mean", "median", "sum", "min", "max", "first", "last"} or dict, default="mean"
        How the observed cells of one step are merged. A dict gives it by column, with "mean" for
        the others. Text, categories and dates take the last cell unless it is "first", and so do
        booleans, unless it is "min" or "max".

    Returns
    -------
    table of shape (n_steps, n_columns), or list of tables
        Of the kind of ``X``, by sequence in order of first appearance, and then by time. A cell
        that is not merged keeps every digit, and a column its dtype, but pandas' integers and
        booleans become nullable if they need to, and integers become floats if a mean does.

    Examples
    --------
    >>> log = np.array([[0.0, 1.0], [10.0, 2.0], [10.0, 4.0], [20.4, 5.0], [40.0, 7.0]])
    >>> regularize(log, 10, time_column=0)
    array([[ 0.,  1.],
           [10.,  3.],
           [20.,  5.],
           [30., nan],
           [40.,  7.]])
    """
    return regularize_table(X, time_step, id_column, time_column, aggregate)


class RowWise(TableEstimator):
    """Apply a transformer to the numeric columns, and keep what tells the sequences apart.

    A scaler cannot take a list of sequences, a 3-D array or a text column, and it drops the
    index. Wrapped in this it takes them all, and the next step gets the same kind of container.

    Parameters
    ----------
    transformer : scikit-learn transformer
        It is fitted on all the rows together, as an array with NaN for what is missing.
    id_column, time_column : label, optional
        Columns that pass through unchanged, as text does.
    missing_values : float, default=numpy.nan
        A number that means missing. It becomes NaN, so that it is not scaled as a value.

    Attributes
    ----------
    transformer_ : the fitted transformer

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.preprocessing import MaxAbsScaler
    >>> RowWise(MaxAbsScaler()).fit_transform([np.array([[1.0], [2.0]]), np.array([[4.0]])])[1]
    array([[1.]])
    """

    _default_output = "same"
    _max_columns = 2**31
    #: The width of the transformer's output, if it cannot name its columns.
    _n_unnamed: int | None = None

    def __init__(
        self,
        transformer: Any,
        *,
        id_column: Any = None,
        time_column: Any = None,
        missing_values: Any = np.nan,
    ) -> None:
        self.transformer = transformer
        self.id_column = id_column
        self.time_column = time_column
        self.missing_values = missing_values

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = get_tags(self.transformer).input_tags.allow_nan
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit a clone of the transformer.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            The sequences.
        y : ignored
        """
        with self._fitting():
            table = self._learn_table(
                X,
                None,
                id_column=self.id_column,
                time_column=self.time_column,
                time_step=None,
                missing_values=self.missing_values,
                keep_text=True,
            )
            self.transformer_ = clone(self.transformer).fit(table.rows)
            self._n_unnamed = None
            if not hasattr(self.transformer_, "get_feature_names_out"):
                self._n_unnamed = np.shape(self.transformer_.transform(table.rows.copy()))[1]
        return self

    def transform(self, X: Any) -> Any:
        """Transform the rows. If their width changes, the unchanged columns come first.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            The sequences.
        """
        if is_empty_frame(X):
            return self._write_no_rows(X, self._kept(self._n_computed()))
        table = self._read_table(X, None, borrow=False)
        rows = self.transformer_.transform(table.rows)
        rows = np.asarray(rows.toarray() if sparse.issparse(rows) else rows, dtype=np.float64)
        return self._write_table(table, rows, self._kept(rows.shape[1]))

    @available_if(lambda self: hasattr(self.transformer, "inverse_transform"))
    def inverse_transform(self, X: Any) -> Any:
        """From what `transform` returns back to the columns of ``fit``, in the container of X.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            The sequences.
        """
        n_computed = self._n_computed()
        kept = self._kept(n_computed)
        source = gather(X)
        labels = tuple(source.names)
        if len(labels) != n_computed + len(kept):
            raise ValueError(
                f"X has {len(labels)} columns, but transform gives {n_computed + len(kept)}. Keep "
                "its id, time and text columns."
            )
        computed = tuple(position for position in range(len(labels)) if position not in kept)
        levels = [(name,) for name in source.level_names]
        schema = Schema(
            labels,
            computed,
            id_keys=tuple(key for key in self._schema.id_keys if key in levels),
            time_key=self._schema.time_key if self._schema.time_key in levels else None,
            timed=False,
            day_first=self._schema.day_first,
        )
        table = read_table(source, schema)
        rows = np.asarray(self.transformer_.inverse_transform(table.rows), dtype=np.float64)
        is_named = all(isinstance(label, str) for label in labels)
        names = list(self._input_feature_names(None) if is_named else self._schema.names)
        origins = {origin: position for position, origin in kept.items()}
        return write_table(table.layout, rows, names, "same", origins)

    def _n_computed(self) -> int:
        """The width of the transformer's output."""
        return len(self.get_feature_names_out()) - len(self._schema.kept)

    def get_feature_names_out(self, input_features: Any = None) -> AnyArray:
        """The names of the columns that `transform` returns.

        Parameters
        ----------
        input_features : array-like of str, optional
            The names of the columns of ``X``, if `fit` saw none.
        """
        names = self._input_feature_names(input_features)
        computed = names[list(self._schema.features)]
        if hasattr(self.transformer_, "get_feature_names_out"):
            computed = self.transformer_.get_feature_names_out(computed)
        elif self._n_unnamed is not None and self._n_unnamed != len(computed):
            prefix = type(self.transformer_).__name__.lower()
            computed = np.array([f"{prefix}{number}" for number in range(self._n_unnamed)], object)
        names_out = list(computed)
        for position, origin in self._kept(len(computed)).items():
            names_out.insert(position, names[origin])
        return np.array(names_out, dtype=object)

    def _kept(self, n_computed: int) -> dict[int, int]:
        """For each unchanged column, from its position in the output to that in the input."""
        kept = self._schema.kept
        return kept if n_computed == len(self._schema.features) else dict(enumerate(kept))
