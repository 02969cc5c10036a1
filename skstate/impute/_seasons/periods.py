"""The periods that a table may have: the caller's, the calendar's, and autocorrelation peaks."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.signal import find_peaks

from ..._autoregression.lags import MAX_SEQUENCE_FRACTION
from ..._core.checks import is_among
from ..._saving.records import saved
from ..._sequences.clock import Clock, parse_step
from ..._sequences.epoch import DAYS_PER_YEAR, steps_in
from ..._sequences.packed import Packed
from ..._typing import Floats
from .smoothing import Cycle

CALENDAR = ("1D", "7D", "1Y")
#: A peak near a year of days or of weeks is taken for one, unless a whole number of steps has an
#: autocorrelation that is higher by so much.
YEARS = (DAYS_PER_YEAR, DAYS_PER_YEAR / 7)
YEAR_ADVANTAGE = 0.03
#: A cycle is made of so many shorter ones at most.
MAX_PARTS = 31
#: A peak must stand this far above its surroundings, and this fraction as far as the highest.
MIN_PROMINENCE = 0.08
MIN_RELATIVE_PROMINENCE = 0.4
N_PEAKS = 3
#: From trough to peak, the autocorrelation of white noise spans about so many standard errors.
NOISE_RANGE = 6.0
#: The true period is within this fraction of its first peak.
PEAK_TOLERANCE = 0.05


@saved("seasons.period")
class Period(NamedTuple):
    """The length of a season, and how ``seasons_`` shows it."""

    steps: float
    label: Any

    def divides(self, other: "Period") -> bool:
        ratio = other.steps / self.steps
        return abs(ratio - round(ratio)) < 1e-6


def group_cycles(periods: tuple[Period, ...]) -> list[Cycle]:
    """A period that divides a longer one is held by it, and the longest of those is its part."""
    cycles = []
    for period in periods:
        if any(period.steps < other.steps and is_part(period, other) for other in periods):
            continue
        parts = [
            other for other in periods if other.steps < period.steps and is_part(other, period)
        ]
        part = max(parts, default=period, key=lambda each: each.steps)
        cycles.append(Cycle(part.steps, round(period.steps / part.steps)))
    return cycles


def is_part(short: Period, long: Period) -> bool:
    return short.divides(long) and long.steps / short.steps < MAX_PARTS + 0.5


def with_period(periods: tuple[Period, ...], period: Period) -> tuple[Period, ...]:
    return tuple(sorted([*periods, period], key=lambda each: each.steps))


def read_seasons(seasons: Any, clock: Clock | None) -> tuple[Period, ...] | None:
    """The estimator's parameter as periods, the shortest first; None for "auto"."""
    if is_among(seasons, ("auto",)):
        return None
    if seasons is None:
        return ()
    items = list(seasons) if np.ndim(seasons) == 1 else [seasons]
    by_steps = {period.steps: period for period in (_read_period(item, clock) for item in items)}
    return tuple(by_steps[steps] for steps in sorted(by_steps))


def _read_period(item: Any, clock: Clock | None) -> Period:
    usage = "seasons must be 'auto', None, or a list of steps or durations such as ['1D', '7D']"
    steps: float | None
    label: Any
    if isinstance(item, Real) and not isinstance(item, np.timedelta64):
        steps = float(item)
        label = _as_label(steps)
    else:
        try:
            duration = parse_step(item)
        except ValueError:
            raise ValueError(f"{usage}; got {item!r}.") from None
        steps = None if clock is None else steps_in(duration, clock)
        label = item if isinstance(item, str) else duration.describe()
    if steps is None:
        raise ValueError(
            f"The season {item!r} is a duration, but X has no dates on a step that fits into it a "
            "fixed number of times. Give the season as a number of steps, or set time_column."
        )
    if not 2 <= steps < np.inf:
        raise ValueError(f"{usage}, each of two steps or more; {item!r} has {steps:g}.")
    return Period(steps, label)


def calendar_periods(clock: Clock | None) -> tuple[Period, ...]:
    """The day, the week and the year, as far as they have two steps or more."""
    if clock is None:
        return ()
    lengths = {name: steps_in(parse_step(name), clock) for name in CALENDAR}
    return tuple(Period(steps, name) for name, steps in lengths.items() if steps and steps >= 2)


