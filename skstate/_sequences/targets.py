"""Read ``y``, which comes in the same container as ``X`` with one entry for each row."""

from typing import Any, NamedTuple

import numpy as np

from .._runtime.user_warnings import warn
from .._typing import AnyArray, Floats
from .columns import Column, is_pandas, read_column
from .layout import Layout
from .source import Source, erase, gather
from .table import refuse_infinity


class Targets(NamedTuple):
    """The continuous states that ``y`` gives, packed like ``X``."""

    #: (n_steps, n_states)
    values: Floats
    #: None unless every column has a name that is text.
    names: list[str] | None
    #: Whether the caller's ``y`` had no axis of columns.
    flat: bool


def read_states(y: Any, layout: Layout, marker: float) -> Targets:
    """Continuous states, with NaN where they are unknown."""
    flat = _is_flat(y, layout)
    names: list[Any]
    if flat:
        rows = erase(read_labels(y, layout).numbers()[:, None].copy(), marker)
        names = [getattr(y, "name", None)]
    else:
        source = gather(y, "y")
        _warn_of_other_order(y, layout, "y")
        _check_lengths(source.lengths, source.n_rows, layout, "y")
        names = source.names
        rows = source.numbers(tuple(range(len(names))), marker=marker)
    values = layout.pack(refuse_infinity(rows, names, "y")).values
    named = all(isinstance(name, str) and name for name in names)
    return Targets(values, names if named else None, flat)


def read_labels(labels: Any, layout: Layout, name: str = "y") -> Column:
    """One cell for each row, in the caller's order."""
    _warn_of_other_order(labels, layout, name)
    if not _is_flat(labels, layout):
        source: Source = gather(labels, name)
        if len(source.names) != 1:
            raise ValueError(
                f"{name} must have one label for each row; got {len(source.names)} columns."
            )
        _check_lengths(source.lengths, source.n_rows, layout, name)
        return source.column(0)
    lengths = None
    if layout.source.lengths is not None:
        lengths = np.fromiter(map(len, labels), np.int64)
        labels = _join(list(labels))
    column = read_column(name, labels)
    _check_lengths(lengths, len(column.values), layout, name)
    return column


def _warn_of_other_order(y: Any, layout: Layout, name: str) -> None:
    """Warn where pandas would align ``y`` with ``X``, since rows are matched by position."""
    X = layout.source.table
    if is_pandas(X, "DataFrame") and is_pandas(y, "DataFrame", "Series"):
        alike = len(X.index) == len(y.index) and X.index.nlevels == y.index.nlevels
        if alike and not X.index.equals(y.index) and X.index.isin(y.index).all():
            warn(
                f"{name} has the index of X in another order, but rows are matched by position. "
                f"Pass {name}.loc[X.index], or {name}.to_numpy() if the order is right."
            )


def _join(pieces: list[Any]) -> Any:
    """The labels of several sequences, end to end."""
    if set(map(type, pieces)) == {np.ndarray}:
        return np.concatenate(pieces)
    return np.concatenate([read_column("", piece).values for piece in pieces])


def _is_flat(y: Any, layout: Layout) -> bool:
    """Whether ``y`` has a scalar for each row, and no axis of columns."""
    if layout.source.lengths is not None:
        if (
            is_pandas(y, "DataFrame", "Series")
            or not hasattr(y[0], "__len__")
            or isinstance(y[0], str)
        ):
            raise ValueError(
                "X is a list or 3-D array of sequences, so y must be one too, with an entry for "
                "each step of each sequence. For one label a sequence, use "
                "skstate.SequenceClassifier(estimator)."
            )
        y = y[0]
    return len(y.shape if hasattr(y, "shape") else np.asarray(y, dtype=object).shape) == 1


def _check_lengths(lengths: Any, n_rows: int, layout: Layout, name: str) -> None:
    """Raise unless there is one entry for each row of each sequence of ``X``."""
    expected = layout.source.lengths
    lengths_agree = expected is None or lengths is None or np.array_equal(lengths, expected)
    if n_rows != layout.source.n_rows or not lengths_agree:
        raise ValueError(
            f"X and {name} have inconsistent numbers of samples: {layout.source.n_rows} rows and "
            f"{n_rows}, or sequences of other lengths. Give {name} one entry for each row, with "
            "NaN or None where it is unknown. Lengths of sequences go in sequence_ids=, as "
            "numpy.repeat(range(len(lengths)), lengths). For one label a sequence, use "
            "skstate.SequenceClassifier(estimator)."
        )


def read_classes(
    y: Any, layout: Layout, classes: AnyArray | None, name: str, marker: float
) -> tuple[AnyArray, Floats]:
    """The sorted labels, unless given, and the index of each step's label among them.

    The indexes have shape (n_steps,), with NaN for an unknown label and -1 for a new one.
    """
    column = read_labels(y, layout, name).without(marker)
    if classes is None:
        classes = column.distinct()
        if column.kind() == "number":
            classes = np.array(classes.tolist())  # objects become a numeric dtype
        if not len(classes) or (classes.dtype.kind == "f" and (classes % 1 != 0).any()):
            raise ValueError(
                f"{name} must hold some labels, and no continuous values. Bin it, or leave it out."
            )
    return classes, layout.pack(column.encode(classes)[:, None]).values[:, 0]
