"""The hidden Markov model as a scikit-learn estimator."""

from collections.abc import Iterator
from copy import deepcopy
from functools import partial
from typing import Any, ClassVar, Literal, Self

import numpy as np
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._core.checks import check_integer
from .._core.errors import naming_rows
from .._core.partitions import fit_on_partitions, lazy_on_partitions, score_on_partitions
from .._core.results import Forecast, StateEstimate
from .._core.scoring import weighted_mean
from .._core.sequence_estimator import ROUTED
from .._core.stream import Stream
from .._core.summary import SummaryTable, state_table, transition_tables
from .._runtime.memory import check_memory
from .._runtime.parallel import running
from .._sequences.packed import Packed
from .._sequences.source import is_empty_frame
from .._sequences.table import Table
from .._typing import AnyArray, Floats, Integers
from ..chain._trellis import ChainPosterior
from ..chain._varying import AnyTrellis
from ._emissions import (
    Emission,
)
from ._given import (
    KNOWN_PARAMETERS,
    names_kinds,
    read_known_parameters,
)
from ._model import encode, smoothing_cost
from ._online import OnlineHMMFilter
from ._pieces import cut_into_pieces, infer_pieces
from ._predictive import EmissionMixture
from ._summary import emission_entries
from ._training import TrainingMixin

#: What inference returns: the states' probabilities, the index of the likeliest state, or the
#: probabilities with the log-likelihood.
Output = Literal["probabilities", "states", "estimate"]


