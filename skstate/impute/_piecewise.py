"""Columns that are piecewise linear in time: set points, flags, counters and held readings.

Their errors are zero but for a few jumps. A likelihood or a log error that is summed over the
columns would be theirs alone, so they get no say in what is chosen for the whole table.
"""

import numpy as np

from .._sequences.packed import Packed
from .._typing import Booleans

#: At least this fraction of a column's second differences vanish, of at least so many. Rain and
#: the demand for spare parts stay below it, and a daily value in hourly rows is above.
MIN_STRAIGHT_FRACTION = 0.9
MIN_DIFFERENCES = 30
#: In standard units, this is rounding error.
TOLERANCE = 1e-12


def find_piecewise_columns(packed: Packed) -> Booleans:
    """From data in standard units, with its seasons. If all are so, none stands out."""
    bends = np.abs(np.diff(packed.values, 2, axis=0))[packed.age[2:] >= 2]
    n_known = np.count_nonzero(~np.isnan(bends), axis=0)
    n_straight = np.count_nonzero(bends < TOLERANCE, axis=0)
    piecewise = (n_known >= MIN_DIFFERENCES) & (n_straight >= MIN_STRAIGHT_FRACTION * n_known)
    return piecewise & ~piecewise.all()
