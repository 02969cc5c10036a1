"""Kalman filtering, smoothing and posterior sampling over whole sequences.

These functions are the way in to the recursions. All three use the square-root form of `_filter`
and `_smoother`, a block at a time, but smoothing first tries `_sequential` where that is faster.
"""

import numpy as np

from .._runtime.simd import aligned_zeros
from .._typing import Floats
from . import _sequential
from ._blocks import BlockFilter
from ._factorisation import DRAW, SMOOTH
from ._filter import Output, make_output
from ._smoother import (
    CovarianceSums,
    make_covariance_sums,
    sample_backward,
    smooth_covariances,
    smooth_means,
)
from ._system import Steps, System


def step_cost(state_dim: int) -> float:
    """Roughly, the nanoseconds that smoothing takes for a step, where some cells are missing."""
    return 100 + 20 * state_dim + state_dim**3 / 8


def run_filter(system: System, steps: Steps, output: Output) -> Output:
    """Fill ``output`` with each step's results given the steps so far, and return it."""
    block_filter = BlockFilter(system, len(steps.age), smoothing=False)
    block_filter.filter(steps, output, block_filter.initial)
    return output


def run_smoother(
    system: System, steps: Steps, output: Output, sums: CovarianceSums | None = None
) -> Output:
    """Fill ``output`` with the moments given each whole sequence, and add to any ``sums``."""
    if sums is None:
        sums = make_covariance_sums(0, 0)
    if _sequential.is_suitable(system, steps) and _sequential.smooth(system, steps, output, sums):
        return output
    block_filter = BlockFilter(system, len(steps.age), smoothing=True)
    history = block_filter.history
    scratch = block_filter.scratch
    white_mean = aligned_zeros(*scratch[0].shape)
    white_cov = aligned_zeros(*scratch[0].shape)
    for span, age in block_filter.blocks_backward(steps, output, SMOOTH):
        gains = block_filter.gains  # the pool may have been replaced
        smooth_means(gains, history, age, white_mean, scratch[0], output.mean[span])
        if len(output.covariance) or len(sums.current):
            smooth_covariances(
                gains, history.gain_indexes, age, white_cov, scratch, output.covariance[span], sums
            )
    return output


def sample_paths(
    system: System, steps: Steps, n_draws: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Hidden paths given the data, (n_steps, n_draws, n_hidden), and the steps' log densities."""
    n_steps = len(steps.age)
    block_filter = BlockFilter(system, n_steps, smoothing=True)
    output = make_output(n_steps)
    draws = np.empty((n_steps, n_draws, system.n_hidden))
    white_draws = np.zeros((n_draws, system.state_dim))
    for span, age in block_filter.blocks_backward(steps, output, DRAW):
        gains = block_filter.gains  # the pool may have been replaced
        sample_backward(gains, block_filter.history, age, rng, white_draws, draws[span])
    return draws, output.log_density
