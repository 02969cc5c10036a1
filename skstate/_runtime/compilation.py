"""Just-in-time compilation with Numba: the decorators that every kernel goes through.

Some of the speed comes from private interfaces of Numba. Each is looked for first, and done without
if it has gone or changed. With ``NUMBA_DISABLE_JIT=1``, kernels run as Python; see `interpreted`.
"""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from .compile_events import listen
from .interpreted import UInt64, interpret
from .kernel_cache import attach_cache

Function = TypeVar("Function", bound=Callable[..., Any])

JIT_ENABLED = not numba.config.DISABLE_JIT

# Casts for kernels. An unsigned index skips the check for a negative one, but mixing the two
# kinds in a sum gives a float.
signed = cast(Callable[[Any], int], np.int64)
unsigned = cast(Callable[[Any], int], np.uint64 if JIT_ENABLED else UInt64)
#: Numba recognises a plain tuple far faster than a named one, which counts when calls are short.
as_tuple = cast(Callable[[Any], Any], tuple)

#: A dispatcher that is never compiled, but shows what this version of Numba offers.
_PROBE = numba.njit(lambda: None)
#: The members of Numba's code-generation context that the intrinsics use.
_CONTEXT_MEMBERS = ("call_conv", "cast", "get_dummy_value", "make_array", "make_tuple")


def _supported_options() -> list[str]:
    """Those of our undocumented options that Numba knows. It refuses others at the first call."""
    known = getattr(getattr(_PROBE, "targetdescr", None), "options", None)
    return [name for name in ("_nrt", "forceinline", "no_cfunc_wrapper") if hasattr(known, name)]


def _can_emit_llvm() -> bool:
    """Whether the intrinsics can be used. If not, their Python versions stand in."""
    context = getattr(_PROBE, "targetctx", None)
    return all(hasattr(type(context), name) for name in _CONTEXT_MEMBERS)


def _can_ignore_literals() -> bool:
    """Whether dispatchers have the private method that `_ignore_literals` wraps."""
    method = getattr(_PROBE, "get_call_template", None)
    if method is None or not hasattr(numba.types, "unliteral"):
        return False
    return list(inspect.signature(method).parameters) == ["args", "kws"]


_SUPPORTED_OPTIONS = _supported_options()
CAN_EMIT_LLVM = _can_emit_llvm()
_CAN_IGNORE_LITERALS = _can_ignore_literals()
listen()


def kernel(function: Function) -> Function:
    """Compile at the first call, keep the result on disk, and release the GIL."""
    return _compile(function, allocates=True)


def inplace_kernel(function: Function) -> Function:
    """A kernel that makes no array, and so need not count references, which is slow."""
    return _compile(function, allocates=False)


def inline_kernel(function: Function) -> Function:
    """An in-place kernel so small that calling it would cost more than running it."""
    return _compile(function, allocates=False, inline=True)


def _compile(function: Function, allocates: bool, inline: bool = False) -> Function:
    """Wrap a function in a Numba dispatcher with the package's options and cache."""
    if not JIT_ENABLED:
        return cast(Function, interpret(function))

    # The Python versions of the intrinsics make arrays, and so then does any kernel.
    optional = {"_nrt": allocates or not CAN_EMIT_LLVM, "no_cfunc_wrapper": True}
    if inline:
        optional["forceinline"] = True
    dispatcher = numba.njit(
        function,
        # Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
        fastmath={"reassoc", "contract"},
        error_model="numpy",
        nogil=True,
        **{name: value for name, value in optional.items() if name in _SUPPORTED_OPTIONS},
    )
    if _CAN_IGNORE_LITERALS:
        _ignore_literals(dispatcher)
    attach_cache(dispatcher, variant=repr((_SUPPORTED_OPTIONS, CAN_EMIT_LLVM)))
    return cast(Function, dispatcher)


def _ignore_literals(dispatcher: Any) -> None:
    """Stop Numba from compiling a kernel anew for each constant that another passes to it."""
    resolve = dispatcher.get_call_template

    def get_call_template(args: Any, kws: Any) -> Any:
        return resolve(tuple(map(numba.types.unliteral, args)), kws)

    dispatcher.get_call_template = get_call_template
