"""Forward-backward, Viterbi and posterior sampling on packed sequences.

`Trellis` picks the fastest recursion that is safe: `_small` for two to eight states, `_scaled` for
any other number, and `_log_space` if either finds that a probability could underflow.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

import numpy as np

from .._runtime.progress import chunks
from .._runtime.simd import LANES, aligned_zeros, padded
from .._runtime.zero_probability import ImpossibleStep, require_possible
from .._sequences.packed import Packed, bounds_within
from .._typing import Floats, Integers
from . import _log_space, _scaled, _small, _viterbi
from ._sampling import sample_backward

#: What to compute: each step's density alone, the filtered probabilities too, the smoothed ones
#: instead, or those with the expected transition counts.
Mode = Literal["density", "filter", "smooth", "transition_counts"]

#: If no start or transition is less probable than this, a state that underflows is refilled at the
#: next step, so the scaled recursions need not watch for underflow.
MIN_DENSE_PROBABILITY = 1e-60


@dataclass(frozen=True)
class ChainPosterior:
    """What `Trellis.run` found.

    Attributes
    ----------
    probabilities : (n_steps, n_states)
        Filtered or smoothed, if the mode asks for them.
    transition_counts : (n_states, n_states)
        The expected number of each transition, if the mode asks for them.
    last_log_filtered : (n_states,)
        The log filtered probabilities of the last step.
    scale_factors : (n_steps,)
    log_shifts : (n_distinct,)
    index : (n_steps,)
        Step ``t`` has the density ``scale_factors[t] * exp(log_shifts[index[t]])``. It is kept
        in parts because not every caller needs its logarithm.
    """

    probabilities: Floats
    transition_counts: Floats
    last_log_filtered: Floats
    scale_factors: Floats
    log_shifts: Floats
    index: Integers
    #: What transitions that vary have summed for EM.
    statistics: dict[str, Floats] = field(default_factory=dict)

    @property
    def log_density(self) -> Floats:
        """Of each step's observation given the earlier ones, of shape (n_steps,)."""
        log_density = np.log(self.scale_factors)
        log_density += self.log_shifts.take(self.index)
        return log_density

    def require_possible(self) -> None:
        """Raise `ImpossibleStep` at the first step of density zero."""
        if self.log_shifts.min() == -np.inf:
            require_possible(self.log_density)


def safe_log(probabilities: Floats) -> Floats:
    """The logarithm, with no warning for a probability of zero."""
    with np.errstate(divide="ignore"):
        return np.log(probabilities)


def step_cost(n_states: int) -> float:
    """Roughly, the nanoseconds that smoothing takes for a step."""
    return 10 + 2 * n_states + n_states**2 / 8


