"""What an imputer does differently on a Dask frame."""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from .._core.partitions import for_workers
from .._runtime.remote import compute, constant, task
from .._sequences.packed import Packed
from .._sequences.partitioned import Grouped, PartitionFormat, Sample
from .._sequences.table import Table
from .._typing import Booleans, Integers
from ._scoring import ErrorSums, Window, error_sums, make_windows, masked_rmse, training_cells
from ._typed_model import TypedModel


class Imputer(Protocol):
    """What scoring by partitions asks of the estimator."""

    strategy: str

    def _causal(self) -> bool: ...
    def _read_table(self, X: Any, sequence_ids: Any) -> Table: ...
    def _recalled_rows(self) -> Packed | None: ...
    def _typed_model(self) -> TypedModel: ...
    def _typed_without(self, cells: Booleans | None) -> TypedModel: ...


def with_true_ages(table: Table, sample: Sample) -> Table:
    """Without stamps, the phase of a stretch follows from where in its sequence it lies."""
    packed = table.packed
    if packed.time is not None:
        return table
    ages = table.layout.pack(sample.age[:, None].astype(np.float64)).values[:, 0]
    first_ages = ages[packed.bounds[:-1]]
    if not first_ages[packed.lengths > 1].any():
        return table
    time = np.repeat(first_ages, packed.lengths) + packed.age
    return replace(table, packed=replace(packed, time=time))


def score_partitions(imputer: Imputer, grouped: Grouped) -> float:
    """One pass finds which training cells are to be hidden, and a second fills them."""
    reader = constant((for_workers(imputer), grouped.format))
    cells = None
    if (training := imputer._recalled_rows()) is not None:
        cells = np.zeros(training.values.shape, bool)
        for found in compute(
            [task(_hidden_training_cells, reader, part) for part in grouped.parts]
        ):
            cells.flat[found] = True
    typed = constant(imputer._typed_without(cells))
    sums = compute([task(_errors, reader, typed, part) for part in grouped.parts])
    return -masked_rmse([each for own in sums for each in own])


def _windows(imputer: Imputer, form: PartitionFormat, frame: Any) -> list[Window]:
    given = form.split(frame)
    table = imputer._read_table(given["X"], None)
    return list(make_windows(table.packed, table.step_weights(given.get("sample_weight"))))


def _hidden_training_cells(reader: tuple[Imputer, PartitionFormat], frame: Any) -> Integers:
    imputer = reader[0]
    cells = training_cells(
        _windows(*reader, frame), imputer._typed_model(), imputer._recalled_rows()
    )
    assert cells is not None
    return np.flatnonzero(cells)


def _errors(
    reader: tuple[Imputer, PartitionFormat], typed: TypedModel, frame: Any
) -> list[ErrorSums]:
    imputer = reader[0]
    return error_sums(_windows(*reader, frame), typed, imputer._causal(), imputer.strategy)
