"""The multinomial emission: its columns count the outcomes of a row's trials."""

from typing import Self

import numpy as np
from scipy import stats
from scipy.special import gammaln, xlogy

from ..._core.checks import as_probabilities
from ..._saving.records import saved
from ..._stats.simplex import SimplexLearner
from ..._typing import Booleans, Floats, Integers
from .named import NamedEmission, is_count
from .protocol import Masks, ParameterDict, Shapes

NAME = "outcome_probabilities"
#: Added to the count of each outcome.
PSEUDOCOUNT = 0.1


@saved("hmm.multinomial")
class MultinomialEmission(NamedEmission):
    """A row's density is given the total of its observed cells.

    ``n_trials`` serves only samples and forecasts. It is learnt as each state's mean total.
    """

    requirement = "emission='multinomial' needs counts. Give it another emission"

    def is_valid(self, X: Floats) -> Booleans:
        return is_count(X)

    def param_shapes(self, n_states: int, n_features: int) -> Shapes:
        return {NAME: (n_states, n_features), "n_trials": (n_states,)}

    def check_param(self, name: str, value: Floats) -> None:
        if name == NAME:
            as_probabilities(name, value, value.shape)
        elif not is_count(value).all():
            raise ValueError("n_trials must be a count for each state.")

    def prepare(self, X: Floats) -> Self:
        self.check_cells(X)
        if X.shape[1] < 2:
            raise ValueError(
                "emission='multinomial' needs a column of counts for each outcome. For one column "
                "of outcomes, use 'categorical'."
            )
        return self

    def log_likelihood(self, params: ParameterDict, X: Floats) -> Floats:
        counts = np.nan_to_num(X)
        totals = counts.sum(axis=1, keepdims=True)
        arrangements = gammaln(totals + 1) - gammaln(counts + 1).sum(axis=1, keepdims=True)
        powers = np.column_stack([xlogy(counts, each).sum(axis=1) for each in params[NAME]])
        return arrangements + powers - totals * np.log(self._observed_mass(params, X))

    def initial_params(
        self, X: Floats, responsibilities: Floats, rng: np.random.Generator
    ) -> ParameterDict:
        shapes = self.param_shapes(responsibilities.shape[1], X.shape[1])
        uniform = {name: np.full(shape, 1 / X.shape[1]) for name, shape in shapes.items()}
        free = {name: np.ones(shape, bool) for name, shape in shapes.items()}
        return self.m_step(uniform, self.sufficient_statistics(uniform, X, responsibilities), free)

    def sufficient_statistics(
        self, params: ParameterDict, X: Floats, responsibilities: Floats
    ) -> dict[str, Floats]:
        """A missing cell has its expected count, given the total of the others."""
        counts = np.nan_to_num(X)
        n_trials = counts.sum(axis=1, keepdims=True) / self._observed_mass(params, X)
        unseen = (responsibilities * n_trials).T @ np.isnan(X) * params[NAME]
        return {
            "counts": responsibilities.T @ counts + unseen,
            "rows": responsibilities.sum(axis=0),
        }

    def m_step(
        self, params: ParameterDict, statistics: dict[str, Floats], free: Masks
    ) -> ParameterDict:
        counts = statistics["counts"]
        probabilities = SimplexLearner(free[NAME], PSEUDOCOUNT).update(params[NAME], counts)
        return {NAME: probabilities, "n_trials": np.rint(counts.sum(axis=1) / statistics["rows"])}

    def log_prior(self, params: ParameterDict) -> float:
        return PSEUDOCOUNT * float(np.log(params[NAME].clip(1e-300)).sum())

    def n_parameters(self, free: Masks) -> int:
        return SimplexLearner(free[NAME], PSEUDOCOUNT).n_parameters

    def clustering_values(self, X: Floats) -> Floats:
        return np.sqrt(X / np.maximum(np.nansum(X, axis=1, keepdims=True), 1))

    def moments(self, params: ParameterDict) -> tuple[Floats, Floats]:
        means = params["n_trials"][:, None] * params[NAME]
        return means, means * (1 - params[NAME])

    def cdf(self, params: ParameterDict, X: Floats) -> Floats:
        return stats.binom.cdf(X[:, None], params["n_trials"][:, None], params[NAME])

    def sample(self, params: ParameterDict, states: Integers, rng: np.random.Generator) -> Floats:
        probabilities = params[NAME] / params[NAME].sum(axis=1, keepdims=True)
        n_trials = params["n_trials"].astype(np.int64)
        return rng.multinomial(n_trials[states], probabilities[states]).astype(np.float64)

    @staticmethod
    def _observed_mass(params: ParameterDict, X: Floats) -> Floats:
        """The probability of each row's observed outcomes, in each state."""
        return np.maximum(~np.isnan(X) @ params[NAME].T, 1e-300)
