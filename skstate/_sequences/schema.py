"""The role of each column, decided once at ``fit``."""

from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._runtime.user_warnings import warn
from .._typing import AnyArray, Integers
from .clock import MAX_HOLE, Clock, parse_step
from .columns import Column
from .misread import refuse_misread_frame
from .source import Source

ANY_STAMPS = "any stamps"


@dataclass(frozen=True)
class Schema:
    """What a fitted estimator expects of a table.

    An id or time key is the position of a column, or ``(name,)`` for a level of the index.
    ``clock`` is None when the step is still to be learnt, or when ``timed`` is False.
    """

    #: The label of every column, and the positions of those that are modelled.
    names: tuple[Any, ...]
    features: tuple[int, ...]
    id_keys: tuple[Any, ...] = ()
    time_key: Any = None
    timed: bool = True
    clock: Clock | None = None
    missing_value: float = np.nan
    #: For each feature that holds labels, by position, the labels that its numbers stand for.
    labels: dict[int, AnyArray] = field(default_factory=dict)
    #: A hole of more steps than this starts a new packed sequence.
    max_hole: int = MAX_HOLE
    #: For a model that knows no names, what a stream does with these: (time, ids, last columns).
    roles: tuple[Any, list[Any], list[Any]] | None = None
    #: In continuous time, the kind of stamps that are expected; see `elapsed`. It is not ``timed``.
    continuous: str | None = None
    #: The positions of the columns that are known and not modelled. One may come twice.
    covariates: tuple[int, ...] = ()
    #: The order of day and month that text stamps had at fit, for later ones that do not show it.
    day_first: bool | None = None
    #: The index level that may hold time, counted from the end: a row's label has no level names.
    time_level: int = -1

    @property
    def feature_names(self) -> list[Any]:
        """The labels of the modelled columns, in the table's order."""
        return [self.names[position] for position in self.features]

    @property
    def non_keys(self) -> tuple[int, ...]:
        """The positions of the columns that are no id, time or covariate."""
        keys = (*self.id_keys, self.time_key, *self.covariates)
        return tuple(position for position in range(len(self.names)) if position not in keys)

    def places(self, labels: list[Any], parameter: str, may_be_all: bool = False) -> Integers:
        """Where the named columns are among the features."""
        places = []
        for label in labels:
            position = self.names.index(label) if label in self.names else label
            if not isinstance(position, Integral) or position not in self.features:
                raise ValueError(
                    f"{parameter} names {label!r}, which is not among the features of X: "
                    f"{self.feature_names[:20]}."
                )
            places.append(self.features.index(int(position)))
        if len(set(places)) != len(places) or (
            len(places) == len(self.features) and not may_be_all
        ):
            raise ValueError(f"{parameter} must name each column once, and leave one to observe.")
        return np.array(places, np.int64)

    @property
    def kept(self) -> dict[int, int]:
        """The columns that are not features, each mapped to its own position."""
        others = set(range(len(self.names))).difference(self.features)
        return {position: position for position in sorted(others)}


def id_labels(id_column: Any) -> list[Any]:
    """The parameter ``id_column``, which may be None, a label or a list of them, as a list."""
    if id_column is None:
        return []
    return id_column if isinstance(id_column, list) else [id_column]


def learn_keys(source: Source, id_column: Any, time_column: Any) -> Schema:
    """A schema that only groups and orders the rows."""
    id_keys = tuple(_locate(source, label, "id_column") for label in id_labels(id_column))
    time_key = None if time_column is None else _locate(source, time_column, "time_column")
    if time_key in id_keys:
        raise ValueError(f"{time_column!r} is both id_column and time_column. Choose one role.")
    time_level = _time_level(source.level_names, id_keys, time_key)
    return Schema(tuple(source.names), (), id_keys, time_key, timed=False, time_level=time_level)


def _time_level(level_names: list[Any], id_keys: tuple[Any, ...], time_key: Any) -> int:
    """From the end, the level in which `find_keys` looks for time; -1 if there is none."""
    for depth, name in enumerate(reversed(level_names), 1):
        if (name,) == time_key or (time_key is None and (name,) not in id_keys):
            return -depth
    return -1


def with_covariates(keys: Schema, source: Source, groups: dict[str, list[Any]]) -> Schema:
    """``groups`` has their labels by the parameter that names them."""
    positions: list[int] = []
    for parameter, labels in groups.items():
        own = [_locate(source, label, parameter) for label in labels]
        if len(set(own)) < len(own) or not set(own) <= set(keys.non_keys):
            raise ValueError(
                f"{parameter} must name each column once, and no id, time or index level. To use "
                "one of those, copy it to a column of its own."
            )
        positions += own
    schema = replace(keys, covariates=tuple(positions))
    if positions and not schema.non_keys:
        raise ValueError(f"{' and '.join(groups)} must leave a column of X to observe.")
    return schema


def learn_schema(
    source: Source,
    *,
    id_column: Any = None,
    time_column: Any = None,
    time_step: Any = "auto",
    missing_values: Any = np.nan,
    keep_text: bool = False,
    read_labels: bool | list[Any] = False,
    may_be_continuous: bool = False,
    covariates: dict[str, list[Any]] | None = None,
) -> Schema:
    """Sort the columns into ids, time, features, and text to hand back or to read as labels.

    ``read_labels`` may list the columns whose text is so read. ``covariates`` has their labels
    by the parameter that names them.
    """
    refuse_misread_frame(source)
    keys = with_covariates(learn_keys(source, id_column, time_column), source, covariates or {})
    marker = missing_value(missing_values)
    labels = {}
    if read_labels:
        for position in keys.non_keys:
            column = source.column(position)
            if (read_labels is True or column.name in read_labels) and _holds_labels(column):
                labels[position] = column.without(marker).distinct()
    features = tuple(
        position
        for position in keys.non_keys
        if position in labels
        or not source.is_frame
        or _is_feature(source.column(position), keep_text, keys.time_key)
    )
    if not features:
        raise ValueError(
            f"X has no numeric column to model among {source.names[:5]}. If it comes from a file, "
            "check the sep= and decimal= options of read_csv."
        )
    schema = replace(keys, features=features, labels=labels, missing_value=marker)
    return with_time_step(schema, time_step, may_be_continuous)


