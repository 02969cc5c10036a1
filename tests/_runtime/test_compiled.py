import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import skstate
from skstate._runtime.compilation import inplace_kernel, kernel

KERNELS = """
import gc, numba, skstate
def kernels():
    return [k for k in gc.get_objects() if isinstance(k, numba.core.dispatcher.Dispatcher)
            and k.py_func.__module__.startswith("skstate")]
def work():
    assert skstate.chain.viterbi([1, 0], [[0, 1], [1, 0]], [[0, 0]] * 3).tolist() == [0, 1, 0]
    return [sum(sum(getattr(k.stats, n).values()) for k in kernels()) for n in ("cache_hits",
    "cache_misses")]
"""


def python(code, folder, **settings):
    kept = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA")}
    command = [sys.executable, "-c", KERNELS + code]
    subprocess.run(command, cwd=folder, env=kept | settings, check=True)


def test_importing_compiles_and_loads_nothing_and_every_kernel_frees_the_gil():
    python(
        "assert len(kernels()) > 50\n"
        "assert not any(k.signatures for k in kernels())\n"
        "assert all(k.targetoptions['nogil'] for k in kernels())\n"
        "import sys; assert not {'matplotlib', 'polars', 'dask', 'tqdm'} & set(sys.modules)",
        Path(skstate.__file__).parents[1],
    )


def test_a_read_only_install_caches_for_the_user_and_workers_or_else_just_compiles(tmp_path):
    """A file stands where each cache folder would go, which stops even root."""
    package, wall = tmp_path / "skstate", tmp_path / "wall"
    shutil.copytree(
        Path(skstate.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    for module in package.rglob("__init__.py"):
        (module.parent / "__pycache__").touch()
    wall.touch()
    here = f"assert skstate.__file__.startswith({str(tmp_path)!r})\n"
    home = {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": str(tmp_path / "home")}
    python(
        here + "assert work() == [0, 1]\n"
        "from joblib import Parallel, delayed\n"
        "assert Parallel(2)([delayed(work)()]) == [[1, 0]]",
        tmp_path,
        **home,
    )
    assert not list(package.rglob("*.nbi"))
    python(here + "assert work() == [0, 1]", tmp_path, **dict.fromkeys(home, str(wall)))


def classify(values):
    gaps, below, total = 0, 0, 0.0
    for value in values:
        gaps += np.isnan(value)
        below += value == -np.inf
        total += value * 0.0
    return gaps, below, total


@pytest.mark.parametrize("compile_", [kernel, inplace_kernel])
def test_fast_math_keeps_nan_and_infinity(compile_, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    compiled = compile_(classify)
    assert compiled(np.tile([1, np.nan, -np.inf, np.inf], 50))[:2] == (50, 50)
    assert np.isnan(compiled(np.tile([1, np.inf], 50))[2])
