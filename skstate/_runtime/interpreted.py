"""Kernels as plain Python, for debugging and coverage under ``NUMBA_DISABLE_JIT=1``.

This module makes up for the ways in which Python's arithmetic differs from the compiled kind.
"""

import threading
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np


def _wrapping(operation: Callable[[int, Any], Any]) -> Callable[[int, Any], Any]:
    """Turn an operator of ``int`` into one of `UInt64`."""

    def method(self: int, other: Any) -> Any:
        result = operation(self, other)
        return result if result is NotImplemented else UInt64(result)

    return method


class UInt64(int):
    """An integer modulo 2**64, which stands in for the ``unsigned`` cast.

    ``np.uint64`` will not do: added to a signed integer, it gives a float, which is no index.
    """

    def __new__(cls, value: Any) -> "UInt64":
        return super().__new__(cls, int(value) % 2**64)

    __add__ = __radd__ = _wrapping(int.__add__)
    __mul__ = __rmul__ = _wrapping(int.__mul__)
    __xor__ = __rxor__ = _wrapping(int.__xor__)
    __lshift__ = _wrapping(int.__lshift__)
    __rshift__ = _wrapping(int.__rshift__)


class _ThreadState(threading.local):
    """Whether this thread is running a kernel, so that only the outermost one converts values."""

    in_kernel = False


_THREAD = _ThreadState()


def interpret(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a kernel so that, like compiled code, it overflows and divides by zero in silence."""

    @wraps(function)
    def run(*arguments: Any, **keywords: Any) -> Any:
        if _THREAD.in_kernel:
            return function(*arguments, **keywords)
        _THREAD.in_kernel = True
        try:
            with np.errstate(all="ignore"):
                return _to_python(function(*map(_to_numpy, arguments), **keywords))
        finally:
            _THREAD.in_kernel = False

    return run


def _to_numpy(value: Any) -> Any:
    """An argument in the form whose arithmetic is nearest to the compiled kind."""
    if isinstance(value, float):  # Python's own raise ZeroDivisionError and OverflowError
        return np.float64(value)
    if isinstance(value, tuple):
        return tuple.__new__(type(value), map(_to_numpy, value))
    if isinstance(value, np.ndarray) and value.dtype == np.uint64 and (value < 2**62).all():
        # Indexes, which NumPy 1 would turn into floats on adding a Python integer to them.
        return value.view(np.int64)
    return value


def _to_python(value: Any) -> Any:
    """Compiled code returns Python's own scalars."""
    if type(value) is tuple:
        return tuple(map(_to_python, value))
    return value.item() if isinstance(value, np.generic) else value
