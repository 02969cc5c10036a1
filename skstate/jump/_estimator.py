"""JumpFilter, the estimator for Markov and semi-Markov switching models."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import numpy as np

from .._core.checks import as_finite, check_integer
from .._core.continuous import Moments
from .._core.covariates import CENTER, as_labels, extended_by
from .._core.partitions import fit_on_partitions, lazy_on_partitions
from .._core.results import Forecast
from .._core.stream import OnlineFilter
from .._core.summary import SummaryTable, transition_tables
from .._sequences.packed import Packed
from .._stats.gaussian_regressions import RegressionRows
from .._typing import AnyArray, Floats, Integers
from ._dimensions import PARAMETER_NAMES
from ._forecast import forecast_sequences
from ._given import n_columns
from ._lag_model import initial_window
from ._lost_regimes import warn_of_lost_regimes
from ._online import OnlineJumpFilter
from ._regimes import RegimePosterior, as_trellis, filter_regimes, smooth_regimes
from ._sampling import sample_posterior, simulate
from ._states import state_moments
from ._summary import regime_tables
from ._training import TrainingMixin
from ._viterbi import viterbi


class JumpFilter(TrainingMixin):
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

        Parameters
        ----------
        start : array of shape (n_regimes,)
            The distribution of the first regime.
        transition : array of shape (n_regimes, n_regimes)
            Entry (i, j) is the probability that j follows a sojourn in i.
        observation_offset : array of shape (n_regimes, n_observed)
            The constant of each regime's observations.
        observation_cov : array of shape (n_regimes, n_observed, n_observed)
            The covariance of their noise.
        **params
            The further parameters above, and arguments of the constructor.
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

    @fit_on_partitions
    def fit(self, X: Any, y: Any = None, regimes: Any = None, *, sequence_ids: Any = None) -> Self:
        """Learn the model by EM.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables, 3-D array or Dask frame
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
            self._train(self._learn_table(X, sequence_ids), y, regimes, previous)
        return self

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
        warn_of_lost_regimes(chain, log_likelihoods, posterior, age)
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

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            What was observed, with any gaps.
        n_steps : int
            How many steps.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        controls : table of shape ([n_sequences,] n_steps, n_controls), optional
            The future values of the model's known columns.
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

        Parameters
        ----------
        n_steps : int
            How many steps.
        random_state : int or numpy random generator, optional
            By default, the estimator's own.
        return_regimes : bool, default=False
            Whether the regime of each row is returned too.
        controls : table of shape (n_steps, n_controls), optional
            The values of the model's known columns at those steps.
        """
        self._check_sample(n_steps)
        covariates = self._future_covariates(controls, 1, n_steps)[0]
        X, y, path = simulate(self._model, covariates, self._generator(random_state))
        X = self._with_covariate_columns(X, covariates)
        return (X, y, self.regimes_[path]) if return_regimes else (X, y)

    def _online_filter(self) -> OnlineFilter:
        return OnlineJumpFilter(self._model, self._row_splitter())

    def _proba_template(self) -> Floats:
        return np.empty((0, len(self.regimes_)))

    def _label_template(self) -> AnyArray:
        return self.regimes_[:0]

    @lazy_on_partitions(_proba_template)
    def predict_regime_proba(self, X: Any, *, sequence_ids: Any = None) -> Any:
        """The probability of each of ``regimes_`` at each row, as ``inference`` says.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables, 3-D array or Dask frame
            What was observed, with any gaps.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        """
        table = self._read_table(X, sequence_ids)
        return table.layout.restore(self._in_shards(self._regime_proba, table.packed))

    @lazy_on_partitions(_label_template)
    def predict_regime(self, X: Any, *, sequence_ids: Any = None) -> Any:
        """The likeliest regime of each row on its own, in the caller's labels.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables, 3-D array or Dask frame
            What was observed, with any gaps.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        """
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
        """The regimes of the likeliest whole path of regimes and sojourns, by Viterbi.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            What was observed, with any gaps.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        """
        table = self._read_table(X, sequence_ids)
        path = self._in_shards(self._viterbi, table.packed)
        return table.layout.restore_labels(path, self.regimes_)

    def _viterbi(self, packed: Packed) -> Integers:
        """The regimes' numbers along the likeliest path of one shard."""
        model = self._model
        self._check_memory(model.dimensions, len(packed))
        _, log_likelihoods = model.evaluate(packed)
        return viterbi(model.chain_at(packed.covariates), log_likelihoods, packed.age)
