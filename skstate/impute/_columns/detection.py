"""Read the ``column_types`` parameter, detect the types that it leaves open, and fit them all."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..._core.checks import check_choice
from ..._sequences.packed import Packed
from ..._typing import Booleans, Floats, Integers
from .angle import Angle, looks_like_angle
from .category import Category, Flags
from .meter import Meter, falls, looks_like_meter
from .nonnegative import NonNegative
from .protocol import ColumnType
from .scales import SCALES
from .table import ColumnTypes

NON_NEGATIVE = ("positive", "nonnegative", "count")
TYPE_NAMES = ("real", *NON_NEGATIVE, "category", "angle", "cumulative")
#: Fewer values than this may be whole, or all positive, by chance or for brevity.
MIN_VALUES = 10
#: Each level is a column of the model.
MAX_LEVELS = 50
#: From here on every float is whole.
MAX_COUNT = 2.0**52

#: From a table and its non-negative columns to the scale of each.
ScaleSelector = Callable[[Packed, Integers], list[str]]


def check_column_types(column_types: Any) -> None:
    """Refuse what is neither a type's name nor a dict of them."""
    names = column_types.values() if isinstance(column_types, Mapping) else [column_types]
    for name in names:
        check_choice("column_types", name, "auto", *TYPE_NAMES)


def named_categories(column_types: Any) -> list[Any] | bool:
    """The columns that may hold text, or True for all."""
    if isinstance(column_types, Mapping):
        return [column for column, name in column_types.items() if name == "category"]
    return column_types == "category" or []


def given_types(column_types: Any, feature_names: list[Any]) -> list[str]:
    """The caller's type for each feature, or "auto"."""
    if not isinstance(column_types, Mapping):
        return [column_types] * len(feature_names)
    unknown = [column for column in column_types if column not in feature_names]
    if unknown:
        raise ValueError(
            f"column_types names {unknown}, but the columns to fill are {feature_names[:20]}. "
            "Ids and time have no type, and text must be 'category'."
        )
    return [column_types.get(column, "auto") for column in feature_names]


def learn_column_types(
    training: Packed,
    given: list[str],
    feature_names: list[Any],
    is_text: list[bool],
    select_scales: ScaleSelector | None,
) -> tuple[ColumnTypes, list[str]]:
    """The fitted types, and the name of each feature's. ``given`` has "auto" where it is open.

    Without ``select_scales``, as when the sensors' noise is given in the data's units, no scale is
    curved and no angle or meter is detected.
    """
    changes_scale = select_scales is not None
    columns = [training.with_values(values[:, None]) for values in training.values.T]
    names = [
        _detect(column, changes_scale) if name == "auto" else name
        for name, column in zip(given, columns, strict=True)
    ]
    check_values(training, given, feature_names)
    modelled = np.where(training.observed.any(axis=0), names, "real")
    types = _non_negative_types(training, modelled, select_scales)
    flags = []
    for place, column in enumerate(columns):
        if is_text[place] and not column.observed.any():
            raise ValueError(
                f"Column {feature_names[place]!r} is 'category' in column_types, but is empty. "
                "Leave it out of column_types, or fit on other rows."
            )
        if modelled[place] == "category" and _is_flag(column.values) and not is_text[place]:
            flags.append(place)
        elif modelled[place] == "category":
            types.append(_category(place, column.values, feature_names[place]))
        elif modelled[place] == "angle":
            types.append(Angle.learn(place, column.values))
        elif modelled[place] == "cumulative":
            types.append(Meter.learn(place, column))
    if flags:
        types.append(Flags.learn(np.array(flags), training.values[:, flags]))
    return ColumnTypes(len(names), tuple(types)), names


def check_values(packed: Packed, given: list[str], feature_names: list[Any]) -> None:
    """Refuse a value that the caller's own type for its column rules out."""
    for place, name in enumerate(given):
        if name in (*NON_NEGATIVE, "cumulative"):
            column = packed.with_values(packed.values[:, [place]])
            wrong, reason = _impossible_values(name, column)
            if wrong.any():
                raise ValueError(
                    f"Column {feature_names[place]!r} is {name!r} in column_types, but holds "
                    f"{column.values[wrong][0]:g}, which {reason}. Give it another type, such as "
                    "'real', or mark that value as missing."
                )


def _impossible_values(name: str, column: Packed) -> tuple[Booleans, str]:
    values = column.values
    if name == "cumulative":
        return falls(column), "is below the reading before it, and no reset"
    if name == "positive":
        return values <= 0, "is not above 0"
    if name == "count" and not (values < 0).any():
        return values > np.floor(values), "is not whole"
    return values < 0, "is negative"


def _detect(column: Packed, changes_scale: bool) -> str:
    values = column.values[column.observed]
    if _is_flag(values):
        return "category"
    if len(values) < MIN_VALUES or values.min() == values.max():
        return "real"
    if changes_scale and looks_like_angle(column):
        return "angle"
    if changes_scale and looks_like_meter(column):
        return "cumulative"
    if values.min() < 0:
        return "real"
    if values.max() < MAX_COUNT and (values == np.floor(values)).all():
        return "count"
    return "positive" if values.min() > 0 else "nonnegative"


def _is_flag(values: Floats) -> bool:
    zeros = values == 0
    ones = values == 1
    return bool(zeros.any() and ones.any() and (zeros | ones | np.isnan(values)).all())


def _category(place: int, values: Floats, feature_name: Any) -> Category:
    category = Category.learn(place, values)
    if len(category.levels) > MAX_LEVELS:
        raise ValueError(
            f"Column {feature_name!r} has {len(category.levels):,} categories, but at most "
            f"{MAX_LEVELS} are supported. Merge the rare ones, or give it another type."
        )
    return category


def _non_negative_types(
    training: Packed, names: Any, select_scales: ScaleSelector | None
) -> list[ColumnType]:
    columns = np.flatnonzero(np.isin(names, NON_NEGATIVE))
    scales = select_scales(training, columns) if select_scales else ["linear"] * len(columns)
    types: list[ColumnType] = []
    for scale in SCALES:
        own = columns[[each == scale for each in scales]]
        if len(own):
            types.append(NonNegative.learn(own, scale, training.values[:, own], list(names[own])))
    return types
