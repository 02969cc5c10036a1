"""Cut a long sequence into overlapping pieces, which bound the memory and can run at once."""

import numpy as np

from .._runtime.shards import Piece, make_pieces
from .._sequences.packed import Packed

#: A piece is at least so many times as long as each of its margins.
PIECE_MARGINS = 12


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