def multiple_of(period: Period, factor: int) -> Period:
    """So many cycles of a period that was found from the data."""
    return Period(period.steps * factor, _as_label(period.steps * factor))


def find_periods(packed: Packed) -> list[Period]:
    """The first clear peaks of the autocorrelation, each made exact by those at its multiples."""
    max_lag = int(packed.typical_length * MAX_SEQUENCE_FRACTION)
    if max_lag < 4:
        return []
    # Under a trend or a slow wander, only the differences show a season.
    changes = np.diff(packed.values, axis=0, prepend=np.nan)
    changes[packed.bounds[:-1]] = np.nan
    found: set[float] = set()
    noise = 1 / np.sqrt(len(packed))
    for values in (packed.values, changes):
        autocorrelation = _autocorrelation(packed.with_values(values), max_lag)
        if values is changes:  # their white noise makes a trough at lag 1, and so a peak after it
            autocorrelation[1] = max(autocorrelation[1], 0)
        found.update(_refine(lag, autocorrelation) for lag in _first_peaks(autocorrelation, noise))
    return [Period(steps, _as_label(steps)) for steps in sorted(found)]


def _autocorrelation(packed: Packed, max_lag: int) -> Floats:
    """The mean over the columns, from the pairs of observed cells within each sequence."""
    starts = packed.bounds[:-1]
    counts = np.add.reduceat(packed.observed.astype(np.float64), starts)
    means = np.add.reduceat(np.nan_to_num(packed.values), starts) / np.maximum(counts, 1)
    centered = np.nan_to_num(packed.values - np.repeat(means, packed.lengths, axis=0))
    # A few wild values would hide every peak.
    limit = np.quantile(np.abs(centered), 0.99, axis=0)
    centered = centered.clip(-limit, limit)
    spacing = np.minimum(max_lag, 4 * len(packed) // len(starts))
    places = np.arange(len(packed)) + spacing * np.repeat(np.arange(len(starts)), packed.lengths)
    size = next_fast_len(int(places[-1]) + 1 + max_lag, real=True)

    def lagged_sums(values: Floats) -> Floats:
        spaced = np.zeros((size, values.shape[1]))
        spaced[places] = values
        return irfft(np.abs(rfft(spaced, axis=0)) ** 2, size, axis=0)[: max_lag + 1]

    n_pairs = lagged_sums(packed.observed.astype(np.float64))
    # A lag that few pairs have is shrunk towards 0.
    covariance = lagged_sums(centered) / np.maximum(n_pairs, 0.1 * n_pairs[0] + 1)
    return np.mean(covariance / (covariance[0] + 1e-12), axis=1)


def _first_peaks(autocorrelation: Floats, noise: float) -> list[int]:
    lags, properties = find_peaks(
        autocorrelation, prominence=max(MIN_PROMINENCE, NOISE_RANGE * noise)
    )
    prominence = properties["prominences"]
    is_clear = prominence >= MIN_RELATIVE_PROMINENCE * prominence.max(initial=0)
    return lags[is_clear][:N_PEAKS].tolist()


def _refine(lag: int, autocorrelation: Floats) -> float:
    """The period near ``lag`` at whose multiples the autocorrelation peaks most."""
    reach = int(PEAK_TOLERANCE * lag)
    nearby = np.arange(lag - reach, min(lag + reach + 1, len(autocorrelation)))
    multiples = np.arange(1, (len(autocorrelation) - 1) // nearby[-1] + 1)
    heights = autocorrelation[np.outer(nearby, multiples)].mean(axis=1)
    for year in YEARS:
        height = np.interp(
            year * multiples, np.arange(len(autocorrelation)), autocorrelation
        ).mean()
        if abs(lag / year - 1) < PEAK_TOLERANCE and height > heights.max() - YEAR_ADVANTAGE:
            return year
    return float(nearby[np.argmax(heights)])


def _as_label(steps: float) -> float:
    return int(steps) if steps.is_integer() else steps
