"""The network's inputs for a cell.

Differences are in units of the error that is expected there, so that what one gap or one column
teaches serves the others.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...._saving.records import saved
from ...._sequences.packed import Packed
from ...._typing import Booleans, Floats, Integers
from ..._protocol import CellScaling
from .regressions import LocalRegressions
from .sweep import Context, Side, SweepState, initial_sweep, sweep

#: Columns are taken in groups of about so many chosen cells, to bound the memory.
GROUP_CELLS = 2**15
#: Up to so many columns, the network is told which one a cell is in and what the related ones hold,
#: and so can learn a curve between them. More columns would each have too few cells.
MAX_NAMED_COLUMNS = 40
#: The relative volatility is raised by the first before its log is taken. The expected error grows
#: with this power of it.
MIN_VOLATILITY = 0.05
VOLATILITY_EXPONENT = 0.5
MAX_LOG_VOLATILITY = 3.0


class Inputs(NamedTuple):
    """Each array has a row for each cell."""

    step: Integers
    column: Integers
    features: Floats
    #: The expected size of the reference's error.
    unit: Floats


class Reference(NamedTuple):
    """The estimate that is corrected, and the scaling of the adjusted units that it is in."""

    mean: Floats
    variance: Floats
    scaling: CellScaling | None


@saved("network.features")
@dataclass(frozen=True)
class FeatureMap:
    """``typical_change`` is each column's, and ``value_range`` theirs before normalisation."""

    context: Context
    typical_change: Floats
    value_range: Floats
    regressions: LocalRegressions | None = None
    #: `MAX_NAMED_COLUMNS` as it was at the fit.
    max_named_columns: int = 12

    def inputs(
        self, packed: Packed, reference: Reference, chosen: Booleans, causal: bool
    ) -> Iterator[Inputs]:
        """Those of the ``chosen`` cells, which are missing, in groups."""
        tables = packed.values, reference.mean, chosen
        state = initial_sweep(self.context)
        age = packed.age
        if not causal:
            mirrored = packed.values[::-1].copy(), tables[1][::-1].copy(), chosen[::-1].copy()
            remaining = packed.remaining[::-1].copy()
        counts = chosen.sum(axis=0)
        groups = np.where(counts > 0, np.cumsum(counts) // GROUP_CELLS, -1)
        for group in np.unique(groups[groups >= 0]):
            columns = np.flatnonzero(groups == group)
            sides = [sweep(self.context, tables, age, columns, state)]
            if not causal:
                later = sweep(self.context, mirrored, remaining, columns[::-1].copy(), state)
                sides.append(Side(*(field[::-1] for field in later)))
            place, step = np.nonzero(chosen[:, columns].T)
            column = columns[place]
            local = []
            if self.regressions is not None and not causal:
                local = self.regressions.differences(
                    packed, tables[1], reference.scaling, step, column
                )
            yield self._assemble(packed.values, reference, step, column, sides, local)

    def resume(
        self, row: Floats, age: int, reference: Reference, state: SweepState
    ) -> Inputs | None:
        """The causal `inputs` of a row's missing cells, if any. ``state`` is kept up to date."""
        missing = np.isnan(row)
        tables = row[None], reference.mean, missing[None]
        side = sweep(self.context, tables, np.array([age]), np.arange(len(row)), state)
        column = np.flatnonzero(missing)
        if not len(column):
            return None
        return self._assemble(row[None], reference, np.zeros_like(column), column, [side], [])

    def _assemble(
        self,
        values: Floats,
        reference: Reference,
        step: Integers,
        column: Integers,
        sides: list[Side],
        more_differences: list[Floats],
    ) -> Inputs:
        cells = step, column
        mean = reference.mean[cells]
        std = np.sqrt(np.maximum(reference.variance[cells], 1e-12))
        change = self.typical_change[column]
        volatility = np.hstack([side.volatility for side in sides]) / change[:, None]
        log_volatility = np.log(volatility + MIN_VOLATILITY)
        log_volatility[np.isnan(volatility)] = 0.0
        overall = log_volatility.mean(axis=1).clip(-MAX_LOG_VOLATILITY, MAX_LOG_VOLATILITY)
        unit = std * np.exp(VOLATILITY_EXPONENT * overall)

        level: Floats = np.zeros(len(step))
        seasonal = level
        scale: Floats = np.ones(len(step))
        if reference.scaling is not None:
            level = reference.scaling.level[cells]
            seasonal = reference.scaling.seasonal[cells]
            scale = reference.scaling.scale[cells]
        restored = level + scale * mean
        headroom = (self.value_range[:, column] - restored) / scale
        differences = [*(side.differences for side in sides), _interpolation(sides), headroom.T]
        features = [
            np.arcsinh(np.column_stack(differences + more_differences) / unit[:, None]),
            *(side.evidence for side in sides),
            log_volatility,
            np.log([std, std / change, scale]).T,
            np.transpose([mean, restored, seasonal, level - seasonal]),
            np.isnan(values).mean(axis=1)[step],
        ]
        if 1 < values.shape[1] <= self.max_named_columns:
            others = step[:, None], self.context.related[column]
            other_means = reference.mean[others]
            if reference.scaling is not None:
                other_means = (
                    reference.scaling.level[others] + reference.scaling.scale[others] * other_means
                )
            features += [np.eye(values.shape[1])[column], other_means, np.isnan(values[others])]
        return Inputs(step, column, np.column_stack(features), unit)


def _interpolation(sides: list[Side]) -> Floats:
    """The nearest values less the reference, each weighted by the inverse of its distance."""
    weights = np.array([side.evidence[:, 0] ** 2 for side in sides])
    nearest = np.array([side.differences[:, 0] for side in sides])
    return np.sum(weights * nearest, axis=0) / np.maximum(weights.sum(axis=0), 1e-300)
