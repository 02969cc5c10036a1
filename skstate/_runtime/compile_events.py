"""While one of our kernels is being compiled: say so, and pause the garbage collector.

Numba makes millions of objects, and each full collection also visits all of scikit-learn's. Without
those, compiling takes up to a quarter less time.
"""

import gc
from contextlib import suppress
from typing import Any

from . import status

_PACKAGE = __name__.partition(".")[0]


class _Compilations:
    """Numba calls these under its own lock, and again for each kernel that one calls."""

    def __init__(self) -> None:
        self.depth = 0
        self.was_collecting = False

    def on_start(self, event: Any) -> None:
        if not _is_ours(event):
            return
        self.depth += 1
        if self.depth == 1:
            self.was_collecting = gc.isenabled()
            gc.disable()
            if status.is_wanted():
                name = event.data["dispatcher"].py_func.__name__.strip("_")
                status.LINE.show(f"compiling for this machine, only this once ({name})")

    def on_end(self, event: Any) -> None:
        if not _is_ours(event):
            return
        self.depth -= 1
        if self.depth == 0:
            status.LINE.show("")
            if self.was_collecting:
                gc.enable()


def _is_ours(event: Any) -> bool:
    function = getattr(event.data.get("dispatcher"), "py_func", None)
    return str(getattr(function, "__module__", "")).partition(".")[0] == _PACKAGE


def listen() -> None:
    """Through Numba's event interface, if it still has one."""
    with suppress(ImportError, AttributeError):
        from numba.core import event

        event.register("numba:compile", type("Listener", (_Compilations, event.Listener), {})())
