"""The emissions' parameters under the names of their columns."""

from typing import Any

from .._core.summary import diagonal_roots, entries_by_state
from .._typing import AnyArray, Floats
from ._model import HMMParameters

#: What the roots of each matrix's diagonal are called.
ROOT_NAMES = {"covariances": "std", "scale_matrices": "scale"}


def emission_entries(
    model: HMMParameters, names: list[Any], symbols: dict[Any, AnyArray]
) -> dict[str, Floats]:
    """See `entries_by_state`. ``names`` are those of the features."""
    entries: dict[str, Floats] = {}
    for emission in model.emissions:
        distributions = emission.symbol_distributions(model.params)
        for column, (_, probabilities) in distributions.items():
            labels = [f"{names[column]} = {symbol}" for symbol in symbols[names[column]].tolist()]
            entries |= entries_by_state("probability", probabilities, labels)
        if distributions:
            continue
        columns = [names[column] for column in emission.columns]
        components = [f"component {number}" for number in range(emission.n_modes)]
        axes = [components, columns] if emission.n_modes > 1 else [columns]
        for name in emission.param_shapes(model.n_states, len(columns)):
            value = model.params[name]
            if name in ROOT_NAMES and value.ndim > 2:
                entries |= entries_by_state(ROOT_NAMES[name], diagonal_roots(value), *axes)
            else:
                entries |= entries_by_state(name, value, *axes)
    return entries
