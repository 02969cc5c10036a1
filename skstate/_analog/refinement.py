"""The analog estimates of a refined imputer: as published, joined to the data, and local."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._autoregression.process import VARProcess
from .._sequences.packed import Packed
from .._typing import Floats, Integers
from .catalog import Catalog
from .local import LocalDynamics
from .matcher import TrainingMatcher
from .model import OnlineAnalogFilter, estimate_states
from .passes import NO_EXCLUDED_STATES, Chain, Passes
from .pruning import AUTO_LIMIT, choose_pruning
from .training_matches import EVIDENCE

#: Unless the catalog's coarseness is below ``FINE``, a rough posterior serves as well as any.
ROUGH_LIMIT, FINE = 400, 3e-3


class AnalogEstimates(NamedTuple):
    """``corrected`` and ``local`` look ahead, so they are None in a causal pass.

    ``surprisal`` is how far each row's log density falls short of a perfect match, for each cell,
    as a multiple of what held-out training rows had. It is NaN for an empty row, and for the row
    after one, which nothing could have foreseen.
    """

    state: Floats
    variance: Floats
    log_density: Floats
    surprisal: Floats
    corrected: Floats | None
    local: Floats | None


@dataclass(frozen=True)
class RefinedAnalog:
    """``residual`` is the process that the data follows around the analog estimate.

    ``local`` is there only if it helped in trials.
    """

    catalog: Catalog
    noise: Floats | None
    residual: VARProcess | None = None
    local: LocalDynamics | None = None
    matcher: TrainingMatcher | None = None
    mean_surprisal: float = 1.0
    max_states: int | str | None = "auto"
    estimate: str = "mean"

    @property
    def emission_cov(self) -> Floats:
        # A row misses even its best analog, and by much the same at successive steps. Counting
        # that as fresh evidence each time would leave one path, so the width is generous.
        forecast_mse = self.catalog.forecast_mse
        emission_cov = np.diag(3 * forecast_mse + np.minimum(0.03, 10 * forecast_mse.mean()))
        return emission_cov if self.noise is None else emission_cov + self.noise

    @property
    def rough(self) -> bool:
        return self.max_states == "auto" and bool(self.catalog.forecast_mse.mean() >= FINE)

    @property
    def chain(self) -> Chain:
        limit = ROUGH_LIMIT if self.rough else AUTO_LIMIT
        pruning = choose_pruning(self.max_states, len(self.catalog.values), limit)
        return self.catalog.chain(self.emission_cov, pruning)

    def estimates(self, packed: Packed, causal: bool) -> AnalogEstimates:
        excluded_states = (
            self.matcher.bars(self.matcher.training_matches(packed))
            if self.matcher
            else NO_EXCLUDED_STATES
        )
        passes = Passes(self.chain, packed, excluded_states, forgetful=self.rough)
        state, variance = estimate_states(self.catalog, passes, causal, self.estimate)
        corrected = local = None
        if not causal and self.residual is not None:
            corrected = (
                state
                + self.residual.smooth(packed.with_values(packed.values - state), self.noise).mean
            )
        if not causal and self.local is not None:
            local = self.local.estimate(
                packed, (state, variance), self.emission_cov.diagonal().copy(), self.noise
            )
        surprisal = self.surprisal(packed, passes.log_density)
        return AnalogEstimates(state, variance, passes.log_density, surprisal, corrected, local)

    def surprisal(self, packed: Packed, log_density: Floats) -> Floats:
        observed, seen = packed.observed, packed.observed.any(axis=1)
        perfect = observed @ (-0.5 * np.log(2 * np.pi * self.emission_cov.diagonal()))
        count = np.where(seen & np.roll(seen, 1) & (packed.age > 0), observed.sum(axis=1), np.nan)
        return np.clip((perfect - log_density) / count / self.mean_surprisal, 0, 1e4)


class OnlineRefinedFilter:
    """The causal estimates, a step at a time."""

    def __init__(self, refinement: RefinedAnalog) -> None:
        self.refinement, self.matcher = refinement, refinement.matcher
        self.tracker = OnlineAnalogFilter(refinement.catalog, refinement.chain)
        self.restart()

    def restart(self) -> None:
        self.tracker.restart()
        self.recent: list[Floats] = []
        self.twin = -1

    def step(self, row: Floats) -> AnalogEstimates:
        excluded_states: Integers = NO_EXCLUDED_STATES
        self.recent = [*self.recent[-EVIDENCE:], row]
        recent = Packed.single(np.array(self.recent))
        if self.matcher is not None:
            training_matches = self.matcher.training_matches(recent, len(recent) - 1, self.twin)
            self.twin, excluded_states = (
                int(training_matches[0]),
                self.matcher.bars(training_matches),
            )
        mean, covariance, total = self.tracker.step(row, excluded_states)
        if self.refinement.estimate == "mode":
            states, weights, _ = self.tracker.before
            mean = self.refinement.catalog.values[states[weights.argmax()]]
        log_density = np.array([total])
        surprisal = self.refinement.surprisal(recent, np.full(len(recent), total))[-1:]
        return AnalogEstimates(
            mean[None], covariance.diagonal()[None], log_density, surprisal, None, None
        )
