"""Simulate a switching model."""

import numpy as np

from .._runtime.compilation import kernel
from .._stats.gaussian_regressions import RegressionRows
from .._typing import Floats, Integers
from ..chain._log_space import choose
from ._model import Model, context_center
from ._regimes import Switching
from ._states import draw_states


def simulate(
    model: Model, n_steps: int, rng: np.random.Generator
) -> tuple[Floats, Floats, Integers]:
    """The observations, the states and the regimes."""
    age, bank, bridge, d = (
        np.arange(n_steps),
        model.observations,
        model.bridge,
        model.form.n_observed,
    )
    path = _walk(model.switching, n_steps, rng)
    columns, context = model.columns(path, age), np.ones((n_steps, len(bridge.mean) + 1))
    context[0, 1:-d] = rng.multivariate_normal(
        bridge.mean, bridge.covariance, check_valid="ignore"
    )[d:]
    context[:, -d:] = np.einsum(
        "tab,tb->ta",
        np.linalg.cholesky(bank.covariances)[columns],
        rng.standard_normal((n_steps, d)),
    )
    _feed_back(bank.weights, columns, context)
    center = context_center(model.center, len(bridge.mean))
    dynamics, origin = model.dynamics(RegressionRows.of(context, center), age)
    return context[:, -d:].copy(), draw_states(dynamics, columns, age, rng) + origin, path


@kernel
def _walk(switching: Switching, n_steps: int, rng: np.random.Generator) -> Integers:
    path, left = np.empty(n_steps, np.int64), 0
    for t in range(n_steps):
        if left:
            path[t], left = path[t - 1], left - 1
        else:
            path[t] = choose(
                np.log(switching.transition[path[t - 1]] if t else switching.start), rng
            )
            left = choose(np.log(switching.sojourn[path[t]]), rng)
    return path


@kernel
def _feed_back(weights: Floats, columns: Integers, context: Floats) -> None:
    d, p = weights.shape[1:]
    for t in range(len(context)):
        for i in range(1, p if t else 0):
            context[t, i] = context[t - 1, i - d if i > d else p + i - 1]
        for a in range(d):
            for b in range(p):
                context[t, p + a] += weights[columns[t], a, b] * context[t, b]
