"""Forecasts by state augmentation.

With nothing more to observe, the rows are just more of a switching state. The *joint state* is the
state followed by the window of latest rows, and the recursion of `_states` gives its moments.
"""

from typing import NamedTuple

import numpy as np

from .._core.continuous import standard_deviations
from .._sequences.packed import Packed
from .._typing import Floats
from ._lag_model import lag_windows
from ._parameters import SwitchingParameters
from ._regimes import filter_regimes
from ._states import LATER_STEP, StateEquation, StateInputs, state_moments


class SequenceForecast(NamedTuple):
    """The fields of a `Forecast` for one sequence, each with a row for each future step."""

    mean: Floats
    std: Floats
    observation_mean: Floats
    observation_std: Floats
    proba: Floats


def forecast_sequence(model: SwitchingParameters, packed: Packed, n_steps: int) -> SequenceForecast:
    """Filter one sequence, and go on for ``n_steps`` without observations."""
    chain = model.chain
    age = packed.age
    contexts, log_likelihoods = model.evaluate(packed)
    past = filter_regimes(chain, log_likelihoods, age)
    equation = model.state_equation()
    inputs = model.state_inputs(equation, contexts, age)
    _, _, moments = state_moments(
        chain, equation, inputs, past.likelihoods, past.probabilities, age, full=False
    )

    n_branches, n_hidden, _ = equation.transition.shape
    joint_moments = _joint_moments(model, packed, moments, n_hidden)
    joint_equation = _joint_equation(model, equation)
    joint_size = joint_equation.transition.shape[1]
    constant_inputs = StateInputs(
        np.ones((n_steps, 1)),
        np.full(n_steps, -1),
        np.empty((0, n_branches, joint_size)),
        np.empty((0, n_branches, joint_size, joint_size)),
    )
    future_age = np.arange(1, n_steps + 1)
    unobserved = np.zeros((n_steps, n_branches))
    future = filter_regimes(chain, unobserved, future_age, past.probabilities[-1])
    mean, variance, _ = state_moments(
        chain,
        joint_equation,
        constant_inputs,
        future.likelihoods,
        future.probabilities,
        future_age,
        full=False,
        moments=joint_moments,
    )
    std = standard_deviations(variance)
    row = slice(n_hidden, n_hidden + model.dimensions.n_observed)
    return SequenceForecast(
        mean=mean[:, :n_hidden] + model.state_origin,
        std=std[:, :n_hidden],
        observation_mean=mean[:, row] + model.observation_center,
        observation_std=std[:, row],
        proba=future.probabilities.sum(axis=2),
    )


def _joint_moments(
    model: SwitchingParameters, packed: Packed, moments: Floats, n_hidden: int
) -> Floats:
    """Extend the state's last ``moments`` by the last window, taken as independent of it."""
    windows = lag_windows(model.lag_model, packed, filtered=True)
    window_mean = windows.means[-1] - model.context_center[1:]
    window_cov = windows.covariances[-1] if len(packed) - 1 in windows.incomplete else 0.0
    window_second = np.outer(window_mean, window_mean) + window_cov

    leading = moments.shape[:2]
    joint_size = n_hidden + len(window_mean)
    state = slice(n_hidden)
    window = slice(n_hidden, None)
    probability = moments[..., :1]
    first = moments[..., 1 : 1 + n_hidden]
    second = np.zeros((*leading, joint_size, joint_size))
    second[..., state, state] = moments[..., 1 + n_hidden :].reshape(*leading, n_hidden, n_hidden)
    second[..., state, window] = first[..., None] * window_mean
    second[..., window, state] = window_mean[:, None] * first[..., None, :]
    second[..., window, window] = probability[..., None] * window_second
    parts = [probability, first, probability * window_mean, second.reshape(*leading, -1)]
    return np.concatenate(parts, axis=2)


def _joint_equation(model: SwitchingParameters, equation: StateEquation) -> StateEquation:
    """The equation of the joint state, whose only context is the constant.

    Both matrices built here act on (1, the previous joint state, the new row's noise).
    """
    regressions = model.observation_regressions
    n_observed = model.dimensions.n_observed
    n_branches, _, n_hidden, context_size = equation.context_weights.shape
    joint_size = n_hidden + context_size - 1
    n_past_cells = context_size - 1 - n_observed
    last = slice(-n_observed, None)  # in a context the new row; among the columns its noise
    window_start = 1 + n_hidden

    to_context = np.zeros((n_branches, context_size, 1 + joint_size + n_observed))
    to_context[:, 0, 0] = 1
    to_context[:, 1:-n_observed, window_start : window_start + n_past_cells] = np.eye(n_past_cells)
    row_weights = -regressions.residual_map(model.context_center)[:, :, :-n_observed]
    to_context[:, last] = row_weights @ to_context[:, :-n_observed]
    to_context[:, last, last] = np.eye(n_observed)

    to_state = equation.context_weights[:, LATER_STEP] @ to_context
    to_joint = np.concatenate([to_state, to_context[:, last], to_context[:, 1:-n_observed]], axis=1)
    to_joint[:, :n_hidden, 1:window_start] += equation.transition

    noise_weights = to_joint[:, :, last]
    noise_cov = noise_weights @ regressions.covariances @ noise_weights.transpose(0, 2, 1)
    noise_cov[:, :n_hidden, :n_hidden] += equation.noise_cov[:, LATER_STEP]
    return StateEquation(
        np.ascontiguousarray(to_joint[:, :, 1:-n_observed]),
        np.stack([to_joint[:, :, :1]] * 2, axis=1),
        np.stack([noise_cov] * 2, axis=1),
    )
