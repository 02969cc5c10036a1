"""The error for data of probability zero under a model, which has no posterior."""

import numpy as np

from .._typing import Floats


class ImpossibleStep(ValueError):
    """An observation has probability zero. The one argument is the index of its packed step."""


def require_possible(log_density: Floats) -> None:
    """Raise `ImpossibleStep` for the first step whose log density is minus infinity."""
    if log_density.min() == -np.inf:
        raise ImpossibleStep(int(log_density.argmin()))
