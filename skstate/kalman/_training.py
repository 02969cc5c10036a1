"""How `PairwiseKalman` gets its model, by a fit or from ``init``, and what it publishes of it."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from .._core.checks import is_among
from .._core.fixed_parameters import fixed_names
from .._core.regressor import StateRegressor
from .._runtime.user_warnings import warn
from .._sequences.clock import Clock, parse_step
from .._sequences.elapsed import typical_elapsed
from .._sequences.packed import Packed
from .._sequences.partitioned import Overlap
from .._sequences.table import Table
from .._typing import Booleans, Floats, Integers
from ._controls import other_indexes, split_controls
from ._dlm import FREEDOM, DLMFit, DynamicLinearModel, warn_of_duplicates
from ._fitting import fit_parameters, pairs_and_controls
from ._known_columns import ColumnRoles, KnownColumns
from ._learning import KalmanEM
from ._options import Family, check_options, warn_of_ignored_options
from ._output_error import fit_output_error, runs_away
from ._parameters import KalmanParameters
from ._specification import Specification, infer_n_observed, is_beyond_classic, specify
from ._statistics import Shard
from ._system import System, spectral_radius

#: What only a model with even steps has.
DISCRETE_ATTRIBUTES = (
    "_parameters",
    "_system",
    "transition_",
    "control_",
    "offset_",
    "noise_cov_",
    "initial_mean_",
    "initial_cov_",
)
NEEDS_CLASSIC = (
    "robust=True and variance_columns need a classic model, as from_state_space takes it, "
    "with constant matrices."
)


class TrainingMixin(StateRegressor):
    """The model is ``_dlm`` if there is one, and otherwise ``_system``."""

    n_components: int | None
    motion: str | None
    robust: bool
    criterion: str
    structure: str
    n_lags: int
    alpha: float

    #: The places of all the `KnownColumns` among the features.
    _control_indexes: Integers
    _system: System
    _dlm: DynamicLinearModel | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self.__sklearn_is_fitted__():  # these are younger than some saved models
            self.__dict__.setdefault("motion_", None)
            self.__dict__.setdefault("criterion_", "likelihood")

    def _check_parameters(self) -> Family:
        self._causal()
        self._check_em()
        return check_options(self)

    def _overlap(self, looks_ahead: bool) -> Overlap:
        """Matrices that vary in time need each sequence whole."""
        horizon = 1 if self._dlm else self._system.horizon
        return Overlap(horizon, looks_ahead=True) if horizon > 1 else super()._overlap(looks_ahead)

    def _observed_indexes(self) -> Integers:
        """Which of the features are observations."""
        return other_indexes(self._control_indexes, len(self._schema.features))

    def _use_given_parameters(self) -> Self:
        """Take the parameters in ``init`` as they are, so that no fit is needed."""
        family = self._check_parameters()
        known = KnownColumns.of(self)
        n_observed = infer_n_observed(self._given_parameters(), self.n_components)
        schema = known.assumed_schema(n_observed)
        self._expect_columns(len(schema.features))
        self._control_indexes = known.places(schema)
        roles = known.roles(schema)
        self.motion_: str | None = None
        self.criterion_ = "likelihood"
        if family == "continuous":
            self._set_dlm(self._dlm_fit(roles, self._stated_step()).given_model(), 0)
            return self
        specification = self._specify(family, "all", n_labelled=0, roles=roles)
        parameters = specification.given_parameters()
        self._set_parameters(parameters, specification)
        if family == "classic":
            self._set_classic(self._dlm_fit(roles, 1.0).discrete_model(parameters.values))
        return self

    def _stated_step(self) -> float:
        """The time between the rows of a model in continuous time that has seen no table."""
        if is_among(self.time_step, ("auto", "opening_hours")):
            raise ValueError(
                f"from_continuous cannot learn time_step={self.time_step!r}. Leave it out, or "
                "state the step."
            )
        is_plain = is_among(self.time_step, ("continuous", None))
        return _duration(None if is_plain else parse_step(self.time_step))

    def _train(self, table: Table, y: Any) -> None:
        """The rest of `fit`, once the table is read."""
        family = self._check_parameters()
        known = KnownColumns.of(self)
        self._control_indexes = known.places(self._schema)
        roles = known.roles(self._schema)
        roles.check(table.packed)
        self.motion_ = None
        self.criterion_ = self.criterion
        if family in ("pairwise", "classic"):
            self._train_discrete(family, table, self._learn_states(y, table), roles)
        else:
            self._train_continuous(family, table, roles)

    def _train_continuous(self, family: Family, table: Table, roles: ColumnRoles) -> None:
        warn_of_ignored_options(self, family)
        packed = table.packed.canonical()
        labels = self._learn_states(None, table)
        if not is_among(self.fixed, ("all",)):
            self._check_learnable(table, labels, roles.observed)
        step = _duration(self._schema.clock) if packed.elapsed is None else typical_elapsed(packed)
        settings = self._dlm_fit(roles, step)
        if family == "motion":
            fit, self.motion_ = settings.motion(packed, self.motion or "auto")
        else:
            fit = (settings.regression if family == "regression" else settings.continuous)(packed)
        if fit.free.n_parameters:
            warn_of_duplicates(fit.model.readings(packed))
            self._report_convergence("L-BFGS", fit.history, fit.converged)
        self._set_dlm(fit.model, fit.free.n_parameters)

    def _train_discrete(
        self, family: Family, table: Table, labels: Floats, roles: ColumnRoles
    ) -> None:
        packed = table.packed
        specification = self._specify(family, self.fixed, labels.shape[1], roles)
        if specification.learns:
            self._check_learnable(table, labels, roles.observed)
        observations = packed.with_values(packed.values[:, roles.observed])
        controls = split_controls(packed, roles.controls)[1]
        empty_columns = np.asarray(~observations.observed.any(axis=0))
        specification = specification.ignoring_columns(empty_columns)
        previous = getattr(self, "_parameters", None) if self.warm_start else None
        is_free = not self.init and self.fixed is None

        def run_em(
            em: KalmanEM, starts: list[KalmanParameters], origin: Floats
        ) -> KalmanParameters:
            if family == "pairwise" and self.criterion_ == "likelihood":
                like = em.empty_shard()
                make_shard = partial(_training_shard, like=like, roles=roles, origin=origin)
                em, starts = self._on_all_partitions(em, starts, make_shard)
            return self._run_em(em, starts)

        def fit(specification: Specification, observations: Packed) -> KalmanParameters:
            if not specification.learns:
                return specification.given_parameters()
            parameters = fit_parameters(
                specification,
                observations,
                labels,
                controls,
                free_coordinates=is_free,
                alpha=self.alpha,
                n_init=self.n_init,
                rng=self._generator(),
                previous=previous,
                run_em=run_em,
            )
            return specification.with_diffuse_states(parameters, empty_columns)

        if family == "classic":
            self._train_classic(specification, packed, roles, fit, is_labelled=bool(labels.size))
            return
        data = observations, labels, controls
        if self.criterion_ == "likelihood":
            parameters = fit(specification, observations)
            if is_free and labels.size and runs_away(parameters, *data):
                self._handle_runaway(specification, labels.shape[1])
        if self.criterion_ == "filter":
            parameters = fit_output_error(specification, *data, self.alpha, fit)
        self._set_parameters(parameters, specification)
        self._warn_of_spare_matrices(packed)

    def _handle_runaway(self, specification: Specification, n_labelled: int) -> None:
        """Switch to the other criterion where it applies, and otherwise warn."""
        cause = (
            "The filter of the likeliest model strays further from y than a constant would, even "
            "on the training rows."
        )
        if self.structure == "pairwise" and specification.dimensions.n_hidden == n_labelled:
            self.criterion_ = "filter"
            warn(f"{cause} So criterion='filter' is used. Set it to silence this warning.")
        else:
            warn(f"{cause} Use criterion='filter', with the default structure and n_components.")

    def _train_classic(
        self,
        specification: Specification,
        packed: Packed,
        roles: ColumnRoles,
        fit: Any,
        is_labelled: bool,
    ) -> None:
        """``fit`` is EM, from a specification and observations to parameters."""
        observations = packed.with_values(packed.values[:, roles.observed])

        def run_em(trimmed: Booleans) -> dict[str, Floats]:
            return fit(specification, observations.masked(trimmed)).values

        free = dict(specification.free)
        # EM's noise of the state stands, unless it lacked both labels and the readings' variances.
        if is_labelled or (roles.variances < 0).all():
            free["transition_cov"] = np.zeros_like(free["transition_cov"])
        noises = self._dlm_fit(roles, 1.0).discrete(packed, run_em, free)
        model = noises.model
        parameters = KalmanParameters.from_given(specification.dimensions, model.values)
        self._set_parameters(parameters, specification)
        self._set_classic(model)
        self.n_parameters_ += int(noises.free.freedom.sum())

    def _specify(
        self, family: Family, fixed: Any, n_labelled: int, roles: ColumnRoles
    ) -> Specification:
        """The model with even steps that the arguments describe, for data of these sizes."""
        given = self._given_parameters()
        if family == "classic":
            given = _without_student(given)
            fixed = _without_student(fixed_names(fixed)) if fixed_names(fixed) else fixed
            n_stated = self.n_components or n_labelled
            if is_beyond_classic(given, fixed, n_stated, len(roles.observed)):
                raise ValueError(
                    f"{NEEDS_CLASSIC} But init or fixed has parameters of a pairwise one. Use the "
                    "classic model's parameters, or leave out robust and variance_columns."
                )
        specification = specify(
            given,
            fixed,
            "classic" if family == "classic" else self.structure,
            self.n_components,
            self.n_lags,
            n_labelled=n_labelled,
            n_observed=len(roles.observed),
            n_controls=len(roles.controls),
        )
        return _with_separate_sensors(specification) if family == "classic" else specification

    def _dlm_fit(self, roles: ColumnRoles, step: float) -> DLMFit:
        given = self._given_parameters()
        return DLMFit(roles, step, given, self.fixed, bool(self.robust), self.max_iter, self.tol)

    def _set_parameters(self, parameters: KalmanParameters, specification: Specification) -> None:
        """Keep a model with even steps, and publish copies of it in both forms."""
        system = parameters.to_system()
        self._parameters = parameters
        self._system = system
        self._dlm = None
        self.params_ = _copies(parameters.values)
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

    def _set_classic(self, model: DynamicLinearModel) -> None:
        """After `_set_parameters`: the same model, with sensors that differ from row to row."""
        self._dlm = model
        self.params_ = _copies(model.values)

    def _set_dlm(self, model: DynamicLinearModel, n_parameters: int) -> None:
        """Keep a model in continuous time."""
        for name in DISCRETE_ATTRIBUTES:
            self.__dict__.pop(name, None)
        self._set_classic(model)
        self.n_components_ = model.n_states
        self.structure_ = "classic"
        self.n_parameters_ = n_parameters
        self._set_max_gap(1.0)

    def _warn_of_spare_matrices(self, packed: Packed, n_future_steps: int = 0) -> None:
        """Matrices that vary in time start at entry 0 in every sequence, and so on any slice."""
        horizon = 1 if self._dlm else self._system.horizon
        n_steps = int(packed.lengths.max()) + n_future_steps if horizon > 1 else 1
        if n_steps < horizon:
            warn(
                f"The time-varying matrices cover {horizon} steps, but the longest sequence has "
                f"{n_steps}. They are used from entry 0, with one for each absent stamp, which is "
                "wrong for a later slice or a split. Let columns of X carry what varies: see "
                "regressor_columns, variance_columns and time_step='continuous'."
            )


def _training_shard(
    estimator: TrainingMixin,
    table: Table,
    is_resumed: bool,
    *,
    like: Shard,
    roles: ColumnRoles,
    origin: Floats,
    y: Any = None,
) -> tuple[Shard, int]:
    """A partition of a Dask frame, for EM. Its first rows count as such, even if resumed."""
    packed = table.packed
    labels = np.empty((len(packed), 0)) if y is None else estimator._read_states(y, table).values
    observations = packed.with_values(packed.values[:, roles.observed])
    controls = split_controls(packed, roles.controls)[1]
    data = pairs_and_controls(observations, labels, controls, like.dimensions.n_hidden)
    values, controls = np.hsplit(data.values - origin, [like.dimensions.pair_dim])
    pairs = data.with_values(values)
    return replace(like, pairs=pairs, controls=controls), int(pairs.observed.any(axis=1).sum())


def _with_separate_sensors(specification: Specification) -> Specification:
    """Refuse what a dynamic linear model cannot be, and learn no correlation between sensors."""
    dimensions = specification.dimensions
    varies = any(
        each.shape != dimensions.shapes[name] for name, each in specification.given.items()
    )
    if varies or not dimensions.initial_hidden_only:
        raise ValueError(
            f"{NEEDS_CLASSIC} Use time_step='continuous' or regressor_columns for what varies."
        )
    noise = specification.free["observation_cov"] & np.eye(dimensions.n_observed, dtype=bool)
    return replace(specification, free=specification.free | {"observation_cov": noise})


def _without_student(named: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in named.items() if name != FREEDOM}


def _duration(clock: Clock | None) -> float:
    """A step in seconds or in the stamps' own unit; a calendar's step counts as one unit."""
    return clock.size if clock and clock.unit in ("seconds", "number", "opening_hours") else 1.0


def _copies(values: dict[str, Floats]) -> dict[str, Floats]:
    return {name: value.copy() for name, value in values.items() if value.size}


def _public_copy(stack: Floats) -> Floats:
    """A copy of one of a system's arrays, without its time axis if it is constant."""
    return (stack[0] if len(stack) == 1 else stack).copy()
