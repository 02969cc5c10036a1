"""Visit the steps of many sequences backwards while holding the filter's laws for only a block."""

from collections.abc import Callable, Iterator
from typing import TypeVar

from .._typing import Integers
from .progress import progress_bar

Checkpoint = TypeVar("Checkpoint")


def blocks_backward(
    run: Callable[[int, int, Checkpoint], tuple[int, Checkpoint]],
    opening: Checkpoint,
    age: Integers,
) -> Iterator[tuple[int, int]]:
    """Yield ``(start, stop)`` each time that the caller's buffer holds the laws of those steps.

    ``run(start, stop, checkpoint)`` filters until ``stop`` or until the buffer is full, and
    returns where it got to, with a checkpoint. The blocks of one sequence come last first, and all
    but its last are filtered twice.
    """
    start, end, before = 0, len(age), opening
    waiting: list[tuple[int, int, Checkpoint]] = []
    with progress_bar("smoother", 2 * end) as advance:  # once forward and once back
        while start < end:
            stop, after = run(start, end, before)
            closed = stop if stop == end else stop - int(age[stop])  # where a sequence last ended
            if closed <= start:
                waiting.append((start, stop, before))
                advance(stop - start)
                start, before = stop, after
                continue
            yield start, closed
            advance(2 * (closed - start))
            for first, last, checkpoint in reversed(waiting):
                run(first, last, checkpoint)
                yield first, last
                advance(last - first)
            start, before, waiting = closed, opening, []
