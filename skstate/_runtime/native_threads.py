"""Keep BLAS and OpenMP to one thread while our own tasks have the cores."""

import threading
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_openmp_thread() -> Any:
    """A context, whose limit holds for the calling thread alone."""
    return _controller().select(user_api="openmp").limit(limits=1)


class _OneBlasThread:
    """Tasks share no core with BLAS, and round alike however many of them run at once.

    The limit holds for the whole process, so the last thread to leave is the one to lift it.
    """

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.limit: Any = None

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.limit = _controller().select(user_api="blas").limit(limits=1)
            self.users += 1

    def __exit__(self, *failure: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limit.restore_original_limits()


ONE_BLAS_THREAD = _OneBlasThread()
