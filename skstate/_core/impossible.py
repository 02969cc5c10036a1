"""Data that a model gives a probability of zero has no posterior."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from .._sequences.arrays import Floats
from .._sequences.table import Table


class ImpossibleStep(ValueError):
    """Its one argument is the packed step."""


def require_possible(log_density: Floats) -> None:
    if log_density.min() == -np.inf:
        raise ImpossibleStep(int(log_density.argmin()))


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
