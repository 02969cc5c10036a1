"""The analog hidden Markov model and its refinements, as a base model."""

from dataclasses import dataclass

from ..._analog.refined_model import AnalogEstimates, OnlineRefinedFilter, RefinedAnalog
from ..._saving.records import saved
from ..._sequences.packed import Packed
from ..._typing import Floats
from .protocol import Estimate, Prediction, Query


@saved("impute.analog")
@dataclass(frozen=True)
class AnalogSmoother:
    """Offers the published estimate, that plus its residual process, and the local-linear one."""

    refined: RefinedAnalog
    #: False if validation showed no gain. It then only denoises and gives densities.
    is_stacked: bool = True

    # "joined" is mostly an autoregression near data, so its variance is too.
    estimates = (
        Estimate("analog", 0.1, recalls_training=True, variance_share=0.7),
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
