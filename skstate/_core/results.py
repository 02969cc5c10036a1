"""What inference returns. Each array comes in the caller's container and row order."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, kw_only=True)
class StateEstimate:
    """The distribution of the state at each row.

    From ``filter`` it is conditional on the rows so far, and from ``smooth`` on the whole sequence.

    Attributes
    ----------
    mean, std : ndarray of shape (n_rows, n_states)
        Its mean and standard deviation. From a stream, of shape (n_states,).
    covariance : ndarray of shape (n_rows, n_states, n_states) or None
        Its covariance, with ``return_covariance=True``.
    proba : ndarray of shape (n_rows, n_components) or None
        The probability of each discrete state or regime. A discrete state has no mean.
    lagged_proba : ndarray of shape (n_components,) or None
        From a stream with a lag, the fixed-lag smoothed probabilities of the step that many
        earlier, once there is one.
    log_likelihood : float
        The log density of all the observed cells, in the data's units.
    """

    mean: Any = None
    std: Any = None
    covariance: Any = None
    proba: Any = None
    lagged_proba: Any = None
    log_likelihood: float


@dataclass(frozen=True, kw_only=True)
class Forecast:
    """The distribution of the steps after the end of each sequence, given that sequence.

    The arrays have a leading axis of sequences if X labels its sequences or is 3-D, and are
    lists if X is a list.

    Attributes
    ----------
    mean, std : ndarray of shape (n_steps, n_states)
        Of the state.
    observation_mean, observation_std : ndarray of shape (n_steps, n_features)
        Of what would be observed; NaN for a categorical column.
    proba : ndarray of shape (n_steps, n_components) or None
        Of the discrete states or regimes.
    symbol_proba : dict or None
        For each categorical column, an array of shape (n_steps, n_symbols).
    sequence_ids : ndarray of shape (n_sequences,) or None
        The label of each sequence, in order of first appearance; a column for each key if
        there are several.
    """

    mean: Any = None
    std: Any = None
    proba: Any = None
    symbol_proba: Any = None
    observation_mean: Any
    observation_std: Any
    sequence_ids: Any = None
