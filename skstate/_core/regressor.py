"""What the estimators that learn a continuous state from ``y`` share."""

from typing import Any

import numpy as np
from sklearn.metrics import r2_score

from .._sequences.misread import warn_of_markers
from .._sequences.table import Table
from .._sequences.targets import Targets
from .._typing import AnyArray, Floats, Integers
from .continuous import ContinuousEstimator
from .em_estimator import EMEstimator


class StateRegressor(EMEstimator, ContinuousEstimator):
    """``predict`` answers in the shape of the ``y`` of ``fit``, whose columns lead the state."""

    #: The names of the columns of y, if it had any; their number, or None; whether it was 1-D.
    _state_names: list[str] | None = None
    _n_labelled: int | None = None
    _flat = False

    def _learn_states(self, y: Any, table: Table) -> Floats:
        targets = Targets(np.empty((len(table.packed), 0)), None, False)
        if y is not None:
            targets = self._read_states(y, table)
            warn_of_markers(
                targets.values, targets.names or list(range(targets.values.shape[1])), "y"
            )
        self._state_names, self._flat = targets.names, targets.flat
        self._n_labelled = targets.values.shape[1] or None
        return targets.values

    def _as_target(self, states: Floats) -> Floats:
        return states[:, 0] if self._flat else states[:, : self._n_labelled]

    def transform(self, X: Any, *, sequence_ids: Any = None) -> Any:
        """The state at each row, as features for a later step; see `get_feature_names_out`."""
        table = self._read_table(X, sequence_ids)
        return self._write_table(table, table.layout.rows(self._states(table)), {})

    def _denoised(self) -> Integers | None:
        """The features that the state stands for, if it is no state of its own."""
        raise NotImplementedError

    def get_feature_names_out(self, input_features: Any = None) -> AnyArray:
        """The names of the columns of ``y``, or of those denoised; other states are numbered."""
        columns = self._names_in(input_features)
        if self._knows_columns and (denoised := self._denoised()) is not None:
            return columns[list(self._schema.features)][denoised]
        names = [f"{type(self).__name__.lower()}{number}" for number in range(self._n_states())]
        known = self._state_names or []
        return np.array(known + names[len(known) :], dtype=object)

    def score(
        self, X: Any, y: Any = None, *, sequence_ids: Any = None, sample_weight: Any = None
    ) -> float:
        """R² on the known cells of ``y``, or without it the mean log density of the observed rows.

        Several columns of ``y`` count equally. ``sample_weight`` has one weight for each row.
        """
        table = self._read_table(X, sequence_ids)
        if y is None:
            return self._mean_log_density(table, sample_weight)
        (truth, names, _), weights = self._read_states(y, table), table.step_weights(sample_weight)
        known_names = self._state_names or []
        if names and set(names) <= set(known_names) and names != known_names[: len(names)]:
            raise ValueError(f"y has the columns {names}. Give them as at fit: {known_names}.")
        estimate = self._states(table)
        if truth.shape[1] > estimate.shape[1] or np.isnan(truth).all():
            raise ValueError(
                f"y must have at most {estimate.shape[1]} columns, as the state has, and some "
                "known cells. For the log-likelihood, call score(X)."
            )
        scores = [
            r2_score(column[known], guess[known], sample_weight=weights[known])
            for column, guess in zip(truth.T, estimate.T, strict=False)
            if (known := ~np.isnan(column)).any()
        ]
        return float(np.mean(scores))
