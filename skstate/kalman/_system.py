"""A pairwise Gaussian Markov chain in the form that the kernels take.

The *pair* of a step is z = (hidden, observed). Its *state* s is the pair followed by the earlier
observations that still matter, the latest first. Noise is given by square roots, never squared, so
that a variance of 1e-8 survives beside one of 1e15.
"""

from typing import NamedTuple

import numpy as np

from .._runtime.simd import padded
from .._sequences.packed import Packed
from .._typing import Floats, Integers


class System(NamedTuple):
    """z[t] = s[t - 1] @ transition + offset + u[t] @ control + white noise @ noise_root.

    Those four have a leading axis: of length 1, or indexed by the step within the sequence.
    s[0] = initial_mean + white noise @ initial_root, and u[0] @ initial_control is added to z[0].
    """

    n_hidden: int
    transition: Floats
    offset: Floats
    control: Floats
    noise_root: Floats
    initial_mean: Floats
    initial_control: Floats
    initial_root: Floats
    #: How many steps a time-varying system covers; 1 if it is constant.
    horizon: int = 1


class Steps(NamedTuple):
    """``pairs`` is NaN where unknown. ``drift`` is padded, with one row or one for each step."""

    pairs: Floats
    drift: Floats
    age: Integers


def make_steps(system: System, pairs: Floats, controls: Floats, age: Integers) -> Steps:
    if 1 < system.horizon <= age.max():
        raise ValueError(
            f"The time-varying matrices cover {system.horizon} steps, but a sequence has "
            f"{age.max() + 1}, counting absent stamps and forecasts. Give a matrix for every step."
        )
    drift = system.offset
    if len(drift) > 1 or controls.shape[1]:
        if len(system.control) > 1:
            pushes = np.einsum("tc,tcz->tz", controls, system.control[age])
        else:
            pushes = controls @ system.control[0]
        drift = pushes + (drift[age] if len(drift) > 1 else drift)
        drift[age == 0] = controls[age == 0] @ system.initial_control
    elif len(age) == 1 and age[0] == 0:
        drift = np.zeros_like(drift)  # a single row is then the first step's own
    return Steps(np.ascontiguousarray(pairs), padded(drift), age)


def with_hidden(observed: Packed, n_hidden: int) -> Floats:
    """Pairs whose hidden cells are all unknown."""
    pairs = np.full((len(observed), n_hidden + observed.values.shape[1]), np.nan)
    pairs[:, n_hidden:] = observed.values
    return pairs


def square_root(covariance: Floats) -> Floats:
    """A matrix R with R.T @ R equal to the covariance, which may be singular, or a stack."""
    spread = np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0))
    safe = np.where(spread > 0, spread, 1.0)
    variances, axes = np.linalg.eigh(covariance / safe[..., None] / safe[..., None, :])
    # What rounding leaves of an exact zero would otherwise have a square root of 1e-8.
    variances = np.where(variances > 4e-16 * covariance.shape[-1], variances, 0.0)
    return np.sqrt(variances)[..., None] * np.swapaxes(axes, -1, -2) * spread[..., None, :]


def staircase(root: Floats, n_hidden: int) -> Floats:
    """The same noise, triangular in the order in which the filter meets it: observed first."""
    return np.ascontiguousarray(
        np.roll(np.linalg.qr(np.roll(root, -n_hidden, axis=-1), mode="r"), n_hidden, axis=-1)
    )


def companion(system: System, step: int) -> tuple[Floats, Floats, Floats]:
    """The transition, the noise's square root and the offset of the whole state."""
    transition, root, offset = (
        part[min(step, len(part) - 1)]
        for part in (system.transition, system.noise_root, system.offset)
    )
    n, n_pair = transition.shape
    moves = np.vstack([transition.T, np.eye(n - n_pair, n, system.n_hidden)])
    return moves, np.pad(root, [(0, 0), (0, n - n_pair)]), np.pad(offset, (0, n - n_pair))


def persistence(system: System) -> float:
    """The factor by which the slowest part of the state fades in a step; 1 if that varies."""
    if system.horizon > 1:
        return 1.0
    return float(np.abs(np.linalg.eigvals(companion(system, 0)[0])).max())
