"""The base models that the stack weighs, each with its online filter."""

from dataclasses import dataclass

import numpy as np

from ..._analog.refined_model import AnalogEstimates, OnlineRefinedFilter, RefinedAnalog
from ..._autoregression.filter import initial_state, resume_filter, run_filter
from ..._autoregression.process import VARProcess
from ..._core.continuous import variances
from ..._saving.records import saved
from ..._sequences.gaps import interpolate
from ..._sequences.packed import Packed
from ..._typing import Floats
from .._experts.level_shift import LevelShift, initial_running_mean
from .._experts.network.features import FeatureMap, Inputs, Reference
from .._experts.network.perceptron import Perceptron
from .._experts.network.sweep import SweepState, initial_sweep
from .protocol import Estimate, Prediction, Query

#: No correction is larger than so many expected errors.
MAX_CORRECTION = 3.0


@saved("impute.interpolation")
@dataclass(frozen=True)
class Interpolation:
    """The base model that assumes least, and so is hard to beat on short gaps in slow columns."""

    n_columns: int

    estimates = (Estimate("interpolation"),)

    @property
    def step_cost(self) -> float:
        return 10.0 * self.n_columns

    def predict(self, packed: Packed, query: Query) -> Prediction:
        return Prediction({"interpolation": interpolate(packed, query.causal)})

    def online_filter(self) -> "OnlineInterpolation":
        return OnlineInterpolation(self.n_columns)


@saved("impute.online_interpolation")
class OnlineInterpolation:
    """``latest`` is each column's last observed value, or 0 before the first."""

    def __init__(self, n_columns: int) -> None:
        self.latest: Floats = np.zeros(n_columns)

    def restart(self) -> None:
        self.latest = np.zeros(len(self.latest))

    def step(self, row: Floats, query: Query) -> Prediction:
        self.latest = np.where(np.isnan(row), self.latest, row)
        return Prediction({"interpolation": self.latest[None]})


