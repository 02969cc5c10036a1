"""Groups of whole sequences, each of which is one task.

Where the cuts fall depends on the data alone, so results are the same for any number of workers.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from .._typing import Floats, Integers
from .parallel import Shared, map_tasks, run_tasks
from .zero_probability import ImpossibleStep

#: About how long a shard takes at least, in nanoseconds: enough to outweigh starting it. Once there
#: are a few, they take four times as long, so that threads seldom wait for each other's Python.
WORK, FEW_SHARDS = 5e6, 8
MOST_SHARDS = 512


def make_shards(bounds: Integers, cost: float) -> list[slice]:
    """The steps of each shard, if a step takes about ``cost`` nanoseconds."""
    least = bounds[-1] * cost / WORK
    count = int(min(least, max(least / 4, FEW_SHARDS), MOST_SHARDS, len(bounds) - 1))
    if count < 2:
        return [slice(0, int(bounds[-1]))]
    count = 1 << (count - 1).bit_length()  # which divides evenly among the usual numbers of cores
    wanted = np.arange(1, count) * (bounds[-1] / count)
    nearest = np.searchsorted((bounds[:-1] + bounds[1:]) / 2, wanted)
    edges = np.unique(np.r_[0, bounds[nearest], bounds[-1]]).tolist()
    return [slice(*pair) for pair in pairwise(edges)]


def concatenate_shards(
    label: str, function: Callable[..., Any], tasks: Sequence[Sequence[Any]], spans: list[slice]
) -> Any:
    """Join what the tasks return: an array, or a tuple of them, with a row for each step.

    A number in the tuple is summed instead, and None stays None.
    """
    joined: list[Any] = []
    alone = False

    def receive(number: int, result: Any) -> None:
        nonlocal alone
        span, alone = spans[number], not isinstance(result, tuple)
        if isinstance(result, ImpossibleStep):
            raise ImpossibleStep(span.start + result.args[0])
        for place, part in enumerate([result] if alone else result):
            if len(spans) == 1 or not isinstance(part, np.ndarray):
                joined[place : place + 1] = [
                    joined[place] + part if number and part is not None else part
                ]
                continue
            if number == 0:
                joined.append(np.empty((spans[-1].stop, *part.shape[1:]), part.dtype))
            joined[place][span] = part

    calls = [(function, *task) for task in tasks]
    run_tasks(label, _attempt, calls, receive, [span.stop - span.start for span in spans])
    return joined[0] if alone else tuple(joined)


def _attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    """The error is returned, so that the first impossible row is named whichever task meets one."""
    try:
        return function(*arguments)
    except ImpossibleStep as error:
        return error


def sum_statistics(
    function: Callable[..., dict[str, Floats]], shards: Sequence[Shared[Any]], parameters: Any
) -> dict[str, Floats]:
    """The sum over the shards of ``function(shard, parameters)``: their sufficient statistics."""
    if len(shards) == 1:
        return function(shards[0].value, parameters)
    first, *others = map_tasks("E step", function, [(shard, parameters) for shard in shards])
    return {name: sum((each[name] for each in others), total) for name, total in first.items()}
