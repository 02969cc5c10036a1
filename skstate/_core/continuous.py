"""The methods of every estimator whose state is continuous."""

from abc import ABCMeta, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri
from sklearn.utils.validation import check_is_fitted

from .._runtime.memory import check_memory
from .._runtime.zero_probability import ImpossibleStep
from .._sequences.packed import Packed
from .._sequences.table import Table
from .._typing import Floats
from .base import SequenceEstimator
from .checks import check_fraction, check_integer
from .errors import naming_rows
from .results import Forecast, StateEstimate
from .stream import OnlineFilter, Stream


class Moments(NamedTuple):
    """For each step: the state's mean, its variances or covariance, and the row's log density."""

    mean: Floats
    covariance: Floats
    log_density: Floats
    #: The probability of each regime, if the model has any.
    proba: Floats | None = None


def variances(spread: Floats) -> Floats:
    """From the variances or the covariance of each step."""
    return spread if spread.ndim == 2 else spread.diagonal(axis1=1, axis2=2)


def standard_deviations(spread: Floats) -> Floats:
    clipped = np.maximum(variances(spread), 0)
    return np.sqrt(clipped, out=clipped)


class ContinuousEstimator(SequenceEstimator, metaclass=ABCMeta):
    """A model supplies the abstract methods, on packed steps in the data's units."""

    @abstractmethod
    def _n_states(self) -> int: ...

    @abstractmethod
    def _moments(self, packed: Packed, causal: bool, full: bool) -> Moments: ...

    def _forecast_moments(self, packed: Packed) -> tuple[Floats, Floats, Floats, Floats]:
        """For `forecast`: the filtered mean and variances of the state, then of an observation."""
        raise NotImplementedError

    @abstractmethod
    def _simulate(self, n_steps: int, rng: np.random.Generator) -> tuple[Floats, Floats]: ...

    @abstractmethod
    def _online_filter(self) -> OnlineFilter: ...

    def _point_estimate(self, packed: Packed, causal: bool) -> Floats:
        return self._moments(packed, causal, full=False).mean

    def _interval(self, packed: Packed, causal: bool, coverage: float) -> tuple[Floats, Floats]:
        mean, spread, *_ = self._moments(packed, causal, full=False)
        reach = ndtri(0.5 + coverage / 2) * standard_deviations(spread)
        return mean - reach, mean + reach

    def _as_target(self, states: Floats) -> Floats:
        return states

    def _log_density(self, packed: Packed) -> Floats:
        return self._moments(packed, causal=True, full=False).log_density

    def _estimate(self, table: Table, causal: bool, full: bool) -> StateEstimate:
        if full:
            check_memory(
                24.0 * len(table.packed) * self._n_states() ** 2,
                f"A covariance for each of {len(table.packed):,} steps",
                "Set return_covariance=False.",
            )
        with naming_rows(table):
            *arrays, total = self._in_shards(self._summarise, table.packed, causal, full)
        mean, std, covariance, proba = (
            None if each is None else table.layout.restore(each) for each in arrays
        )
        return StateEstimate(
            mean=mean, std=std, covariance=covariance, proba=proba, log_likelihood=total
        )

    def _summarise(self, packed: Packed, causal: bool, full: bool) -> tuple[Any, ...]:
        mean, spread, log_density, proba = self._moments(packed, causal, full)
        return (
            mean,
            standard_deviations(spread),
            spread if full else None,
            proba,
            float(log_density.sum()),
        )

    def _states(self, table: Table) -> Floats:
        """The estimate of each step, as ``inference`` says."""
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
        return self._estimate(self._read_table(X, sequence_ids), True, return_covariance)

    def smooth(
        self, X: Any, *, sequence_ids: Any = None, return_covariance: bool = False
    ) -> StateEstimate:
        """Estimate the state at each row from its whole sequence. Arguments are as in `filter`."""
        return self._estimate(self._read_table(X, sequence_ids), False, return_covariance)

    def predict(self, X: Any, *, sequence_ids: Any = None) -> Any:
        """The state at each row, filtered or smoothed as ``inference`` says.

        Returns
        -------
        ndarray of shape (n_rows, n_states)
        """
        table = self._read_table(X, sequence_ids)
        return table.layout.restore(self._as_target(self._states(table)))

    def predict_interval(
        self, X: Any, coverage: float = 0.9, *, sequence_ids: Any = None
    ) -> tuple[Any, Any]:
        """Bounds between which each state lies with probability ``coverage``.

        Returns
        -------
        lower, upper : ndarray of shape (n_rows, n_states)
        """
        check_fraction("coverage", coverage)
        table = self._read_table(X, sequence_ids)
        with naming_rows(table):
            lower, upper = map(
                self._as_target,
                self._in_shards(self._interval, table.packed, self._causal(), coverage),
            )
        return table.layout.restore(lower), table.layout.restore(upper)

    def forecast(self, X: Any, n_steps: int, *, sequence_ids: Any = None) -> Forecast:
        """The states and observations of the ``n_steps`` after the end of each sequence."""
        check_integer("n_steps", n_steps, 1)
        table = self._read_table(X, sequence_ids)
        extended, future = table.packed.extended(table.layout.last, n_steps)
        return self._forecast(table, extended, future)

    def _forecast(self, table: Table, extended: Packed, future: Any) -> Forecast:
        try:
            mean, variance, observation_mean, observation_variance = self._in_shards(
                self._forecast_moments, extended
            )
        except ImpossibleStep:
            self._estimate(table, causal=True, full=False)  # raises, with the caller's row
            raise
        arrange = table.layout.per_sequence
        return Forecast(
            mean=arrange(mean[future]),
            std=arrange(standard_deviations(variance)[future]),
            observation_mean=arrange(observation_mean[future]),
            observation_std=arrange(standard_deviations(observation_variance)[future]),
            sequence_ids=table.layout.labels(),
        )

    def sample(self, n_steps: int, *, random_state: Any = None) -> tuple[Any, Any]:
        """Simulate one sequence. Without ``random_state``, the estimator's own is used.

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
        check_is_fitted(self)
        check_integer("n_steps", n_steps, 1)
        width = self._n_states() + len(self._schema.features)
        check_memory(32.0 * n_steps * width, f"A sample of {n_steps:,} steps", "Lower n_steps.")

    def sample_posterior(
        self, X: Any, n_draws: int = 1, *, sequence_ids: Any = None, random_state: Any = None
    ) -> Any:
        """Draw whole paths of the state given all of ``X``.

        Returns
        -------
        ndarray of shape (n_draws, n_rows, n_states)
            For a 3-D ``X``, (n_draws, n_sequences, n_steps, n_states). For a list, one array for
            each sequence.
        """
        check_integer("n_draws", n_draws, 1)
        table = self._read_table(X, sequence_ids)
        check_memory(
            32.0 * n_draws * len(table.packed) * self._n_states(),
            f"{n_draws:,} paths of {len(table.packed):,} steps",
            "Lower n_draws.",
        )
        return table.layout.restore_draws(self._draw_in_shards(table, n_draws, random_state))

    def stream(self) -> Stream:
        """Start filtering one sequence row by row; see `Stream.update`."""
        check_is_fitted(self)
        return Stream(self._online_filter(), self._stream_schema())
