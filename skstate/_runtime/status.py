"""One line in a terminal that says what a long call is doing. It is erased when that is done."""

import multiprocessing
import os
import shutil
import sys
import threading
from contextlib import suppress

#: The environment variable that keeps the line from being shown.
QUIET = "SKSTATE_QUIET"


def is_wanted() -> bool:
    """Whether someone is watching. The workers of a parallel search would overwrite each other."""
    with suppress(AttributeError, ValueError):  # there may be no stream, or a closed one
        return (
            sys.stderr.isatty()
            and os.environ.get(QUIET, "0") in ("", "0")
            and multiprocessing.current_process().name == "MainProcess"
        )
    return False


class _Line:
    """Written over with spaces, since not every terminal knows an escape code for that."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._text = ""

    def show(self, text: str) -> None:
        """In place of what was there. Empty text erases the line."""
        text = text and f"skstate: {text}"[: shutil.get_terminal_size().columns - 1]
        with self._lock, suppress(OSError, ValueError):
            if text != self._text:
                sys.stderr.write(f"\r{' ' * len(self._text)}\r{text}")
                sys.stderr.flush()
                self._text = text


LINE = _Line()
