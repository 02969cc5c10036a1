"""A causal screen for wild values, which would spoil a running statistic for good."""

import numpy as np

from .._runtime.compilation import kernel
from .._typing import Floats, Integers

#: A jump is wild beyond this many mean absolute changes. Heavy-tailed data seldom gets so far.
MAX_JUMP = 50.0
#: A sequence's own changes are known once it has so many values.
MIN_VALUES = 4
#: More wild values in a row than this are a new level, as for `find_spikes`.
MAX_RUN = 2


def initial_screen(n_columns: int) -> Floats:
    """Four rows: the count, the last value, the sum of absolute changes, and the run of wild."""
    return np.zeros((4, n_columns))


@kernel
def screen_outliers(rows: Floats, age: Integers, typical_change: Floats, state: Floats) -> Floats:
    """The rows with NaN for jumps that are wild by their sequence's changes and by the typical."""
    screened = rows.copy()
    count = state[0]
    last = state[1]
    change_sum = state[2]
    run = state[3]
    for t in range(len(rows)):
        for j in range(rows.shape[1]):
            if age[t] == 0:
                count[j] = 0.0
                change_sum[j] = 0.0
                run[j] = 0.0
            if np.isnan(rows[t, j]):
                continue
            jump = abs(rows[t, j] - last[j]) if count[j] > 0 else 0.0
            usual = max(change_sum[j] / max(count[j] - 1, 1.0), typical_change[j])
            if count[j] >= MIN_VALUES and run[j] < MAX_RUN and jump > MAX_JUMP * usual:
                screened[t, j] = np.nan
                run[j] += 1
            else:
                count[j] += 1
                last[j] = rows[t, j]
                change_sum[j] += jump
                run[j] = 0.0
    return screened
