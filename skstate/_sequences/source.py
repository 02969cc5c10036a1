"""Whatever the caller passed, seen as one 2-D table whose columns can be read."""

import sys
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, Literal

import narwhals as nw
import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from .._typing import AnyArray, Floats, Integers
from .columns import Column, exact_array, is_marker, is_pandas, read_column


@dataclass(frozen=True)
class Source:
    """The caller's data as one table. The sequences of a list or 3-D array are stacked."""

    #: A frame or an array, of shape (n_rows, n_columns).
    table: Any
    #: What the caller passed: one table, a list of them, or a 3-D array.
    container: Literal["table", "list", "cube"] = "table"
    #: (n_sequences,): the number of rows of each, for a list or 3-D array.
    lengths: Integers | None = None
    #: The caller's own frames, for a list of them.
    frames: list[Any] | None = None

    @property
    def is_frame(self) -> bool:
        return not isinstance(self.table, np.ndarray)

    @property
    def whole_numbers(self) -> bool:
        """Whether the type alone rules out fractions and infinity."""
        return not self.is_frame and self.table.dtype.kind in "biu"

    @property
    def n_rows(self) -> int:
        return int(self.table.shape[0])

    @property
    def names(self) -> list[Any]:
        """A frame's column labels, or an array's positions."""
        return _names(self.table) if self.is_frame else list(range(self.table.shape[1]))

    @property
    def level_names(self) -> list[Any]:
        """The names of the levels of a pandas index; other tables have none."""
        return list(self.table.index.names) if is_pandas(self.table, "DataFrame") else []

    def sequence_numbers(self) -> Integers:
        """For each row of a list or 3-D array, the place of its sequence there."""
        assert self.lengths is not None
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    def column(self, position: int) -> Column:
        """One column, under its label."""
        if not self.is_frame:
            return read_column(position, self.table[:, position])
        if is_pandas(self.table, "DataFrame"):
            label = self.table.columns[position : position + 1].item()  # not a numpy scalar
            return read_column(label, self.table.iloc[:, position])
        frame = nw.from_native(self.table, eager_only=True)
        name = frame.columns[position]
        return read_column(name, frame.get_column(name).to_native())

    def level(self, position: int) -> Column:
        """One level of a pandas index, as a column."""
        name = self.level_names[position]
        cells = self.table.index.get_level_values(position)
        return read_column("the index" if name is None else name, cells)

    def numbers(
        self,
        positions: tuple[int, ...],
        labels: dict[int, AnyArray] | None = None,
        marker: float = np.nan,
        borrow: bool = False,
    ) -> Floats:
        """The given columns as floats: NaN for the ``marker``, and codes for ``labels``.

        The array has shape (n_rows, len(positions)). It is fresh, unless the caller may ``borrow``
        the table, only to read it.
        """
        labels = labels or {}
        if not (self.is_frame or labels) and self.table.dtype.kind in "biuf":
            whole = positions == tuple(range(self.table.shape[1]))
            chosen = self.table if whole else self.table[:, positions]
            if borrow and chosen.dtype == np.float64 and chosen.flags.carray and np.isnan(marker):
                return chosen
            return erase(np.array(chosen, dtype=np.float64, order="C"), marker)
        values = np.empty((self.n_rows, len(positions)))
        for place, position in enumerate(positions):
            try:
                column = self.column(position)
                if position in labels:
                    values[:, place] = column.without(marker).encode(labels[position])
                else:
                    values[:, place] = column.numbers()
                    erase(values[:, place], marker)
            except (TypeError, ValueError):
                if not self.is_frame:
                    _refuse_foreign_objects(self.table[:, position], position)
                raise
        return values


def erase(values: Floats, marker: float) -> Floats:
    """Turn the caller's marker into NaN, in place."""
    if not np.isnan(marker):
        values[is_marker(values, marker)] = np.nan
    return values


def gather(data: Any, name: str = "X") -> Source:
    """Recognise the container, and refuse one that holds no table. ``name`` is for messages."""
    if sparse.issparse(data):
        check_array(data, input_name=name)
    if is_dask_frame(data) or isinstance(_wrapped(data), nw.LazyFrame):
        raise TypeError(
            f"{name} is a lazy frame. Call its collect() or compute() first. Only fit, transform, "
            "predict and score take a Dask frame as it is."
        )
    if name == "X" and (is_pandas(data, "Series") or nw.dependencies.is_polars_series(data)):
        raise ValueError(
            "Expected a 2-dimensional container but got a Series. Reshape your data with "
            "X.to_frame(), which keeps its index and name."
        )
    if _is_frame(data):
        source = Source(data)
    elif isinstance(data, list | tuple) and len(data) and _is_table(data[0]):
        source = _stack(list(data), name)
    else:
        values = _as_array(data, name)
        if values.ndim == 3:
            n_sequences, length, n_columns = values.shape
            flat = values.reshape(n_sequences * length, n_columns)
            source = Source(flat, "cube", np.full(n_sequences, length))
        else:
            source = Source(values)
    shape = source.table.shape
    if source.is_frame and not shape[1]:
        raise ValueError(
            f"{name} has no columns. If it comes from a file, check the sep= and index_col= "
            "options of read_csv."
        )
    if len(shape) != 2 or 0 in shape or (not source.is_frame and source.table.dtype.kind == "c"):
        # scikit-learn's own errors, which say how to reshape.
        check_array(np.asarray(source.table), ensure_all_finite=False, dtype=None, input_name=name)
    return source


def is_dask_frame(data: Any) -> bool:
    """Test the type without importing Dask, which is optional."""
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(data, module.DataFrame)


