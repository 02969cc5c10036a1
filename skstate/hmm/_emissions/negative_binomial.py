"""The negative binomial emission, for counts that vary more than a Poisson's."""

from typing import Self

import numpy as np
from scipy.special import betainc, gammaln

from ..._saving.records import saved
from ..._typing import Booleans, Floats, Integers
from .named import POSITIVE, PRIOR_ROWS, NamedEmission, is_count, require_within
from .protocol import Masks, ParameterDict, Shapes

#: A size has no sufficient statistic. So the E step sums the likelihood at these multiples of it,
#: and the M step takes the best. The first is 1, which keeps EM monotone.
FACTORS = np.exp(np.r_[0, np.outer([1, -1], [1e-3, 0.01, 0.05, 0.2, 0.7, 2]).ravel()])
#: Past the second it is a Poisson distribution, and its density would lose digits.
SIZE_RANGE = (1e-3, 1e6)
#: Added to a column's total and to its number of cells, so that its mean is always positive.
MEAN_OFFSET = 1e-6


@saved("hmm.negative_binomial")
class NegativeBinomialEmission(NamedEmission):
    """Independent columns, each with the variance ``count_means + count_means**2 / sizes``."""

    requirement = "emission='negative_binomial' needs counts. Give it another emission"

    def is_valid(self, X: Floats) -> Booleans:
        return is_count(X)

    def param_shapes(self, n_states: int, n_features: int) -> Shapes:
        return dict.fromkeys(("count_means", "sizes"), (n_states, n_features))

    def check_param(self, name: str, value: Floats) -> None:
        require_within(name, value, POSITIVE)

    def prepare(self, X: Floats) -> Self:
        self.check_cells(X)
        n_observed = np.count_nonzero(~np.isnan(X), axis=0)
        self.overall_means = (np.nansum(X, axis=0) + MEAN_OFFSET) / (n_observed + MEAN_OFFSET)
        return self

    def log_likelihood(self, params: ParameterDict, X: Floats) -> Floats:
        total = np.zeros((len(X), len(params["sizes"])))
        for column, cells in enumerate(X.T):
            counts, index = np.unique(cells, return_inverse=True)
            counts = counts[:, None]
            means, sizes = (params[name][:, column] for name in ("count_means", "sizes"))
            own = _log_rising(sizes, counts) + _log_powers(means, sizes, 1.0, counts)
            total += np.where(np.isnan(counts), 0.0, own - gammaln(counts + 1))[index]
        return total

    def initial_params(
        self, X: Floats, responsibilities: Floats, rng: np.random.Generator
    ) -> ParameterDict:
        """By the method of moments."""
        n_cells = responsibilities.T @ ~np.isnan(X) + PRIOR_ROWS
        counts = np.nan_to_num(X)
        means = (responsibilities.T @ counts + PRIOR_ROWS * self.overall_means) / n_cells
        excess = responsibilities.T @ counts**2 / n_cells - means**2 - means
        sizes = means**2 / np.maximum(excess, 0.1 * means)
        return {"count_means": means, "sizes": sizes.clip(*SIZE_RANGE)}

    def sufficient_statistics(
        self, params: ParameterDict, X: Floats, responsibilities: Floats
    ) -> dict[str, Floats]:
        candidates = _candidates(params["sizes"])
        rising = np.empty(candidates.shape)
        for column, cells in enumerate(np.nan_to_num(X).T):  # a 0 adds nothing to this
            counts, index = np.unique(cells, return_inverse=True)
            weights = np.array(
                [np.bincount(index, each, len(counts)) for each in responsibilities.T]
            )
            rising[..., column] = np.sum(
                weights * _log_rising(candidates[..., [column]], counts), -1
            )
        n_cells = responsibilities.T @ ~np.isnan(X)
        return {"cells": n_cells, "total": responsibilities.T @ np.nan_to_num(X), "rising": rising}

    def m_step(
        self, params: ParameterDict, statistics: dict[str, Floats], free: Masks
    ) -> ParameterDict:
        n_cells = statistics["cells"] + PRIOR_ROWS
        total = statistics["total"] + PRIOR_ROWS * self.overall_means
        means = np.where(free["count_means"], total / n_cells, params["count_means"])
        candidates = _candidates(params["sizes"])
        rising = statistics["rising"] + PRIOR_ROWS * _log_rising(candidates, self.overall_means)
        best = np.argmax(rising + _log_powers(means, candidates, n_cells, total), axis=0)
        return {"count_means": means, "sizes": np.take_along_axis(candidates, best[None], 0)[0]}

    def log_prior(self, params: ParameterDict) -> float:
        powers = _log_powers(params["count_means"], params["sizes"], 1.0, self.overall_means)
        return PRIOR_ROWS * float(np.sum(_log_rising(params["sizes"], self.overall_means) + powers))

    def clustering_values(self, X: Floats) -> Floats:
        return np.sqrt(X)

    def moments(self, params: ParameterDict) -> tuple[Floats, Floats]:
        means = params["count_means"]
        return means, means + means**2 / params["sizes"]

    def cdf(self, params: ParameterDict, X: Floats) -> Floats:
        sizes = params["sizes"]
        counts = np.floor(X[:, None].clip(0, 2.0**53))
        return (X[:, None] >= 0) * betainc(
            sizes, counts + 1, sizes / (sizes + params["count_means"])
        )

    def sample(self, params: ParameterDict, states: Integers, rng: np.random.Generator) -> Floats:
        sizes = params["sizes"][states]
        rates = rng.gamma(sizes, params["count_means"][states] / sizes)
        return rng.poisson(rates).astype(np.float64)


def _candidates(sizes: Floats) -> Floats:
    candidates = np.multiply.outer(FACTORS, sizes).clip(*SIZE_RANGE)
    candidates[0] = sizes
    return candidates


def _log_rising(sizes: Floats, counts: Floats) -> Floats:
    return gammaln(sizes + counts) - gammaln(sizes)


def _log_powers(means: Floats, sizes: Floats, n_cells: Floats | float, total: Floats) -> Floats:
    """The rest of the log-likelihood of so many cells with that total, but for their factorials."""
    return -n_cells * sizes * np.log1p(means / sizes) - total * np.log1p(sizes / means)
