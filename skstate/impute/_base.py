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
from ._blend import Blend
from ._bounds import read_bounds
from ._model import Model
from ._scoring import hidden_cell_error, make_windows
from ._texture import find_spikes, spike_limits
from ._trust import ESTIMATES
from ._units import Units, UnitsTracker


class BaseImputer(ContinuousEstimator):
    observation_noise: Any
    max_gap: int | None
    min_value: Any
    max_value: Any
    add_indicator: bool

    @abstractmethod
    def _check_parameters(self) -> None: ...

    @abstractmethod
    def _learn(self, training: Packed, noise: Floats | None) -> None:
        """Set the fitted attributes from data in standard units."""

    @abstractmethod
    def _current_model(self) -> Model: ...

    @abstractmethod
    def _refit_without(self, trials: Iterable[tuple[Packed, Booleans]]) -> Model:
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
            bounds = read_bounds(self.min_value, self.max_value, self._schema.feature_names)
            self._units = Units.learn(training, bounds)
            self._indicated = np.flatnonzero(np.isnan(table.rows).any(axis=0) & self.add_indicator)
            self._report_empty_columns()
            self._warn_of_empty_sequences(table, "it teaches nothing, and gets a typical fill")
            noise = self._units.noise(self.observation_noise)
            self._learn(self._units.standardise(training), noise)
        return table

    def _report_empty_columns(self) -> None:
        if self._units.empty.all():
            raise ValueError("Every cell of X is missing, so there is nothing to learn from.")
        names = list(compress(self._schema.feature_names, self._units.empty))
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

    def _report(self, blend: Blend) -> dict[str, Any]:
        """One row for each column, kind of gap and estimate, as ``DataFrame`` takes it."""
        trust = blend.behind if self._causal() else blend.ahead
        column, kind, estimate = np.nonzero(~np.isnan(trust.errors))
        weights = np.dstack([trust.weights, np.ones(trust.weights.shape[:2])])
        names = np.fromiter(self._schema.feature_names, object)[self._units.modelled]
        return {
            "column": names[column],
            "gap": np.array(["easiest", "easy", "hard", "hardest"])[kind],
            "estimate": np.array([*ESTIMATES, "blend"])[estimate],
            "weight": weights[column, kind, estimate],
            "rmse": trust.errors[column, kind, estimate] * self._units.scaling.scale[column],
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
        rows, missing = table.rows, np.isnan(table.rows)
        rows = (
            table.layout.rows(self._in_shards(self._filled, table.packed))
            if missing.any()
            else rows.copy()
        )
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
        names = self._names_in(input_features)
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
        windows = list(make_windows(table.packed, table.step_weights(sample_weight), self._units))
        with running(self.n_jobs, self.verbose):
            model = self._refit_without(window.trial() for window in windows)
            return -hidden_cell_error(windows, model, self._causal())

    def _step_cost(self) -> float:
        return self._current_model().step_cost

    def _n_states(self) -> int:
        return self._units.n_features

    def _moments(self, packed: Packed, causal: bool, full: bool) -> Moments:
        units = self._units
        standard = self._current_model().moments(units.standardise(packed), causal, full)
        return Moments(
            units.values(standard.mean, packed),
            units.spread(standard.covariance),
            units.log_density(standard.log_density, packed),
        )

    def _point_estimate(self, packed: Packed, causal: bool) -> Floats:
        standard = self._current_model().point(self._units.standardise(packed), causal)
        return self._units.values(standard, packed)

    def _interval(self, packed: Packed, causal: bool, coverage: float) -> tuple[Floats, Floats]:
        units = self._units
        lower, upper = self._current_model().interval(units.standardise(packed), causal, coverage)
        unknown = units.spread(np.zeros((1, len(units.modelled))))
        lower, upper = units.values(lower, packed) - unknown, units.values(upper, packed) + unknown
        return lower.clip(*units.bounds), upper.clip(*units.bounds)

    def _forecast_moments(self, packed: Packed) -> tuple[Floats, Floats, Floats, Floats]:
        mean, variance, *_ = self._moments(packed, causal=True, full=False)
        noise = self._units.spread(self._current_model().observation_variance()[None])
        return mean, variance, mean, variance + noise

    def _draw(self, packed: Packed, n_draws: int, rng: np.random.Generator) -> Floats:
        model = self._current_model()
        draws = self._units.values(
            model.draw(self._units.standardise(packed), n_draws, rng), packed
        )
        if model.noise is None:
            np.copyto(draws, packed.values[:, None], where=packed.observed[:, None])
        return draws

    def _simulate(self, n_steps: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        observations, states = self._current_model().simulate(n_steps, rng)
        return self._units.values(observations), self._units.values(states)

    def _online_filter(self) -> OnlineFilter:
        return UnitsTracker(self._current_model().tracker(), self._units)
