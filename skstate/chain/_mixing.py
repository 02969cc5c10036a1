"""How long a chain remembers."""

import numpy as np

from .._typing import Floats


def persistence(transition: Floats) -> float:
    """The factor by which the chain forgets its state in a step: its second largest eigenvalue."""
    return float(np.sort(np.append(np.abs(np.linalg.eigvals(transition)), 0.0))[-2])
