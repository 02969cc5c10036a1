"""Checkpointing for the square-root Kalman filter, which bounds its memory on any amount of data.

The kernel runs until the pool of gains or the history is full, and those steps are a *block*. A
checkpoint holds the filtered distribution at the end of one, from which the next starts with an
empty pool. The smoother needs a sequence's blocks last first, so it filters all but the last of
them again from their checkpoints.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from .._runtime.checkpoints import blocks_backward
from .._runtime.compilation import as_tuple
from .._runtime.memory import check_memory
from .._runtime.progress import progress_bar
from .._runtime.simd import LANES, aligned_zeros, padded
from .._saving.records import saved
from .._typing import Floats, Integers
from ._factorisation import DRAW, FILTER, PaddedSystem, Scratch
from ._filter import CURRENT_GAIN, CURSOR_LENGTH, FilterHistory, Output, filter_block
from ._gains import CARRIED, FIRST_ROW, HEADER_WIDTH, N_KNOWN, N_RESERVED, N_UNKNOWN, Gains
from ._system import Steps, System

#: Floats in the first pool of gains. It is small, since gains that converge need few.
INITIAL_POOL_SIZE = 2**16
#: Floats in a pool that serves one block after another, and so should stay in the cache.
BLOCK_POOL_SIZE = 2**17
#: The smoother takes up to this many floats if that spares it a second pass.
MAX_POOL_SIZE = 2**24
#: A pool that is meant to last for all the steps is this much larger than their estimated need.
POOL_MARGIN = 1.1
#: Any pool has room for this many of the largest gains.
MIN_POOL_GAINS = 8
#: Roughly, the floats in the history's means, when filtering and when smoothing.
FILTERING_HISTORY_SIZE = 2**16
SMOOTHING_HISTORY_SIZE = 2**23
#: The history has room for this many steps, however large the state.
MIN_HISTORY_STEPS = 64


@saved("kalman.checkpoint")
class Checkpoint(NamedTuple):
    """The filtered distribution of the state after some step."""

    #: (state_dim,)
    mean: Floats
    #: (n_unknown,): the cells that are unknown.
    cells: Integers
    #: (n_unknown, n_unknown): the upper triangular square root L of their covariance.
    covariance_sqrt: Floats


class BlockFilter:
    """The filter's buffers for blocks of at most ``n_steps``, and the loops over those blocks.

    With ``smoothing``, it keeps what the smoother needs and writes no filtered moments.
    """

    def __init__(self, system: System, n_steps: int, smoothing: bool) -> None:
        state_dim = system.state_dim
        self.smoothing = smoothing
        self.system = _pad_system(system)

        gain_rows = 2 * state_dim + max(system.pair_dim, len(system.initial_sqrt)) + 4
        width = -(-2 * state_dim // LANES) * LANES
        min_gains = MIN_POOL_GAINS
        if smoothing:  # blocks of sqrt(n_steps) balance the pool against the checkpoints
            min_gains = max(int(n_steps**0.5), min_gains)
        self.max_rows = gain_rows * (n_steps + N_RESERVED)
        self.block_rows = min(max(BLOCK_POOL_SIZE // width, gain_rows * min_gains), self.max_rows)
        check_memory(
            8.0 * width * (self.block_rows + 8 * gain_rows),
            f"Filtering a state of {state_dim:,} numbers over {n_steps:,} steps",
            "Lower n_components or n_lags, or use fewer columns.",
        )
        initial_rows = max(INITIAL_POOL_SIZE // width, MIN_POOL_GAINS * gain_rows)
        self._allocate_pool(min(initial_rows, self.block_rows))
        self.may_grow = True

        self.history = _make_history(state_dim, n_steps, smoothing)
        scratch_shape = (gain_rows, max(width + 2 * LANES, gain_rows))
        self.scratch = cast(Scratch, tuple(aligned_zeros(*scratch_shape) for _ in range(5)))
        self.cursor = np.zeros(CURSOR_LENGTH, np.int64)
        #: The checkpoint to pass where a sequence starts.
        self.initial = Checkpoint(np.zeros(state_dim), np.empty(0, np.int32), np.empty((0, 0)))
        self.resume(self.initial)

    def _allocate_pool(self, n_rows: int) -> None:
        """Replace the gains by an empty pool. No gain has fewer rows than the pair has cells."""
        state_dim = len(self.system.initial_mean)
        pair_dim = self.system.noise_cov.shape[1]
        n_gains = n_rows // pair_dim + N_RESERVED
        self.gains = Gains(
            pool=aligned_zeros(n_rows, 2 * state_dim),
            headers=np.zeros((n_gains, HEADER_WIDTH), np.int64),
            cells=np.zeros((n_gains, state_dim), np.int32),
            log_normalisers=np.zeros(n_gains),
        )

    def _grow_pool(self, fraction: float) -> None:
        """Enlarge a pool that lasted for that fraction of the steps."""
        n_rows, width = self.gains.pool.shape
        needed_rows = min(int(POOL_MARGIN * n_rows / fraction), self.max_rows)
        if self.smoothing and needed_rows * width <= MAX_POOL_SIZE:
            self._allocate_pool(max(needed_rows, n_rows))
        else:
            self._allocate_pool(self.block_rows)

    def resume(self, checkpoint: Checkpoint) -> None:
        """Empty the pool, and stand just after the step of the checkpoint."""
        n_unknown = len(checkpoint.cells)
        self.gains.headers[:N_RESERVED] = 0
        self.gains.headers[CARRIED, N_UNKNOWN] = n_unknown
        self.gains.cells[CARRIED, :n_unknown] = checkpoint.cells
        self.gains.pool[:n_unknown, :n_unknown] = checkpoint.covariance_sqrt
        self.history.means[0, : len(checkpoint.mean)] = checkpoint.mean
        self.cursor[:] = (N_RESERVED, n_unknown, CARRIED, 0)

    def checkpoint(self, slot: int) -> Checkpoint:
        """A copy of the latest step's distribution, whose mean is in that slot of the history."""
        pool, headers, cells, _ = self.gains
        gain = self.cursor[CURRENT_GAIN]
        n_known = headers[gain, N_KNOWN]
        unknown = slice(n_known, n_known + headers[gain, N_UNKNOWN])
        block = pool[headers[gain, FIRST_ROW] :]
        mean = self.history.means[slot, : len(self.initial.mean)]
        return Checkpoint(mean.copy(), cells[gain, unknown].copy(), block[unknown, unknown].copy())

    def bind_kernel(
        self, steps: Steps, start: int, stop: int, output: Output, mode: int
    ) -> Callable[[], int]:
        """`filter_block` with all its arguments, which is valid until the pool is replaced."""
        return partial(
            filter_block,
            as_tuple(self.system),
            as_tuple(steps),
            start,
            stop,
            self.smoothing,
            mode,
            as_tuple(self.gains),
            self.cursor,
            as_tuple(self.history),
            self.scratch,
            as_tuple(output),
        )

    def run_block(
        self,
        steps: Steps,
        output: Output,
        start: int,
        stop: int,
        checkpoint: Checkpoint,
        mode: int = FILTER,
    ) -> tuple[int, Checkpoint]:
        """Filter as far towards ``stop`` as the buffers allow; return that step and a checkpoint.

        If the very first block fills the pool, it is run again with a larger one.
        """
        self.resume(checkpoint)
        end = self.bind_kernel(steps, start, stop, output, mode)()
        max_steps = min(stop - start, len(self.history.gain_indexes) - 1)
        must_grow = self.may_grow and end - start < max_steps
        self.may_grow = False
        if must_grow:
            self._grow_pool((end - start) / max_steps)
            return self.run_block(steps, output, start, stop, checkpoint, mode)
        return end, self.checkpoint(end - start)

    def filter(self, steps: Steps, output: Output, checkpoint: Checkpoint) -> Checkpoint:
        """Filter all the steps, going on from ``checkpoint``; return the one after the last."""
        n_steps = len(steps.age)
        start = 0
        with progress_bar("filter", n_steps) as advance:
            while start < n_steps:
                stop, checkpoint = self.run_block(steps, output, start, n_steps, checkpoint)
                advance(stop - start)
                start = stop
        return checkpoint

    def blocks_backward(
        self, steps: Steps, output: Output, mode: int
    ) -> Iterator[tuple[slice, Integers]]:
        """Yield each block while the buffers hold it, with its steps' ages and that of the next."""
        age = np.append(steps.age, 0)
        # Where the latest block started, if its gains lack the columns that the smoother needs.
        rerun_from: Checkpoint | None = None

        def run(start: int, stop: int, checkpoint: Checkpoint) -> tuple[int, Checkpoint]:
            """The middle of a long sequence will be filtered again, so its first pass does less."""
            nonlocal rerun_from
            if steps.age[start] == 0 or stop < len(steps.age) or mode == DRAW:
                rerun_from = None
                return self.run_block(steps, output, start, stop, checkpoint, mode)
            rerun_from = checkpoint
            return self.run_block(steps, output, start, stop, checkpoint, FILTER)

        for start, stop in blocks_backward(run, self.initial, steps.age):
            if rerun_from is not None:
                self.run_block(steps, output, start, stop, rerun_from, mode)
            yield slice(start, stop), age[start : stop + 1]


def _pad_system(system: System) -> PaddedSystem:
    """Lay the matrices out as the kernels read them."""
    pair_dim = system.pair_dim
    return PaddedSystem(
        n_hidden=system.n_hidden,
        transition=padded(system.transition.reshape(-1, pair_dim)),
        noise_sqrt=padded(system.noise_sqrt.reshape(-1, pair_dim)),
        noise_cov=system.noise_cov.reshape(-1, pair_dim),
        initial_mean=system.initial_mean,
        initial_sqrt=np.ascontiguousarray(system.initial_sqrt),
    )


def _make_history(state_dim: int, n_steps: int, smoothing: bool) -> FilterHistory:
    """A history with a slot for each of the steps, or for as many as its size allows."""
    n_floats = SMOOTHING_HISTORY_SIZE if smoothing else FILTERING_HISTORY_SIZE
    max_steps = max(n_floats // (state_dim + LANES), MIN_HISTORY_STEPS)
    n_slots = min(n_steps, max_steps) + 1
    return FilterHistory(
        gain_indexes=np.zeros(n_slots, np.int64),
        means=aligned_zeros(n_slots, state_dim),
        corrections=aligned_zeros(n_slots if smoothing else 0, state_dim),
    )
