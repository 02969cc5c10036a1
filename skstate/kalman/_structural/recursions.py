"""The Kalman filter and de Jong's smoother for many small models of one reading each.

The last axis of every array is that of the models, which may be columns, or candidates for one
column. The innermost loops run along it, so that they vectorise.

The transition is sparse: state ``i`` becomes ``own[i] * x[i] + other[i] * x[partner[i]]``. A step
then costs the square of the number of states, and not its cube.

State 0 is a level of which nothing is known until the first reading. That reading's gain is 1 for
the level and 0 for the rest, which is the exact limit of a diffuse prior (Koopman 1997).
"""

from typing import NamedTuple

import numpy as np

from ..._runtime.compilation import kernel
from ..._runtime.progress import chunks
from ..._saving.records import saved
from ..._typing import Booleans, Floats, Integers


class System(NamedTuple):
    """A reading is the sum of the ``summed`` states, and white noise."""

    #: (n_states,), a permutation; and (n_summed,).
    partner: Integers
    summed: Integers
    #: (n_states, n_models) each.
    own: Floats
    other: Floats
    shock_variance: Floats
    #: (n_states, n_states, n_models)
    initial_covariance: Floats
    #: (n_models,)
    noise_variance: Floats


@saved("structural.state")
class StructuralState(NamedTuple):
    """The filtered distribution of the states."""

    mean: Floats  # (n_states, n_models)
    covariance: Floats  # (n_states, n_states, n_models)
    has_level: Booleans  # (n_models,)


class Filtered(NamedTuple):
    """The moments of each reading given the earlier ones: (n_steps, n_models).

    The variance is infinite while the level is unknown.
    """

    mean: Floats
    variance: Floats
    #: (n_steps, n_states, n_models): the states' covariance with the reading, if it was kept.
    cross_covariance: Floats


def initial_state(system: System) -> StructuralState:
    """Its content is set at a sequence's first step."""
    covariance = np.zeros(system.initial_covariance.shape)
    return StructuralState(
        np.zeros(system.own.shape), covariance, np.zeros(len(covariance.T), bool)
    )


def run_filter(
    system: System, rows: Floats, age: Integers, state: StructuralState, for_smoother: bool = False
) -> Filtered:
    """Filter the rows that follow ``state``, which is kept up to date."""
    rows = np.ascontiguousarray(rows)
    mean, variance = np.empty((2, *rows.shape))
    cross = np.empty((len(rows) * for_smoother, *system.own.shape))
    for span in chunks("structural filter", len(rows), _step_cost(system)):
        _filter(
            system, rows[span], age[span], state, Filtered(mean[span], variance[span], cross[span])
        )
    return Filtered(mean, variance, cross)


def run_smoother(
    system: System, rows: Floats, remaining: Integers, filtered: Filtered
) -> tuple[Floats, Floats]:
    """The moments of each reading given all the others, where one of those comes before it."""
    rows = np.ascontiguousarray(rows)
    mean, variance = np.empty((2, *rows.shape))
    score = np.zeros(system.own.shape)
    information = np.zeros(system.initial_covariance.shape)
    for span in chunks("structural smoother", len(rows), _step_cost(system), backward=True):
        part = Filtered(*(each[span] for each in filtered))
        moments = mean[span], variance[span]
        _smooth(system, rows[span], remaining[span], part, score, information, *moments)
    return mean, variance


def _step_cost(system: System) -> float:
    """Roughly, in nanoseconds."""
    n_states, n_models = system.own.shape
    return n_states**2 * (n_models + 8.0)


@kernel
def _transform(
    own: Floats, other: Floats, partner: Integers, vector: Floats, matrix: Floats, spare: Floats
) -> None:
    """Replace ``vector`` by T vector, and ``matrix`` by T matrix T', for a sparse T."""
    n_states, n_models = own.shape
    for i in range(n_states):
        p = partner[i]
        for m in range(n_models):
            spare[n_states, i, m] = own[i, m] * vector[i, m] + other[i, m] * vector[p, m]
        for j in range(n_states):
            for m in range(n_models):
                spare[i, j, m] = own[i, m] * matrix[i, j, m] + other[i, m] * matrix[p, j, m]
    for j in range(n_states):
        p = partner[j]
        for m in range(n_models):
            vector[j, m] = spare[n_states, j, m]
        for i in range(n_states):
            for m in range(n_models):
                matrix[i, j, m] = own[j, m] * spare[i, j, m] + other[j, m] * spare[i, p, m]


