"""A Dask frame with its arguments, and the census of which sequences lie in which partitions."""

from collections.abc import Callable
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np

from ..._runtime.remote import constant, task
from ..schema import Schema
from ..source import Source
from .partition import PartitionFormat, join_columns

#: Dask would otherwise merge a file's partitions, and by how many depends on the columns read.
KEEP_PARTITIONS = {"optimization.tune.active": False}


class PartitionedTable:
    """``arguments`` have an entry for each row. ``schema_of`` is given X without its rows."""

    def __init__(
        self, X: Any, arguments: dict[str, Any], schema_of: Callable[[Source], Schema]
    ) -> None:
        dask = import_module("dask.dataframe")
        for name, value in arguments.items():
            if name == "sequence_ids":
                raise ValueError(
                    "A Dask frame takes no sequence_ids. Put the ids in a column of X, and name "
                    "it in id_column."
                )
            if not isinstance(value, dask.DataFrame | dask.Series):
                raise ValueError(
                    f"X is a Dask frame, so {name} must be a Dask series or frame too; got "
                    f"{type(value).__name__}. Select both from the same Dask frame."
                )
        templates = {
            name: dask.utils.make_meta(each) for name, each in ({"X": X} | arguments).items()
        }
        self.format = PartitionFormat(templates, schema_of(Source(templates["X"])))
        self.shared_format = constant(self.format)
        self._frame = X
        self._divisions = X.divisions
        if arguments:
            meta = join_columns(*templates.values())
            self._frame = X.map_partitions(
                join_columns, *arguments.values(), meta=meta, enforce_metadata=False
            )

    def read(self, after: Any = None) -> list[Any]:
        """A task for each partition, none of which starts before the task ``after`` has ended.

        Dask then reads the source again, instead of holding all of it from an earlier pass.
        """
        frame = self._frame
        if after is not None:
            meta = import_module("dask.dataframe").utils.make_meta(frame)
            frame = frame.map_partitions(_unchanged, after, meta=meta, enforce_metadata=False)
        with import_module("dask").config.set(KEEP_PARTITIONS):
            return list(frame.to_delayed())

    @cached_property
    def census(self) -> Any:
        """A task for a pandas frame with a row for each sequence in each partition.

        Its index is the sequence's id, and its columns are the ``partition``, the ``length`` there,
        and the ``first`` and ``last`` stamps.
        """
        counts = [
            task(_count, self.shared_format, part, number)
            for number, part in enumerate(self.read())
        ]
        return task(_join_counts, *counts)

    def assemble(self, parts: list[Any], meta: Any) -> Any:
        """A lazy frame or array like ``meta``, from a task for the rows of each partition."""
        if isinstance(meta, np.ndarray):
            arrays = import_module("dask.array")
            shape = (np.nan, *meta.shape[1:])
            return arrays.concatenate(
                [arrays.from_delayed(part, shape, meta=meta) for part in parts]
            )
        is_known = self._divisions[0] is not None and len(self._divisions) == len(parts) + 1
        return import_module("dask.dataframe").from_delayed(
            parts, meta=meta, divisions=self._divisions if is_known else None
        )


def by_sequence(census: Any) -> Any:
    """The rows of a census, grouped by their id."""
    return census.groupby(level=list(range(census.index.nlevels)), sort=False)


def require_time_order(census: Any) -> None:
    """Raise unless each sequence goes on in time from one of its partitions to the next."""
    previous_last = by_sequence(census)["last"].shift()
    goes_back = (previous_last > census["first"]).to_numpy()
    if goes_back.any():
        raise ValueError(
            f"Partition {census['partition'].to_numpy()[goes_back][0]} of X has stamps that come "
            "before those of the same sequence in an earlier partition. Sort X by time, with "
            "sort_values or set_index. If it holds several series, name their label in id_column."
        )


def _unchanged(frame: Any, earlier_result: Any) -> Any:
    return frame


def _count(form: PartitionFormat, frame: Any, number: int) -> Any:
    sequences = form.sequences(frame)
    columns = {
        "partition": np.full(len(sequences.labels), number),
        "length": sequences.lengths,
        "first": sequences.stamps[sequences.bounds[:-1]],
        "last": sequences.stamps[sequences.bounds[1:] - 1],
    }
    return import_module("pandas").DataFrame(columns, index=sequences.labels)


def _join_counts(*counts: Any) -> Any:
    return import_module("pandas").concat([each for each in counts if len(each)] or counts[:1])
