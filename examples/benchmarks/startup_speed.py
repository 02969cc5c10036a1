"""Start-up: fit and transform a small table, in a process with no cache and in the next one."""

import os
import subprocess
import sys
import tempfile

from timing import report

NAMES = ("PairwiseKalman", "DiscreteHMM", "JumpFilter", "KalmanImputer", "AnalogHMMImputer")
SCRIPT = """
import sys, time
began = time.perf_counter()
import skstate
imported = time.perf_counter() - began
from models import gappy_sensors
X, model = gappy_sensors(1, 500)[0], getattr(skstate, sys.argv[1])(random_state=0)
began = time.perf_counter()
model.fit(X).transform(X)
print(imported, time.perf_counter() - began)
"""


def first_call(name: str, cache: str) -> list[float]:
    command = [sys.executable, "-c", SCRIPT, name]
    settings = os.environ | {"NUMBA_CACHE_DIR": cache}
    output = subprocess.check_output(command, env=settings, cwd=os.path.dirname(__file__))
    return list(map(float, output.split()))


def run() -> None:
    for name in NAMES:
        with tempfile.TemporaryDirectory() as cache:
            _, ever = first_call(name, cache)
            imported, later = first_call(name, cache)
        figures = f"first ever {ever:4.1f} s (under 15), later {later:.2f} s (under 2)"
        report(name, f"{figures}, after {imported:.1f} s of imports", ever < 15 and later < 2)
