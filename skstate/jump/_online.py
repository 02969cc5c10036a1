"""The switching filter, a step at a time."""

from functools import cached_property

import numpy as np

from .._core.covariates import RowSplitter
from .._runtime.compilation import as_tuple
from .._saving.records import saved
from .._stats.conditioning import NO_RESPONSIBILITIES, condition
from .._stats.gaussian_regressions import GaussianRegressions, RegressionRows
from .._stats.student import conditional_variance_factors, student_log_densities
from .._typing import Floats, Integers
from ._lag_model import filter_lags, initial_window
from ._parameters import MAX_OBSERVATION, SwitchingParameters
from ._regimes import filter_regimes
from ._states import FIRST_STEP, LATER_STEP, StateEquation, StateInputs, state_moments

#: The indexes of a batch of one row.
_ONLY_ROW = np.zeros(1, np.int64)


@saved("jump.online")
class OnlineJumpFilter:
    """Every row is treated as incomplete, which for a single row is the shortest way.

    Attributes
    ----------
    age : int
        The index of the next step in its sequence.
    window, filtered, moments
        What the filters of `_lag_model`, `_regimes` and `_states` carry from the latest step.
    probabilities : dict
        The regimes' ``proba`` at that step.
    """

    #: For a model with covariates: what tells them from a row's features, and the latest ones.
    splitter: RowSplitter | None = None
    covariates: Floats | None = None

    def __init__(self, model: SwitchingParameters, splitter: RowSplitter | None) -> None:
        self.model = model
        self.splitter = splitter
        self.probabilities: dict[str, Floats] = {}
        self.restart()

    @cached_property
    def _context_center(self) -> Floats:
        return self.model.context_center

    @cached_property
    def _centered_regressions(self) -> GaussianRegressions:
        return self.model.observation_regressions.centered_at(self._context_center)

    @cached_property
    def _state_equation(self) -> StateEquation:
        return self.model.state_equation()

    def restart(self) -> None:
        """Make the next step the first of a sequence."""
        self.age = 0
        self.covariates = None
        self.window = initial_window(self.model.lag_model)
        self.filtered: Floats | None = None
        self.moments: Floats | None = None

    def step(self, row: Floats) -> tuple[Floats, Floats, float]:
        """Take the next row; return the state's mean and covariance, and the row's log density."""
        covariates: Floats = np.empty((1, 0))
        if self.splitter is not None:
            row, self.covariates = self.splitter.split(row, self.covariates)
            covariates = self.covariates[None]
        chain = self.model.chain_at(covariates)
        equation = self._state_equation
        age = np.array([self.age])
        controls = covariates[:, : self.model.dimensions.n_controls].copy()
        context, regressor_cov = self._advance_window(row, controls, age)
        kind = FIRST_STEP if self.age == 0 else LATER_STEP
        log_likelihoods, _, input_means, input_covs = condition(
            *self._centered_regressions,
            context,
            _ONLY_ROW,
            regressor_cov,
            NO_RESPONSIBILITIES,
            equation.context_weights[:, kind].copy(),
        )
        if (freedom := self.model.freedom) is not None:
            rows = RegressionRows(context, self._context_center, _ONLY_ROW, regressor_cov)
            regressions = self.model.observation_regressions
            log_likelihoods = student_log_densities(regressions, freedom, rows)
            input_covs *= conditional_variance_factors(regressions, freedom, rows)[..., None, None]
        probabilities, likelihoods, log_density = filter_regimes(
            chain, log_likelihoods, age, self.filtered
        )
        inputs = StateInputs(context, _ONLY_ROW, input_means, input_covs)
        mean, covariance, self.moments = state_moments(
            chain,
            equation,
            inputs,
            likelihoods,
            probabilities,
            age,
            full=True,
            moments=self.moments,
        )
        self.age += 1
        self.filtered = probabilities[0]
        self.probabilities = {"proba": probabilities[0].sum(axis=1)}
        return mean[0] + self.model.state_origin, covariance[0], float(log_density[0])

    def _advance_window(
        self, row: Floats, controls: Floats, age: Integers
    ) -> tuple[Floats, Floats]:
        """Filter the row; give a batch of one centred context, and its regressors' covariance."""
        n_observed = len(row)
        context_size = len(self._context_center)
        n_known = self.model.dimensions.n_known
        window_size = context_size - n_known
        n_regressors = context_size - n_observed
        rows = np.minimum(np.maximum(row[None], -MAX_OBSERVATION), MAX_OBSERVATION)
        means = np.empty((1, window_size))
        covariances = np.empty((1, window_size, window_size))
        lag_model = as_tuple(self.model.lag_model)
        filter_lags(
            lag_model, rows, controls, age, _ONLY_ROW, False, self.window, means, covariances
        )

        context = np.ones((1, context_size))
        context[:, 1:n_known] = controls
        context[:, n_known:n_regressors] = means[:, n_observed:]
        context[:, n_regressors:] = rows
        context -= self._context_center
        regressor_cov = np.zeros((1, n_regressors, n_regressors))
        regressor_cov[:, n_known:, n_known:] = covariances[:, n_observed:, n_observed:]
        return context, regressor_cov
