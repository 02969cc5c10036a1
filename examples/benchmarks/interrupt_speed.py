"""The longest that Ctrl-C would wait, during long calls on one sequence."""

import signal
import time
from collections.abc import Callable

import numpy as np
from models import sensors
from timing import report

from skstate import AnalogHMMImputer, DiscreteHMM, JumpFilter, KalmanImputer, PairwiseKalman
from skstate.datasets import erase_cells, make_lorenz63


def longest_wait(call: Callable[[], object]) -> tuple[float, float]:
    """Python handles an alarm exactly where it would handle Ctrl-C."""
    marks = [time.perf_counter()]
    signal.signal(signal.SIGALRM, lambda *_: marks.append(time.perf_counter()))
    signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)
    try:
        call()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    marks.append(time.perf_counter())
    return np.diff(marks).max(), marks[-1] - marks[0]


def run() -> None:
    if not hasattr(signal, "setitimer"):
        return report("not measured", "this system has no interval timer")
    X = erase_cells(sensors(200_000, 12), 0.2, random_state=0)
    em = {"max_iter": 1, "n_init": 1}
    lorenz = erase_cells(make_lorenz63(20_000, random_state=0), 0.2, random_state=0)
    for model, table in [
        (PairwiseKalman(**em), X[:100_000]),
        (DiscreteHMM(40, **em), X[:100_000]),
        (JumpFilter(4, n_lags=2, **em), X[:50_000]),
        (KalmanImputer(), X),
        (AnalogHMMImputer(), X[:50_000]),
        (AnalogHMMImputer(), lorenz),
    ]:
        model.fit(table[:2000]).transform(table[:200])  # so that nothing is left to compile
        wait, took = longest_wait(lambda m=model, t=table: m.fit(t).transform(t))
        report(
            f"{type(model).__name__}, {table.shape}",
            f"{wait:4.2f} s (under 2) in a call of {took:.0f} s",
            wait < 2,
        )
