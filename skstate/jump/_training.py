"""How `JumpFilter` gets its model, by a fit or from ``init``, and what it publishes of it."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from .._core.checks import check_flag, check_integer, check_positive
from .._core.covariates import CENTER, CovariateEstimator, as_labels
from .._core.discrete_states import FAINT_START, with_any_start
from .._core.fixed_parameters import warm_values
from .._core.limits import MAX_LAG, MAX_REGIMES, MAX_STATE_SIZE, check_size
from .._core.regressor import StateRegressor
from .._runtime.memory import check_memory
from .._sequences.packed import ranges
from .._sequences.partitioned import PartitionFormat
from .._sequences.table import Table
from .._stats.scaling import Scaling
from .._stats.student import within_freedom_range
from .._typing import Booleans, Floats
from ..chain._mixing import persistence
from ._dimensions import Dimensions, ParameterDict
from ._em import SwitchingEM
from ._fit import SwitchingFit
from ._given import fix_empty_columns, free_entries, given_n_hidden, model_from_given, n_columns
from ._parameters import SwitchingParameters
from ._statistics import Shard
from ._training_rows import RowMaker, TrainingData


class TrainingMixin(CovariateEstimator, StateRegressor):
    """The model is ``_model``."""

    n_regimes: int
    n_lags: int
    max_sojourn: int | None
    observation_terms: int
    pair_dependent: bool
    control_columns: Any
    robust: bool
    pseudocount: float
    _model: SwitchingParameters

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
        if self.__sklearn_is_fitted__():  # a saved model may lack it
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

    def _train(
        self, table: Table, y: Any, regimes: Any, previous: SwitchingParameters | None
    ) -> None:
        """The rest of `fit`, once the table is read."""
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
        old_center = (
            previous.covariate_center[previous.dimensions.n_controls :] if previous else None
        )
        transition_center = self._take_center(given, old_center)
        center = np.r_[self._covariate_center[: dimensions.n_controls], transition_center]
        given = dimensions.check(given)
        free = free_entries(dimensions, given, self._fixed_but_center())
        given = within_freedom_range(given, free)
        if not any(mask.any() for mask in free.values()):
            self._set_model(model_from_given(dimensions, given, center))
            return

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
        data = TrainingData(
            packed.pieces(*runs), states[steps], labels[steps], self._sampled is not None
        )
        model = self._learn(dimensions, data, given, free, origin)
        self._set_model(replace(model, covariate_center=center))

    def _symbol_columns(self, form: PartitionFormat) -> list[int]:
        return list(form.places("regimes"))

    def _for_overlaps(self) -> Self:
        copy = super()._for_overlaps()
        copy._model = replace(self._model, values=with_any_start(self._model.values, FAINT_START))
        return copy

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


def _training_shard(
    estimator: TrainingMixin,
    table: Table,
    is_resumed: bool,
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
    data = TrainingData(packed, states, labels, is_resumed)
    return row_maker.shard(data, row_maker.rows(data)), int(packed.observed.any(axis=1).sum())
