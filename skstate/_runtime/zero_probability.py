"""Data that a model gives a probability of zero has no posterior."""

import numpy as np

from .._typing import Floats


class ImpossibleStep(ValueError):
    """Its one argument is the packed step."""


def require_possible(log_density: Floats) -> None:
    if log_density.min() == -np.inf:
        raise ImpossibleStep(int(log_density.argmin()))
