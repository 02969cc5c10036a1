"""The linear estimate plus a network's correction, as an expert."""

from dataclasses import dataclass

from ...._saving.records import saved
from ...._sequences.packed import Packed
from ...._typing import Floats
from ..._protocol import Context, Estimate, Expert
from ..._statistics import RUNNING_MEAN_MEMORY
from .features import FeatureMap, Inputs, Reference
from .perceptron import Perceptron
from .sweep import SweepState, initial_sweep

#: The mean of a phase keeps 0.75 of its past at each cycle, which in so many leaves 1e-3.
MEMORY_CYCLES = 24


@saved("expert.network")
@dataclass(frozen=True)
class Network(Expert):
    """One network sees both sides of a gap. The other serves the rows that have no later side."""

    features: FeatureMap
    smoothing: Perceptron
    filtering: Perceptron
    #: No correction is larger than so many expected errors.
    max_correction: float = 3.0

    name = "network"
    needs = ("linear",)

    @property
    def memory(self) -> float:
        longest = int(self.features.context.periods.max(initial=0))
        return max(RUNNING_MEAN_MEMORY, MEMORY_CYCLES * longest)

    @property
    def step_cost(self) -> float:
        return 300.0 * len(self.features.typical_change)

    def smooth(self, data: Packed, context: Context) -> Estimate:
        """This serves a causal pass over whole sequences too, since all its rows are filtered."""
        reference = _reference(context)
        mean = reference.mean.copy()
        wanted = ~data.observed if context.request.cells is None else context.request.cells
        for causal in (False, True):
            chosen = wanted & (context.is_filtered == causal)[:, None]
            if chosen.any():
                for inputs in self.features.inputs(data, reference, chosen, causal):
                    mean[inputs.step, inputs.column] += self._correction(inputs, causal)
        return Estimate(mean, reference.variance)

    def start(self) -> SweepState:
        return initial_sweep(self.features.context)

    def filter(
        self, data: Packed, context: Context, state: SweepState | None
    ) -> tuple[Estimate, SweepState | None]:
        if state is None:
            return self.smooth(data, context), None
        reference = _reference(context)
        mean = reference.mean.copy()
        if inputs := self.features.resume(data.values[0], context.age[0], reference, state):
            mean[0, inputs.column] += self._correction(inputs, causal=True)
        return Estimate(mean, reference.variance), state

    def _correction(self, inputs: Inputs, causal: bool) -> Floats:
        network = self.filtering if causal else self.smoothing
        output = network.predict(inputs.features)
        return inputs.unit * output.clip(-self.max_correction, self.max_correction)


def _reference(context: Context) -> Reference:
    linear = context.estimates["linear"]
    return Reference(linear.mean, linear.variance, context.scaling)
