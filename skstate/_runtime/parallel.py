"""Run tasks in threads, or on whichever joblib backend the caller has chosen.

The threads are not joblib's own, whose pool takes 4 ms to start and looks for results every 10 ms.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from numbers import Integral
from typing import Any, Generic, NamedTuple, TypeVar
from uuid import uuid4

import numpy as np
from joblib import Parallel
from joblib.parallel import get_active_backend

from .native_threads import one_native_thread
from .progress import in_worker, reporting, task_progress
from .remote import Constant, in_dask_task, without_size_warning

Value = TypeVar("Value")

_JOBLIB_OPTIONS = {"return_as": "generator", "batch_size": 1, "pre_dispatch": "all"}
#: Seconds between looks at a running thread, so that Ctrl-C is noticed.
_INTERRUPT_INTERVAL = 0.1


class _EstimatorCall(ExitStack):
    """One call of an estimator. Its threads last, since EM needs them hundreds of times."""

    def __init__(self, n_jobs: Any) -> None:
        super().__init__()
        self.n_jobs = n_jobs
        self._pools: dict[int, ThreadPoolExecutor] = {}

    def thread_pool(self, n_threads: int) -> ThreadPoolExecutor:
        """A pool that is started at its first use and closed when the call ends."""
        if n_threads not in self._pools:
            self._pools[n_threads] = ThreadPoolExecutor(n_threads, "skstate")
            self.callback(self._pools[n_threads].shutdown, wait=False, cancel_futures=True)
        return self._pools[n_threads]


_SERIAL_CALL = _EstimatorCall(n_jobs=1)
_CURRENT_CALL = ContextVar("estimator_call", default=_SERIAL_CALL)


@contextmanager
def running(n_jobs: Any, verbose: Any) -> Iterator[None]:
    """Apply an estimator's ``n_jobs`` and ``verbose`` to all the work done within."""
    if not (n_jobs is None or (isinstance(n_jobs, Integral) and n_jobs != 0)):
        raise ValueError(
            f"n_jobs must be None, a number of workers, or -1 for all cores; got {n_jobs!r}."
        )
    call = _EstimatorCall(n_jobs)
    token = _CURRENT_CALL.set(call)
    try:
        with call, reporting(verbose):
            yield
    finally:
        _CURRENT_CALL.reset(token)


class Workers(NamedTuple):
    """What is available to run tasks."""

    #: How many tasks may run at once.
    size: int = 1
    #: Whether they run in threads of this process.
    use_threads: bool = True
    #: The Dask client, if that is the backend.
    client: Any = None


def find_workers(local: bool = False) -> Workers:
    """The workers that ``n_jobs`` and joblib's configuration allow here.

    With ``local``, only threads of this process will do.
    """
    n_jobs = _CURRENT_CALL.get().n_jobs
    if n_jobs == 1 or in_dask_task():
        return Workers()
    _, configured_n_jobs = get_active_backend()
    backend, _ = get_active_backend(prefer="threads", require="sharedmem" if local else None)
    n_workers = backend.effective_n_jobs(n_jobs or configured_n_jobs or backend.default_n_jobs)
    if backend.nesting_level:
        n_workers = min(n_workers, _cores_within_search())
    if n_workers == 1:
        return Workers()
    use_threads = getattr(backend, "supports_sharedmem", False)
    return Workers(n_workers, use_threads, getattr(backend, "client", None))


def _cores_within_search() -> int:
    """A parallel search has the cores already. It tells each of its processes how many it has."""
    if threading.current_thread() is threading.main_thread():
        return int(os.environ.get("NUMBA_NUM_THREADS", 1))
    return 1


class Shared(Generic[Value]):
    """An argument of many tasks, which a Dask cluster is sent only once."""

    def __init__(self, value: Value) -> None:
        self.value = value
        self._future = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the value without its future."""
        return Shared, (self.value,)

    def future_on(self, client: Any) -> Any:
        """The value's future on a Dask cluster, to which the first call sends it."""
        if self._future is None:
            with without_size_warning():
                self._future = client.submit(Constant(self.value), key=f"skstate-{uuid4().hex}")
        return self._future


