"""Between objects and tagged dictionaries of arrays and plain values.

A dictionary with the key ``TAG`` stands for an object, and its other keys are that object's fields.
What is not known here, such as a caller's function or a scikit-learn estimator, is left as it is.
"""

import datetime
from collections.abc import Callable
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from .._sequences import plain_values
from . import records
from .records import Fields

TAG = "__skstate__"


class Tagged(NamedTuple):
    """An object as it is saved, but for its fields, which are still to be encoded."""

    tag: str
    fields: Fields


#: From an object to its tag and fields, or None if it is not of a kind that the function knows.
Describe = Callable[[Any], tuple[str, Fields] | None]
#: By the id of an object: the object, which keeps that id its own, and what it became. So a part
#: that is shared is saved once, which joblib does not see to for arrays.
Memo = dict[int, tuple[Any, Any]]

_PLAIN = (type(None), bool, int, float, str)


def encode(value: Any, describe: Describe, memo: Memo | None = None) -> Any:
    """``describe`` knows the private classes: those of today, or of an older format."""
    memo = {} if memo is None else memo
    kind = type(value)
    if kind in _PLAIN:
        return value
    if kind in (list, tuple):
        return kind(encode(item, describe, memo) for item in value)
    if kind is dict and all(type(key) is str and key != TAG for key in value):
        return {key: encode(item, describe, memo) for key, item in value.items()}
    if id(value) not in memo:
        described = value if kind is Tagged else describe(value)
        described = described or _standard_fields(value) or plain_values.to_fields(value)
        if described is None:
            return value
        tag, fields = described
        memo[id(value)] = value, {TAG: tag} | encode(fields, describe, memo)
    return memo[id(value)][1]


def describe_record(value: Any) -> tuple[str, Fields] | None:
    """The `Describe` of today's private classes."""
    tag = records.TAGS.get(type(value))
    return None if tag is None else (tag, records.fields_of(value))


def decode(value: Any, memo: Memo | None = None) -> Any:
    """The inverse of `encode`."""
    memo = {} if memo is None else memo
    kind = type(value)
    if kind in (list, tuple):
        return kind(decode(item, memo) for item in value)
    if kind is not dict:
        return value
    if id(value) not in memo:
        fields = {key: decode(item, memo) for key, item in value.items()}
        tag = fields.pop(TAG, None)
        memo[id(value)] = value, fields if tag is None else _build(tag, fields)
    return memo[id(value)][1]


def _build(tag: str, fields: Fields) -> Any:
    if tag in records.CLASSES:
        return records.build(tag, fields)
    if tag in _STANDARD_BUILDERS:
        return _STANDARD_BUILDERS[tag](**fields)
    if tag in plain_values.BUILDERS:
        return plain_values.from_fields(tag, fields)
    raise ValueError(f"This model holds a {tag!r}, which is newer than skstate. Upgrade skstate.")


def _standard_fields(value: Any) -> tuple[str, Fields] | None:
    """The containers and labels of Python and NumPy that skops would lose or distrust."""
    kind = type(value)
    if kind is dict:
        return "dict", {"keys": list(value), "values": list(value.values())}
    if kind is np.ndarray and value.dtype == object:
        return "object_array", {"shape": value.shape, "items": list(value.flat)}
    if kind in (set, frozenset):
        return kind.__name__, {"items": list(value)}
    if kind is range:
        return "range", {"bounds": (value.start, value.stop, value.step)}
    if kind is datetime.timedelta:
        return "timedelta", {"parts": (value.days, value.seconds, value.microseconds)}
    if kind in (datetime.date, datetime.time, datetime.datetime):
        is_naive = getattr(value, "tzinfo", None) is None
        return (kind.__name__, {"text": value.isoformat()}) if is_naive else None
    if kind is Decimal:
        return "decimal", {"text": str(value)}
    return None


def _object_array(shape: tuple[int, ...], items: list[Any]) -> Any:
    return np.fromiter(items, object, len(items)).reshape(shape)


_STANDARD_BUILDERS: dict[str, Callable[..., Any]] = {
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "object_array": _object_array,
    "set": lambda items: set(items),
    "frozenset": lambda items: frozenset(items),
    "range": lambda bounds: range(*bounds),
    "timedelta": lambda parts: datetime.timedelta(*parts),
    "date": lambda text: datetime.date.fromisoformat(text),
    "time": lambda text: datetime.time.fromisoformat(text),
    "datetime": lambda text: datetime.datetime.fromisoformat(text),
    "decimal": lambda text: Decimal(text),
}
