"""Which gaps ``transform`` fills, under ``max_gap`` and ``limit_area``.

A causal fill knows only how long a gap has lasted so far, and takes it that the gap will end.
"""

import numpy as np

from ..._sequences.gaps import distances_to_data, gap_lengths
from ..._sequences.packed import Packed
from ..._typing import Booleans


def cells_to_fill(
    packed: Packed, max_gap: int | None, limit_area: str | None, causal: bool
) -> Booleans:
    """The missing cells that both limits allow."""
    cells = ~packed.observed
    if max_gap is None and limit_area is None:
        return cells
    back, ahead = distances_to_data(packed)
    if max_gap is not None:
        so_far = np.where(back < 0, packed.age[:, None] + 1, back)
        cells &= (so_far if causal else gap_lengths(cells, packed.bounds)) <= max_gap
    if limit_area is not None:
        is_inside = (back >= 0) & ((ahead >= 0) | causal)
        cells &= is_inside if limit_area == "inside" else ~is_inside
    return cells
