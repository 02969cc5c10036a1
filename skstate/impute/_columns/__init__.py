"""Column types: what a column can hold, the scale on which it is modelled, and the way back.

To add a type, write a `ColumnType` in a module of its own, and build it in ``detection``.
"""

from .classifier import learn_classifier
from .detection import (
    check_column_types,
    check_values,
    given_types,
    learn_column_types,
    named_categories,
)
from .observations import Memory
from .protocol import Samples
from .table import ColumnTypes, TypedTable

__all__ = [
    "ColumnTypes",
    "Memory",
    "Samples",
    "TypedTable",
    "check_column_types",
    "check_values",
    "given_types",
    "learn_classifier",
    "learn_column_types",
    "named_categories",
]
