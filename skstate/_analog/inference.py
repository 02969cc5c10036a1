"""The forward-backward algorithm with checkpoints, for any amount of data in bounded memory.

The filtered distributions are made a block at a time. A backward pass keeps only a checkpoint at
the start of each block, and filters the block again when it gets there.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._runtime.checkpoints import blocks_backward
from .._runtime.memory import check_memory
from .._runtime.progress import progress_bar
from .._saving.records import saved
from .._sequences.packed import Packed
from .._typing import Floats, Integers
from .backward import backtrack_block, smooth_block
from .buffers import (
    NO_EXCLUDED_STATES,
    Distributions,
    Observations,
    make_distributions,
    make_scratch,
)
from .emission import Emission
from .exact_forward import forward_exact
from .graph import TransitionGraph
from .pruned_forward import forward_pruned
from .pruning import Pruning

#: The entries of a block, at 12 bytes each: for a pruned smoother (100 MB), for an exact one, and
#: for a filter.
BLOCK_ENTRIES = 2**23
EXACT_BLOCK_ENTRIES = 2**16
FILTER_BLOCK_ENTRIES = 2**18

#: The fixed-lag smoother takes blocks of so many steps, each with so many more for context.
FIXED_LAG_BLOCK = 10_000
LOOKAHEAD = 500
#: It needs every feature to be observed in at least this fraction of each lookahead.
MIN_LOOKAHEAD_OBSERVED = 0.2


@saved("analog.hmm")
class AnalogHMM(NamedTuple):
    """An HMM whose initial distribution is uniform, and how its distributions are pruned."""

    graph: TransitionGraph
    emission: Emission
    pruning: Pruning

    @property
    def exact(self) -> bool:
        """Whether nothing is ever pruned."""
        return self.pruning.tolerance == 0 and self.pruning.max_states == len(self.graph.targets)


class Block(NamedTuple):
    """The distributions of steps ``start`` to ``stop``. The next block overwrites them."""

    start: int
    stop: int
    distributions: Distributions


@saved("analog.checkpoint")
class Checkpoint(NamedTuple):
    """All that the filter needs to go on from a step."""

    #: (n_kept,) each: the step's filtered distribution.
    states: Integers
    probabilities: Floats
    #: (1,): see `forward_pruned`.
    baseline: Floats


#: Some states and their probabilities.
SparseDistribution = tuple[Integers, Floats]

INITIAL_CHECKPOINT = Checkpoint(np.empty(0, np.uint32), np.empty(0), np.zeros(1))
#: Stands for the distribution after the end of a sequence, which is never read.
_NO_DISTRIBUTION: SparseDistribution = INITIAL_CHECKPOINT[:2]


def _copy_slot(distributions: Distributions, slot: int) -> SparseDistribution:
    """One step's distribution, safe from the next block."""
    span = slice(distributions.starts[slot], distributions.stops[slot])
    return distributions.states[span].copy(), distributions.probabilities[span].copy()


class BlockFilter:
    """The forward recursion, with buffers for at least ``n_steps`` steps at a time.

    Blocks are longer where pruning leaves fewer than ``max_states`` states.
    """

    def __init__(self, hmm: AnalogHMM, n_steps: int, viterbi: bool = False) -> None:
        self.hmm = hmm
        self.viterbi = viterbi
        self.distributions = make_distributions((n_steps + 1) * hmm.pruning.max_states)
        self.scratch = make_scratch(len(hmm.graph.targets))

    def run(
        self,
        observations: Observations,
        start: int,
        stop: int,
        checkpoint: Checkpoint,
        log_density: Floats,
    ) -> tuple[Block, Checkpoint]:
        """Filter until ``stop``, or until the buffers are full, and fill in ``log_density``."""
        filtered = self.distributions
        n_kept = len(checkpoint.states)
        filtered.states[:n_kept] = checkpoint.states
        filtered.probabilities[:n_kept] = checkpoint.probabilities
        filtered.stops[0] = n_kept
        baseline = checkpoint.baseline.copy()

        graph, emission, pruning = self.hmm
        task = observations, start, stop, self.viterbi
        buffers = self.scratch, filtered, log_density
        if self.hmm.exact:
            stop = forward_exact(graph, emission, *task, *buffers)
        else:
            stop = forward_pruned(graph, emission, pruning, *task, baseline, *buffers)
        states, probabilities = _copy_slot(filtered, stop - start)
        return Block(start, stop, filtered), Checkpoint(states, probabilities, baseline)


