"""The parameters that the caller gives or fixes: their checks, and which entries remain free."""

from typing import Any

from .._core.checks import as_probabilities
from .._core.fixed_parameters import check_names, free_masks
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
    free = free_masks(fixed, shapes, given, CHAIN_PARAMETERS)
    for name, mask in free.items():
        if name not in given and not mask.all():
            raise ValueError(f"fixed holds {name}, but init gives it no value. Add one.")
    for emission in emissions:
        free |= emission.restrict_free(free, given)
    return free
