"""Bootstrap particle filter with fixed-lag smoothing, on piecewise linear dynamics.

The HMM jumps between catalog states, and where those are sparse it loses the timing or the track. A
particle keeps its own position, and takes only its linear model from the nearest state. Smoothed
moments are those of the surviving particles' ancestors, and a draw is the ancestry of one.
"""

from typing import NamedTuple

import numpy as np

from .._runtime.compilation import inplace_kernel, kernel
from .._runtime.progress import chunks
from .._saving.records import saved
from .._sequences.packed import Packed
from .._typing import Floats, Integers
from .hashing import hashed_uniform, stratum_uniform

N_PARTICLES = 3000
#: A step's estimate is final once at least this many later steps are in.
LAG = 160
#: The ancestry is kept for so many steps, and traced back once in every `LAG`.
HISTORY_LENGTH = 2 * LAG
#: The particles are resampled when the effective sample size is below this fraction of them.
MIN_ESS_FRACTION = 0.7
#: The track is lost when every particle's ``half_mahalanobis`` exceeds the number of observed cells
#: by this much. They are then drawn afresh, from at most so many catalog states for each particle.
LOST_MARGIN = 8
STATES_PER_PARTICLE = 10
#: No linear model holds beyond this mean squared distance from its state, in standard units.
MAX_SQUARED_DISTANCE = 0.1


@saved("analog.local_linear_models")
class LocalLinearModels(NamedTuple):
    """Near ``delay_vectors[i]``, the row after ``point`` is ``slopes[i] @ point + offsets[i]``."""

    #: (n_states, n_coordinates)
    delay_vectors: Floats
    #: (n_states, n_features, n_coordinates)
    slopes: Floats
    #: (n_states, n_features) each. The process noise is uniform.
    offsets: Floats
    noise_std: Floats
    #: (n_states, n_candidates): the states that are nearest to what followed each.
    next_candidates: Integers


class Particles(NamedTuple):
    """The particles and their ancestry."""

    #: (n_particles, n_coordinates): delay vectors.
    points: Floats
    #: (n_particles,) each.
    nearest_states: Integers
    negative_log_weights: Floats
    #: (HISTORY_LENGTH, n_particles, n_features): a ring of each step's rows, after resampling.
    history: Floats
    #: (HISTORY_LENGTH, n_particles): a ring of each particle's index at the step before.
    parents: Integers


class ParticlePosterior(NamedTuple):
    """The smoothed distribution of each cell."""

    #: (n_steps, n_features) each.
    mean: Floats
    variance: Floats
    #: (n_draws, n_steps, n_features). Each may change to another lineage once in every `LAG` steps.
    draws: Floats


def particle_smoother(
    models: LocalLinearModels, packed: Packed, emission_variance: Floats, n_draws: int
) -> ParticlePosterior:
    """Smooth each sequence. ``emission_variance`` has shape (n_features,)."""
    n_steps, n_features = packed.values.shape
    mean, variance = np.empty((2, n_steps, n_features))
    posterior = ParticlePosterior(mean, variance, np.empty((n_draws, n_steps, n_features)))
    particles = Particles(
        points=np.empty((N_PARTICLES, models.delay_vectors.shape[1])),
        nearest_states=np.empty(N_PARTICLES, np.int64),
        negative_log_weights=np.zeros(N_PARTICLES),
        history=np.empty((HISTORY_LENGTH, N_PARTICLES, n_features)),
        parents=np.empty((HISTORY_LENGTH, N_PARTICLES), np.int64),
    )
    data = np.ascontiguousarray(packed.values), packed.age, packed.remaining
    n_final = 0
    for span in chunks("particles", n_steps, 20 * particles.points.size):
        start, stop = span.start, span.stop
        n_final = _particle_filter(
            models, data, start, stop, n_final, emission_variance, particles, posterior
        )
    return posterior