@saved("impute.linear")
@dataclass(frozen=True)
class LinearSmoother:
    """``process`` describes the data less its ``level``, seen through the sensors' ``noise``."""

    process: VARProcess
    noise: Floats | None
    level: LevelShift

    estimates = (Estimate("linear", is_reference=True),)

    @property
    def n_columns(self) -> int:
        return self.process.offsets.shape[1]

    @property
    def step_cost(self) -> float:
        return 60.0 * (self.n_columns + 2)

    def predict(self, packed: Packed, query: Query) -> Prediction:
        level = self.level.estimate(packed, query.causal)
        centered = packed.with_values(packed.values - level)
        if query.causal:
            filtered = run_filter(self.process, centered, self.noise, query.full_covariance)
            means = {"linear": filtered.mean + level}
            return Prediction(means, filtered.covariance, filtered.log_density)
        output = "covariance" if query.full_covariance else "variance"
        smoothed = self.process.smooth(centered, self.noise, output, query.n_draws, query.rng)
        means = {"linear": smoothed.mean + level}
        return Prediction(means, smoothed.covariance, deviations=smoothed.deviations)

    def simulate(self, n_steps: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The observations and the noise-free rows of one new sequence."""
        states = self.process.simulate(n_steps, rng)
        if self.noise is None:
            return states, states
        noise = rng.standard_normal(states.shape) @ np.linalg.cholesky(self.noise).T
        return states + noise, states

    def online_filter(self) -> "OnlineLinearFilter":
        return OnlineLinearFilter(self)


@saved("impute.online_linear")
class OnlineLinearFilter:
    """Holds the Kalman filter's ``state`` and the ``running_mean`` behind the level."""

    def __init__(self, model: LinearSmoother) -> None:
        self.model = model
        self.restart()

    def restart(self) -> None:
        self.age = 0
        self.state = initial_state(self.model.process)
        self.running_mean = initial_running_mean(self.model.n_columns)

    def step(self, row: Floats, query: Query) -> Prediction:
        model = self.model
        age = np.array([self.age])
        level = model.level.resume(row[None], age, self.running_mean)
        filtered, self.state = resume_filter(
            model.process, row[None] - level, age, model.noise, True, self.state
        )
        self.age += 1
        means = {"linear": filtered.mean + level}
        return Prediction(means, filtered.covariance, filtered.log_density)


@saved("impute.analog")
@dataclass(frozen=True)
class AnalogSmoother:
    """Offers the published estimate, that plus its residual process, and the local-linear one."""

    refined: RefinedAnalog
    #: False if validation showed no gain. It then only denoises and gives densities.
    is_stacked: bool = True

    # "joined" is mostly an autoregression near data, so its variance is too.
    estimates = (
        Estimate("analog", recalls_training=True, variance_share=0.7),
        Estimate("joined", recalls_training=True, variance_share=0.3),
        Estimate("local", recalls_training=True, variance_share=0.7),
    )

    @property
    def step_cost(self) -> float:
        return self.refined.catalog.step_cost

    def predict(self, packed: Packed, query: Query) -> Prediction:
        if not (self.is_stacked or query.observed_too):
            return Prediction({})
        estimates = self.refined.estimates(packed, query.causal, query.original)
        return _as_prediction(self.refined, estimates, self.is_stacked)

    def online_filter(self) -> "OnlineAnalogSmoother":
        return OnlineAnalogSmoother(self.refined, self.is_stacked)


@saved("impute.online_analog")
class OnlineAnalogSmoother:
    """The forward pass of the analog model, as a base model."""

    is_stacked = True

    def __init__(self, refined: RefinedAnalog, is_stacked: bool) -> None:
        self.is_stacked = is_stacked
        self.filter = OnlineRefinedFilter(refined)

    def restart(self) -> None:
        self.filter.restart()

    def step(self, row: Floats, query: Query) -> Prediction:
        original = row if query.original is None else query.original.values[0]
        estimates = self.filter.step(row, original, with_surprisal=self.is_stacked)
        return _as_prediction(self.filter.model, estimates, self.is_stacked)


def _as_prediction(
    refined: RefinedAnalog, estimates: AnalogEstimates, is_stacked: bool
) -> Prediction:
    """The truth need not be a catalog state, so the catalog's own error joins the variance."""
    if not is_stacked:
        return Prediction({}, log_density=estimates.log_density, denoised=estimates.state)
    means = {"analog": estimates.state, "joined": estimates.corrected, "local": estimates.local}
    return Prediction(
        {name: mean for name, mean in means.items() if mean is not None},
        estimates.variance + refined.catalog.forecast_mse,
        estimates.log_density,
        surprisal=estimates.surprisal,
        denoised=estimates.state,
        nonlinear=estimates.local is not None,
    )


@saved("impute.network")
@dataclass(frozen=True)
class NetworkCorrection:
    """One network sees both sides of a gap. The other serves causal passes, and last rows."""

    features: FeatureMap
    smoothing: Perceptron
    filtering: Perceptron

    estimates = (Estimate("network"),)

    @property
    def step_cost(self) -> float:
        return 300.0 * len(self.features.typical_change)

    def predict(self, packed: Packed, query: Query) -> Prediction:
        if "network" in query.unused:
            return Prediction({})
        assert query.reference is not None
        mean = query.reference.means["linear"].copy()
        is_filtered = ((packed.remaining == 0) | query.causal)[:, None]
        for causal in (False, True):
            chosen = ~packed.observed & (is_filtered == causal)
            if chosen.any():
                for inputs in self.features.inputs(packed, _reference(query), chosen, causal):
                    mean[inputs.step, inputs.column] += self.correction(inputs, causal)
        return Prediction({"network": mean})

    def correction(self, inputs: Inputs, causal: bool) -> Floats:
        """What is added to the linear estimate of those cells."""
        network = self.filtering if causal else self.smoothing
        return inputs.unit * network.predict(inputs.features).clip(-MAX_CORRECTION, MAX_CORRECTION)

    def online_filter(self) -> "OnlineNetworkCorrection":
        return OnlineNetworkCorrection(self)


@saved("impute.online_network")
class OnlineNetworkCorrection:
    """The causal correction, a step at a time."""

    def __init__(self, model: NetworkCorrection) -> None:
        self.model = model
        self.state: SweepState = initial_sweep(model.features.context)
        self.restart()

    def restart(self) -> None:
        self.age = 0

    def step(self, row: Floats, query: Query) -> Prediction:
        assert query.reference is not None
        mean: Floats = np.array(query.reference.means["linear"])
        if inputs := self.model.features.resume(row, self.age, _reference(query), self.state):
            mean[0, inputs.column] += self.model.correction(inputs, causal=True)
        self.age += 1
        return Prediction({"network": mean})


def _reference(query: Query) -> Reference:
    assert query.reference is not None and query.reference.covariance is not None
    variance = variances(query.reference.covariance)
    return Reference(query.reference.means["linear"], variance, query.scaling)
