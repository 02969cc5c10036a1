"""The sizes of a switching model, and where each named parameter sits in its regressions.

A *branch* is one set of coefficients. There is one for each regime, or with ``pair_dependent`` one
for each pair (previous regime, regime).

A step's *context* is (1, the controls, the past rows from the latest back, the step's own row). The
model's three equations are Gaussian regressions, each known by the name of its covariance:

===============  ======================================  =================
Equation         Regressors                              Target
===============  ======================================  =================
observation_cov  the context without the step's own row  that row
state_cov        the context, then the previous state    the state
initial_cov      the context                             the first state
===============  ======================================  =================
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._core.checks import as_probabilities, check_covariance
from .._core.fixed_parameters import check_names
from .._saving.records import saved
from .._stats.gaussian_regressions import GaussianRegressions
from .._stats.student import FREEDOM, INITIAL_FREEDOM
from .._typing import Floats, Integers
from ..chain._logit import WEIGHTS, LogitTransitions, check_weights
from ._regimes import RegimeChain

#: Arrays by their names in ``params_``. `Dimensions.shapes` has their shapes.
ParameterDict = dict[str, Floats]
#: The parameters whose rows are discrete distributions.
PROBABILITIES = ("start", "transition", "sojourn")


class RegressorLayout(NamedTuple):
    """An equation's number of regressors, and which of them each named parameter multiplies."""

    n_regressors: int
    columns: dict[str, Integers | int]


