"""The exact transition and noise of a linear stochastic differential equation, over any time.

With drift A and diffusion W, they are F(t) = exp(A t) and Q(t), the integral of F(s) W F(s)' up to
t. Both are Taylor series in t, whose coefficients are computed once. A long time is halved until
the series converge, and then doubled back by Q(2t) = F Q F' + Q, a sum without cancellation. The
series of a kinematic model end after a few terms, and hold for any time.
"""

from typing import NamedTuple

import numpy as np

from ..._runtime.compilation import inline_kernel, inplace_kernel
from ..._typing import Floats

#: The series are used up to this many of the fastest time constant. With so many terms, and two
#: more for each state, they are then exact to rounding.
MAX_REACH = 0.5
N_TERMS = 18
#: A Cholesky pivot below this fraction of its variance is rounding error.
MIN_PIVOT = 1e-15
#: The places in `Workspace.matrices`.
TRANSITION = 0
NOISE_SQRT = 1


class Dynamics(NamedTuple):
    """With s the elapsed time in ``time_unit``, F = sum(F[k] s^k) and Q = sum(Q[k] s^(k + 1))."""

    transition_series: Floats
    covariance_series: Floats
    time_unit: float
    #: The greatest s for which they hold.
    reach: float


def discrete_dynamics(transition: Floats, covariance: Floats) -> Dynamics:
    """For steps that are one unit of time apart."""
    return Dynamics(transition[None].copy(), covariance[None].copy(), 1.0, np.inf)


def continuous_dynamics(drift: Floats, diffusion: Floats) -> Dynamics:
    n_states = len(drift)
    is_nilpotent = not np.linalg.matrix_power(drift != 0, n_states).any()
    # Unlike a norm, this rate does not depend on the units of the states.
    time_unit = 1.0 if is_nilpotent else 1 / np.abs(np.linalg.eigvals(np.abs(drift))).max()
    drift = drift * time_unit
    transitions = [np.eye(n_states)]
    covariances = [diffusion * time_unit]
    for k in range(1, 2 * n_states - 1 if is_nilpotent else 2 * n_states + N_TERMS):
        if k < n_states or not is_nilpotent:
            transitions.append(drift @ transitions[-1] / k)
        product = drift @ covariances[-1]
        covariances.append((product + product.T) / (k + 1))
    reach = np.inf if is_nilpotent else MAX_REACH
    return Dynamics(np.array(transitions), np.array(covariances), float(time_unit), reach)


@inplace_kernel
def discretise(dynamics: Dynamics, elapsed: float, matrices: Floats) -> None:
    """Write F, and the upper Cholesky factor of Q. The other two ``matrices`` are scratch."""
    time = elapsed / dynamics.time_unit
    n_halvings = 0
    while time > dynamics.reach and time < np.inf:
        time /= 2
        n_halvings += 1
    transition = matrices[TRANSITION]
    covariance = matrices[NOISE_SQRT]
    _evaluate(dynamics.transition_series, time, 1.0, transition)
    _evaluate(dynamics.covariance_series, time, time, covariance)
    for _ in range(n_halvings):
        _double(transition, covariance, matrices[2], matrices[3])
    _cholesky(covariance)


@inline_kernel
def _evaluate(series: Floats, time: float, factor: float, result: Floats) -> None:
    """By Horner's rule."""
    for i in range(len(result)):
        for j in range(len(result)):
            total = 0.0
            for k in range(len(series) - 1, -1, -1):
                total = total * time + series[k, i, j]
            result[i, j] = factor * total


@inplace_kernel
def _double(transition: Floats, covariance: Floats, square: Floats, product: Floats) -> None:
    size = len(transition)
    for i in range(size):
        for j in range(size):
            square[i, j] = 0.0
            product[i, j] = 0.0
            for k in range(size):
                square[i, j] += transition[i, k] * transition[k, j]
                product[i, j] += transition[i, k] * covariance[k, j]
    for i in range(size):
        for j in range(size):
            for k in range(size):
                covariance[i, j] += product[i, k] * transition[j, k]
    for i in range(size):
        for j in range(size):
            transition[i, j] = square[i, j]


@inline_kernel
def _cholesky(matrix: Floats) -> None:
    """In place, with a row of zeros where the matrix is singular."""
    for i in range(len(matrix)):
        pivot = matrix[i, i]
        for k in range(i):
            pivot -= matrix[k, i] ** 2
            matrix[i, k] = 0.0
        root = 0.0 if pivot <= MIN_PIVOT * matrix[i, i] < np.inf else np.sqrt(pivot)
        matrix[i, i] = root
        for j in range(i + 1, len(matrix)):
            rest = matrix[i, j]
            for k in range(i):
                rest -= matrix[k, i] * matrix[k, j]
            matrix[i, j] = rest / root if root > 0 else 0.0
