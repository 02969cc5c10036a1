"""A hidden Markov model, and how its emissions are chosen and its given values checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.checks import as_probabilities, check_choice, check_covariance
from .._core.em_estimator import check_names, fixed_masks
from .._sequences.schema import Schema
from .._stats.gaussian_regressions import row_cost
from .._stats.scaling import Scaling
from .._typing import Booleans, Floats, Integers
from ..chain._inference import Trellis, step_cost
from ._emissions import Categorical, Emission, Gaussian, Poisson, Values, bank_of

KINDS = ("auto", "categorical", "gaussian", "diagonal", "poisson")
#: Under "auto", whole numbers are symbols if they take at most this many values.
MOST_SYMBOLS = 20


@dataclass(frozen=True)
class Model:
    """``values`` has "start", "transition" and the parameters that the emissions name."""

    emissions: tuple[Emission, ...]
    values: Values

    def read(self, rows: Floats) -> list[Any]:
        return [emission.read(rows) for emission in self.emissions]

    def trellis(
        self,
        data: list[Any],
        bounds: Integers,
        allowed: Floats | None = None,
        before: Floats | None = None,
    ) -> Trellis:
        """``allowed`` is 0 where a step may be in a state, and minus infinity elsewhere."""
        tables = [e.table(self.values, d) for e, d in zip(self.emissions, data, strict=True)]
        logs, index = tables[0]
        if len(tables) > 1 or allowed is not None:
            parts = [part if rows is None else part[rows] for part, rows in tables]
            logs, index = np.sum(parts, axis=0) + (0 if allowed is None else allowed), None
        index = np.arange(len(logs)) if index is None else index
        return Trellis(
            self.values["start"],
            self.values["transition"],
            np.ascontiguousarray(logs),
            index,
            bounds,
            before,
        )

    @property
    def step_cost(self) -> float:
        """Roughly, the nanoseconds that smoothing takes for a step."""
        count = len(self.values["start"])
        gaussian = row_cost(bank_of(self.values)) if "means" in self.values else 0
        return (
            step_cost(count)
            + gaussian
            + 5 * count * (len(self.emissions) - ("emission" in self.values))
        )

    def observation_moments(self, n_columns: int) -> tuple[Floats, Floats]:
        """The mean and variance of each column in each state; NaN for symbols."""
        mean, variance = np.full((2, len(self.values["start"]), n_columns), np.nan)
        for emission in self.emissions:
            emission.moments(self.values, mean, variance)
        return mean, variance


def parameter_shapes(emissions: tuple[Emission, ...], count: int) -> dict[str, tuple[int, ...]]:
    shapes: dict[str, tuple[int, ...]] = {"start": (count,), "transition": (count, count)}
    for emission in emissions:
        shapes |= emission.shapes(count)
    return shapes


def check_given(given: Values, shapes: dict[str, tuple[int, ...]]) -> Values:
    check_names("init", given, shapes)
    values = {}
    for name, value in given.items():
        shape = shapes[name]
        if name not in ("means", "covariances", "rates"):
            values[name] = as_probabilities(name, value, shape)
            continue
        if value.ndim == 1:
            value = value[:, None]
        if name == "covariances" and value.shape == shape[:2]:
            value = value[..., None] * np.eye(shape[1])
        if value.shape != shape:
            raise ValueError(
                f"{name} must have shape {shape}, by state and column; got {value.shape}."
            )
        if name == "covariances":
            check_covariance(name, value, definite=True)
        if name == "rates" and (value < 0).any():
            raise ValueError("rates must not be negative.")
        values[name] = value
    return values


def choose_kinds(emission: Any, schema: Schema, rows: Floats, given: Values) -> list[str]:
    """A kind for each feature. An empty one is "ignored", unless values are given."""
    names = schema.feature_names
    if isinstance(emission, Mapping):
        check_names("emission", emission, dict.fromkeys(names))
        emission = [emission.get(name, "auto") for name in names]
    kinds = list(emission) if isinstance(emission, list | tuple) else [emission] * len(names)
    if len(kinds) != len(names):
        raise ValueError(f"emission must name a kind for each of the {len(names)} features.")
    implied = {
        "means": "gaussian",
        "covariances": "gaussian",
        "rates": "poisson",
        "emission": "categorical",
    }
    hints = {implied[name] for name in given if name in implied}
    for place, (kind, column) in enumerate(zip(kinds, rows.T, strict=True)):
        check_choice("emission", kind, *KINDS)
        labelled, cells = schema.features[place] in schema.labels, column[~np.isnan(column)]
        if labelled and kind not in ("auto", "categorical"):
            raise ValueError(
                f"Column {names[place]!r} holds labels, so its emission must be 'categorical'."
            )
        if not len(cells) and not hints:
            kinds[place] = "ignored"
        elif kind == "auto" and len(hints) == 1 and emission == "auto" and not labelled:
            kinds[place] = next(iter(hints))
        elif kind == "auto":
            few = labelled or ((cells % 1 == 0).all() and len(np.unique(cells)) <= MOST_SYMBOLS)
            kinds[place] = "categorical" if few else "gaussian"
    return kinds


def make_emissions(
    kinds: list[str], schema: Schema, rows: Floats, given: Values, numbered: bool
) -> tuple[Emission, ...]:
    names = schema.feature_names
    among, emissions = np.array(kinds), list[Emission]()
    for column in np.flatnonzero(among == "categorical"):
        name = "emission" if kinds.count("categorical") == 1 else f"emission_{names[column]}"
        symbols = np.unique(rows[~np.isnan(rows[:, column]), column])
        numbers = np.arange(np.shape(given.get(name, []))[-1], dtype=np.float64)
        fit = schema.features[column] not in schema.labels and np.isin(symbols, numbers).all()
        if fit and len(numbers):
            symbols = numbers  # the given values may cover symbols that did not occur
        elif numbered:
            raise ValueError(
                f"The model's symbols are 0 to {len(numbers) - 1}, but column {names[column]!r} "
                "holds others. Encode it so, or pass the parameters as init, by sorted symbol."
            )
        emissions.append(Categorical(int(column), name, symbols))
    if len(columns := np.flatnonzero(np.isin(among, ["gaussian", "diagonal"]))):
        emissions.append(
            Gaussian(columns, among[columns] == "diagonal", Scaling.learn(rows[:, columns]).center)
        )
    if len(columns := np.flatnonzero(among == "poisson")):
        emissions.append(Poisson(columns, [names[column] for column in columns]))
    return tuple(emissions)


def free_entries(
    fixed: Any, emissions: tuple[Emission, ...], given: Values, shapes: dict[str, tuple[int, ...]]
) -> dict[str, Booleans]:
    free = {name: ~held for name, held in fixed_masks(fixed, shapes).items()}
    for name, mask in free.items():
        if name not in given and not mask.all():
            raise ValueError(f"fixed holds {name}, but init gives it no value. Add one.")
        if name in given and name not in ("means", "covariances", "rates"):
            mask &= given[name] > 0
    for emission in emissions:
        if isinstance(emission, Gaussian):
            apart = np.logical_or.outer(emission.diagonal, emission.diagonal)
            if np.triu(given.get("covariances", 0 * apart) * apart, 1).any():
                raise ValueError(
                    "covariances has correlations, but emission is 'diagonal'. Zero them."
                )
            free["covariances"] &= free["covariances"].transpose(0, 2, 1) & (
                ~apart | np.eye(len(apart), dtype=bool)
            )
    return free


def rising_order(model: Model, n_columns: int) -> Integers:
    keys = model.observation_moments(n_columns)[0]
    for emission in model.emissions:
        if isinstance(emission, Categorical):
            keys[:, emission.column] = model.values[emission.name] @ np.arange(
                len(emission.symbols)
            )
    return np.lexsort(np.nan_to_num(keys).T[::-1])


def reordered(values: Values, order: Integers) -> Values:
    return {n: v[order][:, order] if n == "transition" else v[order] for n, v in values.items()}