def is_empty_frame(data: Any) -> bool:
    """Whether it has columns but no rows, as a partition of a larger table may."""
    return _is_frame(data) and data.shape[0] == 0 and data.shape[1] > 0


def select_columns(data: Any, labels: list[Any]) -> Any:
    """Those columns of a frame that has them all, in that order; anything else as it is."""
    if not (labels and _is_frame(data) and set(labels) <= set(_names(data))):
        return data
    return Source(data).numbers(tuple(map(_names(data).index, labels)))


def _names(frame: Any) -> list[Any]:
    """The column labels of a frame of any library."""
    if is_pandas(frame, "DataFrame"):
        return frame.columns.tolist()
    return nw.from_native(frame, eager_only=True).columns


def _wrapped(data: Any) -> Any:
    """A polars or arrow frame in its narwhals wrapper; anything else as it is."""
    plain = isinstance(data, np.ndarray | list | tuple) or is_pandas(data, "DataFrame")
    return data if plain else nw.from_native(data, pass_through=True)  # which is slow to say no


def _is_frame(data: Any) -> bool:
    return is_pandas(data, "DataFrame") or isinstance(_wrapped(data), nw.DataFrame)


def _is_table(data: Any) -> bool:
    """Whether an item of a list is a whole sequence, and not one row."""
    if isinstance(data, list | tuple):
        return len(data) > 0 and np.ndim(data[0]) == 1
    return len(getattr(data, "shape", ())) == 2


def _as_array(data: Any, name: str) -> AnyArray:
    """An array in which masked cells are NaN."""
    if isinstance(data, list | tuple) and np.ma.MaskedArray in set(map(type, data)):
        data = np.ma.array(data)
    if np.ma.isMaskedArray(data):
        dtype = np.float64 if data.dtype.kind in "biuf" else object
        return np.asarray(np.ma.filled(data.astype(dtype), np.nan))
    try:
        values = exact_array(data)
    except ValueError as error:
        raise ValueError(
            f"The rows of {name} differ in length. Give a table, or a list of 2-D sequences; "
            "a sequence of one variable is sequence.reshape(-1, 1)."
        ) from error
    if values.dtype.kind in "US" and isinstance(data, list | tuple):
        return np.array(data, dtype=object)  # keeps the numbers that stand beside text
    return values


def _stack(pieces: list[Any], name: str) -> Source:
    """Join a list of sequences, which must all have the same columns."""
    types = set(map(type, pieces))
    if _is_frame(pieces[0]):
        names = _names(pieces[0])
        for number, piece in enumerate(pieces):
            if type(piece) is not type(pieces[0]) or _names(piece) != names:
                raise ValueError(
                    f"Sequence {number} of {name} is not a frame with the columns of sequence 0, "
                    f"{names}. Give every sequence the same type and columns, in the same order."
                )
        return Source(_concat(pieces), "list", _lengths(pieces, name), pieces)
    if types != {np.ndarray}:
        pieces = [_as_array(piece, name) for piece in pieces]
    width = pieces[0].shape[1:]
    if any(shape[1:] != width for shape in set(map(attrgetter("shape"), pieces))):
        number = next(i for i, piece in enumerate(pieces) if piece.shape[1:] != width)
        raise ValueError(
            f"Sequence {number} of {name} has shape {pieces[number].shape}, but sequence 0 has "
            f"{width[0]} columns. Give every sequence the shape (n_steps, {width[0]})."
        )
    return Source(np.concatenate(pieces), "list", _lengths(pieces, name))


def _lengths(pieces: list[Any], name: str) -> Integers:
    """The number of rows of each sequence, none of which may be empty."""
    lengths = np.fromiter(map(len, pieces), np.int64, len(pieces))
    if not lengths.all():
        raise ValueError(f"Sequence {lengths.argmin()} of {name} has no rows. Drop it.")
    return lengths


def _concat(frames: list[Any]) -> Any:
    """Stack frames with their own library, which keeps their dtypes and index."""
    if is_pandas(frames[0], "DataFrame"):
        index_kinds = {(frame.index.nlevels, frame.index.dtype.kind in "mM") for frame in frames}
        if len(index_kinds) > 1:
            raise ValueError(
                "The frames of the list have different kinds of index. Give all of them a time "
                "index, or none."
            )
        return sys.modules["pandas"].concat(frames)
    if nw.dependencies.is_polars_dataframe(frames[0]):
        return sys.modules["polars"].concat(frames, how="vertical_relaxed")
    if nw.dependencies.is_pyarrow_table(frames[0]):
        return sys.modules["pyarrow"].concat_tables(frames, promote_options="permissive")
    return nw.concat([nw.from_native(frame, eager_only=True) for frame in frames]).to_native()


def _refuse_foreign_objects(cells: AnyArray, position: int) -> None:
    """scikit-learn answers an object that is neither number nor text with a TypeError."""
    for cell in cells:
        if isinstance(cell, dict | list | set | tuple):
            raise TypeError(
                f"Column {position} holds a {type(cell).__name__}, but each cell of the argument "
                "must be a string or a real number. Spread it over several columns."
            )


def take_samples(data: Any, chosen: Integers) -> Any:
    """Those rows of a table, or those sequences of a list or 3-D array, in the same container."""
    if is_pandas(data, "DataFrame", "Series"):
        return data.iloc[chosen]
    if _is_frame(data):
        return nw.from_native(data, eager_only=True)[chosen].to_native()
    return [data[place] for place in chosen] if isinstance(data, list | tuple) else data[chosen]
