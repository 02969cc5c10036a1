"""Errors about a packed step, told in the caller's rows."""

from collections.abc import Iterator
from contextlib import contextmanager

from .._runtime.zero_probability import ImpossibleStep
from .._sequences.table import Table


@contextmanager
def naming_rows(table: Table) -> Iterator[None]:
    """Say which of the caller's rows an impossible step is."""
    try:
        yield
    except ImpossibleStep as error:
        raise ValueError(
            f"The model gives {table.layout.describe(error.args[0])} a probability of zero, after "
            "the rows before it. Give the model some noise or chance there, or mark the row as "
            "missing. score_samples shows such rows as minus infinity."
        ) from None
