"""Sequences laid end to end in one array: the only form of data that the models see."""

from dataclasses import dataclass

import numpy as np

from .._runtime.memory import check_memory
from .._typing import Booleans, Floats, Integers


def bounds_of(lengths: Integers) -> Integers:
    """Where each of several runs laid end to end starts, and where the last one stops."""
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def bounds_within(bounds: Integers, span: slice) -> Integers:
    """The bounds of the pieces of sequences that lie in a span of steps."""
    if span.start == 0 and span.stop == bounds[-1]:
        return bounds
    first, last = np.searchsorted(bounds, [span.start + 1, span.stop])
    return np.concatenate([[span.start], bounds[first:last], [span.stop]])


def ranges(starts: Integers, lengths: Integers) -> Integers:
    """``arange(start, start + length)`` for each pair, concatenated."""
    bounds = bounds_of(lengths)
    return np.arange(bounds[-1]) + np.repeat(starts - bounds[:-1], lengths)


@dataclass(frozen=True)
class Packed:
    """Sequence ``i`` is ``values[bounds[i]:bounds[i + 1]]``: a row a step, NaN where missing."""

    #: (n_steps, n_features)
    values: Floats
    #: (n_sequences + 1,), from 0 to n_steps.
    bounds: Integers
    #: (n_steps,): see `with_time`. Only the imputers ask for it.
    time: Floats | None = None
    #: (n_steps,): in continuous time, how long after the one before each step comes.
    elapsed: Floats | None = None
    #: (n_steps, n_covariates): see `Schema.covariates`.
    covariates: Floats | None = None

    @classmethod
    def single(cls, values: Floats) -> "Packed":
        """One sequence that has all the steps."""
        return cls(values, np.array([0, len(values)], dtype=np.int64))

    def __len__(self) -> int:
        return len(self.values)

    @property
    def lengths(self) -> Integers:
        """The number of steps in each sequence."""
        return np.diff(self.bounds)

    @property
    def typical_length(self) -> float:
        """The length of the sequence that the median step is in."""
        return float(np.median(np.repeat(self.lengths, self.lengths)))

    @property
    def age(self) -> Integers:
        """How many steps of its own sequence come before each step."""
        age = np.arange(len(self))
        if len(self.bounds) > 2:
            age -= np.repeat(self.bounds[:-1], self.lengths)
        return age

    @property
    def remaining(self) -> Integers:
        """How many steps of its own sequence come after each step."""
        return np.repeat(self.bounds[1:], self.lengths) - np.arange(len(self)) - 1

    @property
    def observed(self) -> Booleans:
        """Which cells are not NaN, in the shape of ``values``."""
        return ~np.isnan(self.values)

    def with_values(self, values: Floats) -> "Packed":
        """The same sequences with other columns, as contiguous floats."""
        values = np.ascontiguousarray(values, dtype=np.float64)
        return Packed(values, self.bounds, self.time, self.elapsed, self.covariates)

    def masked(self, cells: Booleans) -> "Packed":
        """A copy with NaN in the marked cells."""
        return self.with_values(np.where(cells, np.nan, self.values))

    def part(self, span: slice) -> "Packed":
        """Those steps, without a copy. A sequence that they cut into starts or ends there."""
        return self._take(span, bounds_within(self.bounds, span) - span.start)

    def continues_at(self, step: int) -> bool:
        """Whether the step before belongs to the same sequence."""
        return bool(self.bounds[np.searchsorted(self.bounds, step)] != step)

    def age_within(self, span: slice) -> Integers:
        """``age[span]``, in memory for the span alone."""
        age = self.part(span).age
        sequence = np.searchsorted(self.bounds, span.start, side="right") - 1
        start, stop = self.bounds[sequence : sequence + 2]
        age[: stop - span.start] += span.start - start
        return age

    def pieces(self, starts: Integers, lengths: Integers) -> "Packed":
        """The given runs of steps, each as a sequence."""
        return self._take(ranges(starts, lengths), bounds_of(lengths))

    def at(self, steps: Integers) -> "Packed":
        """Those steps, with a new sequence wherever one does not follow on from the last."""
        is_first = (self.age[steps] == 0) | (np.diff(steps, prepend=-2) != 1)
        return self._take(steps, np.append(np.flatnonzero(is_first), len(steps)))

    def _take(self, steps: Integers | slice, bounds: Integers) -> "Packed":
        time = None if self.time is None else self.time[steps]
        elapsed = None if self.elapsed is None else self.elapsed[steps]
        covariates = None if self.covariates is None else self.covariates[steps]
        return Packed(self.values[steps], bounds, time, elapsed, covariates)

    def canonical(self) -> "Packed":
        """The same sequences in an order that depends on their content alone."""
        return self if len(self.bounds) == 2 else self.pieces(*self.canonical_runs())

    def canonical_runs(self) -> tuple[Integers, Integers]:
        """The starts and lengths of the sequences, in an order set by their content.

        Learning breaks ties and draws validation cells by position, so this is what makes a
        model independent of the order in which its sequences arrive. The key is made of each
        cell's place within its column's range, which a change of units leaves alone.
        """
        if len(self.bounds) == 2:
            return self.bounds[:1], self.lengths
        key = np.zeros(len(self))
        # The key is a hash: the irrational weights only make ties between sequences unlikely.
        for j, column in enumerate(self.values.T):
            # Halved, so that the range cannot overflow.
            lowest = np.fmin.reduce(column) / 2
            highest = np.fmax.reduce(column) / 2
            scaled = (column / 2 - lowest) / (highest - lowest if highest > lowest else 1.0)
            key += np.where(np.isnan(scaled), np.pi, scaled) * np.sqrt(j + 2.0)
        totals = np.add.reduceat(key * np.sqrt(self.age + 1.5), self.bounds[:-1])
        starts = np.zeros(len(totals)) if self.time is None else self.time[self.bounds[:-1]]
        order = np.lexsort((starts, totals, self.lengths))
        return self.bounds[order], self.lengths[order]

    def extended(self, which: Integers, n_steps: int) -> tuple["Packed", Integers]:
        """The chosen sequences with empty steps appended, and where those steps are.

        The second result has shape (len(which), n_steps).
        """
        lengths = self.lengths[which]
        check_memory(
            48.0 * (float(lengths.sum()) + len(which) * float(n_steps)) * self.values.shape[1],
            f"A forecast of {n_steps:,} steps for {len(which):,} sequences",
            "Lower n_steps.",
        )
        bounds = bounds_of(lengths + n_steps)
        values = np.full((bounds[-1], self.values.shape[1]), np.nan)
        past = ranges(bounds[:-1], lengths)
        future = bounds[1:, None] - n_steps + np.arange(n_steps)
        chosen = self.pieces(self.bounds[which], lengths)
        values[past] = chosen.values
        time = None
        if chosen.time is not None:
            time = np.empty(len(values))
            time[past] = chosen.time
            time[future] = time[future[:, :1] - 1] + np.arange(1, n_steps + 1)

        def padded(known: Floats | None) -> Floats | None:
            """With zeros for the caller to fill."""
            if known is None:
                return None
            longer = np.zeros((len(values), *known.shape[1:]))
            longer[past] = known
            return longer

        return Packed(
            values, bounds, time, padded(chosen.elapsed), padded(chosen.covariates)
        ), future


def sample_segments(packed: Packed, n_steps: int, count: int = 12) -> Integers:
    """About ``n_steps`` in ``count`` evenly spaced stretches, or all if there are no more."""
    if len(packed) <= n_steps:
        return np.arange(len(packed))
    length = n_steps // count
    starts = (np.arange(count) + 0.5) * len(packed) / count - length / 2
    return ranges(starts.astype(np.int64), np.full(count, length))


def join(parts: list[Packed]) -> Packed:
    """The sequences of all the parts, in order."""
    lengths = np.concatenate([part.lengths for part in parts])
    times = [part.time for part in parts if part.time is not None]
    time = np.concatenate(times) if len(times) == len(parts) else None
    return Packed(np.concatenate([part.values for part in parts]), bounds_of(lengths), time)
