"""PairwiseKalman."""

from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np

from .._core.checks import as_finite, check_choice, check_integer, check_positive
from .._core.continuous import Moments
from .._core.em_estimator import WINDOW, warm_values
from .._core.errors import naming_rows
from .._core.regressor import StateRegressor
from .._core.results import Forecast
from .._core.stream import OnlineFilter
from .._runtime.user_warnings import warn
from .._runtime.zero_probability import require_possible
from .._sequences.gaps import interpolate
from .._sequences.packed import Packed
from .._sequences.schema import Schema
from .._sequences.source import select_columns
from .._sequences.table import Table
from .._stats.scaling import Scaling
from .._typing import Booleans, Floats, Integers
from ._basis import standard_basis
from ._constructors import KnownModels
from ._forward import Output
from ._inference import (
    Engine,
    draw_paths,
    make_output,
    run_filter,
    run_smoother,
    simulate,
    step_cost,
)
from ._online import OnlineKalmanFilter
from ._parameters import STRUCTURES, Parameters
from ._plan import Plan, make_plan
from ._start import prepare
from ._system import Steps, make_steps, persistence, with_hidden


class PairwiseKalman(KnownModels, StateRegressor):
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
    id_column, time_column, time_step
        As for `AnalogHMMImputer`.
    random_state : int, numpy random generator or None, default=None

    Attributes
    ----------
    params_ : dict
        Every parameter, as ``init`` takes them.
    transition_, control_, offset_, noise_cov_, initial_mean_, initial_cov_ : ndarray
        The same model on the pair (hidden, observed), as `from_params` takes it.
    n_components_, n_parameters_ : int
    structure_ : str
    converged_ : bool
    n_iter_ : int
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

    def _use_given_parameters(self) -> Self:
        self._check_parameters()
        given, n_controls = self._given(), len(self._control_labels())
        name = "observation_cov" if "observation_cov" in given else "noise_cov"
        n_observed = np.atleast_2d(given[name]).shape[-1]
        n_observed -= (self.n_components or 0) * (name == "noise_cov")
        plan = make_plan(
            given,
            "all",
            self.structure,
            self.n_components,
            self.n_lags,
            (0, n_observed, n_controls),
        )
        self._expect_columns(n_observed + n_controls)
        # Until a table says otherwise, named controls follow the observations.
        labels = self._control_labels()
        named = not all(isinstance(label, Integral) for label in labels)
        self._controls = np.arange(n_controls) + n_observed if named else np.array(labels, np.int64)
        self._set_parameters(plan.parameters(), plan)
        return self

    def _check_parameters(self) -> None:
        self._causal()
        self._check_em()
        check_integer("n_components", self.n_components, 1, None)
        check_choice("structure", self.structure, *STRUCTURES)
        check_integer("n_lags", self.n_lags, 1)
        check_positive("alpha", self.alpha, or_zero=True)

    def _control_labels(self) -> list[Any]:
        labels = self.control_columns
        return [] if labels is None else [labels] if np.ndim(labels) == 0 else list(labels)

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
            self._controls = self._schema.places(self._control_labels(), "control_columns")
            self._warn_of_missing_controls(table.packed)
            states, (observed, controls) = self._learn_states(y, table), self._split(table.packed)
            sizes = states.shape[1], observed.values.shape[1], controls.shape[1]
            plan = make_plan(
                self._given(), self.fixed, self.structure, self.n_components, self.n_lags, sizes
            )
            if plan.learns:
                self._check_learnable(table, states, self._observations())
            plan = plan.ignoring(np.asarray(~observed.observed.any(axis=0)))
            pairs = with_hidden(observed, plan.form.n_hidden)
            pairs[:, : states.shape[1]] = states
            self._set_parameters(self._learn(plan, table, pairs, controls, previous), plan)
        return self

    def _learn(
        self, plan: Plan, table: Table, pairs: Floats, controls: Floats, previous: Parameters | None
    ) -> Parameters:
        if not plan.learns:
            return plan.parameters()
        both = table.packed.with_values(np.hstack([pairs, controls])).canonical()
        n_pair = plan.form.n_pair
        origin: Floats = np.zeros(both.values.shape[1])
        own = not self.init and self.fixed is None  # nothing ties the model to the caller's origin
        if own:
            origin = Scaling.learn(both.values).center
            if self._n_labelled is None and self.n_components is None:
                origin[: plan.form.n_hidden] = origin[plan.form.n_hidden : n_pair]
        pairs, controls = np.hsplit(both.values - origin, [n_pair])
        learning, starts = prepare(
            plan, both.with_values(pairs), controls, self.alpha, self.n_init, self._generator()
        )
        if previous is not None and previous.form == plan.form:
            warm = (previous.shifted(*np.split(-origin, [n_pair])) if own else previous).values
            starts = [replace(previous, values=warm_values(warm, starts[0].values, plan.free))]
        parameters = self._run_em(learning, starts)
        if own and self._n_labelled is None and self.n_components is not None:
            parameters = standard_basis(parameters, learning)
        return parameters.shifted(*np.split(origin, [n_pair])) if own else parameters

    def _set_parameters(self, parameters: Parameters, plan: Plan) -> None:
        self._parameters, self._system = parameters, parameters.system()
        self.params_ = {
            name: value.copy() for name, value in parameters.values.items() if value.size
        }
        self.n_components_, self.structure_ = plan.form.n_hidden, plan.structure
        self.n_parameters_ = plan.n_parameters
        system, n_pair = self._system, plan.form.n_pair
        noise_cov = system.noise_root.transpose(0, 2, 1) @ system.noise_root
        stacks = (
            system.transition.transpose(0, 2, 1),
            system.control.transpose(0, 2, 1),
            system.offset,
            noise_cov,
        )
        self.transition_, self.control_, self.offset_, self.noise_cov_ = (
            (stack[0] if len(stack) == 1 else stack).copy() for stack in stacks
        )
        self._set_max_gap(persistence(system))
        self.initial_mean_ = system.initial_mean[:n_pair].copy()
        self.initial_cov_ = (system.initial_root.T @ system.initial_root)[:n_pair, :n_pair]

    def _read_table(self, X: Any, sequence_ids: Any, borrow: bool = True) -> Table:
        table = super()._read_table(X, sequence_ids, borrow)
        if not self._knows_columns and len(self._controls) and table.layout.source.is_frame:
            places = self._schema_for(table.layout.source).places(
                self._control_labels(), "control_columns"
            )
            order = np.empty(self.n_features_in_, np.int64)
            order[self._controls] = places
            order[self._observations()] = np.delete(np.arange(len(order)), places)
            table = replace(table, packed=table.packed.with_values(table.packed.values[:, order]))
        self._warn_of_missing_controls(table.packed)
        return table

    def _warn_of_missing_controls(self, packed: Packed) -> None:
        gaps = [np.isnan(packed.values[:, column]) for column in self._controls]
        if count := np.count_nonzero(np.any(gaps, axis=0)):
            warn(
                f"control_columns are missing at {count} steps, where they keep their last value, "
                "or 0. Fill them to choose otherwise."
            )

    def _stream_schema(self) -> Schema:
        schema = super()._stream_schema()
        named = [label for label in self._control_labels() if not isinstance(label, Integral)]
        return replace(schema, roles=(*schema.roles[:2], named)) if schema.roles else schema

    def _observations(self) -> Integers:
        return np.delete(np.arange(len(self._schema.features)), self._controls)

    def _counted(self, rows: Floats) -> Booleans:
        return super()._counted(rows[:, self._observations()] if len(self._controls) else rows)

    def _split(self, packed: Packed, held: Floats | None = None) -> tuple[Packed, Floats]:
        """The observations, and the controls with their gaps filled; ``held`` came before."""
        controls = packed.with_values(packed.values[:, self._controls])
        if not len(self._controls):
            return packed, controls.values
        if held is not None:
            np.copyto(controls.values[0], held, where=np.isnan(controls.values[0]))
        observed = packed.with_values(packed.values[:, self._observations()])
        return observed, interpolate(controls, causal=True)

    def _steps(self, packed: Packed) -> Steps:
        return self._make_steps(*self._split(packed), packed.age)

    def _make_steps(self, observed: Packed, controls: Floats, age: Integers) -> Steps:
        return make_steps(self._system, with_hidden(observed, self.n_components_), controls, age)

    def _step_cost(self) -> float:
        return step_cost(len(self._system.initial_mean))

    def _run(self, packed: Packed, causal: bool, **wanted: Any) -> Output:
        run = run_filter if causal else run_smoother
        output = run(self._system, self._steps(packed), make_output(len(packed), **wanted))
        require_possible(output.log_density)
        return output

    def _denoised(self) -> Integers | None:
        shown = self.params_.get("observation", np.empty(0))
        direct = self._n_labelled is None and np.array_equal(shown, np.eye(self.n_components_))
        return self._observations() if direct else None

    def _n_states(self) -> int:
        return self.n_components_

    def _moments(self, packed: Packed, causal: bool, full: bool) -> Moments:
        spread = "covariance" if full else "variance"
        output = self._run(packed, causal, width=self.n_components_, spread=spread)
        shape = (len(packed), *[self.n_components_] * (1 + full))
        return Moments(output.mean, output.covariance.reshape(shape), output.log_density)

    def _point_estimate(self, packed: Packed, causal: bool) -> Floats:
        return self._run(packed, causal, width=self.n_components_).mean

    def _log_densities(self, packed: Packed) -> Iterator[tuple[slice, Floats]]:
        engine = Engine(self._system, min(len(packed), WINDOW), smoothing=False)
        before, held = engine.opening, None
        for span in self._windows(packed, len(self.initial_mean_)):
            age, output = packed.age_within(span), make_output(span.stop - span.start)
            observed, controls = self._split(packed.part(span), held if age[0] else None)
            held = controls[-1]
            before = engine.filter(self._make_steps(observed, controls, age), output, before)
            yield span, output.log_density

    def _innovations(self, packed: Packed) -> Floats:
        return self._run(packed, True, n_innovations=len(self._observations())).innovations

    def _forecast_moments(self, packed: Packed) -> tuple[Floats, Floats, Floats, Floats]:
        m = self.n_components_
        mean, spread, _, _ = self._run(
            packed, True, width=len(self.initial_mean_), spread="variance"
        )
        return mean[:, :m], spread[:, 0, :m], mean[:, m:], spread[:, 0, m:]

    def _draw(self, packed: Packed, n_draws: int, rng: np.random.Generator) -> Floats:
        draws, log_density = draw_paths(self._system, self._steps(packed), n_draws, rng)
        require_possible(log_density)
        return draws

    def _online_filter(self) -> OnlineFilter:
        return OnlineKalmanFilter(self._system, self._observations(), self._controls)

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
        extended.values[future[..., None], self._controls] = self._check_controls(
            controls, *future.shape
        )
        return self._forecast(table, extended, future)

    def sample(
        self, n_steps: int, *, random_state: Any = None, controls: Any = None
    ) -> tuple[Any, Any]:
        """Simulate the observations ``X`` and the states ``y`` of one sequence.

        A model with ``control_columns`` needs ``controls`` of shape (n_steps, n_controls), which
        come back in their columns of ``X``.
        """
        self._check_sample(n_steps)
        known = self._check_controls(controls, 1, n_steps)[0]
        return self._simulate(n_steps, self._generator(random_state), known)

    def _simulate(
        self, n_steps: int, rng: np.random.Generator, controls: Floats | None = None
    ) -> tuple[Floats, Floats]:
        X = np.full((n_steps, len(self._schema.features)), np.nan)
        X[:, self._controls] = 0.0 if controls is None else controls
        pairs = simulate(self._system, self._steps(Packed.single(X)).drift, n_steps, rng)
        X[:, self._observations()] = pairs[:, self.n_components_ :]
        return X, pairs[:, : self.n_components_]

    def _check_controls(self, controls: Any, n_sequences: int, n_steps: int) -> Floats:
        shape = (n_sequences, n_steps, len(self._controls))
        controls = select_columns(controls, self._control_labels())
        values = np.empty((n_steps, 0)) if controls is None else as_finite("controls", controls)
        values = values[:, None] if values.ndim == 1 else values
        if values.shape not in (shape, shape[1:]):
            raise ValueError(
                f"The model has {shape[2]} control_columns, so controls must have shape "
                f"{shape[1:]}, a row for each of the steps to come."
            )
        return np.broadcast_to(values, shape)
