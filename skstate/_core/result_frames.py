"""The labels that a result keeps of its table, and its arrays as the columns of a frame."""

from typing import Any, TypedDict

import numpy as np

from .._sequences.columns import MAX_EXACT
from .._sequences.future import Future, future_frame, unused_label
from .._sequences.row_keys import RowKeys, row_frame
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


class _Columns(list[tuple[Any, AnyArray]]):
    """Labels with their cells. The names that are ``reserved`` belong to the caller's columns."""

    def __init__(self, reserved: list[Any]) -> None:
        self._taken = set(reserved)

    def add(self, name: Any, cells: AnyArray) -> Any:
        """Append a column under a new name, which is returned."""
        name = unused_label(name, self._taken)
        self._taken.add(name)
        self.append((name, cells))
        return name

    def add_probabilities(self, proba: Any, classes: list[Any]) -> None:
        for place, label in enumerate(classes):
            self.add(f"proba_{label}", _by_column(proba)[place])


def _state_columns(means: Any, stds: Any, labels: ColumnLabels, keys: RowKeys) -> _Columns:
    """Each state, followed by its standard deviation if there are any."""
    by_state = np.empty((0, 0)) if means is None else _by_column(means)
    names = [*labels["states"], *[None] * len(by_state)][: len(by_state)]
    denoised = [labels["features"][place] for place, name in enumerate(names) if name is None]
    columns = _Columns([*denoised, *(name for name, *_ in keys["columns"])])
    by_std = None if stds is None else _by_column(stds)
    for place, (name, cells) in enumerate(zip(names, by_state, strict=True)):
        if name is None:
            name = labels["features"][place]
            if place in labels["categories"]:
                columns.append((name, _labels_of(cells, labels["categories"][place])))
                continue
            columns.append((name, cells))
        else:
            name = columns.add(name, cells)
        if by_std is not None:
            columns.add(_suffixed(name, "std"), by_std[place])
    return columns


def state_frame(states: AnyArray, labels: ColumnLabels, keys: RowKeys) -> Any:
    """Values of the leading states, of shape (n_rows, n_states), under their names."""
    return row_frame(keys, _state_columns(states, None, labels, keys))


def estimate_frame(estimate: Any, labels: ColumnLabels, keys: RowKeys) -> Any:
    """See `StateEstimate.to_frame`."""
    columns = _state_columns(estimate.mean, estimate.std, labels, keys)
    columns.add_probabilities(estimate.proba, labels["classes"])
    if estimate.weights is not None:
        for name, cells in zip(labels["features"], _by_column(estimate.weights), strict=True):
            columns.add(_suffixed(name, "weight"), cells)
    return row_frame(keys, columns)


def forecast_frame(forecast: Any, labels: ColumnLabels, future: Future) -> Any:
    """See `Forecast.to_frame`."""
    features = labels["features"]
    keys = [key for key, _ in future["ids"]]
    if future["timing"] is not None:
        keys.append(future["timing"]["key"])
    columns = _Columns([*features, *(key["name"] for key in keys)])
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
                columns.add(_suffixed(name, f"proba_{symbol}"), cells)
        elif place in labels["categories"]:
            columns.append((name, _labels_of(means[place], labels["categories"][place])))
        else:
            columns.append((name, means[place]))
            columns.add(_suffixed(name, "std"), stds[place])
    for place, name in enumerate(labels["states"]):
        if name is None:
            continue
        name = columns.add(name, _by_column(forecast.mean)[place])
        columns.add(_suffixed(name, "std"), _by_column(forecast.std)[place])
    columns.add_probabilities(forecast.proba, labels["classes"])
    return future_frame(future, len(means[0]) // len(future["lengths"]), columns)


def _numbered_columns(observed: Any, result: Any) -> ColumnLabels:
    def places(values: Any) -> range:
        return range(0 if values is None else len(_by_column(values)))

    return ColumnLabels(
        features=[f"x{place}" for place in places(observed)],
        categories={},
        symbols={},
        states=[f"state{place}" for place in places(result.mean)],
        classes=list(places(result.proba)),
    )


def numbered_rows(estimate: Any) -> tuple[ColumnLabels, RowKeys]:
    """For an estimate that kept no labels: numbers for its columns, and no keys."""
    keys = RowKeys(library=None, columns=[], index=None, levels=[])
    return _numbered_columns(estimate.weights, estimate), keys


def numbered_labels(forecast: Any) -> tuple[ColumnLabels, Future]:
    """For a forecast that kept no labels: numbers for its columns, and steps counted from 0."""
    labels = _numbered_columns(forecast.observation_mean, forecast)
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
    array = np.concatenate(values) if isinstance(values, list) else np.asarray(values)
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
    places = np.rint(np.nan_to_num(codes).clip(0, len(categories) - 1)).astype(np.int64)
    if np.isnan(codes).any():
        return np.where(np.isnan(codes), np.array(None), categories[places])
    return categories[places]


def _suffixed(label: Any, suffix: str) -> Any:
    """A label of several levels gets the suffix on its last."""
    if isinstance(label, tuple):
        return (*label[:-1], f"{label[-1]}_{suffix}")
    return f"{label}_{suffix}"
