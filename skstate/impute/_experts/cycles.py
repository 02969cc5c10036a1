"""Similar days: a catalog of whole cycles, whose nearest ones are combined to match each new one.

A holiday then borrows from the weekends. The combination is a ridge regression on the cycle's
observed cells, in which an analog's kernel weight is the prior variance of its coefficient. The
linear smoother fills what that leaves.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from ..._analog.graph import kernel_weights
from ..._analog.training_matches import TOLERANCE
from ..._saving.records import saved
from ..._sequences.packed import Packed
from ..._typing import Floats
from .._holdout import Fold
from .._protocol import Context, Estimate, Expert
from .._stage import ExpertStage, Learner, TrainingSet
from .linear import Linear

#: K and sigma, unless the caller set them. The ridge makes room for far more analogs than a
#: weighted mean could use.
N_NEIGHBORS = 50
SIGMA = "median"
#: The catalog has so many cycles at least, and so many cells at most.
MIN_CYCLES = 5
MAX_CELLS = 2**20


@saved("expert.cycles")
@dataclass(frozen=True)
class Cycles(Expert):
    """Of the shortest season. Only smoothing has it, since a cycle is matched as a whole."""

    #: (n_cycles, period, n_columns), in standard units and without gaps.
    catalog: Floats
    #: (period,): the mean seasonal level at each step of a cycle, which starts where it is lowest.
    shape: Floats
    linear: Linear
    n_neighbors: int
    sigma: float | str
    #: The ridge is worth this fraction of a whole cycle's cells, and so many cells more.
    ridge_fraction: float = 0.01
    ridge_cells: float = 30.0

    name = "cycles"
    needs = ("linear",)
    parameters = ("n_neighbors", "sigma")

    @property
    def memory(self) -> float:
        return self.linear.memory + 2 * len(self.shape)

    @property
    def step_cost(self) -> float:
        return self.linear.step_cost

    def smooth(self, data: Packed, context: Context) -> Estimate:
        scaling = context.cell_scaling
        level = self.linear.level.estimate(data, causal=False)
        usual = scaling.restore(level)
        for span, phases in _cycles(data, scaling.seasonal, self.shape):
            departure = self._match(context.original.values[span], usual[span], phases)
            level[span] += departure / scaling.scale[span]
        rest = self.linear.process.smooth(data.with_values(data.values - level), None)
        return Estimate(level + rest.mean, context.estimates["linear"].variance)

    def _match(self, rows: Floats, usual: Floats, phases: slice) -> Floats | float:
        """How far the combination of the analogs is from the ``usual``, at every cell."""
        known = ~np.isnan(rows)
        if not known.any():
            return 0.0
        differences = (self.catalog[:, phases][:, known] - rows[known]).clip(-1e100, 1e100)
        distances = np.sqrt(np.mean(differences**2, axis=1) * rows.shape[1])
        others = np.flatnonzero(distances > TOLERANCE)  # a training cycle is not its own analog
        nearest = others[np.argsort(distances[others], kind="stable")[: self.n_neighbors]]
        design = self.catalog[nearest, phases] - usual
        size = np.abs(design).max(initial=0)
        if not size > 0:
            return 0.0
        prior = kernel_weights(distances[None, nearest], self.sigma, None)[0]
        design /= size  # so that no square overflows
        ridge = np.mean(design**2) * (self.ridge_fraction * rows.size + self.ridge_cells)
        design *= np.sqrt(prior * len(prior))[:, None, None]
        regressors = design[:, known]
        gram = regressors @ regressors.T + ridge * np.eye(len(design))
        return np.tensordot(np.linalg.solve(gram, regressors @ (rows - usual)[known]), design, 1)


def _cycles(packed: Packed, seasonal: Floats, shape: Floats) -> Iterator[tuple[slice, slice]]:
    """The steps of each cycle and their phases, where the seasonal level best matches ``shape``."""
    period = len(shape)
    height = seasonal.mean(axis=1)
    spectrum = np.fft.rfft(shape)
    for start, stop in pairwise(packed.bounds.tolist()):
        folded = np.bincount(np.arange(stop - start) % period, height[start:stop], period)
        match = np.fft.irfft(spectrum * np.fft.rfft(folded).conj(), period)
        for first in range(start - int(match.round(6).argmax()), stop, period):
            span = slice(max(first, start), min(first + period, stop))
            yield span, slice(span.start - first, span.stop - first)


class CyclesStage(ExpertStage):
    expert = Cycles
    is_linear = True
    is_costly = True

    def candidates(self, data: TrainingSet) -> Iterable[Self]:
        period = data.periods[0].steps if data.periods else np.inf
        has_cycles = period == np.rint(period) and len(data.original) >= MIN_CYCLES * period
        return [self] if has_cycles and data.settings.noise is None else []

    def fit(self, data: TrainingSet) -> Learner[Cycles | None]:
        assert data.scaling is not None and data.original.time is not None
        period = int(data.periods[0].steps)
        phase = np.rint(data.original.time - data.original.time[0]).astype(np.int64) % period
        heights = np.bincount(phase, data.scaling.seasonal.mean(axis=1), period)
        shape = heights / np.bincount(phase, minlength=period).clip(1)
        shape = np.roll(shape, -shape.round(6).argmin())
        spans = [span for span, _ in _cycles(data.original, data.scaling.seasonal, shape)]
        starts = np.array([span.start for span in spans if span.stop - span.start == period], int)
        starts = starts[:: len(starts) * period * data.original.values.shape[1] // MAX_CELLS + 1]
        steps = starts[:, None] + np.arange(period)
        linear = data.experts["linear"]
        filled = data.scaling.restore(linear(Fold.NONE).process.smooth(data.adjusted, None).mean)
        settings = data.settings

        def without(fold: Fold) -> Cycles | None:
            kept = steps[~fold.steps(len(filled))[steps].any(axis=1)]
            n_neighbors = settings.n_neighbors or N_NEIGHBORS
            return linear(fold) and Cycles(
                filled[kept], shape, linear(fold), n_neighbors, settings.sigma or SIGMA
            )

        return without
