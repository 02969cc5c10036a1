"""The PairwiseKalman estimator, which validates its input, calls the algorithms and wraps."""

from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np

from .._core.checks import check_choice, check_integer, check_positive
from .._core.continuous import Moments
from .._core.em_estimator import WINDOW
from .._core.errors import naming_rows
from .._core.regressor import StateRegressor
from .._core.results import Forecast
from .._core.stream import OnlineFilter
from .._runtime.zero_probability import require_possible
from .._sequences.packed import Packed
from .._sequences.schema import Schema
from .._sequences.table import Table
from .._typing import Booleans, Floats, Integers
from ._blocks import BlockFilter
from ._constructors import ConstructorsMixin
from ._controls import (
    check_future_controls,
    move_controls,
    other_indexes,
    split_controls,
    warn_of_missing_controls,
)
from ._dimensions import STRUCTURES
from ._filter import Output, make_output
from ._fitting import fit_parameters
from ._inference import run_filter, run_smoother, sample_paths, step_cost
from ._online import OnlineKalmanFilter
from ._parameters import KalmanParameters
from ._simulation import simulate
from ._specification import Specification, infer_n_observed, specify
from ._system import Steps, make_steps, spectral_radius, unlabelled_pairs


class PairwiseKalman(ConstructorsMixin, StateRegressor):
    """Kalman filtering when the pair (hidden, observed) is a Gaussian Markov chain.

    With x hidden, y observed and u the known controls::

        x[t] = transition @ x[t-1] + feedback @ y[t-1] + transition_control @ u[t]
               + transition_offset + noise of covariance transition_cov
        y[t] = observation @ x[t] + observation_lag @ x[t-1] + observation_feedback @ y[t-1]
               + observation_control @ u[t] + observation_offset
               + noise of covariance observation_cov

    The classic Kalman filter is the case without the three lag and feedback terms.

    Parameters
    ----------
    n_components : int, optional
        The number of hidden variables. By default, the number of columns of ``y``; any more are
        learnt without labels. With neither, the state is ``X`` without its sensors' noise.
    structure : {"pairwise", "independent_noise", "correlated_noise", "classic"}, default="pairwise"
        "independent_noise" has no ``observation_feedback``, "correlated_noise" no ``feedback``,
        and "classic" neither, nor ``observation_lag``.
    n_lags : int, default=1
        How many past observations feed back, the latest first.
    alpha : float, default=0
        A ridge penalty on the learnt coefficients, in standardised units, as in ``Ridge``.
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
        How many starts to try. The first comes from the data, and the others are random.
    warm_start : bool, default=False
        Whether to start from the previous fit.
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
    time_step : "auto", "opening_hours", None, str, timedelta, offset or float, default="auto"
        The time between two steps, such as "1h" or any pandas offset. "auto" learns it at `fit`.
        So does "opening_hours", for which the hours and weekdays that never have a row are no
        steps. None makes each row one step.
    random_state : int, numpy random generator or None, default=None
        Seeds the random starts, `sample` and `sample_posterior`.

    Attributes
    ----------
    params_ : dict
        Every parameter, as ``init`` takes them.
    transition_, control_, offset_, noise_cov_, initial_mean_, initial_cov_ : ndarray
        The same model on the pair (hidden, observed), as `from_params` takes it.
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

    def fit(self, X: Any, y: Any = None, *, sequence_ids: Any = None) -> Self:
        """Learn the model: in closed form if ``X`` and ``y`` are complete, and otherwise by EM.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            What was observed, with any gaps.
        y : array-like of shape (n_rows,) or (n_rows, n_states), optional
            The hidden state, in the container of ``X``, with any gaps.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        """
        self._check_parameters()
        previous = getattr(self, "_parameters", None) if self.warm_start else None
        with self._fitting():
            table = self._learn_table(X, sequence_ids)
            self._control_indexes = self._schema.places(self._control_labels(), "control_columns")
            warn_of_missing_controls(table.packed, self._control_indexes)
            labels = self._learn_states(y, table)
            observations, controls = split_controls(table.packed, self._control_indexes)
            specification = self._specify(self.fixed, labels.shape[1], observations.values.shape[1])
            if specification.learns:
                self._check_learnable(table, labels, self._observed_indexes())
            empty_columns = np.asarray(~observations.observed.any(axis=0))
            specification = specification.ignoring_columns(empty_columns)
            if specification.learns:
                parameters = fit_parameters(
                    specification,
                    observations,
                    labels,
                    controls,
                    free_coordinates=not self.init and self.fixed is None,
                    alpha=self.alpha,
                    n_init=self.n_init,
                    rng=self._generator(),
                    previous=previous,
                    run_em=self._run_em,
                )
            else:
                parameters = specification.given_parameters()
            self._set_parameters(parameters, specification)
        return self

    def innovations(self, X: Any, *, sequence_ids: Any = None) -> Any:
        """The standardised errors of the one-step forecasts: white noise if the model is right.

        Returns
        -------
        ndarray of shape (n_rows, n_observed)
            NaN where a cell is missing. Each cell is also given those to its left.
        """
        table = self._read_table(X, sequence_ids)
        with naming_rows(table):
            return table.layout.restore(self._in_shards(self._innovations, table.packed))

    def forecast(
        self, X: Any, n_steps: int, *, sequence_ids: Any = None, controls: Any = None
    ) -> Forecast:
        """The states and observations of the ``n_steps`` after the end of each sequence.

        A model with ``control_columns`` needs their future values, in ``controls`` of shape
        (n_steps, n_controls) or (n_sequences, n_steps, n_controls).
        """
        check_integer("n_steps", n_steps, 1)
        table = self._read_table(X, sequence_ids)
        extended, future = table.packed.extended(table.layout.last, n_steps)
        future_controls = self._check_controls(controls, *future.shape)
        extended.values[future[..., None], self._control_indexes] = future_controls
        return self._forecast(table, extended, future)

    def _observed_places(self, table: Table) -> list[int]:
        """The controls are not forecast."""
        return np.delete(np.arange(table.rows.shape[1]), self._control_indexes).tolist()

    def sample(
        self, n_steps: int, *, random_state: Any = None, controls: Any = None
    ) -> tuple[Any, Any]:
        """Simulate the observations ``X`` and the states ``y`` of one sequence.

        A model with ``control_columns`` needs ``controls`` of shape (n_steps, n_controls), which
        come back in their columns of ``X``.
        """
        self._check_sample(n_steps)
        future_controls = self._check_controls(controls, 1, n_steps)[0]
        return self._simulate(n_steps, self._generator(random_state), future_controls)

    # Arguments and fitted attributes

    def _check_parameters(self) -> None:
        """Check the constructor's arguments, as far as that needs no data."""
        self._causal()
        self._check_em()
        check_integer("n_components", self.n_components, 1, None)
        check_choice("structure", self.structure, *STRUCTURES)
        check_integer("n_lags", self.n_lags, 1)
        check_positive("alpha", self.alpha, or_zero=True)

    def _specify(self, fixed: Any, n_labelled: int, n_observed: int) -> Specification:
        """The model that the constructor's arguments describe, for data of these sizes."""
        return specify(
            self._given_parameters(),
            fixed,
            self.structure,
            self.n_components,
            self.n_lags,
            n_labelled=n_labelled,
            n_observed=n_observed,
            n_controls=len(self._control_labels()),
        )

    def _use_given_parameters(self) -> Self:
        """Take the parameters in ``init`` as they are, so that no fit is needed."""
        self._check_parameters()
        n_observed = infer_n_observed(self._given_parameters(), self.n_components)
        specification = self._specify("all", n_labelled=0, n_observed=n_observed)
        labels = self._control_labels()
        self._expect_columns(n_observed + len(labels))
        if all(isinstance(label, Integral) for label in labels):
            self._control_indexes = np.array(labels, np.int64)
        else:  # until a table says otherwise, named controls follow the observations
            self._control_indexes = np.arange(len(labels)) + n_observed
        self._set_parameters(specification.given_parameters(), specification)
        return self

    def _set_parameters(self, parameters: KalmanParameters, specification: Specification) -> None:
        """Keep the model, and publish copies of it in both forms."""
        system = parameters.to_system()
        self._parameters = parameters
        self._system = system
        self.params_ = {
            name: value.copy() for name, value in parameters.values.items() if value.size
        }
        self.n_components_ = specification.dimensions.n_hidden
        self.structure_ = specification.structure
        self.n_parameters_ = specification.n_parameters
        self.transition_ = _public_copy(system.transition.transpose(0, 2, 1))
        self.control_ = _public_copy(system.control.transpose(0, 2, 1))
        self.offset_ = _public_copy(system.offset)
        self.noise_cov_ = _public_copy(system.noise_cov)
        self.initial_mean_ = system.initial_mean[: system.pair_dim].copy()
        self.initial_cov_ = system.initial_cov[: system.pair_dim, : system.pair_dim]
        self._set_max_gap(spectral_radius(system))

    # Observed columns and control columns

    def _control_labels(self) -> list[Any]:
        """``control_columns`` as a list."""
        if self.control_columns is None:
            return []
        if np.ndim(self.control_columns) == 0:
            return [self.control_columns]
        return list(self.control_columns)

    def _observed_indexes(self) -> Integers:
        """Which of the features are observations."""
        return other_indexes(self._control_indexes, len(self._schema.features))

    def _read_table(self, X: Any, sequence_ids: Any, borrow: bool = True) -> Table:
        """A model that was never fitted finds its controls by name in each frame."""
        table = super()._read_table(X, sequence_ids, borrow)
        source = table.layout.source
        if not self._knows_columns and len(self._control_indexes) and source.is_frame:
            found = self._schema_for(source).places(self._control_labels(), "control_columns")
            table = replace(table, packed=move_controls(table.packed, found, self._control_indexes))
        warn_of_missing_controls(table.packed, self._control_indexes)
        return table

    def _stream_schema(self) -> Schema:
        """Add the controls' names, for a stream that has yet to see its columns."""
        schema = super()._stream_schema()
        names = [label for label in self._control_labels() if not isinstance(label, Integral)]
        return replace(schema, roles=(*schema.roles[:2], names)) if schema.roles else schema

    def _check_controls(self, controls: Any, n_sequences: int, n_steps: int) -> Floats:
        """The ``controls`` argument, as (n_sequences, n_steps, n_controls)."""
        labels = self._control_labels()
        n_controls = len(self._control_indexes)
        return check_future_controls(controls, labels, n_sequences, n_steps, n_controls)

    def _observed_steps(self, rows: Floats) -> Booleans:
        """A row with nothing but controls is not an observed step."""
        if len(self._control_indexes):
            rows = rows[:, self._observed_indexes()]
        return super()._observed_steps(rows)

    def _denoised_features(self) -> Integers | None:
        """The features of which the states are denoised copies, if that is what they are."""
        observation = self.params_.get("observation", np.empty(0))
        if self._n_labelled is None and np.array_equal(observation, np.eye(self.n_components_)):
            return self._observed_indexes()
        return None

    # Inference, as the base classes call for it

    def _steps(self, packed: Packed) -> Steps:
        """Whole sequences of features, as the kernels take them."""
        observations, controls = split_controls(packed, self._control_indexes)
        pairs = unlabelled_pairs(observations, self.n_components_)
        return make_steps(self._system, pairs, controls, packed.age)

    def _infer(self, packed: Packed, causal: bool, **results: Any) -> Output:
        """Filter or smooth, for the ``results`` that `make_output` names."""
        run = run_filter if causal else run_smoother
        output = run(self._system, self._steps(packed), make_output(len(packed), **results))
        require_possible(output.log_density)
        return output

    def _n_states(self) -> int:
        """The number of hidden variables."""
        return self.n_components_

    def _step_cost(self) -> float:
        """Roughly, the nanoseconds for a step."""
        return step_cost(self._system.state_dim)

    def _moments(self, packed: Packed, causal: bool, full: bool) -> Moments:
        """The hidden state's means, with its covariances if ``full`` and else its variances."""
        kind = "full" if full else "diagonal"
        output = self._infer(packed, causal, n_cells=self.n_components_, covariance=kind)
        covariance = output.covariance if full else output.covariance[:, 0]
        return Moments(output.mean, covariance, output.log_density)

    def _point_estimate(self, packed: Packed, causal: bool) -> Floats:
        """The means alone, which spares the smoother its covariances."""
        return self._infer(packed, causal, n_cells=self.n_components_).mean

    def _log_densities(self, packed: Packed) -> Iterator[tuple[slice, Floats]]:
        """Those of each window in turn, carrying a checkpoint and the controls between them."""
        block_filter = BlockFilter(self._system, min(len(packed), WINDOW), smoothing=False)
        checkpoint = block_filter.initial
        last_controls = None
        for span in self._windows(packed, self._system.pair_dim):
            age = packed.age_within(span)
            if age[0] == 0:
                last_controls = None
            window = packed.part(span)
            observations, controls = split_controls(window, self._control_indexes, last_controls)
            last_controls = controls[-1]
            pairs = unlabelled_pairs(observations, self.n_components_)
            steps = make_steps(self._system, pairs, controls, age)
            output = make_output(span.stop - span.start)
            checkpoint = block_filter.filter(steps, output, checkpoint)
            yield span, output.log_density

    def _innovations(self, packed: Packed) -> Floats:
        """`innovations`, for one shard."""
        n_observed = len(self._observed_indexes())
        return self._infer(packed, causal=True, n_innovations=n_observed).innovations

    def _forecast_moments(self, packed: Packed) -> tuple[Floats, Floats, Floats, Floats]:
        """The filtered means and variances of the hidden state, then those of the observations."""
        pair_dim = self._system.pair_dim
        output = self._infer(packed, causal=True, n_cells=pair_dim, covariance="diagonal")
        hidden_mean, observed_mean = np.hsplit(output.mean, [self.n_components_])
        hidden_variance, observed_variance = np.hsplit(
            output.covariance[:, 0], [self.n_components_]
        )
        return hidden_mean, hidden_variance, observed_mean, observed_variance

    def _draw(self, packed: Packed, n_draws: int, rng: np.random.Generator) -> Floats:
        """Hidden paths given the data, by backward sampling."""
        draws, log_density = sample_paths(self._system, self._steps(packed), n_draws, rng)
        require_possible(log_density)
        return draws

    def _simulate(
        self, n_steps: int, rng: np.random.Generator, controls: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """The features and the hidden states of one sequence, whose controls default to 0."""
        X = np.full((n_steps, len(self._schema.features)), np.nan)
        X[:, self._control_indexes] = 0.0 if controls is None else controls
        intercepts = self._steps(Packed.single(X)).intercepts
        pairs = simulate(self._system, intercepts, n_steps, rng)
        X[:, self._observed_indexes()] = pairs[:, self.n_components_ :]
        return X, pairs[:, : self.n_components_]

    def _online_filter(self) -> OnlineFilter:
        """A filter for one sequence of a stream."""
        return OnlineKalmanFilter(self._system, self._observed_indexes(), self._control_indexes)


def _public_copy(stack: Floats) -> Floats:
    """A copy of one of a system's arrays, without its time axis if it is constant."""
    return (stack[0] if len(stack) == 1 else stack).copy()
