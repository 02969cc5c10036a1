"""Run code in fresh processes, on a copy of the package that a test may edit or break."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import skstate

PACKAGE = Path(skstate.__file__).parent

CALLEE = """
from typing import NamedTuple
from ._runtime.compilation import inline_kernel

class Pair(NamedTuple):
    first: int
    second: float

@inline_kernel
def inner(number):
    return number + 1
"""
CALLER = """
from ._runtime.compilation import inplace_kernel, kernel
from .callee import inner

@inplace_kernel
def outer(number):
    return inner(number)

@kernel
def first(pair):
    return pair.first
"""


def start_python(code, folder, **variables):
    """Start a process that has none of this one's settings for Numba."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA")}
    return subprocess.Popen(
        [sys.executable, "-B", "-W", "error::RuntimeWarning", "-c", code],
        cwd=folder,
        env=inherited | {name: str(value) for name, value in variables.items()},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def finish(process):
    """Wait for a process, which must succeed, and return what it printed."""
    try:
        output, _ = process.communicate(timeout=600)
    finally:
        process.kill()
    assert process.returncode == 0, output
    return output.strip()


class Sandbox:
    """A copy of the package in a folder, with a home of its own.

    Unless ``whole``, it has only `_runtime` and three tiny kernels, and so imports quickly.
    """

    def __init__(self, folder, whole=False):
        self.folder = folder
        self.package = folder / "skstate"
        self.home = folder / "home"
        no_caches = shutil.ignore_patterns("__pycache__")
        if whole:
            shutil.copytree(PACKAGE, self.package, ignore=no_caches)
            return
        shutil.copytree(PACKAGE / "_runtime", self.package / "_runtime", ignore=no_caches)
        shutil.copy(PACKAGE / "_typing.py", self.package)
        self.write("__init__.py", "")
        self.write("callee.py", CALLEE)
        self.write("caller.py", CALLER)

    def write(self, name, source):
        (self.package / name).write_text(source)

    def edit(self, name, old, new):
        source = (self.package / name).read_text()
        assert old in source
        self.write(name, source.replace(old, new))

    def start(self, code, **variables):
        homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"], self.home)
        return start_python(code, self.folder, **homes | variables)

    def run(self, code, **variables):
        return finish(self.start(code, **variables))

    def call_outer(self, before="", after="", **variables):
        """``outer(0)``, and whether it was "compiled" or "loaded".

        The code ``before`` runs before the import, and ``after`` between that and the call.
        """
        code = (
            f"{before}\nfrom skstate.caller import outer\n{after}\n"
            "print(outer(0), 'loaded' if outer._cache_hits else 'compiled')"
        )
        return self.run(code, **variables)

    def entries(self):
        return sorted(self.folder.rglob("*.kernel"))

    def cache_folders(self):
        return sorted(self.folder.rglob("skstate-*"))