class _Task:
    """A call whose `Shared` arguments arrive apart. It starts no workers of its own."""

    def __init__(self, function: Callable[..., Any], arguments: Sequence[Any]) -> None:
        self.function = function
        self.numpy_error_handling = np.geterr()
        self.own_arguments = {
            position: argument
            for position, argument in enumerate(arguments)
            if not isinstance(argument, Shared)
        }

    def __call__(self, *shared: Any) -> Any:
        """Run the function, given the values of the shared arguments in their order."""
        # Left with one worker, joblib runs the task locally, where a future is still a future.
        arguments = [value.result() if hasattr(value, "result") else value for value in shared]
        for position, argument in self.own_arguments.items():
            arguments.insert(position, argument)
        token = _CURRENT_CALL.set(_SERIAL_CALL)
        try:
            with np.errstate(**self.numpy_error_handling):
                return self.function(*arguments)
        finally:
            _CURRENT_CALL.reset(token)


def run_tasks(
    label: str,
    function: Callable[..., Any],
    tasks: Sequence[Sequence[Any]],
    receive: Callable[[int, Any], None],
    n_rows: Sequence[int] | None = None,
    local: bool = False,
) -> None:
    """Call ``receive(index, function(*task))`` for each task in order.

    The progress bar counts each task's ``n_rows`` if they are given, and otherwise tasks. With
    ``local``, the tasks stay in this process.
    """
    unit = "rows" if n_rows else "tasks"
    increments = n_rows or [1] * len(tasks)
    with task_progress(label, sum(increments), unit) as advance:
        if len(tasks) == 1:
            arguments = [each.value if isinstance(each, Shared) else each for each in tasks[0]]
            receive(0, function(*arguments))
            advance(increments[0])
            return
        cancelled = threading.Event()
        with one_native_thread("blas"):
            results = _start_tasks(function, tasks, find_workers(local), cancelled)
            try:
                for index, result in enumerate(results):
                    receive(index, result)
                    advance(increments[index])
            except BaseException as error:
                cancelled.set()
                results.throw(error)  # so that joblib drops the tasks that have not begun


def map_tasks(
    label: str, function: Callable[..., Value], tasks: Sequence[Sequence[Any]], local: bool = False
) -> list[Value]:
    """``[function(*task) for task in tasks]``, through `run_tasks`."""
    results: list[Value] = []
    run_tasks(label, function, tasks, lambda _, result: results.append(result), local=local)
    return results


def _start_tasks(
    function: Callable[..., Any],
    tasks: Sequence[Sequence[Any]],
    workers: Workers,
    cancelled: threading.Event,
) -> Any:
    """Hand the tasks to the workers, and return a generator of their results in order."""
    calls = [(_Task(function, task), _shared_arguments(task, workers.client)) for task in tasks]
    if workers.size == 1:
        return (task(*shared) for task, shared in calls)
    if workers.use_threads:
        pool = _CURRENT_CALL.get().thread_pool(workers.size)
        return _run_in_threads(pool, calls, cancelled)
    options = dict(_JOBLIB_OPTIONS)
    backend, _ = get_active_backend()
    if not backend.supports_return_generator:
        options["return_as"] = "list"
    parallel = Parallel(workers.size, **options)
    return _as_generator(parallel((task, shared, {}) for task, shared in calls))


def _shared_arguments(arguments: Sequence[Any], client: Any) -> list[Any]:
    """The `Shared` among a task's arguments: their futures on a Dask client, else their values."""
    shared = [argument for argument in arguments if isinstance(argument, Shared)]
    if client:
        return [argument.future_on(client) for argument in shared]
    return [argument.value for argument in shared]


def _as_generator(results: Iterable[Any]) -> Iterator[Any]:
    """Give even a list the method ``throw``."""
    yield from results


def _run_in_threads(
    pool: ThreadPoolExecutor, calls: list[tuple[_Task, list[Any]]], cancelled: threading.Event
) -> Iterator[Any]:
    """Yield the results in order, and hold none after that."""
    futures = deque(pool.submit(_run_in_thread, *call, cancelled) for call in calls)
    while futures:
        yield _result_of(futures.popleft())


def _run_in_thread(task: _Task, shared: list[Any], cancelled: threading.Event) -> Any:
    """Run one task in a worker thread, unless the caller has given up."""
    with in_worker(cancelled), one_native_thread("blas", "openmp"):
        return None if cancelled.is_set() else task(*shared)


def _result_of(future: Future[Value]) -> Value:
    while not future.done():
        wait([future], _INTERRUPT_INTERVAL)
    return future.result()