@kernel
def _filter(
    system: System, rows: Floats, age: Integers, state: StructuralState, filtered: Filtered
) -> None:
    partner, summed, own, other, shock_variance, initial_covariance, noise_variance = system
    mean, covariance, has_level = state
    predicted, variance, cross_covariance = filtered
    n_states, n_models = own.shape
    spare = np.empty((n_states + 1, n_states, n_models))
    cross = np.empty((n_states, n_models))
    gain = np.empty((n_states, n_models))
    innovation = np.empty(n_models)
    precision = np.empty(n_models)
    for t in range(len(rows)):
        if age[t] == 0:
            for i in range(n_states):
                for m in range(n_models):
                    mean[i, m] = 0.0
                    has_level[m] = False
                    for j in range(n_states):
                        covariance[i, j, m] = initial_covariance[i, j, m]
        else:
            _transform(own, other, partner, mean, covariance, spare)
            for i in range(n_states):
                for m in range(n_models):
                    covariance[i, i, m] += shock_variance[i, m]

        for i in range(n_states):
            for m in range(n_models):
                cross[i, m] = 0.0
            for j in summed:
                for m in range(n_models):
                    cross[i, m] += covariance[i, j, m]
        for m in range(n_models):
            predicted[t, m] = 0.0
            variance[t, m] = noise_variance[m]
        for j in summed:
            for m in range(n_models):
                predicted[t, m] += mean[j, m]
                variance[t, m] += cross[j, m]
        for m in range(n_models):
            is_read = not np.isnan(rows[t, m])
            innovation[m] = rows[t, m] - predicted[t, m] if is_read else 0.0
            precision[m] = 1 / variance[t, m] if is_read and has_level[m] else 0.0

        for i in range(n_states):
            for m in range(n_models):
                gain[i, m] = cross[i, m] * precision[m]
            for m in range(n_models if len(cross_covariance) else 0):
                cross_covariance[t, i, m] = cross[i, m]
        for m in range(n_models):
            if not has_level[m] and not np.isnan(rows[t, m]):
                gain[0, m] = 1.0
        # Joseph's form, which holds for any gain K: P - K G' - G K', with G = P z - F K / 2.
        for i in range(n_states):
            for m in range(n_models):
                mean[i, m] += gain[i, m] * innovation[m]
                cross[i, m] -= 0.5 * variance[t, m] * gain[i, m]
        for i in range(n_states):
            for j in range(n_states):
                for m in range(n_models):
                    covariance[i, j, m] -= gain[i, m] * cross[j, m] + cross[i, m] * gain[j, m]
        for m in range(n_models):
            if not has_level[m]:
                has_level[m] = gain[0, m] > 0
                variance[t, m] = np.inf


@kernel
def _smooth(
    system: System,
    rows: Floats,
    remaining: Integers,
    filtered: Filtered,
    score: Floats,
    information: Floats,
    mean: Floats,
    variance: Floats,
) -> None:
    """``score`` and ``information`` are de Jong's r and N: what the later rows say of the state."""
    predicted, predicted_variance, cross = filtered
    n_states, n_models = system.own.shape
    partner = np.empty(n_states, np.int64)  # and ``other``, of the transposed transition
    other = np.empty((n_states, n_models))
    for i in range(n_states):
        partner[system.partner[i]] = i
        for m in range(n_models):
            other[system.partner[i], m] = system.other[i, m]
    spare = np.empty((n_states + 1, n_states, n_models))
    product = np.empty((n_states, n_models))
    shift = np.empty(n_models)
    explained = np.empty(n_models)
    precision = np.empty(n_models)
    for t in range(len(rows) - 1, -1, -1):
        if remaining[t] == 0:
            for i in range(n_states):
                for m in range(n_models):
                    score[i, m] = 0.0
                    for j in range(n_states):
                        information[i, j, m] = 0.0
        else:
            _transform(system.own, other, partner, score, information, spare)

        for m in range(n_models):
            shift[m] = 0.0
            explained[m] = 0.0
        for i in range(n_states):
            for m in range(n_models):
                product[i, m] = 0.0
            for j in range(n_states):
                for m in range(n_models):
                    product[i, m] += information[i, j, m] * cross[t, j, m]
            for m in range(n_models):
                shift[m] += cross[t, i, m] * score[i, m]
                explained[m] += cross[t, i, m] * product[i, m]

        for m in range(n_models):
            total = predicted_variance[t, m]
            if np.isnan(rows[t, m]):
                precision[m] = 0.0
                mean[t, m] = predicted[t, m] + shift[m]
                variance[t, m] = total - explained[m]
                shift[m] = 0.0
                explained[m] = 0.0
            else:  # the smoothing error u and its variance D, which give the deletion residual
                precision[m] = 1 / total
                shift[m] = (rows[t, m] - predicted[t, m] - shift[m]) * precision[m]
                explained[m] = (1 + explained[m] * precision[m]) * precision[m]
                variance[t, m] = 1 / explained[m]
                mean[t, m] = rows[t, m] - shift[m] * variance[t, m]
        for i in system.summed:
            for m in range(n_models):
                score[i, m] += shift[m]
            for j in system.summed:
                for m in range(n_models):
                    information[i, j, m] += explained[m]
            for j in range(n_states):
                for m in range(n_models):
                    information[i, j, m] -= product[j, m] * precision[m]
                    information[j, i, m] -= product[j, m] * precision[m]
