"""Ancestral sampling: run the equations of `_system` forward from random noise."""

import numpy as np

from .._runtime.compilation import inplace_kernel
from .._typing import Floats
from ._system import System


def simulate(system: System, intercepts: Floats, n_steps: int, rng: np.random.Generator) -> Floats:
    """The pairs of one sequence, (n_steps, pair_dim), given the intercepts of its `Steps`."""
    pair_dim = system.pair_dim
    white_noise = rng.standard_normal((n_steps, 1, pair_dim))
    noise = (white_noise @ system.noise_sqrt[:n_steps])[:, 0]
    pairs = noise + intercepts[:, :pair_dim]
    initial_noise = rng.standard_normal(len(system.initial_sqrt)) @ system.initial_sqrt
    state = system.initial_mean + initial_noise
    if len(intercepts) == n_steps:
        state[:pair_dim] += intercepts[0, :pair_dim]
    pairs[0] = state[:pair_dim]
    _propagate(system.transition, system.n_hidden, state, pairs)
    return pairs


@inplace_kernel
def _propagate(transition: Floats, n_hidden: int, state: Floats, pairs: Floats) -> None:
    """Add to each pair after the first the effect of the state before. ``state`` starts as s[0]."""
    pair_dim = pairs.shape[1]
    for t in range(1, len(pairs)):
        for i in range(len(state)):
            for j in range(pair_dim):
                pairs[t, j] += state[i] * transition[min(t, len(transition) - 1), i, j]
        for i in range(len(state) - 1, pair_dim - 1, -1):  # each observation goes one lag down
            state[i] = state[i - pair_dim + n_hidden]
        for j in range(pair_dim):
            state[j] = pairs[t, j]
