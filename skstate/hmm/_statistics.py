"""The E step of Baum-Welch on one shard: forward-backward, then the sufficient statistics."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.discrete_states import with_any_start
from .._typing import Floats, Integers
from ._emissions import ParameterDict
from ._model import Emissions, HMMParameters


@dataclass(frozen=True)
class Shard:
    """Whole sequences, with ``data`` and ``label_mask`` as `HMMParameters.trellis` takes them."""

    emissions: Emissions
    data: list[Any]
    bounds: Integers
    label_mask: Floats | None
    #: Less their centre.
    covariates: Floats | None
    #: Whether the sequences may have begun earlier, and so say nothing of the first state.
    is_resumed: bool = False

    def e_step(self, parameters: tuple[ParameterDict, list[Floats]]) -> dict[str, Floats]:
        """The statistics and the "log_likelihood", from parameters and their step penalties."""
        params, step_penalties = parameters
        model = HMMParameters(self.emissions, with_any_start(params) if self.is_resumed else params)
        trellis = model.trellis(self.data, self.bounds, self.label_mask, covariates=self.covariates)
        for penalty in step_penalties:
            np.subtract(trellis.log_likelihoods, penalty, out=trellis.log_likelihoods)
        posterior = trellis.run("transition_counts")
        responsibilities = posterior.probabilities
        statistics = chain_statistics(responsibilities, posterior.transition_counts, self.bounds)
        if self.is_resumed:
            statistics["start"][:] = 0
        for emission, data in zip(self.emissions, self.data, strict=True):
            statistics |= emission.sufficient_statistics(params, data, responsibilities)
        statistics["log_likelihood"] = posterior.log_density.sum()
        return statistics | posterior.statistics


def chain_statistics(
    responsibilities: Floats, transition_counts: Floats, bounds: Integers
) -> dict[str, Floats]:
    """The expected counts of first states and of transitions, under their parameters' names."""
    start_counts = responsibilities.take(bounds[:-1], axis=0).sum(axis=0)
    return {"start": start_counts, "transition": transition_counts}
