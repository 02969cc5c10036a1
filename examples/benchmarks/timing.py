"""What the benchmarks share: timing rivals in turn, and measuring peak memory."""

import time
import tracemalloc
from collections.abc import Callable


def best_times(calls: dict[str, Callable[[], object]], repeats: int = 5) -> dict[str, float]:
    """The least time of each call. They take turns, so a busy machine slows all of them."""
    best = dict.fromkeys(calls, float("inf"))
    for _ in range(repeats):
        for name, call in calls.items():
            started = time.perf_counter()
            call()
            best[name] = min(best[name], time.perf_counter() - started)
    return best


def peak_megabytes(call: Callable[[], object]) -> float:
    """The most memory that the call's arrays take at once."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()
