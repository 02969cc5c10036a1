"""The recursions of `Trellis` for a chain whose transition differs from step to step.

The matrices are asked for a chunk of steps at a time, so none need be kept for each.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._runtime.compilation import inplace_kernel
from .._runtime.progress import chunks
from .._runtime.zero_probability import require_possible
from .._sequences.packed import Packed
from .._typing import Floats, Integers
from . import _log_space
from ._sampling import sample_backward, sample_chain
from ._trellis import ChainPosterior, Mode, Trellis, safe_log

#: The matrices of one chunk have about so many entries.
CHUNK_ENTRIES = 2**17


class Transitions(Protocol):
    """The transition into each step."""

    def matrices(self, span: slice) -> Floats:
        """Those of these steps: (n_steps, n_states, n_states)."""

    def statistics(self, span: slice, matrices: Floats, joint: Floats) -> dict[str, Floats]:
        """What EM needs of these steps, given each one's posterior of (previous state, state)."""


@dataclass(frozen=True)
class GivenTransitions:
    """A matrix for each step, of which there is nothing to learn."""

    stack: Floats

    def matrices(self, span: slice) -> Floats:
        return np.ascontiguousarray(self.stack[span])

    def statistics(self, span: slice, matrices: Floats, joint: Floats) -> dict[str, Floats]:
        return {}


def matrix_chunks(n_steps: int, n_states: int, backward: bool = False) -> Iterator[slice]:
    """Spans of steps whose matrices may be held at once."""
    n_entries = n_states**2
    return chunks("chain", n_steps, 20 * n_entries, backward, CHUNK_ENTRIES // n_entries)


def add_to(totals: dict[str, Floats], terms: dict[str, Floats]) -> None:
    """Add statistics by name, in place."""
    for name, term in terms.items():
        totals[name] = totals[name] + term if name in totals else term


def sample_path(
    start: Floats, transitions: Transitions, n_steps: int, rng: np.random.Generator
) -> Integers:
    """From the prior."""
    path = np.empty(n_steps, np.int64)
    for span in matrix_chunks(n_steps, len(start)):
        log_transitions = safe_log(transitions.matrices(span))
        sample_chain(safe_log(start), log_transitions, span.start, span.stop, rng, path)
    return path


@dataclass(frozen=True)
class VaryingTrellis:
    """As `Trellis`, but always in log space, and with a row of log-likelihoods for each step."""

    start: Floats
    transitions: Transitions
    log_likelihoods: Floats
    bounds: Integers
    previous_log_filtered: Floats | None = None

    @property
    def n_steps(self) -> int:
        return len(self.log_likelihoods)

    @property
    def age(self) -> Integers:
        age = Packed(self.log_likelihoods, self.bounds).age
        if self.previous_log_filtered is not None:
            age[: self.bounds[1]] += 1
        return age

    def run(self, mode: Mode) -> ChainPosterior:
        """With "transition_counts", the posterior has the transitions' ``statistics`` too."""
        probabilities, log_density = self._filter()  # logarithms, until converted
        last_log_filtered = probabilities[-1].copy()
        n_states = len(self.start)
        counts = np.zeros((n_states, n_states))
        statistics: dict[str, Floats] = {}
        if mode in ("density", "filter"):
            np.exp(probabilities, out=probabilities)
        else:
            age = self.age
            np.exp(probabilities[-1], out=probabilities[-1])
            for span in self._chunks(backward=True):
                matrices = self.transitions.matrices(span)
                joint = np.zeros(matrices.shape)
                _log_space.backward(
                    safe_log(matrices), age, probabilities, joint, span.start, span.stop
                )
                if mode == "transition_counts":
                    counts += joint.sum(axis=0)
                    add_to(statistics, self.transitions.statistics(span, matrices, joint))
        steps = np.arange(self.n_steps)
        ones = np.ones(self.n_steps)
        return ChainPosterior(
            probabilities, counts, last_log_filtered, ones, log_density, steps, statistics
        )

    def viterbi(self) -> Integers:
        """The likeliest path. Raises `ImpossibleStep` if there is none."""
        scores = self.log_likelihoods.copy()
        pointers = np.zeros(scores.shape, np.int64)
        age = self.age
        scores[age == 0] += safe_log(self.start)
        for span in self._chunks():
            _extend_paths(self._log_matrices(span), age, span.start, scores, pointers)
        require_possible(scores.max(axis=1))
        path = scores.argmax(axis=1)
        _trace_back(pointers, age, path)
        return path

    def sample_posterior(self, n_draws: int, rng: np.random.Generator) -> Integers:
        """Paths from the posterior, of shape (n_steps, n_draws)."""
        log_filtered, log_density = self._filter()
        require_possible(log_density)
        paths = np.empty((self.n_steps, n_draws), np.int64)
        age = self.age
        for span in self._chunks(backward=True):
            # A step is drawn by the matrix of the next, which the last one does not need.
            later = self._log_matrices(slice(span.start + 1, span.stop + 1))
            sample_backward(later, age, log_filtered, span.start, span.stop, rng, paths)
        return paths

    def _chunks(self, backward: bool = False) -> Iterator[slice]:
        return matrix_chunks(self.n_steps, len(self.start), backward)

    def _log_matrices(self, span: slice) -> Floats:
        return safe_log(self.transitions.matrices(span))

    def _filter(self) -> tuple[Floats, Floats]:
        """The log filtered probabilities and the log density of each step."""
        age = self.age
        log_filtered = np.zeros((self.n_steps + 1, len(self.start)))
        if self.previous_log_filtered is not None:
            log_filtered[0] = self.previous_log_filtered
        log_density = np.empty(self.n_steps)
        for span in self._chunks():
            _log_space.forward(
                safe_log(self.start),
                self._log_matrices(span),
                self.log_likelihoods,
                np.arange(span.start, span.stop),
                age[span],
                log_filtered[span.start :],
                log_density[span],
            )
        return log_filtered[1:], log_density


AnyTrellis = Trellis | VaryingTrellis


@inplace_kernel
def _extend_paths(
    log_transitions: Floats, age: Integers, start: int, scores: Floats, pointers: Integers
) -> None:
    """Viterbi's forward pass over the steps from ``start``, whose scores hold their likelihoods."""
    n_states = scores.shape[1]
    for t in range(start, start + len(log_transitions)):
        for j in range(n_states if age[t] else 0):
            best = -np.inf
            for i in range(n_states):
                score = scores[t - 1, i] + log_transitions[t - start, i, j]
                if score > best:
                    best = score
                    pointers[t, j] = i
            scores[t, j] += best


@inplace_kernel
def _trace_back(pointers: Integers, age: Integers, path: Integers) -> None:
    """``path`` enters right at the last step of each sequence."""
    for t in range(len(path) - 1, 0, -1):
        if age[t]:
            path[t - 1] = pointers[t, path[t]]
