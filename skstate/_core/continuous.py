"""The methods of every estimator whose state is continuous."""

from abc import ABCMeta, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri
from sklearn.utils.validation import check_is_fitted

from .._runtime.memory import check_memory
from .._runtime.zero_probability import ImpossibleStep
from .._sequences.packed import Packed
from .._sequences.table import Table
from .._typing import Floats, Integers
from .checks import check_flag, check_fraction, check_integer
from .errors import naming_rows
from .partitions import lazy_on_partitions
from .predictive import NoisySignal, Predictive
from .result_frames import state_frame
from .results import Forecast, StateEstimate
from .sequence_estimator import SequenceEstimator
from .stream import OnlineFilter, Stream

#: The memory reckoned for each number of a result: three or four floats, to allow for copies.
BYTES_PER_COVARIANCE_ENTRY = 24.0
BYTES_PER_SAMPLED_VALUE = 32.0


class Moments(NamedTuple):
    """The first two moments of the state at each step."""

    #: (n_steps, n_states)
    mean: Floats
    #: (n_steps, n_states, n_states), or only the variances: (n_steps, n_states).
    covariance: Floats
    #: (n_steps,): of each observation given the earlier ones.
    log_density: Floats
    #: (n_steps, n_regimes): the probability of each regime, if the model has any.
    proba: Floats | None = None
    #: (n_steps, n_observed): that of each reading, if the model is robust.
    weights: Floats | None = None


def variances(covariance: Floats) -> Floats:
    """The variances at each step, from either form of `Moments.covariance`."""
    if covariance.ndim == 2:
        return covariance
    return covariance.diagonal(axis1=1, axis2=2)


def standard_deviations(covariance: Floats) -> Floats:
    """The square roots of `variances`, which rounding may have left slightly negative."""
    clipped = np.maximum(variances(covariance), 0)
    return np.sqrt(clipped, out=clipped)


