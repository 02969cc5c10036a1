"""Array aliases for annotations, and the guard on large allocations."""

import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
Booleans = NDArray[np.bool_]
AnyArray = NDArray[Any]


def check_memory(n_bytes: float, what: str, cure: str) -> None:
    """Refuse, before anything is allocated, a request that is larger than the machine."""
    try:
        installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        installed = 2**38  # Windows has no sysconf: refuse only what no workstation holds.
    if n_bytes > installed:
        raise MemoryError(
            f"{what} would take {n_bytes / 2**30:,.1f} GiB, which is more than this machine's "
            f"memory. {cure}"
        )
