"""Inference in a finite chain on packed sequences, by whichever recursion is safe."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._runtime.progress import chunks
from .._runtime.simd import LANES, aligned_zeros, padded
from .._runtime.zero_probability import ImpossibleStep, require_possible
from .._sequences.packed import Packed, bounds_within
from .._typing import Floats, Integers
from . import _log_space, _scaled, _small


@dataclass(frozen=True)
class ChainPosterior:
    """``probabilities`` has a row a step, if asked for, and ``transition_counts`` the expected transitions.

    ``last`` is the log filtered law of the last step. Step ``t`` has the density
    ``totals[t] * exp(shifts[index[t]])``, whose logarithm not every caller needs.
    """

    probabilities: Floats
    transition_counts: Floats
    last: Floats
    totals: Floats
    shifts: Floats
    index: Integers

    @property
    def log_density(self) -> Floats:
        logs = np.log(self.totals)
        logs += self.shifts.take(self.index)
        return logs

    def require_possible(self) -> None:
        if self.shifts.min() == -np.inf:
            require_possible(self.log_density)


def log(probabilities: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(probabilities)


def step_cost(count: int) -> float:
    """Roughly, the nanoseconds that smoothing takes for a step."""
    return 10 + 2 * count + count**2 / 8


@dataclass(frozen=True)
class Trellis:
    """Step ``t`` has the log-likelihoods ``logs[index[t]]``, so equal rows are worked out once.

    If the first sequence began earlier, ``before`` is the log filtered law of the step before.
    With ``disposable``, `run` may overwrite ``logs``, since fresh memory costs as much as a pass.
    """

    start: Floats
    transition: Floats
    logs: Floats
    index: Integers
    bounds: Integers
    before: Floats | None = None
    disposable: bool = False

    @property
    def age(self) -> Integers:
        age = Packed(np.empty((len(self.index), 0)), self.bounds).age
        age[: self.bounds[1]] += self.before is not None
        return age

    def _pieces(self, backward: bool = False) -> Iterator[tuple[Integers, bool]]:
        """The bounds within each span of steps, and whether it goes on from the span before."""
        for span in chunks("chain", len(self.index), step_cost(len(self.start)), backward):
            edge = span.stop if backward else span.start
            within = bool(self.bounds[self.bounds.searchsorted(edge)] != edge)
            yield (
                bounds_within(self.bounds, span),
                within or (edge == 0 and self.before is not None),
            )

    def run(self, wanted: str) -> ChainPosterior:
        """``wanted`` is "density", "filter", "smooth" or "pairs". Impossible data is no error."""
        count, n_steps, size = len(self.start), len(self.index), _small.size_of(len(self.start))
        # If every transition is possible, a state that underflows is refilled at the next step.
        careful = bool(min(self.transition.min(), self.start.min()) < 1e-60)
        overwrite = self.disposable and not careful and self.logs.min() > -np.inf  # no logs needed
        table, shifts = _scaled.likelihoods(self.logs, overwrite)
        table, work = table if size else padded(table), aligned_zeros(2, count + LANES)
        probabilities, totals = (
            np.empty(((n_steps + LANES) * (wanted != "density"), count)),
            np.empty(n_steps),
        )
        probabilities[n_steps:], transition_counts = (
            0.0,
            aligned_zeros(count * (wanted == "pairs"), count),
        )
        if self.before is not None:
            work[1, :count] = np.exp(self.before)
            if careful and (work[1, :count] < _scaled.RISKY)[self.before > -np.inf].any():
                return self._run_in_logs(wanted)
        forward = partial(_small.forward, size) if size else _scaled.forward
        task = padded(self.start[None]), padded(self.transition), table, self.index
        if not all(
            forward(*task, *piece, careful, work, probabilities, totals) for piece in self._pieces()
        ):
            return self._run_in_logs(wanted)
        last = log(work[1, :count])
        if wanted in ("smooth", "pairs"):
            backward = partial(_small.backward, size) if size else _scaled.backward
            reverse, work[1] = padded(self.transition.T), 1.0
            for piece in self._pieces(backward=True):
                backward(
                    reverse,
                    table,
                    self.index,
                    *piece,
                    totals,
                    work,
                    probabilities,
                    transition_counts,
                )
        transition_counts = transition_counts[:, :count] * self.transition[: len(transition_counts)]
        return ChainPosterior(
            probabilities[:n_steps], transition_counts, last, totals, shifts, self.index
        )

    def _log_filter(self) -> tuple[Floats, Floats]:
        model, age = (log(self.start), log(self.transition)), self.age
        probabilities, densities = np.zeros((len(age) + 1, len(self.start))), np.empty(len(age))
        probabilities[0] = 0.0 if self.before is None else self.before
        for span in chunks("chain", len(age), 10 * self.transition.size):
            _log_space.forward(
                *model,
                self.logs,
                self.index[span],
                age[span],
                probabilities[span.start :],
                densities[span],
            )
        return probabilities[1:], densities

    def _run_in_logs(self, wanted: str) -> ChainPosterior:
        (probabilities, log_density), transition_counts = (
            self._log_filter(),
            np.zeros(self.transition.shape),
        )
        last, age = probabilities[-1].copy(), self.age
        if wanted in ("density", "filter"):
            np.exp(probabilities, out=probabilities)
        else:
            for span in chunks("chain", len(age), 20 * self.transition.size, backward=True):
                _log_space.backward(
                    log(self.transition),
                    age,
                    probabilities,
                    transition_counts,
                    span.start,
                    span.stop,
                )
        return ChainPosterior(
            probabilities,
            transition_counts,
            last,
            np.ones(len(age)),
            log_density,
            np.arange(len(age)),
        )

    def viterbi(self) -> Integers:
        count, path = len(self.start), np.empty(len(self.index), np.int64)
        start, transition = aligned_zeros(2, count), padded(log(self.transition))
        start[0, :count], start[1] = log(self.start), -np.inf
        size = _small.size_of(count)
        if size and _small.viterbi(
            size, start, transition, self.logs, self.index, self.bounds, path
        ):
            return path
        scores, table = np.empty((len(path) + LANES, count)), padded(self.logs)
        for piece in self._pieces():
            _scaled.best_scores(start, transition, table, self.index, *piece, scores)
        impossible = _scaled.trace_back(padded(log(self.transition.T)), self.bounds, scores, path)
        if impossible >= 0:
            raise ImpossibleStep(impossible)
        return path

    def draw(self, n_draws: int, rng: np.random.Generator) -> Integers:
        probabilities, log_density = self._log_filter()
        require_possible(log_density)
        return _log_space.draw(log(self.transition), self.age, probabilities, n_draws, rng)
