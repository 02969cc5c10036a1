"""The PairwiseKalman estimator, which validates its input, calls the algorithms and wraps."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._core.checks import check_integer, is_among
from .._core.continuous import Moments
from .._core.covariates import check_future_controls
from .._core.errors import naming_rows
from .._core.partitions import fit_on_partitions
from .._core.results import Forecast
from .._core.stream import OnlineFilter
from .._core.summary import SummaryTable
from .._sequences.elapsed import future_at, future_by_step, typical_elapsed
from .._sequences.packed import Packed
from .._sequences.schema import Schema
from .._sequences.table import Table
from .._typing import AnyArray, Booleans, Floats, Integers
from ._constructors import ConstructorsMixin
from ._controls import move_controls, warn_of_missing_controls
from ._dlm import DLMEngine
from ._engine import Engine, PairwiseEngine
from ._known_columns import KnownColumns
from ._summary import parameter_tables
from ._training import TrainingMixin


class PairwiseKalman(ConstructorsMixin, TrainingMixin):
    """Kalman filtering when the pair (hidden, observed) is a Gaussian Markov chain.

    With x hidden, y observed and u the known controls::

        x[t] = transition @ x[t-1] + feedback @ y[t-1] + transition_control @ u[t]
               + transition_offset + noise of covariance transition_cov
        y[t] = observation @ x[t] + observation_lag @ x[t-1] + observation_feedback @ y[t-1]
               + observation_control @ u[t] + observation_offset
               + noise of covariance observation_cov

    The classic Kalman filter is the case without the three lag and feedback terms. For a track or
    a noisy sensor, ``motion`` builds one and learns its noises, also on uneven stamps.

    Parameters
    ----------
    n_components : int, optional
        The number of hidden variables. By default, the number of columns of ``y``; any more are
        learnt without labels. With neither, the state is ``X`` without its sensors' noise.
    motion : {"level", "velocity", "acceleration", "auto"}, optional
        A kinematic model for each column, in which that quantity is a random walk. "auto" takes
        the one with the best BIC. `predict` gives the columns without their noise. The state has
        those and then their derivatives, per second if the stamps are dates.
    variance_columns : dict, optional
        From a sensor's column to the one that holds its variance at each row, such as
        ``{"east": "east_variance"}``.
    regressor_columns : list of labels, optional
        A regression of the other columns on these, whose coefficients are the state and drift at
        learnt rates. A column of ones gives an intercept.
    robust : bool, default=False
        Whether the sensors' noise is Student's t, so that outliers count for little. `filter`,
        `smooth` and a stream then give each reading's ``weights``.
    criterion : {"likelihood", "filter"}, default="likelihood"
        What a fit with ``y`` optimises. "filter" is the squared error of the filter's own
        estimates, which serves better where the model is only an approximation.
    structure : {"pairwise", "independent_noise", "correlated_noise", "classic"}, default="pairwise"
        "independent_noise" has no ``observation_feedback``, "correlated_noise" no ``feedback``,
        and "classic" neither, nor ``observation_lag``.
    n_lags : int, default=1
        How many past observations feed back, the latest first.
    alpha : float, default=0
        A ridge penalty on the learnt coefficients, in standardised units, as in ``Ridge``. With
        ``criterion="filter"``, 0 means that cross-validation chooses it.
    control_columns : list of labels, optional
        Columns of ``X`` that are known inputs, and not observations. A missing one keeps its last
        value, or 0.
    inference : {"filter", "smooth"}, default="filter"
        Whether `predict` and `transform` use only the rows so far, or the whole sequence.
    init : dict, optional
        Starting values, by the names above with ``initial_mean`` and ``initial_cov``, or by the
        names that `from_params` takes.
    fixed : "all", list of names or dict of boolean masks, optional
        What keeps its value in ``init``, or zero if it has none there.
    max_iter : int, default=200
        The largest number of EM iterations.
    tol : float, default=1e-5
        EM stops once two iterations in a row gain less than this for each observed step.
    n_init : int, default=1
        How many starts to try. The first comes from the data, and the others are random. It is
        ignored with ``motion``, ``regressor_columns`` or continuous time.
    warm_start : bool, default=False
        Whether to start from the previous fit. With ``motion``, ``regressor_columns`` or continuous
        time it is ignored, with a warning: give the previous ``params_`` as ``init``.
    n_jobs : int, optional
        How many starts, or groups of sequences, are worked on at once. -1 is all cores.
    verbose : bool, default=False
        Whether to show progress bars.
    missing_values : float, default=numpy.nan
        A number that means missing, in ``X`` or ``y``, besides NaN, None, null and masked cells.
    id_column : label or list of labels, optional
        The columns or index levels that tell the sequences apart.
    time_column : label, optional
        The column or index level that holds time. By default, a date, period or timedelta index.
    time_step : "auto", "continuous", None, str, timedelta, offset or float, default="auto"
        The time between two steps, such as "1h" or any pandas offset. "auto" learns it at `fit`.
        So does "opening_hours", for which the hours and weekdays that never have a row are no
        steps. None makes each row one step. "continuous" takes any stamps, repeated ones too, and
        uses ``motion="auto"`` unless it is given a model.
    random_state : int, numpy random generator or None, default=None
        Seeds the random starts, `sample` and `sample_posterior`.

    Attributes
    ----------
    params_ : dict
        Every parameter, as ``init`` takes them.
    transition_, control_, offset_, noise_cov_, initial_mean_, initial_cov_ : ndarray
        The same model on the pair (hidden, observed), as `from_params` takes it. A model with
        ``motion``, ``regressor_columns`` or continuous time has only ``params_``.
    motion_ : str or None
        The motion that was used.
    criterion_ : str
        The criterion that was used: "filter" also if the other's filter ran away in training.
    n_components_ : int
        The number of hidden variables.
    n_parameters_ : int
        The number of free entries, as `aic` and `bic` count them.
    structure_ : str
        The structure that was used: "classic" if the state is ``X`` without its noise.
    converged_ : bool
        Whether EM stopped by ``tol``, and not by ``max_iter``.
    n_iter_ : int
        The number of EM iterations.
    history_ : ndarray of shape (n_iter_ + 1,)
        The penalised log-likelihood per observed step, from the start on. It never falls.

    Examples
    --------
    >>> from skstate import PairwiseKalman
    >>> X, y = PairwiseKalman.from_correlations(0.9, 0.6, 0.2, 0.55).sample(5000, random_state=0)
    >>> model = PairwiseKalman().fit(X[:4000], y[:4000])
    >>> model.score(X[4000:], y[4000:]) > 0.6
    True
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        motion: str | None = None,
        variance_columns: Any = None,
        regressor_columns: Any = None,
        robust: bool = False,
        criterion: str = "likelihood",
        structure: str = "pairwise",
        n_lags: int = 1,
        alpha: float = 0.0,
        control_columns: Any = None,
        inference: str = "filter",
        init: dict[str, Any] | None = None,
        fixed: Any = None,
        max_iter: int = 200,
        tol: float = 1e-5,
        n_init: int = 1,
        warm_start: bool = False,
        n_jobs: int | None = None,
        verbose: bool | int = False,
        missing_values: Any = np.nan,
        id_column: Any = None,
        time_column: Any = None,
        time_step: Any = "auto",
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.motion = motion
        self.variance_columns = variance_columns
        self.regressor_columns = regressor_columns
        self.robust = robust
        self.criterion = criterion
        self.structure = structure
        self.n_lags = n_lags
        self.alpha = alpha
        self.control_columns = control_columns
        self.inference = inference
        self.init = init
        self.fixed = fixed
        self.max_iter = max_iter
        self.tol = tol
        self.n_init = n_init
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.missing_values = missing_values
        self.id_column = id_column
        self.time_column = time_column
        self.time_step = time_step
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        defines_state = self.motion is not None or self.regressor_columns is not None
        if defines_state or is_among(self.time_step, ("continuous",)):  # it then ignores y
            tags.estimator_type = None
            tags.regressor_tags = None
        return tags

    @fit_on_partitions
    def fit(self, X: Any, y: Any = None, *, sequence_ids: Any = None) -> Self:
        """Learn the model: in closed form if ``X`` and ``y`` are complete, and otherwise by EM.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables, 3-D array or Dask frame
            What was observed, with any gaps.
        y : array-like of shape (n_rows,) or (n_rows, n_states), optional
            The hidden state, in the container of ``X``, with any gaps. It is ignored with
            ``motion`` or ``regressor_columns``, which define the state, and in continuous time.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        """
        self._check_parameters()
        with self._fitting():
            self._train(self._learn_table(X, sequence_ids), y)
        return self

    def innovations(self, X: Any, *, sequence_ids: Any = None) -> Any:
        """The standardised errors of the one-step forecasts: white noise if the model is right.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            What was observed, with any gaps.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.

        Returns
        -------
        ndarray of shape (n_rows, n_observed)
            NaN where a cell is missing. Each cell is also given those to its left.
        """
        table = self._read_table(X, sequence_ids)
        with naming_rows(table):
            return table.layout.restore(self._in_shards(self._innovations, table.packed))

    def forecast(
        self,
        X: Any,
        n_steps: int | None = None,
        *,
        sequence_ids: Any = None,
        controls: Any = None,
        step: Any = None,
        times: Any = None,
    ) -> Forecast:
        """The states and observations after the end of each sequence.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            What was observed, with any gaps.
        n_steps : int
            How many steps, unless there are ``times``.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        controls : array-like of shape ([n_sequences,] n_steps, n_controls), optional
            The future values of the ``control_columns`` or the ``regressor_columns``.
        step : str, timedelta or float, optional
            In continuous time, how far apart the steps are. By default, the median time between
            the rows of `fit`, or without a fit between those of ``X``.
        times : array-like of shape (n_steps,), optional
            In continuous time, the future stamps. If ``X`` has dates, durations count from the
            end of each sequence.
        """
        if times is None:
            check_integer("n_steps", n_steps, 1)
        elif n_steps is not None or step is not None:
            raise ValueError("Give either times, or n_steps and maybe step.")
        table = self._read_table(X, sequence_ids, is_forecast=True)
        layout = table.layout
        if table.packed.elapsed is None and (times is not None or step is not None):
            raise ValueError(
                "times and step are for time_step='continuous'. This model forecasts on its own "
                "step, so give only n_steps."
            )
        timing = None if times is None else future_at(layout, times)
        n_steps = int(n_steps or 0) if timing is None else timing.elapsed.shape[1]
        extended, future = table.packed.extended(layout.last, n_steps)
        if extended.elapsed is not None:
            assert self._dlm is not None
            usual = self._dlm.step if self._knows_columns else typical_elapsed(table.packed)
            timing = timing or future_by_step(layout, n_steps, step, usual)
            extended.elapsed[future] = timing.elapsed
        self._warn_of_spare_matrices(table.packed, n_steps)
        inputs = self._check_inputs(controls, *future.shape)
        extended.values[future[..., None], self._control_indexes[: inputs.shape[2]]] = inputs
        return self._forecast(table, extended, future, timing and timing.stamps)

    def sample(
        self, n_steps: int, *, random_state: Any = None, controls: Any = None
    ) -> tuple[Any, Any]:
        """Simulate the observations ``X`` and the states ``y`` of one sequence.

        A model with ``control_columns`` or ``regressor_columns`` needs their values, in
        ``controls`` of shape (n_steps, n_controls), and they come back in their columns of ``X``.
        In continuous time the steps are the median of `fit` apart, or without a fit one unit.

        Parameters
        ----------
        n_steps : int
            How many steps.
        random_state : int or numpy random generator, optional
            By default, the estimator's own.
        controls : table of shape (n_steps, n_controls), optional
            The values of the model's known columns at those steps.
        """
        self._check_sample(n_steps)
        inputs = self._check_inputs(controls, 1, n_steps)[0]
        return self._simulate(n_steps, self._generator(random_state), inputs)

    def get_feature_names_out(self, input_features: Any = None) -> AnyArray:
        """The names of the states: those of ``y``, or from the columns of ``X``, or numbers.

        Parameters
        ----------
        input_features : array-like of str, optional
            The names of the columns of ``X``, if `fit` saw none.
        """
        check_is_fitted(self)
        if self._dlm is None or not (self.motion_ or len(self._dlm.roles.regressors)):
            return super().get_feature_names_out(input_features)
        features = self._input_feature_names(input_features)[list(self._schema.features)]
        observed = features[self._dlm.roles.observed]
        if self.motion_:
            suffixes = ("", "_velocity", "_acceleration")[: self.n_components_ // len(observed)]
            return np.array([f"{name}{end}" for end in suffixes for name in observed], object)
        prefixes = [f"{name}_" for name in observed] if len(observed) > 1 else [""]
        regressors = features[self._dlm.roles.regressors]
        names = [f"{prefix}{name}_coefficient" for prefix in prefixes for name in regressors]
        return np.array(names, object)

    # Observed columns and known columns

    def _table_options(self) -> dict[str, Any]:
        return {"may_be_continuous": True}

    def _read_table(
        self, X: Any, sequence_ids: Any, borrow: bool = True, is_forecast: bool = False
    ) -> Table:
        """A model that was never fitted finds its known columns by name in each frame."""
        table = super()._read_table(X, sequence_ids, borrow)
        source = table.layout.source
        if not self._knows_columns and len(self._control_indexes) and source.is_frame:
            known = KnownColumns.of(self)
            schema = self._schema_for(source)
            known.require_every_sensor(schema)
            packed = move_controls(table.packed, known.places(schema), self._control_indexes)
            table = replace(table, packed=packed)
        if self._dlm is None:
            warn_of_missing_controls(table.packed, self._control_indexes)
        else:
            self._dlm.roles.check(table.packed)
        if not is_forecast:
            self._warn_of_spare_matrices(table.packed)
        return table

    def _stream_schema(self) -> Schema:
        """Add the known columns' names, for a stream that has yet to see its columns."""
        schema = super()._stream_schema()
        if not schema.roles:
            return schema
        known = KnownColumns.of(self)
        known.require_every_sensor(known.assumed_schema(len(self._observed_indexes())))
        names = [*known.variances, *known.labels] if known.are_named else []
        return replace(schema, roles=(*schema.roles[:2], names))

    def _check_inputs(self, controls: Any, n_sequences: int, n_steps: int) -> Floats:
        """The ``controls`` argument, as (n_sequences, n_steps, n_inputs)."""
        known = KnownColumns.of(self)
        parameter = "regressor_columns" if known.regressors else "control_columns"
        return check_future_controls(controls, known.inputs, n_sequences, n_steps, parameter)

    def _observed_places(self, table: Table) -> list[int]:
        """The known columns are not forecast."""
        return self._observed_indexes().tolist()

    def _observed_steps(self, rows: Floats) -> Booleans:
        """A row with nothing but known columns is not an observed step."""
        if len(self._control_indexes):
            rows = rows[:, self._observed_indexes()]
        return super()._observed_steps(rows)

    def _denoised_features(self) -> Integers | None:
        """The features of which the states are denoised copies, if that is what they are."""
        observation = self.params_.get("observation", np.empty(0))
        is_regression = self._dlm is not None and len(self._dlm.roles.regressors)
        is_copy = np.array_equal(observation, np.eye(self.n_components_)) and not is_regression
        return self._observed_indexes() if self._n_labelled is None and is_copy else None

    def _hidden_state_names(self) -> list[Any]:
        names = super()._hidden_state_names()
        n_denoised = len(self._observed_indexes()) if self.motion_ else 0
        return [None] * n_denoised + names[n_denoised:]

    def _summary_facts(self) -> dict[str, Any]:
        facts = super()._summary_facts()
        return facts | (
            {"Motion": self.motion_} if self.motion_ else {"Structure": self.structure_}
        )

    def _summary_tables(self) -> dict[str, SummaryTable]:
        names = self._schema.feature_names
        observed = [names[place] for place in self._observed_indexes()]
        hidden = self.get_feature_names_out().tolist()
        return parameter_tables(self.params_, hidden, observed, KnownColumns.of(self).inputs)

    def _as_target(self, states: Floats) -> Floats:
        if self.motion_:
            return np.ascontiguousarray(states[:, : len(self._observed_indexes())])
        return super()._as_target(states)

    # Inference, as the base classes call for it

    @property
    def _engine(self) -> Engine:
        if self._dlm is None:
            return PairwiseEngine(self._system, self._control_indexes)
        return DLMEngine(self._dlm)

    def _n_states(self) -> int:
        return self.n_components_

    def _step_cost(self) -> float:
        return self._engine.step_cost

    def _moments(self, packed: Packed, causal: bool, full: bool) -> Moments:
        return self._engine.moments(packed, causal, full)

    def _point_estimate(self, packed: Packed, causal: bool) -> Floats:
        return self._engine.point_estimate(packed, causal)

    def _log_densities(self, packed: Packed) -> Iterator[tuple[slice, Floats]]:
        return self._engine.log_densities(packed)

    def _innovations(self, packed: Packed) -> Floats:
        return self._engine.innovations(packed)

    def _forecast_moments(self, packed: Packed) -> tuple[Floats, Floats, Floats, Floats]:
        return self._engine.forecast_moments(packed)

    def _predictive(
        self, extended: Packed, future: Integers, mean: Floats, variance: Floats
    ) -> Any:
        if self._dlm is None or not self._dlm.is_robust:
            return super()._predictive(extended, future, mean, variance)
        return DLMEngine(self._dlm).predictive(extended, future)

    def _draw(self, packed: Packed, n_draws: int, rng: np.random.Generator) -> Floats:
        return self._engine.draw(packed, n_draws, rng)

    def _simulate(
        self, n_steps: int, rng: np.random.Generator, inputs: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """The features and the hidden states of one sequence."""
        X = np.full((n_steps, len(self._schema.features)), np.nan)
        if inputs is not None:
            X[:, self._control_indexes[: inputs.shape[1]]] = inputs
        return X, self._engine.simulate(X, rng)

    def _online_filter(self) -> OnlineFilter:
        return self._engine.online_filter()
