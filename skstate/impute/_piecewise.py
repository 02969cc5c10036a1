"""Columns that are piecewise linear in time: set points, flags, counters and a tank's level.

Their errors are next to zero but for a few jumps. A likelihood or a log error that is summed over
the columns would be theirs alone, so they get no say in what is chosen for the whole table.
"""

import numpy as np
from scipy.ndimage import median_filter

from .._sequences.packed import Packed
from .._typing import Booleans, Floats
from ._screen import WINDOW

#: At least this fraction of a column's second differences vanish, of at least so many. Rain and
#: the demand for spare parts stay below it, and a daily value in hourly rows is above.
MIN_STRAIGHT_FRACTION = 0.9
MIN_DIFFERENCES = 30
#: In standard units, this is rounding error.
TOLERANCE = 1e-12
#: A second difference also vanishes if it is below this fraction of their root mean square, which
#: the jumps then make up. A flashy river would need 0.26.
NOISE_FRACTION = 0.1


def find_piecewise_columns(packed: Packed) -> Booleans:
    """From data in standard units, with its seasons. If all are so, none stands out."""
    inside = packed.age[2:] >= 2
    piecewise = np.array([_is_piecewise(column, inside) for column in packed.values.T])
    return piecewise & ~piecewise.all()


def _is_piecewise(column: Floats, inside: Booleans) -> bool:
    """``inside`` marks the second differences that lie within one sequence."""
    bends = np.abs(np.diff(column, 2))
    known = inside & ~np.isnan(bends)
    if np.count_nonzero(known) < MIN_DIFFERENCES:
        return False
    noise = np.quantile(bends[known], MIN_STRAIGHT_FRACTION, method="inverted_cdf")
    if noise < TOLERANCE:
        return True
    # A running median keeps jumps and removes spikes, which must still be weighed down.
    observed = ~np.isnan(column)
    medians = column.copy()
    medians[observed] = median_filter(column[observed], size=WINDOW, mode="mirror")
    return bool(noise < NOISE_FRACTION * np.sqrt(np.mean(np.diff(medians, 2)[known] ** 2)))
