"""A straight line across each gap, or when causal the last observation carried forward."""

from dataclasses import dataclass

import numpy as np

from ..._saving.records import saved
from ..._sequences.gaps import interpolate
from ..._sequences.packed import Packed
from ..._typing import Floats
from .._protocol import Context, Estimate, Expert
from .._stage import ExpertStage, Learner, TrainingSet


@saved("expert.interpolation")
@dataclass(frozen=True)
class Interpolation(Expert):
    """It ignores the adjustments too, so that the blend can fall back on it where they mislead.

    Its state is the latest reading of each column.
    """

    n_columns: int

    name = "interpolation"
    needs = ("structural",)
    is_bounded = True

    def smooth(self, data: Packed, context: Context) -> Estimate:
        return _estimate(interpolate(context.original), context)

    def start(self) -> Floats:
        return np.zeros((1, self.n_columns))

    def filter(
        self, data: Packed, context: Context, state: Floats | None
    ) -> tuple[Estimate, Floats]:
        original = context.original
        if state is None:
            latest = interpolate(original, causal=True)
        else:
            latest = np.where(original.observed, original.values, state)
        return _estimate(latest, context), latest


def _estimate(line: Floats, context: Context) -> Estimate:
    scaling = context.cell_scaling
    return Estimate(
        (line - scaling.level) / scaling.scale, context.estimates["structural"].variance
    )


class InterpolationStage(ExpertStage):
    expert = Interpolation
    is_linear = True

    def fit(self, data: TrainingSet) -> Learner[Interpolation]:
        return lambda _: Interpolation(data.original.values.shape[1])