@saved("jump.dimensions")
@dataclass(frozen=True)
class Dimensions:
    """The sizes of a model. With no state, ``n_hidden`` and ``observation_terms`` are 0."""

    n_regimes: int
    n_observed: int
    n_hidden: int
    n_lags: int
    observation_terms: int
    max_sojourn: int
    pair_dependent: bool
    #: The covariates are so many controls, and then so many columns that set the transitions.
    n_controls: int = 0
    n_transition_columns: int = 0
    #: Whether the observations' noise is Student's t.
    robust: bool = False

    @property
    def n_known(self) -> int:
        """The constant and the controls, which lead a context."""
        return 1 + self.n_controls

    @property
    def is_hmm(self) -> bool:
        """Whether the regimes are a plain hidden Markov model, which has faster recursions."""
        return self.max_sojourn == 1 and not (self.pair_dependent or self.n_transition_columns)

    @property
    def n_branches(self) -> int:
        return self.n_regimes**2 if self.pair_dependent else self.n_regimes

    @property
    def branch_index(self) -> Integers:
        """See `RegimeChain`."""
        pairs = np.arange(self.n_regimes**2).reshape(self.n_regimes, -1)
        return pairs if self.pair_dependent else pairs % self.n_regimes

    @property
    def branch_regimes(self) -> Integers:
        """The regime that each branch leads into, of shape (n_branches,)."""
        return np.arange(self.n_branches) % self.n_regimes

    @property
    def n_past_rows(self) -> int:
        """How many earlier rows the context holds: enough for every equation."""
        return max(self.n_lags, self.observation_terms - 1)

    @property
    def context_size(self) -> int:
        return self.n_known + self.n_observed * (self.n_past_rows + 1)

    @property
    def by_pair(self) -> tuple[str, ...]:
        """How the names start of the coefficients that have two leading axes of regimes."""
        return ("observation", "state", FREEDOM) if self.pair_dependent else ()

    @property
    def step_cost(self) -> float:
        """Roughly, the nanoseconds that smoothing takes for a step."""
        state_size = self.n_hidden or self.n_observed
        n_updates = self.n_regimes * self.max_sojourn + self.n_branches
        update_cost = 1 + state_size**3 / 8 + state_size * self.context_size / 16
        return 10 * n_updates * update_cost + self.n_regimes**2

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of every parameter."""
        n_regimes = self.n_regimes
        n_observed = self.n_observed
        n_hidden = self.n_hidden
        branches = (n_regimes, n_regimes) if self.pair_dependent else (n_regimes,)
        initial_terms = min(self.observation_terms, 1)  # a first state sees only its own row
        optional = {}
        if self.n_controls:
            optional["observation_control"] = (*branches, n_observed, self.n_controls)
            optional["state_control"] = (*branches, n_hidden, self.n_controls)
        if self.n_transition_columns:
            optional[WEIGHTS] = (n_regimes, n_regimes, self.n_transition_columns)
        if self.robust:
            optional[FREEDOM] = branches
        always = {
            "start": (n_regimes,),
            "transition": (n_regimes, n_regimes),
            "sojourn": (n_regimes, self.max_sojourn),
            "observation_offset": (*branches, n_observed),
            "observation_feedback": (*branches, n_observed, n_observed * self.n_lags),
            "observation_cov": (*branches, n_observed, n_observed),
            "state_transition": (*branches, n_hidden, n_hidden),
            "state_offset": (*branches, n_hidden),
            "state_observation": (*branches, n_hidden, n_observed * self.observation_terms),
            "state_cov": (*branches, n_hidden, n_hidden),
            "initial_mean": (n_regimes, n_hidden),
            "initial_observation": (n_regimes, n_hidden, n_observed * initial_terms),
            "initial_cov": (n_regimes, n_hidden, n_hidden),
        }
        return always | optional

    def check(self, given: ParameterDict) -> ParameterDict:
        """Validate the caller's parameters, and bring each to its full shape."""
        check_names("init", given, self.shapes)
        values = {}
        for name, value in given.items():
            if name in PROBABILITIES:
                values[name] = as_probabilities(name, value, self.shapes[name])
            elif name == WEIGHTS:
                values[name] = check_weights(name, value, self.shapes[name])
            elif name == FREEDOM:
                if value.shape not in ((), self.shapes[name]) or not (value > 2).all():
                    raise ValueError(f"{name} must be a number above 2, or one for each regime.")
                values[name] = np.full(self.shapes[name], value)
            else:
                values[name] = _broadcast_over_branches(name, value, self.shapes[name])
            if name.endswith("_cov"):
                check_covariance(name, values[name], definite=name == "observation_cov")
        return values

    def complete(self, given: ParameterDict) -> ParameterDict:
        """Add what is not given: uniform probabilities, and zeros for the rest."""
        defaults = {name: np.zeros(shape) for name, shape in self.shapes.items()}
        for name in PROBABILITIES:
            shape = self.shapes[name]
            defaults[name] = np.full(shape, 1 / shape[-1])
        if self.robust:
            defaults[FREEDOM] += INITIAL_FREEDOM
        return defaults | given

    @cached_property
    def _layouts(self) -> dict[str, RegressorLayout]:
        """By equation."""
        n_observed = self.n_observed
        context_size = self.context_size
        own_row = context_size - n_observed  # where it starts
        # ``state_observation`` takes the step's own row first, and then the past ones.
        latest_first = np.r_[own_row:context_size, self.n_known : own_row]
        terms = latest_first[: n_observed * self.observation_terms]
        lags = self.n_known + np.arange(n_observed * self.n_lags)
        previous_state = context_size + np.arange(self.n_hidden)
        layouts = {
            "observation_cov": RegressorLayout(
                own_row, {"observation_offset": 0, "observation_feedback": lags}
            ),
            "state_cov": RegressorLayout(
                context_size + self.n_hidden,
                {"state_offset": 0, "state_observation": terms, "state_transition": previous_state},
            ),
            "initial_cov": RegressorLayout(
                context_size, {"initial_mean": 0, "initial_observation": terms[:n_observed]}
            ),
        }
        if self.n_controls:
            for name in ("observation", "state"):
                layouts[f"{name}_cov"].columns[f"{name}_control"] = np.arange(1, self.n_known)
        return layouts

    def regressions(self, values: ParameterDict, equation: str) -> GaussianRegressions:
        """An equation as one regression for each branch; for the first state, each regime."""
        layout = self._layouts[equation]
        n_targets = values[equation].shape[-1]
        covariances = values[equation].reshape(-1, n_targets, n_targets).astype(np.float64)
        weights = np.zeros((len(covariances), n_targets, layout.n_regressors))
        for name, columns in layout.columns.items():
            shape = (len(weights), n_targets, *np.shape(columns))
            weights[:, :, columns] = values[name].reshape(shape)
        return GaussianRegressions(weights, covariances)

    def named_values(self, regressions: GaussianRegressions, equation: str) -> ParameterDict:
        """The inverse of `regressions`: one equation's parameters by name."""
        layout = self._layouts[equation]
        values = {name: regressions.weights[:, :, at] for name, at in layout.columns.items()}
        values[equation] = regressions.covariances
        return {name: value.reshape(self.shapes[name]) for name, value in values.items()}

    def regime_chain(self, values: ParameterDict, covariates: Floats | None = None) -> RegimeChain:
        """The regimes' parameters, for steps with those transition columns, less their centre."""
        start, transition, sojourn = (np.ascontiguousarray(values[name]) for name in PROBABILITIES)
        varying = None
        if covariates is not None:
            varying = LogitTransitions(transition, values[WEIGHTS], covariates)
        return RegimeChain(start, transition, sojourn, self.branch_index, varying)


#: The names are the same for any sizes.
PARAMETER_NAMES = tuple(Dimensions(1, 1, 1, 1, 1, 1, False, 1, 1, True).shapes)


def _broadcast_over_branches(name: str, value: Floats, shape: tuple[int, ...]) -> Floats:
    """A value without the axes of regimes serves them all. Scalars need no axes of their own."""
    rank = 1 if name.endswith(("offset", "mean")) else 2
    branch_shape = shape[:-rank]
    own_shape = shape[-rank:]
    is_scalar = np.prod(own_shape) == 1
    if is_scalar and value.shape in (shape[:1], branch_shape):
        value = value.reshape(*value.shape, *own_shape)
    elif rank == 2 and shape[-2] == 1 and value.shape == (*branch_shape, shape[-1]):
        value = value.reshape(shape)  # a row for each regime
    allowed_shapes = [shape[axis:] for axis in range(len(branch_shape) + 1)]
    if value.shape not in allowed_shapes and not (is_scalar and value.size == 1):
        raise ValueError(f"{name} must have shape {shape}, by regime; got {value.shape}.")
    return np.broadcast_to(value, shape).copy()
