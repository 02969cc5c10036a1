"""JumpFilter, the estimator for Markov and semi-Markov switching models."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from .._core.checks import as_finite, check_flag, check_integer, check_positive
from .._core.continuous import Moments
from .._core.covariates import CENTER, CovariateEstimator, as_labels, extended_by
from .._core.fixed_parameters import warm_values
from .._core.limits import MAX_LAG, MAX_REGIMES, MAX_STATE_SIZE, check_size
from .._core.partitions import fit_on_partitions, lazy_on_partitions
from .._core.regressor import StateRegressor
from .._core.results import Forecast
from .._core.stream import OnlineFilter
from .._core.summary import SummaryTable, transition_tables
from .._runtime.memory import check_memory
from .._sequences.packed import Packed, ranges
from .._sequences.partitioned import PartitionFormat
from .._sequences.table import Table
from .._stats.gaussian_regressions import RegressionRows
from .._stats.scaling import Scaling
from .._typing import AnyArray, Booleans, Floats, Integers
from ..chain._mixing import persistence
from ._dimensions import PARAMETER_NAMES, Dimensions, ParameterDict
from ._em import SwitchingEM
from ._fit import SwitchingFit
from ._forecast import forecast_sequences
from ._given import fix_empty_columns, free_entries, given_n_hidden, model_from_given, n_columns
from ._lag_model import initial_window
from ._online import OnlineJumpFilter
from ._parameters import SwitchingParameters
from ._regimes import RegimePosterior, as_trellis, filter_regimes, smooth_regimes
from ._sampling import sample_posterior, simulate
from ._states import state_moments
from ._statistics import Shard
from ._summary import regime_tables
from ._training_rows import RowMaker, TrainingData
from ._viterbi import viterbi


class JumpFilter(CovariateEstimator, StateRegressor):
    """An exact filter, in linear time, for a state whose dynamics switch between regimes.

    The regimes r and the observations y are Markov by themselves, and the state x follows them::

        y[t] = observation_offset + observation_feedback @ (y[t-1], ...) + noise
        x[t] = state_offset + state_transition @ x[t-1] + state_observation @ (y[t], ...) + noise

    Every coefficient, and the noises' ``observation_cov`` and ``state_cov``, depend on the regime.

    Parameters
    ----------
    n_regimes : int, default=2
        With ``regimes`` at `fit`, the regimes are its labels instead.
    n_lags : int, default=0
        How many earlier observations feed the next.
    max_sojourn : int, optional
        Learn how long each regime lasts, up to this many steps, after which it may follow itself.
        None makes the regimes a Markov chain.
    observation_terms : int, default=2
        How many observations, from y[t] back, enter the state's equation. 0 is the paper's model.
    pair_dependent : bool, default=False
        Whether the coefficients depend on the previous regime as well.
    control_columns : list of labels, optional
        Columns of ``X`` on which each regime has its own regression; see ``slopes_``.
    transition_columns : list of labels, optional
        Columns of ``X`` that set the odds of the transition into their row, by a multinomial
        logit. A missing covariate of either kind keeps its last value, or has its mean until there
        is one.
    robust : bool, default=False
        Whether the observations' noise is Student's t, with ``observation_cov`` as its scale
        matrix, and learnt ``degrees_of_freedom``.
    pseudocount : float, default=0.1
        Added to the count of each start and transition. The lengths of a sojourn share three.
    inference : {"filter", "smooth"}, default="filter"
        Whether `predict`, `transform` and the regimes' predictions use only the rows so far, or
        the whole sequence.
    init : dict, optional
        Starting values, by the names in ``params_``. A zero probability stays zero.
    fixed : "all", list of names or dict of boolean masks, optional
        What keeps its value in ``init``, or zero for a coefficient that has none there.
    max_iter : int, default=200
        The largest number of EM iterations.
    tol : float, default=1e-5
        EM stops once two iterations in a row gain less than this for each observed step.
    n_init : "auto" or int, default="auto"
        How many starts to try. "auto" is 9, or 1 with ``y`` or given equations.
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
        Seeds the starts of EM, `sample` and `sample_posterior`.

    Attributes
    ----------
    regimes_ : ndarray of shape (n_regimes,)
        The sorted labels of ``regimes``. Without them 0, 1, ... by rising mean of the first state,
        or else of the first observed column; in the order of an ``init`` that tells them apart.
    transition_ : ndarray of shape (n_regimes, n_regimes)
        The distribution of the next regime when a sojourn ends, with any
        ``transition_columns`` at their centre.
    slopes_ : dict
        By the name of each of ``control_columns``, its slopes: (n_regimes, n_observed).
    sojourn_ : ndarray of shape (n_regimes, max_sojourn)
        The distribution of a sojourn's length, from 1 step up.
    params_ : dict
        Every parameter, as `from_params` and ``init`` take them.
    n_parameters_ : int
        How many free parameters EM learnt.
    converged_ : bool
        Whether EM met ``tol`` within ``max_iter`` iterations.
    n_iter_ : int
        How many iterations the best start took.
    history_ : ndarray of shape (n_iter_ + 1,)
        The penalised log-likelihood per observed step, from the start on.

    Examples
    --------
    >>> import numpy as np
    >>> from skstate import JumpFilter
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(600, 1)) + np.repeat([0, 6, 0], 200)[:, None]
    >>> JumpFilter(random_state=0).fit(X).predict_regime(X)[[100, 300, 500]]
    array([0, 1, 0])
    """

    __metadata_request__fit: ClassVar = {"sequence_ids": True, "regimes": True}

    def __init__(
        self,
        n_regimes: int = 2,
        *,
        n_lags: int = 0,
        max_sojourn: int | None = None,
        observation_terms: int = 2,
        pair_dependent: bool = False,
        control_columns: Any = None,
        transition_columns: Any = None,
        robust: bool = False,
        pseudocount: float = 0.1,
        inference: str = "filter",
        init: dict[str, Any] | None = None,
        fixed: Any = None,
        max_iter: int = 200,
        tol: float = 1e-5,
        n_init: int | str = "auto",
        warm_start: bool = False,
        n_jobs: int | None = None,
        verbose: bool | int = False,
        missing_values: Any = np.nan,
        id_column: Any = None,
        time_column: Any = None,
        time_step: Any = "auto",
        random_state: Any = None,
    ) -> None:
        self.n_regimes = n_regimes
        self.n_lags = n_lags
        self.max_sojourn = max_sojourn
        self.observation_terms = observation_terms
        self.pair_dependent = pair_dependent
        self.control_columns = control_columns
        self.transition_columns = transition_columns
        self.robust = robust
        self.pseudocount = pseudocount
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

    @classmethod
    def from_params(
        cls,
        *,
        start: Any,
        transition: Any,
        observation_offset: Any,
        observation_cov: Any,
        **params: Any,
    ) -> Self:
        """A model that is ready without `fit`.

        Further parameters are ``sojourn``, ``observation_feedback``, and for a state
        ``state_transition``, ``state_cov``, ``initial_mean`` and ``initial_cov``, with optional
        ``state_offset``, ``state_observation`` and ``initial_observation``. Covariates take
        ``observation_control``, ``state_control`` and ``transition_weights``, and Student's t noise
        ``degrees_of_freedom``. Each has a leading axis of regimes, or two with
        ``pair_dependent=True``, or none if all share it. Other keywords go to the constructor, and
        ``fixed`` defaults to "all".
        """
        init = {
            "start": start,
            "transition": transition,
            "observation_offset": observation_offset,
            "observation_cov": observation_cov,
        }
        init |= {name: params.pop(name) for name in (*PARAMETER_NAMES, CENTER) if name in params}
        init = {name: as_finite(name, value) for name, value in init.items() if value is not None}
        n_observed = n_columns(init["observation_cov"])

        def n_rows_weighted_by(name: str) -> int:
            return max(n_columns(init[name]) // n_observed, 1) if name in init else 0

        implied = {
            "n_regimes": init["start"].size,
            "fixed": "all",
            "robust": "degrees_of_freedom" in init,
            "n_lags": n_rows_weighted_by("observation_feedback"),
            "observation_terms": n_rows_weighted_by("state_observation"),
            "max_sojourn": init["sojourn"].shape[-1] if "sojourn" in init else None,
        }
        return cls(init=init, **implied | params)._use_given_parameters()

    def _use_given_parameters(self) -> Self:
        """Take the parameters in ``init`` as they are, so that no fit is needed."""
        self._check_parameters()
        given = self._given_parameters()
        has_state = any(name.startswith(("state", "initial")) for name in given)
        if has_state and "state_cov" not in given:
            raise ValueError("A model with a state needs state_cov. Add it.")
        n_observed = n_columns(given["observation_cov"])
        dimensions = self._make_dimensions(self.n_regimes, n_observed, given_n_hidden(given))
        self._expect_columns(n_observed)
        self._take_center(given)
        given = dimensions.check(given)
        free_entries(dimensions, given, "all")  # raises if a parameter without a default is absent
        self.regimes_ = np.arange(self.n_regimes)
        self.n_parameters_ = 0
        self._set_model(model_from_given(dimensions, given, self._covariate_center))
        return self

    def _covariate_groups(self) -> dict[str, list[Any]]:
        return {"control_columns": as_labels(self.control_columns)} | super()._covariate_groups()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self.__sklearn_is_fitted__():  # it is younger than some saved models
            self.__dict__.setdefault("slopes_", {})

    def _check_parameters(self) -> None:
        """Validate the constructor's arguments, as far as is possible without data."""
        self._causal()
        self._check_em("auto")
        check_integer("n_regimes", self.n_regimes, 1)
        check_size("n_regimes", self.n_regimes, MAX_REGIMES, "Lower it.")
        check_integer("n_lags", self.n_lags, 0)
        check_integer("max_sojourn", self.max_sojourn, 1, None)
        check_integer("observation_terms", self.observation_terms, 0)
        check_flag("robust", self.robust)
        check_positive("pseudocount", self.pseudocount, or_zero=True)

    def _make_dimensions(self, n_regimes: int, n_observed: int, n_hidden: int) -> Dimensions:
        """The model's sizes, checked against the limits."""
        dimensions = Dimensions(
            n_regimes=n_regimes,
            n_observed=n_observed,
            n_hidden=n_hidden,
            n_lags=self.n_lags,
            observation_terms=self.observation_terms if n_hidden else 0,
            max_sojourn=self.max_sojourn or 1,
            pair_dependent=bool(self.pair_dependent),
            n_controls=self._n_controls,
            n_transition_columns=len(as_labels(self.transition_columns)),
            robust=bool(self.robust),
        )
        check_size("The number of labels in regimes", n_regimes, MAX_REGIMES, "Bin them.")
        check_size("max_sojourn", dimensions.max_sojourn, MAX_LAG, "Lower it.")
        check_size(
            "The size of the state with the rows that feed it",
            n_hidden + dimensions.context_size - 1,
            MAX_STATE_SIZE,
            "Lower n_lags or observation_terms.",
        )
        return dimensions

    @fit_on_partitions
    def fit(self, X: Any, y: Any = None, regimes: Any = None, *, sequence_ids: Any = None) -> Self:
        """Learn the model by EM.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            What was observed, with any gaps.
        y : array-like of shape (n_rows,) or (n_rows, n_states), optional
            The state, with any gaps. Without it, the regime's expected observation is the state.
        regimes : array-like of shape (n_rows,), optional
            The regime's label, or NaN or None where it is unknown.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        """
        self._check_parameters()
        previous = self._warm_model(labelled=regimes is not None)
        with self._fitting():
            table = self._learn_table(X, sequence_ids)
            packed = table.packed
            given = self._given_parameters()
            states = self._learn_states(y, table)
            self._labelled = regimes is not None
            if regimes is None:
                self.regimes_ = np.arange(self.n_regimes)
                labels = np.full(len(packed), np.nan)
            else:
                self.regimes_, labels = self._read_classes(regimes, table, "regimes")
            n_hidden = states.shape[1] or given_n_hidden(given)
            dimensions = self._make_dimensions(len(self.regimes_), table.rows.shape[1], n_hidden)
            self._check_memory(dimensions, len(packed))
            old_center = previous and previous.covariate_center[previous.dimensions.n_controls :]
            transition_center = self._take_center(given, old_center)
            center = np.r_[self._covariate_center[: dimensions.n_controls], transition_center]
            given = dimensions.check(given)
            free = free_entries(dimensions, given, self._fixed_but_center())
            if not any(mask.any() for mask in free.values()):
                self._set_model(model_from_given(dimensions, given, center))
                return self

            if n_hidden > states.shape[1]:
                raise ValueError("A model with a state learns from y. Pass it, or set fixed='all'.")
            self._check_learnable(table, states, np.arange(dimensions.n_observed))
            free = fix_empty_columns(free, np.asarray(~packed.observed.any(axis=0)))
            if previous is not None and previous.dimensions == dimensions:
                given = warm_values(previous.values, given, free)
            origin = np.r_[np.zeros(dimensions.n_controls), transition_center]
            if packed.covariates is not None:
                packed = replace(packed, covariates=packed.covariates - origin)
            runs = packed.canonical_runs()
            steps = ranges(*runs)
            data = TrainingData(packed.pieces(*runs), states[steps], labels[steps])
            model = self._learn(dimensions, data, given, free, origin)
            self._set_model(replace(model, covariate_center=center))
        return self

    def _symbol_columns(self, form: PartitionFormat) -> list[int]:
        return list(form.places("regimes"))

    def _learn(
        self,
        dimensions: Dimensions,
        data: TrainingData,
        given: ParameterDict,
        free: dict[str, Booleans],
        origin: Floats,
    ) -> SwitchingParameters:
        """Run a `SwitchingFit`, and record its report in the public attributes.

        ``origin`` has been taken from the covariates of ``data``.
        """

        def run_em(
            problem: SwitchingEM, starts: list[ParameterDict]
        ) -> tuple[ParameterDict, float]:
            make_shard = partial(_training_shard, row_maker=problem.row_maker, origin=origin)
            values = self._run_em(*self._on_all_partitions(problem, starts, make_shard))
            if self._sampled is not None:  # the caller compares objectives on the sample
                return values, problem.e_step(values)[0]
            return values, self.history_[-1]

        fit = SwitchingFit(dimensions, data, given, free, self.n_init, self.pseudocount, self.tol)
        values, self.n_parameters_ = fit.run(run_em, self._generator(), self.regimes_)
        observation_center = Scaling.learn(data.observed.values).center
        state_center = Scaling.learn(data.states).center
        return SwitchingParameters(dimensions, values, observation_center, state_center)

    @staticmethod
    def _check_memory(
        dimensions: Dimensions, n_steps: int, cure: str = "n_regimes or max_sojourn"
    ) -> None:
        """Refuse a pass over the regimes whose arrays would not fit."""
        n_regimes = dimensions.n_regimes
        max_sojourn = dimensions.max_sojourn
        check_memory(
            8.0 * n_steps * (n_regimes * max_sojourn + 5 * dimensions.n_branches),
            f"{n_regimes:,} regimes of up to {max_sojourn:,} steps, on {n_steps:,} rows",
            f"Lower {cure}.",
        )

    def _set_model(self, model: SwitchingParameters) -> None:
        """Adopt the parameters, and bridge holes for as long as their slowest part remembers."""
        self._model = model
        self.params_ = {name: value.copy() for name, value in model.values.items() if value.size}
        if model.dimensions.n_transition_columns:
            self.params_[CENTER] = model.covariate_center[model.dimensions.n_controls :].copy()
        slopes = np.moveaxis(self.params_.get("observation_control", np.empty(0)), -1, 0)
        self.slopes_ = dict(zip(as_labels(self.control_columns), slopes, strict=True))
        self.transition_ = self.params_["transition"]
        self.sojourn_ = self.params_["sojourn"]
        regime_rate = persistence(self.transition_) ** (1 / model.dimensions.max_sojourn)
        state_rate = np.abs(np.linalg.eigvals(model.values["state_transition"])).max(initial=0)
        lag_rate = np.abs(np.linalg.eigvals(model.lag_model.transition)).max()
        self._set_max_gap(max(regime_rate, state_rate, lag_rate))

    def _denoised_features(self) -> Integers | None:
        """The observed columns that stand for the state, if there is no other."""
        dimensions = self._model.dimensions
        return None if dimensions.n_hidden else np.arange(dimensions.n_observed)

    def _class_labels(self) -> list[Any]:
        return self.regimes_.tolist()

    def _summary_tables(self) -> dict[str, SummaryTable]:
        regimes = self._class_labels()
        hidden = self.get_feature_names_out().tolist()
        controls = as_labels(self.control_columns)
        tables = regime_tables(self._model, regimes, self._schema.feature_names, hidden, controls)
        return tables | transition_tables(self.params_, regimes, as_labels(self.transition_columns))

    def _n_states(self) -> int:
        return self._model.dimensions.n_hidden or self._model.dimensions.n_observed

    def _step_cost(self) -> float:
        return self._model.dimensions.step_cost

    def _infer_regimes(
        self, packed: Packed, causal: bool
    ) -> tuple[RegressionRows, RegimePosterior]:
        """The steps' contexts, and the regimes: filtered if ``causal``, or else smoothed."""
        model = self._model
        self._check_memory(model.dimensions, len(packed))
        age = packed.age
        contexts, log_likelihoods = model.evaluate(packed)
        chain = model.chain_at(packed.covariates)
        posterior = filter_regimes(chain, log_likelihoods, age)
        if not causal:
            smooth_regimes(chain, posterior, age)
        return contexts, posterior

    def _moments(self, packed: Packed, causal: bool, full: bool) -> Moments:
        """The regimes in one pass, and then the state a chunk at a time, to bound the memory."""
        model = self._model
        age = packed.age
        contexts, posterior = self._infer_regimes(packed, causal)
        n_hidden = self._n_states()
        mean = np.empty((len(age), n_hidden))
        covariance = np.empty((*mean.shape, n_hidden) if full else mean.shape)
        equation = model.state_equation()
        moments = None
        for span in self._windows(packed, model.dimensions.n_branches * n_hidden):
            mean[span], covariance[span], moments = state_moments(
                model.chain_at(packed.part(span).covariates),
                equation,
                model.state_inputs(equation, contexts.part(span), age[span]),
                posterior.likelihoods[span],
                posterior.probabilities[span],
                age[span],
                full=full,
                moments=moments,
            )
            mean[span] += model.state_origin
        return Moments(mean, covariance, posterior.log_density, posterior.probabilities.sum(axis=2))

    def _log_densities(self, packed: Packed) -> Iterator[tuple[slice, Floats]]:
        """A chunk at a time, carrying only the lags' window and the regimes' probabilities."""
        model = self._model
        window = initial_window(model.lag_model)
        previous = None
        window_size = len(model.lag_model.initial_mean)
        numbers_per_step = model.chain.sojourn.size + model.dimensions.n_branches + window_size
        for span in self._windows(packed, numbers_per_step):
            age = packed.age_within(span)
            part = packed.part(span)
            _, log_likelihoods = model.evaluate(part, age, window)
            posterior = filter_regimes(
                model.chain_at(part.covariates), log_likelihoods, age, previous
            )
            previous = posterior.probabilities[-1]
            yield span, posterior.log_density

    def forecast(
        self, X: Any, n_steps: int, *, sequence_ids: Any = None, controls: Any = None
    ) -> Forecast:
        """The states, observations and regimes of the ``n_steps`` after each sequence.

        A model with ``control_columns`` or ``transition_columns`` needs their future values, in
        ``controls``: a frame, or an array of shape ([n_sequences,] n_steps, n_columns) that has
        each of those columns once, in that order.
        """
        check_integer("n_steps", n_steps, 1)
        table = self._read_table(X, sequence_ids)
        layout = table.layout
        n_held = len(table.packed) + n_steps * len(layout.last)
        self._check_memory(self._model.dimensions, 2 * n_held, "n_steps")
        covariates = self._future_covariates(controls, len(layout.last), n_steps)
        extended, future = extended_by(table.packed, layout.last, covariates)
        moments, predictive = forecast_sequences(self._model, extended, future)
        fields = {name: layout.per_sequence(each) for name, each in moments._asdict().items()}
        forecast = Forecast(**fields, sequence_ids=layout.labels())
        return self._label_forecast(forecast, table, predictive)

    def _draw(self, packed: Packed, n_draws: int, rng: np.random.Generator) -> Floats:
        """States from the posterior, by forward filtering and backward sampling."""
        contexts, filtered = self._infer_regimes(packed, causal=True)
        chain = self._model.chain_at(packed.covariates)
        return sample_posterior(self._model, chain, contexts, filtered, packed.age, n_draws, rng)

    def _simulate(self, n_steps: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The observations and the states of one sequence without covariates."""
        return simulate(self._model, np.empty((n_steps, 0)), rng)[:2]

    def sample(
        self,
        n_steps: int,
        *,
        random_state: Any = None,
        return_regimes: bool = False,
        controls: Any = None,
    ) -> Any:
        """Simulate ``X`` and the states ``y`` of one sequence, and if asked its regimes.

        Any covariates come from ``controls``, as in `forecast`, and are columns of ``X``.
        """
        self._check_sample(n_steps)
        covariates = self._future_covariates(controls, 1, n_steps)[0]
        X, y, path = simulate(self._model, covariates, self._generator(random_state))
        X = self._with_covariate_columns(X, covariates)
        return (X, y, self.regimes_[path]) if return_regimes else (X, y)

    def _online_filter(self) -> OnlineFilter:
        return OnlineJumpFilter(self._model, self._row_splitter())

    def _proba_template(self) -> tuple[AnyArray, Any]:
        return np.empty((0, len(self.regimes_))), self.regimes_

    def _label_template(self) -> tuple[AnyArray, Any]:
        return self.regimes_[:0], "regime"

    @lazy_on_partitions(_proba_template)
    def predict_regime_proba(self, X: Any, *, sequence_ids: Any = None) -> Any:
        """The probability of each of ``regimes_`` at each row, as ``inference`` says."""
        table = self._read_table(X, sequence_ids)
        return table.layout.restore(self._in_shards(self._regime_proba, table.packed))

    @lazy_on_partitions(_label_template)
    def predict_regime(self, X: Any, *, sequence_ids: Any = None) -> Any:
        """The likeliest regime of each row on its own, in the caller's labels."""
        table = self._read_table(X, sequence_ids)
        probabilities = self._in_shards(self._regime_proba, table.packed)
        return table.layout.restore_labels(probabilities.argmax(axis=1), self.regimes_)

    def _regime_proba(self, packed: Packed) -> Floats:
        """Of shape (n_steps, n_regimes), by the faster recursions of `chain` where they apply."""
        model = self._model
        if not model.dimensions.is_hmm:
            _, posterior = self._infer_regimes(packed, self._causal())
            return posterior.probabilities.sum(axis=2)
        _, log_likelihoods = model.evaluate(packed)
        trellis = as_trellis(model.chain, log_likelihoods, packed.bounds)
        return trellis.run("filter" if self._causal() else "smooth").probabilities

    def decode(self, X: Any, *, sequence_ids: Any = None) -> Any:
        """The regimes of the likeliest whole path of regimes and sojourns, by Viterbi."""
        table = self._read_table(X, sequence_ids)
        path = self._in_shards(self._viterbi, table.packed)
        return table.layout.restore_labels(path, self.regimes_)

    def _viterbi(self, packed: Packed) -> Integers:
        """The regimes' numbers along the likeliest path of one shard."""
        model = self._model
        self._check_memory(model.dimensions, len(packed))
        _, log_likelihoods = model.evaluate(packed)
        return viterbi(model.chain_at(packed.covariates), log_likelihoods, packed.age)


def _training_shard(
    estimator: JumpFilter,
    table: Table,
    *,
    row_maker: RowMaker,
    origin: Floats,
    y: Any = None,
    regimes: Any = None,
) -> tuple[Shard, int]:
    """A partition of a Dask frame, for EM."""
    packed = table.packed
    if packed.covariates is not None:
        packed = replace(packed, covariates=packed.covariates - origin)
    states = np.empty((len(packed), 0)) if y is None else estimator._read_states(y, table).values
    labels = np.full(len(packed), np.nan)
    if regimes is not None:
        labels = estimator._read_classes(regimes, table, "regimes", estimator.regimes_)[1]
    data = TrainingData(packed, states, labels)
    return row_maker.shard(data, row_maker.rows(data)), int(packed.observed.any(axis=1).sum())
