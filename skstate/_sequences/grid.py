"""From steps back to stamps, and the snapping of logged stamps to a regular grid."""

from dataclasses import dataclass

import numpy as np

from .._typing import AnyArray, Booleans, Floats, Integers
from .clock import JITTER, Clock
from .opening_hours import ROUND_SECONDS, OpeningHours, roundest
from .zones import Zone

#: The grid moves to a round time within this many median absolute deviations of the stamps. A
#: delay that is uniform from 0 is two of them at its median, which four cover with room to spare.
_N_DEVIATIONS = 4
#: A sequence of fewer stamps says too little of its jitter, and takes that of the table.
_MIN_STAMPS = 5
#: Snapping a run of regular stamps as a whole may move one by this many steps.
_MAX_MOVE = 0.5 + JITTER / 2


@dataclass(frozen=True)
class Grid:
    """A clock, with the habits of the stamps that were logged by it. Dates are in UTC."""

    clock: Clock
    #: It holds those stamps, by sequence and in time order.
    zone: Zone
    #: For steps of seconds, whether they follow local time across a clock change.
    keeps_local_hour: bool = False

    def shift(self, origins: AnyArray, counts: Integers) -> AnyArray:
        """The stamps ``counts`` steps after the ``origins``. All have shape (n_stamps,)."""
        origins = in_fine_units(origins)
        calendar = self.clock.calendar
        if isinstance(calendar, OpeningHours):
            return calendar.shift_instants(origins, counts, self.zone)
        if calendar is None and not self.keeps_local_hour:
            return add_steps(origins, counts, self.clock.size)
        local = self.zone.to_local(origins)
        if calendar is None:
            return self.zone.to_utc(add_steps(local, counts, self.clock.size))
        logged = self.zone.stamps.local
        return self.zone.to_utc(calendar.shift(local, counts * self.clock.size, logged))

    def snap(self, sequence: Integers) -> tuple[AnyArray, Integers]:
        """Find the beat of each sequence, and the step on it of each logged stamp.

        Parameters
        ----------
        sequence : ndarray of shape (n_stamps,)
            The sequence of each stamp, numbered in order from 0.

        Returns
        -------
        origins : ndarray of shape (n_sequences,)
            A point of each sequence's grid.
        counts : ndarray of shape (n_stamps,)
            The steps from that origin.
        """
        stamps = in_fine_units(self.zone.stamps.values)
        within = np.diff(sequence) == 0
        ratios = np.where(within, self.clock.ratios(self.zone.stamps), 0.0)
        positions = np.append(0.0, np.cumsum(ratios))
        phases = positions - np.angle(resultants(positions, sequence))[sequence] / (2 * np.pi)
        typical = _median_rows(phases - np.rint(phases), sequence)
        counts = _round_by_runs(positions - positions[typical][sequence], within)

        # Business days, for one, count no time of day, so the typical stamp is found in time too.
        errors = stamps - self.shift(stamps[typical][sequence], counts)
        typical = _median_rows(errors, sequence)
        counts -= counts[typical][sequence]
        if isinstance(self.clock.calendar, OpeningHours):
            return stamps[typical], counts
        deviations = np.abs(errors - errors[typical][sequence]).astype(np.float64)
        jitter = deviations[_median_rows(deviations, sequence)]
        jitter[np.bincount(sequence) < _MIN_STAMPS] = np.median(deviations)
        return self._round(stamps[typical], _N_DEVIATIONS * jitter), counts

    def continuation(self, sequence: Integers) -> tuple[AnyArray, Integers]:
        """As `snap`, but with the count of only the last stamp of each sequence.

        If a logger has just restarted on another beat, that stamp itself is the origin.
        """
        last = np.cumsum(np.bincount(sequence)) - 1
        stamps = in_fine_units(self.zone.stamps.values[last])
        if isinstance(self.clock.calendar, OpeningHours):
            return stamps, np.zeros(len(last), np.int64)
        origins, counts = self.snap(sequence)
        snapped = self.shift(origins, counts[last])
        step = self.shift(origins, counts[last] + 1) - snapped
        on_beat = np.abs((stamps - snapped) / step) <= JITTER
        return np.where(on_beat, origins, stamps), np.where(on_beat, counts[last], 0)

    def _round(self, origins: AnyArray, tolerance: Floats) -> AnyArray:
        """The roundest local time near each origin. ``tolerance`` is in the origins' own units."""
        if not tolerance.any():
            return origins
        step = self.shift(origins, np.ones(len(origins), np.int64)) - origins
        tolerance = np.minimum(tolerance, JITTER * step.astype(np.float64))
        if origins.dtype.kind in "mM":
            local = self.zone.to_local(origins).astype(np.int64)
            units = [round(seconds * _ticks_per_second(origins)) for seconds in ROUND_SECONDS]
            return np.asarray(origins + (roundest(local, tolerance, units) - local))
        size = self.clock.size
        sizes = [size, *10.0 ** (np.floor(np.log10(size)) - np.arange(4))]
        if origins.dtype.kind == "i":
            sizes = [int(each) for each in sizes if each % 1 == 0]
        return roundest(origins, tolerance, sizes)


