"""Gaussian emission densities on the observed cells of a row: equation (5) of the paper."""

from typing import NamedTuple

import numpy as np

from .._runtime.compilation import inplace_kernel
from .._saving.records import saved
from .._typing import Floats, Integers


@saved("analog.emission")
class Emission(NamedTuple):
    """State ``i`` is observed as ``values[i]`` plus Gaussian noise."""

    #: (n_states, n_features)
    values: Floats
    #: (n_features, n_features): the covariance.
    noise: Floats
    #: Whether the covariance has entries off its diagonal.
    full: bool


def make_emission(values: Floats, noise: Floats) -> Emission:
    """Note whether the noise is diagonal, which the kernels exploit."""
    full = bool(np.count_nonzero(noise) > len(noise))
    return Emission(values, np.ascontiguousarray(noise), full)


@inplace_kernel
def prepare_row(
    emission: Emission, cells: Floats, row: Floats, whitener: Floats
) -> tuple[int, float]:
    """Set ``row`` and ``whitener`` from ``cells``; return ``n_observed`` and the log normaliser.

    Both are zero at the missing cells. Elsewhere the whitener is the inverse Cholesky factor of
    the observed cells' noise, of shape (n_features, n_features). If the noise is diagonal it is
    just that factor's diagonal, of shape (1, n_features).
    """
    noise = emission.noise
    n_observed = 0
    log_normaliser = 0.0
    for a in range(len(whitener)):
        for b in range(len(cells)):
            whitener[a, b] = 0.0
    for a in range(len(cells)):
        row[a] = 0.0
        if np.isnan(cells[a]):
            continue
        row[a] = cells[a]
        n_observed += 1
        variance = noise[a, a]
        if emission.full:
            # Gram-Schmidt against the cells already whitened.
            whitener[a, a] = 1.0
            for b in range(a):
                projection = 0.0
                for c in range(b + 1):
                    projection += whitener[b, c] * noise[c, a]
                variance -= projection**2
                for c in range(b + 1):
                    whitener[a, c] -= projection * whitener[b, c]
            for c in range(a + 1):
                whitener[a, c] /= np.sqrt(variance)
        else:
            whitener[0, a] = 1 / np.sqrt(variance)
        log_normaliser -= 0.5 * np.log(2 * np.pi * variance)
    return n_observed, log_normaliser


@inplace_kernel
def write_half_mahalanobis(
    emission: Emission, row: Floats, whitener: Floats, states: Integers, out: Floats
) -> None:
    """Set ``out[k]`` to half the squared Mahalanobis distance from the row to ``states[k]``."""
    values = emission.values
    n_features = len(row)
    for k in range(len(states)):
        state = states[k]
        total = 0.0
        if emission.full:
            for a in range(n_features):
                residual = 0.0
                for b in range(a + 1):
                    residual += whitener[a, b] * (row[b] - values[state, b])
                total += residual**2
        else:
            for a in range(n_features):
                total += (whitener[0, a] * (row[a] - values[state, a])) ** 2
        out[k] = 0.5 * total
