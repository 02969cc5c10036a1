"""What inference returns. Each array comes in the caller's container and row order."""

from dataclasses import dataclass
from typing import Any, ClassVar

from .._saving.codec import decode, describe_record, encode
from .._sequences.row_keys import as_arrays
from .._typing import AnyArray
from .checks import check_fraction
from .result_frames import estimate_frame, forecast_frame, numbered_labels, numbered_rows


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
    weights : ndarray of shape (n_rows, n_observed) or None
        With ``robust=True``, how much each reading counted: about 1 as a rule, near 0 for an
        outlier, and NaN where it is missing.
    log_likelihood : float
        The log density of all the observed cells, in the data's units.
    """

    mean: Any = None
    std: Any = None
    covariance: Any = None
    proba: Any = None
    lagged_proba: Any = None
    weights: Any = None
    log_likelihood: float

    #: What `to_frame` needs. An estimator sets it on its own estimates.
    _labels: ClassVar[Any] = None

    def __getstate__(self) -> dict[str, Any]:
        if self._labels is None:
            return vars(self)
        labels, keys = decode(self._labels)
        return vars(self) | {"_labels": encode((labels, as_arrays(keys)), describe_record)}

    def to_frame(self) -> Any:
        """The estimate as one frame, with the rows of ``X`` in their order.

        Returns
        -------
        frame
            Of the library of ``X``; for an array, of pandas or else polars. It has the index and
            the id and time columns of ``X``, and ``sequence`` for a list, a 3-D array or
            ``sequence_ids``.

            Each state ``a`` gives ``a``, its mean, and ``a_std``. It is named as by ``transform``,
            or after the column that it denoises. Discrete states or regimes give
            ``proba_<label>``, and a robust model ``<column>_weight``. A new name that is already
            taken gets a trailing underscore. From a stream there is one row, and numbers for names.
        """
        labels, keys = numbered_rows(self) if self._labels is None else decode(self._labels)
        return estimate_frame(self, labels, keys)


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

    #: What `to_frame` needs, in the saved format. An estimator sets it on its own forecasts.
    _labels: ClassVar[Any] = None
    #: Likewise the `Predictive` behind `quantile`.
    _predictive: ClassVar[Any] = None

    def quantile(self, q: float) -> Any:
        """The value that each future observation stays under with probability ``q``.

        It comes from the predictive distribution itself, which under switches, heavy tails or
        counts can be far from a Gaussian with the same mean and standard deviation.

        Parameters
        ----------
        q : float
            The probability, between 0 and 1.

        Returns
        -------
        ndarray of shape (n_steps, n_features)
            In the form of ``observation_mean``. NaN for a column of labels.
        """
        check_fraction("q", q)
        if self._predictive is None:
            raise ValueError(
                "This forecast holds only its moments, since it was built by hand or saved by an "
                "older version. Call the estimator's forecast again."
            )
        quantiles = decode(self._predictive).quantile(float(q))
        if isinstance(self.observation_mean, list):
            return list(quantiles)
        return quantiles.reshape(self.observation_mean.shape)

    def to_frame(self) -> Any:
        """The forecast as one frame, with a row for each future step of each sequence.

        Returns
        -------
        frame
            Of the library of ``X``; for an array, of pandas or else polars. The ids and the
            future stamps are columns or index levels, as they were in ``X``. Without a time step
            the steps are numbered, in ``step``, on from each sequence's own.

            A column ``a`` of ``X`` gives ``a``, its mean, and ``a_std``. A column of labels gives
            its likeliest one, and from a `DiscreteHMM` each ``a_proba_<symbol>``. Hidden states
            follow, named as by ``transform`` and each with its ``_std``, unless they are those
            columns without their noise. Discrete states or regimes give ``proba_<label>``. A new
            name that is already taken gets a trailing underscore.
        """
        labels, future = numbered_labels(self) if self._labels is None else decode(self._labels)
        return forecast_frame(self, labels, future)


def given_stamps(forecast: Forecast) -> AnyArray | None:
    """In continuous time, the future stamps of every sequence in turn."""
    given = decode(forecast._labels)[1].get("given")
    return given and given["stamps"]
