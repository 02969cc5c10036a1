"""The guard on allocations that are larger than the machine."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np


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
