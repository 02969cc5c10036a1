"""Filter, smooth and draw over any amount of data, in bounded memory."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from .._runtime.checkpoints import blocks_backward
from .._runtime.compilation import as_tuple, inplace_kernel
from .._runtime.memory import check_memory
from .._runtime.progress import progress_bar
from .._runtime.simd import LANES, aligned_zeros, padded
from .._typing import Floats, Integers
from . import _small
from ._backward import Sums, draw_block, smooth_means, smooth_spreads
from ._factor import DRAW, FILTER, SMOOTH, Operands, Scratch
from ._forward import CURRENT, Output, Track, forward
from ._gains import CARRIED, N_FACTS, OBSERVED, ROW, UNKNOWN, Gains
from ._system import Steps, System

#: Floats in a pool of gains. Gains that converge need few, so the smoother starts with the least.
#: It takes up to the most if that spares it a second pass; otherwise a block should stay in cache.
FIRST_POOL, BLOCK_POOL, WHOLE_POOL = 2**16, 2**20, 2**24


def step_cost(n_state: int) -> float:
    """Roughly, the nanoseconds that smoothing takes for a step, where some cells are missing."""
    return 100 + 20 * n_state + n_state**3 / 8


class Checkpoint(NamedTuple):
    """The law of the state: its mean, and a square root of the covariance of the unknown cells."""

    mean: Floats
    cells: Integers
    root: Floats


class Engine:
    """The buffers for blocks of at most ``n_steps``."""

    def __init__(self, system: System, n_steps: int, smoothing: bool) -> None:
        n_state, n_pair = system.transition.shape[1:]
        self.smoothing = smoothing
        self.operands = Operands(
            system.n_hidden,
            padded(system.transition.reshape(-1, n_pair)),
            padded(system.noise_root.reshape(-1, n_pair)),
            (system.noise_root.transpose(0, 2, 1) @ system.noise_root).reshape(-1, n_pair),
            system.initial_mean,
            np.ascontiguousarray(system.initial_root),
        )
        height = n_state + max(n_pair, len(system.initial_root)) + n_state + 4
        width = -(-2 * n_state // LANES) * LANES
        self.most_rows = height * (n_steps + 2)
        least = height * max(int(n_steps**0.5) * smoothing, 8)
        self.block_rows = min(max(BLOCK_POOL // width, least), self.most_rows)
        check_memory(
            8.0 * width * (self.block_rows + 8 * height),
            f"Filtering a state of {n_state:,} numbers over {n_steps:,} steps",
            "Lower n_components or n_lags, or use fewer columns.",
        )
        self._make_pool(min(max(FIRST_POOL // width, 8 * height), self.block_rows))
        self.may_grow = True
        n_slots = min(n_steps, max((2**23 if smoothing else 2**16) // (n_state + LANES), 64)) + 1
        self.track = Track(
            np.zeros(n_slots, np.int64),
            aligned_zeros(n_slots, n_state),
            aligned_zeros(n_slots * smoothing, n_state),
        )
        self.scratch = cast(
            Scratch, tuple(aligned_zeros(height, max(width + 2 * LANES, height)) for _ in range(5))
        )
        self.cursor = np.zeros(4, np.int64)
        self.opening = Checkpoint(np.zeros(n_state), np.empty(0, np.int32), np.empty((0, 0)))
        self.resume(self.opening)

    def _make_pool(self, n_rows: int) -> None:
        n_state, n_pair = len(self.operands.initial_mean), self.operands.noise_cov.shape[1]
        n_gains = n_rows // n_pair + 2
        self.gains = Gains(
            aligned_zeros(n_rows, 2 * n_state),
            np.zeros((n_gains, N_FACTS), np.int64),
            np.zeros((n_gains, n_state), np.int32),
            np.zeros(n_gains),
        )

    def _grow(self, share: float) -> None:
        """Enlarge a pool that lasted for that share of the steps."""
        n_rows, width = self.gains.pool.shape
        whole = min(int(1.1 * n_rows / share), self.most_rows)
        fits = self.smoothing and whole * width <= WHOLE_POOL
        self._make_pool(max(whole, n_rows) if fits else self.block_rows)

    def resume(self, checkpoint: Checkpoint) -> None:
        """Empty the pool, and stand just after the step of the checkpoint."""
        size = len(checkpoint.cells)
        self.gains.facts[:2] = 0
        self.gains.facts[CARRIED, UNKNOWN] = size
        self.gains.cells[CARRIED, :size] = checkpoint.cells
        self.gains.pool[:size, :size] = checkpoint.root
        self.track.means[0, : len(checkpoint.mean)] = checkpoint.mean
        self.cursor[:] = 2, size, CARRIED, 0

    def checkpoint(self, slot: int) -> Checkpoint:
        pool, facts, cells, _ = self.gains
        gain = self.cursor[CURRENT]
        span = slice(facts[gain, OBSERVED], facts[gain, OBSERVED] + facts[gain, UNKNOWN])
        mean = self.track.means[slot, : len(self.opening.mean)]
        return Checkpoint(
            mean.copy(), cells[gain, span].copy(), pool[facts[gain, ROW] :][span, span].copy()
        )

    def prepare(
        self, steps: Steps, start: int, stop: int, output: Output, purpose: int
    ) -> Callable[[], int]:
        """A call of the kernel, which holds until the pool is made anew."""
        operands, gains, track = map(as_tuple, (self.operands, self.gains, self.track))
        task = as_tuple(steps), start, stop, self.smoothing, purpose
        return partial(
            forward, operands, *task, gains, self.cursor, track, self.scratch, as_tuple(output)
        )

    def run(
        self,
        steps: Steps,
        output: Output,
        start: int,
        stop: int,
        before: Checkpoint,
        purpose: int = FILTER,
    ) -> tuple[int, Checkpoint]:
        self.resume(before)
        reached, room = (
            self.prepare(steps, start, stop, output, purpose)(),
            len(self.track.gain) - 1,
        )
        grows, self.may_grow = self.may_grow and reached < min(stop, start + room), False
        if grows:
            self._grow((reached - start) / min(stop - start, room))
            return self.run(steps, output, start, stop, before, purpose)
        return reached, self.checkpoint(reached - start)

    def filter(self, steps: Steps, output: Output, before: Checkpoint) -> Checkpoint:
        start = 0
        with progress_bar("filter", len(steps.age)) as advance:
            while start < len(steps.age):
                stop, before = self.run(steps, output, start, len(steps.age), before)
                advance(stop - start)
                start = stop
        return before

    def backward(
        self, steps: Steps, output: Output, purpose: int
    ) -> Iterator[tuple[slice, Integers]]:
        """Each block in turn, with the ages of its steps and of the one after."""
        age = np.append(steps.age, 0)
        narrow: list[Checkpoint] = []

        def run(start: int, stop: int, before: Checkpoint) -> tuple[int, Checkpoint]:
            # The middle of a long sequence will be filtered again, so the first pass does less.
            wide = steps.age[start] == 0 or stop < len(steps.age) or purpose == DRAW
            narrow[:] = [] if wide else [before]
            return self.run(steps, output, start, stop, before, purpose if wide else FILTER)

        for start, stop in blocks_backward(run, self.opening, steps.age):
            if narrow:
                self.run(steps, output, start, stop, narrow[0], purpose)
            yield slice(start, stop), age[start : stop + 1]


def make_output(
    n_steps: int, width: int = 0, spread: str | None = None, n_innovations: int = 0
) -> Output:
    """Room for the first ``width`` cells; ``spread`` is "variance", "covariance" or None."""
    return Output(
        np.empty((n_steps if width else 0, width)),
        np.zeros((n_steps if spread else 0, width if spread == "covariance" else 1, width)),
        np.empty(n_steps),
        np.full((n_steps if n_innovations else 0, n_innovations), np.nan),
    )


def make_sums(n_bins: int, n_state: int) -> Sums:
    return Sums(*(np.zeros((n_bins, n_state, n_state)) for _ in range(3)))


def run_filter(system: System, steps: Steps, output: Output) -> Output:
    engine = Engine(system, len(steps.age), smoothing=False)
    engine.filter(steps, output, engine.opening)
    return output


def run_smoother(system: System, steps: Steps, output: Output, sums: Sums | None = None) -> Output:
    """Bin 0 of ``sums.previous`` collects the last steps, which precede nothing."""
    sums = sums or make_sums(0, 0)
    if _small.suits(system, steps) and _small.smooth(system, steps, output, sums):
        return output
    engine = Engine(system, len(steps.age), smoothing=True)
    track, scratch = engine.track, engine.scratch
    mean, covariance = aligned_zeros(*scratch[0].shape), aligned_zeros(*scratch[0].shape)
    for span, age in engine.backward(steps, output, SMOOTH):
        smooth_means(engine.gains, track, age, mean, scratch[0], output.mean[span])
        if len(output.covariance) or len(sums.current):
            smooth_spreads(
                engine.gains, track.gain, age, covariance, scratch, output.covariance[span], sums
            )
    return output


def draw_paths(
    system: System, steps: Steps, n_draws: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Hidden paths given the data, of shape (steps, draws, hidden), and the rows' log densities."""
    engine, output = Engine(system, len(steps.age), smoothing=True), make_output(len(steps.age))
    draws = np.empty((len(steps.age), n_draws, system.n_hidden))
    white = np.zeros((n_draws, len(system.initial_mean)))
    for span, age in engine.backward(steps, output, DRAW):
        draw_block(engine.gains, engine.track, age, rng, white, draws[span])
    return draws, output.log_density