@kernel
def _particle_filter(
    models: LocalLinearModels,
    data: tuple[Floats, Integers, Integers],
    start: int,
    stop: int,
    n_final: int,
    emission_variance: Floats,
    particles: Particles,
    posterior: ParticlePosterior,
) -> int:
    """Take the steps from ``start`` to ``stop``; return how many estimates are then final."""
    rows, ages, remaining = data
    points, nearest_states, negative_log_weights, history, parents = particles
    delay_vectors = models.delay_vectors
    n_particles, n_coordinates = points.shape
    stride = len(delay_vectors) // (STATES_PER_PARTICLE * n_particles) + 1
    half_mahalanobis = np.empty(n_particles)
    catalog_half_mahalanobis = np.empty(-(-len(delay_vectors) // stride))
    proposed_points = np.empty(points.shape)
    proposed_states = np.empty(n_particles, np.int64)
    cumulative = np.empty(STATES_PER_PARTICLE * n_particles)
    for t in range(start, stop):
        age = ages[t]
        row = rows[t]
        slot = t % HISTORY_LENGTH
        n_observed = 0
        for a in range(len(row)):
            if not np.isnan(row[a]):
                n_observed += 1

        # Propagate and weight, or else draw afresh from the whole catalog.
        lost = True
        if age:
            _propagate(models, points, nearest_states, age)
            closest = _write_half_mahalanobis(points, 1, row, emission_variance, half_mahalanobis)
            lost = closest > n_observed + LOST_MARGIN
        if lost:
            _write_half_mahalanobis(
                delay_vectors, stride, row, emission_variance, catalog_half_mahalanobis
            )
            _resample(catalog_half_mahalanobis, age, True, cumulative, nearest_states)
        for i in range(n_particles):
            parents[slot, i] = i
            if lost:
                nearest_states[i] *= stride
                negative_log_weights[i] = 0.0
            else:
                negative_log_weights[i] += half_mahalanobis[i]
            proposed_states[i] = nearest_states[i]
            for b in range(n_coordinates):
                proposed_points[i, b] = (
                    delay_vectors[nearest_states[i], b] if lost else points[i, b]
                )

        # Resample if the weights are uneven, and always before the ancestry is traced.
        tracing = remaining[t] == 0 or t + 1 - n_final == HISTORY_LENGTH
        resampled = False
        if tracing or n_observed > 0:
            resampled = _resample(negative_log_weights, age, tracing, cumulative, parents[slot])
        for i in range(n_particles):
            parent = parents[slot, i]
            nearest_states[i] = proposed_states[parent]
            if resampled:
                negative_log_weights[i] = 0.0
            for b in range(n_coordinates):
                points[i, b] = proposed_points[parent, b]
            for a in range(len(row)):
                history[slot, i, a] = points[i, a]

        if tracing:
            final_stop = t + 1 if remaining[t] == 0 else n_final + LAG
            _trace_ancestors(particles, t, n_final, final_stop, proposed_states, posterior)
            n_final = final_stop
    return n_final


@inplace_kernel
def _trace_ancestors(
    particles: Particles,
    t: int,
    start: int,
    stop: int,
    ancestors: Integers,
    posterior: ParticlePosterior,
) -> None:
    """Write the posterior, from ``start`` to ``stop``, of the ancestors of step ``t``'s particles.

    ``ancestors`` is scratch.
    """
    mean, variance, draws = posterior
    n_particles = len(ancestors)
    for i in range(n_particles):
        ancestors[i] = i
    for step in range(t, start - 1, -1):
        slot = step % HISTORY_LENGTH
        if step < stop:
            for a in range(mean.shape[1]):
                total = 0.0
                squares = 0.0
                for i in range(n_particles):
                    total += particles.history[slot, ancestors[i], a]
                for i in range(n_particles):
                    squares += (particles.history[slot, ancestors[i], a] - total / n_particles) ** 2
                mean[step, a] = total / n_particles
                variance[step, a] = squares / n_particles
                # Resampling keeps relatives together, so even spacing stratifies the draws.
                for k in range(len(draws)):
                    drawn = (2 * k + 1) * n_particles // (2 * len(draws))
                    draws[k, step, a] = particles.history[slot, ancestors[drawn], a]
        for i in range(n_particles):
            ancestors[i] = particles.parents[slot, ancestors[i]]


@kernel
def _propagate(
    models: LocalLinearModels, points: Floats, nearest_states: Integers, age: int
) -> None:
    """Move each particle by its state's linear model, and find its new nearest state."""
    delay_vectors, slopes, offsets, noise_std, next_candidates = models
    n_features, n_coordinates = slopes.shape[1:]
    row = np.empty(n_features)
    for i in range(len(points)):
        state = nearest_states[i]
        for a in range(n_features):
            uniform = hashed_uniform(i * n_features + a, age) - 0.5  # of variance 1 / 12
            row[a] = offsets[state, a] + noise_std[state, a] * np.sqrt(12.0) * uniform
            for b in range(n_coordinates):
                row[a] += slopes[state, a, b] * points[i, b]
        for b in range(n_coordinates - 1, -1, -1):
            points[i, b] = points[i, b - n_features] if b >= n_features else row[b]

        closest = np.inf
        for k in range(next_candidates.shape[1]):
            candidate = next_candidates[state, k]
            squared_distance = 0.0
            for b in range(n_coordinates):
                squared_distance += (points[i, b] - delay_vectors[candidate, b]) ** 2
            if squared_distance < closest:
                closest = squared_distance
                nearest_states[i] = candidate
        if not closest < MAX_SQUARED_DISTANCE * n_coordinates:
            for b in range(n_coordinates):
                points[i, b] = delay_vectors[nearest_states[i], b]


@inplace_kernel
def _write_half_mahalanobis(
    points: Floats, stride: int, row: Floats, variance: Floats, out: Floats
) -> float:
    """From the row to the latest row of one point in every ``stride``; returns the smallest."""
    closest = np.inf
    for i in range(len(out)):
        total = 0.0
        for a in range(len(row)):
            if not np.isnan(row[a]):
                total += 0.5 * (points[i * stride, a] - row[a]) ** 2 / variance[a]
        out[i] = total
        closest = min(closest, total)
    return closest


@inplace_kernel
def _resample(
    negative_log_weights: Floats, age: int, force: bool, cumulative: Floats, chosen: Integers
) -> bool:
    """Systematic resampling, into ``chosen``; returns whether it was done.

    Without ``force`` it is skipped while the weights are even enough. ``cumulative`` is scratch.
    """
    n_weights = len(negative_log_weights)
    shift = np.inf
    for i in range(n_weights):
        shift = min(shift, negative_log_weights[i])
    total = 0.0
    squares = 0.0
    for i in range(n_weights):
        weight = np.exp(shift - negative_log_weights[i])
        total += weight
        squares += weight**2
        cumulative[i] = total
    if not (force or total**2 < MIN_ESS_FRACTION * n_weights * squares):
        return False
    offset = stratum_uniform(0, age)
    i = 0
    for k in range(len(chosen)):
        while i < n_weights - 1 and cumulative[i] < (k + offset) / len(chosen) * total:
            i += 1
        chosen[k] = i
    return True
