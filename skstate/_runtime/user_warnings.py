"""Warnings that point at the caller's own line."""

import sys
import warnings
from types import FrameType

#: Packages whose frames may lie between the caller's code and a warning.
_LIBRARY_PACKAGES = ("skstate", "sklearn", "joblib", "contextlib")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning, attributed to the innermost frame that is not a library's."""
    frame: FrameType | None = sys._getframe()
    stacklevel = 1
    while frame is not None and _package_of(frame) in _LIBRARY_PACKAGES:
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, category, stacklevel=stacklevel)


def _package_of(frame: FrameType) -> str:
    """The top-level package of the code that a frame runs."""
    return frame.f_globals.get("__name__", "").partition(".")[0]
