"""The E step of one shard: what its steps add to the sufficient statistics."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._runtime.compilation import inplace_kernel, unsigned
from .._stats.gaussian_regressions import weighted_moments
from .._typing import Floats, Integers
from ._emissions import Categorical, Emission, Gaussian, Values, bank_of
from ._model import Model


@dataclass(frozen=True)
class Shard:
    """``data`` is what each emission read. ``allowed`` is as for `Model.trellis`."""

    emissions: tuple[Emission, ...]
    data: list[Any]
    bounds: Integers
    allowed: Floats | None

    def e_step(self, parameters: tuple[Values, Floats | None]) -> Values:
        """The parameters come with what the variance floor takes from each state's log density."""
        values, costs = parameters
        trellis = Model(self.emissions, values).trellis(self.data, self.bounds, self.allowed)
        if costs is not None:
            np.subtract(trellis.logs, costs, out=trellis.logs)
        result = trellis.run("pairs")
        statistics = self.statistics(values, result.probabilities, result.transition_counts)
        return statistics | {"log_likelihood": result.log_density.sum()}

    def statistics(
        self, values: Values, probabilities: Floats, transition_counts: Floats
    ) -> Values:
        statistics = {
            "start": probabilities.take(self.bounds[:-1], axis=0).sum(axis=0),
            "transition": transition_counts,
        }
        for emission, data in zip(self.emissions, self.data, strict=True):
            if isinstance(emission, Categorical):
                counts = np.zeros((len(emission.symbols) + 2, probabilities.shape[1]))
                _tally(data, probabilities, counts)
                statistics[emission.name] = counts[:-2].T
            elif isinstance(emission, Gaussian):
                statistics["gaussian"] = weighted_moments(bank_of(values), data, probabilities)
            else:
                statistics["rates"] = np.array(
                    [probabilities.T @ data[0], probabilities.T @ data[1]]
                )
        return statistics


@inplace_kernel
def _tally(index: Integers, probabilities: Floats, counts: Floats) -> None:
    for t in range(len(index)):
        symbol = unsigned(index[t])
        for k in range(probabilities.shape[1]):
            counts[symbol, k] += probabilities[t, k]
