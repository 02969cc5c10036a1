"""A gap with data on one side only continues its sequence's own slope."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._core.continuous import variances
from ..._saving.records import saved
from ..._sequences.packed import Packed
from ..._typing import Booleans, Floats, Integers
from .._protocol import CellScaling
from .._screen import initial_screen, screen_outliers
from .base_models import LinearSmoother
from .local_trend import LocalTrend, TrendEstimates, initial_trend_state
from .protocol import Prediction, Query

#: The training data's variance of the innovations counts as so many of a sequence's own.
PRIOR_WEIGHT = 3.0


class Extrapolation(NamedTuple):
    """The ``mean`` and ``variance`` of the marked ``cells``. Each is (n_steps, n_columns)."""

    cells: Booleans
    mean: Floats
    variance: Floats
    #: How far the trend has moved since the nearest value.
    drift: Floats


@saved("impute.trend")
@dataclass(frozen=True)
class Trend:
    """``local`` and the arrays are for the ``columns`` that have a trend."""

    columns: Integers
    local: LocalTrend
    #: The linear smoother without its intercepts.
    departures: LinearSmoother
    #: That of the local trend's standardised innovations, in normalised units.
    innovation_variance: Floats
    #: The mean absolute change, in standard units.
    typical_change: Floats

    def extrapolate(
        self, packed: Packed, scaling: CellScaling | None, causal: bool
    ) -> list[Extrapolation]:
        """The gaps after a column's last value, and unless ``causal`` those before its first."""
        adjusted = (
            packed if scaling is None else packed.with_values(packed.values - scaling.seasonal)
        )
        forward = self.estimates(adjusted)
        if causal:
            return self._extrapolate(packed, scaling, forward, forward.horizon > 0, causal)
        mirrored = Packed(adjusted.values[::-1], len(packed) - packed.bounds[::-1])
        reverse = replace(self, local=replace(self.local, slope=-self.local.slope))
        backward = TrendEstimates(*(each[::-1] for each in reverse.estimates(mirrored)))
        trailing = (forward.horizon > 0) & (backward.horizon < 0)
        leading = (backward.horizon > 0) & (forward.horizon < 0)
        return [
            *self._extrapolate(packed, scaling, forward, trailing, causal),
            *self._extrapolate(packed, scaling, backward, leading, causal),
        ]

    def estimates(self, packed: Packed) -> TrendEstimates:
        """The local trend of each of ``columns``."""
        return self.resume(packed.values, packed.age, self.initial_state())

    def initial_state(self) -> tuple[Floats, Floats]:
        """What `resume` carries from row to row."""
        return initial_screen(len(self.columns)), initial_trend_state(len(self.columns))

    def resume(self, rows: Floats, age: Integers, state: tuple[Floats, Floats]) -> TrendEstimates:
        """The `estimates` of rows that follow ``state``, which is kept up to date."""
        own = np.ascontiguousarray(rows[:, self.columns])
        screened = screen_outliers(own, age, self.typical_change, state[0])
        return self.local.filter(screened, age, state[1])

    def around_path(
        self, shape: tuple[int, ...], scaling: CellScaling | None, estimates: TrendEstimates
    ) -> CellScaling:
        """The scaling that gives the departures."""
        if scaling is None:
            scaling = CellScaling.identity(shape)
        level = scaling.level.copy()
        level[:, self.columns] = estimates.path + scaling.seasonal[:, self.columns]
        return scaling._replace(level=level)

    def combine(
        self,
        departures: Prediction,
        scaling: CellScaling,
        estimates: TrendEstimates,
        gaps: Booleans,
    ) -> Extrapolation:
        """The variance follows the latest innovations, which grow with a growing series."""
        assert departures.covariance is not None
        own = self.columns
        expected = self.innovation_variance * scaling.scale[:, own] ** 2
        recent = (estimates.squares + PRIOR_WEIGHT * expected) / (estimates.weight + PRIOR_WEIGHT)
        relative = variances(departures.covariance)[:, own] / self.innovation_variance
        variance = np.zeros(scaling.level.shape)
        variance[:, own] = recent * (relative + self.local.extrapolation_variance(estimates))
        cells = np.zeros(variance.shape, bool)
        cells[:, own] = gaps
        drift = np.zeros(variance.shape)
        drift[:, own] = np.abs(estimates.slope) * estimates.horizon
        mean = scaling.level + scaling.scale * departures.means["linear"]
        return Extrapolation(cells, mean, variance, drift)

    def _extrapolate(
        self,
        packed: Packed,
        scaling: CellScaling | None,
        estimates: TrendEstimates,
        gaps: Booleans,
        causal: bool,
    ) -> list[Extrapolation]:
        gaps = gaps & ~packed.observed[:, self.columns]
        if not gaps.any():
            return []
        scaling = self.around_path(packed.values.shape, scaling, estimates)
        departures = self.departures.predict(scaling.normalise(packed), Query(causal))
        return [self.combine(departures, scaling, estimates, gaps)]


@saved("impute.online_trend")
class OnlineTrend:
    """`Trend.extrapolate`, causal, a step at a time."""

    def __init__(self, trend: Trend) -> None:
        self.trend = trend
        self.departures = trend.departures.online_filter()
        self.restart()

    def restart(self) -> None:
        self.state = self.trend.initial_state()
        self.departures.restart()

    def step(self, row: Floats, age: Integers, scaling: CellScaling | None) -> Extrapolation:
        trend = self.trend
        packed = Packed.single(row[None])
        seasonal = 0.0 if scaling is None else scaling.seasonal
        estimates = trend.resume(packed.values - seasonal, age, self.state)
        scaling = trend.around_path(packed.values.shape, scaling, estimates)
        departures = self.departures.step(scaling.normalise(packed).values[0], Query(True))
        gaps = (estimates.horizon > 0) & ~packed.observed[:, trend.columns]
        return trend.combine(departures, scaling, estimates, gaps)