class ForwardBackward:
    """Inference on packed sequences.

    ``log_density``, of shape (n_steps,), is that of each row given the earlier ones. It is complete
    once any pass has run. ``fixed_lag`` allows the fixed-lag smoother, for a chain that mixes fast.
    """

    def __init__(
        self,
        hmm: AnalogHMM,
        packed: Packed,
        excluded_states: Integers = NO_EXCLUDED_STATES,
        fixed_lag: bool = False,
    ) -> None:
        self.hmm = hmm
        self.fixed_lag = fixed_lag
        self.n_steps = len(packed)
        rows = np.ascontiguousarray(packed.values)
        self.observations = Observations(rows, packed.age, excluded_states)
        self.log_density = np.zeros(self.n_steps)
        self._age = np.append(self.observations.age, 0)  # as if another sequence followed
        self._max_length = int(packed.lengths.max())

    def blocks(self, causal: bool) -> Iterator[Block]:
        """The filtered distributions if ``causal``, and otherwise the smoothed ones."""
        if causal:
            return self.filtered()
        if self.fixed_lag and self._lookaheads_are_observed():
            return self._smoothed_fixed_lag()
        return self.smoothed()

    def filtered(self) -> Iterator[Block]:
        """The blocks come in order."""
        block_length = max(4, FILTER_BLOCK_ENTRIES // self.hmm.pruning.max_states)
        block_filter = BlockFilter(self.hmm, block_length)
        checkpoint = INITIAL_CHECKPOINT
        start = 0
        with progress_bar("filter", self.n_steps) as advance:
            while start < self.n_steps:
                block, checkpoint = self._run(block_filter, start, self.n_steps, checkpoint)
                yield block
                advance(block.stop - start)
                start = block.stop

    def smoothed(self) -> Iterator[Block]:
        """The blocks of each sequence come last first."""
        following = _NO_DISTRIBUTION
        for block in self._filtered_backward(viterbi=False):
            following = self._smooth(block, following)
            yield block

    def sample_paths(self, n_paths: int, rng: np.random.Generator) -> Integers:
        """Posterior draws of the states, of shape (n_steps, n_paths)."""
        return self._backtrack(n_paths, rng, viterbi=False)

    def viterbi_path(self) -> Integers:
        """The likeliest sequence of states. ``log_density`` is left as it was."""
        log_density = self.log_density.copy()
        unused_rng = np.random.default_rng(0)
        paths = self._backtrack(1, unused_rng, viterbi=True)
        self.log_density = log_density
        return paths[:, 0]

    def _run(
        self, block_filter: BlockFilter, start: int, stop: int, checkpoint: Checkpoint
    ) -> tuple[Block, Checkpoint]:
        """Filter one block, which ends no later than the data."""
        stop = min(stop, self.n_steps)
        return block_filter.run(self.observations, start, stop, checkpoint, self.log_density)

    def _lookaheads_are_observed(self) -> bool:
        """Across a long gap a chain may remember its phase, so every feature must be seen there."""
        for start in range(FIXED_LAG_BLOCK, self.n_steps, FIXED_LAG_BLOCK):
            observed = ~np.isnan(self.observations.rows[start : start + LOOKAHEAD])
            within_sequence = self._age[start : start + LOOKAHEAD + 1].all()
            if within_sequence and observed.mean(axis=0).min() < MIN_LOOKAHEAD_OBSERVED:
                return False
        return True

    def _smoothed_fixed_lag(self) -> Iterator[Block]:
        """Ignore rows more than `LOOKAHEAD` steps after a block, which spares a second pass."""
        block_filter = BlockFilter(self.hmm, min(FIXED_LAG_BLOCK, self.n_steps))
        lookahead_filter = BlockFilter(self.hmm, min(LOOKAHEAD, self.n_steps))
        checkpoint = INITIAL_CHECKPOINT
        start = 0
        with progress_bar("smoother", self.n_steps) as advance:
            while start < self.n_steps:
                stop = start + FIXED_LAG_BLOCK
                block, checkpoint = self._run(block_filter, start, stop, checkpoint)
                stop = block.stop
                following = _NO_DISTRIBUTION
                if self._age[stop]:
                    lookahead, _ = self._run(lookahead_filter, stop, stop + LOOKAHEAD, checkpoint)
                    following = self._smooth(lookahead, None)
                    recovery_mass = lookahead.distributions.recovery_mass[1]
                    block.distributions.recovery_mass[stop - start + 1] = recovery_mass
                self._smooth(block, following)
                yield block
                advance(stop - start)
                start = stop

    def _smooth(self, block: Block, following: SparseDistribution | None) -> SparseDistribution:
        """Smooth a block in place, and return the distribution of its first step.

        ``following`` is that of the step after the block, or None to end the sequence there.
        """
        age = self._age[block.start : block.stop + 1].copy()
        if following is None:
            age[-1] = 0
            following = _NO_DISTRIBUTION
        smooth_block(self.hmm.graph, self.hmm.pruning.stride, age, block.distributions, *following)
        return _copy_slot(block.distributions, 1)

    def _backtrack(self, n_paths: int, rng: np.random.Generator, viterbi: bool) -> Integers:
        """Choose the states of each path from the last step back."""
        graph, _, pruning = self.hmm
        paths = np.zeros((self.n_steps + 1, n_paths), np.int64)
        for start, stop, filtered in self._filtered_backward(viterbi):
            span = slice(start, stop + 1)
            age = self._age[span]
            backtrack_block(graph, pruning.stride, age, filtered, viterbi, rng, paths[span])
        return paths[:-1]

    def _filtered_backward(self, viterbi: bool) -> Iterator[Block]:
        """Filtered blocks, those of each sequence last first."""
        block_filter = BlockFilter(self.hmm, self._block_length(), viterbi)
        filtered = block_filter.distributions

        def run(start: int, stop: int, checkpoint: Checkpoint) -> tuple[int, Checkpoint]:
            block, checkpoint = self._run(block_filter, start, stop, checkpoint)
            return block.stop, checkpoint

        following_recovery_mass = 0.0
        for start, stop in blocks_backward(run, INITIAL_CHECKPOINT, self.observations.age):
            filtered.recovery_mass[stop - start + 1] = following_recovery_mass
            yield Block(start, stop, filtered)
            following_recovery_mass = filtered.recovery_mass[1]

    def _block_length(self) -> int:
        """At least the square root of the length, which balances blocks and checkpoints."""
        max_states = self.hmm.pruning.max_states
        balanced = int(np.sqrt(self._max_length)) + 1
        check_memory(
            24.0 * balanced * max_states,
            f"Smoothing {self._max_length:,} steps with {max_states:,} states each",
            "Set max_states to 'auto' or to a smaller number.",
        )
        n_entries = EXACT_BLOCK_ENTRIES if self.hmm.exact else BLOCK_ENTRIES
        return min(max(balanced, n_entries // max_states), self.n_steps)
