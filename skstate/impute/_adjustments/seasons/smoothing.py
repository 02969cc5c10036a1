"""The mean of each phase of a season, smoothed by an empirical Wiener filter.

The means are taken to a basis in which few coefficients matter: harmonics along the day, principal
components across the columns, and singular vectors across the days of a week. Each coefficient is
then shrunk by its ratio of signal to noise, with the noise from a wild bootstrap of the cycles. So
the profile is smooth and of low rank, as far as the data cannot show otherwise.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, rfft
from scipy.sparse import csr_array

from ...._sequences.packed import Packed
from ...._typing import Booleans, Floats, Integers

#: A day has at most so many phases, and so has any other cycle that is not made of shorter ones.
MAX_PHASES = 1440
N_BOOTSTRAPS = 8
#: Power is averaged over the harmonics within this fraction of each one's frequency.
RELATIVE_BANDWIDTH = 0.3
#: Noise counts this much more in the gain, since both powers are estimates and gain is never
#: negative: a coefficient without signal would keep a quarter of its noise.
NOISE_FACTOR = 1.5


class Cycle(NamedTuple):
    """A season of ``n_parts`` shorter cycles, as a week has 7 days. Each has ``part_steps``."""

    part_steps: float
    n_parts: int

    @property
    def steps(self) -> float:
        return self.part_steps * self.n_parts

    @property
    def n_phases(self) -> int:
        return min(round(self.part_steps), MAX_PHASES) * self.n_parts


def smooth_phase_means(packed: Packed, cycle: Cycle, deviation: Floats | None = None) -> Floats:
    """Of shape (n_phases, n_columns).

    ``packed`` has whole steps as its time. A ``deviation`` makes its fills a posterior draw.
    """
    assert packed.time is not None
    n_columns = packed.values.shape[1]
    number, phase = np.divmod(nearest_phase(packed.time, cycle), cycle.n_phases)
    fold = fold_onto(phase, cycle)
    observed = packed.observed
    counts = fold @ observed.astype(np.float64)
    values = np.nan_to_num(packed.values)
    means = _fill_unseen((fold @ values) / np.maximum(counts, 1), counts > 0, cycle)

    residuals = observed * (values - means.take(phase, axis=0))
    if deviation is not None:
        residuals += observed * deviation
    sequence = np.repeat(np.arange(len(packed.lengths)), packed.lengths)
    starts_cycle = (np.diff(number, prepend=number[0]) != 0) | (np.diff(sequence, prepend=0) != 0)
    block = np.cumsum(starts_cycle)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (N_BOOTSTRAPS, block[-1] + 1))
    # A phase with one value shows no noise, but has as much as any.
    shown = np.maximum(
        np.mean(counts > 1, axis=0) / np.maximum(np.mean(counts > 0, axis=0), 1e-9), 1e-9
    )
    weight = 1 / np.sqrt(np.maximum(counts * (counts - 1), 1) * shown)
    noise = np.array([weight * (fold @ (each[block, None] * residuals)) for each in signs])

    # Where no phase has two values, nothing tells signal from noise.
    means = np.where((counts > 1).any(axis=0), means, 0.0)
    shape = cycle.n_parts, cycle.n_phases // cycle.n_parts, n_columns
    components = np.linalg.eigh(values.T @ values)[1]
    smooth = _wiener_filter(means.reshape(shape), noise.reshape(-1, *shape), components)
    return smooth.reshape(-1, n_columns)


def fold_onto(phase: Integers, cycle: Cycle) -> csr_array:
    """The matrix that sums the steps of each phase: (n_phases, n_steps)."""
    steps = np.arange(len(phase))
    return csr_array((np.ones(len(phase)), (phase, steps)), (cycle.n_phases, len(phase)))


def nearest_phase(time: Floats, cycle: Cycle) -> Integers:
    """The phases since the epoch."""
    return np.floor(time * (cycle.n_phases / cycle.steps) + 0.5).astype(np.int64)


def _fill_unseen(means: Floats, seen: Booleans, cycle: Cycle) -> Floats:
    """A phase without a value gets that of the other days, or else that of the nearest phases."""
    if seen.all():
        return means
    shape = cycle.n_parts, -1, means.shape[1]
    n_seen = seen.reshape(shape).sum(axis=0)
    usual = means.reshape(shape).sum(axis=0) / np.maximum(n_seen, 1)
    phases = np.arange(len(usual))
    for column in np.flatnonzero(n_seen.any(axis=0) & ~n_seen.all(axis=0)):
        known = np.flatnonzero(n_seen[:, column])
        usual[:, column] = np.interp(phases, known, usual[known, column], period=len(usual))
    return np.where(seen, means, np.tile(usual, (cycle.n_parts, 1)))


def _wiener_filter(means: Floats, noise: Floats, components: Floats) -> Floats:
    """``means`` is (n_parts, n_phases of a part, n_columns), and ``noise`` a stack of the same."""
    parts = _part_basis(means)
    signal = rfft(np.einsum("pq,ptc->qtc", parts, means @ components), axis=1)
    noise_spectra = rfft(np.einsum("pq,bptc->bqtc", parts, noise @ components), axis=2)
    power = _average_over_band(np.abs(signal) ** 2)
    noise_power = _average_over_band(np.mean(np.abs(noise_spectra) ** 2, axis=0))
    gain = np.maximum(1 - NOISE_FACTOR * noise_power / (power + 1e-300), 0)
    filtered = irfft(gain * signal, means.shape[1], axis=1)
    return np.einsum("pq,qtc->ptc", parts, filtered) @ components.T


def _part_basis(means: Floats) -> Floats:
    """Orthonormal columns: the mean of the parts, and then their principal contrasts."""
    contrasts = (means - means.mean(axis=0)).reshape(len(means), -1)
    gram = contrasts @ contrasts.T
    # The mean is the null vector of the contrasts. This makes it an eigenvector of its own.
    return np.linalg.eigh(gram + 2 * gram.trace() + 1)[1]


def _average_over_band(power: Floats) -> Floats:
    """Along the second axis, that of the harmonics."""
    harmonics = np.arange(power.shape[1])
    reach = np.rint(RELATIVE_BANDWIDTH * harmonics).astype(np.int64)
    start = harmonics - reach
    stop = np.minimum(harmonics + reach + 1, len(harmonics))
    # Summed from the weak high harmonics down, so that the strong ones do not swamp them.
    tails = np.cumsum(np.pad(power, [(0, 0), (0, 1), (0, 0)])[:, ::-1], axis=1)[:, ::-1]
    return np.maximum(tails[:, start] - tails[:, stop], 0) / (stop - start)[:, None]
