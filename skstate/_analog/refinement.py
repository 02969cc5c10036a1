"""The analog estimates of a refined imputer: as published, joined to the data, and local."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._autoregression.process import Process
from .._sequences.packed import Packed
from .._typing import Floats, Integers
from .catalog import Catalog
from .local import LocalDynamics
from .matcher import Recogniser
from .model import AnalogTracker, estimate_states
from .passes import NOTHING_BARRED, Chain, Passes
from .pruning import AUTO_LIMIT, choose_pruning
from .training_matches import EVIDENCE

#: Unless the catalog's coarseness is below ``FINE``, a rough posterior serves as well as any.
ROUGH_LIMIT, FINE = 400, 3e-3


class AnalogEstimates(NamedTuple):
    """``joined`` and ``local`` look ahead, so they are None in a causal pass.

    ``surprise`` is how far each row's log density falls short of a perfect match, for each cell,
    as a multiple of what held-out training rows had. It is NaN for an empty row, and for the row
    after one, which nothing could have foreseen.
    """

    plain: Floats
    variance: Floats
    log_density: Floats
    surprise: Floats
    joined: Floats | None
    local: Floats | None


@dataclass(frozen=True)
class Refinement:
    """``residual`` is the process that the data follows around the analog estimate.

    ``local`` is there only if it helped in trials.
    """

    catalog: Catalog
    noise: Floats | None
    residual: Process | None = None
    local: LocalDynamics | None = None
    recogniser: Recogniser | None = None
    usual_surprise: float = 1.0
    max_states: int | str | None = "auto"
    estimate: str = "mean"

    @property
    def width(self) -> Floats:
        # A row misses even its best analog, and by much the same at successive steps. Counting
        # that as fresh evidence each time would leave one path, so the width is generous.
        coarseness = self.catalog.coarseness
        width = np.diag(3 * coarseness + np.minimum(0.03, 10 * coarseness.mean()))
        return width if self.noise is None else width + self.noise

    @property
    def rough(self) -> bool:
        return self.max_states == "auto" and bool(self.catalog.coarseness.mean() >= FINE)

    @property
    def chain(self) -> Chain:
        limit = ROUGH_LIMIT if self.rough else AUTO_LIMIT
        pruning = choose_pruning(self.max_states, len(self.catalog.values), limit)
        return self.catalog.chain(self.width, pruning)

    def estimates(self, packed: Packed, causal: bool) -> AnalogEstimates:
        barred = (
            self.recogniser.bars(self.recogniser.twins(packed))
            if self.recogniser
            else NOTHING_BARRED
        )
        passes = Passes(self.chain, packed, barred, forgetful=self.rough)
        plain, variance = estimate_states(self.catalog, passes, causal, self.estimate)
        joined = local = None
        if not causal and self.residual is not None:
            joined = (
                plain
                + self.residual.smooth(packed.with_values(packed.values - plain), self.noise).mean
            )
        if not causal and self.local is not None:
            local = self.local.estimate(
                packed, (plain, variance), self.width.diagonal().copy(), self.noise
            )
        surprise = self.surprise(packed, passes.log_density)
        return AnalogEstimates(plain, variance, passes.log_density, surprise, joined, local)

    def surprise(self, packed: Packed, log_density: Floats) -> Floats:
        observed, seen = packed.observed, packed.observed.any(axis=1)
        perfect = observed @ (-0.5 * np.log(2 * np.pi * self.width.diagonal()))
        count = np.where(seen & np.roll(seen, 1) & (packed.age > 0), observed.sum(axis=1), np.nan)
        return np.clip((perfect - log_density) / count / self.usual_surprise, 0, 1e4)


class RefinementTracker:
    """The causal estimates, a step at a time."""

    def __init__(self, refinement: Refinement) -> None:
        self.refinement, self.recogniser = refinement, refinement.recogniser
        self.tracker = AnalogTracker(refinement.catalog, refinement.chain)
        self.restart()

    def restart(self) -> None:
        self.tracker.restart()
        self.recent: list[Floats] = []
        self.twin = -1

    def step(self, row: Floats) -> AnalogEstimates:
        barred: Integers = NOTHING_BARRED
        self.recent = [*self.recent[-EVIDENCE:], row]
        recent = Packed.single(np.array(self.recent))
        if self.recogniser is not None:
            twins = self.recogniser.twins(recent, len(recent) - 1, self.twin)
            self.twin, barred = int(twins[0]), self.recogniser.bars(twins)
        mean, covariance, total = self.tracker.step(row, barred)
        if self.refinement.estimate == "mode":
            states, weights, _ = self.tracker.before
            mean = self.refinement.catalog.values[states[weights.argmax()]]
        log_density = np.array([total])
        surprise = self.refinement.surprise(recent, np.full(len(recent), total))[-1:]
        return AnalogEstimates(
            mean[None], covariance.diagonal()[None], log_density, surprise, None, None
        )
