"""The E step of one shard: what its steps add to the sufficient statistics."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._core.discrete_states import with_any_start
from .._sequences.packed import Packed, bounds_within
from .._stats.gaussian_regressions import RegressionRows, log_densities, weighted_moments
from .._stats.student import FREEDOM, student_log_densities, student_statistics
from .._typing import Floats, Integers
from ._dimensions import Dimensions, ParameterDict
from ._lag_model import LagModel, lag_windows
from ._regimes import as_trellis, filter_regimes, smooth_regimes
from ._regressors import observation_rows

#: The expected counts under "start", "transition" and "sojourn", each equation's weighted second
#: moments under its name, and the "log_likelihood".
Statistics = dict[str, Floats]


class EStepParameters(NamedTuple):
    """What each shard is sent for an E step.

    Attributes
    ----------
    values : ParameterDict
    row_penalties : dict of (n_branches,)
        By equation, what the variance floor takes from each row's log-likelihood.
    lag_model : LagModel or None
        If there is one, missing lags are filtered afresh with it.
    """

    values: ParameterDict
    row_penalties: dict[str, Floats]
    lag_model: LagModel | None


@dataclass(frozen=True)
class Shard:
    """Whole training sequences.

    Attributes
    ----------
    dimensions : Dimensions
    age : (n_steps,)
    bounds : (n_sequences + 1,)
    labels : (n_steps,)
        The regime's number, or NaN where it is unknown.
    rows : dict of RegressionRows
        By equation, without that of the first state.
    covariates : (n_steps, n_transition_columns) or None
        Less their centre.
    is_resumed : bool
        Whether the sequences may have begun earlier, and so say nothing of the first regime.
    """

    dimensions: Dimensions
    age: Integers
    bounds: Integers
    labels: Floats
    rows: dict[str, RegressionRows]
    covariates: Floats | None
    is_resumed: bool = False

    def part(self, span: slice) -> "Shard":
        """The steps in ``span``, which must not cut a sequence."""
        bounds = bounds_within(self.bounds, span) - span.start
        rows = {equation: rows.part(span) for equation, rows in self.rows.items()}
        covariates = None if self.covariates is None else self.covariates[span]
        own = self.age[span], bounds, self.labels[span], rows, covariates
        return Shard(self.dimensions, *own, self.is_resumed)

    def e_step(self, parameters: EStepParameters) -> Statistics:
        """Smooth the regimes, and weigh each equation's rows by them."""
        shard = self._with_lag_model(parameters.lag_model)
        responsibilities, counts = shard._forward_backward(parameters)
        return counts | shard.moments(parameters.values, responsibilities)

    def responsibilities(self, parameters: EStepParameters) -> Floats:
        """The branches' probabilities, of shape (n_steps, n_branches)."""
        return self._with_lag_model(parameters.lag_model)._forward_backward(parameters)[0]

    def smooth(self, parameters: EStepParameters) -> tuple[Floats, Floats]:
        """The regimes' probabilities, (n_steps, n_regimes), and the expected transition counts."""
        shard = self._with_lag_model(parameters.lag_model)
        responsibilities, counts = shard._forward_backward(parameters)
        branch_to_regime = np.eye(self.dimensions.n_regimes)[self.dimensions.branch_regimes]
        return responsibilities @ branch_to_regime, counts["transition"]

    def moments(self, values: ParameterDict, responsibilities: Floats) -> Statistics:
        """By equation, each branch's weighted second moments of the regressors and targets."""
        moments = {}
        for equation, rows in self.rows.items():
            weights = responsibilities
            if equation == "state_cov":  # which does not hold at a first step
                weights = responsibilities.copy()
                weights[self.bounds[:-1]] = 0.0
            regressions = self.dimensions.regressions(values, equation)
            if self._is_student(equation):
                freedom = values[FREEDOM].ravel()
                moments[equation], moments[FREEDOM] = student_statistics(
                    regressions, freedom, rows, weights
                )
            else:
                moments[equation] = weighted_moments(regressions, rows, weights)
        return moments

    def _is_student(self, equation: str) -> bool:
        return self.dimensions.robust and equation == "observation_cov"

    def _with_lag_model(self, lag_model: LagModel | None) -> "Shard":
        """The shard with the missing lags of its observation equation filtered anew."""
        if lag_model is None:
            return self
        n_observed = self.dimensions.n_observed
        rows = self.rows["observation_cov"]
        center = rows.center[-n_observed:]
        observed = Packed(rows.values[:, -n_observed:] + center, self.bounds)
        known = slice(1, self.dimensions.n_known)
        controls = rows.values[:, known] + rows.center[known]
        windows = lag_windows(lag_model, observed, controls, filtered=False)
        rows = observation_rows(observed.values, controls, windows, rows.center)
        return replace(self, rows=self.rows | {"observation_cov": rows})

    def _log_likelihoods(self, parameters: EStepParameters) -> Floats:
        """The penalised log density of all that is known at each step, by branch."""

        def of_equation(equation: str) -> Floats:
            regressions = self.dimensions.regressions(parameters.values, equation)
            if self._is_student(equation):
                freedom = parameters.values[FREEDOM].ravel()
                result = student_log_densities(regressions, freedom, self.rows[equation])
            else:
                result = log_densities(regressions, self.rows[equation])
            result -= parameters.row_penalties[equation]
            return result

        log_likelihoods = of_equation("observation_cov")
        if "state_cov" in self.rows:
            of_states = of_equation("state_cov")
            of_states[self.bounds[:-1]] = 0.0
            log_likelihoods += of_states
        labelled = np.flatnonzero(~np.isnan(self.labels))
        agrees = self.labels[labelled, None] == self.dimensions.branch_regimes
        log_likelihoods[labelled] = np.where(agrees, log_likelihoods[labelled], -np.inf)
        return log_likelihoods

    def _forward_backward(self, parameters: EStepParameters) -> tuple[Floats, Statistics]:
        """The branches' responsibilities, and the chain's counts with the log-likelihood."""
        values = with_any_start(parameters.values) if self.is_resumed else parameters.values
        chain = self.dimensions.regime_chain(values, self.covariates)
        log_likelihoods = self._log_likelihoods(parameters)
        first_steps = self.bounds[:-1]
        statistics: Statistics = {}
        if self.dimensions.is_hmm:
            smoothed = as_trellis(chain, log_likelihoods, self.bounds).run("transition_counts")
            responsibilities = smoothed.probabilities
            transition_counts = smoothed.transition_counts
            sojourn_counts = chain.sojourn  # all ones: there is only one length
            first_probabilities = responsibilities[first_steps]
            log_density = smoothed.log_density
        else:
            posterior = filter_regimes(chain, log_likelihoods, self.age)
            responsibilities, transition_counts, sojourn_counts, statistics = smooth_regimes(
                chain, posterior, self.age, with_counts=True
            )
            first_probabilities = posterior.probabilities[first_steps].sum(axis=2)
            log_density = posterior.log_density
        return responsibilities, statistics | {
            "start": first_probabilities.sum(axis=0) * (not self.is_resumed),
            "transition": transition_counts,
            "sojourn": sojourn_counts,
            "log_likelihood": log_density.sum(),
        }
