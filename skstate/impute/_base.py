"""What the imputers share: everything but the model."""

from abc import abstractmethod
from collections.abc import Iterable
from itertools import compress
from typing import Any, Self

import numpy as np

from .._core.checks import check_integer
from .._core.continuous import ContinuousEstimator, Moments
from .._core.stream import OnlineFilter
from .._runtime.parallel import running
from .._runtime.user_warnings import warn
from .._sequences.gaps import distances_to_data, gap_lengths
from .._sequences.packed import Packed
from .._sequences.table import Table
from .._typing import AnyArray, Booleans, Floats, Integers
from ._bounds import Bounds
from ._difficulty import KNOT_NAMES
from ._model import Model
from ._online import OnlineImputer
from ._outliers import find_spikes, spike_limits
from ._scaler import ColumnScaler
from ._scoring import make_windows, masked_rmse
from ._stack import Stack


class BaseImputer(ContinuousEstimator):
    """Reads tables, scales them for a subclass's `Model`, and bounds what that returns."""

    observation_noise: Any
    max_gap: int | None
    min_value: Any
    max_value: Any
    add_indicator: bool

    @abstractmethod
    def _check_parameters(self) -> None:
        """Refuse invalid values of the subclass's own parameters."""

    @abstractmethod
    def _learn(self, training: Packed, noise: Floats | None) -> None:
        """Set the fitted attributes from data in standard units."""

    @abstractmethod
    def _current_model(self) -> Model:
        """The fitted model, under the parameters that need no new fit."""

    @abstractmethod
    def _refit_without(self, masks: Iterable[tuple[Packed, Booleans]]) -> Model:
        """A model that cannot recall the marked cells of any of these from its training data."""

    def _drops_spikes(self) -> bool:
        return True

    def fit(self, X: Any, y: Any = None, *, sequence_ids: Any = None) -> Self:
        """Learn how the rows of ``X`` follow one another.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            Past trajectories. They may have gaps, and need no complete row.
        y : ignored
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        """
        self._fit(X, sequence_ids)
        return self

    def _fit(self, X: Any, sequence_ids: Any) -> Table:
        self._causal()
        self._check_parameters()
        check_integer("max_gap", self.max_gap, 0, None)
        with self._fitting():
            table = self._learn_table(X, sequence_ids, keep_text=True)
            training = table.packed.canonical()
            if self._drops_spikes():
                training = training.masked(find_spikes(training, spike_limits(training)))
            self._bounds = Bounds.read(self.min_value, self.max_value, self._schema.feature_names)
            self._scaler = ColumnScaler.learn(training)
            self._indicated = np.flatnonzero(np.isnan(table.rows).any(axis=0) & self.add_indicator)
            self._report_empty_columns()
            self._warn_of_empty_sequences(table, "it teaches nothing, and gets a typical fill")
            noise = self._scaler.standardise_noise(self.observation_noise)
            self._learn(self._scaler.standardise(training), noise)
        return table

    def _report_empty_columns(self) -> None:
        if self._scaler.empty.all():
            raise ValueError("Every cell of X is missing, so there is nothing to learn from.")
        names = list(compress(self._schema.feature_names, self._scaler.empty))
        if names:
            warn(
                f"Columns {names} are empty throughout fit, so they are not modelled: a gap in "
                "them gets their last observed value, or 0. Drop them, or fit on other rows."
            )

    @staticmethod
    def _check_length(training: Packed, needed: int, parameter: str) -> None:
        if training.lengths.max() < needed:
            raise ValueError(
                f"The longest sequence has {training.lengths.max()} sample(s), but one transition "
                f"takes {needed}. Give longer sequences or lower {parameter}, and check that "
                "id_column or the outer index levels label whole sequences."
            )

    def _validation_report(self, stack: Stack) -> dict[str, Any]:
        """One row for each column, kind of gap and estimate, as ``DataFrame`` takes it."""
        stacking = (stack.filtering if self._causal() else stack.smoothing).stacking
        column, knot, estimate = np.nonzero(~np.isnan(stacking.rmse))
        weights = np.dstack([stacking.weights, np.ones(stacking.weights.shape[:2])])
        column_names = np.fromiter(self._schema.feature_names, object)[self._scaler.modelled]
        estimate_names = [*(each.name for each in stack.base.estimates), "blend"]
        return {
            "column": column_names[column],
            "gap": np.array(KNOT_NAMES)[knot],
            "estimate": np.array(estimate_names, "U13")[estimate],  # one dtype for both imputers
            "weight": weights[column, knot, estimate],
            "rmse": stacking.rmse[column, knot, estimate] * self._scaler.scaling.scale[column],
        }

    def transform(self, X: Any, *, sequence_ids: Any = None) -> Any:
        """Fill the gaps of ``X``. Observed cells, ids, time and text come back unchanged.

        Returns
        -------
        table of shape (n_rows, n_columns)
            As `set_output` says. By default an array, but a frame that has id, time or text
            columns stays a frame. A list or 3-D array gives a list or 3-D array.
        """
        table = self._read_table(X, sequence_ids)
        self._warn_of_empty_sequences(table, "it gets a typical fill")
        return self._fill(table)

    def fit_transform(self, X: Any, y: Any = None, *, sequence_ids: Any = None) -> Any:
        """Learn from ``X`` and fill its gaps: the same as `fit`, then `transform`."""
        return self._fill(self._fit(X, sequence_ids))

    def _fill(self, table: Table) -> Any:
        missing = np.isnan(table.rows)
        if missing.any():
            rows = table.layout.rows(self._in_shards(self._filled, table.packed))
        else:
            rows = table.rows.copy()
        rows = table.with_blank_rows(rows, self._schema)
        if len(self._indicated):
            rows = np.hstack([rows, missing[:, self._indicated]])
        return self._write_table(table, rows, self._schema.kept)

    def _filled(self, packed: Packed) -> Floats:
        gaps = ~packed.observed
        if self.max_gap is not None:
            gaps &= self._gap_lengths(packed) <= self.max_gap
        estimate = self._point_estimate(packed, self._causal()) if gaps.any() else np.nan
        return np.where(gaps, estimate, packed.values)

    def _gap_lengths(self, packed: Packed) -> Integers:
        """A causal fill knows only how long a gap has lasted so far."""
        if not self._causal():
            return gap_lengths(~packed.observed, packed.bounds)
        back = distances_to_data(packed)[0]
        return np.where(back < 0, packed.age[:, None] + 1, back)

    def get_feature_names_out(self, input_features: Any = None) -> AnyArray:
        """The names of the columns that `transform` returns."""
        names = self._input_feature_names(input_features)
        marked = names[list(self._schema.features)][self._indicated]
        return np.array([*names, *(f"missingindicator_{name}" for name in marked)], dtype=object)

    def score(
        self, X: Any, y: Any = None, *, sequence_ids: Any = None, sample_weight: Any = None
    ) -> float:
        """Minus the standardised RMSE on cells of ``X`` that are hidden and filled again.

        About a tenth of the cells are hidden, in gaps shaped like those of ``X``. The choice
        depends on ``X`` alone, so every candidate of a search gets the same. Hidden cells that
        are in the training data are first removed from it. ``y`` is ignored, and
        ``sample_weight`` has one weight for each row.
        """
        table = self._read_table(X, sequence_ids)
        windows = list(make_windows(table.packed, table.step_weights(sample_weight), self._scaler))
        with running(self.n_jobs, self.verbose):
            model = self._refit_without(window.with_mask() for window in windows)
            return -masked_rmse(windows, model, self._bounds, self._causal())

    def _step_cost(self) -> float:
        return self._current_model().step_cost

    def _n_states(self) -> int:
        return self._scaler.n_features

    def _restore(self, standard: Floats, packed: Packed | None = None) -> Floats:
        """From the model's values to valid ones in the caller's units."""
        return self._bounds.clip(self._scaler.restore(standard, packed))

    def _moments(self, packed: Packed, causal: bool, full: bool) -> Moments:
        standard = self._current_model().moments(self._scaler.standardise(packed), causal, full)
        return Moments(
            self._restore(standard.mean, packed),
            self._scaler.restore_covariance(standard.covariance),
            self._scaler.restore_log_density(standard.log_density, packed),
        )

    def _point_estimate(self, packed: Packed, causal: bool) -> Floats:
        standard = self._current_model().point_estimate(self._scaler.standardise(packed), causal)
        return self._restore(standard, packed)

    def _interval(self, packed: Packed, causal: bool, coverage: float) -> tuple[Floats, Floats]:
        standard = self._scaler.standardise(packed)
        lower, upper = self._current_model().interval(standard, causal, coverage)
        unknown = np.where(self._scaler.empty, np.inf, 0.0)
        lower = self._restore(lower, packed) - unknown
        upper = self._restore(upper, packed) + unknown
        return self._bounds.clip(lower), self._bounds.clip(upper)

    def _forecast_moments(self, packed: Packed) -> tuple[Floats, Floats, Floats, Floats]:
        mean, variance, *_ = self._moments(packed, causal=True, full=False)
        noise = self._current_model().observation_variance()
        return mean, variance, mean, variance + self._scaler.restore_covariance(noise[None])

    def _draw(self, packed: Packed, n_draws: int, rng: np.random.Generator) -> Floats:
        model = self._current_model()
        draws = self._restore(model.draw(self._scaler.standardise(packed), n_draws, rng), packed)
        if model.noise is None:
            np.copyto(draws, packed.values[:, None], where=packed.observed[:, None])
        return draws

    def _simulate(self, n_steps: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        observations, states = self._current_model().simulate(n_steps, rng)
        return self._restore(observations), self._restore(states)

    def _online_filter(self) -> OnlineFilter:
        return OnlineImputer(self._current_model().online_filter(), self._scaler, self._bounds)