@dataclass(frozen=True)
class Trellis:
    """A finite chain, with the log-likelihoods of packed sequences.

    Attributes
    ----------
    start : (n_states,)
    transition : (n_states, n_states)
    log_likelihoods : (n_distinct, n_states)
        The log density of each distinct observation in each state.
    index : (n_steps,)
        Which observation each step has, so that equal ones are worked out once.
    bounds : (n_sequences + 1,)
    previous_log_filtered : (n_states,) or None
        If the first sequence began earlier, the log filtered probabilities of the step before.
    may_overwrite : bool
        Whether `run` may reuse ``log_likelihoods``, since fresh memory costs as much as a pass.
    """

    start: Floats
    transition: Floats
    log_likelihoods: Floats
    index: Integers
    bounds: Integers
    previous_log_filtered: Floats | None = None
    may_overwrite: bool = False

    @property
    def n_states(self) -> int:
        return len(self.start)

    @property
    def n_steps(self) -> int:
        return len(self.index)

    @property
    def _sequences(self) -> Packed:
        """The sequences' layout, without any columns."""
        return Packed(np.empty((self.n_steps, 0)), self.bounds)

    @property
    def age(self) -> Integers:
        """Each step's index in its sequence. One that began earlier counts from 1."""
        age = self._sequences.age
        if self.previous_log_filtered is not None:
            age[: self.bounds[1]] += 1
        return age

    @property
    def _log_transitions(self) -> Floats:
        """As the kernels in log space take the one matrix."""
        return safe_log(self.transition)[None].copy()

    def _chunks(self, backward: bool = False) -> Iterator[tuple[Integers, bool]]:
        """The bounds within each chunk, and whether a sequence joins it to the chunk before."""
        sequences = self._sequences
        for span in chunks("chain", self.n_steps, step_cost(self.n_states), backward):
            boundary = span.stop if backward else span.start
            if boundary == 0:
                joined = self.previous_log_filtered is not None
            else:
                joined = sequences.continues_at(boundary)
            yield bounds_within(self.bounds, span), joined

    def run(self, mode: Mode) -> ChainPosterior:
        """The forward pass, and the backward one if ``mode`` needs it.

        Impossible data is no error here: see `ChainPosterior.require_possible`.
        """
        posterior = self._run_scaled(mode)
        return self._run_in_log_space(mode) if posterior is None else posterior

    def _run_scaled(self, mode: Mode) -> ChainPosterior | None:
        """None if a probability could underflow, or a step is impossible."""
        n_states = self.n_states
        n_steps = self.n_steps
        sparse = bool(min(self.transition.min(), self.start.min()) < MIN_DENSE_PROBABILITY)
        # The log-likelihoods must survive if this pass can fail.
        overwrite = self.may_overwrite and not sparse and self.log_likelihoods.min() > -np.inf
        likelihoods, log_shifts = _scaled.scale_likelihoods(self.log_likelihoods, overwrite)
        if size_tag := _small.make_size_tag(n_states):
            forward = partial(_small.forward, size_tag)
            backward = partial(_small.backward, size_tag)
        else:
            forward = partial(_scaled.forward)
            backward = partial(_scaled.backward)
            likelihoods = padded(likelihoods)

        work = aligned_zeros(2, n_states + LANES)
        if self.previous_log_filtered is not None:
            work[1, :n_states] = np.exp(self.previous_log_filtered)
            tiny = work[1, :n_states] < _scaled.MIN_SAFE_PROBABILITY
            if sparse and tiny[self.previous_log_filtered > -np.inf].any():
                return None
        # The kernels skip an output that has no rows.
        probabilities = np.empty((0 if mode == "density" else n_steps + LANES, n_states))
        probabilities[n_steps:] = 0.0
        scale_factors = np.empty(n_steps)
        outer_sums = aligned_zeros(n_states if mode == "transition_counts" else 0, n_states)

        inputs = padded(self.start[None]), padded(self.transition), likelihoods, self.index
        for bounds, joined in self._chunks():
            if not forward(*inputs, bounds, joined, sparse, work, probabilities, scale_factors):
                return None
        last_log_filtered = safe_log(work[1, :n_states])

        if mode in ("smooth", "transition_counts"):
            work[1] = 1.0
            backward = partial(backward, padded(self.transition.T), likelihoods, self.index)
            for bounds, joined in self._chunks(backward=True):
                backward(bounds, joined, scale_factors, work, probabilities, outer_sums)
        transition_counts = outer_sums[:, :n_states] * self.transition[: len(outer_sums)]
        return ChainPosterior(
            probabilities[:n_steps],
            transition_counts,
            last_log_filtered,
            scale_factors,
            log_shifts,
            self.index,
        )

    def _filter_in_log_space(self) -> tuple[Floats, Floats]:
        """The log filtered probabilities and the log density of each step."""
        log_start = safe_log(self.start)
        log_transition = self._log_transitions
        age = self.age
        log_filtered = np.zeros((self.n_steps + 1, self.n_states))
        if self.previous_log_filtered is not None:
            log_filtered[0] = self.previous_log_filtered
        log_density = np.empty(self.n_steps)
        for span in chunks("chain", self.n_steps, 10 * self.transition.size):
            _log_space.forward(
                log_start,
                log_transition,
                self.log_likelihoods,
                self.index[span],
                age[span],
                log_filtered[span.start :],
                log_density[span],
            )
        return log_filtered[1:], log_density

    def _run_in_log_space(self, mode: Mode) -> ChainPosterior:
        """Slower than `_run_scaled`, but it cannot fail."""
        probabilities, log_density = self._filter_in_log_space()  # logarithms, until converted
        last_log_filtered = probabilities[-1].copy()
        transition_counts = np.zeros(self.transition.shape)
        if mode in ("density", "filter"):
            np.exp(probabilities, out=probabilities)
        else:
            log_transition = self._log_transitions
            age = self.age
            np.exp(probabilities[-1], out=probabilities[-1])
            for span in chunks("chain", self.n_steps, 20 * self.transition.size, backward=True):
                _log_space.backward(
                    log_transition,
                    age,
                    probabilities,
                    transition_counts[None],
                    span.start,
                    span.stop,
                )
        return ChainPosterior(
            probabilities,
            transition_counts,
            last_log_filtered,
            np.ones(self.n_steps),
            log_density,
            np.arange(self.n_steps),
        )

    def viterbi(self) -> Integers:
        """The likeliest path, of shape (n_steps,). Raises `ImpossibleStep` if there is none."""
        log_start = aligned_zeros(2, self.n_states)
        log_start[0, : self.n_states] = safe_log(self.start)
        log_start[1] = -np.inf
        log_transition = padded(safe_log(self.transition))
        path = np.empty(self.n_steps, np.int64)
        size_tag = _small.make_size_tag(self.n_states)
        if size_tag and _viterbi.decode_small(
            size_tag, log_start, log_transition, self.log_likelihoods, self.index, self.bounds, path
        ):
            return path
        # The general kernels also find which step is impossible.
        scores = np.empty((self.n_steps + LANES, self.n_states))
        log_likelihoods = padded(self.log_likelihoods)
        for bounds, joined in self._chunks():
            _viterbi.forward_scores(
                log_start, log_transition, log_likelihoods, self.index, bounds, joined, scores
            )
        impossible = _viterbi.backtrack(
            padded(safe_log(self.transition.T)), self.bounds, scores, path
        )
        if impossible >= 0:
            raise ImpossibleStep(impossible)
        return path

    def sample_posterior(self, n_draws: int, rng: np.random.Generator) -> Integers:
        """Paths from the posterior, of shape (n_steps, n_draws)."""
        log_filtered, log_density = self._filter_in_log_space()
        require_possible(log_density)
        paths = np.empty((self.n_steps, n_draws), np.int64)
        sample_backward(self._log_transitions, self.age, log_filtered, 0, self.n_steps, rng, paths)
        return paths
