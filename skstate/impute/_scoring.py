"""An imputer's score: mask some cells and fill them again, a window of rows at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._analog.training_matches import cells_in_training
from .._core.scoring import NOTHING_TO_HIDE, mask_for_scoring, weighted_mean
from .._runtime.parallel import Shared, map_tasks
from .._sequences.packed import Packed, ranges
from .._stats.scaling import Scaling
from .._typing import Booleans, Floats, Integers
from ._typed_model import TypedModel

#: The most rows in a window, which bounds the memory of a score.
WINDOW = 2**14


class ErrorSums(NamedTuple):
    """Of one window. The arrays are of shape (n_features,), in the units of its own ``scaling``."""

    #: The weighted sum of the squared errors, the sum of the weights, and the hidden cells.
    squares: Floats
    weight: float
    n_hidden: int
    is_unordered: Booleans
    scaling: Scaling
    #: The observed cells, and their sum of squares.
    n_values: Integers
    value_squares: Floats


@dataclass(frozen=True)
class Window:
    """Steps in the caller's units, each with a weight."""

    packed: Packed
    weights: Floats
    seed: int

    def hidden(self, typed: TypedModel) -> Booleans:
        """The cells to hide, among the features that are modelled."""
        features = np.unique(typed.types.feature_of[typed.scaler.modelled])
        modelled = self.packed.with_values(self.packed.values[:, features])
        hidden = np.zeros(self.packed.values.shape, bool)
        if modelled.observed.any():
            hidden[:, features] = mask_for_scoring(modelled, seed=self.seed)
        return hidden

    def as_model_sees(self, typed: TypedModel) -> tuple[Packed, Booleans]:
        """The steps in standard units, and the cells that hiding takes from them."""
        whole, masked = (
            typed.scaler.standardise(typed.types.read(packed, causal=False).encoded)
            for packed in (self.packed, self.packed.masked(self.hidden(typed)))
        )
        return whole, whole.observed & ~masked.observed

    def errors(self, typed: TypedModel, causal: bool, strategy: str) -> "ErrorSums":
        hidden = self.hidden(typed)
        truth = self.packed.values
        scaling = Scaling.learn(truth)
        unit = scaling.scale.copy()
        is_unordered = np.zeros(len(unit), bool)
        errors = np.zeros(truth.shape)
        if hidden.any():
            fills = typed.fills(self.packed.masked(hidden), causal, strategy)
            errors = (fills - truth) / unit
        for each in typed.types.unordered:
            is_unordered[each.columns] = True
            if hidden.any():
                errors[:, each.columns] = each.errors(
                    fills[:, each.columns], truth[:, each.columns]
                )
        squares = self.weights @ np.where(hidden, errors, 0.0).clip(-1e100, 1e100) ** 2
        weight = float(self.weights @ hidden.sum(axis=1))
        variance = np.nansum(scaling.standardise(truth) ** 2, axis=0)
        n_values = self.packed.observed.sum(axis=0)
        return ErrorSums(
            squares, weight, int(hidden.sum()), is_unordered, scaling, n_values, variance
        )


def make_windows(packed: Packed, weights: Floats) -> Iterator[Window]:
    """Even windows, which do not depend on the order of the sequences."""
    if len(packed.bounds) > 2:
        runs = packed.canonical_runs()
        packed = packed.pieces(*runs)
        weights = weights[ranges(*runs)]
    n_windows = -(-len(packed) // WINDOW)
    edges = np.linspace(0, len(packed), n_windows + 1).astype(np.int64).tolist()
    for seed, (start, stop) in enumerate(pairwise(edges)):
        yield Window(packed.part(slice(start, stop)), weights[start:stop], seed)


def training_cells(
    windows: list[Window], typed: TypedModel, training: Packed | None
) -> Booleans | None:
    """The cells of any ``training`` data that these windows hide."""
    if training is None:
        return None
    found = np.zeros(training.values.shape, bool)
    for window in windows:
        found |= cells_in_training(*window.as_model_sees(typed), training)
    return found


def error_sums(
    windows: list[Window], typed: TypedModel, causal: bool, strategy: str
) -> list[ErrorSums]:
    shared = Shared(typed)
    tasks = [(window, shared, causal, strategy) for window in windows]
    return map_tasks("score", Window.errors, tasks)


def masked_rmse(sums: list[ErrorSums]) -> float:
    """The root mean square error on the hidden cells, in the scored table's standard deviations.

    Those depend on no fit, so all the candidates of a search have the same units.
    """
    if not sum(each.n_hidden for each in sums):
        raise ValueError(NOTHING_TO_HIDE)
    counts = np.array([each.n_values for each in sums])
    centers = np.array([each.scaling.center for each in sums])
    scales = np.array([each.scaling.scale for each in sums]) * (counts > 0)
    size = np.maximum(np.ptp(centers, axis=0), scales.max(axis=0)).clip(
        1e-300
    )  # or squares overflow
    centers = (centers - centers[0]) / size
    scales /= size
    total = counts.sum(axis=0).clip(1)
    between = counts * (centers - np.sum(counts * centers, axis=0) / total) ** 2
    within = scales**2 * [each.value_squares for each in sums]
    variance = np.sum(between + within, axis=0) / total
    factors = np.where(
        sums[0].is_unordered, 1.0, scales**2 / np.where(variance > 1e-24, variance, 1.0)
    )
    squares = np.sum(factors * [each.squares for each in sums])
    return float(np.sqrt(weighted_mean(squares, sum(each.weight for each in sums))))
