"""From the values that a caller gives to a model, and what is left to learn."""

from typing import Any

import numpy as np

from .._core.fixed_parameters import free_masks
from .._typing import Booleans, Floats
from ..chain._logit import WEIGHTS, restrict_free
from ._dimensions import PROBABILITIES, Dimensions, ParameterDict
from ._parameters import SwitchingParameters


def free_entries(dimensions: Dimensions, given: ParameterDict, fixed: Any) -> dict[str, Booleans]:
    """Which entries of each parameter are learnt. A given probability of zero stays zero."""
    free = free_masks(fixed, dimensions.shapes, given, PROBABILITIES)
    for name, mask in free.items():
        if name.endswith("_cov"):
            mask &= np.swapaxes(mask, -1, -2)
        needed = mask.diagonal(0, -2, -1) if name.endswith("_cov") else mask
        essential = name.endswith("_cov") or name in (*PROBABILITIES, "initial_mean")
        if name == "sojourn" and dimensions.max_sojourn == 1:
            mask[:] = False
        elif essential and name not in given and not needed.all():
            raise ValueError(f"{name} is fixed, but has no value. Add one.")
    if WEIGHTS in free:
        free[WEIGHTS] = restrict_free(free, given)
    return free


def fix_empty_columns(free: dict[str, Booleans], empty: Booleans) -> dict[str, Booleans]:
    """Learn nothing of the ``empty`` observed columns: each is white noise that affects nothing."""
    free = {name: mask.copy() for name, mask in free.items()}
    for name in ("observation_feedback", "observation_cov"):
        free[name][..., empty, :] = False
    if "observation_control" in free:
        free["observation_control"][..., empty, :] = False
    for name, mask in free.items():
        if "observation" in name and name != "observation_control":
            # Its last axis runs over the columns, once for each lag.
            mask[..., np.resize(empty, mask.shape[-1])] = False
    return free


def n_columns(value: Floats) -> int:
    """Of a matrix or a stack of them; 1 for a number, or a number for each regime."""
    return value.shape[-1] if value.ndim >= 2 else 1


def given_n_hidden(given: ParameterDict) -> int:
    """The size of the state that the given parameters imply; 0 if they have none."""
    return n_columns(given["state_cov"]) if "state_cov" in given else 0


def model_from_given(
    dimensions: Dimensions, given: ParameterDict, covariate_center: Floats
) -> SwitchingParameters:
    """Complete the given parameters. With no data to centre on, their mean offsets serve."""
    values = dimensions.complete(given)
    offsets = values["observation_offset"].reshape(-1, dimensions.n_observed)
    state_center = values["initial_mean"].mean(axis=0)
    return SwitchingParameters(
        dimensions, values, offsets.mean(axis=0), state_center, covariate_center
    )
