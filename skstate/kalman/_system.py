"""A pairwise Gaussian Markov chain as a linear system, in the form that the kernels take.

The *pair* of a step is z = (hidden, observed), of length ``pair_dim``. Its *state* s, of length
``state_dim``, is the pair followed by the earlier observations that still matter, the latest first.
A *cell* is one entry of either. With u the controls and w white noise, all of them row vectors::

    z[t] = s[t - 1] @ transition + offset + u[t] @ control + w[t] @ noise_sqrt
    s[0] = initial_mean + w[0] @ initial_sqrt,   and u[0] @ initial_control is added to z[0]

The observations are part of the state, so there is no observation equation: to observe is to
condition on some cells. Noise is given by square roots, never squared, so that a variance of 1e-8
survives beside one of 1e15.
"""

from typing import NamedTuple

import numpy as np

from .._runtime.simd import padded
from .._saving.records import saved
from .._sequences.packed import Packed
from .._typing import Floats, Integers

#: Times its dimension, the largest eigenvalue of a correlation matrix that counts as zero: about
#: twice the machine epsilon. What rounding leaves of a zero would otherwise have a root of 1e-8.
ZERO_EIGENVALUE = 4e-16


@saved("kalman.system")
class System(NamedTuple):
    """The matrices of the module's equations.

    Each ``n_times`` is 1 for a constant matrix. Otherwise that axis is indexed by the step's age.
    """

    n_hidden: int
    #: (n_times, state_dim, pair_dim)
    transition: Floats
    #: (n_times, pair_dim)
    offset: Floats
    #: (n_times, n_controls, pair_dim)
    control: Floats
    #: (n_times, pair_dim, pair_dim), as `triangular_noise` makes it.
    noise_sqrt: Floats
    #: (state_dim,)
    initial_mean: Floats
    #: (n_controls, pair_dim)
    initial_control: Floats
    #: (pair_dim, state_dim)
    initial_sqrt: Floats
    #: How many steps a time-varying system covers; 1 if it is constant.
    horizon: int = 1

    @property
    def state_dim(self) -> int:
        """The number of cells of s."""
        return self.transition.shape[1]

    @property
    def pair_dim(self) -> int:
        """The number of cells of z."""
        return self.transition.shape[2]

    @property
    def noise_cov(self) -> Floats:
        """The covariance of the noise of z, in the shape of ``noise_sqrt``."""
        return self.noise_sqrt.transpose(0, 2, 1) @ self.noise_sqrt

    @property
    def initial_cov(self) -> Floats:
        """The covariance of s[0], of shape (state_dim, state_dim)."""
        return self.initial_sqrt.T @ self.initial_sqrt


class Steps(NamedTuple):
    """The data that a filter runs over: sequences end to end."""

    #: (n_steps, pair_dim), with NaN where a cell is unknown.
    pairs: Floats
    #: The offset plus the effect of the controls, (n_steps, pair_dim) padded to whole lanes. One
    #: row stands for all the steps if they share it; it then does not apply to a sequence's first.
    intercepts: Floats
    #: (n_steps,): each step's index within its sequence.
    age: Integers


def make_steps(system: System, pairs: Floats, controls: Floats, age: Integers) -> Steps:
    """Fold ``controls``, of shape (n_steps, n_controls), and the offset into the intercepts."""
    if 1 < system.horizon <= age.max():
        raise ValueError(
            f"The time-varying matrices cover {system.horizon} steps, but a sequence has "
            f"{age.max() + 1}, counting absent stamps and forecasts. Give a matrix for every step."
        )
    offset_varies = len(system.offset) > 1
    if offset_varies or controls.shape[1]:
        if len(system.control) > 1:
            control_effects = np.einsum("tc,tcz->tz", controls, system.control[age])
        else:
            control_effects = controls @ system.control[0]
        offsets = system.offset[age] if offset_varies else system.offset
        intercepts = control_effects + offsets
        intercepts[age == 0] = controls[age == 0] @ system.initial_control
    elif len(age) == 1 and age[0] == 0:
        # The kernels take a single row for the only step's own, and a first step has no offset.
        intercepts = np.zeros_like(system.offset)
    else:
        intercepts = system.offset
    return Steps(np.ascontiguousarray(pairs), padded(intercepts), age)


def unlabelled_pairs(observations: Packed, n_hidden: int) -> Floats:
    """Pairs whose hidden cells are all unknown."""
    pairs = np.full((len(observations), n_hidden + observations.values.shape[1]), np.nan)
    pairs[:, n_hidden:] = observations.values
    return pairs


def square_root(covariance: Floats) -> Floats:
    """A matrix R with R.T @ R equal to the covariance, which may be singular, or a stack."""
    std = np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0))
    scale = np.where(std > 0, std, 1.0)
    correlation = covariance / scale[..., None] / scale[..., None, :]
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    eigenvalues = np.where(eigenvalues > ZERO_EIGENVALUE * covariance.shape[-1], eigenvalues, 0.0)
    return np.sqrt(eigenvalues)[..., None] * np.swapaxes(eigenvectors, -1, -2) * std[..., None, :]


def triangular_noise(noise_sqrt: Floats, n_hidden: int) -> Floats:
    """The same noise, triangular in the order in which the filter meets it: observed first."""
    observed_first = np.roll(noise_sqrt, -n_hidden, axis=-1)
    triangular = np.linalg.qr(observed_first, mode="r")
    return np.ascontiguousarray(np.roll(triangular, n_hidden, axis=-1))


class CompanionForm(NamedTuple):
    """A step of the whole state: ``s[t] = transition @ s[t - 1] + offset + w[t] @ noise_sqrt``."""

    #: (state_dim, state_dim). Unlike that of a `System`, it multiplies from the left.
    transition: Floats
    #: (pair_dim, state_dim)
    noise_sqrt: Floats
    #: (state_dim,)
    offset: Floats

    @property
    def noise_cov(self) -> Floats:
        """The covariance of the noise of s, of shape (state_dim, state_dim)."""
        return self.noise_sqrt.T @ self.noise_sqrt


def companion_form(system: System, age: int) -> CompanionForm:
    """The system at one step, with the rows that move each observation one lag down."""
    transition, noise_sqrt, offset = (
        stack[min(age, len(stack) - 1)]
        for stack in (system.transition, system.noise_sqrt, system.offset)
    )
    n_lagged = system.state_dim - system.pair_dim
    shift_lags = np.eye(n_lagged, system.state_dim, system.n_hidden)
    return CompanionForm(
        transition=np.vstack([transition.T, shift_lags]),
        noise_sqrt=np.pad(noise_sqrt, [(0, 0), (0, n_lagged)]),
        offset=np.pad(offset, (0, n_lagged)),
    )


def spectral_radius(system: System) -> float:
    """The factor by which the slowest mode decays in a step; 1 for a time-varying system."""
    if system.horizon > 1:
        return 1.0
    return float(np.abs(np.linalg.eigvals(companion_form(system, 0).transition)).max())
