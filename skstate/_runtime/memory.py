"""The guard on allocations that are larger than the machine."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

#: Windows has no sysconf, so there only what no workstation holds is refused: 256 GiB.
_ASSUMED_MEMORY = 2**38


@cache
def _container_memory() -> float:
    """The cgroup's limit in bytes, or infinity if there is none."""
    with suppress(ValueError, OSError):
        return int(Path("/sys/fs/cgroup/memory.max").read_text())
    return np.inf


def _installed_memory() -> float:
    """The bytes that this process could have at best."""
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_MEMORY
    return min(physical, _container_memory())


def check_memory(n_bytes: float, what: str, cure: str) -> None:
    """Refuse, before anything is allocated, a request that is larger than the machine.

    ``what`` is the subject of the error's first sentence, and ``cure`` is its second sentence.
    """
    if n_bytes > _installed_memory():
        raise MemoryError(
            f"{what} would take {n_bytes / 2**30:,.1f} GiB, which is more than this machine's "
            f"memory. {cure}"
        )
