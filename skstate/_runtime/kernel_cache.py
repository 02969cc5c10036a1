"""The on-disk cache of compiled kernels: one file for each kernel, signature and target.

It replaces Numba's own cache, which stamps only the file that defines a kernel, and so serves old
code once a callee or a record type elsewhere has changed, and whose index files are corrupted by
processes that compile at the same time.

The cache only ever saves time. Whatever goes wrong with it, the kernel is compiled in memory, and
``NUMBA_DEBUG_CACHE=1`` prints why. `cache_folder` decides where the files go.
"""

import functools
import hashlib
import inspect
import itertools
import pickle
import secrets
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba

from . import cache_folder

#: The entries of ``numba.config`` that change the machine code.
_CODE_SETTINGS = (
    "BOUNDSCHECK",
    "DEBUGINFO_DEFAULT",
    "DEBUG_NRT",
    "ENABLE_AVX",
    "EXTEND_VARIABLE_LIFETIMES",
    "LOOP_VECTORIZE",
    "OPT",
    "SLP_VECTORIZE",
    "USING_SVML",
)
_CHECKSUM_SIZE = hashlib.sha256().digest_size


def attach_cache(dispatcher: Any, variant: str) -> None:
    """Give a Numba dispatcher a `KernelCache`, if it has the private hook that we know.

    Without the hook each process compiles for itself, since ``cache=True`` could serve old code.
    ``variant`` describes whatever else the caller varies that changes the machine code.
    """
    if not cache_folder.is_covered(dispatcher.py_func):
        return
    ours: Any = KernelCache(dispatcher.py_func, variant)
    theirs: Any = getattr(dispatcher, "_cache", None)
    if _interface(theirs.__class__) == _interface(ours.__class__):
        dispatcher._cache = ours


@functools.cache
def _interface(cls: type) -> dict[str, list[str] | None]:
    """The parameters of each public method of a class, and None for each property."""
    members = {name: getattr(cls, name) for name in dir(cls) if not name.startswith("_")}
    return {
        name: list(inspect.signature(member).parameters) if inspect.isfunction(member) else None
        for name, member in members.items()
    }


class KernelCache:
    """The entries of one kernel. Numba fixes the public names, and calls them under its lock.

    An entry is a checksum followed by a pickle of Numba's compilation result. There is no index:
    its name says what it holds, and it appears whole or not at all.
    """

    def __init__(self, function: Callable[..., Any], variant: str) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"
        self._variant = variant
        self._enabled = True

    @property
    def cache_path(self) -> str | None:
        """The folder that the dispatcher's ``stats`` report."""
        folder = cache_folder.find_folder()
        return None if folder is None else str(folder)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """The saved compilation result for a signature, or None, upon which Numba compiles."""
        try:
            result = self._load(sig, target_context)
        except Exception as error:  # from the disk, or from a private interface that has changed
            self._log(f"not loaded: {error!r}")
            result = None
        if result is None:
            _randomise_symbol_numbers()
        return result

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Save a compilation result if possible."""
        try:
            self._save(sig, cres)
        except Exception as error:  # as in load_overload
            self._log(f"not saved: {error!r}")

    def enable(self) -> None:
        """Undo `disable`."""
        self._enabled = True

    def disable(self) -> None:
        """Neither load nor save from now on."""
        self._enabled = False

    def flush(self) -> None:
        """Stop using the entries: the dispatcher's ``recompile`` wants code for changed globals."""
        self.disable()

    def _load(self, signature: Any, context: Any) -> Any:
        """Check an entry and hand its machine code to LLVM."""
        from numba.core.compiler import CompileResult

        path = self._path(signature, context)
        if path is None:
            return None
        content = path.read_bytes()
        checksum = content[:_CHECKSUM_SIZE]
        payload = content[_CHECKSUM_SIZE:]
        if checksum != _checksum(path, payload):  # damaged machine code would crash the process
            raise ValueError(f"{path} is damaged")
        context.refresh()
        saved_signature, parts = pickle.loads(payload)
        if saved_signature != signature:  # record types from two modules may print alike
            return None
        result = CompileResult._rebuild(context, *parts)
        self._log(f"loaded from {path}")
        return result

    def _save(self, signature: Any, result: Any) -> None:
        """Write an entry, unless its code is of no use to another process."""
        path = self._path(signature, result.target_context)
        if path is None or result.library.has_dynamic_globals:  # addresses in this process
            return
        if not cache_folder.source_is_unchanged():  # this process may hold parts of two versions
            return
        payload = pickle.dumps((signature, result._reduce()), pickle.HIGHEST_PROTOCOL)
        _write_atomically(path, _checksum(path, payload) + payload)
        self._log(f"saved to {path}")

    def _path(self, signature: Any, context: Any) -> Path | None:
        """The entry's file, or None if there is no cache.

        The CPU and the settings go into the file's name and not the folder's, so that machines
        which share a disk, or runs with and without bounds checking, do not evict each other.
        """
        folder = cache_folder.find_folder()
        if folder is None or not self._enabled:
            return None
        cpu = context.codegen().magic_tuple()
        settings = [getattr(numba.config, name, None) for name in _CODE_SETTINGS]
        digest = cache_folder.digest(self._name, str(signature), cpu, settings, self._variant)
        function_name = self._name.rpartition(".")[2]
        return folder / f"{function_name}-{digest}{cache_folder.ENTRY_SUFFIX}"

    def _log(self, message: str) -> None:
        """Print what happened, if ``NUMBA_DEBUG_CACHE`` is set."""
        if getattr(numba.config, "DEBUG_CACHE", False):
            print(f"[cache] {self._name} {message}")


def _checksum(path: Path, payload: bytes) -> bytes:
    """Covers the entry's name and key too, so that a misplaced file counts as damaged."""
    return hashlib.sha256(f"{path.parent.name}/{path.name}".encode() + payload).digest()


def _write_atomically(path: Path, content: bytes) -> None:
    """Write under a name of this call's own, then rename. A failure leaves nothing behind."""
    path.parent.mkdir(parents=True, exist_ok=True)  # another process may have removed it
    temporary = path.with_suffix(f".{secrets.token_hex(8)}{cache_folder.TEMPORARY_SUFFIX}")
    try:
        temporary.write_bytes(content)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _randomise_symbol_numbers() -> None:
    """Keep the symbols that are about to be compiled apart from those of every other process.

    A symbol is a function's qualified name, its argument types and a serial number, which starts
    at 1 in each process. Kernels differ in name or types, but the helpers linked into them, Numba's
    own too, may be closures that differ only in number. Were two processes to give the same number
    to two such helpers, a third that loaded both would run the first in place of the second.
    """
    with suppress(ImportError, AttributeError):
        from numba.core.bytecode import FunctionIdentity

        if isinstance(FunctionIdentity._unique_ids, itertools.count):
            FunctionIdentity._unique_ids = itertools.count(secrets.randbits(62))
