"""Long loops report how far they are, and return to Python often enough to be interrupted."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Event
from typing import Any, NamedTuple

#: About how long one call of a kernel may take, in nanoseconds. Ctrl-C waits for it to return.
PACE = 1e8


class Abandoned(BaseException):
    """Ends a thread whose result nobody waits for any more."""


class _Watch(NamedTuple):
    verbose: bool = False
    #: Whether a bar is already open, so that another is worth showing only if it lasts.
    nested: bool = False
    stop: Event | None = None


_WATCH: ContextVar[_Watch | None] = ContextVar("watch", default=None)


@contextmanager
def watching(verbose: Any, stop: Event | None = None, nested: bool = False) -> Iterator[None]:
    """Within this, loops show bars if ``verbose``, and give up once ``stop`` is set."""
    stop = stop or (_WATCH.get() or _Watch()).stop
    token = _WATCH.set(_Watch(bool(verbose), nested, stop))
    try:
        yield
    finally:
        _WATCH.reset(token)


def unwatched() -> bool:
    """Whether a short piece of work has nobody to report to."""
    watch = _WATCH.get()
    return watch is None or not (watch.verbose or watch.stop)


@contextmanager
def progress_bar(label: str, total: int, unit: str = "rows") -> Iterator[Callable[..., None]]:
    """Give ``advance(count, **figures)``, to call after each piece of work."""
    watch = _WATCH.get() or _Watch()

    def poll(count: int, **figures: float) -> None:
        if watch.stop is not None and watch.stop.is_set():
            raise Abandoned

    poll(0)
    if not watch.verbose:
        yield poll
        return
    from tqdm.auto import tqdm  # slow to import, and in a notebook it may warn

    with tqdm(total=total, desc=label, unit=f" {unit}", leave=False, delay=watch.nested) as bar:

        def advance(count: int, **figures: float) -> None:
            poll(count)
            bar.set_postfix(figures, refresh=False)
            bar.update(count)

        yield advance


@contextmanager
def task_progress(label: str, total: int, unit: str) -> Iterator[Callable[..., None]]:
    """A `progress_bar` whose pieces of work may have meters of their own."""
    verbose = (_WATCH.get() or _Watch()).verbose
    with progress_bar(label, total, unit) as advance, watching(verbose, nested=True):
        yield advance


def chunks(
    label: str, n_rows: int, cost: float, backward: bool = False, most: int = 2**62
) -> Iterator[slice]:
    """Cut a loop whose rows take about ``cost`` nanoseconds each into spans of `PACE`."""
    size = max(min(int(PACE / max(cost, 1)), most), 1)
    if n_rows <= size and unwatched():
        yield slice(0, n_rows)
        return
    starts = range(0, max(n_rows, 1), size)
    with progress_bar(label, n_rows) as advance:
        for start in reversed(starts) if backward else starts:
            stop = min(start + size, n_rows)
            yield slice(start, stop)
            advance(stop - start)
