"""The parameters that the caller gives or fixes: their checks, and which entries remain free."""

from itertools import chain
from typing import Any

import numpy as np

from .._core.checks import as_finite, as_probabilities
from .._core.covariates import CENTER
from .._core.fixed_parameters import check_names, free_masks
from ..chain._logit import WEIGHTS, check_weights, restrict_free
from ._emissions import PARAMETERS, PROBABILITIES, Masks, ParameterDict, Shapes
from ._model import Emissions

#: All that ``from_params`` takes as parameters of the model.
KNOWN_PARAMETERS = (*chain(*PARAMETERS.values()), "mixture_weights", WEIGHTS, CENTER)


def parameter_shapes(emissions: Emissions, n_states: int, n_covariates: int) -> Shapes:
    """The shape of every parameter of the model."""
    shapes: Shapes = {"start": (n_states,), "transition": (n_states, n_states)}
    if n_covariates:
        shapes[WEIGHTS] = (n_states, n_states, n_covariates)
    for emission in emissions:
        shapes |= emission.param_shapes(n_states, len(emission.columns))
    return shapes


def check_given(given: ParameterDict, emissions: Emissions, shapes: Shapes) -> ParameterDict:
    """The values in ``init``, each checked by its owner and brought to its full shape."""
    n_states = shapes["start"][0]
    check_names("init", given, shapes)
    validators: dict[str, Any] = dict.fromkeys(PROBABILITIES, as_probabilities)
    validators[WEIGHTS] = check_weights
    for emission in emissions:
        for name in emission.param_shapes(n_states, len(emission.columns)):
            validators[name] = emission.validate_param
    return {name: validators[name](name, value, shapes[name]) for name, value in given.items()}


def free_entries(fixed: Any, emissions: Emissions, given: ParameterDict, shapes: Shapes) -> Masks:
    """The entries that EM learns: those neither fixed nor structurally zero."""
    free = free_masks(fixed, shapes, given, PROBABILITIES)
    for name, mask in free.items():
        if name not in given and not mask.all():
            raise ValueError(f"fixed holds {name}, but init gives it no value. Add one.")
    if WEIGHTS in free:
        free[WEIGHTS] = restrict_free(free, given)
    for emission in emissions:
        free |= emission.restrict_free(free, given)
    return free


def names_kinds(emission: Any) -> bool:
    """Whether that argument of ``from_params`` is the name of a kind or a list of them."""
    items = emission if isinstance(emission, list | tuple) else [emission]
    return all(isinstance(item, str) for item in items)


def read_known_parameters(named: dict[str, Any], is_mixed: bool) -> ParameterDict:
    """Those of ``from_params`` as arrays, if they make whole emissions. A gamma may lack zeros."""
    given = {name: as_finite(name, value) for name, value in named.items() if value is not None}
    if "gamma_means" in given:
        given.setdefault("zero_probabilities", np.zeros(given["gamma_means"].shape))
    kinds = [names for names in PARAMETERS.values() if given.keys() & set(names)]
    if (
        not kinds
        or (len(kinds) > 1 and not is_mixed)
        or not all(name in given for names in kinds for name in names)
    ):
        choices = "; ".join(" and ".join(names) for names in list(PARAMETERS.values())[3:])
        raise ValueError(
            f"Give either emission, or means and covariances, or rates, or one of: {choices}. To "
            "mix kinds, list each column's as emission."
        )
    return given
