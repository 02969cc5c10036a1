"""Forecasts. With nothing more to observe, the latest rows are just more of a switching state."""

import numpy as np

from .._core.continuous import standard_deviations
from .._sequences.packed import Packed
from .._typing import Floats
from ._lag_model import look_back
from ._model import Model
from ._regimes import filter_regimes
from ._states import Dynamics, state_moments


def forecast_sequence(model: Model, packed: Packed, n_steps: int) -> tuple[Floats, ...]:
    """The state's mean and deviation, the same for the row, and the regimes' probabilities."""
    (rows, logs), age, switching = model.read(packed), packed.age, model.switching
    probabilities, weights, _ = filter_regimes(switching, logs, age)
    dynamics, origin = model.dynamics(rows, age)
    sums = state_moments(switching, dynamics, weights, age, probabilities, False)[2]

    (count, m, n), d = dynamics.maps[:, 0].shape, model.form.n_observed
    window, size = look_back(model.bridge, packed, True), m + n - 1
    recent = window.means[-1] - np.tile(model.center, (n - 1) // d)
    doubt = window.doubt[-1] if len(age) - 1 in window.incomplete else 0.0
    # The joint state is (x, the latest rows), and its moments start from those of x.
    chance, first = sums[..., :1], sums[..., 1 : 1 + m]
    second = np.zeros((*sums.shape[:2], size, size))
    second[..., :m, :m] = sums[..., 1 + m :].reshape(*sums.shape[:2], m, m)
    second[..., :m, m:], second[..., m:, :m] = (
        first[..., None] * recent,
        recent[:, None] * first[..., None, :],
    )
    second[..., m:, m:] = chance[..., None] * (np.outer(recent, recent) + doubt)
    sums = np.concatenate(
        [chance, first, chance * recent, second.reshape(*sums.shape[:2], -1)], axis=2
    )

    # The context, and then the next joint state, from (1, the joint state, the row's noise).
    context = np.zeros((count, n, 1 + size + d))
    context[:, 0, 0], context[:, 1:-d, 1 + m : 1 + size - d] = 1, np.eye(n - 1 - d)
    context[:, -d:] = -model.observations.residuals(rows.center)[:, :, :-d] @ context[:, :-d]
    context[:, -d:, -d:] = np.eye(d)
    moves = np.concatenate(
        [dynamics.maps[:, 0] @ context, context[:, -d:], context[:, 1:-d]], axis=1
    )
    moves[:, :m, 1 : 1 + m] += dynamics.slopes
    noise = moves[:, :, -d:] @ model.observations.covariances @ moves[:, :, -d:].transpose(0, 2, 1)
    noise[:, :m, :m] += dynamics.noises[:, 0]
    joint = Dynamics(
        np.ascontiguousarray(moves[:, :, 1:-d]),
        np.stack([moves[:, :, :1]] * 2, axis=1),
        np.stack([noise] * 2, axis=1),
        np.ones((n_steps, 1)),
        np.full(n_steps, -1),
        np.empty((0, count, size)),
        np.empty((0, count, size, size)),
    )
    ahead = np.arange(1, n_steps + 1)
    probabilities, weights, _ = filter_regimes(
        switching, np.zeros((n_steps, count)), ahead, probabilities[-1]
    )
    mean, variance, _ = state_moments(switching, joint, weights, ahead, probabilities, False, sums)
    std, row = standard_deviations(variance), slice(m, m + d)
    return (
        mean[:, :m] + origin,
        std[:, :m],
        mean[:, row] + model.center,
        std[:, row],
        probabilities.sum(axis=2),
    )
