"""Keep BLAS and OpenMP to one thread while our own tasks have the cores."""

import threading
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    """Made once, because it searches every loaded library."""
    return ThreadpoolController()


def one_openmp_thread() -> Any:
    """A context manager, whose limit holds for the calling thread alone."""
    return _controller().select(user_api="openmp").limit(limits=1)


class _OneBlasThread:
    """Within this, tasks share no core with BLAS, and round alike however many run at once.

    The limit holds for the whole process, so the last thread to leave is the one to lift it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_users = 0
        self._limiter: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._n_users == 0:
                self._limiter = _controller().select(user_api="blas").limit(limits=1)
            self._n_users += 1

    def __exit__(self, *exc_info: object) -> None:
        with self._lock:
            self._n_users -= 1
            if self._n_users == 0:
                self._limiter.restore_original_limits()


ONE_BLAS_THREAD = _OneBlasThread()
