"""The guard on allocations that are larger than the machine."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np


def _cgroup_limits(root: Path) -> Iterator[int]:
    """The limit of this process's control group, and of each above it, in version 1 or 2."""
    lines = ["0::/", "0:memory:/"]  # a container may see its own group as the top
    with suppress(OSError):
        lines += (root / "proc/self/cgroup").read_text().splitlines()
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # "max" is no limit
                yield int((root / "sys/fs/cgroup" / controllers / folder / name).read_text())


def _physical_memory() -> float:
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # a MEMORYSTATUSEX: its own size, and then the total
        return status[1] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else np.inf
    with suppress(ValueError, OSError):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return np.inf


@cache
def _container_memory(root: Path) -> float:
    return min(_cgroup_limits(root), default=np.inf)


def _installed_memory(root: Path = Path("/")) -> float:
    """The bytes that this process could have at best."""
    return min(_physical_memory(), _container_memory(root))


def check_memory(n_bytes: float, what: str, cure: str) -> None:
    """Refuse, before anything is allocated, a request that is larger than the machine.

    ``what`` is the subject of the error's first sentence, and ``cure`` is its second sentence.
    """
    if n_bytes > _installed_memory():
        raise MemoryError(
            f"{what} would take {n_bytes / 2**30:,.1f} GiB, which is more than this machine's "
            f"memory. {cure}"
        )
