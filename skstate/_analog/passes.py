"""Run the recursions over any amount of data in bounded memory.

The filtered laws are made a block at a time. A backward pass keeps only the law that opens each
block, and makes the block again when it gets there.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._runtime.checkpoints import blocks_backward
from .._runtime.memory import check_memory
from .._runtime.progress import progress_bar
from .._sequences.packed import Packed
from .._typing import Floats, Integers
from .backward import smooth_block, trace_block
from .emission import Emission
from .exact import forward_exact
from .forward import Laws, Steps, forward, make_scratch
from .graph import Graph
from .pruning import Pruning

#: The entries of a block when laws are pruned: 100 MB.
BLOCK_ENTRIES = 2**23
#: A chain that forgets quickly is smoothed in blocks of so many steps, each given so many more.
SHORT_BLOCK, LOOKAHEAD = 10_000, 500


class Chain(NamedTuple):
    """An analog HMM, whose initial law is uniform, and how its laws are pruned."""

    graph: Graph
    emission: Emission
    pruning: Pruning

    @property
    def exact(self) -> bool:
        return self.pruning.tolerance == 0 and self.pruning.limit == len(self.graph.targets)


class Block(NamedTuple):
    """The laws of steps ``start`` to ``stop``, in slots 1 on. The next block overwrites them."""

    start: int
    stop: int
    laws: Laws


class Checkpoint(NamedTuple):
    """All that the filter needs to go on from a step."""

    states: Integers
    weights: Floats
    memory: Floats


Law = tuple[Integers, Floats]
OPENING = Checkpoint(np.empty(0, np.uint32), np.empty(0), np.zeros(1))
NO_EXCLUDED_STATES = np.empty((0, 2), np.int64)


class Filter:
    """The buffers of the forward recursion, with room for at least ``depth`` laws."""

    def __init__(self, chain: Chain, depth: int, best_path: bool = False) -> None:
        self.chain, self.best_path = chain, best_path
        entries = (depth + 1) * chain.pruning.limit
        slots = min(entries, 2**16) + 3
        self.laws = Laws(
            np.zeros(slots, np.int64),
            np.zeros(slots, np.int64),
            np.empty(entries, np.uint32),
            np.empty(entries),
            np.zeros(slots),
        )
        self.scratch = make_scratch(len(chain.graph.targets))

    def run(
        self, steps: Steps, start: int, stop: int, before: Checkpoint, log_density: Floats
    ) -> tuple[Block, Checkpoint]:
        laws, size, memory = self.laws, len(before.states), before.memory.copy()
        laws.states[:size], laws.weights[:size], laws.stops[0] = before.states, before.weights, size
        graph, emission, pruning = self.chain
        task, buffers = (steps, start, stop, self.best_path), (self.scratch, laws, log_density)
        if self.chain.exact:
            stop = forward_exact(graph, emission, *task, *buffers)
        else:
            stop = forward(graph, emission, pruning, *task, memory, *buffers)
        last = slice(laws.starts[stop - start], laws.stops[stop - start])
        after = Checkpoint(laws.states[last].copy(), laws.weights[last].copy(), memory)
        return Block(start, stop, laws), after


class Passes:
    """Inference on packed sequences. ``log_density`` is complete once any pass has run."""

    def __init__(
        self,
        chain: Chain,
        packed: Packed,
        excluded_states: Integers = NO_EXCLUDED_STATES,
        forgetful: bool = False,
    ) -> None:
        self.chain, self.forgetful = chain, forgetful
        self.steps = Steps(np.ascontiguousarray(packed.values), packed.age, excluded_states)
        self.log_density = np.zeros(len(packed))
        self._age = np.append(self.steps.age, 0)
        self._longest = int(packed.lengths.max())

    def blocks(self, causal: bool) -> Iterator[Block]:
        if causal:
            return self.filtered()
        return self._smoothed_nearby() if self.forgetful and self._sees_ahead() else self.smoothed()

    def _sees_ahead(self) -> bool:
        """Across a long gap a chain may remember its phase, so every column must be seen there."""
        for start in range(SHORT_BLOCK, len(self.log_density), SHORT_BLOCK):
            seen = ~np.isnan(self.steps.rows[start : start + LOOKAHEAD])
            if self._age[start : start + LOOKAHEAD + 1].all() and seen.mean(axis=0).min() < 0.2:
                return False
        return True

    def filtered(self) -> Iterator[Block]:
        room = self.chain.pruning.limit
        engine, start, before = Filter(self.chain, max(4, 2**18 // room)), 0, OPENING
        with progress_bar("filter", len(self.log_density)) as advance:
            while start < len(self.log_density):
                block, before = engine.run(
                    self.steps, start, len(self.log_density), before, self.log_density
                )
                yield block
                advance(block.stop - start)
                start = block.stop

    def smoothed(self) -> Iterator[Block]:
        """The blocks of each sequence come last first."""
        later = OPENING[:2]
        for block in self._reversed(best_path=False):
            later = self._smooth(block, later)
            yield block

    def _smoothed_nearby(self) -> Iterator[Block]:
        """Ignore rows more than `LOOKAHEAD` steps after a block, which spares a second pass."""
        end, start, before = len(self.log_density), 0, OPENING
        engine, scout = (
            Filter(self.chain, min(SHORT_BLOCK, end)),
            Filter(self.chain, min(LOOKAHEAD, end)),
        )
        with progress_bar("smoother", end) as advance:
            while start < end:
                block, before = engine.run(
                    self.steps, start, min(start + SHORT_BLOCK, end), before, self.log_density
                )
                later, start = OPENING[:2], block.stop
                if self._age[start]:
                    ahead = scout.run(
                        self.steps, start, min(start + LOOKAHEAD, end), before, self.log_density
                    )[0]
                    later = self._smooth(ahead, None)
                    engine.laws.escapes[block.stop - block.start + 1] = scout.laws.escapes[1]
                self._smooth(block, later)
                yield block
                advance(block.stop - block.start)

    def _smooth(self, block: Block, later: Law | None) -> Law:
        """From the smoothed law after the block, or None to end there, to its first step's."""
        laws, age = block.laws, self._age[block.start : block.stop + 1].copy()
        age[-1] *= later is not None
        smooth_block(
            self.chain.graph, self.chain.pruning.stride, age, laws, *(later or OPENING[:2])
        )
        first = slice(laws.starts[1], laws.stops[1])
        return laws.states[first].copy(), laws.weights[first].copy()

    def paths(self, n_paths: int, rng: np.random.Generator | None) -> Integers:
        """States of shape (steps, paths): posterior draws, or without ``rng`` the Viterbi path."""
        paths = np.zeros((len(self._age), n_paths), np.int64)
        graph, stride, best_path = self.chain.graph, self.chain.pruning.stride, rng is None
        rng = rng or np.random.default_rng(0)
        for block in self._reversed(best_path):
            span = slice(block.start, block.stop + 1)
            trace_block(graph, stride, self._age[span], block.laws, best_path, rng, paths[span])
        return paths[:-1]

    def _reversed(self, best_path: bool) -> Iterator[Block]:
        engine = Filter(self.chain, self._depth(), best_path)

        def run(start: int, stop: int, before: Checkpoint) -> tuple[int, Checkpoint]:
            block, after = engine.run(self.steps, start, stop, before, self.log_density)
            return block.stop, after

        escape = 0.0
        for start, stop in blocks_backward(run, OPENING, self.steps.age):
            engine.laws.escapes[stop - start + 1] = escape  # that of the step after the block
            yield Block(start, stop, engine.laws)
            escape = engine.laws.escapes[1]

    def _depth(self) -> int:
        """Laws per block. The square root of the length balances blocks and checkpoints."""
        room = self.chain.pruning.limit
        depth = int(np.sqrt(self._longest)) + 1
        check_memory(
            24.0 * depth * room,
            f"Smoothing {self._longest:,} steps with {room:,} states each",
            "Set max_states to 'auto' or to a smaller number.",
        )
        roomy = (2**16 if self.chain.exact else BLOCK_ENTRIES) // room
        return min(max(depth, roomy), len(self.log_density))
