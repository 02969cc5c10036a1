"""The parameters that the caller gives or fixes: their checks, and which entries remain free."""

from typing import Any

from .._core.checks import as_probabilities
from .._core.em_estimator import check_names, fixed_masks
from .._typing import Integers
from ._emissions import CHAIN_PARAMETERS, Masks, ParameterDict, Shapes
from ._model import Emissions


def parameter_shapes(emissions: Emissions, n_states: int) -> Shapes:
    """The shape of every parameter of the model."""
    shapes: Shapes = {"start": (n_states,), "transition": (n_states, n_states)}
    for emission in emissions:
        shapes |= emission.param_shapes(n_states, len(emission.columns))
    return shapes


def check_given(given: ParameterDict, emissions: Emissions, n_states: int) -> ParameterDict:
    """The values in ``init``, each checked by its owner and brought to its full shape."""
    shapes = parameter_shapes(emissions, n_states)
    check_names("init", given, shapes)
    validators: dict[str, Any] = dict.fromkeys(CHAIN_PARAMETERS, as_probabilities)
    for emission in emissions:
        for name in emission.param_shapes(n_states, len(emission.columns)):
            validators[name] = emission.validate_param
    return {name: validators[name](name, value, shapes[name]) for name, value in given.items()}


def free_entries(fixed: Any, emissions: Emissions, given: ParameterDict, shapes: Shapes) -> Masks:
    """The entries that EM learns: those neither fixed nor structurally zero."""
    free = {name: ~held for name, held in fixed_masks(fixed, shapes).items()}
    for name, mask in free.items():
        if name not in given and not mask.all():
            raise ValueError(f"fixed holds {name}, but init gives it no value. Add one.")
        if name in given and name in CHAIN_PARAMETERS:
            mask &= given[name] > 0
    for emission in emissions:
        free |= emission.restrict_free(free, given)
    return free


def reordered(params: ParameterDict, order: Integers) -> ParameterDict:
    """The parameters, or their masks, with state ``order[k]`` renumbered as k."""
    return {
        name: value[order][:, order] if name == "transition" else value[order]
        for name, value in params.items()
    }
