"""The labels that a result keeps of its table, and its arrays as the columns of a frame."""

from typing import Any, TypedDict

import numpy as np

from .._sequences.future import Future, future_frame, unused_label
from .._sequences.own_dtypes import MAX_EXACT
from .._typing import AnyArray


class ColumnLabels(TypedDict):
    """What the last axis of each array of a result stands for."""

    #: The label of each observed column.
    features: list[Any]
    #: By place among those, the labels that a column's numbers stand for.
    categories: dict[int, AnyArray]
    #: By place, the symbols of a column that has probabilities, in the order of ``symbol_proba``.
    symbols: dict[int, AnyArray]
    #: The names of the continuous states, with None or no entry for a feature without its noise.
    states: list[Any]
    #: The labels of the discrete states or regimes.
    classes: list[Any]


def forecast_frame(forecast: Any, labels: ColumnLabels, future: Future) -> Any:
    """See `Forecast.to_frame`."""
    features = labels["features"]
    keys = [key for key, _ in future["ids"]]
    if future["timing"] is not None:
        keys.append(future["timing"]["key"])
    taken = {*features, *(key["name"] for key in keys)}
    columns: list[tuple[Any, AnyArray]] = []

    def add(name: Any, cells: AnyArray) -> None:
        name = unused_label(name, taken)
        taken.add(name)
        columns.append((name, cells))

    means = _by_column(forecast.observation_mean)
    stds = _by_column(forecast.observation_std)
    symbol_proba = dict(
        zip(labels["symbols"], (forecast.symbol_proba or {}).values(), strict=False)
    )
    for place, name in enumerate(features):
        if place in symbol_proba:
            symbols = _whole_if_possible(np.asarray(labels["symbols"][place]))
            probabilities = _by_column(symbol_proba[place])
            columns.append((name, symbols[probabilities.argmax(axis=0)]))
            for symbol, cells in zip(symbols.tolist(), probabilities, strict=True):
                add(_suffixed(name, f"proba_{symbol}"), cells)
        elif place in labels["categories"]:
            columns.append((name, _labels_of(means[place], labels["categories"][place])))
        else:
            columns.append((name, means[place]))
            add(_suffixed(name, "std"), stds[place])
    for place, name in enumerate(labels["states"]):
        if name is None:
            continue
        add(name, _by_column(forecast.mean)[place])
        add(_suffixed(columns[-1][0], "std"), _by_column(forecast.std)[place])
    for place, label in enumerate(labels["classes"]):
        add(f"proba_{label}", _by_column(forecast.proba)[place])
    return future_frame(future, len(means[0]) // len(future["lengths"]), columns)


def numbered_labels(forecast: Any) -> tuple[ColumnLabels, Future]:
    """For a forecast that kept no labels: numbers for its columns, and steps counted from 0."""

    def width(values: Any) -> int:
        return 0 if values is None else np.shape(values)[-1]

    labels = ColumnLabels(
        features=[f"x{place}" for place in range(width(forecast.observation_mean))],
        categories={},
        symbols={},
        states=[f"state{place}" for place in range(width(forecast.mean))],
        classes=list(range(width(forecast.proba))),
    )
    n_sequences = int(np.prod(np.shape(forecast.observation_mean)[:-2]))
    ids: list[Any] = []
    if np.ndim(forecast.observation_mean) > 2:
        given = np.arange(n_sequences) if forecast.sequence_ids is None else forecast.sequence_ids
        for level, values in enumerate(np.reshape(given, (n_sequences, -1)).T):
            ids.append(({"name": f"sequence{level or ''}", "is_column": False}, values))
    lengths = np.zeros(n_sequences, np.int64)
    return labels, Future(library=None, ids=ids, lengths=lengths, timing=None)


def _by_column(values: Any) -> AnyArray:
    """From ([n_sequences,] n_steps, n_columns) to (n_columns, n_sequences * n_steps)."""
    array = np.asarray(values)
    return array.reshape(-1, array.shape[-1]).T


def _whole_if_possible(symbols: AnyArray) -> AnyArray:
    """Numbered symbols are held as floats, but are named 2 and not 2.0."""
    if symbols.dtype.kind == "f" and np.all((symbols % 1 == 0) & (np.abs(symbols) < MAX_EXACT)):
        return symbols.astype(np.int64)
    return symbols


def _labels_of(codes: AnyArray, categories: AnyArray) -> AnyArray:
    """The category that each number stands for; None if the column has none."""
    if not len(categories):
        return np.full(len(codes), None)
    return categories[np.rint(codes).astype(np.int64).clip(0, len(categories) - 1)]


def _suffixed(label: Any, suffix: str) -> Any:
    """A label of several levels gets the suffix on its last."""
    if isinstance(label, tuple):
        return (*label[:-1], f"{label[-1]}_{suffix}")
    return f"{label}_{suffix}"
