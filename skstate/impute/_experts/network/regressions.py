"""Regressions of a column on one regressor at a time, weighted towards the rows around a cell.

The linear model has one relation between the columns for all time, and a season has one amplitude.
These show where either has drifted. They use both sides of a cell, so only smoothing has them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...._runtime.compilation import inplace_kernel
from ...._saving.records import saved
from ...._sequences.gaps import distances_to_data, interpolate
from ...._sequences.packed import Packed
from ...._typing import Floats, Integers
from ..._protocol import CellScaling

#: A row's weight falls by these factors at each step from the cell.
FORGETTING = (0.7, 0.95, 0.99)
#: The same for the regressions on the cycle before and on the cycle after.
CYCLE_FORGETTING = (0.85,)
#: On the correlation matrix, for the prediction of a column from the rest of its row.
RIDGE = 0.02
#: A regression's estimate fades into the reference's where its rows weigh less than this in all.
MIN_WEIGHT = 1e-6


class _Cells(NamedTuple):
    """Missing cells, by column and then by step, with the observed steps around each.

    A cell that has no such step on one side has its own there.
    """

    step: Integers
    column: Integers
    before: Integers
    after: Integers

    def bulge(self, table: Floats) -> Floats:
        """How far the table is from its own chord across each cell's gap."""
        step, column, before, after = self
        fraction = (step - before) / np.maximum(after - before, 1)
        chord = (1 - fraction) * table[before, column] + fraction * table[after, column]
        return table[step, column] - chord


@saved("network.row_regression")
class RowRegression(NamedTuple):
    """Each column as a linear function of the others in its row."""

    #: (n_columns, n_columns), with 0 on the diagonal.
    coefficients: Floats
    intercepts: Floats
    #: (n_columns,): the mean squared change in a step, which is the weight of a prior slope of 1.
    prior_weight: Floats

    @classmethod
    def learn(cls, packed: Packed) -> "RowRegression":
        """All the ridge regressions are rows of one precision matrix."""
        filled = interpolate(packed)
        mean = filled.mean(axis=0)
        covariance = (filled - mean).T @ (filled - mean) / len(filled)
        precision = np.linalg.inv(covariance + np.diag(RIDGE * covariance.diagonal() + 1e-9))
        coefficients = np.eye(len(mean)) - precision / precision.diagonal()
        changes = np.diff(filled, axis=0)[packed.age[1:] > 0]
        prior_weight = np.sum(changes**2, axis=0) / max(len(changes), 1) + 1e-9
        return cls(coefficients, mean - mean @ coefficients, prior_weight)

    def predict(self, rows: Floats, columns: Integers) -> Floats:
        return rows @ self.coefficients[:, columns] + self.intercepts[columns]


@saved("network.local_regressions")
@dataclass(frozen=True)
class LocalRegressions:
    """Of the table as the experts see it, and with its levels and seasons ``restored``."""

    normalised: RowRegression
    restored: RowRegression
    #: The shortest season, in steps, or 0.
    period: int

    def differences(
        self,
        packed: Packed,
        reference: Floats,
        scaling: CellScaling | None,
        step: Integers,
        column: Integers,
    ) -> list[Floats]:
        """Each has a value for those missing cells, which are by column and then by step.

        They are in the units of the normalised table, whose linear estimate is ``reference``.
        """
        columns, place = np.unique(column, return_inverse=True)
        own = packed.with_values(packed.values.take(columns, axis=1))
        to_previous, to_next = (each[step, place].clip(0) for each in distances_to_data(own))
        cells = _Cells(step, place, step - to_previous, step + to_next)
        found = list(_on_row(self.normalised, own, reference, columns, cells))
        if scaling is not None:
            restored = scaling.level + scaling.scale * reference
            seasonal = scaling.seasonal.take(columns, axis=1)
            differences = self._restored_differences(own, restored, seasonal, columns, cells)
            found += [each / scaling.scale[step, column] for each in differences]
        return found

    def _restored_differences(
        self, own: Packed, restored: Floats, seasonal: Floats, columns: Integers, cells: _Cells
    ) -> Iterator[Floats]:
        yield from _on_row(self.restored, own, restored, columns, cells)
        filled = restored.take(columns, axis=1)
        for edge in (cells.before, cells.after):
            yield filled[edge, cells.column] - filled[cells.step, cells.column]
        if not self.period:
            return
        yield cells.bulge(seasonal)
        prior_weight = self.restored.prior_weight[columns]
        yield from _regress(own, filled, seasonal, prior_weight, FORGETTING[:2], cells)
        for shift in (-self.period, self.period):
            cycle = _shifted(own, filled, shift, seasonal)
            yield from _regress(own, filled, cycle, prior_weight, CYCLE_FORGETTING, cells)