class DiscreteHMM(TrainingMixin):
    """A hidden Markov model with finitely many states, learnt with all, some or none of them known.

    Parameters
    ----------
    n_components : int, default=2
        The number of states. With ``y``, the states are its labels instead.
    emission : str, Emission, or a list or dict of them by column, default="auto"
        "categorical", "gaussian" (with a full covariance), "diagonal", "tied" (one covariance for
        all), "student", "gamma" (with a mass at 0), "von_mises" (radians), "poisson",
        "negative_binomial", "multinomial" or "auto", which is categorical for labels and for whole
        numbers of at most 20 values, and else Gaussian.
        An instance of `skstate.hmm.Emission` models together all the columns that it is given.
    n_mixtures : int, default=1
        The number of components of each state's Gaussian.
    transition_columns : list of labels, optional
        Columns of ``X`` that set the odds of the transition into their row, by a multinomial
        logit. A missing one keeps its last value, or has its mean until there is one.
    pseudocount : float, default=0.1
        Added to the count of each start, transition and symbol. More than ten symbols share ten.
    inference : {"smooth", "filter"}, default="smooth"
        Whether `predict`, `predict_proba` and `transform` use the whole sequence.
    init : dict, optional
        Starting values, by the names in ``params_``. A zero probability stays zero.
    fixed : "all", list of names or dict of boolean masks, optional
        What keeps its value in ``init``.
    n_init : "auto" or int, default="auto"
        How many starts to try, from diffuse chains to persistent ones. "auto" is 8; at most 4
        with some labels; and 1 with all, or if a warm start or ``init`` gives the emissions.
    max_iter : int, default=200
        The limit on the iterations of EM.
    tol : float, default=1e-5
        EM stops once two iterations in a row gain less than this for each observed step.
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
    classes_ : ndarray of shape (n_states,)
        The sorted labels of ``y``. Without it, 0, 1, ... by rising mean of the first column, where
        a symbol counts as its rank; in the order of an ``init`` that tells the states apart, unless
        another start does better.
    start_ : ndarray of shape (n_states,)
        The distribution of the first state.
    transition_ : ndarray of shape (n_states, n_states)
        The probability of going from the row's state to the column's. With
        ``transition_columns``, this and the next two are for covariates at their centre.
    stationary_ : ndarray of shape (n_states,)
        The long-run distribution of the state.
    durations_ : ndarray of shape (n_states,)
        The mean length of a visit to each state.
    params_ : dict
        ``start`` and ``transition``; ``emission``, or ``emission_<column>`` for each of several
        categorical columns; ``means`` and ``covariances``; ``rates``; and the parameters of any
        other emission. ``transition_weights[i, j]`` are the slopes of the log odds of going from i
        to j, against staying, on the ``transition_columns`` less ``transition_center``.
    emission_kinds_ : dict
        By column, the name of its emission, or of an instance's class.
    symbols_ : dict
        By categorical column, its sorted symbols.
    n_parameters_ : int
        The number of free parameters, which `aic` and `bic` count.
    converged_ : bool
        Whether EM met ``tol`` within ``max_iter``.
    n_iter_ : int
        The number of iterations of EM.
    history_ : ndarray of shape (n_iter_ + 1,)
        The penalised log-likelihood per observed step, from the start on. It never falls.

    Examples
    --------
    >>> from skstate import DiscreteHMM
    >>> words = [["the"], ["dog"], ["runs"], ["a"], ["cat"], ["sleeps"]]
    >>> tagger = DiscreteHMM().fit(words, ["DET", "NOUN", "VERB"] * 2)
    >>> tagger.predict([["a"], ["fox"], ["runs"]]).tolist()
    ['DET', 'NOUN', 'VERB']
    """

    __metadata_request__predict_proba: ClassVar = ROUTED

    def __init__(
        self,
        n_components: int = 2,
        *,
        emission: Any = "auto",
        n_mixtures: int = 1,
        transition_columns: Any = None,
        pseudocount: float = 0.1,
        inference: str = "smooth",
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
        self.n_components = n_components
        self.emission = emission
        self.n_mixtures = n_mixtures
        self.transition_columns = transition_columns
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

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.string = True
        return tags

    def __sklearn_clone__(self) -> Self:
        clone = super().__sklearn_clone__()
        # One deep copy of the whole argument keeps the columns that share an instance together.
        clone.emission = deepcopy(self.emission)
        return clone

    @classmethod
    def from_params(
        cls,
        *,
        start: Any,
        transition: Any,
        emission: Any = None,
        means: Any = None,
        covariances: Any = None,
        rates: Any = None,
        **params: Any,
    ) -> Self:
        """A model that is ready without `fit`.

        Give ``emission[state, symbol]`` for one column of symbols 0, 1, ...; or ``means`` and
        ``covariances``, for each state a matrix or a row of variances; or Poisson ``rates``; or
        any other emission's parameters, by their names in ``params_``. To mix kinds other than
        symbols, list each column's as ``emission``. ``transition_weights`` go with
        ``transition_columns``. Other keywords go to the constructor, and ``fixed`` defaults to
        "all".

        Parameters
        ----------
        start : array of shape (n_states,)
            The distribution of the first state.
        transition : array of shape (n_states, n_states)
            Entry (i, j) is the probability of moving from i to j.
        emission : array of shape (n_states, n_symbols), or the names of kinds, optional
            The probability of each symbol in each state, or a kind for each column.
        means : array of shape (n_states, n_features), optional
            Those of Gaussian columns.
        covariances : array of shape (n_states, n_features[, n_features]), optional
            For each state, a matrix or a row of variances.
        rates : array of shape (n_states, n_features), optional
            Those of Poisson columns.
        **params
            Other parameters, by their names in ``params_``, and arguments of the constructor.
        """
        if isinstance(emission, Emission):
            raise ValueError(
                "from_params takes probabilities as emission. For an Emission with known "
                "parameters, call DiscreteHMM(emission=..., init=..., fixed='all').fit(X)."
            )
        if isinstance(emission, dict):
            raise ValueError("from_params knows no column names. List each column's emission.")
        named = {"start": start, "transition": transition, "emission": emission}
        named |= {"means": means, "covariances": covariances, "rates": rates}
        named |= {name: params.pop(name) for name in KNOWN_PARAMETERS if name in params}
        if names_kinds(emission):
            if "categorical" in emission:
                raise ValueError(
                    "from_params takes a categorical column only alone, with its probabilities as "
                    "emission. To mix it with others, call "
                    "DiscreteHMM(init=..., fixed='all').fit(X)."
                )
            params["emission"] = named.pop("emission")
        init = read_known_parameters(
            named, is_mixed=isinstance(params.get("emission"), list | tuple)
        )
        params.setdefault("fixed", "all")
        params.setdefault("n_components", init["start"].size)
        if "mixture_weights" in init:
            params.setdefault("n_mixtures", np.atleast_1d(init["mixture_weights"]).shape[-1])
        return cls(init=init, **params)._use_given_parameters()

    @fit_on_partitions
    def fit(self, X: Any, y: Any = None, *, sequence_ids: Any = None) -> Self:
        """Learn the model: by counting where ``y`` gives the states, and by EM where it does not.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables, 3-D array or Dask frame
            Numbers or labels, with any gaps.
        y : array-like of shape (n_rows,), optional
            The state's label, or NaN or None where it is unknown.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        """
        self._check_parameters()
        previous = self._warm_model(labelled=y is not None)
        with self._fitting():
            self._train(self._learn_table(X, sequence_ids), y, previous)
        return self

    def _read_table(self, X: Any, sequence_ids: Any, borrow: bool = True) -> Table:
        """Read new rows, and let each emission warn of cells that do not suit it."""
        table = super()._read_table(X, sequence_ids, borrow)
        if not table.layout.source.whole_numbers:
            names = self._schema.feature_names
            for emission in self._model.emissions:
                emission.warn_of_misread_cells(table.rows, names)
        return table

    def _step_cost(self) -> float:
        """Roughly, the nanoseconds that smoothing takes for a step."""
        return smoothing_cost(self._model.emissions, self._model.n_states)

    def _trellis(self, packed: Packed, before: Floats | None = None) -> AnyTrellis:
        """The fitted chain with the log-likelihoods of these steps."""
        data = encode(self._model.emissions, packed.values)
        return self._model.trellis(data, packed.bounds, before=before, covariates=packed.covariates)

    def _log_densities(self, packed: Packed) -> Iterator[tuple[slice, Floats]]:
        """Each window's log densities, with the filtered probabilities carried between windows."""
        last = None
        for span in self._windows(packed, len(self.classes_) + packed.values.shape[1]):
            before = last if packed.continues_at(span.start) else None
            posterior = self._trellis(packed.part(span), before).run("density")
            last = posterior.last_log_filtered
            yield span, posterior.log_density

    def _posterior(self, packed: Packed, causal: bool) -> ChainPosterior:
        posterior = self._trellis(packed).run("filter" if causal else "smooth")
        posterior.require_possible()
        return posterior

    def _infer_shard(self, packed: Packed, causal: bool, output: Output) -> Any:
        """Filter or smooth one shard."""
        posterior = self._posterior(packed, causal)
        if output == "estimate":
            return posterior.probabilities, float(posterior.log_density.sum())
        if output == "states":
            return posterior.probabilities.argmax(axis=1)
        return posterior.probabilities

    def _infer(self, table: Table, causal: bool, output: Output) -> Any:
        """Filter or smooth the whole table. The result is by step, not yet by row."""
        packed = table.packed
        if pieces := cut_into_pieces(self._model, packed, self._step_cost()):
            n_steps = len(packed)
            out = (
                np.empty(n_steps, np.int64)
                if output == "states"
                else np.empty((n_steps, len(self.classes_)))
            )
            run = partial(self._posterior, causal=causal)
            with running(self.n_jobs, self.verbose):
                log_likelihood = infer_pieces(run, packed, pieces, out, output == "estimate")
            if log_likelihood is not None:
                return (out, log_likelihood) if output == "estimate" else out
        with naming_rows(table):
            return self._in_shards(self._infer_shard, table.packed, causal, output)

    def _estimate(self, table: Table, causal: bool) -> StateEstimate:
        """The result of `filter` or `smooth`."""
        probabilities, log_likelihood = self._infer(table, causal, "estimate")
        proba = table.layout.restore(probabilities)
        estimate = StateEstimate(proba=proba, log_likelihood=log_likelihood)
        return self._label_estimate(estimate, table)

    def _class_labels(self) -> list[Any]:
        return self.classes_.tolist()

    def _summary_tables(self) -> dict[str, SummaryTable]:
        states = self._class_labels()
        visits = {"start": self.start_, "long-run share": self.stationary_}
        visits["mean duration"] = self.durations_
        entries = emission_entries(self._model, self._schema.feature_names, self.symbols_)
        tables = {"States": state_table(visits | entries, states)}
        return tables | transition_tables(self.params_, states, self._covariate_labels)

    def _viterbi(self, packed: Packed) -> Integers:
        """The likeliest path through one shard."""
        return self._trellis(packed).viterbi()

    def _draw(self, packed: Packed, n_draws: int, rng: np.random.Generator) -> Integers:
        """Posterior paths through one shard, by forward filtering and backward sampling."""
        return self._trellis(packed).sample_posterior(n_draws, rng)

    def filter(self, X: Any, *, sequence_ids: Any = None) -> StateEstimate:
        """``proba`` of the state at each row given the rows so far, and the ``log_likelihood``.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            What was observed, with any gaps.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        """
        return self._estimate(self._read_table(X, sequence_ids), causal=True)

    def smooth(self, X: Any, *, sequence_ids: Any = None) -> StateEstimate:
        """``proba`` of the state at each row given all its sequence, and ``log_likelihood``.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            What was observed, with any gaps.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        """
        return self._estimate(self._read_table(X, sequence_ids), causal=False)

    def _proba_template(self) -> Floats:
        return np.empty((0, len(self.classes_)))

    def _label_template(self) -> AnyArray:
        return self.classes_[:0]

    @lazy_on_partitions(_proba_template)
    def predict_proba(self, X: Any, *, sequence_ids: Any = None) -> Any:
        """The probability of each of ``classes_`` at each row, as ``inference`` says.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables, 3-D array or Dask frame
            What was observed, with any gaps.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        """
        table = self._read_table(X, sequence_ids)
        return table.layout.restore(self._infer(table, self._causal(), "probabilities"))

    @lazy_on_partitions(_label_template)
    def predict(self, X: Any, *, sequence_ids: Any = None) -> Any:
        """The likeliest label of each row on its own, which makes the fewest errors.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables, 3-D array or Dask frame
            What was observed, with any gaps.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        """
        table = self._read_table(X, sequence_ids)
        states = self._infer(table, self._causal(), "states")
        return table.layout.restore_labels(states, self.classes_)

    def decode(self, X: Any, *, sequence_ids: Any = None) -> Any:
        """The labels of the likeliest whole path, by Viterbi's algorithm.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            What was observed, with any gaps.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        """
        table = self._read_table(X, sequence_ids)
        with naming_rows(table):
            path = self._in_shards(self._viterbi, table.packed)
        return table.layout.restore_labels(path, self.classes_)

    @lazy_on_partitions()
    def transform(self, X: Any, *, sequence_ids: Any = None) -> Any:
        """`predict_proba`, as features for a later step.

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
        probabilities = self._infer(table, self._causal(), "probabilities")
        return self._write_table(table, table.layout.rows(probabilities), {})

    def get_feature_names_out(self, input_features: Any = None) -> AnyArray:
        """``state_<label>`` for each of ``classes_``.

        Parameters
        ----------
        input_features : array-like of str, optional
            The names of the columns of ``X``, if `fit` saw none.
        """
        self._input_feature_names(input_features)
        return np.array([f"state_{label}" for label in self.classes_], dtype=object)

    @score_on_partitions
    def score(
        self, X: Any, y: Any = None, *, sequence_ids: Any = None, sample_weight: Any = None
    ) -> float:
        """The accuracy on the known labels of ``y``; without it, the rows' mean log density.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables, 3-D array or Dask frame
            What was observed, with any gaps.
        y : array-like of shape (n_rows,), optional
            The true label, or NaN or None where it is unknown.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        sample_weight : array-like of shape (n_rows,), optional
            The weight of each row.
        """
        table = self._read_table(X, sequence_ids)
        if y is None:
            return self._mean_log_density(table, sample_weight)
        return self._label_score([self._label_sums(table, y, sample_weight)])

    def _label_sums(self, table: Table, y: Any, sample_weight: Any) -> Floats:
        """The weight of the right labels and of all, and how many labels the model has."""
        labels = self._read_classes(y, table, "y", self.classes_)[1]
        correct = self._infer(table, self._causal(), "states") == labels
        weights = np.where(np.isnan(labels), 0.0, table.step_weights(sample_weight))
        return np.array([weights[correct].sum(), weights.sum(), np.sum(labels >= 0)])

    def _label_score(self, sums: list[Floats]) -> float:
        correct, total, n_known = np.sum(sums, axis=0)
        if not n_known:
            raise ValueError(
                f"No label of y is among the model's states, {self.classes_[:20]}. Fit with y."
            )
        return weighted_mean(correct, total)

    def forecast(
        self, X: Any, n_steps: int, *, sequence_ids: Any = None, controls: Any = None
    ) -> Forecast:
        """The states and observations of the ``n_steps`` after the end of each sequence.

        A model with ``transition_columns`` needs their future values, in ``controls`` of shape
        (n_steps, n_columns) or (n_sequences, n_steps, n_columns).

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
        model = self._model
        last_steps = table.packed.bounds[table.layout.last + 1] - 1
        filtered = self._infer(table, causal=True, output="probabilities")[last_steps]
        n_columns = table.rows.shape[1]
        width = model.n_states + n_columns + sum(map(len, self.symbols_.values()))
        check_memory(
            24.0 * len(filtered) * n_steps * width,
            f"A forecast of {n_steps:,} steps",
            "Lower n_steps.",
        )
        covariates = self._future_covariates(controls, len(filtered), n_steps)
        predicted = model.forecast_states(filtered, covariates)
        mean, std = model.observation_moments(predicted, n_columns)
        names = self._schema.feature_names
        per_sequence = table.layout.per_sequence
        forecast = Forecast(
            proba=per_sequence(predicted),
            symbol_proba={
                names[column]: per_sequence(predicted @ probabilities)
                for column, (_, probabilities) in model.symbol_distributions().items()
            },
            observation_mean=per_sequence(mean),
            observation_std=per_sequence(std),
            sequence_ids=table.layout.labels(),
        )
        symbols = {column: self.symbols_[names[column]] for column in model.symbol_distributions()}
        holds_labels = np.isin(self._schema.features, list(self._schema.labels))
        predictive = EmissionMixture(model, predicted, holds_labels)
        return self._label_forecast(forecast, table, predictive, symbols)

    def sample(
        self, n_steps: int, *, random_state: Any = None, controls: Any = None
    ) -> tuple[Any, Any]:
        """Simulate the observations ``X`` and the labels ``y`` of one sequence.

        Any ``transition_columns`` come from ``controls``, and go back in their columns of ``X``.

        Parameters
        ----------
        n_steps : int
            How many steps.
        random_state : int or numpy random generator, optional
            By default, the estimator's own.
        controls : table of shape (n_steps, n_controls), optional
            The values of the model's known columns at those steps.
        """
        check_is_fitted(self)
        check_integer("n_steps", n_steps, 1)
        check_memory(8.0 * n_steps, f"A sample of {n_steps:,} steps", "Lower n_steps.")
        covariates = self._future_covariates(controls, 1, n_steps)[0]
        n_columns = len(self._schema.features)
        rows, states = self._model.sample(covariates, n_columns, self._generator(random_state))
        X = rows.astype(object if self._schema.labels else np.float64)
        for column in range(n_columns):
            X[:, column] = self._decode_cells(column, rows[:, column])
        return self._with_covariate_columns(X, covariates), self.classes_[states]

    def sample_posterior(
        self, X: Any, n_draws: int = 1, *, sequence_ids: Any = None, random_state: Any = None
    ) -> Any:
        """Draw whole paths of labels given all of ``X``, of shape (n_draws, n_rows).

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            What was observed, with any gaps.
        n_draws : int, default=1
            How many paths.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        random_state : int or numpy random generator, optional
            By default, the estimator's own.
        """
        check_integer("n_draws", n_draws, 1)
        table = self._read_table(X, sequence_ids)
        check_memory(24.0 * n_draws * len(table.packed), f"{n_draws:,} paths", "Lower n_draws.")
        paths = self._draw_in_shards(table, n_draws, random_state)
        return table.layout.draws_first(table.layout.restore_labels(paths, self.classes_))

    def stream(self, lag: int = 0) -> Stream:
        """Start filtering row by row. With a ``lag``, each update also has ``lagged_proba``.

        Parameters
        ----------
        lag : int, default=0
            How many rows back ``lagged_proba`` is.
        """
        check_is_fitted(self)
        check_integer("lag", lag, 0)
        return Stream(
            OnlineHMMFilter(self._model, lag, self._row_splitter()), self._stream_schema()
        )
