"""An imputer's score: mask some cells and fill them again, a window of rows at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .._core.scoring import NOTHING_TO_HIDE, mask_for_scoring, weighted_mean
from .._runtime.parallel import Shared, map_tasks
from .._sequences.packed import Packed, ranges
from .._typing import Booleans, Floats
from ._bounds import Bounds
from ._model import Model
from ._scaler import ColumnScaler

#: The most rows in a window, which bounds the memory of a score.
WINDOW = 2**14


@dataclass(frozen=True)
class Window:
    """Steps in the caller's units, each with a weight."""

    packed: Packed
    weights: Floats
    scaler: ColumnScaler
    seed: int

    def with_mask(self) -> tuple[Packed, Booleans]:
        """The steps in standard units, and the cells to hide."""
        packed = self.scaler.standardise(self.packed)
        if not packed.observed.any():
            return packed, packed.observed
        return packed, mask_for_scoring(packed, seed=self.seed)

    def errors(self, model: Model, bounds: Bounds, causal: bool) -> tuple[float, float, int]:
        """The weighted sum of squares, the sum of the weights, and the number of hidden cells."""
        packed, hidden = self.with_mask()
        if not hidden.any():
            return 0.0, 0.0, 0
        limits = np.array([bounds.lower, bounds.upper])[:, self.scaler.modelled]
        limits = self.scaler.scaling.standardise(limits)
        errors = model.point_estimate(packed.masked(hidden), causal).clip(*limits) - packed.values
        weights = self.weights[np.nonzero(hidden)[0]]
        return float(np.sum(weights * errors[hidden] ** 2)), float(weights.sum()), len(weights)


def make_windows(packed: Packed, weights: Floats, scaler: ColumnScaler) -> Iterator[Window]:
    """Even windows, which do not depend on the order of the sequences."""
    if len(packed.bounds) > 2:
        runs = packed.canonical_runs()
        packed = packed.pieces(*runs)
        weights = weights[ranges(*runs)]
    n_windows = -(-len(packed) // WINDOW)
    edges = np.linspace(0, len(packed), n_windows + 1).astype(np.int64).tolist()
    for seed, (start, stop) in enumerate(pairwise(edges)):
        yield Window(packed.part(slice(start, stop)), weights[start:stop], scaler, seed)


def masked_rmse(windows: list[Window], model: Model, bounds: Bounds, causal: bool) -> float:
    """The root mean square error on the hidden cells, in standard units."""
    shared = Shared(model)
    tasks = [(window, shared, bounds, causal) for window in windows]
    squares, weight, n_hidden = np.sum(map_tasks("score", Window.errors, tasks), axis=0)
    if not n_hidden:
        raise ValueError(NOTHING_TO_HIDE)
    return float(np.sqrt(weighted_mean(squares, weight)))
