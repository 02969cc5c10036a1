"""What the benchmarks share: timing rivals in turn, measuring peak memory, and the report."""

import time
import tracemalloc
from collections.abc import Callable
from statistics import median

Call = Callable[[], object]

#: The comparisons that fell short of their targets.
SHORT: list[str] = []


def best_times(calls: dict[str, Call], repeats: int = 5, seconds: float = 1.0) -> dict[str, float]:
    """The least time of each call, over at least so many rounds and so many seconds.

    They take turns, so a busy machine slows all of them.
    """
    best = dict.fromkeys(calls, float("inf"))
    end = time.perf_counter() + seconds
    while repeats > 0 or time.perf_counter() < end:
        repeats -= 1
        for name, call in calls.items():
            started = time.perf_counter()
            call()
            best[name] = min(best[name], time.perf_counter() - started)
    return best


def median_ratio(first: Call, second: Call, seconds: float) -> tuple[float, float]:
    """The first's time over the second's, and the second's, as medians over pairs of calls.

    Best times would favour the call that is shorter, or needs fewer cores to be quiet at once.
    """
    pairs = []
    end = time.perf_counter() + seconds
    while len(pairs) < 3 or time.perf_counter() < end:
        pairs.append(list(best_times({"first": first, "second": second}, 1, 0).values()))
    return median(a / b for a, b in pairs), median(b for _, b in pairs)


def peak_megabytes(call: Call) -> float:
    """The most memory that the call's arrays and objects take at once. JAX's are not seen."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def report(task: str, figures: str, holds: bool = True) -> None:
    print(f"  {task:50} {figures}{'' if holds else '  SHORT'}", flush=True)
    if not holds:
        SHORT.append(task)


def compare(
    task: str, ours: Call, peers: dict[str, Call], target: float, repeats: int = 5, passes: int = 1
) -> None:
    """Report our speed-up over the fastest peer. Our call does the task ``passes`` times."""
    times = best_times({"ours": ours} | peers, repeats)
    own = times.pop("ours") / passes
    fastest = min(times, key=times.get)
    theirs = "?" if fastest == "dynamax" else f"{peak_megabytes(peers[fastest]):.0f}"
    report(
        task,
        f"{1e3 * own:9.2f} ms {times[fastest] / own:6.1f} x {fastest:12} (target {target:g})"
        f"  peak {peak_megabytes(ours):.0f} MB against {theirs}",
        times[fastest] / own >= target,
    )


def em_steps(model: object) -> int:
    """The passes through the data in a fit: one at the start, and three for each iteration."""
    return 1 + 3 * model.n_iter_
