"""The base of the estimators that can learn a continuous state from ``y``."""

from typing import Any

import numpy as np
from sklearn.metrics import r2_score
from sklearn.utils import RegressorTags, Tags

from .._sequences.misread import warn_of_markers
from .._sequences.source import is_empty_frame
from .._sequences.table import Table
from .._sequences.targets import Targets
from .._typing import AnyArray, Floats, Integers
from .continuous import ContinuousEstimator
from .em_estimator import EMEstimator
from .partitions import lazy_on_partitions, score_on_partitions

NO_KNOWN_CELLS = "y must have some known cells. For the log-likelihood, call score(X)."


class StateRegressor(EMEstimator, ContinuousEstimator):
    """``predict`` answers in the shape of the ``y`` of ``fit``, whose columns lead the state."""

    #: The names of the columns of y at fit, if it had any.
    _state_names: list[str] | None = None
    #: The number of those columns, or None without y.
    _n_labelled: int | None = None
    #: Whether y was 1-D.
    _flat = False

    def __sklearn_tags__(self) -> Tags:
        """A regressor, so that ensembles take it, but one that needs no ``y``."""
        tags = super().__sklearn_tags__()
        tags.estimator_type = "regressor"
        tags.regressor_tags = RegressorTags(poor_score=True)  # on rows that are in no order
        tags.target_tags.multi_output = True
        return tags

    def _learn_states(self, y: Any, table: Table) -> Floats:
        """Read ``y`` at fit, as (n_steps, n_labelled), and store its shape and names."""
        if y is None:
            targets = Targets(np.empty((len(table.packed), 0)), None, False)
        else:
            targets = self._read_states(y, table)
            labels: list[Any] = list(targets.names or range(targets.values.shape[1]))
            warn_of_markers(targets.values, labels, "y")
        self._state_names = targets.names
        self._flat = targets.flat
        self._n_labelled = targets.values.shape[1] or None
        return targets.values

    def _as_target(self, states: Floats) -> Floats:
        """The leading states, shaped as ``y`` was; all of them if there was no ``y``."""
        return states[:, 0] if self._flat else states[:, : self._n_labelled]

    @lazy_on_partitions()
    def transform(self, X: Any, *, sequence_ids: Any = None) -> Any:
        """The state at each row, as features for a later step; see `get_feature_names_out`.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables, 3-D array or Dask frame
            What was observed, with any gaps.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        """
        if is_empty_frame(X):
            return self._write_no_rows(X, {})
        table = self._read_table(X, sequence_ids)
        rows = table.layout.rows(self._states(table))
        return self._write_table(table, rows, kept={})

    def _denoised_features(self) -> Integers | None:
        """The features that the state stands for, if it is no state of its own."""
        raise NotImplementedError

    def _hidden_state_names(self) -> list[Any]:
        if self._knows_columns and self._denoised_features() is not None:
            return []
        return self.get_feature_names_out().tolist()

    def get_feature_names_out(self, input_features: Any = None) -> AnyArray:
        """The names of the columns of ``y``, or of those denoised; other states are numbered.

        Parameters
        ----------
        input_features : array-like of str, optional
            The names of the columns of ``X``, if `fit` saw none.
        """
        columns = self._input_feature_names(input_features)
        denoised = self._denoised_features() if self._knows_columns else None
        if denoised is not None:
            return columns[list(self._schema.features)][denoised]
        prefix = type(self).__name__.lower()
        named = self._state_names or []
        numbered = [f"{prefix}{i}" for i in range(len(named), self._n_states())]
        return np.array(named + numbered, dtype=object)

    @score_on_partitions
    def score(
        self, X: Any, y: Any = None, *, sequence_ids: Any = None, sample_weight: Any = None
    ) -> float:
        """R² on the known cells of ``y``, or without it the mean log density of the observed rows.

        Several columns of ``y`` count equally.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables, 3-D array or Dask frame
            What was observed, with any gaps.
        y : array-like of shape (n_rows,) or (n_rows, n_states), optional
            The true state, with any gaps.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        sample_weight : array-like of shape (n_rows,), optional
            The weight of each row.
        """
        table = self._read_table(X, sequence_ids)
        if y is None:
            return self._mean_log_density(table, sample_weight)
        truth, estimate = self._truth_and_estimate(table, y)
        if np.isnan(truth).all():
            raise ValueError(NO_KNOWN_CELLS)
        return _mean_r2(truth, estimate, table.step_weights(sample_weight))

    def _truth_and_estimate(self, table: Table, y: Any) -> tuple[Floats, Floats]:
        """Of shape (n_steps, n_columns of y) each."""
        truth, names, _ = self._read_states(y, table)
        known_names = self._state_names or []
        if names and set(names) <= set(known_names) and names != known_names[: len(names)]:
            raise ValueError(f"y has the columns {names}. Give them as at fit: {known_names}.")
        estimate = self._states(table)
        if truth.shape[1] > estimate.shape[1]:
            raise ValueError(
                f"y must have at most {estimate.shape[1]} columns, as the state has. For the "
                "log-likelihood, call score(X)."
            )
        return truth, estimate[:, : truth.shape[1]]

    def _label_sums(self, table: Table, y: Any, sample_weight: Any) -> Floats:
        """For each column: its weight, its mean, and its squares about that and the estimate."""
        truth, estimate = self._truth_and_estimate(table, y)
        weights = table.step_weights(sample_weight)[:, None] * ~np.isnan(truth)
        truth = np.nan_to_num(truth)
        total = weights.sum(axis=0)
        mean = np.sum(weights * truth, axis=0) / np.where(total > 0, total, 1)
        squares = [np.sum(weights * (truth - center) ** 2, axis=0) for center in (mean, estimate)]
        return np.array([total, mean, *squares])

    def _label_score(self, sums: list[Floats]) -> float:
        """The mean R². As in scikit-learn, a constant column scores 1 if it is met, or else 0."""
        known = np.sum(sums, axis=0)[0] > 0
        if not known.any():
            raise ValueError(NO_KNOWN_CELLS)
        weights, means, within, errors = np.array(sums)[..., known].transpose(1, 0, 2)
        between = weights * (means - np.average(means, axis=0, weights=weights)) ** 2
        total = np.sum(within + between, axis=0)
        error = errors.sum(axis=0)
        return float(np.mean(1 - np.divide(error, total, out=np.sign(error), where=total > 0)))


def _mean_r2(truth: Floats, estimate: Floats, weights: Floats) -> float:
    """R² on the known cells of each column of ``truth``, averaged over those that have any."""
    scores = []
    for actual, predicted in zip(truth.T, estimate.T, strict=True):
        known = ~np.isnan(actual)
        if known.any():
            scores.append(r2_score(actual[known], predicted[known], sample_weight=weights[known]))
    return float(np.mean(scores))
