"""The analog estimates of a refined imputer: the HMM's own, and two corrections of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._autoregression.process import VARProcess
from .._saving.records import saved
from .._sequences.packed import Packed
from .._typing import Floats, Integers
from .buffers import NO_EXCLUDED_STATES
from .catalog import Catalog
from .gap_regression import regress_gaps
from .inference import AnalogHMM, ForwardBackward
from .local_dynamics import LocalDynamics
from .matcher import TrainingMatcher
from .model import OnlineAnalogFilter, estimate_states
from .pruning import AUTO_MAX_STATES, choose_pruning
from .training_matches import MIN_MATCHING_CELLS

#: A catalog is fine if its mean forecast error, a variance in standard units, is below this.
FINE_FORECAST_MSE = 3e-3
#: For any other catalog, an approximate posterior on so many states serves as well as any.
COARSE_MAX_STATES = 400
#: One is rough if that error is above the first, and then needs only the second. On a transformer's
#: loads, 400, 150 and 60 states gave errors of 0.0952, 0.0953 and 0.0957.
ROUGH_FORECAST_MSE = 0.1
ROUGH_MAX_STATES = 100

#: A row misses even its best analog, and by much the same at successive steps. Counting that as
#: fresh evidence each time would leave one path, so the emission variance is generous. It is a
#: multiple of the feature's own forecast error, plus a capped multiple of the mean one.
OWN_INFLATION = 3
MEAN_INFLATION = 10
MAX_MEAN_INFLATION = 0.03

#: In a run of empty rows, the weight of the regression on its edges in the corrected estimate.
#: On eight walks, weights of 0, 0.5, 0.7 and 1 gave errors of 2.52, 2.36, 2.34 and 2.34 degrees.
REGRESSION_WEIGHT = 0.75

#: The relative surprisal of a row is clipped to this.
MAX_SURPRISAL = 1e4


class AnalogEstimates(NamedTuple):
    """What the analog model says of each step."""

    #: (n_steps, n_features) each: the HMM's estimate, and its posterior variance.
    state: Floats
    variance: Floats
    #: (n_steps,)
    log_density: Floats
    #: (n_steps,): how far the log density falls short of a perfect match, for each observed cell,
    #: as a multiple of what held-out training rows had. It is NaN for an empty row, and for the row
    #: after one, which nothing could have foreseen.
    surprisal: Floats
    #: (n_steps, n_features) each: the estimate plus its smoothed residual, mixed in long gaps with
    #: `regress_gaps`, and the estimate of the local dynamics. Both use later rows, so they are None
    #: in a causal pass.
    corrected: Floats | None
    local: Floats | None


@saved("analog.refined")
@dataclass(frozen=True)
class RefinedAnalog:
    """An analog HMM and the models that refine its estimate.

    ``max_states`` and ``estimate`` are the estimator's parameters.
    """

    catalog: Catalog
    noise: Floats | None
    #: The process that the data follows around the HMM's estimate.
    residual: VARProcess | None = None
    #: Present only if it helped in validation.
    local: LocalDynamics | None = None
    #: Keeps the training data from being explained by its own states.
    matcher: TrainingMatcher | None = None
    #: That of held-out training rows, which is the unit of `surprisal`.
    mean_surprisal: float = 1.0
    max_states: int | str | None = "auto"
    estimate: str = "mean"
    #: What "auto" keeps of a catalog that is not fine.
    coarse_max_states: int = COARSE_MAX_STATES

    @cached_property
    def emission_cov(self) -> Floats:
        """The catalog's inflated forecast error, plus any observation noise."""
        forecast_mse = self.catalog.forecast_mse
        common = np.minimum(MAX_MEAN_INFLATION, MEAN_INFLATION * forecast_mse.mean())
        covariance = np.diag(OWN_INFLATION * forecast_mse + common)
        return covariance if self.noise is None else covariance + self.noise

    @property
    def coarse(self) -> bool:
        """Whether inference is left free to keep few states and to smooth with a fixed lag."""
        return self.max_states == "auto" and bool(
            self.catalog.forecast_mse.mean() >= FINE_FORECAST_MSE
        )

    @property
    def hmm(self) -> AnalogHMM:
        """The HMM, pruned as ``max_states`` asks."""
        auto_max_states = self.coarse_max_states if self.coarse else AUTO_MAX_STATES
        pruning = choose_pruning(self.max_states, len(self.catalog.values), auto_max_states)
        return self.catalog.make_hmm(self.emission_cov, pruning)

    def estimates(
        self, packed: Packed, causal: bool, original: Packed | None = None
    ) -> AnalogEstimates:
        """Run the HMM and, unless ``causal``, the refinements.

        ``original`` is the table in the matcher's units, if those are not the catalog's.
        """
        excluded_states: Integers = NO_EXCLUDED_STATES
        if self.matcher is not None:
            matches = self.matcher.training_matches(packed if original is None else original)
            excluded_states = self.matcher.states_to_exclude(matches)
        inference = ForwardBackward(self.hmm, packed, excluded_states, fixed_lag=self.coarse)
        state, variance = estimate_states(self.catalog, inference, causal, self.estimate)
        corrected = local = None
        if not causal and self.residual is not None:
            corrected = self.correct(packed, state, excluded_states)
        if not causal and self.local is not None:
            emission_variance = self.emission_cov.diagonal().copy()
            local = self.local.estimate(packed, (state, variance), emission_variance, self.noise)
        surprisal = self.surprisal(packed, inference.log_density)
        return AnalogEstimates(state, variance, inference.log_density, surprisal, corrected, local)

    def correct(
        self, packed: Packed, state: Floats, excluded_states: Integers = NO_EXCLUDED_STATES
    ) -> Floats:
        """The field ``corrected`` of `AnalogEstimates`, from the HMM's estimate."""
        assert self.residual is not None
        residuals = packed.with_values(packed.values - state)
        corrected = state + self.residual.smooth(residuals, self.noise).mean
        regressed = regress_gaps(self.catalog, packed, excluded_states)
        return corrected + REGRESSION_WEIGHT * np.nan_to_num(regressed - corrected)

    def surprisal(self, packed: Packed, log_density: Floats) -> Floats:
        """The field of that name in `AnalogEstimates`."""
        observed = packed.observed
        nonempty = observed.any(axis=1)
        max_log_density = observed @ (-0.5 * np.log(2 * np.pi * self.emission_cov.diagonal()))
        foreseeable = nonempty & np.roll(nonempty, 1) & (packed.age > 0)
        n_observed = np.where(foreseeable, observed.sum(axis=1), np.nan)
        per_cell = (max_log_density - log_density) / n_observed
        return np.clip(per_cell / self.mean_surprisal, 0, MAX_SURPRISAL)


