"""A linear spline in the difficulty of a gap, on which stacking and calibration both vary.

The difficulty of a cell is the log of the reference model's variance there.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._saving.records import saved
from .._typing import Booleans, Floats, Integers
from ._base_models import Cells

#: The knots, evenly spaced from the easiest cells of validation to the hardest.
KNOT_NAMES = ("easiest", "easy", "hard", "hardest")
N_KNOTS = len(KNOT_NAMES)
#: A column's own errors count as much as all the columns' once it has this many gaps at a knot.
POOLING = 12.0
#: The fraction by which errors are expected to be larger on later data than in validation.
DRIFT = 0.08


@saved("impute.spline")
@dataclass(frozen=True)
class DifficultySpline:
    """``ends`` has the difficulty of each column's first and last knot: (n_columns, 2)."""

    ends: Floats

    @classmethod
    def default(cls, n_columns: int) -> "DifficultySpline":
        """From nearly certain up to a standardised column's whole variance."""
        return cls(np.tile([-10.0, 0.0], (n_columns, 1)))

    @classmethod
    def learn(cls, cells: Cells, by_column: Sequence[Integers]) -> "DifficultySpline":
        """Span the central 96% of each column's cells, or of all if it has five at most."""
        difficulty = np.log(cells.variance)
        samples = (difficulty[own] if len(own) > 5 else difficulty for own in by_column)
        ends = np.array([np.quantile(sample, [0.02, 0.98]) for sample in samples])
        return cls(ends + np.array([0, 1e-6]))

    def basis(self, cells: Cells) -> Floats:
        """Of shape (n_cells, N_KNOTS). Each row sums to 1."""
        return np.maximum(1 - np.abs(self._position(cells)[:, None] - np.arange(N_KNOTS)), 0)

    def evaluate(self, table: Floats, cells: Cells) -> Floats:
        """Interpolate a ``table`` of shape (n_columns, N_KNOTS, ...) at each cell."""
        position = self._position(cells)
        below = np.minimum(position.astype(np.int64), N_KNOTS - 2)
        fraction = (position - below).reshape(-1, *[1] * (table.ndim - 2))
        lower = table[cells.column, below]
        upper = table[cells.column, below + 1]
        return (1 - fraction) * lower + fraction * upper

    def _position(self, cells: Cells) -> Floats:
        first, last = self.ends[cells.column].T
        return np.clip((np.log(cells.variance) - first) / (last - first), 0, 1) * (N_KNOTS - 1)


class GradedCells(NamedTuple):
    """Validation cells with their ``truth``, placed on a spline."""

    cells: Cells
    truth: Floats
    spline: DifficultySpline
    basis: Floats
    #: For each column, the numbers of its cells.
    by_column: Sequence[Integers]
    #: (n_columns, N_KNOTS): the effective sample size, since the cells of one gap err together.
    n_gaps: Floats
    #: The same, if a cell that validation hid in several copies counts only once.
    n_distinct_gaps: Floats
    #: (n_columns,): which are mostly missing, and so cannot be expected to err like the others.
    sparse: Booleans

    @classmethod
    def of(
        cls, cells: Cells, truth: Floats, gap_length: Integers, origin: Integers, sparse: Booleans
    ) -> "GradedCells":
        """Each cell is in a gap of ``gap_length``, and in a copy of the step ``origin``."""
        n_columns = len(sparse)
        by_column = [np.flatnonzero(cells.column == column) for column in range(n_columns)]
        spline = DifficultySpline.learn(cells, by_column)
        basis = spline.basis(cells)
        part_of_gap = 1 / np.maximum(gap_length, 1)
        n_gaps = np.array([part_of_gap[own] @ basis[own] for own in by_column])
        original = origin * n_columns + cells.column
        n_copies = np.column_stack([np.bincount(original, weight)[original] for weight in basis.T])
        once = basis / np.maximum(n_copies, 1)
        n_distinct_gaps = np.array([part_of_gap[own] @ once[own] for own in by_column])
        return cls(cells, truth, spline, basis, by_column, n_gaps, n_distinct_gaps, sparse)
