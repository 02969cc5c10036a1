"""The rows of regressors and targets for each equation. `_dimensions` gives their layout."""

import numpy as np

from .._sequences.packed import Packed
from .._stats.gaussian_regressions import RegressionRows
from .._typing import Floats, Integers
from ._lag_model import LagWindows


def controls_of(packed: Packed, n_controls: int) -> Floats:
    """The leading covariates, of shape (n_steps, n_controls)."""
    if packed.covariates is None:
        return np.empty((len(packed), 0))
    return np.ascontiguousarray(packed.covariates[:, :n_controls])


def make_context_center(observation_center: Floats, control_center: Floats, n_rows: int) -> Floats:
    """0 for the constant, and then the centres of the controls and of each row in a context."""
    return np.concatenate([[0.0], control_center, *[observation_center] * n_rows])


def observation_rows(
    observations: Floats, controls: Floats, predicted: LagWindows, context_center: Floats
) -> RegressionRows:
    """The context of each step, from the windows before their own rows are seen."""
    n_steps, n_observed = observations.shape
    n_known = 1 + controls.shape[1]
    n_regressors = len(context_center) - n_observed
    contexts = np.empty((n_steps, len(context_center)))
    contexts[:, 0] = 1.0
    contexts[:, 1:n_known] = controls - context_center[1:n_known]
    past = slice(n_known, n_regressors)
    np.subtract(predicted.means[:, n_observed:], context_center[past], out=contexts[:, past])
    np.subtract(observations, context_center[n_regressors:], out=contexts[:, n_regressors:])
    regressor_cov = np.zeros((len(predicted.incomplete), n_regressors, n_regressors))
    regressor_cov[:, past, past] = predicted.covariances[:, n_observed:, n_observed:]
    return RegressionRows(contexts, context_center, predicted.incomplete, regressor_cov)


def state_rows(
    filtered: LagWindows,
    state_windows: LagWindows | None,
    states: Floats,
    controls: Floats,
    center: Floats,
    n_observed: int,
) -> RegressionRows:
    """For each step: its context, the previous state if there are ``state_windows``, its state.

    ``filtered`` has the observations' windows given their own rows. ``state_windows`` has those of
    (the state, the previous state) before their own rows are seen.
    """
    n_steps, n_hidden = states.shape
    window_size = filtered.means.shape[1]
    order = np.roll(np.arange(window_size), -n_observed)  # the step's own row goes last
    parts = [np.ones((n_steps, 1)), controls, filtered.means[:, order]]
    incomplete_states: Integers
    if state_windows is None:
        incomplete_states = np.flatnonzero(np.isnan(states).any(axis=1))
    else:
        incomplete_states = state_windows.incomplete
        parts.append(state_windows.means[:, n_hidden:])
    incomplete = np.union1d(filtered.incomplete, incomplete_states)

    n_regressors = len(center) - n_hidden
    regressor_cov = np.zeros((len(incomplete), n_regressors, n_regressors))
    at = np.searchsorted(incomplete, filtered.incomplete)
    window = slice(1 + controls.shape[1], 1 + controls.shape[1] + window_size)
    regressor_cov[at, window, window] = filtered.covariances[:, order[:, None], order]
    if state_windows is not None:
        at = np.searchsorted(incomplete, state_windows.incomplete)
        previous = slice(-n_hidden, None)
        regressor_cov[at, previous, previous] = state_windows.covariances[:, previous, previous]
    return RegressionRows.from_rows(np.hstack([*parts, states]), center, incomplete, regressor_cov)