def _shifted(own: Packed, table: Floats, shift: int, outside: Floats) -> Floats:
    """The rows so many steps later, or ``outside`` where the sequence has none."""
    is_inside = (-own.age <= shift) & (shift <= own.remaining)
    return np.where(is_inside[:, None], np.roll(table, -shift, axis=0), outside)


def _on_row(
    regression: RowRegression, own: Packed, table: Floats, columns: Integers, cells: _Cells
) -> Iterator[Floats]:
    """The differences that the rest of each row suggests. ``own`` has just those ``columns``."""
    filled = table.take(columns, axis=1)
    yield cells.bulge(filled)
    if table.shape[1] > 1:
        predicted = regression.predict(table, columns)
        yield (predicted - filled)[cells.step, cells.column]
        prior_weight = regression.prior_weight[columns]
        yield from _regress(own, filled, predicted, prior_weight, FORGETTING, cells)


def _regress(
    own: Packed,
    filled: Floats,
    regressor: Floats,
    prior_weight: Floats,
    forgetting: tuple[float, ...],
    cells: _Cells,
) -> Iterator[Floats]:
    """For each rate: the estimate less ``filled``, and the part of it that is due to the slope.

    Only the cells that ``own`` has observed are regressed on.
    """
    step, column = cells.step, cells.column
    targets = np.where(own.observed, filled, np.nan)
    bulge = cells.bulge(regressor)
    prior = prior_weight[column]
    for rate in forgetting:
        sums = np.zeros((5, len(step)))
        for direction, age in [(1, own.age), (-1, own.remaining)]:
            _add_sums(targets, regressor, age, direction, rate, step, column, sums)
        weight = sums[0] + 1e-300
        x, y, xx, xy = sums[1:] / weight
        slope = (weight * (xy - x * y) + prior) / (weight * np.maximum(xx - x * x, 0) + prior)
        estimate = y + slope * (regressor[step, column] - x)
        yield weight / (weight + MIN_WEIGHT) * (estimate - filled[step, column])
        yield (slope - 1) * bulge


@inplace_kernel
def _add_sums(
    targets: Floats,
    regressor: Floats,
    age: Integers,
    direction: int,
    forgetting: float,
    step: Integers,
    column: Integers,
    sums: Floats,
) -> None:
    """Add the weighted sums of 1, x, y, xx and xy over one side of each cell.

    With a ``direction`` of -1 that is the later side, and ``age`` counts from a sequence's end.
    """
    weight = x = y = xx = xy = 0.0
    t = 0
    j = -1
    for number in range(len(step)):
        cell = number if direction > 0 else len(step) - 1 - number
        first = step[cell] - direction * age[step[cell]]
        if column[cell] != j or direction * (first - t) >= 0:
            weight = x = y = xx = xy = 0.0
            t = first
            j = column[cell]
        while t != step[cell]:
            if not np.isnan(targets[t, j]):
                weight += 1.0
                x += regressor[t, j]
                y += targets[t, j]
                xx += regressor[t, j] * regressor[t, j]
                xy += regressor[t, j] * targets[t, j]
            weight *= forgetting
            x *= forgetting
            y *= forgetting
            xx *= forgetting
            xy *= forgetting
            t += direction
        sums[0, cell] += weight
        sums[1, cell] += x
        sums[2, cell] += y
        sums[3, cell] += xx
        sums[4, cell] += xy