def simulate(system: System, drift: Floats, n_steps: int, rng: np.random.Generator) -> Floats:
    """The pairs of one sequence. ``drift`` is that of its ``Steps``."""
    n_pair = system.transition.shape[2]
    white = rng.standard_normal((n_steps, 1, n_pair))
    pairs = (white @ system.noise_root[:n_steps])[:, 0] + drift[:, :n_pair]
    state = (
        system.initial_mean + rng.standard_normal(len(system.initial_root)) @ system.initial_root
    )
    if len(drift) == n_steps:
        state[:n_pair] += drift[0, :n_pair]
    _propagate(system.transition, system.n_hidden, state, pairs)
    return pairs


@inplace_kernel
def _propagate(transition: Floats, n_hidden: int, state: Floats, pairs: Floats) -> None:
    n_pair = pairs.shape[1]
    for t in range(len(pairs)):
        for i in range(len(state) if t else 0):
            for j in range(n_pair):
                pairs[t, j] += state[i] * transition[min(t, len(transition) - 1), i, j]
        for i in range(len(state) - 1 if t else 0, n_pair - 1, -1):
            state[i] = state[i - n_pair + n_hidden]
        for j in range(n_pair):
            if t:
                state[j] = pairs[t, j]
            else:
                pairs[t, j] = state[j]
