"""Array aliases for annotations, and the guard on large allocations."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
Booleans = NDArray[np.bool_]
AnyArray = NDArray[Any]


@cache
def _container_memory() -> float:
    with suppress(ValueError, OSError):
        return int(Path("/sys/fs/cgroup/memory.max").read_text())
    return np.inf


def _installed_memory() -> float:
    try:
        return min(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), _container_memory())
    except (AttributeError, ValueError, OSError):
        return 2**38  # Windows has no sysconf: refuse only what no workstation holds.


def check_memory(n_bytes: float, what: str, cure: str) -> None:
    """Refuse, before anything is allocated, a request that is larger than the machine."""
    if n_bytes > _installed_memory():
        raise MemoryError(
            f"{what} would take {n_bytes / 2**30:,.1f} GiB, which is more than this machine's "
            f"memory. {cure}"
        )
