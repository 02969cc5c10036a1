"""Where compiled kernels are kept, and the removal of those that are out of date.

The folder is ``skstate-<installation>-<key>``. The installation is this copy of the package as one
Python environment sees it. The key is a hash of the package's whole source and of the versions of
the tools that compile it. A folder of the same installation with another key is stale; folders of
other installations are never touched.
"""

import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

ENTRY_SUFFIX = ".kernel"
TEMPORARY_SUFFIX = ".partial"
_DIGEST_LENGTH = 16
_PACKAGE = Path(os.path.abspath(__file__)).parents[1]

#: Version 0.1 used Numba's own cache, whose files pip does not know of and so leaves behind.
_NUMBA_FILE = re.compile(r".+-\d+\.py\d+\w*\.(nbi|\d+\.nbc)(\.tmp\.\w+)?")
#: Subpackages of version 0.1 that are gone, but whose folders those files keep in existence.
_REMOVED_SUBPACKAGES = ("analog", "autoregression")


def digest(*parts: Any) -> str:
    """A short hash of the parts' ``repr``, which is the same in every process."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:_DIGEST_LENGTH]


def _hash_file(path: str) -> str | None:
    """The hash of a file's content, or None if it cannot be read."""
    try:
        with open(path, "rb") as file:
            return hashlib.sha256(file.read()).hexdigest()
    except OSError:
        return None


def _hash_source() -> dict[str, str | None]:
    """The hash of each of the package's modules, by path, as they are on disk now."""
    hashes = {}
    for parent, subfolders, names in os.walk(_PACKAGE):
        subfolders[:] = [name for name in subfolders if _is_importable(name)]
        for name in names:
            if name.endswith(".py") and _is_importable(name.removesuffix(".py")):
                path = os.path.join(parent, name)
                hashes[path] = _hash_file(path)
    return hashes


def _is_importable(name: str) -> bool:
    """False for caches, and for the backups and lock files of editors."""
    return name.isidentifier() and name != "__pycache__"


# Taken at import, so that they describe the code in memory even after an upgrade on disk.
_SOURCE_HASHES = _hash_source()
_VERSIONS = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
_KEY = digest(sorted(_SOURCE_HASHES.items()), _VERSIONS)
_INSTALLATION = digest(str(_PACKAGE), os.path.realpath(sys.prefix), sys.implementation.cache_tag)
_FOLDER_PREFIX = f"skstate-{_INSTALLATION}-"

#: Set once a module has been loaded from other source than the key describes.
_has_edited_module = False


def source_is_unchanged() -> bool:
    """Whether the package on disk is still the one that was imported."""
    return _hash_source() == _SOURCE_HASHES


def is_covered(function: Callable[..., Any]) -> bool:
    """Whether the key describes the source of a function that has just been defined.

    It does not if the function is from outside the package, or from a zip file. If its module was
    edited and reloaded, any kernel may call the new code, so the process stops using the cache.
    """
    global _has_edited_module
    path = os.path.abspath(function.__code__.co_filename)
    imported_hash = _SOURCE_HASHES.get(path)
    if imported_hash is None:
        return False
    if _hash_file(path) != imported_hash:
        _has_edited_module = True
    return not _has_edited_module


def find_folder() -> Path | None:
    """This installation's current folder, or None if the cache cannot be used."""
    if _has_edited_module:
        return None
    return _prepare_folder(numba.config.CACHE_DIR)


@cache
def _prepare_folder(chosen_root: str) -> Path | None:
    """Clear out what is stale, then make the folder in the first place that can be written to.

    The places are Numba's own: ``NUMBA_CACHE_DIR``, the package, and the user's cache folder.
    """
    roots = [_PACKAGE / "__pycache__"]
    if chosen_root:
        roots.insert(0, Path(os.path.abspath(chosen_root)))
    user_root = _user_cache_root()
    if user_root.is_absolute():  # it is not for a user without a home
        roots.append(user_root)

    for root in roots:
        _remove_stale_folders(root)
    _remove_numba_files(roots)

    for root in roots:
        folder = root / f"{_FOLDER_PREFIX}{_KEY}"
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _user_cache_root() -> Path:
    """The folder that Numba uses for packages that are read-only."""
    home = Path(os.path.expanduser("~"))
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or home / "AppData/Local") / "numba/Cache"
    if sys.platform == "darwin":
        return home / "Library/Caches/numba"
    return Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache") / "numba"


def _remove_stale_folders(root: Path) -> None:
    """Remove this installation's folders that have another key."""
    for name in _list_folder(root):
        match = re.fullmatch(f"{_FOLDER_PREFIX}([0-9a-f]{{{_DIGEST_LENGTH}}})", name)
        # To a process that has outlived an upgrade, it is the new key that would look stale.
        if match and match[1] != _KEY and source_is_unchanged():
            _remove_files(root / name, lambda file: file.endswith((ENTRY_SUFFIX, TEMPORARY_SUFFIX)))
            _remove_if_empty(root / name)


def _remove_numba_files(roots: list[Path]) -> None:
    """Remove what Numba cached for version 0.1 at this path, and the folders that it leaves."""
    removed = [_PACKAGE / name for name in _REMOVED_SUBPACKAGES]
    present = {Path(parent) for parent in map(os.path.dirname, _SOURCE_HASHES)}
    if any(os.path.exists(subpackage / "__init__.py") for subpackage in removed):
        return  # version 0.1 has been installed again since this process began
    for subpackage in [*present, *removed]:
        _remove_files(subpackage / "__pycache__", _NUMBA_FILE.fullmatch)
        # Outside the package, Numba names a folder after the path of the source's folder.
        path_hash = hashlib.sha1(os.fsencode(subpackage), usedforsecurity=False).hexdigest()
        for root in roots:
            folder = root / f"{subpackage.name}_{path_hash}"
            _remove_files(folder, _NUMBA_FILE.fullmatch)
            _remove_if_empty(folder)
    for subpackage in removed:
        _remove_files(subpackage / "__pycache__", lambda file: file.endswith(".pyc"))
        _remove_if_empty(subpackage / "__pycache__")
        _remove_if_empty(subpackage)


def _list_folder(folder: Path) -> list[str]:
    """The names in a folder; none if it is absent or unreadable."""
    try:
        return os.listdir(folder)
    except OSError:
        return []


def _remove_files(folder: Path, is_ours: Callable[[str], Any]) -> None:
    """Remove the files whose names pass the test. A link to another folder is not followed."""
    if os.path.islink(folder):
        return
    for name in filter(is_ours, _list_folder(folder)):
        with suppress(OSError):
            (folder / name).unlink()


def _remove_if_empty(folder: Path) -> None:
    """Remove a folder, unless it holds something or cannot be removed."""
    with suppress(OSError):
        folder.rmdir()
