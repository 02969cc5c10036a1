"""Where a missing cell lies: the kind of its gap, and how deep in it. No model has a say."""

from typing import NamedTuple

import numpy as np

from .._sequences.gaps import distances_to_data
from .._sequences.packed import Packed
from .._typing import Booleans, Floats, Integers

#: Where other columns are read, the column's own readings BRIDGE the gap or leave it OPEN. An
#: OUTAGE is of whole rows, and one BEFORE a sequence's first reading is a kind of its own.
BRIDGED, OPEN, OUTAGE, BEFORE = range(4)
#: A gap between two equal readings may be a column at rest, so its evidence is kept apart.
#: ``BROAD_KIND`` has the kind that each is a case of.
LEVEL_BRIDGED, LEVEL_OUTAGE = 4, 5
BROAD_KIND = np.array([BRIDGED, OPEN, OUTAGE, BEFORE, BRIDGED, OUTAGE])
N_KINDS = len(BROAD_KIND)
#: Weights and widths are tabulated at depths of 1, 4, 16 and 64 steps, which have these names.
KNOT_NAMES = ("easiest", "easy", "hard", "hardest")
N_KNOTS = len(KNOT_NAMES)


class Distances(NamedTuple):
    """The steps to the last reading and to the next, or -1: (n_steps, n_columns + 1).

    The last column is that of any reading in the row.
    """

    back: Integers
    ahead: Integers
    #: (n_steps, n_columns): whether there are both, and they are equal.
    is_level: Booleans

    @classmethod
    def of(cls, packed: Packed) -> "Distances":
        back, ahead = distances_to_data(packed.with_values(_with_rows(packed)))
        step, column = cells = np.nonzero((back[:, :-1] > 0) & (ahead[:, :-1] > 0))
        is_level = np.zeros(packed.values.shape, bool)
        earlier = packed.values[step - back[cells], column]
        is_level[cells] = earlier == packed.values[step + ahead[cells], column]
        return cls(back, ahead, is_level)

    @classmethod
    def following(cls, back: Integers, row: Packed) -> "Distances":
        """Those of a stream's next row, from the ``back`` of its latest."""
        is_read = ~np.isnan(_with_rows(row))
        back = np.where(is_read, 0, back + (back >= 0))
        return cls(back, np.where(is_read, 0, -1), np.zeros(row.values.shape, bool))


class Places(NamedTuple):
    """Each array has an entry for each cell."""

    column: Integers
    kind: Integers
    depth: Floats

    @classmethod
    def of(cls, distances: Distances, step: Integers, column: Integers, causal: bool) -> "Places":
        """A cell that is read, through noise, lies as it would if it alone were missing."""
        back, ahead, is_level = distances
        n_others = np.count_nonzero(back[:, :-1] == 0, axis=1)[step] - (back[step, column] == 0)
        is_outage = n_others == 0
        source = np.where(is_outage, -1, column)
        before = back[step, source]
        after = np.full(len(step), -1) if causal else ahead[step, source]
        is_bridged = (before >= 0) & ((after >= 0) | causal)
        kind = np.where(is_bridged, BRIDGED, OPEN)
        kind[is_outage] = np.where(before >= 0, OUTAGE, BEFORE)[is_outage]
        if not causal:
            kind = np.where(
                is_level[step, column], np.where(is_outage, LEVEL_OUTAGE, LEVEL_BRIDGED), kind
            )
        harmonic_mean = 2.0 * before * after / np.maximum(before + after, 1)
        depth = np.where((before >= 0) & (after >= 0), harmonic_mean, np.maximum(before, after))
        return cls(column, kind, np.where(depth < 0, np.inf, np.maximum(depth, 1)))

    @property
    def position(self) -> Floats:
        """Along the knots."""
        return np.minimum(np.log2(self.depth) / 2, N_KNOTS - 1)

    @property
    def entry(self) -> tuple[Integers, Integers, Integers]:
        """The nearest in a table of shape (n_columns, N_KINDS, N_KNOTS, ...)."""
        return self.column, self.kind, (self.position + 0.5).astype(np.int64)

    def interpolate(self, table: Floats) -> Floats:
        """Such a table at each cell."""
        position = self.position
        below = np.minimum(position.astype(np.int64), N_KNOTS - 2)
        fraction = (position - below).reshape(-1, *[1] * (table.ndim - 3))
        lower = table[self.column, self.kind, below]
        return lower + fraction * (table[self.column, self.kind, below + 1] - lower)


def filtered_rows(packed: Packed, causal: bool) -> Booleans:
    """Those that no later row informs."""
    if causal:
        return np.ones(len(packed), bool)
    n_read = np.cumsum(packed.observed.any(axis=1))
    return n_read == np.repeat(n_read[packed.bounds[1:] - 1], packed.lengths)


def groupings(n_columns: int) -> tuple[list[Integers], list[Integers]]:
    """Ever finer partitions of such a table: those by kind and knot, and those by column too."""
    column, kind, knot = np.indices((n_columns, N_KINDS, N_KNOTS))
    own = column * N_KINDS + kind
    return [kind, kind * N_KNOTS + knot], [own, own * N_KNOTS + knot]


def _with_rows(packed: Packed) -> Floats:
    return np.column_stack([packed.values, np.where(packed.observed.any(axis=1), 0.0, np.nan)])
