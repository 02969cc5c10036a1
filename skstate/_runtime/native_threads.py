"""Keep BLAS and OpenMP to one thread while our own tasks have the cores.

A limit holds for the whole process in most builds of OpenBLAS, and for the calling thread alone in
MKL and OpenMP. threadpoolctl also lets only one thread control a limit of the first kind, until it
leaves its ``with`` block. One rule serves them all: a thread limits only the libraries in which it
sees several threads, and itself lifts that limit.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

#: Makes one step of looking at a library and limiting it.
_LOCK = threading.Lock()


@cache
def _libraries() -> list[ThreadpoolController]:
    """A controller for each. They are made once, because that searches every loaded library."""
    everything = ThreadpoolController()
    return [everything.select(filepath=each.filepath) for each in everything.lib_controllers]


@contextmanager
def one_native_thread(*user_apis: str) -> Iterator[None]:
    """Within this, those libraries share no core with our tasks: "blas", "openmp" or both."""
    with ExitStack() as limits:
        with _LOCK:
            for controller in _libraries():
                library = controller.lib_controllers[0]
                if library.user_api in user_apis and library.num_threads != 1:
                    with ExitStack() as attempt:
                        attempt.enter_context(controller.limit(limits=1))
                        # Otherwise another thread has control, and its setting is not ours to keep.
                        if library.num_threads == 1:
                            limits.push(attempt.pop_all())
        yield
