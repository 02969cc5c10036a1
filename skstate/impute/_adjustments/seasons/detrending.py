"""The trend of a classical decomposition: a moving average, which cancels a season of its width."""

import numpy as np

from ...._sequences.packed import Packed
from ...._typing import Floats

#: Over fewer periods than this, a season would pass for a slope.
MIN_PERIODS_FOR_SLOPE = 2


def moving_average(packed: Packed, period: float, n_periods: int = 1) -> Floats:
    """The mean of the observed cells in a window around each step, within its sequence.

    At an end or beside a gap those cells lie to one side of the step, and would print a steep trend
    on the season. So each sequence's own slope is taken out first, and put back.
    """
    steps = np.arange(len(packed))
    width = np.minimum(round(n_periods * period), np.repeat(packed.lengths, packed.lengths))
    start = np.clip(steps - width // 2, steps - packed.age, steps + packed.remaining + 1 - width)

    def window_sums(values: Floats) -> Floats:
        sums = np.cumsum(np.vstack([np.zeros(values.shape[1]), values]), axis=0)
        return sums.take(start + width, axis=0) - sums.take(start, axis=0)

    line = _line(packed, MIN_PERIODS_FOR_SLOPE * period)
    counts = window_sums(packed.observed.astype(np.float64))
    return line + window_sums(np.nan_to_num(packed.values - line)) / np.maximum(counts, 1)


def without_lines(packed: Packed) -> Packed:
    """Each sequence and column less its own least-squares line."""
    values = packed.values - _line(packed, min_span=1)
    starts = packed.bounds[:-1]
    counts = np.add.reduceat(packed.observed, starts, dtype=np.int64).clip(1)
    means = np.add.reduceat(np.nan_to_num(values), starts) / counts
    return packed.with_values(values - np.repeat(means, packed.lengths, axis=0))


def _line(packed: Packed, min_span: float) -> Floats:
    """The least-squares slope of each sequence and column, as a line about 0.

    It is flat unless the observed cells are spread as widely as ``min_span`` successive steps.
    """
    observed = packed.observed

    def totals(values: Floats) -> Floats:
        return np.add.reduceat(np.where(observed, values, 0.0), packed.bounds[:-1])

    age = packed.age[:, None].astype(np.float64)
    counts = np.maximum(totals(np.ones(1)), 1)
    time = age - np.repeat(totals(age) / counts, packed.lengths, axis=0)
    variance = totals(time**2) / counts
    is_spread = 12 * variance >= min_span**2
    slope = totals(time * packed.values) / counts / np.where(is_spread, variance, np.inf)
    return time * np.repeat(slope, packed.lengths, axis=0)
