"""One partition: a pandas frame with the columns of X, and then those of arguments such as y."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from ..._typing import AnyArray, Booleans, Integers
from ..layout import sort_rows
from ..schema import Schema, find_keys
from ..source import Source


class Sequences(NamedTuple):
    """The sequences of a partition, in order of first appearance."""

    #: The rows by sequence and time, without those that lack a stamp or an id.
    rows: Integers
    #: (n_sequences + 1,): where each starts among ``rows``.
    bounds: Integers
    #: A pandas MultiIndex of their ids.
    labels: Any
    #: The stamp of each of ``rows``, or zeros if the table has no time.
    stamps: AnyArray

    @property
    def lengths(self) -> Integers:
        return np.diff(self.bounds)

    @property
    def age(self) -> Integers:
        """How many rows of its own sequence come before each of ``rows``."""
        return np.arange(len(self.rows)) - self.by_row(self.bounds[:-1])

    def by_row(self, values: AnyArray) -> AnyArray:
        """From a value for each sequence to one for each of ``rows``."""
        return np.repeat(values, self.lengths)


@dataclass(frozen=True)
class PartitionFormat:
    """How to read a partition."""

    #: By name, X and each argument without its rows: a pandas frame or series.
    templates: dict[str, Any]
    #: That of X. Before a fit it need have only the keys.
    schema: Schema

    def places(self, name: str) -> range:
        """The positions of the columns of X or of an argument; none if that is absent."""
        if name not in self.templates:
            return range(0)
        widths = [1 if each.ndim == 1 else each.shape[1] for each in self.templates.values()]
        number = list(self.templates).index(name)
        return range(sum(widths[:number]), sum(widths[: number + 1]))

    def holds_labels(self, position: int) -> bool:
        """Whether that column of X is text or categorical."""
        return self.templates["X"].dtypes.iloc[position].kind not in "biufmM"

    def split(self, frame: Any) -> dict[str, Any]:
        """X and the arguments, as the caller gave them."""
        parts = {}
        for name, template in self.templates.items():
            places = self.places(name)
            if template.ndim == 1:
                parts[name] = frame.iloc[:, places.start].rename(template.name)
            else:
                columns = frame.iloc[:, places.start : places.stop]
                parts[name] = columns.set_axis(template.columns, axis=1)
        return parts

    def sequences(self, frame: Any) -> Sequences:
        """Group and order the rows."""
        ids, time = (
            find_keys(Source(self.split(frame)["X"]), self.schema) if len(frame) else ([], None)
        )
        keys = ids if time is None else [*ids, time]
        has_keys = np.ones(len(frame), bool)
        for key in keys:
            has_keys &= ~key.missing
        rows: Integers = np.flatnonzero(has_keys)
        starts = np.arange(min(len(rows), 1))
        if keys and len(rows):
            rows, within, _ = sort_rows(ids, time, rows)
            starts = np.flatnonzero(np.append(True, ~within))
        levels = [column.values[rows[starts]] for column in ids] or [np.zeros(len(starts), int)]
        labels = import_module("pandas").MultiIndex.from_arrays(levels)
        stamps = np.zeros(len(rows)) if time is None else time.values[rows]
        return Sequences(rows, np.append(starts, len(rows)), labels, stamps)

    def observed(self, frame: Any) -> Booleans:
        """Which cells are not missing, in the columns of X that a model reads."""
        schema = self.schema
        cells = frame.iloc[:, [*schema.features, *schema.covariates] or list(schema.non_keys)]
        return (cells.notna() & ~cells.isin([schema.missing_value])).to_numpy(bool)


def join_columns(X: Any, *arguments: Any) -> Any:
    """One partition from those of X and of each argument. Rows are matched by position."""
    if any(len(each) != len(X) for each in arguments):
        raise ValueError(
            "A partition of X and that of y, or of another argument, differ in length. Select "
            "both from the same Dask frame."
        )
    parts = [each.reset_index(drop=True) for each in (X, *arguments)]
    joined = import_module("pandas").concat(parts, axis=1, ignore_index=True)
    return joined.set_axis(X.index)


def stack(frames: list[Any]) -> Any:
    """Their rows, end to end. Unlike pandas, Dask joins the categories of a categorical column."""
    nonempty = [frame for frame in frames if len(frame)] or frames[:1]
    if len(nonempty) == 1:
        return nonempty[0]
    return import_module("dask.dataframe.dispatch").concat(nonempty)


def blank_rows(X: Any, like: Any) -> Any:
    """The answer for rows that all lack their stamp or id: missing, or as they came."""
    if isinstance(like, np.ndarray):
        return np.full((len(X), *like.shape[1:]), np.nan if like.dtype.kind == "f" else None)
    return X.reindex(columns=like.columns).astype(like.dtypes.to_dict(), errors="ignore")
