"""Dask tasks on data that stays where it is. They run on whichever scheduler the caller has set."""

import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from importlib import import_module
from typing import Any, NamedTuple

from .user_warnings import warn


class Resident(NamedTuple):
    """A shard that the workers make and keep. If one of them is lost, another makes it again."""

    task: Any


def task(function: Callable[..., Any], *arguments: Any) -> Any:
    """A delayed call. Dask looks into each argument, so wrap any structured one in `constant`."""
    return import_module("dask").delayed(function, pure=False)(*arguments)


def constant(value: Any) -> Any:
    """A value that is sent once, however many tasks take it."""
    return task(Constant(value))


class Constant:
    """A task that returns a value, and keeps Dask from looking into it for tasks of its own."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __call__(self) -> Any:
        return self.value


def compute(tasks: Sequence[Any]) -> list[Any]:
    """Their results."""
    dask = import_module("dask")
    with without_size_warning():
        return list(dask.compute(*tasks))


def keep(tasks: Sequence[Any]) -> list[Any]:
    """The same tasks, whose results a cluster now holds.

    Without a cluster they are computed at each use, since they need not fit in memory.
    """
    scheduler = import_module("dask").config.get("scheduler", None)
    if scheduler in (None, "distributed", "dask.distributed"):
        with suppress(KeyError, ValueError), without_size_warning():
            return list(sys.modules["distributed"].default_client().persist(list(tasks)))
    return list(tasks)


def without_size_warning() -> Any:
    """Dask advises scattering a large value, but scattered data dies with its worker."""
    if "distributed" not in sys.modules:  # undoing the setting would erase all of its defaults
        return nullcontext()
    settings = {"distributed.admin.large-graph-warning-threshold": "1 PB"}
    return import_module("dask").config.set(settings)


def in_dask_task() -> bool:
    """Whether this code runs on a worker of a cluster. Does not import Dask."""
    with suppress(KeyError, ValueError):
        return sys.modules["distributed"].get_worker() is not None
    return False


def warn_caller(message: str) -> None:
    """A warning that reaches the client, if this is a worker."""
    if in_dask_task():
        sys.modules["distributed"].warn(message)
    else:
        warn(message)
