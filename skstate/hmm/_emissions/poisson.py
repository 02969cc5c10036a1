"""The Poisson emission, with a weak conjugate gamma prior on its rates."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import gammaln, pdtr, xlogy

from ..._saving.records import saved
from ..._typing import Booleans, Floats, Integers
from .bound import NOT_TRAINING, BoundEmission, TrainingTable
from .protocol import Masks, ParameterDict, Shapes

#: The weight of the prior: each state's rates also see this many rows at the overall mean.
PRIOR_ROWS = 0.01
#: Added to a column's total and to its number of cells, so that its mean is always positive.
MEAN_OFFSET = 1e-6
#: The prior takes the logarithm of no rate below this.
MIN_RATE = 1e-300


class Counts(NamedTuple):
    """The columns of counts, in a form that makes the log-likelihoods two matrix products."""

    #: (n_steps, n_features), with 0 where missing.
    counts: Floats
    #: (n_steps, n_features), 1 where observed and 0 where missing.
    observed: Floats
    #: (n_steps, 1), summed over the columns.
    log_factorials: Floats


class RatePrior(NamedTuple):
    """What EM needs to know of the prior."""

    #: (n_features,), the mean of each column in training, which is the prior's mode.
    overall_rates: Floats
    #: (n_states, n_features), true for the rates that are learnt, to which alone it applies.
    free: Booleans


@saved("hmm.poisson")
@dataclass(frozen=True)
class PoissonEmission(BoundEmission):
    """All the columns of counts, independent given the state."""

    columns: Integers
    #: The names of those columns, for messages.
    column_names: list[Any]
    prior: RatePrior = NOT_TRAINING

    @classmethod
    def bind(cls, columns: Integers, table: TrainingTable) -> list[Self]:
        """One emission for all the columns."""
        return [cls(columns, [table.names[column] for column in columns])]

    def param_shapes(self, n_states: int, n_features: int) -> Shapes:
        """A rate for each state and column."""
        return {"rates": (n_states, n_features)}

    def check_param(self, name: str, value: Floats) -> None:
        """A rate may be zero, but not negative."""
        if (value < 0).any():
            raise ValueError("rates must not be negative.")

    def encode(self, rows: Floats) -> Counts:
        """Check that every observed cell is a count."""
        cells = rows[:, self.columns]
        counts = np.nan_to_num(cells)
        invalid = np.argwhere((counts < 0) | (counts % 1 != 0))
        if len(invalid):
            step, column = invalid[0]
            raise ValueError(
                f"Column {self.column_names[column]!r} holds {counts[step, column]:g}, which is "
                "no count. Give it another emission than 'poisson'."
            )
        observed = (~np.isnan(cells)).astype(np.float64)
        return Counts(counts, observed, gammaln(counts + 1).sum(axis=1, keepdims=True))

    def log_likelihood(self, params: ParameterDict, data: Counts) -> Floats:
        """The sum over the observed cells of ``count * log(rate) - rate - log(count!)``."""
        rates = params["rates"]
        if rates.all():
            log_powers = data.counts @ np.log(rates).T
        else:  # slower, but 0 * log(0) is 0
            log_powers = xlogy(data.counts[:, None], rates).sum(axis=2)
        return log_powers - data.observed @ rates.T - data.log_factorials

    def moments(self, params: ParameterDict) -> tuple[Floats, Floats]:
        """The rate is both the mean and the variance."""
        return params["rates"], params["rates"]

    def cdf(self, params: ParameterDict, X: Floats) -> Floats:
        """Each column's own."""
        return (X[:, None] >= 0) * pdtr(np.floor(X[:, None].clip(0)), params["rates"])

    def sample(self, params: ParameterDict, states: Integers, rng: np.random.Generator) -> Floats:
        """Draw all the steps at once."""
        return rng.poisson(params["rates"][states]).astype(np.float64)

    def start_training(self, rows: Floats, data: Counts, free: Masks, pseudocount: float) -> Self:
        """Centre the prior on the mean of each column."""
        totals = data.counts.sum(axis=0) + MEAN_OFFSET
        n_observed = data.observed.sum(axis=0) + MEAN_OFFSET
        return replace(self, prior=RatePrior(totals / n_observed, free["rates"]))

    def finish_training(self, data: Counts, statistics: dict[str, Floats], order: Integers) -> Self:
        """Drop the prior."""
        return replace(self, prior=NOT_TRAINING)

    def pooled_params(self, n_states: int) -> ParameterDict:
        """The mean of each column."""
        return {"rates": np.tile(self.prior.overall_rates, (n_states, 1))}

    def sufficient_statistics(
        self, params: ParameterDict, data: Counts, responsibilities: Floats
    ) -> dict[str, Floats]:
        """The expected total and number of the observed cells, by state and column."""
        return {
            "poisson_totals": responsibilities.T @ data.counts,
            "poisson_exposures": responsibilities.T @ data.observed,
        }

    def m_step(
        self, params: ParameterDict, statistics: dict[str, Floats], free: Masks
    ) -> ParameterDict:
        """The posterior mode of each free rate."""
        totals = statistics["poisson_totals"] + PRIOR_ROWS * self.prior.overall_rates
        exposures = statistics["poisson_exposures"] + PRIOR_ROWS
        return {"rates": np.where(free["rates"], totals / exposures, params["rates"])}

    def log_prior(self, params: ParameterDict) -> float:
        """The gamma prior, written as a Kullback-Leibler divergence from the overall rates."""
        rates = np.maximum(params["rates"], MIN_RATE)
        overall = self.prior.overall_rates
        divergences = rates - overall - overall * np.log(rates / overall)
        return -PRIOR_ROWS * float(np.sum(divergences * self.prior.free))

    def n_parameters(self, free: Masks) -> int:
        """The number of free rates."""
        return int(free["rates"].sum())

    def flatten(self, params: ParameterDict) -> Floats:
        """The square roots of the rates, relative to the overall ones."""
        return np.sqrt(params["rates"] / self.prior.overall_rates).ravel()

    def unflatten(self, vector: Floats, like: ParameterDict) -> ParameterDict:
        """Square, which is always valid."""
        rates = vector.reshape(like["rates"].shape) ** 2 * self.prior.overall_rates
        return {"rates": np.where(self.prior.free, rates, like["rates"])}
