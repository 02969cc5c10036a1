"""A switching model's frozen parameters, and the forms in which the recursions take them."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._saving.records import saved
from .._sequences.packed import Packed
from .._stats.gaussian_regressions import (
    GaussianRegressions,
    RegressionRows,
    log_densities,
    project_incomplete,
)
from .._stats.student import (
    FREEDOM,
    conditional_variance_factors,
    student_log_densities,
    variance_factors,
)
from .._typing import Floats, Integers
from ..chain import stationary_law
from ._dimensions import Dimensions, ParameterDict
from ._lag_model import LagModel, WindowDistribution, lag_windows, make_lag_model
from ._regimes import RegimeChain
from ._regressors import controls_of, make_context_center, observation_rows
from ._states import FIRST_STEP, LATER_STEP, StateEquation, StateInputs

#: Observations are clipped to this size, so that their squares do not overflow.
MAX_OBSERVATION = 1e100


@saved("jump.parameters")
@dataclass(frozen=True)
class SwitchingParameters:
    """Everything that inference needs.

    Attributes
    ----------
    dimensions : Dimensions
    values : ParameterDict
    observation_center : (n_observed,)
    state_center : (n_hidden,)
        Typical values. Working about them avoids cancellation, and changes nothing else.
    covariate_center : (n_covariates,)
        The same for the controls; then where the transition columns give the usual transition.
    """

    dimensions: Dimensions
    values: ParameterDict
    observation_center: Floats
    state_center: Floats
    covariate_center: Floats = field(default_factory=lambda: np.empty(0))

    @cached_property
    def chain(self) -> RegimeChain:
        """The regimes' own parameters."""
        return self.dimensions.regime_chain(self.values)

    def chain_at(self, covariates: Floats | None) -> RegimeChain:
        """The same, for steps with these covariates."""
        if covariates is None or not self.dimensions.n_transition_columns:
            return self.chain
        centered = (covariates - self.covariate_center)[:, self.dimensions.n_controls :]
        return self.dimensions.regime_chain(self.values, np.ascontiguousarray(centered))

    @property
    def control_center(self) -> Floats:
        return self.covariate_center[: self.dimensions.n_controls]

    @property
    def freedom(self) -> Floats | None:
        """The degrees of freedom of each branch, under Student's t noise."""
        return self.values[FREEDOM].ravel() if self.dimensions.robust else None

    @cached_property
    def moment_regressions(self) -> GaussianRegressions:
        """`observation_regressions` with the noise's covariance, which a scale matrix is not."""
        weights, covariances = self.observation_regressions
        if self.freedom is not None:
            covariances = covariances * variance_factors(self.freedom)[:, None, None]
        return GaussianRegressions(weights, covariances)

    @cached_property
    def observation_regressions(self) -> GaussianRegressions:
        """Of a row on (1, the controls, the past rows), for each branch."""
        return self.dimensions.regressions(self.values, "observation_cov")

    @cached_property
    def lag_model(self) -> LagModel:
        """The autoregression that weighs each branch by its long-run frequency."""
        start, transition, sojourn, branch_index, _ = self.chain
        stationary = stationary_law(transition, start)  # of the regime at a renewal
        mean_countdown = sojourn @ np.arange(sojourn.shape[1])
        pair_rates = stationary[:, None] * transition + np.diag(stationary * mean_countdown)
        branch_rates = np.bincount(branch_index.ravel(), pair_rates.ravel())
        frequencies = branch_rates / branch_rates.sum()
        return make_lag_model(
            self.moment_regressions, frequencies, self.observation_center, self.control_center
        )

    @property
    def context_center(self) -> Floats:
        """What is subtracted from every context, of shape (context_size,)."""
        return make_context_center(
            self.observation_center, self.control_center, self.dimensions.n_past_rows + 1
        )

    @property
    def state_origin(self) -> Floats:
        """What to add to the states of `state_equation`."""
        return self.state_center if self.dimensions.n_hidden else self.observation_center

    def evaluate(
        self,
        packed: Packed,
        age: Integers | None = None,
        window: WindowDistribution | None = None,
    ) -> tuple[RegressionRows, Floats]:
        """The contexts of the steps, and their log-likelihoods, of shape (n_steps, n_branches).

        To go on from earlier rows, give the ``age`` and ``window`` that `lag_windows` takes.
        """
        largest = max(np.fmax.reduce(packed.values, None), -np.fmin.reduce(packed.values, None))
        if largest > MAX_OBSERVATION:
            packed = packed.with_values(packed.values.clip(-MAX_OBSERVATION, MAX_OBSERVATION))
        controls = controls_of(packed, self.dimensions.n_controls)
        windows = lag_windows(
            self.lag_model, packed, controls, filtered=False, age=age, window=window
        )
        contexts = observation_rows(packed.values, controls, windows, self.context_center)
        if self.freedom is None:
            return contexts, log_densities(self.observation_regressions, contexts)
        return contexts, student_log_densities(self.observation_regressions, self.freedom, contexts)

    def state_equation(self) -> StateEquation:
        """The equation of the state minus `state_origin`, on contexts minus `context_center`."""
        equation = self._hidden_equation() if self.dimensions.n_hidden else self._mean_equation()
        transition, context_weights, _ = equation
        # Both shifts go into the weights of the constant.
        context_weights[..., 0] += context_weights @ self.context_center - self.state_origin
        context_weights[:, LATER_STEP, :, 0] += transition @ self.state_origin
        return equation

    def _hidden_equation(self) -> StateEquation:
        """The state's own equation, before centring."""
        context_size = self.dimensions.context_size
        regimes = self.dimensions.branch_regimes
        later = self.dimensions.regressions(self.values, "state_cov")
        first = self.dimensions.regressions(self.values, "initial_cov")
        return StateEquation(
            np.ascontiguousarray(later.weights[:, :, context_size:]),
            np.stack([later.weights[:, :, :context_size], first.weights[regimes]], axis=1),
            np.stack([later.covariances, first.covariances[regimes]], axis=1),
        )

    def _mean_equation(self) -> StateEquation:
        """Without a state, the regime's expected observation stands for it."""
        n_branches = self.dimensions.n_branches
        n_observed = self.dimensions.n_observed
        context_weights = np.zeros((n_branches, 2, n_observed, self.dimensions.context_size))
        context_weights[..., :-n_observed] = self.observation_regressions.weights[:, None]
        return StateEquation(
            np.zeros((n_branches, n_observed, n_observed)),
            context_weights,
            np.zeros((n_branches, 2, n_observed, n_observed)),
        )

    def state_inputs(
        self, equation: StateEquation, contexts: RegressionRows, age: Integers
    ) -> StateInputs:
        """What the contexts feed to ``equation``, with missing cells integrated out by branch."""
        regressions = self.observation_regressions
        weights = equation.context_weights
        means, covariances = project_incomplete(regressions, contexts, weights[:, LATER_STEP])
        first = age[contexts.incomplete] == 0
        first_contexts = contexts._replace(
            incomplete=contexts.incomplete[first], regressor_cov=contexts.regressor_cov[first]
        )
        means[first], covariances[first] = project_incomplete(
            regressions, first_contexts, weights[:, FIRST_STEP]
        )
        if self.freedom is not None and len(contexts.incomplete):
            factors = conditional_variance_factors(regressions, self.freedom, contexts)
            covariances *= factors[..., None, None]
        incomplete_index = np.full(len(age), -1)
        incomplete_index[contexts.incomplete] = np.arange(len(contexts.incomplete))
        return StateInputs(contexts.values, incomplete_index, means, covariances)
