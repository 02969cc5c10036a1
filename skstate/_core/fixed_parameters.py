"""Reading ``init`` and ``fixed``: which entries of a model's parameters are given, and kept."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._typing import Booleans, Floats
from .checks import is_among


def fixed_names(fixed: Any) -> dict[str, Any]:
    """``fixed`` as masks by name, with True for a whole parameter. "all" is left to the caller."""
    if is_among(fixed, (None, "all")):
        return {}
    if isinstance(fixed, Mapping):
        return dict(fixed)
    if isinstance(fixed, str):
        return {fixed: True}
    if isinstance(fixed, list | tuple | set | frozenset):
        return dict.fromkeys(fixed, True)
    raise ValueError(
        f"fixed must be None, 'all', parameter names, or a dict of boolean masks; got {fixed!r}."
    )


def fixed_masks(fixed: Any, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Booleans]:
    """For each parameter in ``shapes``, a mask of that shape that marks its fixed entries."""
    named = fixed_names(fixed)
    check_names("fixed", named, shapes)
    all_fixed = is_among(fixed, ("all",))
    masks = {}
    for name, shape in shapes.items():
        mask = np.asarray(named.get(name, all_fixed))
        if mask.dtype != bool or mask.shape not in [(), shape]:
            raise ValueError(
                f"fixed[{name!r}] must be True, or a boolean mask of shape {shape} that marks the "
                "entries to hold. Their values go in init."
            )
        masks[name] = np.broadcast_to(mask, shape).copy()
    return masks


def free_masks(
    fixed: Any,
    shapes: Mapping[str, tuple[int, ...]],
    given: Mapping[str, Floats],
    probabilities: tuple[str, ...],
) -> dict[str, Booleans]:
    """The entries that are not fixed, nor a given zero of one of the ``probabilities``."""
    free = {name: ~held for name, held in fixed_masks(fixed, shapes).items()}
    for name in given.keys() & probabilities:
        free[name] &= given[name] > 0
    return free


def warm_values(
    previous: Mapping[str, Floats], given: Mapping[str, Floats], free: Mapping[str, Booleans]
) -> dict[str, Floats]:
    """A warm start: the previous fit's values, except where an entry is fixed at a given one."""
    return {name: np.where(free[name], old, given.get(name, old)) for name, old in previous.items()}


def check_names(argument: str, named: Mapping[str, Any], known: Mapping[str, Any]) -> None:
    """Refuse any key of ``named``, the value of ``argument``, that is not ``known``."""
    unknown = [name for name in named if name not in known]
    if unknown:
        raise ValueError(
            f"{argument} names {unknown}, but this model's parameters are {list(known)}."
        )
