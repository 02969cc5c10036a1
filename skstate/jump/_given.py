"""From the values that a caller gives to a model, and what is left to learn."""

from typing import Any

import numpy as np

from .._core.em_estimator import fixed_masks
from .._typing import Booleans, Floats, Integers
from ._model import PROBABILITIES, Form, Model, Values


def free_entries(form: Form, given: Values, fixed: Any) -> dict[str, Booleans]:
    free = {name: ~held for name, held in fixed_masks(fixed, form.shapes).items()}
    for name, mask in free.items():
        if name.endswith("_cov"):
            mask &= np.swapaxes(mask, -1, -2)
        needed = mask.diagonal(0, -2, -1) if name.endswith("_cov") else mask
        essential = name.endswith("_cov") or name in (*PROBABILITIES, "initial_mean")
        if name == "sojourn" and form.max_sojourn == 1:
            mask[:] = False
        elif essential and name not in given and not needed.all():
            raise ValueError(f"{name} is fixed, but has no value. Add one.")
        if name in PROBABILITIES and name in given:
            mask &= given[name] > 0
    return free


def ignoring(free: dict[str, Booleans], unseen: Booleans) -> dict[str, Booleans]:
    """Nothing is learnt of those observed columns: each is white noise that affects nothing."""
    free = {name: mask.copy() for name, mask in free.items()}
    for name in ("observation_feedback", "observation_cov"):
        free[name][..., unseen, :] = False
    for name, mask in free.items():
        if "observation" in name:  # its last axis runs over the columns, once for each lag
            mask[..., np.resize(unseen, mask.shape[-1])] = False
    return free


def side(value: Floats) -> int:
    """The last size of a matrix or a stack of them; 1 for a number for each regime."""
    return value.shape[-1] if value.ndim >= 2 else 1


def centred(form: Form, values: Values) -> Model:
    center = values["observation_offset"].reshape(-1, form.n_observed).mean(axis=0)
    return Model(form, values, center, values["initial_mean"].mean(axis=0))


def reordered(form: Form, values: Values, order: Integers) -> Values:
    paired = [n for n in values if form.paired and n.startswith(("observation", "state"))]
    return {
        n: v[order][:, order] if n in ("transition", *paired) else v[order]
        for n, v in values.items()
    }
