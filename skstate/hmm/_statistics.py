"""The E step of one shard: what its steps add to the sufficient statistics."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._runtime.compilation import lean, unsigned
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

    def expect(self, parameters: tuple[Values, Floats | None]) -> Values:
        """The parameters come with what the variance floor takes from each state's log density."""
        values, costs = parameters
        trellis = Model(self.emissions, values).trellis(self.data, self.bounds, self.allowed)
        if costs is not None:
            np.subtract(trellis.logs, costs, out=trellis.logs)
        result = trellis.run("pairs")
        statistics = self.statistics(values, result.laws, result.pairs)
        return statistics | {"log_likelihood": result.log_density.sum()}

    def statistics(self, values: Values, laws: Floats, pairs: Floats) -> Values:
        statistics = {"start": laws.take(self.bounds[:-1], axis=0).sum(axis=0), "transition": pairs}
        for emission, data in zip(self.emissions, self.data, strict=True):
            if isinstance(emission, Categorical):
                counts = np.zeros((len(emission.symbols) + 2, laws.shape[1]))
                _tally(data, laws, counts)
                statistics[emission.name] = counts[:-2].T
            elif isinstance(emission, Gaussian):
                statistics["gaussian"] = weighted_moments(bank_of(values), data, laws)
            else:
                statistics["rates"] = np.array([laws.T @ data[0], laws.T @ data[1]])
        return statistics


@lean
def _tally(index: Integers, laws: Floats, counts: Floats) -> None:
    for t in range(len(index)):
        symbol = unsigned(index[t])
        for k in range(laws.shape[1]):
            counts[symbol, k] += laws[t, k]
