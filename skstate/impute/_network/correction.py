"""The linear estimate plus a network's correction, as a base model."""

from dataclasses import dataclass

import numpy as np

from ..._saving.records import saved
from ..._sequences.packed import Packed
from ..._typing import Floats
from .._base_models import Estimate, Prediction, Query
from .features import FeatureMap, Inputs
from .perceptron import Perceptron
from .sweep import SweepState, initial_sweep

#: No correction is larger than so many expected errors.
MAX_CORRECTION = 3.0


@saved("impute.network")
@dataclass(frozen=True)
class NetworkCorrection:
    """One network sees both sides of a gap. The other serves causal passes, and last rows."""

    features: FeatureMap
    smoothing: Perceptron
    filtering: Perceptron

    estimates = (Estimate("network", corrects_reference=True),)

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
                for inputs in self.features.inputs(packed, query._replace(causal=causal), chosen):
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
        if inputs := self.model.features.resume(row, self.age, query, self.state):
            mean[0, inputs.column] += self.model.correction(inputs, causal=True)
        self.age += 1
        return Prediction({"network": mean})
