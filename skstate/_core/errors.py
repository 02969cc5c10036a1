"""Errors about a packed step, reported in terms of the caller's rows."""

from collections.abc import Iterator
from contextlib import contextmanager

from .._runtime.zero_probability import ImpossibleStep
from .._sequences.table import Table


@contextmanager
def naming_rows(table: Table) -> Iterator[None]:
    """Turn an `ImpossibleStep` into a ValueError that names the caller's row."""
    try:
        yield
    except ImpossibleStep as error:
        row = table.layout.describe(error.args[0])
        raise ValueError(
            f"The model gives {row} a probability of zero, after the rows before it. Give the "
            "model some noise or chance there, or mark the row as missing. score_samples shows "
            "such rows as minus infinity."
        ) from None