def resultants(positions: Floats, sequence: Integers) -> AnyArray:
    """For each sequence, the sum of the unit vectors at its stamps' phases, as complex numbers."""
    angles = 2 * np.pi * (positions % 1)
    return np.bincount(sequence, np.cos(angles)) + 1j * np.bincount(sequence, np.sin(angles))


def in_fine_units(stamps: AnyArray) -> AnyArray:
    """Dates and durations in microseconds at least, and numbers in 64 bits."""
    kind = stamps.dtype.kind
    return stamps.astype(np.result_type(stamps, f"{kind}8[us]" if kind in "mM" else np.int64))


def _ticks_per_second(stamps: AnyArray) -> float:
    unit = np.datetime_data(stamps.dtype)[0]
    return float(np.timedelta64(1, "s").astype(f"timedelta64[{unit}]").astype(np.int64))


def add_steps(origins: AnyArray, counts: Integers, size: float) -> AnyArray:
    """Add steps of ``size`` seconds, or of that plain number; in integers where that is exact."""
    if origins.dtype.kind in "mM":
        ticks = size * _ticks_per_second(origins)
        fraction = np.rint(counts * round(ticks - round(ticks), 6)).astype(np.int64)
        return np.asarray(origins + (counts * round(ticks) + fraction))
    if origins.dtype.kind == "i" and size % 1 == 0:
        return np.asarray(origins + counts * int(size))
    # To a billionth of a step, so that three steps of 0.1 are 0.3.
    return np.asarray(np.round(origins + counts * size, 9 - int(np.floor(np.log10(size)))))


def _median_rows(values: AnyArray, sequence: Integers) -> Integers:
    """For each sequence, the row that holds its lower median."""
    lengths = np.bincount(sequence)
    return np.lexsort((values, sequence))[np.cumsum(lengths) - lengths + (lengths - 1) // 2]


def _round_by_runs(positions: Floats, within: Booleans) -> Integers:
    """The nearest whole numbers, but a run of regular stamps is rounded all one way.

    A logger that restarts half a step off would otherwise have its rows merged in pairs.
    """
    ratios = np.diff(positions)
    run = np.append(0, np.cumsum(~within | (np.abs(ratios - np.rint(ratios)) > JITTER)))
    counts = np.append(0, np.cumsum(np.rint(ratios)))
    counts += np.rint(np.bincount(run, positions - counts) / np.bincount(run))[run]
    drifts = np.bincount(run, np.abs(counts - positions) > _MAX_MOVE) > 0
    return np.where(drifts[run], np.rint(positions), counts).astype(np.int64)
