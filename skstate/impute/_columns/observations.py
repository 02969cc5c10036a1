"""What a column type knows of the observed cells, in a table or in a stream."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._saving.records import saved
from ..._sequences.gaps import distances_to_data
from ..._sequences.packed import Packed
from ..._typing import Booleans, Floats


@saved("types.memory")
class Memory:
    """What a stream remembers of some columns; the arrays are as in `Observations`, for one step.

    ``sums`` is for the type's own use.
    """

    def __init__(self, n_columns: int) -> None:
        self.previous: Floats = np.full((1, n_columns), np.nan)
        self.elapsed: Floats = np.ones((1, n_columns))
        self.violated: Booleans = np.zeros((1, 1, 1), bool)
        self.sums: Floats = np.zeros((3, n_columns))

    def advance(self, values: Floats, violated: Booleans) -> None:
        """Take in the step that was just predicted."""
        missing = np.isnan(values)
        self.previous = np.where(missing, self.previous, values)
        self.elapsed = np.where(missing, self.elapsed + 1, 1.0)
        self.violated = violated


@dataclass(frozen=True)
class Observations:
    """Some columns in the caller's units. With a ``memory``, they are one step of a stream.

    The arrays are of shape (n_steps, n_columns), and NaN where the sequence has no such cell.
    """

    packed: Packed
    causal: bool
    memory: Memory | None = None

    @property
    def values(self) -> Floats:
        return self.packed.values

    @cached_property
    def elapsed(self) -> Floats:
        """The steps since the last observed cell before each step."""
        if self.memory is not None:
            return self.memory.elapsed
        back = np.roll(distances_to_data(self.packed)[0], 1, axis=0)
        back[self.packed.bounds[:-1]] = -1
        return np.where(back < 0, np.nan, back + 1.0)

    @cached_property
    def previous(self) -> Floats:
        """The value of that cell."""
        return self._shifted(-self.elapsed) if self.memory is None else self.memory.previous

    @cached_property
    def following(self) -> Floats:
        """The first observed value from each step on, which a causal pass may not know."""
        if self.causal:
            return self.values
        ahead = distances_to_data(self.packed)[1]
        return self._shifted(np.where(ahead < 0, np.nan, ahead))

    def once_seen(self, marked: Booleans) -> Booleans:
        """Spread marks over their whole sequence, or if causal over the rest of it."""
        if self.memory is not None:
            return marked | self.memory.violated
        if not marked.any():
            return marked
        starts = self.packed.bounds[:-1]
        lengths = self.packed.lengths
        if not self.causal:
            return np.repeat(np.logical_or.reduceat(marked, starts), lengths, axis=0)
        counts = np.cumsum(marked, axis=0)
        return counts > np.repeat((counts - marked)[starts], lengths, axis=0)

    def _shifted(self, offsets: Floats) -> Floats:
        rows = np.arange(len(offsets))[:, None] + np.nan_to_num(offsets).astype(np.int64)
        return np.where(np.isnan(offsets), np.nan, np.take_along_axis(self.values, rows, axis=0))
