"""The predictive distribution of a hidden Markov model: a mixture of its states' emissions."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._core.predictive import invert_cdf
from .._saving.records import saved
from .._typing import Booleans, Floats
from ._emissions import BoundEmission
from ._model import HMMParameters


@saved("hmm.predictive")
@dataclass(frozen=True)
class EmissionMixture:
    """See `Predictive`."""

    model: HMMParameters
    #: (n_sequences, n_steps, n_states)
    probabilities: Floats
    #: (n_features,): those that have no order, and so no quantile.
    holds_labels: Booleans

    def quantile(self, q: float) -> Floats:
        n_rows = self.probabilities[..., 0].size
        quantiles = np.full((n_rows, len(self.holds_labels)), np.nan)
        for emission in self.model.emissions:
            shape = n_rows, len(emission.columns)
            quantiles[:, emission.columns] = invert_cdf(partial(self._cdf, emission), q, shape)
        quantiles[:, self.holds_labels] = np.nan
        return quantiles.reshape(*self.probabilities.shape[:2], -1)

    def _cdf(self, emission: BoundEmission, X: Floats) -> Floats:
        probabilities = self.probabilities.reshape(len(X), -1)
        return np.einsum("nk,nka->na", probabilities, emission.cdf(self.model.params, X))
