"""Linear interpolation, or when causal the last observation carried forward."""

from dataclasses import dataclass

import numpy as np

from ..._saving.records import saved
from ..._sequences.gaps import interpolate
from ..._sequences.packed import Packed
from ..._typing import Floats
from .protocol import Estimate, Prediction, Query


@saved("impute.interpolation")
@dataclass(frozen=True)
class Interpolation:
    """The base model that assumes least, and so is hard to beat on short gaps in slow columns."""

    n_columns: int

    estimates = (Estimate("interpolation", prior_weight=0.3, informs_correction=True),)

    @property
    def step_cost(self) -> float:
        return 10.0 * self.n_columns

    def predict(self, packed: Packed, query: Query) -> Prediction:
        return Prediction({"interpolation": interpolate(packed, query.causal)})

    def online_filter(self) -> "OnlineInterpolation":
        return OnlineInterpolation(self.n_columns)


@saved("impute.online_interpolation")
class OnlineInterpolation:
    """``latest`` is each column's last observed value, or 0 before the first."""

    def __init__(self, n_columns: int) -> None:
        self.latest: Floats = np.zeros(n_columns)

    def restart(self) -> None:
        self.latest = np.zeros(len(self.latest))

    def step(self, row: Floats, query: Query) -> Prediction:
        self.latest = np.where(np.isnan(row), self.latest, row)
        return Prediction({"interpolation": self.latest[None]})
