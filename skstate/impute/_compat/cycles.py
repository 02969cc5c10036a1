"""Each cycle of a season as a ridge regression on the cycles around it."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..._saving.records import saved
from ..._sequences.packed import Packed
from ..._typing import Floats, Integers
from .base_models import LinearSmoother
from .protocol import Estimate, Prediction, Query

#: So many cycles on each side are regressors, or as few as the second if the third is exceeded.
MAX_NEIGHBOURS = 28
MIN_NEIGHBOURS = 7
MAX_DESIGN_ENTRIES = 4e6
#: The ridge is worth this fraction of a whole cycle's cells, and so many cells more.
RIDGE_FRACTION = 0.01
RIDGE_CELLS = 30


@saved("impute.similar_cycles")
@dataclass(frozen=True)
class SimilarCycles:
    """It learns nothing: the other cycles are those of the sequence that is being smoothed."""

    #: In steps.
    period: float
    linear: LinearSmoother

    estimates = (Estimate("cycles"),)

    @property
    def step_cost(self) -> float:
        return self.linear.step_cost

    def predict(self, packed: Packed, query: Query) -> Prediction:
        scaling = query.scaling
        if query.causal or scaling is None or "cycles" in query.unused:
            return Prediction({})
        assert query.reference is not None
        filled = packed.with_values(scaling.level + scaling.scale * query.reference.means["linear"])
        level = self.linear.level.estimate(packed, causal=False)
        usual = scaling.level + scaling.scale * level
        departures = scaling.scale * (packed.values - level)
        for span in self._cycles(packed, scaling.seasonal):
            design = self._other_cycles(filled, np.arange(span.start, span.stop), usual[span])
            level[span] += _ridge_fit(design, departures[span]) / scaling.scale[span]
        rest = self.linear.process.smooth(packed.with_values(packed.values - level), None)
        return Prediction({"cycles": level + rest.mean})

    def _cycles(self, packed: Packed, seasonal: Floats) -> list[slice]:
        """Each starts where the season is lowest, as a day does at night."""
        # Rounded, so that the last digits do not choose among the hours of a night.
        height = seasonal.mean(axis=1).round(6)
        spans = []
        for start, stop in pairwise(packed.bounds.tolist()):
            first = start + np.argmin(height[start : min(start + round(self.period), stop)])
            inner = np.rint(np.arange(first, stop - 0.5, self.period)).astype(np.int64)
            spans += [slice(*edges) for edges in pairwise(np.union1d(inner, [start, stop]))]
        return spans

    def _other_cycles(self, table: Packed, steps: Integers, usual: Floats) -> Floats:
        """Less ``usual``, and 0 past the sequence's ends: (n_cycles, n_steps, n_columns)."""
        sequence = np.searchsorted(table.bounds, steps[0], side="right")
        start, stop = table.bounds[sequence - 1 : sequence + 1]
        reach = int(np.clip(MAX_DESIGN_ENTRIES / (2 * usual.size), MIN_NEIGHBOURS, MAX_NEIGHBOURS))
        lags = np.rint(self.period * np.r_[-reach:0, 1 : reach + 1]).astype(np.int64)
        others = steps + lags[:, None]
        inside = (start <= others) & (others < stop)
        present = inside.any(axis=1)
        values = table.values[others[present].clip(start, stop - 1)]
        return np.where(inside[present, :, None], values - usual, 0.0)

    def online_filter(self) -> "OnlineSimilarCycles":
        return OnlineSimilarCycles()


@saved("impute.online_similar_cycles")
class OnlineSimilarCycles:
    """A causal pass has no such estimate."""

    def __getstate__(self) -> dict[str, None]:
        return {}

    def restart(self) -> None:
        pass

    def step(self, row: Floats, query: Query) -> Prediction:
        return Prediction({})


def _ridge_fit(design: Floats, targets: Floats) -> Floats:
    """The fitted values of every cell, from a regression on those of ``targets`` that are known."""
    size = np.abs(design).max(initial=0)
    if not size > 0:
        return np.zeros(targets.shape)
    design = design / size  # so that no square overflows
    known = ~np.isnan(targets)
    regressors = design[:, known]
    ridge = np.mean(design**2) * (RIDGE_FRACTION * targets.size + RIDGE_CELLS)
    gram = regressors @ regressors.T + ridge * np.eye(len(design))
    return np.tensordot(np.linalg.solve(gram, regressors @ targets[known]), design, 1)
