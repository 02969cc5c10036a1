"""Forecasts by state augmentation.

With nothing more to observe, the rows are just more of a switching state. The *joint state* is the
state followed by the window of latest rows, and the recursion of `_states` gives its moments.
"""

from typing import NamedTuple

import numpy as np

from .._core.continuous import standard_deviations
from .._sequences.packed import Packed
from .._typing import Floats, Integers
from ._lag_model import lag_windows
from ._parameters import SwitchingParameters
from ._predictive import SwitchingPredictive
from ._regimes import filter_regimes
from ._regressors import controls_of
from ._states import LATER_STEP, StateEquation, StateInputs, state_moments


class ForecastMoments(NamedTuple):
    """The fields of a `Forecast`, each of shape (n_sequences, n_steps, ...)."""

    mean: Floats
    std: Floats
    observation_mean: Floats
    observation_std: Floats
    proba: Floats


def forecast_sequences(
    model: SwitchingParameters, extended: Packed, future: Integers
) -> tuple[ForecastMoments, SwitchingPredictive]:
    """Filter the sequences ``extended`` by the unobserved steps that ``future`` indexes."""
    n_sequences, n_steps = future.shape
    ahead = future.ravel()
    before = np.delete(np.arange(len(extended)), ahead)
    past = extended.pieces(extended.bounds[:-1], extended.lengths - n_steps)
    last = past.bounds[1:] - 1
    contexts, past_log_likelihoods = model.evaluate(past)
    log_likelihoods = np.zeros((len(extended), model.dimensions.n_branches))
    log_likelihoods[before] = past_log_likelihoods
    age = extended.age
    regimes = filter_regimes(model.chain_at(extended.covariates), log_likelihoods, age)

    def advance(
        steps: Integers, equation: StateEquation, inputs: StateInputs, moments: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """`state_moments` on those steps, with ``moments`` for each sequence."""
        chain = model.chain_at(None if extended.covariates is None else extended.covariates[steps])
        posterior = regimes.likelihoods[steps], regimes.probabilities[steps], age[steps]
        slots = np.searchsorted(extended.bounds, steps, side="right") - 1
        return state_moments(
            chain, equation, inputs, *posterior, full=False, moments=moments, slots=slots
        )

    equation = model.state_equation()
    n_branches, n_hidden, _ = equation.transition.shape
    moments = np.zeros((n_sequences, *model.chain.sojourn.shape, 1 + n_hidden + n_hidden**2))
    advance(before, equation, model.state_inputs(equation, contexts, past.age), moments)

    window_mean, window_cov = _last_windows(model, past)
    n_known = model.dimensions.n_known
    joint_moments = _joint_moments(
        moments, window_mean - model.context_center[n_known:], window_cov, n_hidden
    )
    joint_size = n_hidden + window_mean.shape[1]
    controls = controls_of(extended, n_known - 1)[ahead] - model.control_center
    known_inputs = StateInputs(
        np.column_stack([np.ones(len(ahead)), controls]),
        np.full(len(ahead), -1),
        np.empty((0, n_branches, joint_size)),
        np.empty((0, n_branches, joint_size, joint_size)),
    )
    mean, variance, _ = advance(
        ahead, _joint_equation(model, equation), known_inputs, joint_moments
    )
    mean = mean.reshape(n_sequences, n_steps, -1)
    std = standard_deviations(variance).reshape(mean.shape)
    row = slice(n_hidden, n_hidden + model.dimensions.n_observed)
    forecast = ForecastMoments(
        mean=mean[..., :n_hidden] + model.state_origin,
        std=std[..., :n_hidden],
        observation_mean=mean[..., row] + model.observation_center,
        observation_std=std[..., row],
        proba=regimes.probabilities[future].sum(axis=3),
    )
    covariates = (
        np.empty((*future.shape, 0)) if extended.covariates is None else extended.covariates[future]
    )
    filtered = regimes.probabilities[before[last]]
    return forecast, SwitchingPredictive(model, filtered, window_mean, window_cov, covariates)


def _last_windows(model: SwitchingParameters, packed: Packed) -> tuple[Floats, Floats]:
    """The mean and covariance of each sequence's last window."""
    controls = controls_of(packed, model.dimensions.n_controls)
    windows = lag_windows(model.lag_model, packed, controls, filtered=True)
    last = packed.bounds[1:] - 1
    covariances = np.zeros((len(last), *model.lag_model.initial_cov.shape))
    covariances[np.isin(last, windows.incomplete)] = windows.covariances[
        np.isin(windows.incomplete, last)
    ]
    return windows.means[last], covariances


def _joint_moments(
    moments: Floats, window_mean: Floats, window_cov: Floats, n_hidden: int
) -> Floats:
    """Extend each sequence's last ``moments`` by its centred window, taken as independent."""
    window_second = (window_mean[:, :, None] * window_mean[:, None] + window_cov)[:, None, None]
    window_mean = window_mean[:, None, None]
    leading = moments.shape[:3]
    joint_size = n_hidden + window_mean.shape[-1]
    state = slice(n_hidden)
    window = slice(n_hidden, None)
    probability = moments[..., :1]
    first = moments[..., 1 : 1 + n_hidden]
    second = np.zeros((*leading, joint_size, joint_size))
    second[..., state, state] = moments[..., 1 + n_hidden :].reshape(*leading, n_hidden, n_hidden)
    second[..., state, window] = first[..., None] * window_mean[..., None, :]
    second[..., window, state] = window_mean[..., None] * first[..., None, :]
    second[..., window, window] = probability[..., None] * window_second
    parts = [probability, first, probability * window_mean, second.reshape(*leading, -1)]
    return np.concatenate(parts, axis=3)


def _joint_equation(model: SwitchingParameters, equation: StateEquation) -> StateEquation:
    """The equation of the joint state, whose context is only the constant and the controls.

    Both matrices here act on (1, the controls, the previous joint state, the new row's noise).
    """
    regressions = model.moment_regressions
    n_known = model.dimensions.n_known
    n_observed = model.dimensions.n_observed
    n_branches, _, n_hidden, context_size = equation.context_weights.shape
    joint_size = n_hidden + context_size - n_known
    n_past_cells = context_size - n_known - n_observed
    last = slice(-n_observed, None)  # in a context the new row; among the columns its noise
    window_start = n_known + n_hidden

    to_context = np.zeros((n_branches, context_size, n_known + joint_size + n_observed))
    to_context[:, :n_known, :n_known] = np.eye(n_known)
    to_context[:, n_known:-n_observed, window_start : window_start + n_past_cells] = np.eye(
        n_past_cells
    )
    row_weights = -regressions.residual_map(model.context_center)[:, :, :-n_observed]
    to_context[:, last] = row_weights @ to_context[:, :-n_observed]
    to_context[:, last, last] = np.eye(n_observed)

    to_state = equation.context_weights[:, LATER_STEP] @ to_context
    to_joint = np.concatenate(
        [to_state, to_context[:, last], to_context[:, n_known:-n_observed]], axis=1
    )
    to_joint[:, :n_hidden, n_known:window_start] += equation.transition

    noise_weights = to_joint[:, :, last]
    noise_cov = noise_weights @ regressions.covariances @ noise_weights.transpose(0, 2, 1)
    noise_cov[:, :n_hidden, :n_hidden] += equation.noise_cov[:, LATER_STEP]
    return StateEquation(
        np.ascontiguousarray(to_joint[:, :, n_known:-n_observed]),
        np.stack([to_joint[:, :, :n_known]] * 2, axis=1),
        np.stack([noise_cov] * 2, axis=1),
    )
