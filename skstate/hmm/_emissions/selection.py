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
from .gamma import GammaEmission
from .gaussian import GaussianEmission
from .mixture import MixtureEmission
from .multinomial import MultinomialEmission
from .named import NamedEmission
from .negative_binomial import NegativeBinomialEmission
from .poisson import PoissonEmission
from .protocol import Emission, ParameterDict
from .student import StudentEmission
from .tied import TiedEmission
from .von_mises import VonMisesEmission

#: The class for each name. Names that share a class share an emission. A model's emissions come in
#: this order, which fixes that of its sums and random draws, so add new ones at the end.
EMISSIONS: dict[str, type[Emission]] = {
    "categorical": CategoricalEmission,
    "gaussian": GaussianEmission,
    "diagonal": GaussianEmission,
    "poisson": PoissonEmission,
    "tied": TiedEmission,
    "student": StudentEmission,
    "gamma": GammaEmission,
    "von_mises": VonMisesEmission,
    "negative_binomial": NegativeBinomialEmission,
    "multinomial": MultinomialEmission,
}
#: The parameters of each kind that ``from_params`` takes. The first has a last axis of columns.
PARAMETERS = {
    "categorical": ("emission",),
    "gaussian": ("means", "covariances"),
    "poisson": ("rates",),
    "student": ("locations", "scale_matrices", "degrees_of_freedom"),
    "gamma": ("gamma_means", "gamma_shapes", "zero_probabilities"),
    "von_mises": ("directions", "concentrations"),
    "negative_binomial": ("count_means", "sizes"),
    "multinomial": ("outcome_probabilities", "n_trials"),
}
#: The emission that a parameter in ``init`` implies under "auto".
IMPLIED_BY_PARAMETER = {name: kind for kind, names in PARAMETERS.items() for name in names}
#: Under "auto", whole numbers are symbols if they take at most this many values.
MAX_AUTO_SYMBOLS = 20
#: The parameters that belong to no emission.
PROBABILITIES = ("start", "transition")
CHAIN_PARAMETERS = (*PROBABILITIES, "transition_weights")


def choose_emissions(
    emission: Any,
    schema: Schema,
    rows: Floats,
    given: ParameterDict,
    n_states: int,
    numbered: bool,
    n_mixtures: int,
) -> tuple[tuple[BoundEmission, ...], list[str]]:
    """The model's emissions, and the name of each column's: its class's, for an instance."""
    names = schema.feature_names
    holds_labels = [feature in schema.labels for feature in schema.features]
    choices = resolve_emissions(emission, schema, rows, given)
    kinds = [choice if isinstance(choice, str) else type(choice).__name__ for choice in choices]
    table = TrainingTable(rows, names, kinds, holds_labels, given, numbered)
    if "tied" in kinds and {"gaussian", "diagonal"} & set(kinds):
        raise ValueError("emission='tied' must be given to every Gaussian column, or to none.")
    emissions = _as_mixtures(_bind(choices, table, n_states), n_mixtures)
    _check_distinct_names(emissions, table, n_states)
    return emissions, kinds


def resolve_emissions(
    emission: Any, schema: Schema, rows: Floats, given: ParameterDict
) -> list[str | Emission]:
    """Each column's name or instance, with "auto" settled."""
    names = schema.feature_names
    choices = []
    for column, choice in enumerate(by_column(emission, names)):
        _check_choice(choice)
        holds_labels = schema.features[column] in schema.labels
        if holds_labels and choice not in ("auto", "categorical"):
            raise ValueError(
                f"Column {names[column]!r} holds labels, so its emission must be 'categorical'."
            )
        choices.append(_resolve(choice, rows[:, column], holds_labels, given, emission == "auto"))
    return choices


def placeholder_rows(given: ParameterDict, emission: Any) -> Floats:
    """A stand-in for the training rows of ``from_params``, with as many columns as it implies.

    A Gaussian is centred on its rows, so they are its means. Zero suits the other emissions.
    """
    if isinstance(emission, list | tuple):
        return np.zeros((1, len(emission)))
    leading = [names[0] for names in PARAMETERS.values() if names[0] in given]
    if leading in ([], ["emission"]):
        return np.zeros((1, 1))
    template = np.atleast_1d(given[leading[0]])
    n_rows = given["mixture_weights"].size if "mixture_weights" in given else len(template)
    rows = template.reshape(n_rows if template.size % n_rows == 0 else len(template), -1)
    return rows if leading[0] in ("means", "locations") else np.zeros(rows.shape)


def _as_mixtures(
    emissions: tuple[BoundEmission, ...], n_mixtures: int
) -> tuple[BoundEmission, ...]:
    """With that many components in each Gaussian."""
    if n_mixtures == 1 or not emissions:
        return emissions
    if not any(isinstance(each, GaussianEmission) for each in emissions):
        raise ValueError(
            f"n_mixtures={n_mixtures} is for Gaussian columns, and X has none. Set "
            "emission='gaussian' for those that are measurements, or leave n_mixtures at 1."
        )
    return tuple(
        MixtureEmission(each.columns, each, n_mixtures)
        if isinstance(each, GaussianEmission)
        else each
        for each in emissions
    )


def by_column(emission: Any, names: Sequence[Any]) -> list[Any]:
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
    if not len(cells) and choice == "categorical" and not _names_symbols(given):
        return "ignored"
    if choice != "auto":
        return choice
    if holds_labels:
        return "categorical"
    if implied and _names_symbols(given):
        implied.add("categorical")
    if all_auto and len(implied) == 1:
        return implied.pop()
    if not len(cells) and "categorical" not in implied:
        return "ignored"
    if (cells % 1 == 0).all() and len(np.unique(cells)) <= MAX_AUTO_SYMBOLS:
        return "categorical"
    return "gaussian"


def _names_symbols(given: ParameterDict) -> bool:
    """Whether it has the probabilities of a categorical column, be it one of several."""
    return any(name.partition("_")[0] == "emission" for name in given)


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
            names = [table.names[column] for column in columns.tolist()]
            own = cls(names) if issubclass(cls, NamedEmission) else cls()
            emissions.append(EmissionAdapter.wrap(own, columns, table.rows, n_states))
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
