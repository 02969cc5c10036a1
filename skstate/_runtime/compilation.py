"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# Casts for kernels. An unsigned index skips the check for a negative one, but mixing the two
# kinds in a sum gives a float.
signed = cast(Callable[[Any], int], np.int64)
unsigned = cast(Callable[[Any], int], np.uint64)
#: Numba recognises a plain tuple far faster than a named one, which counts when calls are short.
as_tuple = cast(Callable[[Any], Any], tuple)


def _compile(function: Function, **options: Any) -> Function:
    # Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
    options |= {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    options |= {"nogil": True, "no_cfunc_wrapper": True}
    try:
        # The cache cannot tell a kernel that checks its indexes from one that does not.
        compiled = numba.njit(function, cache=not numba.config.BOUNDSCHECK, **options)
    except RuntimeError:  # no folder can be written to, so each process compiles for itself
        compiled = numba.njit(function, **options)
    if hasattr(compiled, "get_call_template"):
        # Numba would compile a kernel anew for each constant that another passes to it.
        resolve = compiled.get_call_template
        compiled.get_call_template = lambda types, named: resolve(
            tuple(map(numba.types.unliteral, types)), named
        )
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile at the first call, keep the result on disk, and release the GIL."""
    return _compile(function, _nrt=True)


def inplace_kernel(function: Function) -> Function:
    """A kernel that makes no array, and so need not count references, which is slow."""
    return _compile(function, _nrt=False)


def inline_kernel(function: Function) -> Function:
    """A lean kernel so small that calling it would cost more than running it."""
    return _compile(function, _nrt=False, forceinline=True)
