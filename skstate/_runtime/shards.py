"""Map-reduce over shards: groups of whole sequences, each of which is one task.

Where the cuts fall depends on the data alone, so results are the same for any number of workers.
The constants below move the cuts, and with them the rounding of sums over shards.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._typing import Floats, Integers
from .parallel import map_tasks, run_tasks
from .remote import Resident, compute, constant, task
from .zero_probability import ImpossibleStep

#: About how long a shard takes at least, in nanoseconds: enough to outweigh starting it.
MIN_SHARD_TIME = 5e6
#: Beyond this many shards, each takes `LONG_SHARD_FACTOR` times as long, so that threads seldom
#: wait for each other's Python.
MAX_SHORT_SHARDS = 8
LONG_SHARD_FACTOR = 4
#: Bounds the number of tasks, and of the results that they send back.
MAX_SHARDS = 512


class Piece(NamedTuple):
    """Of a long sequence: the steps that it answers for, and those with their margins."""

    own: slice
    seen: slice

    @property
    def inner(self) -> slice:
        """Its own steps among those that it sees."""
        return slice(self.own.start - self.seen.start, self.own.stop - self.seen.start)


def make_pieces(cuts: Sequence[int], n_steps: int, margin: int) -> list[Piece]:
    """Those between the ``cuts``, which are inner steps in order."""
    return [
        Piece(slice(start, stop), slice(max(start - margin, 0), min(stop + margin, n_steps)))
        for start, stop in pairwise([0, *cuts, n_steps])
    ]


def make_shards(bounds: Integers, step_time: float) -> list[slice]:
    """The steps of each shard, if a step takes about ``step_time`` nanoseconds."""
    n_steps = bounds[-1]
    n_sequences = len(bounds) - 1
    n_short_shards = n_steps * step_time / MIN_SHARD_TIME
    n_long_shards = n_short_shards / LONG_SHARD_FACTOR
    n_worthwhile = min(n_short_shards, max(n_long_shards, MAX_SHORT_SHARDS))
    n_shards = int(min(n_worthwhile, MAX_SHARDS, n_sequences))
    if n_shards < 2:
        return [slice(0, int(n_steps))]

    # The next power of two, which divides evenly among the usual numbers of cores.
    n_shards = 1 << (n_shards - 1).bit_length()
    even_cuts = np.arange(1, n_shards) * (n_steps / n_shards)
    midpoints = (bounds[:-1] + bounds[1:]) / 2
    nearest_bounds = bounds[np.searchsorted(midpoints, even_cuts)]
    edges = np.unique(np.r_[0, nearest_bounds, n_steps]).tolist()
    return [slice(start, stop) for start, stop in pairwise(edges)]


def concatenate_shards(
    label: str, function: Callable[..., Any], tasks: Sequence[Sequence[Any]], spans: list[slice]
) -> Any:
    """Join what the tasks return: an array, or a tuple of them, with a row for each step.

    ``spans`` are the tasks' steps. A number in the tuple is summed instead, and None stays None.
    """
    joined: list[Any] = []
    returns_tuple = True

    def receive(shard: int, result: Any) -> None:
        """Take in one shard's result at once, so that they are never all held twice."""
        nonlocal returns_tuple
        span = spans[shard]
        if isinstance(result, ImpossibleStep):
            raise ImpossibleStep(span.start + result.args[0])
        returns_tuple = isinstance(result, tuple)
        parts = result if returns_tuple else (result,)
        if len(spans) == 1:
            joined.extend(parts)
            return
        for position, part in enumerate(parts):
            if isinstance(part, np.ndarray):
                if shard == 0:
                    joined.append(np.empty((spans[-1].stop, *part.shape[1:]), part.dtype))
                joined[position][span] = part
            elif shard == 0:
                joined.append(part)
            elif part is None:
                joined[position] = None
            else:
                joined[position] = joined[position] + part

    calls = [(function, *arguments) for arguments in tasks]
    n_rows = [span.stop - span.start for span in spans]
    run_tasks(label, _catch_impossible_step, calls, receive, n_rows)
    return tuple(joined) if returns_tuple else joined[0]


def _catch_impossible_step(function: Callable[..., Any], *arguments: Any) -> Any:
    """The error is returned, so that the first impossible row is named whichever task meets one."""
    try:
        return function(*arguments)
    except ImpossibleStep as error:
        return error


def sum_statistics(
    function: Callable[..., dict[str, Floats]], shards: Sequence[Any], parameters: Any
) -> dict[str, Floats]:
    """The sum over the shards of ``function(shard, parameters)``: their sufficient statistics.

    The shards are all `Shared`, or all `Resident`.
    """
    if isinstance(shards[0], Resident):
        sent = constant(parameters)
        first, *others = compute([task(function, shard.task, sent) for shard in shards])
    elif len(shards) == 1:
        return function(shards[0].value, parameters)
    else:
        first, *others = map_tasks("E step", function, [(shard, parameters) for shard in shards])
    return {name: sum((other[name] for other in others), start=first[name]) for name in first}
