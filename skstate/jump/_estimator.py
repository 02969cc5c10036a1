"""JumpFilter."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from .._core.checks import as_finite, check_integer, check_positive
from .._core.continuous import Moments
from .._core.discrete_states import interchangeable, warn_of_dead_ends, warn_of_spare_states
from .._core.em_estimator import warm_values
from .._core.limits import MAX_LAG, MAX_REGIMES, MAX_STATE_SIZE, check_size
from .._core.regressor import StateRegressor
from .._core.results import Forecast
from .._core.stream import OnlineFilter
from .._runtime.memory import check_memory
from .._sequences.packed import Packed, ranges
from .._stats.em import run_em_restarts
from .._stats.gaussian_regressions import RegressionRows
from .._stats.scaling import Scaling
from .._typing import Booleans, Floats, Integers
from ..chain._mixing import persistence
from ._forecast import forecast_sequence
from ._given import centred, free_entries, ignoring, reordered, side
from ._lag_model import opening_law
from ._learning import Learning
from ._model import PROBABILITIES, Form, Model, Values
from ._online import OnlineJumpFilter
from ._regimes import Filtered, as_trellis, best_path, draw_regimes, filter_regimes, smooth_regimes
from ._sampling import simulate
from ._states import draw_states, state_moments

#: A fit that owes more than this, for each step, to how it matched missing lags is made again.
BRIDGE_SLACK = 0.1


class JumpFilter(StateRegressor):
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
    pseudocount : float, default=0.1
        Added to the count of each start and transition. The lengths of a sojourn share three.
    inference : {"filter", "smooth"}, default="filter"
    init : dict, optional
        Starting values, by the names in ``params_``. A zero probability stays zero.
    fixed : "all", list of names or dict of boolean masks, optional
        What keeps its value in ``init``, or zero for a coefficient that has none there.
    n_init : "auto" or int, default="auto"
        How many starts to try. "auto" is 9, or 1 with ``y`` or given equations.
    max_iter, tol, warm_start, n_jobs, verbose
        As for `PairwiseKalman`.
    missing_values : float, default=numpy.nan
        A number that means missing, in ``X`` or ``y``, besides NaN, None, null and masked cells.
    id_column, time_column, time_step, random_state
        As for `AnalogHMMImputer`.

    Attributes
    ----------
    regimes_ : ndarray of shape (n_regimes,)
        The sorted labels of ``regimes``. Without them 0, 1, ... by rising mean of the first state,
        or else of the first observed column; in the order of an ``init`` that tells them apart.
    transition_, sojourn_ : ndarray
        The law of the next regime when a sojourn ends, and that of its length, from 1 step up.
    params_ : dict
        Every parameter, as `from_params` and ``init`` take them.
    n_parameters_, converged_, n_iter_, history_
        As for `PairwiseKalman`.

    Examples
    --------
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
        ``state_offset``, ``state_observation`` and ``initial_observation``. Each has a leading axis
        of regimes, or two with ``pair_dependent=True``, or none if all share it. Other keywords go
        to the constructor, and ``fixed`` defaults to "all".
        """
        init = {"start": start, "transition": transition, "observation_offset": observation_offset}
        init |= {"observation_cov": observation_cov}
        init |= {
            name: params.pop(name)
            for name in Form(1, 1, 1, 1, 1, 1, False).shapes
            if name in params
        }
        init = {name: as_finite(name, value) for name, value in init.items() if value is not None}
        d = side(init["observation_cov"])
        sizes = {"n_regimes": init["start"].size, "fixed": "all"}
        for parameter, name in [
            ("n_lags", "observation_feedback"),
            ("observation_terms", "state_observation"),
        ]:
            sizes[parameter] = max(side(init[name]) // d, 1) if name in init else 0
        sizes["max_sojourn"] = init["sojourn"].shape[-1] if "sojourn" in init else None
        return cls(init=init, **sizes | params)._use_given_parameters()

    def _use_given_parameters(self) -> Self:
        self._check_parameters()
        given = self._given()
        if "state_cov" not in given and any(
            name.startswith(("state", "initial")) for name in given
        ):
            raise ValueError("A model with a state needs state_cov. Add it.")
        m = side(given["state_cov"]) if "state_cov" in given else 0
        form = self._form(self.n_regimes, side(given["observation_cov"]), m)
        values = form.check(given)
        free_entries(form, values, "all")
        self._expect_columns(form.n_observed)
        self.regimes_, self.n_parameters_ = np.arange(self.n_regimes), 0
        self._set_model(centred(form, form.complete(values)))
        return self

    def _check_parameters(self) -> None:
        self._causal()
        self._check_em("auto")
        check_integer("n_regimes", self.n_regimes, 1)
        check_size("n_regimes", self.n_regimes, MAX_REGIMES, "Lower it.")
        check_integer("n_lags", self.n_lags, 0)
        check_integer("max_sojourn", self.max_sojourn, 1, None)
        check_integer("observation_terms", self.observation_terms, 0)
        check_positive("pseudocount", self.pseudocount, or_zero=True)

    def _form(self, count: int, n_observed: int, n_states: int) -> Form:
        terms, longest = self.observation_terms * (n_states > 0), self.max_sojourn or 1
        check_size("The number of labels in regimes", count, MAX_REGIMES, "Bin them.")
        check_size("max_sojourn", longest, MAX_LAG, "Lower it.")
        cells = n_states + n_observed * max(self.n_lags + 1, terms)
        check_size(
            "The size of the state with the rows that feed it",
            cells,
            MAX_STATE_SIZE,
            "Lower n_lags or observation_terms.",
        )
        return Form(
            count, n_observed, n_states, self.n_lags, terms, longest, bool(self.pair_dependent)
        )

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
            table, given = self._learn_table(X, sequence_ids), self._given()
            states, labels = self._learn_states(y, table), np.full(len(table.packed), np.nan)
            self.regimes_, self._labelled = np.arange(self.n_regimes), regimes is not None
            if regimes is not None:
                self.regimes_, labels = self._read_classes(regimes, table, "regimes")
            m = states.shape[1] or (side(given["state_cov"]) if "state_cov" in given else 0)
            form = self._form(len(self.regimes_), table.rows.shape[1], m)
            self._check_memory(form, len(table.packed))
            given = form.check(given)
            free = free_entries(form, given, self.fixed)
            if not any(mask.any() for mask in free.values()):
                self._set_model(centred(form, form.complete(given)))
                return self
            if m > states.shape[1]:
                raise ValueError("A model with a state learns from y. Pass it, or set fixed='all'.")
            self._check_learnable(table, states, np.arange(form.n_observed))
            free = ignoring(free, np.asarray(~table.packed.observed.any(axis=0)))
            if previous is not None and previous.form == form:
                given = warm_values(previous.values, given, free)
            runs = table.packed.canonical_runs()
            observed, steps = table.packed.pieces(*runs), ranges(*runs)
            values = self._learn(form, observed, states[steps], labels[steps], given, free)
            centers = (Scaling.learn(each).center for each in (observed.values, states[steps]))
            self._set_model(Model(form, values, *centers))
        return self

    @staticmethod
    def _check_memory(form: Form, n_steps: int, cure: str = "n_regimes or max_sojourn") -> None:
        check_memory(
            8.0 * n_steps * form.n_regimes * (form.max_sojourn + 5 * form.n_regimes**form.paired),
            f"{form.n_regimes:,} regimes of up to {form.max_sojourn:,} steps, on {n_steps:,} rows",
            f"Lower {cure}.",
        )

    def _learn(
        self,
        form: Form,
        observed: Packed,
        states: Floats,
        labels: Floats,
        given: Values,
        free: dict[str, Booleans],
    ) -> Values:
        learning = Learning.prepare(form, observed, states, labels, free, self.pseudocount)
        count, reorder = form.n_regimes, partial(reordered, form)
        equations = {name: value for name, value in given.items() if name not in PROBABILITIES}
        placed = not interchangeable(count, reorder, equations)
        n_init = (
            (1 if placed or form.n_states else 9) if isinstance(self.n_init, str) else self.n_init
        )
        guesses = learning.guesses(n_init, self._generator())
        doubt = 0.05 if np.isnan(labels).all() else 1e-3
        if form.max_sojourn > 1 and np.isnan(labels).any() and not placed:
            # Sojourns are learnt from the runs of a Markov fit.
            markov = replace(form, max_sojourn=1)
            loose = free | {name: np.ones(markov.shapes[name], bool) for name in PROBABILITIES}
            first = Learning.prepare(markov, observed, states, labels, loose, self.pseudocount)
            starts = [first.from_labels(guess, doubt, equations) for guess in guesses]
            best = run_em_restarts(first, starts, 30, 10 * self.tol).parameters
            guesses, doubt = [first.regime_shares(best).argmax(axis=1) * 1.0], 1e-3
        starts = [learning.from_labels(guess, doubt, given) for guess in guesses]
        starts[0] |= given
        values = self._run_em(learning, starts)
        if form.n_lags and not observed.observed.all():
            own = learning.with_own_bridge()
            if not own.e_step(values)[0] > self.history_[-1] - BRIDGE_SLACK:
                learning, values = own, self._run_em(own, [values, *starts])
        shares, self.n_parameters_ = learning.regime_shares(values), learning.n_parameters
        values = learning.with_initial_law(values, shares)
        order = np.arange(count)
        if np.isnan(labels).all():
            warn_of_spare_states(
                shares.sum(axis=0), np.hstack([observed.values, states]), "n_regimes"
            )
            if interchangeable(count, reorder, given, free):
                level = (states if form.n_states else observed.values)[:, 0]
                known = shares[~np.isnan(level)]
                order = np.argsort(level[~np.isnan(level)] @ known / (known.sum(axis=0) + 1e-300))
        if "transition" not in given:
            moves = learning.e_step(values)[1]["transition"]
            warn_of_dead_ends(moves[np.ix_(order, order)], self.regimes_)
        return reorder(values, order)

    def _set_model(self, model: Model) -> None:
        self._model = model
        self.params_ = {name: value.copy() for name, value in model.values.items() if value.size}
        self.transition_, self.sojourn_ = self.params_["transition"], self.params_["sojourn"]
        factors = [persistence(self.transition_) ** (1 / model.form.max_sojourn)]
        factors.append(np.abs(np.linalg.eigvals(model.values["state_transition"])).max(initial=0))
        self._set_max_gap(max(*factors, np.abs(np.linalg.eigvals(model.bridge.moves)).max()))

    def _denoised(self) -> Integers | None:
        return None if self._model.form.n_states else np.arange(self._model.form.n_observed)

    def _n_states(self) -> int:
        return self._model.form.n_states or self._model.form.n_observed

    def _moments(self, packed: Packed, causal: bool, full: bool) -> Moments:
        model, age = self._model, packed.age
        rows, filtered = self._regime_laws(packed, causal)
        (probabilities, weights, log_density), m, sums = filtered, self._n_states(), None
        mean, spread = np.empty((len(age), m)), np.empty((len(age), *[m] * (1 + full)))
        for at in self._windows(packed, len(model.form.regime_of) * m):
            dynamics, origin = model.dynamics(rows.part(at), age[at])
            mean[at], spread[at], sums = state_moments(
                model.switching, dynamics, weights[at], age[at], probabilities[at], full, sums
            )
            mean[at] += origin
        return Moments(mean, spread, log_density, probabilities.sum(axis=2))

    def _regime_laws(self, packed: Packed, causal: bool) -> tuple[RegressionRows, Filtered]:
        self._check_memory(self._model.form, len(packed))
        (rows, logs), age = self._model.read(packed), packed.age
        filtered = filter_regimes(self._model.switching, logs, age)
        if not causal:
            smooth_regimes(self._model.switching, filtered, age)
        return rows, filtered

    def _step_cost(self) -> float:
        return self._model.form.step_cost

    def _log_densities(self, packed: Packed) -> Iterator[tuple[slice, Floats]]:
        model, form = self._model, self._model.form
        window, law = opening_law(model.bridge), None
        width = form.n_regimes * form.max_sojourn + len(form.regime_of) + len(model.bridge.mean)
        for span in self._windows(packed, width):
            age = packed.age_within(span)
            logs = model.read(packed.part(span), age, window)[1]
            probabilities, _, log_density = filter_regimes(model.switching, logs, age, law)
            law = probabilities[-1]
            yield span, log_density

    def forecast(self, X: Any, n_steps: int, *, sequence_ids: Any = None) -> Forecast:
        """The states, observations and regimes of the ``n_steps`` after each sequence."""
        check_integer("n_steps", n_steps, 1)
        table = self._read_table(X, sequence_ids)
        packed, last = table.packed, table.layout.last
        self._check_memory(self._model.form, len(packed) + n_steps * len(last), "n_steps")
        pieces = (
            Packed.single(packed.values[packed.bounds[i] : packed.bounds[i + 1]]) for i in last
        )
        results = [forecast_sequence(self._model, piece, n_steps) for piece in pieces]
        names = ("mean", "std", "observation_mean", "observation_std", "proba")
        fields = (table.layout.per_sequence(np.array(each)) for each in zip(*results, strict=True))
        return Forecast(**dict(zip(names, fields, strict=True)), sequence_ids=table.layout.labels())

    def _draw(self, packed: Packed, n_draws: int, rng: np.random.Generator) -> Floats:
        model, age, (rows, filtered) = self._model, packed.age, self._regime_laws(packed, True)
        paths, (dynamics, origin) = (
            draw_regimes(model.switching, filtered, age, n_draws, rng),
            model.dynamics(rows, age),
        )
        return (
            np.stack(
                [draw_states(dynamics, model.columns(path, age), age, rng) for path in paths.T],
                axis=1,
            )
            + origin
        )

    def _simulate(self, n_steps: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        return simulate(self._model, n_steps, rng)[:2]

    def sample(
        self, n_steps: int, *, random_state: Any = None, return_regimes: bool = False
    ) -> Any:
        """Simulate ``X`` and the states ``y`` of one sequence, and if asked its regimes."""
        self._check_sample(n_steps)
        X, y, path = simulate(self._model, n_steps, self._generator(random_state))
        return (X, y, self.regimes_[path]) if return_regimes else (X, y)

    def _online_filter(self) -> OnlineFilter:
        return OnlineJumpFilter(self._model)

    def predict_regime_proba(self, X: Any, *, sequence_ids: Any = None) -> Any:
        """The probability of each of ``regimes_`` at each row, as ``inference`` says."""
        table = self._read_table(X, sequence_ids)
        return table.layout.restore(self._in_shards(self._regime_proba, table.packed))

    def predict_regime(self, X: Any, *, sequence_ids: Any = None) -> Any:
        """The likeliest regime of each row on its own, in the caller's labels."""
        table = self._read_table(X, sequence_ids)
        return table.layout.restore_labels(
            self._in_shards(self._regime_proba, table.packed).argmax(axis=1), self.regimes_
        )

    def _regime_proba(self, packed: Packed) -> Floats:
        model = self._model
        if not model.form.plain:
            return self._regime_laws(packed, self._causal())[1].probabilities.sum(axis=2)
        trellis = as_trellis(model.switching, model.read(packed)[1], packed.bounds)
        return trellis.run("filter" if self._causal() else "smooth").probabilities

    def decode(self, X: Any, *, sequence_ids: Any = None) -> Any:
        """The regimes of the likeliest whole path of regimes and sojourns."""
        table = self._read_table(X, sequence_ids)
        return table.layout.restore_labels(
            self._in_shards(self._best_path, table.packed), self.regimes_
        )

    def _best_path(self, packed: Packed) -> Integers:
        model = self._model
        self._check_memory(model.form, len(packed))
        return best_path(model.switching, model.read(packed)[1], packed.age)
