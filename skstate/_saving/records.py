"""The private classes that a saved model holds. Each is saved as a tag and its fields.

A class may move or be renamed freely. Its tag and the names of its fields are the saved format:
to change one, raise ``FORMAT_VERSION`` and migrate. A new field with a default needs neither.
"""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from .._sequences.clock import Clock
from .._sequences.columns import Column
from .._sequences.packed import Packed
from .._sequences.schema import Schema
from .._stats.scaling import Scaling

Class = TypeVar("Class", bound=type)
Fields = dict[str, Any]

CLASSES: dict[str, type] = {}
TAGS: dict[type, str] = {}


def saved(tag: str) -> Callable[[Class], Class]:
    """Register a dataclass, a named tuple or a plain class under a tag that never changes."""

    def register(cls: Class) -> Class:
        CLASSES[tag] = cls
        TAGS[cls] = tag
        return cls

    return register


def fields_of(record: Any) -> Fields:
    """What is saved of an instance of a registered class: no cached property is."""
    if dataclasses.is_dataclass(record):
        return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
    if isinstance(record, tuple):
        return record._asdict()  # type: ignore[attr-defined]
    return without_caches(type(record), record.__getstate__())


def without_caches(cls: type, attributes: Fields) -> Fields:
    """The attributes of an instance, less the values of its cached properties."""
    return {
        name: value
        for name, value in attributes.items()
        if not isinstance(getattr(cls, name, None), cached_property)
    }


def build(tag: str, fields: Fields) -> Any:
    """The inverse of `fields_of`."""
    cls: Any = CLASSES[tag]
    if dataclasses.is_dataclass(cls) or issubclass(cls, tuple):
        return CLASSES[tag](**fields)
    # A plain class is a filter in motion, which may write to its arrays. A memory map is read-only.
    fields = {name: _writable(value) for name, value in fields.items()}
    record = object.__new__(cls)
    if hasattr(record, "__setstate__"):
        record.__setstate__(fields)
    else:
        vars(record).update(fields)
    return record


def _writable(value: Any) -> Any:
    if type(value) in (tuple, list):
        return type(value)(map(_writable, value))
    if isinstance(value, tuple) and type(value) in TAGS:
        return type(value)(*map(_writable, value))
    if isinstance(value, np.ndarray) and not value.flags.writeable:
        return np.array(value)
    return value


# These packages come before this one in the order of imports.
saved("clock")(Clock)
saved("column")(Column)
saved("packed")(Packed)
saved("schema")(Schema)
saved("scaling")(Scaling)
