"""An imputer's online filter: its model's, seen through the column types."""

from typing import Any

import numpy as np

from .._core.continuous import Moments
from .._core.stream import OnlineFilter
from .._saving.records import saved
from .._sequences.packed import Packed
from .._typing import Floats
from ._columns import ColumnTypes
from ._columns.bounds import Bounds
from ._columns.scaler import ColumnScaler
from ._typed_model import TypedModel, decode_moments


@saved("impute.online")
class OnlineImputer:
    """``latest`` has each encoded column's last observed value, for those that are not modelled."""

    def __init__(self, typed: TypedModel) -> None:
        self.model: OnlineFilter = typed.model.online_filter()
        self.types: ColumnTypes = typed.types
        self.scaler: ColumnScaler = typed.scaler
        self.bounds: Bounds = typed.bounds
        self.restart()

    def __setstate__(self, state: dict[str, Any]) -> None:
        all_real = {"types": ColumnTypes(state["scaler"].n_features), "memories": []}
        vars(self).update(all_real | state)  # for a stream saved before column types

    def restart(self) -> None:
        self.model.restart()
        self.latest = self.scaler.level
        self.memories = self.types.new_memories()

    def set_time(self, time: float) -> None:
        if hasattr(self.model, "time"):
            self.model.time = time

    def step(self, row: Floats) -> tuple[Floats, Floats, float]:
        table = self.types.read(Packed.single(row[None]), True, self.memories)
        encoded = table.encoded
        mean, covariance, log_density = self.model.step(self.scaler.standardise(encoded).values[0])
        self.latest = np.where(encoded.observed[0], encoded.values[0], self.latest)
        standard = Moments(mean[None], covariance[None], np.array([log_density]))
        latest = encoded.with_values(self.latest[None])
        moments = decode_moments(standard, table, self.scaler, self.bounds, latest)
        for memory, context in zip(self.memories, table.contexts, strict=True):
            memory.advance(context.observations.values, context.violated)
        return moments.mean[0], moments.covariance[0], float(moments.log_density[0])
