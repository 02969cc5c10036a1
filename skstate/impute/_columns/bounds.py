"""Valid values: the bounds that the caller set on each column."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._saving.records import saved
from ..._typing import Booleans, Floats


@saved("impute.bounds")
@dataclass(frozen=True)
class Bounds:
    """Each is of shape (n_features,), and infinite where there is no bound."""

    lower: Floats
    upper: Floats

    @classmethod
    def read(cls, min_value: Any, max_value: Any, names: list[Any]) -> "Bounds":
        """From the estimator's parameters and the names of its features."""
        lower = _read("min_value", min_value, -np.inf, names)
        upper = _read("max_value", max_value, np.inf, names)
        if (lower > upper).any():
            name = names[int(np.argmax(lower > upper))]
            raise ValueError(f"min_value is above max_value for column {name!r}. Swap them.")
        return cls(lower, upper)

    def whole(self, columns: Booleans) -> "Bounds":
        """The same, but whole in those columns if there is a whole number between them."""
        columns = columns & (np.ceil(self.lower) <= self.upper)
        lower = np.where(columns, np.ceil(self.lower), self.lower)
        return Bounds(lower, np.where(columns, np.floor(self.upper), self.upper))

    def clip(self, values: Floats) -> Floats:
        """The nearest valid values. The last axis is the features."""
        return values.clip(self.lower, self.upper)


def _read(parameter: str, given: Any, default: float, names: list[Any]) -> Floats:
    if hasattr(given, "to_dict"):
        given = given.to_dict()
    if isinstance(given, Mapping):
        unknown = [name for name in given if name not in names]
        if unknown:
            raise ValueError(
                f"{parameter} names {unknown}, but the numeric columns are {names[:20]}."
            )
        given = [given.get(name) for name in names]
    try:
        values = np.broadcast_to(np.array(given, dtype=np.float64), len(names))
    except (TypeError, ValueError):
        raise ValueError(
            f"{parameter} must be a number, one for each of the {len(names)} numeric columns, or a "
            f"dict by column; got {given!r}."
        ) from None
    return np.where(np.isnan(values), default, values)
