"""From the ``emission`` argument to emissions: the table of names, and the "auto" rule."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._core.fixed_parameters import check_names
from ..._sequences.schema import Schema
from ..._typing import Floats
from .adapter import EmissionAdapter
from .bound import BoundEmission, TrainingTable
from .categorical import CategoricalEmission
from .gaussian import GaussianEmission
from .poisson import PoissonEmission
from .protocol import Emission, ParameterDict

#: The class for each name. Names that share a class share an emission. A model's emissions come in
#: this order, which fixes that of its sums and random draws, so add new ones at the end.
EMISSIONS: dict[str, type[Emission]] = {
    "categorical": CategoricalEmission,
    "gaussian": GaussianEmission,
    "diagonal": GaussianEmission,
    "poisson": PoissonEmission,
}
#: The emission that a parameter in ``init`` implies under "auto".
IMPLIED_BY_PARAMETER = {
    "emission": "categorical",
    "means": "gaussian",
    "covariances": "gaussian",
    "rates": "poisson",
}
#: Under "auto", whole numbers are symbols if they take at most this many values.
MAX_AUTO_SYMBOLS = 20
#: The parameters that belong to no emission.
CHAIN_PARAMETERS = ("start", "transition")


def choose_emissions(
    emission: Any, schema: Schema, rows: Floats, given: ParameterDict, n_states: int, numbered: bool
) -> tuple[tuple[BoundEmission, ...], list[str]]:
    """The model's emissions, and the name of each column's: its class's, for an instance."""
    names = schema.feature_names
    holds_labels = [feature in schema.labels for feature in schema.features]
    choices = []
    for column, choice in enumerate(_by_column(emission, names)):
        _check_choice(choice)
        if holds_labels[column] and choice not in ("auto", "categorical"):
            raise ValueError(
                f"Column {names[column]!r} holds labels, so its emission must be 'categorical'."
            )
        all_auto = emission == "auto"
        choices.append(_resolve(choice, rows[:, column], holds_labels[column], given, all_auto))
    kinds = [choice if isinstance(choice, str) else type(choice).__name__ for choice in choices]
    table = TrainingTable(rows, names, kinds, holds_labels, given, numbered)
    emissions = _bind(choices, table, n_states)
    _check_distinct_names(emissions, table, n_states)
    return emissions, kinds


def placeholder_rows(given: ParameterDict) -> Floats:
    """A stand-in for the training rows of ``from_params``, with as many columns as it implies.

    A Gaussian is centred on its rows, so they are its means. Zero suits the other emissions.
    """
    template = np.atleast_1d(given.get("means", given.get("rates", np.zeros(1))))
    rows = template.reshape(len(template), -1)
    return rows if "means" in given else np.zeros(rows.shape)


def _by_column(emission: Any, names: Sequence[Any]) -> list[Any]:
    """The argument as a list with an item for each column."""
    if isinstance(emission, Mapping):
        check_names("emission", emission, dict.fromkeys(names))
        return [emission.get(name, "auto") for name in names]
    if not isinstance(emission, list | tuple):
        return [emission] * len(names)
    if len(emission) != len(names):
        raise ValueError(f"emission must name a kind for each of the {len(names)} features.")
    return list(emission)


def _check_choice(choice: Any) -> None:
    """A column's emission must be a known name or an instance."""
    names = ["auto", *EMISSIONS]
    if isinstance(choice, Emission) or (isinstance(choice, str) and choice in names):
        return
    if isinstance(choice, type) and issubclass(choice, Emission):
        raise ValueError(
            f"emission must be an instance, but {choice.__name__} is a class. Pass "
            f"{choice.__name__}()."
        )
    raise ValueError(
        f"emission must be {', '.join(map(repr, names))} or an instance of a subclass of "
        f"skstate.hmm.Emission; got {choice!r}."
    )


def _resolve(
    choice: str | Emission, column: Floats, holds_labels: bool, given: ParameterDict, all_auto: bool
) -> str | Emission:
    """Settle "auto" for one column. An empty one is "ignored", unless given values may cover it."""
    cells = column[~np.isnan(column)]
    if isinstance(choice, Emission):
        return choice if len(cells) or set(given) - set(CHAIN_PARAMETERS) else "ignored"
    implied = {IMPLIED_BY_PARAMETER[name] for name in given if name in IMPLIED_BY_PARAMETER}
    if not len(cells) and not implied:
        return "ignored"
    if choice != "auto":
        return choice
    if holds_labels:
        return "categorical"
    if all_auto and len(implied) == 1:
        return implied.pop()
    if not len(cells) and "categorical" not in implied:
        return "ignored"
    if (cells % 1 == 0).all() and len(np.unique(cells)) <= MAX_AUTO_SYMBOLS:
        return "categorical"
    return "gaussian"


def _bind(
    choices: list[str | Emission], table: TrainingTable, n_states: int
) -> tuple[BoundEmission, ...]:
    """Group the columns: named ones by class, in the table's order, and the rest by instance."""
    emissions: list[BoundEmission] = []
    classes = [EMISSIONS.get(choice) if isinstance(choice, str) else None for choice in choices]
    for cls in dict.fromkeys(EMISSIONS.values()):
        columns = np.flatnonzero([each is cls for each in classes])
        if not len(columns):
            continue
        if issubclass(cls, BoundEmission):
            emissions.extend(cls.bind(columns, table))
        else:
            emissions.append(EmissionAdapter.wrap(cls(), columns, table.rows, n_states))
    instances = {id(choice): choice for choice in choices if isinstance(choice, Emission)}
    for instance in instances.values():
        columns = np.flatnonzero([choice is instance for choice in choices])
        emissions.append(EmissionAdapter.wrap(instance, columns, table.rows, n_states))
    return tuple(emissions)


def _check_distinct_names(
    emissions: tuple[BoundEmission, ...], table: TrainingTable, n_states: int
) -> None:
    """All parameters share one dict, so no two may share a name."""
    owners = dict.fromkeys(CHAIN_PARAMETERS, "the chain")
    for emission in emissions:
        first = emission.columns[0]
        owner = f"the {table.kinds[first]} emission of column {table.names[first]!r}"
        for name in emission.param_shapes(n_states, len(emission.columns)):
            if name in owners:
                raise ValueError(
                    f"The parameter {name!r} belongs to both {owners[name]} and {owner}. Rename it "
                    "in param_shapes or, to model columns together, give them the same instance."
                )
            owners[name] = owner
