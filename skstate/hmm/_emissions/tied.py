"""The Gaussian emission whose states share one covariance."""

from dataclasses import dataclass

import numpy as np

from ..._saving.records import saved
from ..._typing import Booleans, Floats
from .gaussian import GaussianEmission
from .protocol import Masks, ParameterDict


@saved("hmm.tied")
@dataclass(frozen=True)
class TiedEmission(GaussianEmission):
    """``covariances`` repeats that one for each state."""

    def validate_param(self, name: str, value: Floats, shape: tuple[int, ...]) -> Floats:
        """One matrix may stand for them all."""
        if name == "covariances" and value.size == np.prod(shape[1:]):
            value = np.tile(value.reshape(shape[1:]), (shape[0], 1, 1))
        return super().validate_param(name, value, shape)

    def restrict_free(self, free: Masks, given: ParameterDict) -> Masks:
        require_tied(free["covariances"], given.get("covariances"))
        return {}

    def m_step(
        self, params: ParameterDict, statistics: dict[str, Floats], free: Masks
    ) -> ParameterDict:
        updated = super().m_step(params, statistics, free)
        if free["covariances"].any():
            n_rows = statistics["gaussian_moments"][:, 0, 0] + self.learner.prior_rows
            updated["covariances"] = pooled(updated["covariances"], n_rows)
        return updated

    def n_parameters(self, free: Masks) -> int:
        return super().n_parameters(free) - int(np.tril(free["covariances"][1:]).sum())


def pooled(covariances: Floats, n_rows: Floats) -> Floats:
    """Their mean by the rows behind each, repeated for each."""
    mean = np.average(covariances, axis=0, weights=n_rows)
    return np.tile(mean, (len(covariances), 1, 1))


def require_tied(free: Booleans, given: Floats | None) -> None:
    differ = given is not None and np.ptp(given.reshape(-1, *given.shape[-2:]), axis=0).any()
    if differ or free.any() != free.all():
        raise ValueError(
            "With emission='tied', the covariances must be equal, and fixed whole or not at all."
        )
