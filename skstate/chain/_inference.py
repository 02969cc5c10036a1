"""Inference in a finite chain on packed sequences, by whichever recursion is safe."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._core.impossible import ImpossibleStep, require_possible
from .._core.lanes import LANES, blank, padded
from .._sequences.arrays import Floats, Integers
from .._sequences.packed import Packed
from . import _logs, _scaled


class Pass(NamedTuple):
    """``laws`` has a row a step, if asked for, and ``pairs`` the expected transitions."""

    laws: Floats
    log_density: Floats
    pairs: Floats


def log(probabilities: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(probabilities)


@dataclass(frozen=True)
class Trellis:
    """Step ``t`` has the log-likelihoods ``logs[index[t]]``, so equal rows are worked out once."""

    start: Floats
    transition: Floats
    logs: Floats
    index: Integers
    bounds: Integers

    @property
    def age(self) -> Integers:
        return Packed(np.empty((len(self.index), 0)), self.bounds).age

    def run(self, wanted: str) -> Pass:
        """``wanted`` is "density", "filter", "smooth" or "pairs". Impossible data is no error."""
        count, n_steps = len(self.start), len(self.index)
        shifted, shifts = np.empty(self.logs.shape), np.empty(len(self.logs))
        _scaled.rescale(self.logs, shifted, shifts)
        table, work = padded(np.exp(shifted, out=shifted)), blank(2, count + LANES)
        laws, totals = (
            np.empty((n_steps * (wanted != "density") + LANES * (wanted != "density"), count)),
            np.empty(n_steps),
        )
        laws[n_steps:], pairs = 0.0, np.zeros((count * (wanted == "pairs"), count))
        # If every transition is possible, a state that underflows is refilled at the next step.
        careful = bool(min(self.transition.min(), self.start.min()) < 1e-60)
        task = table, self.index, self.bounds
        if not _scaled.forward(
            padded(self.start[None]), padded(self.transition), *task, careful, work, laws, totals
        ):
            return self._run_in_logs(wanted)
        if wanted in ("smooth", "pairs"):
            recent = blank(256, count), blank(256, count)
            _scaled.backward(padded(self.transition.T), *task, totals, work, laws, pairs, recent)
        log_density = np.log(totals, out=totals)
        log_density += shifts[self.index]
        return Pass(laws[:n_steps], log_density, pairs * self.transition[: len(pairs)])

    def _log_filter(self) -> tuple[Floats, Floats]:
        return _logs.forward(log(self.start), log(self.transition), self.logs, self.index, self.age)

    def _run_in_logs(self, wanted: str) -> Pass:
        (laws, log_density), pairs = self._log_filter(), np.zeros(self.transition.shape)
        if wanted in ("density", "filter"):
            return Pass(np.exp(laws), log_density, pairs)
        _logs.backward(log(self.transition), self.age, laws, pairs)
        return Pass(laws, log_density, pairs)

    def viterbi(self) -> Integers:
        count, path = len(self.start), np.empty(len(self.index), np.int64)
        start = padded(np.array([log(self.start), np.full(count, -np.inf)]))
        start[1] = -np.inf
        scores = np.empty((int(np.diff(self.bounds).max()) + LANES, count))
        task = padded(self.logs), self.index, self.bounds
        impossible = _scaled.viterbi(start, padded(log(self.transition)), *task, scores, path)
        if impossible >= 0:
            raise ImpossibleStep(impossible)
        return path

    def draw(self, n_draws: int, rng: np.random.Generator) -> Integers:
        laws, log_density = self._log_filter()
        require_possible(log_density)
        return _logs.draw(log(self.transition), self.age, laws, n_draws, rng)
