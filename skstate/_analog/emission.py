"""Gaussian observations of a state, on the observed cells of a row: equation (5) of the paper."""

from typing import NamedTuple

import numpy as np

from .._runtime.compilation import inplace_kernel
from .._typing import Floats, Integers


class Emission(NamedTuple):
    """State ``i`` is seen as ``values[i]`` plus noise of covariance ``noise``, ``full`` or not."""

    values: Floats
    noise: Floats
    full: bool


def make_emission(values: Floats, noise: Floats) -> Emission:
    full = bool(np.count_nonzero(noise) > len(noise))
    return Emission(values, np.ascontiguousarray(noise), full)


@inplace_kernel
def prepare_row(
    emission: Emission, cells: Floats, row: Floats, whitener: Floats
) -> tuple[int, float]:
    """Set ``row`` and ``whitener`` for these cells; return their count and the log normaliser.

    The whitener is zero at the missing cells. Elsewhere it is the inverse Cholesky factor of
    their noise, or just its diagonal, in row 0, if the noise is not full.
    """
    noise, n_observed, normaliser = emission.noise, 0, 0.0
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
                overlap = 0.0
                for c in range(b + 1):
                    overlap += whitener[b, c] * noise[c, a]
                variance -= overlap**2
                for c in range(b + 1):
                    whitener[a, c] -= overlap * whitener[b, c]
            for c in range(a + 1):
                whitener[a, c] /= np.sqrt(variance)
        else:
            whitener[0, a] = 1 / np.sqrt(variance)
        normaliser -= 0.5 * np.log(2 * np.pi * variance)
    return n_observed, normaliser


@inplace_kernel
def add_misfits(
    emission: Emission, row: Floats, whitener: Floats, states: Integers, misfits: Floats
) -> None:
    """Half the squared Mahalanobis distance from the row to each of the states."""
    values, n_columns = emission.values, len(row)
    for k in range(len(states)):
        i, total = states[k], 0.0
        if emission.full:
            for a in range(n_columns):
                residual = 0.0
                for b in range(a + 1):
                    residual += whitener[a, b] * (row[b] - values[i, b])
                total += residual**2
        else:
            for a in range(n_columns):
                total += (whitener[0, a] * (row[a] - values[i, a])) ** 2
        misfits[k] = 0.5 * total
