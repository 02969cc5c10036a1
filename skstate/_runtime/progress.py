"""Progress bars and cancellation: long loops return to Python often enough for both."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from threading import Event
from typing import Any, NamedTuple

from . import status

#: About how long one call of a kernel may take, in nanoseconds. Ctrl-C waits for it to return.
PACE = 1e8
#: Without bars, a terminal is told what a call is doing once it has lasted so many seconds.
STATUS_DELAY = 2.0


class Cancelled(BaseException):
    """Ends a thread whose result nobody waits for any more."""


class _Settings(NamedTuple):
    """What the loops of the current thread report to."""

    verbose: bool = False
    #: Whether a bar is already open, so that another is worth showing only if it lasts.
    nested: bool = False
    #: Set by the caller's thread when it gives up.
    cancelled: Event | None = None
    #: When the status line is due, by `time.monotonic`; None if there is to be none.
    status_due: float | None = None
    #: What that line says the call is doing.
    stage: str = ""


_SILENT = _Settings()
_SETTINGS = ContextVar("progress_settings", default=_SILENT)


@contextmanager
def _using(settings: _Settings) -> Iterator[None]:
    token = _SETTINGS.set(settings)
    try:
        yield
    finally:
        _SETTINGS.reset(token)


@contextmanager
def reporting(verbose: Any) -> Iterator[None]:
    """Within this, loops show bars if ``verbose``, and otherwise a status line in a terminal."""
    outer = _SETTINGS.get()
    starts_line = outer == _SILENT and not verbose and status.is_wanted()
    due = time.monotonic() + STATUS_DELAY if starts_line else outer.status_due
    try:
        with _using(outer._replace(verbose=bool(verbose), nested=False, status_due=due)):
            yield
    finally:
        if starts_line:
            status.LINE.show("")


def in_worker(cancelled: Event) -> AbstractContextManager[None]:
    """Within this, loops show nothing, and give up once ``cancelled`` is set."""
    return _using(_Settings(cancelled=cancelled))


@contextmanager
def stage(description: str) -> Iterator[None]:
    """Name a part of a long call, for the status line. The outermost name is the one shown."""
    settings = _SETTINGS.get()
    settings = settings._replace(stage=settings.stage or description)
    _show_status(settings, settings.stage)
    with _using(settings):
        yield


def _show_status(settings: _Settings, text: str) -> None:
    if settings.status_due is not None and time.monotonic() >= settings.status_due:
        status.LINE.show(text)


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
    done = 0

    def check_cancelled() -> None:
        if settings.cancelled is not None and settings.cancelled.is_set():
            raise Cancelled

    def advance_quietly(increment: int, **figures: float) -> None:
        """What ``advance`` does when there is no bar."""
        nonlocal done
        check_cancelled()
        done += increment
        if settings.status_due is not None:
            _show_status(settings, settings.stage or f"{label}, {done:,} of {total:,} {unit}")

    check_cancelled()
    if not settings.verbose:
        yield advance_quietly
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
    inner = _SETTINGS.get()._replace(nested=True)
    with progress_bar(label, total, unit) as advance, _using(inner):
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
