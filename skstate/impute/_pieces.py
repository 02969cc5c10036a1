"""Cut a long sequence into overlapping pieces, which bound the memory and can run at once."""

import numpy as np

from .._runtime.shards import Piece, make_pieces
from .._sequences.packed import Packed
from ._base_models import BaseModels, SimilarCycles
from ._base_models.cycles import MAX_NEIGHBOURS
from ._network import NetworkCorrection

#: The slowest running mean keeps 0.99 of its past at each value, which in so many leaves 1e-9.
RUNNING_MEAN_MEMORY = 2000
#: The linear smoother forgets within so many times its longest lag.
MEMORY_LAGS = 20
#: The network's mean of a phase keeps 0.75 of its past at each cycle, which in so many leaves 1e-3.
MEMORY_CYCLES = 24
#: A piece is at least so many times as long as each of its margins.
PIECE_MARGINS = 12


def memory_of(base: BaseModels) -> int:
    """The observed steps beyond which a row no longer matters to a fill."""
    memories = [RUNNING_MEAN_MEMORY, MEMORY_LAGS * base.linear.process.lags[-1]]
    if network := base.find(NetworkCorrection):
        memories.append(MEMORY_CYCLES * network.features.context.periods.max(initial=0))
    if cycles := base.find(SimilarCycles):
        memories.append((MAX_NEIGHBOURS + 2) * cycles.period + RUNNING_MEAN_MEMORY)
    return int(max(memories))


def cut_into_pieces(packed: Packed, memory: int) -> list[Piece]:
    """A cut needs half of each column's cells on either side, since a gap is never forgotten."""
    margin = 2 * memory
    n_steps = len(packed)
    n_pieces = max(n_steps // (PIECE_MARGINS * margin) // 2 * 2, 1)

    def is_observed(start: int) -> bool:
        return bool(np.isnan(packed.values[start : start + margin]).mean(axis=0).max() <= 0.5)

    cuts = [number * n_steps // n_pieces for number in range(1, n_pieces)]
    cuts = [cut for cut in cuts if is_observed(cut - margin) and is_observed(cut)]
    return make_pieces(cuts, n_steps, margin)
