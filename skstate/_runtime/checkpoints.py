"""Checkpointing: visit steps backwards while holding the filtered distributions of one block."""

from collections.abc import Callable, Iterator
from typing import TypeVar

from .._typing import Integers
from .progress import progress_bar

Checkpoint = TypeVar("Checkpoint")


def blocks_backward(
    run_filter: Callable[[int, int, Checkpoint], tuple[int, Checkpoint]],
    initial: Checkpoint,
    age: Integers,
) -> Iterator[tuple[int, int]]:
    """Yield ``(start, stop)`` each time that the caller's buffer holds those steps, filtered.

    ``run_filter(start, stop, checkpoint)`` filters until ``stop`` or until the buffer is full, and
    returns where it got to, with a checkpoint. ``initial`` is the checkpoint at a sequence's start.
    The blocks of one sequence come last first, and all but its last are filtered twice.
    """
    n_steps = len(age)
    start = 0
    checkpoint = initial
    # The blocks so far of a sequence whose end the filter has not reached.
    pending: list[tuple[int, int, Checkpoint]] = []
    with progress_bar("smoother", 2 * n_steps) as advance:  # once forward and once back
        while start < n_steps:
            stop, next_checkpoint = run_filter(start, n_steps, checkpoint)
            last_sequence_end = stop if stop == n_steps else stop - int(age[stop])
            if last_sequence_end <= start:
                pending.append((start, stop, checkpoint))
                advance(stop - start)
                start = stop
                checkpoint = next_checkpoint
                continue

            yield start, last_sequence_end
            advance(2 * (last_sequence_end - start))
            for block_start, block_stop, block_checkpoint in reversed(pending):
                run_filter(block_start, block_stop, block_checkpoint)
                yield block_start, block_stop
                advance(block_stop - block_start)
            start = last_sequence_end
            checkpoint = initial
            pending = []
