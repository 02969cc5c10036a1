"""The evidence for a period: lines at its harmonics, against the periodogram just beside them.

A trend or a random walk raises the background as much as a line, and a cycle that drifts spreads
over its neighbours. So only a season that keeps its phase stands out (Fisher 1929; Whittle 1952).
"""

from collections.abc import Sequence

import numpy as np
from scipy.fft import rfft

from ...._sequences.gaps import interpolate
from ...._sequences.packed import Packed
from ...._typing import Booleans, Floats, Integers
from .detrending import without_lines

#: Minus the log of the chance that noise passes for a season, in one test or in one whole search.
MIN_EVIDENCE = -np.log(0.01)
#: The periodogram is taken at so many points for each Fourier frequency, and a line is compared
#: with up to so many of those frequencies on each side.
OVERSAMPLING = 4
N_NEIGHBOURS = 4
#: A period has up to so many harmonics. Each pays this much of its evidence, which under noise is
#: exponential with a mean of 1.
N_HARMONICS = 48
HARMONIC_PENALTY = 2.5
#: It is taken of so many steps and columns at most.
MAX_STEPS = 60_000
MAX_COLUMNS = 16


class Periodogram:
    """Of the sum of the sequences, on whole steps of time.

    Holes in time are shortened by multiples of ``period``. Without one, only the longest stretch
    that has none is used.
    """

    def __init__(self, packed: Packed, period: float | None = None) -> None:
        assert packed.time is not None
        ticks, tick = np.unique(np.rint(packed.time), return_inverse=True)
        stride = -(-packed.values.shape[1] // MAX_COLUMNS)
        values = interpolate(without_lines(packed.with_values(packed.values[:, ::stride])))
        limit = np.quantile(np.abs(values), 0.99, axis=0)  # a few wild values would hide every line
        holes = np.diff(ticks, prepend=ticks[0] - 1) - 1
        if period is None:
            stretch = np.cumsum(holes > 0)
            kept = stretch == np.bincount(stretch).argmax()
            place = np.where(kept, np.cumsum(kept) - 1, -1)[tick]
        else:
            place = np.rint(np.cumsum(holes % period + 1) - 1).astype(np.int64)[tick]
        used = (place >= 0) & (place < max(MAX_STEPS, 4 * (period or 0)))
        sums = [np.bincount(place[used], each[used]) for each in values.clip(-limit, limit).T]
        self.n_steps = len(sums[0])
        power = np.abs(rfft(sums, OVERSAMPLING * self.n_steps)) ** 2
        #: (n_columns, n_frequencies), as fractions of each column's total.
        self.power = power / (power.sum(axis=1, keepdims=True) + 1e-300)

    def evidence(self, periods: Floats, known: Sequence[float] = ()) -> Floats:
        """Minus the log of each period's p-value, about, in the column that shows it best.

        The harmonics that it shares with a ``known`` period do not count, nor does a period that
        has not been seen twice.
        """
        harmonics = np.arange(1, N_HARMONICS + 1)
        frequencies = harmonics / periods[:, None]
        counted = self._is_new(frequencies, known)
        places = self._places(frequencies)
        n_neighbours = np.minimum(self.n_steps // periods - 1, N_NEIGHBOURS).astype(np.int64)
        found = np.full(len(periods), -np.inf)
        for count in np.unique(n_neighbours[n_neighbours > 0]):
            own = n_neighbours == count
            for lines in self._lines(count):
                sums = np.cumsum((lines[places[own]] - HARMONIC_PENALTY) * counted[own], axis=1)
                found[own] = np.maximum(found[own], sums.max(axis=1))
        return found - np.log(len(self.power))

    def keeps_step(self, period: float, known: Sequence[float]) -> bool:
        """Whether its strongest line is at its harmonic, and is not a shorter cycle's alone.

        A cycle that follows no clock is only near some period, and would drift out of its phase.
        """
        harmonics = np.arange(1, min(N_HARMONICS, (period - 1) // 2) + 1)
        harmonics = harmonics[self._is_new(harmonics / period, known)]
        if not len(harmonics):
            return True
        count = int(min(self.n_steps // period - 1, N_NEIGHBOURS))
        lines = self._lines(count)[:, self._places(harmonics / period)]
        column, best = np.unravel_index(lines.argmax(), lines.shape)
        harmonic = harmonics[best]
        others = self.evidence(np.array([period]), [*known, period / harmonic])[0]
        if harmonic > 1 and others < MIN_EVIDENCE:
            return False
        place = self._places(harmonic / period)
        below, at, above = np.log(self.power[column, place - 1 : place + 2] + 1e-300)
        peak = place + np.clip((above - below) / 2 / max(2 * at - below - above, 1e-9), -1, 1)
        offset = peak / OVERSAMPLING - self.n_steps * harmonic / period
        # The Cramér-Rao bound on a line's frequency (Rife and Boorstyn 1974), in Fourier steps.
        precision = np.pi**2 / 1.5 * 2 * count * np.expm1(lines[column, best] / (2 * count))
        return bool(precision * offset**2 / 2 < MIN_EVIDENCE)

    def _is_new(self, frequencies: Floats, known: Sequence[float]) -> Booleans:
        """Whether each is apart from the harmonics of the ``known`` periods."""
        is_new = frequencies <= 0.5
        for period in known:
            cycles = frequencies * period
            is_new &= np.abs(cycles - np.rint(cycles)) > 0.5 * period / self.n_steps
        return is_new

    def strength(self, period: float) -> float:
        """The power at its harmonics."""
        return float(self.power[:, self._places(np.arange(1, period // 2 + 1) / period)].sum())

    def _places(self, frequencies: Floats) -> Integers:
        places = np.rint(frequencies * OVERSAMPLING * self.n_steps).astype(np.int64)
        return np.minimum(places, self.power.shape[1] - 1)

    def _lines(self, count: int) -> Floats:
        """Minus the log p-value of each frequency's F-test against so many on each side."""
        reach = OVERSAMPLING * count
        padded = np.pad(self.power, [(0, 0), (reach, reach)], mode="reflect")
        shifts = [shift for shift in range(0, 2 * reach + 1, OVERSAMPLING) if shift != reach]
        background = sum(padded[:, shift : shift + self.power.shape[1]] for shift in shifts)
        return 2 * count * np.log1p(self.power / (background + 1e-12))
