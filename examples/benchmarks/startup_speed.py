"""Start-up: fit and transform two sines, in a process with no cache and in the next one."""

import os
import subprocess
import sys
import tempfile

from timing import report

NAMES = ("PairwiseKalman", "DiscreteHMM", "JumpFilter", "KalmanImputer", "AnalogHMMImputer")
SCRIPT = """
import sys, time
began = time.perf_counter()
import numba, sklearn.base
imported = time.perf_counter() - began
import numpy as np, skstate
rng = np.random.default_rng(0)
X = np.sin(np.arange(2000)[:, None] / [9, 14]) + 0.05 * rng.normal(size=(2000, 2))
X[rng.random(X.shape) < 0.1] = np.nan
began = time.perf_counter()
getattr(skstate, sys.argv[1])(random_state=0).fit(X).transform(X)
print(imported, time.perf_counter() - began)
"""
#: The first call ever should take no more than so many times the import of scikit-learn and Numba.
TARGET = 6


def first_call(name: str, cache: str) -> list[float]:
    command = [sys.executable, "-W", "ignore", "-c", SCRIPT, name]
    settings = os.environ | {"NUMBA_CACHE_DIR": cache}
    output = subprocess.check_output(command, env=settings)
    return list(map(float, output.split()))


def run() -> None:
    for name in NAMES:
        with tempfile.TemporaryDirectory() as cache:
            imported, ever = first_call(name, cache)
            _, later = first_call(name, cache)
        figures = f"first ever {ever:4.1f} s, {ever / imported:.1f} x the imports (target {TARGET})"
        report(name, f"{figures}; later {later:.2f} s", ever <= TARGET * imported)
