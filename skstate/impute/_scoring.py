"""An imputer's score: hide some cells and fill them again, a window of rows at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .._core.scoring import NOTHING_TO_HIDE, mask_for_scoring, weighted_mean
from .._runtime.parallel import Shared, map_tasks
from .._sequences.packed import Packed, ranges
from .._typing import Booleans, Floats
from ._model import Model
from ._units import Units

#: The most rows in a window, which bounds the memory of a score.
WINDOW = 2**14


@dataclass(frozen=True)
class Window:
    """Steps in the caller's units, each with a weight."""

    packed: Packed
    weights: Floats
    units: Units
    seed: int

    def trial(self) -> tuple[Packed, Booleans]:
        """The steps in standard units, and the cells to hide."""
        packed = self.units.standardise(self.packed)
        observed = packed.observed
        return packed, mask_for_scoring(packed, seed=self.seed) if observed.any() else observed

    def errors(self, model: Model, causal: bool) -> tuple[float, float, int]:
        """The weighted sum of squares, the sum of the weights, and the number of hidden cells."""
        (packed, hidden), units = self.trial(), self.units
        if not hidden.any():
            return 0.0, 0.0, 0
        bounds = units.scaling.standardise(units.bounds[:, units.modelled])
        errors = model.point(packed.masked(hidden), causal).clip(*bounds) - packed.values
        weights = self.weights[np.nonzero(hidden)[0]]
        return float(np.sum(weights * errors[hidden] ** 2)), float(weights.sum()), len(weights)


def make_windows(packed: Packed, weights: Floats, units: Units) -> Iterator[Window]:
    if len(packed.bounds) > 2:
        runs = packed.canonical_runs()
        packed, weights = packed.pieces(*runs), weights[ranges(*runs)]
    edges = np.linspace(0, len(packed), -(-len(packed) // WINDOW) + 1).astype(np.int64).tolist()
    for seed, (start, stop) in enumerate(pairwise(edges)):
        yield Window(packed.part(slice(start, stop)), weights[start:stop], units, seed)


def hidden_cell_error(windows: list[Window], model: Model, causal: bool) -> float:
    """The root mean square, in standard units."""
    shared = Shared(model)
    sums = map_tasks("score", Window.errors, [(window, shared, causal) for window in windows])
    squares, weight, count = np.sum(sums, axis=0)
    if not count:
        raise ValueError(NOTHING_TO_HIDE)
    return float(np.sqrt(weighted_mean(squares, weight)))
