"""What the stack makes of its base predictions."""

from typing import NamedTuple

import numpy as np

from ..._core.continuous import Moments, variances
from ..._typing import Floats
from .._protocol import CellScaling
from .ensemble import BasePredictions


class Posterior(NamedTuple):
    """The ``mean`` and ``std`` of each cell in standard units, and what they were made from."""

    mean: Floats
    std: Floats
    predictions: BasePredictions
    scaling: CellScaling | None

    def moments(self) -> Moments:
        """The calibrated variances, with the reference's correlations if it gave any."""
        log_density = self.predictions.log_density
        assert log_density is not None
        if self.scaling is not None:
            observed = ~np.isnan(self.predictions.values)
            log_density = log_density + self.scaling.log_jacobian(observed)
        return Moments(self.mean, self.covariance(), log_density)

    def covariance(self) -> Floats:
        reference = self.predictions.reference_covariance
        if reference.ndim == 2:
            return self.std**2
        factor = self.std / np.sqrt(np.maximum(variances(reference), 1e-300))
        if self.scaling is not None:
            factor *= np.sqrt(1 - self.unseen_share())
        covariance = reference * factor[:, None] * factor[:, :, None]
        covariance = (covariance + covariance.transpose(0, 2, 1)) / 2  # they round differently
        columns = np.arange(self.mean.shape[1])
        covariance[:, columns, columns] = self.std**2
        return covariance

    def unseen_share(self) -> Floats:
        """The fraction of each variance that is of a level which the sequence has not shown."""
        assert self.scaling is not None
        return np.minimum(self.scaling.unseen_variance / np.maximum(self.std**2, 1e-300), 1)