class ContinuousEstimator(SequenceEstimator, metaclass=ABCMeta):
    """A model supplies the abstract methods, on packed steps in the data's units."""

    @abstractmethod
    def _n_states(self) -> int:
        """The dimension of the state, as the caller sees it."""

    @abstractmethod
    def _moments(self, packed: Packed, causal: bool, full: bool) -> Moments:
        """Filter if ``causal``, else smooth. With ``full``, give covariances, else variances."""

    @abstractmethod
    def _simulate(self, n_steps: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The observations and the states of one new sequence."""

    @abstractmethod
    def _online_filter(self) -> OnlineFilter:
        """A new filter for a `Stream`, before its first step."""

    def _forecast_moments(self, packed: Packed) -> tuple[Floats, Floats, Floats, Floats]:
        """For `forecast`: the filtered mean and variances of the state, then of an observation."""
        raise NotImplementedError

    def _point_estimate(self, packed: Packed, causal: bool) -> Floats:
        """The mean of the state. Override this if it can be had without the variances."""
        return self._moments(packed, causal, full=False).mean

    def _interval(self, packed: Packed, causal: bool, coverage: float) -> tuple[Floats, Floats]:
        """The lower and upper bounds of the central Gaussian interval of each state."""
        moments = self._moments(packed, causal, full=False)
        half_width = ndtri(0.5 + coverage / 2) * standard_deviations(moments.covariance)
        return moments.mean - half_width, moments.mean + half_width

    def _as_target(self, states: Floats) -> Floats:
        """The part of the state that `predict` returns: by default, all of it."""
        return states

    def _log_density(self, packed: Packed) -> Floats:
        return self._moments(packed, causal=True, full=False).log_density

    def _estimate(self, table: Table, causal: bool, full: bool) -> StateEstimate:
        """The result of `filter` or `smooth`, in the caller's rows."""
        if full:
            check_memory(
                BYTES_PER_COVARIANCE_ENTRY * len(table.packed) * self._n_states() ** 2,
                f"A covariance for each of {len(table.packed):,} steps",
                "Set return_covariance=False.",
            )
        with naming_rows(table):
            fields = self._in_shards(self._estimate_shard, table.packed, causal, full)
        mean, std, covariance, proba, weights, log_likelihood = fields
        restore = table.layout.restore
        estimate = StateEstimate(
            mean=restore(mean),
            std=restore(std),
            covariance=None if covariance is None else restore(covariance),
            proba=None if proba is None else restore(proba),
            weights=None if weights is None else restore(weights),
            log_likelihood=log_likelihood,
        )
        return self._label_estimate(estimate, table)

    def _estimate_shard(self, packed: Packed, causal: bool, full: bool) -> tuple[Any, ...]:
        """The fields of a `StateEstimate`, by step."""
        mean, covariance, log_density, proba, weights = self._moments(packed, causal, full)
        std = standard_deviations(covariance)
        return mean, std, covariance if full else None, proba, weights, float(log_density.sum())

    def _states(self, table: Table) -> Floats:
        """The point estimate of each step, filtered or smoothed as ``inference`` says."""
        with naming_rows(table):
            return self._in_shards(self._point_estimate, table.packed, self._causal())

    def filter(
        self, X: Any, *, sequence_ids: Any = None, return_covariance: bool = False
    ) -> StateEstimate:
        """Estimate the state at each row from that row and the earlier ones.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            What was observed, with any gaps.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        return_covariance : bool, default=False
            Whether to keep a full covariance for each row.

        Returns
        -------
        StateEstimate
        """
        table = self._read_table(X, sequence_ids)
        return self._estimate(table, causal=True, full=return_covariance)

    def smooth(
        self, X: Any, *, sequence_ids: Any = None, return_covariance: bool = False
    ) -> StateEstimate:
        """Estimate the state at each row from its whole sequence.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            What was observed, with any gaps.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        return_covariance : bool, default=False
            Whether to keep a full covariance for each row.

        Returns
        -------
        StateEstimate
        """
        table = self._read_table(X, sequence_ids)
        return self._estimate(table, causal=False, full=return_covariance)

    def _prediction_template(self) -> Floats:
        return self._as_target(np.empty((0, self._n_states())))

    @lazy_on_partitions(_prediction_template)
    def predict(self, X: Any, *, sequence_ids: Any = None) -> Any:
        """The state at each row, filtered or smoothed as ``inference`` says.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables, 3-D array or Dask frame
            What was observed, with any gaps.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.

        Returns
        -------
        ndarray of shape (n_rows, n_states)
        """
        table = self._read_table(X, sequence_ids)
        return table.layout.restore(self._as_target(self._states(table)))

    def predict_interval(
        self, X: Any, coverage: float = 0.9, *, sequence_ids: Any = None, as_frame: bool = False
    ) -> tuple[Any, Any]:
        """Bounds between which each state lies with probability ``coverage``.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            What was observed, with any gaps.
        coverage : float, default=0.9
            Between 0 and 1.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        as_frame : bool, default=False
            Whether each bound is a frame, with the labels of `StateEstimate.to_frame`.

        Returns
        -------
        lower, upper : ndarray of shape (n_rows, n_states)
        """
        check_fraction("coverage", coverage)
        check_flag("as_frame", as_frame)
        table = self._read_table(X, sequence_ids)
        with naming_rows(table):
            lower, upper = self._in_shards(self._interval, table.packed, self._causal(), coverage)
        restore: Callable[[Floats], Any] = table.layout.restore
        if as_frame:
            restore = partial(self._state_frame, table)
        return restore(self._as_target(lower)), restore(self._as_target(upper))

    def _state_frame(self, table: Table, states: Floats) -> Any:
        rows = table.layout.rows(states).reshape(table.layout.source.n_rows, -1)
        return state_frame(rows, self._column_labels(table), self._row_keys(table))

    def forecast(self, X: Any, n_steps: int, *, sequence_ids: Any = None) -> Forecast:
        """The states and observations of the ``n_steps`` after the end of each sequence.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            What was observed, with any gaps.
        n_steps : int
            How many steps.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        """
        check_integer("n_steps", n_steps, 1)
        table = self._read_table(X, sequence_ids)
        extended, future = table.packed.extended(table.layout.last, n_steps)
        return self._forecast(table, extended, future)

    def _forecast(
        self, table: Table, extended: Packed, future: Any, stamps: Any = None
    ) -> Forecast:
        """Filter the sequences ``extended`` by unobserved steps, which ``future`` indexes.

        In continuous time those have ``stamps``.
        """
        try:
            moments = self._in_shards(self._forecast_moments, extended)
        except ImpossibleStep:
            self._estimate(table, causal=True, full=False)  # raises, with the caller's row
            raise
        mean, variance, observation_mean, observation_variance = moments
        arrange = table.layout.per_sequence
        forecast = Forecast(
            mean=arrange(mean[future]),
            std=arrange(standard_deviations(variance)[future]),
            observation_mean=arrange(observation_mean[future]),
            observation_std=arrange(standard_deviations(observation_variance)[future]),
            sequence_ids=table.layout.labels(),
        )
        predictive = self._predictive(
            extended, future, observation_mean[future], observation_variance[future]
        )
        return self._label_forecast(forecast, table, predictive, stamps=stamps)

    def _predictive(
        self, extended: Packed, future: Integers, mean: Floats, variance: Floats
    ) -> Predictive:
        """That of the ``future`` observations, which have those moments: by default, Gaussian."""
        return NoisySignal(mean, np.maximum(variance, 0))

    def sample(self, n_steps: int, *, random_state: Any = None) -> tuple[Any, Any]:
        """Simulate one sequence.

        Parameters
        ----------
        n_steps : int
            How many steps.
        random_state : int or numpy random generator, optional
            By default, the estimator's own.

        Returns
        -------
        X : ndarray of shape (n_steps, n_features)
            The observations.
        y : ndarray of shape (n_steps, n_states)
            The states.
        """
        self._check_sample(n_steps)
        return self._simulate(n_steps, self._generator(random_state))

    def _check_sample(self, n_steps: int) -> None:
        """Refuse to simulate before fit, or more steps than memory holds."""
        check_is_fitted(self)
        check_integer("n_steps", n_steps, 1)
        n_columns = self._n_states() + len(self._schema.features)
        n_bytes = BYTES_PER_SAMPLED_VALUE * n_steps * n_columns
        check_memory(n_bytes, f"A sample of {n_steps:,} steps", "Lower n_steps.")

    def sample_posterior(
        self, X: Any, n_draws: int = 1, *, sequence_ids: Any = None, random_state: Any = None
    ) -> Any:
        """Draw whole paths of the state given all of ``X``.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            What was observed, with any gaps.
        n_draws : int, default=1
            How many paths.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        random_state : int or numpy random generator, optional
            By default, the estimator's own.

        Returns
        -------
        ndarray of shape (n_draws, n_rows, n_states)
            For a 3-D ``X``, (n_draws, n_sequences, n_steps, n_states). For a list, one array for
            each sequence.
        """
        check_integer("n_draws", n_draws, 1)
        table = self._read_table(X, sequence_ids)
        check_memory(
            BYTES_PER_SAMPLED_VALUE * n_draws * len(table.packed) * self._n_states(),
            f"{n_draws:,} paths of {len(table.packed):,} steps",
            "Lower n_draws.",
        )
        paths = self._draw_in_shards(table, n_draws, random_state)
        return table.layout.restore_draws(paths)

    def stream(self) -> Stream:
        """Start filtering one sequence row by row; see `Stream.update`."""
        check_is_fitted(self)
        return Stream(self._online_filter(), self._stream_schema())
