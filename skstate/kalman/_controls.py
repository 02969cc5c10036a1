"""Control inputs: the columns of X that are known, and drive the model without being modelled.

A missing control keeps its last value (a zero-order hold), and is 0 until it has had one.
"""

import numpy as np

from .._runtime.user_warnings import warn
from .._sequences.gaps import interpolate
from .._sequences.packed import Packed
from .._typing import Floats, Integers


def split_controls(
    packed: Packed, control_indexes: Integers, last_controls: Floats | None = None
) -> tuple[Packed, Floats]:
    """The observations, and the controls with their gaps filled, of shape (n_steps, n_controls).

    ``last_controls`` are those of the step before, if ``packed`` starts within a sequence.
    """
    controls = packed.with_values(packed.values[:, control_indexes])
    if not len(control_indexes):
        return packed, controls.values
    if last_controls is not None:
        np.copyto(controls.values[0], last_controls, where=np.isnan(controls.values[0]))
    observed_indexes = other_indexes(control_indexes, packed.values.shape[1])
    observations = packed.with_values(packed.values[:, observed_indexes])
    return observations, interpolate(controls, causal=True)


def held_controls(packed: Packed, control_indexes: Integers) -> Floats:
    """The controls alone, with their gaps filled."""
    return split_controls(packed, control_indexes)[1]


def other_indexes(control_indexes: Integers, n_features: int) -> Integers:
    """The indexes of the columns that are not controls, in order."""
    return np.delete(np.arange(n_features), control_indexes)


def move_controls(packed: Packed, source_indexes: Integers, target_indexes: Integers) -> Packed:
    """Move the controls from some columns to others, keeping the observations in their order."""
    n_features = packed.values.shape[1]
    order = np.empty(n_features, np.int64)
    order[target_indexes] = source_indexes
    order[other_indexes(target_indexes, n_features)] = other_indexes(source_indexes, n_features)
    return packed.with_values(packed.values[:, order])


def warn_of_missing_controls(packed: Packed, control_indexes: Integers) -> None:
    """Say at how many steps a control will be filled in, if at any."""
    gaps = [np.isnan(packed.values[:, column]) for column in control_indexes]
    n_incomplete = np.count_nonzero(np.any(gaps, axis=0))
    if n_incomplete:
        warn(
            f"control_columns are missing at {n_incomplete} steps, where they keep their last "
            "value, or 0. Fill them to choose otherwise."
        )
