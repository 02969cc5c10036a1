"""DiscreteHMM."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._core.checks import as_finite, check_integer, check_positive
from .._core.discrete_states import interchangeable, warn_of_dead_ends, warn_of_spare_states
from .._core.em_estimator import EMEstimator, warm_values
from .._core.errors import naming_rows
from .._core.limits import MAX_STATES, check_size
from .._core.results import Forecast, StateEstimate
from .._core.scoring import weighted_mean
from .._core.stream import Stream
from .._runtime.memory import check_memory
from .._runtime.user_warnings import warn
from .._sequences.packed import Packed, ranges
from .._sequences.table import Table
from .._typing import AnyArray, Booleans, Floats, Integers
from ..chain import expected_durations, sample_states, stationary_law
from ..chain._inference import Trellis
from ..chain._mixing import persistence
from ._emissions import Categorical, Emission, Values
from ._learning import Learning
from ._model import (
    Model,
    check_given,
    choose_kinds,
    free_entries,
    make_emissions,
    parameter_shapes,
    reordered,
    rising_order,
)
from ._online import OnlineHMMFilter


class DiscreteHMM(EMEstimator):
    """A hidden Markov model with finitely many states, learnt with all, some or none of them known.

    Parameters
    ----------
    n_components : int, default=2
        The number of states. With ``y``, the states are its labels instead.
    emission : str, list or dict by column, default="auto"
        "categorical", "gaussian" (with a full covariance), "diagonal", "poisson" or "auto", which
        is categorical for labels and for whole numbers of at most 20 values, and else Gaussian.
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
    max_iter, tol, warm_start, n_jobs, verbose
        As for `PairwiseKalman`.
    missing_values : float, default=numpy.nan
        A number that means missing, in ``X`` or ``y``, besides NaN, None, null and masked cells.
    id_column, time_column, time_step, random_state
        As for `AnalogHMMImputer`.

    Attributes
    ----------
    classes_ : ndarray of shape (n_states,)
        The sorted labels of ``y``. Without it, 0, 1, ... by rising mean of the first column, where
        a symbol counts as its rank; in the order of an ``init`` that tells the
        states apart, unless another start does better.
    start_, transition_, stationary_, durations_ : ndarray
        The first law, the transition matrix, the long-run law and the mean length of a visit.
    params_ : dict
        ``start`` and ``transition``; ``emission``, or ``emission_<column>`` for each of several
        categorical columns; ``means`` and ``covariances``; ``rates``.
    emission_kinds_, symbols_ : dict
        By column: the kind of emission, and the symbols of a categorical one.
    n_parameters_, converged_, n_iter_, history_
        As for `PairwiseKalman`.

    Examples
    --------
    >>> from skstate import DiscreteHMM
    >>> words = [["the"], ["dog"], ["runs"], ["a"], ["cat"], ["sleeps"]]
    >>> tagger = DiscreteHMM().fit(words, ["DET", "NOUN", "VERB"] * 2)
    >>> tagger.predict([["a"], ["fox"], ["runs"]]).tolist()
    ['DET', 'NOUN', 'VERB']
    """

    #: Whether the symbols are 0, 1, ..., as in `from_params`, whichever of them a table has.
    _numbered = False

    def __init__(
        self,
        n_components: int = 2,
        *,
        emission: Any = "auto",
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
        """A model that is ready without `fit`, with one kind of emission.

        Give ``emission[state, symbol]`` for one column of symbols 0, 1, ...; or ``means`` and
        ``covariances``, for each state a matrix or a row of variances; or Poisson ``rates``. Other
        keywords go to the constructor, and ``fixed`` defaults to "all".
        """
        named = {"emission": emission, "means": means, "covariances": covariances, "rates": rates}
        init = {name: value for name, value in named.items() if value is not None}
        if list(init) not in (["emission"], ["means", "covariances"], ["rates"]):
            raise ValueError("Give either emission, or means and covariances, or rates.")
        init = {
            n: as_finite(n, v)
            for n, v in ({"start": start, "transition": transition} | init).items()
        }
        params = {"fixed": "all", "n_components": init["start"].size} | params
        return cls(init=init, **params)._use_given_parameters()

    def _use_given_parameters(self) -> Self:
        self._check_parameters()
        given = self._given()
        first = np.atleast_1d(given.get("means", given.get("rates", np.zeros(1))))
        rows = first.reshape(len(first), -1) * ("means" in given)
        self._expect_columns(rows.shape[1])
        self._numbered = True
        kinds = choose_kinds("auto", self._schema, rows, given)
        emissions = make_emissions(kinds, self._schema, rows, given, True)
        values = check_given(given, parameter_shapes(emissions, self.n_components))
        self.classes_, self.n_parameters_ = np.arange(self.n_components), 0
        self._set_model(Model(emissions, values), kinds)
        return self

    def _check_parameters(self) -> None:
        self._causal()
        self._check_em("auto")
        check_integer("n_components", self.n_components, 1)
        check_size("n_components", self.n_components, MAX_STATES, "Lower it.")
        check_positive("pseudocount", self.pseudocount, or_zero=True)

    def _table_options(self) -> dict[str, Any]:
        return {"read_labels": self._knows_columns}

    def fit(self, X: Any, y: Any = None, *, sequence_ids: Any = None) -> Self:
        """Learn the model: by counting where ``y`` gives the states, and by EM where it does not.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            Numbers or labels, with any gaps.
        y : array-like of shape (n_rows,), optional
            The state's label, or NaN or None where it is unknown.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        """
        self._check_parameters()
        previous = self._warm_model(labelled=y is not None)
        with self._fitting():
            table, given = self._learn_table(X, sequence_ids), self._given()
            self._labelled = y is not None
            self.classes_, labels = np.arange(self.n_components), np.full(len(table.packed), np.nan)
            if y is not None:
                self.classes_, labels = self._read_classes(y, table, "y")
            count, names = len(self.classes_), self._schema.feature_names
            check_size(
                "The number of labels in y", count, MAX_STATES, "Bin them, or use PairwiseKalman."
            )
            check_memory(
                8.0 * count * (6 * len(table.packed) + 20 * count),
                f"{count:,} states over {len(table.packed):,} steps",
                "Lower n_components.",
            )
            kinds = choose_kinds(self.emission, self._schema, table.packed.values, given)
            emissions = make_emissions(
                kinds, self._schema, table.packed.values, given, self._numbered
            )
            shapes = parameter_shapes(emissions, count)
            given = check_given(given, shapes)
            free = free_entries(self.fixed, emissions, given, shapes)
            model = Model(emissions, given)
            if any(mask.any() for mask in free.values()) or not emissions:
                self._check_learnable(table, np.empty((len(labels), 0)), np.arange(len(names)))
                if previous and {n: v.shape for n, v in previous.values.items()} == shapes:
                    given = warm_values(previous.values, given, free)
                model = self._learn(emissions, table.packed, labels, given, free)
            self._set_model(model, kinds)
        return self

    def _learn(
        self,
        emissions: tuple[Emission, ...],
        packed: Packed,
        labels: Floats,
        given: Values,
        free: dict[str, Booleans],
    ) -> Model:
        runs, count = packed.canonical_runs(), len(self.classes_)
        packed, labels = packed.pieces(*runs), labels[ranges(*runs)]
        learning = Learning.prepare(emissions, packed, labels, free, self.pseudocount)
        n_init = (
            (1 if set(given) - {"start", "transition"} else 8)
            if isinstance(self.n_init, str)
            else self.n_init
        )
        values = self._run_em(learning, learning.starts(given, n_init, self._generator()))
        self.n_parameters_ = learning.n_parameters
        statistics = learning.e_step(values)[1]
        order: Integers = np.arange(count)
        if learning.allowed is None:
            warn_of_spare_states(
                statistics["transition"].sum(axis=0), packed.values, "n_components"
            )
            if interchangeable(count, reordered, given, free):
                order = rising_order(Model(emissions, values), packed.values.shape[1])
        if "transition" not in given:
            warn_of_dead_ends(statistics["transition"][np.ix_(order, order)], self.classes_)
        counts = {name: statistics[name][order] for name in learning.simplexes}
        return Model(learning.with_unknown_symbols(counts), reordered(values, order))

    def _set_model(self, model: Model, kinds: list[str]) -> None:
        schema, self._model = self._schema, model
        self.params_ = {name: value.copy() for name, value in model.values.items()}
        self.start_, self.transition_ = self.params_["start"], self.params_["transition"]
        self.stationary_ = stationary_law(self.transition_, self.start_)
        self.durations_ = expected_durations(self.transition_)
        self.emission_kinds_ = dict(zip(schema.feature_names, kinds, strict=True))
        self.symbols_ = {
            schema.feature_names[each.column]: self._decode_cells(each.column, each.symbols)
            for each in model.emissions
            if isinstance(each, Categorical)
        }
        self._set_max_gap(persistence(self.transition_))

    def _decode_cells(self, column: int, cells: Floats) -> AnyArray:
        labels = self._schema.labels.get(self._schema.features[column])
        return cells if labels is None else labels[cells.astype(np.int64)]

    def _read_table(self, X: Any, sequence_ids: Any, borrow: bool = True) -> Table:
        table = super()._read_table(X, sequence_ids, borrow)
        for emission in () if table.layout.source.whole_numbers else self._model.emissions:
            if isinstance(emission, Categorical) and emission.meets_fractions(table.rows):
                warn(
                    f"Column {self._schema.feature_names[emission.column]!r} is categorical, "
                    "with whole numbers as symbols, so its fractions are unknown symbols. Set "
                    "emission='gaussian' if it is a measurement."
                )
        return table

    def _step_cost(self) -> float:
        return self._model.step_cost

    def _trellis(self, packed: Packed, before: Floats | None = None) -> Trellis:
        return self._model.trellis(self._model.read(packed.values), packed.bounds, before=before)

    def _log_densities(self, packed: Packed) -> Iterator[tuple[slice, Floats]]:
        last = None
        for span in self._windows(packed, len(self.classes_) + packed.values.shape[1]):
            before = last if packed.continues_at(span.start) else None
            result = self._trellis(packed.part(span), before).run("density")
            last = result.last
            yield span, result.log_density

    def _infer(self, packed: Packed, causal: bool, wanted: str) -> Any:
        """The "laws", the likeliest states as "labels", or the laws with the log-likelihood."""
        result = self._trellis(packed).run("filter" if causal else "smooth")
        result.require_possible()
        if wanted == "estimate":
            return result.probabilities, float(result.log_density.sum())
        return result.probabilities if wanted == "laws" else result.probabilities.argmax(axis=1)

    def _states(self, table: Table, causal: bool, wanted: str) -> Any:
        with naming_rows(table):
            return self._in_shards(self._infer, table.packed, causal, wanted)

    def _estimate(self, table: Table, causal: bool) -> StateEstimate:
        probabilities, total = self._states(table, causal, "estimate")
        return StateEstimate(proba=table.layout.restore(probabilities), log_likelihood=total)

    def _best_path(self, packed: Packed) -> Integers:
        return self._trellis(packed).viterbi()

    def _draw(self, packed: Packed, n_draws: int, rng: np.random.Generator) -> Integers:
        return self._trellis(packed).draw(n_draws, rng)

    def filter(self, X: Any, *, sequence_ids: Any = None) -> StateEstimate:
        """``proba`` of the state at each row given the rows so far, and the ``log_likelihood``."""
        return self._estimate(self._read_table(X, sequence_ids), causal=True)

    def smooth(self, X: Any, *, sequence_ids: Any = None) -> StateEstimate:
        """``proba`` of the state at each row given all its sequence, and ``log_likelihood``."""
        return self._estimate(self._read_table(X, sequence_ids), causal=False)

    def predict_proba(self, X: Any, *, sequence_ids: Any = None) -> Any:
        """The probability of each of ``classes_`` at each row, as ``inference`` says."""
        table = self._read_table(X, sequence_ids)
        return table.layout.restore(self._states(table, self._causal(), "laws"))

    def predict(self, X: Any, *, sequence_ids: Any = None) -> Any:
        """The likeliest label of each row on its own, which makes the fewest errors."""
        table = self._read_table(X, sequence_ids)
        return table.layout.restore_labels(
            self._states(table, self._causal(), "labels"), self.classes_
        )

    def decode(self, X: Any, *, sequence_ids: Any = None) -> Any:
        """The labels of the likeliest whole path, by Viterbi's algorithm."""
        table = self._read_table(X, sequence_ids)
        with naming_rows(table):
            return table.layout.restore_labels(
                self._in_shards(self._best_path, table.packed), self.classes_
            )

    def transform(self, X: Any, *, sequence_ids: Any = None) -> Any:
        """`predict_proba`, as features for a later step."""
        table = self._read_table(X, sequence_ids)
        return self._write_table(
            table, table.layout.rows(self._states(table, self._causal(), "laws")), {}
        )

    def get_feature_names_out(self, input_features: Any = None) -> AnyArray:
        """``state_<label>`` for each of ``classes_``."""
        self._names_in(input_features)
        return np.array([f"state_{label}" for label in self.classes_], dtype=object)

    def score(
        self, X: Any, y: Any = None, *, sequence_ids: Any = None, sample_weight: Any = None
    ) -> float:
        """The accuracy on the known labels of ``y``; without it, the rows' mean log density."""
        table = self._read_table(X, sequence_ids)
        if y is None:
            return self._mean_log_density(table, sample_weight)
        truth = self._read_classes(y, table, "y", self.classes_)[1]
        if np.all(truth[~np.isnan(truth)] < 0):
            raise ValueError(
                f"No label of y is among the model's states, {self.classes_[:20]}. Fit with y."
            )
        right = self._states(table, self._causal(), "labels") == truth
        weights = table.step_weights(sample_weight) * ~np.isnan(truth)
        return weighted_mean(weights[right].sum(), weights.sum())

    def forecast(self, X: Any, n_steps: int, *, sequence_ids: Any = None) -> Forecast:
        """The states and observations of the ``n_steps`` after the end of each sequence."""
        check_integer("n_steps", n_steps, 1)
        table, model = self._read_table(X, sequence_ids), self._model
        law = self._states(table, True, "laws")[table.packed.bounds[table.layout.last + 1] - 1]
        width = law.shape[1] + table.rows.shape[1] + sum(map(len, self.symbols_.values()))
        check_memory(
            24.0 * len(law) * n_steps * width, f"A forecast of {n_steps:,} steps", "Lower n_steps."
        )
        probabilities = np.empty((len(law), n_steps, law.shape[1]))
        for step in range(n_steps):
            probabilities[:, step] = law = law @ model.values["transition"]
        means, variances = model.observation_moments(table.rows.shape[1])
        offsets, arrange = means - means[0], table.layout.per_sequence
        spread = probabilities @ (variances + offsets**2) - (probabilities @ offsets) ** 2
        chances = [model.values[e.name] for e in model.emissions if isinstance(e, Categorical)]
        return Forecast(
            proba=arrange(probabilities),
            symbol_proba={
                name: arrange(probabilities @ each)
                for name, each in zip(self.symbols_, chances, strict=True)
            },
            observation_mean=arrange(probabilities @ means),
            observation_std=arrange(np.sqrt(np.maximum(spread, 0))),
            sequence_ids=table.layout.labels(),
        )

    def sample(self, n_steps: int, *, random_state: Any = None) -> tuple[Any, Any]:
        """Simulate the observations ``X`` and the labels ``y`` of one sequence."""
        check_is_fitted(self)
        rng, model = self._generator(random_state), self._model
        path: Integers = sample_states(
            model.values["start"], model.values["transition"], n_steps, random_state=rng
        )
        rows = np.full((n_steps, len(self._schema.features)), np.nan)
        for emission in model.emissions:
            emission.draw(model.values, path, rng, rows)
        X = rows.astype(object if self._schema.labels else np.float64)
        for column in range(rows.shape[1]):
            X[:, column] = self._decode_cells(column, rows[:, column])
        return X, self.classes_[path]

    def sample_posterior(
        self, X: Any, n_draws: int = 1, *, sequence_ids: Any = None, random_state: Any = None
    ) -> Any:
        """Draw whole paths of labels given all of ``X``, of shape (n_draws, n_rows)."""
        check_integer("n_draws", n_draws, 1)
        table = self._read_table(X, sequence_ids)
        check_memory(24.0 * n_draws * len(table.packed), f"{n_draws:,} paths", "Lower n_draws.")
        paths = self._draw_in_shards(table, n_draws, random_state)
        return table.layout.draws_first(table.layout.restore_labels(paths, self.classes_))

    def stream(self, lag: int = 0) -> Stream:
        """Start filtering row by row. With a ``lag``, each update also has ``lagged_proba``."""
        check_is_fitted(self)
        check_integer("lag", lag, 0)
        return Stream(OnlineHMMFilter(self._model, lag), self._stream_schema())
