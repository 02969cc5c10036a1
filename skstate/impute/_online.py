"""An imputer's online filter: its model's, seen in the caller's units."""

import numpy as np

from .._core.stream import OnlineFilter
from .._saving.records import saved
from .._sequences.packed import Packed
from .._typing import Floats
from ._bounds import Bounds
from ._scaler import ColumnScaler


@saved("impute.online")
class OnlineImputer:
    """``latest`` has each feature's last observed value, for those that are not modelled."""

    def __init__(self, model: OnlineFilter, scaler: ColumnScaler, bounds: Bounds) -> None:
        self.model = model
        self.scaler = scaler
        self.bounds = bounds
        self.latest = scaler.level

    def restart(self) -> None:
        self.model.restart()
        self.latest = self.scaler.level

    def step(self, row: Floats) -> tuple[Floats, Floats, float]:
        scaler = self.scaler
        packed = Packed.single(row[None])
        mean, covariance, log_density = self.model.step(scaler.standardise(packed).values[0])
        self.latest = np.where(np.isnan(row), self.latest, row)
        mean = scaler.restore(mean[None], Packed.single(self.latest[None]))[0]
        return (
            self.bounds.clip(mean),
            scaler.restore_covariance(covariance[None])[0],
            float(scaler.restore_log_density(np.array([log_density]), packed)[0]),
        )
