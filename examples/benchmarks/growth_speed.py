"""Ten times the data: how many times the time and the peak memory."""

from collections.abc import Callable
from functools import partial

import numpy as np
from models import estimators, gappy_sensors
from sklearn.base import clone
from timing import median_ratio, peak_megabytes, report

from skstate import AnalogHMMImputer
from skstate.datasets import erase_cells, make_lorenz63


def growth(
    task: str,
    call: Callable,
    small: object,
    large: object,
    time: float = 12,
    memory: float = 12,
    copies: int = 10,
) -> None:
    # Half a megabyte is added, so that Python's own free lists do not count as growth.
    peaks = [peak_megabytes(partial(call, data)) + 0.5 for data in (small, large)]
    time_ratio, took = median_ratio(
        lambda: [call(small) for _ in range(copies)], partial(call, large), 2
    )
    slower = copies / time_ratio
    larger = peaks[1] / peaks[0]
    figures = f"{took:7.2f} s {slower:5.1f} x (at most {time:.3g})"
    figures += f", {peaks[1]:5.0f} MB {larger:4.1f} x (at most {memory:g})"
    report(task, figures, slower <= time and larger <= memory)


def feed(model: object, rows: np.ndarray) -> None:
    stream = model.stream()
    for row in rows:
        stream.update(row)


def run() -> None:
    for model in estimators():
        name = type(model).__name__
        n = 16_384 if name == "AnalogHMMImputer" else 2**16
        long = gappy_sensors(1, n)[0], gappy_sensors(1, 10 * n)[0]
        many = gappy_sensors(n // 128, 128), gappy_sensors(10 * n // 128, 128)
        fitted = clone(model).fit(gappy_sensors(1, 3000, seed=1))
        for kind, (small, large) in [("rows", long), ("sequences", many)]:
            # An imputer's fit is mostly trials of a fixed size.
            growth(
                f"{name}.fit, {kind}",
                clone(model).fit,
                small,
                large,
                copies=10 if hasattr(model, "max_iter") else 1,
            )
            growth(f"{name}.transform, {kind}", fitted.transform, small, large)
        growth(f"{name}.score, rows", fitted.score, *long, memory=1.2)
        growth(
            f"{name}.stream, rows", partial(feed, fitted), long[0][:200], long[0][:2000], memory=1.2
        )

    catalog = make_lorenz63(10**6, random_state=0)
    paper = AnalogHMMImputer(refine=None)
    sizes = (catalog[: 10**5], catalog)
    X = erase_cells(make_lorenz63(2000, random_state=1), 0.5, random_state=0)
    growth("a catalog of a million states, fit", paper.fit, *sizes, time=12 * 6 / 5)
    growth(
        "the same, transform",
        lambda model: model.transform(X),
        *(clone(paper).fit(each) for each in sizes),
    )
