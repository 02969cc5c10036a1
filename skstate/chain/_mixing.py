"""The mixing rate of a finite Markov chain."""

import numpy as np

from .._typing import Floats


def persistence(transition: Floats) -> float:
    """The second largest eigenvalue modulus: the factor by which a step forgets the state."""
    moduli = np.abs(np.linalg.eigvals(transition))
    moduli = np.append(moduli, 0.0)  # a single state has no second eigenvalue
    return float(np.sort(moduli)[-2])
