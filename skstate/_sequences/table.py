"""Read a table by its schema into packed steps."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._typing import Floats, Integers
from .columns import Column, read_column
from .elapsed import with_elapsed
from .layout import Layout, arrange
from .packed import Packed
from .schema import Schema, find_keys
from .source import Source

#: Cells are checked for infinity this many at a time, so that the check allocates little.
_CHUNK_SIZE = 2**16


@dataclass(frozen=True)
class Table:
    """A table's features, both as the caller's rows and as packed steps."""

    #: (n_rows, n_features), in the caller's order, with NaN for every kind of missing.
    rows: Floats
    packed: Packed
    layout: Layout

    def empty_sequences(self) -> Integers:
        """Which of the caller's sequences have no observed cell."""
        starts = self.packed.bounds[np.append(0, self.layout.last[:-1] + 1)]
        observed = np.logical_or.reduceat(self.packed.observed.any(axis=1), starts)
        return np.flatnonzero(~observed)

    def step_weights(self, sample_weight: Any) -> Floats:
        """A weight for each step, from one for each row, in one array or in X's container."""
        if sample_weight is None:
            return np.broadcast_to(1.0, len(self.packed))
        nested = self.layout.source.lengths is not None and np.ndim(sample_weight[0])
        weights = np.asarray(np.concatenate(sample_weight) if nested else sample_weight, float)
        if weights.shape != (len(self.rows),) or not np.all((weights >= 0) & (weights < np.inf)):
            raise ValueError(
                f"sample_weight must hold one finite, non-negative number for each of the "
                f"{len(self.rows)} rows of X."
            )
        return np.nan_to_num(self.layout.pack(weights[:, None]).values[:, 0])

    def with_blank_rows(self, rows: Floats, schema: Schema) -> Floats:
        """``rows``, with those that have no stamp or id put back as they came."""
        steps = self.layout.steps
        if steps is None or steps.min() >= 0:
            return rows
        return np.where(
            steps[:, None] < 0, self.layout.source.numbers(schema.features, schema.labels), rows
        )


def read_table(
    source: Source, schema: Schema, sequence_ids: Any = None, borrow: bool = False
) -> Table:
    """Convert the features, find the sequences and their time, and pack them.

    With ``borrow``, the rows may be the caller's own array: neither change nor keep them.
    """
    rows = source.numbers(schema.features, schema.labels, schema.missing_value, borrow)
    if not source.whole_numbers:
        refuse_infinity(rows, schema.feature_names)
    ids, time = find_keys(source, schema)
    if sequence_ids is None:
        layout = arrange(source, ids, time, rows, schema)
    else:
        labels = _read_sequence_ids(source, sequence_ids)
        layout = replace(arrange(source, [labels, *ids], time, rows, schema), sequence_ids=labels)
    packed = layout.pack(rows)
    if schema.covariates:
        known = source.numbers(schema.covariates, marker=schema.missing_value)
        refuse_infinity(known, [schema.names[position] for position in schema.covariates])
        packed = replace(packed, covariates=layout.pack(known).values)
    if schema.continuous:
        packed = with_elapsed(packed, layout, schema.continuous)
    return Table(rows, packed, layout)


def _read_sequence_ids(source: Source, sequence_ids: Any) -> Column:
    if source.lengths is not None:
        raise ValueError(
            "sequence_ids labels the rows of one long table, but X is already a list or 3-D "
            "array of sequences. Leave sequence_ids out."
        )
    labels = read_column("sequence_ids", sequence_ids)
    if labels.values.shape != (source.n_rows,):
        raise ValueError(
            f"sequence_ids must have one label for each of the {source.n_rows} rows of X; got "
            f"shape {labels.values.shape}. From lengths, make them with "
            "numpy.repeat(range(len(lengths)), lengths)."
        )
    return labels


def refuse_infinity(values: Floats, names: list[Any], what: str = "X") -> Floats:
    """Return ``values``, or raise with the column and row of the first infinite cell."""
    cells = values.reshape(-1)
    starts = range(0, len(cells), _CHUNK_SIZE)
    if any(np.isinf(cells[start : start + _CHUNK_SIZE]).any() for start in starts):
        row, column = np.argwhere(np.isinf(values))[0]
        raise ValueError(
            f"{what} holds infinity in column {names[column]!r}, row {row}. Replace it with NaN "
            "if the value is unknown."
        )
    return values
