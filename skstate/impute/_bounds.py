"""The least and the most that each column can be."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._typing import Floats


def read_bounds(min_value: Any, max_value: Any, names: list[Any]) -> Floats:
    """Of shape (2, n_features), and infinite where there is no bound."""
    bounds = np.array(
        [
            _read("min_value", min_value, -np.inf, names),
            _read("max_value", max_value, np.inf, names),
        ]
    )
    if (bounds[0] > bounds[1]).any():
        name = names[int(np.argmax(bounds[0] > bounds[1]))]
        raise ValueError(f"min_value is above max_value for column {name!r}. Swap them.")
    return bounds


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