def with_time_step(schema: Schema, time_step: Any, may_be_continuous: bool) -> Schema:
    """The schema under that value of the parameter."""
    word = time_step if isinstance(time_step, str) else None
    if may_be_continuous and word == "continuous":
        return replace(schema, timed=False, clock=None, continuous=ANY_STAMPS)
    clock = None if time_step is None or word == "auto" else parse_step(time_step)
    return replace(schema, timed=time_step is not None, clock=clock)


def find_keys(source: Source, schema: Schema) -> tuple[list[Column], Column | None]:
    """The columns that label the sequences, and the one that holds time.

    Of the index levels that the schema does not name, the innermost may be the time, and the others
    are ids.
    """

    def read(key: Any) -> Column:
        if not isinstance(key, tuple):
            return source.column(key)
        if key[0] not in source.level_names:
            raise ValueError(f"X has no index level {key[0]!r}, as it had at fit. Restore it.")
        return source.level(source.level_names.index(key[0]))

    ids = [read(key) for key in schema.id_keys]
    time = None if schema.time_key is None else read(schema.time_key).as_time(schema.day_first)
    named = [key[0] for key in (*schema.id_keys, schema.time_key) if isinstance(key, tuple)]
    other_levels = [level for level, name in enumerate(source.level_names) if name not in named]
    if not other_levels or isinstance(schema.time_key, tuple):
        return ids + [source.level(level) for level in other_levels], time
    outer = [source.level(level) for level in other_levels[:-1]]
    if time is None:
        time = _time_of_index(source.level(other_levels[-1]).plain(), outer)
    return ids + outer, time


def _time_of_index(inner: Column, outer: list[Column]) -> Column | None:
    """The innermost index level if it holds time. Warn or raise if time seems to be misplaced."""
    kind = inner.kind()
    if kind == "time":
        return inner
    dated = [level.name for level in outer if level.values.dtype.kind == "M"]
    if kind == "time_as_text":
        warn(
            f"{inner.name!r} holds dates as text, such as {inner.example()}, so rows are taken as "
            "consecutive steps. Parse them with pandas.to_datetime or read_csv's parse_dates=."
        )
    elif dated:
        message = (
            f"The index has the dates {dated[0]!r} outside the labels {inner.name!r}, so each date "
            "is taken as a sequence. If the labels tell the series apart, call swaplevel() or "
            "name their level in id_column."
        )
        if kind != "number":
            raise ValueError(message)
        warn(f"{message} If they count steps, name it in time_column.")
    return None


def _locate(source: Source, key: Any, parameter: str) -> Any:
    """The `Schema` key for a column's name, an index level's name or a position, in that order."""
    names = source.names
    if key in names:
        return names.index(key)
    if key is not None and key in source.level_names:
        return (key,)
    if isinstance(key, Integral) and 0 <= int(key) < len(names):
        return int(key)
    cure = (
        f"Its columns are {names[:20]}."
        if source.is_frame
        else "X is an array: give a position, or keep the frame with "
        "set_output(transform='pandas') on the steps before this one."
    )
    raise ValueError(f"{parameter}={key!r} is not a column of X. {cure}")


def _holds_labels(column: Column) -> bool:
    """Whether the cells are symbols, and not numbers or dates that were read as text."""
    kind = column.kind()
    if kind == "number_as_text":  # "1" and "2" may be symbols, but "2,6" is a misread number
        return all(str(label).isdigit() for label in column.distinct())
    return kind in ("text", "quantity_as_text")


def _is_feature(column: Column, keep_text: bool, time_key: Any) -> bool:
    """Whether a frame's column is modelled. Text and dates are refused unless ``keep_text``."""
    kind = column.kind()
    if kind in ("number", "number_as_text"):
        column.numbers()  # refuses numbers as text, with the cure
        return True
    if kind in ("text", "quantity_as_text"):
        if not keep_text:
            raise ValueError(
                f"Column {column.name!r} holds text, such as {column.example()}. Name it in "
                "id_column if it labels the sequences; otherwise encode it or drop it."
            )
        if kind != "text" or (not column.categorical and column.missing.all()):
            warn(
                f"Column {column.name!r} is text, holding {column.example()}, so it is handed back "
                "unchanged. Convert it to numbers to have it modelled, or give it a categorical "
                "dtype to silence this warning."
            )
        return False
    content = "dates or times" if kind == "time" else "dates or times as text"
    action = "Set" if kind == "time" else "Parse it and set"
    message = (
        f"Column {column.name!r} holds {content}, but is not the time_column. {action} "
        f"time_column={column.name!r} to order and space the rows by it, or drop it."
    )
    if not keep_text:
        raise ValueError(message)
    if time_key is None:
        warn(f"{message} It is handed back unchanged.")
    return False


def missing_value(marker: Any) -> float:
    """The parameter ``missing_values`` as a float, which is NaN for None and ``pandas.NA``."""
    if marker is None or type(marker).__name__ == "NAType":
        return np.nan
    if isinstance(marker, Real):
        return float(marker)
    raise ValueError(
        f"missing_values must be one number, such as -200 or numpy.nan; got {marker!r}. For text "
        "markers or several of them, use the na_values= option of read_csv."
    )
