"""Run tasks through joblib: in threads, or on whichever backend the caller has chosen."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from numbers import Integral
from typing import Any, Generic, NamedTuple, TypeVar
from uuid import uuid4

import numpy as np
from joblib import Parallel, delayed
from joblib.parallel import get_active_backend

from .native_threads import ONE_BLAS_THREAD, one_openmp_thread
from .progress import task_progress, watching

Value = TypeVar("Value")

_OPTIONS = {"return_as": "generator", "batch_size": 1, "pre_dispatch": "all"}


class _Run(ExitStack):
    """One call of an estimator. Its threads last, since EM needs them hundreds of times."""

    def __init__(self, n_jobs: Any) -> None:
        super().__init__()
        self.n_jobs = n_jobs
        self.pools: dict[int, Parallel] = {}

    def threads(self, size: int) -> Parallel:
        if size not in self.pools:
            pool = Parallel(size, prefer="threads", require="sharedmem", **_OPTIONS)
            self.pools[size] = self.enter_context(pool)
        return self.pools[size]


_SERIAL = _Run(1)
_RUN = ContextVar("run", default=_SERIAL)


@contextmanager
def running(n_jobs: Any, verbose: Any) -> Iterator[None]:
    """Apply an estimator's ``n_jobs`` and ``verbose`` to all the work done within."""
    if not (n_jobs is None or (isinstance(n_jobs, Integral) and n_jobs != 0)):
        raise ValueError(
            f"n_jobs must be None, a number of workers, or -1 for all cores; got {n_jobs!r}."
        )
    token = _RUN.set(_Run(n_jobs))
    try:
        with _RUN.get(), watching(verbose):
            yield
    finally:
        _RUN.reset(token)


class Workers(NamedTuple):
    """How many tasks may run at once, whether in threads, and the Dask client if there is one."""

    size: int = 1
    threads: bool = True
    client: Any = None


def find_workers(local: bool = False) -> Workers:
    """With ``local``, only threads of this process will do."""
    n_jobs = _RUN.get().n_jobs
    if n_jobs == 1 or _in_dask_task():
        return Workers()
    configured = get_active_backend()[1]
    backend = get_active_backend(prefer="threads", require="sharedmem" if local else None)[0]
    size = backend.effective_n_jobs(n_jobs or configured or backend.default_n_jobs)
    if backend.nesting_level:
        # A parallel search has the cores already. It tells each of its processes their share.
        alone = threading.current_thread() is threading.main_thread()
        size = min(size, int(os.environ.get("NUMBA_NUM_THREADS", 1)) if alone else 1)
    if size == 1:
        return Workers()
    threads = getattr(backend, "supports_sharedmem", False)
    return Workers(size, threads, getattr(backend, "client", None))


def _in_dask_task() -> bool:
    with suppress(KeyError, ValueError):
        return sys.modules["distributed"].get_worker() is not None
    return False


class Shared(Generic[Value]):
    """An argument of many tasks, which a Dask cluster is sent only once."""

    def __init__(self, value: Value) -> None:
        self.value = value
        self._future = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Shared, (self.value,)

    def on(self, client: Any) -> Any:
        if self._future is None:
            # Scattered data dies with its worker. The scheduler can run a task again.
            quiet = {"distributed.admin.large-graph-warning-threshold": "1 PB"}
            with sys.modules["dask"].config.set(quiet):
                self._future = client.submit(_Parcel(self.value), key=f"skstate-{uuid4().hex}")
        return self._future


class _Parcel:
    """Keeps Dask from looking into a value for tasks of its own."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __call__(self) -> Any:
        return self.value


class _Task:
    """A call whose `Shared` arguments arrive apart. It starts no workers of its own."""

    def __init__(self, function: Callable[..., Any], arguments: Sequence[Any]) -> None:
        self.function, self.errors = function, np.geterr()
        self.own = {at: each for at, each in enumerate(arguments) if not isinstance(each, Shared)}

    def __call__(self, *shared: Any) -> Any:
        # Left with one worker, joblib runs the task at home, where a future is still a future.
        arguments = [each.result() if hasattr(each, "result") else each for each in shared]
        for at, argument in self.own.items():
            arguments.insert(at, argument)
        token = _RUN.set(_SERIAL)
        try:
            with np.errstate(**self.errors):
                return self.function(*arguments)
        finally:
            _RUN.reset(token)


def run_tasks(
    label: str,
    function: Callable[..., Any],
    tasks: Sequence[Sequence[Any]],
    receive: Callable[[int, Any], None],
    sizes: Sequence[int] | None = None,
    local: bool = False,
) -> None:
    """Call ``receive(number, function(*task))`` for each task in order.

    ``sizes`` are the tasks' numbers of rows, for the progress bar.
    """
    unit, sizes = ("rows", sizes) if sizes else ("tasks", [1] * len(tasks))
    with task_progress(label, sum(sizes), unit) as advance:
        if len(tasks) == 1:
            receive(0, function(*(a.value if isinstance(a, Shared) else a for a in tasks[0])))
            advance(sizes[0])
            return
        stop = threading.Event()
        with ONE_BLAS_THREAD:
            results = _start(function, tasks, find_workers(local), stop)
            try:
                for number, result in enumerate(results):
                    receive(number, result)
                    advance(sizes[number])
            except BaseException as error:
                stop.set()
                results.throw(error)  # so that joblib drops the tasks that have not begun


def map_tasks(
    label: str, function: Callable[..., Value], tasks: Sequence[Sequence[Any]], local: bool = False
) -> list[Value]:
    results: list[Value] = []
    run_tasks(label, function, tasks, lambda _, result: results.append(result), local=local)
    return results


def _start(
    function: Callable[..., Any],
    tasks: Sequence[Sequence[Any]],
    workers: Workers,
    stop: threading.Event,
) -> Any:
    calls = [
        (
            _Task(function, task),
            [
                each.on(workers.client) if workers.client else each.value
                for each in task
                if isinstance(each, Shared)
            ],
        )
        for task in tasks
    ]
    if workers.size == 1:
        return (task(*shared) for task, shared in calls)
    if workers.threads:
        return _in_threads(_RUN.get().threads(workers.size), calls, stop)
    lazy = get_active_backend()[0].supports_return_generator
    parallel = Parallel(workers.size, **_OPTIONS | ({} if lazy else {"return_as": "list"}))
    return _passing_on(parallel((task, shared, {}) for task, shared in calls))


def _passing_on(results: Iterable[Any]) -> Iterator[Any]:
    yield from results


def _in_threads(
    parallel: Parallel, calls: list[tuple[_Task, list[Any]]], stop: threading.Event
) -> Iterator[Any]:
    """joblib looks for results every 10 ms, which is as long as a whole E step may take."""

    def run(task: _Task, shared: list[Any], done: threading.Event) -> Any:
        try:
            with watching(False, stop), one_openmp_thread():
                return None if stop.is_set() else task(*shared)
        finally:
            done.set()

    finished = [threading.Event() for _ in calls]
    results = parallel(
        delayed(run)(*call, done) for call, done in zip(calls, finished, strict=True)
    )
    try:
        for done in finished:
            while not done.is_set():
                done.wait(0.1)
                time.sleep(1e-4)  # for joblib to take the result in
            yield next(results)
        yield from results
    except BaseException as error:
        results.throw(error)
