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

    # The least weights keep the analog in every fill, so that a search over its settings can tell
    # them apart. "joined" is mostly an autoregression near data, so its variance is too.
    estimates = (
        Estimate("analog", 0.1, recalls_training=True, variance_share=0.7, min_weight=0.005),
        Estimate("joined", recalls_training=True, variance_share=0.3, min_weight=0.02),
        Estimate("local", recalls_training=True, variance_share=0.7),
    )

    @property
    def step_cost(self) -> float:
        return self.refined.catalog.step_cost

    def predict(self, packed: Packed, query: Query) -> Prediction:
        estimates = self.refined.estimates(packed, query.causal, query.original)
        return _as_prediction(self.refined, estimates)

    def online_filter(self) -> "OnlineAnalogSmoother":
        return OnlineAnalogSmoother(self.refined)


@saved("impute.online_analog")
class OnlineAnalogSmoother:
    """The forward pass of the analog model, as a base model."""

    def __init__(self, refined: RefinedAnalog) -> None:
        self.filter = OnlineRefinedFilter(refined)

    def restart(self) -> None:
        self.filter.restart()

    def step(self, row: Floats, original: Floats) -> Prediction:
        return _as_prediction(self.filter.model, self.filter.step(row, original))


def _as_prediction(refined: RefinedAnalog, estimates: AnalogEstimates) -> Prediction:
    """The truth need not be a catalog state, so the catalog's own error joins the variance."""
    means = {"analog": estimates.state, "joined": estimates.corrected, "local": estimates.local}
    return Prediction(
        {name: mean for name, mean in means.items() if mean is not None},
        estimates.variance + refined.catalog.forecast_mse,
        estimates.log_density,
        surprisal=estimates.surprisal,
        denoised=estimates.state,
        nonlinear=estimates.local is not None,
    )