@saved("analog.online_refined")
class OnlineRefinedFilter:
    """The causal estimates of a `RefinedAnalog`, a step at a time."""

    def __init__(self, model: RefinedAnalog) -> None:
        self.model = model
        self.analog_filter = OnlineAnalogFilter(model.catalog, model.hmm)
        self.restart()

    def restart(self) -> None:
        """Begin a new sequence."""
        self.analog_filter.restart()
        #: Enough of the latest rows for the matcher, even with one feature.
        self.recent_rows: list[Floats] = []
        #: The training step that the latest row matched, or -1.
        self.last_match = -1

    def step(self, row: Floats, original: Floats, with_surprisal: bool) -> AnalogEstimates:
        """Take one row, also in the matcher's units, and return estimates of one step."""
        self.recent_rows = [*self.recent_rows[-MIN_MATCHING_CELLS:], original]
        recent = Packed.single(np.array(self.recent_rows))
        matcher = self.model.matcher
        excluded_states: Integers = NO_EXCLUDED_STATES
        if matcher is not None:
            matches = matcher.training_matches(recent, len(recent) - 1, self.last_match)
            self.last_match = int(matches[0])
            excluded_states = matcher.states_to_exclude(matches)
        state, covariance, log_density = self.analog_filter.step(row, excluded_states)
        if self.model.estimate == "mode":
            state = self.analog_filter.mode()
        surprisal = np.array([np.nan])
        if with_surprisal:
            surprisal = self.model.surprisal(recent, np.full(len(recent), log_density))[-1:]
        variance = covariance.diagonal()
        return AnalogEstimates(
            state[None], variance[None], np.array([log_density]), surprisal, None, None
        )
