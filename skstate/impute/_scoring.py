"""An imputer's score: mask some cells and fill them again, a window of rows at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .._analog.training_matches import cells_in_training
from .._core.scoring import NOTHING_TO_HIDE, mask_for_scoring, weighted_mean
from .._runtime.parallel import Shared, map_tasks
from .._sequences.packed import Packed, ranges
from .._typing import Booleans, Floats
from ._stages import Stages

#: The most rows in a window, which bounds the memory of a score.
WINDOW = 2**14


@dataclass(frozen=True)
class Window:
    """Steps in the caller's units, each with a weight."""

    packed: Packed
    weights: Floats
    seed: int

    def hidden(self, stages: Stages) -> Booleans:
        """The cells to hide, among the features that are modelled."""
        features = np.unique(stages.types.feature_of[stages.scaler.modelled])
        modelled = self.packed.with_values(self.packed.values[:, features])
        hidden = np.zeros(self.packed.values.shape, bool)
        if modelled.observed.any():
            hidden[:, features] = mask_for_scoring(modelled, seed=self.seed)
        return hidden

    def as_model_sees(self, stages: Stages) -> tuple[Packed, Booleans]:
        """The steps in standard units, and the cells that hiding takes from them."""
        whole, masked = (
            stages.scaler.standardise(stages.types.read(packed, causal=False).encoded)
            for packed in (self.packed, self.packed.masked(self.hidden(stages)))
        )
        return whole, whole.observed & ~masked.observed

    def errors(self, stages: Stages, causal: bool, strategy: str) -> tuple[float, float, int]:
        """The weighted sum of squares, the sum of the weights, and the number of hidden cells."""
        hidden = self.hidden(stages)
        if not hidden.any():
            return 0.0, 0.0, 0
        truth = self.packed.values
        fills = stages.fills(self.packed.masked(hidden), causal, strategy)
        scale = stages.scaler.widen(stages.scaler.scaling.scale)[: truth.shape[1]]
        errors = (fills - truth) / np.where(scale > 0, scale, 1)
        for each in stages.types.types:
            errors[:, each.columns] = each.errors(fills[:, each.columns], truth[:, each.columns])
        weights = self.weights[np.nonzero(hidden)[0]]
        squares = errors[hidden].clip(-1e100, 1e100) ** 2
        return float(np.sum(weights * squares)), float(weights.sum()), len(weights)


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
    windows: list[Window], stages: Stages, training: Packed | None
) -> Booleans | None:
    """The cells of any ``training`` data that these windows hide."""
    if training is None:
        return None
    found = np.zeros(training.values.shape, bool)
    for window in windows:
        found |= cells_in_training(*window.as_model_sees(stages), training)
    return found


def error_sums(windows: list[Window], stages: Stages, causal: bool, strategy: str) -> Floats:
    """The sums of `Window.errors`."""
    shared = Shared(stages)
    tasks = [(window, shared, causal, strategy) for window in windows]
    return np.sum(map_tasks("score", Window.errors, tasks), axis=0)


def masked_rmse(sums: list[Floats]) -> float:
    """The root mean square error on the hidden cells, in standard units, from `error_sums`."""
    squares, weight, n_hidden = np.sum(sums, axis=0)
    if not n_hidden:
        raise ValueError(NOTHING_TO_HIDE)
    return float(np.sqrt(weighted_mean(squares, weight)))
