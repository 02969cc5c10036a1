"""Progress bars and cancellation: long loops return to Python often enough for both."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Event
from typing import Any, NamedTuple

#: About how long one call of a kernel may take, in nanoseconds. Ctrl-C waits for it to return.
PACE = 1e8


class Cancelled(BaseException):
    """Ends a thread whose result nobody waits for any more."""


class _Settings(NamedTuple):
    """What the loops of the current thread report to."""

    verbose: bool = False
    #: Whether a bar is already open, so that another is worth showing only if it lasts.
    nested: bool = False
    #: Set by the caller's thread when it gives up.
    cancelled: Event | None = None


_SILENT = _Settings()
_SETTINGS = ContextVar("progress_settings", default=_SILENT)


@contextmanager
def progress_settings(
    verbose: Any, cancelled: Event | None = None, nested: bool = False
) -> Iterator[None]:
    """Within this, loops show bars if ``verbose``, and give up once ``cancelled`` is set."""
    if cancelled is None:
        cancelled = _SETTINGS.get().cancelled
    token = _SETTINGS.set(_Settings(bool(verbose), nested, cancelled))
    try:
        yield
    finally:
        _SETTINGS.reset(token)


def _is_monitored() -> bool:
    """Whether there is a bar to show or a cancellation to look out for."""
    settings = _SETTINGS.get()
    return settings.verbose or settings.cancelled is not None


@contextmanager
def progress_bar(label: str, total: int, unit: str = "rows") -> Iterator[Callable[..., None]]:
    """Give ``advance(increment, **figures)``, to call after each piece of work.

    The figures are shown beside the bar. ``advance`` raises `Cancelled` if the caller has given up.
    """
    settings = _SETTINGS.get()

    def check_cancelled(increment: int = 0, **figures: float) -> None:
        """All that ``advance`` does when there is no bar."""
        if settings.cancelled is not None and settings.cancelled.is_set():
            raise Cancelled

    check_cancelled()
    if not settings.verbose:
        yield check_cancelled
        return
    from tqdm.auto import tqdm  # slow to import, and in a notebook it may warn

    delay_seconds = 1 if settings.nested else 0
    with tqdm(total=total, desc=label, unit=f" {unit}", leave=False, delay=delay_seconds) as bar:

        def advance(increment: int, **figures: float) -> None:
            """Move the bar on."""
            check_cancelled()
            bar.set_postfix(figures, refresh=False)
            bar.update(increment)

        yield advance


@contextmanager
def task_progress(label: str, total: int, unit: str) -> Iterator[Callable[..., None]]:
    """A `progress_bar` whose pieces of work may have bars of their own."""
    verbose = _SETTINGS.get().verbose
    with progress_bar(label, total, unit) as advance, progress_settings(verbose, nested=True):
        yield advance


def chunks(
    label: str, n_rows: int, row_time: float, backward: bool = False, max_rows: int = 2**62
) -> Iterator[slice]:
    """Cut a loop into chunks that each take about `PACE`, and report progress between them.

    A row takes about ``row_time`` nanoseconds, and no chunk has more than ``max_rows`` rows.
    """
    chunk_size = int(PACE / max(row_time, 1))
    chunk_size = max(min(chunk_size, max_rows), 1)
    if n_rows <= chunk_size and not _is_monitored():
        yield slice(0, n_rows)
        return
    starts = range(0, max(n_rows, 1), chunk_size)
    with progress_bar(label, n_rows) as advance:
        for start in reversed(starts) if backward else starts:
            stop = min(start + chunk_size, n_rows)
            yield slice(start, stop)
            advance(stop - start)
