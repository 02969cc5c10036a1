"""The gamma emission with a mass at zero, for step lengths, waiting times and rain."""

from typing import Self

import numpy as np
from scipy.special import digamma, gammainc, gammaln

from ..._saving.records import saved
from ..._stats.student import solve_increasing
from ..._typing import Booleans, Floats, Integers
from ...chain._trellis import safe_log
from .named import POSITIVE, PRIOR_ROWS, ExponentialFamily, require_within
from .protocol import Masks, ParameterDict, Shapes

NAMES = ("gamma_means", "gamma_shapes", "zero_probabilities")
#: A shape is the inverse square of the coefficient of variation.
SHAPE_RANGE = (1e-3, 1e8)


@saved("hmm.gamma")
class GammaEmission(ExponentialFamily):
    """``gamma_means`` and ``gamma_shapes`` are those of the cells that are not 0."""

    requirement = "emission='gamma' needs values of at least 0. Give it another emission"

    def is_valid(self, X: Floats) -> Booleans:
        return X >= 0

    def param_shapes(self, n_states: int, n_features: int) -> Shapes:
        return dict.fromkeys(NAMES, (n_states, n_features))

    def check_param(self, name: str, value: Floats) -> None:
        require_within(name, value, *((0, 1) if name == "zero_probabilities" else (POSITIVE,)))

    def features(self, X: Floats) -> Floats:
        return np.array([X == 0, X > 0, X, np.log(np.where(X > 0, X, 1.0))])

    def prepare(self, X: Floats) -> Self:
        """The prior also has a faint zero and a faint 1, so that neither is ever impossible."""
        super().prepare(X)
        self.has_zeros = self.prior[0, 0] > 0
        faint = PRIOR_ROWS / (len(X) + 1)
        self.prior[0] += faint
        self.prior[1:3] += faint * (self.prior[1] == 0)
        return self

    def natural_parameters(self, params: ParameterDict) -> Floats:
        means, shapes, zeros = (params[name] for name in NAMES)
        rates = shapes / means
        constant = safe_log(1 - zeros) + shapes * np.log(rates) - gammaln(shapes)
        return np.array([safe_log(zeros), constant, -rates, shapes - 1])

    def m_step(
        self, params: ParameterDict, statistics: dict[str, Floats], free: Masks
    ) -> ParameterDict:
        n_zeros, n_others, total, log_total = statistics["sums"] + self.prior
        means = np.where(free["gamma_means"], total / n_others, params["gamma_means"])
        excess = (total / means - log_total) / n_others + np.log(means) - 1
        shapes = solve_increasing(
            lambda k: excess - np.log(k) + digamma(k), SHAPE_RANGE, means.shape
        )
        return dict(zip(NAMES, (means, shapes, n_zeros / (n_zeros + n_others)), strict=True))

    def n_parameters(self, free: Masks) -> int:
        return super().n_parameters(free) - int(
            free["zero_probabilities"][:, ~self.has_zeros].sum()
        )

    def clustering_values(self, X: Floats) -> Floats:
        """The cube root makes a gamma nearly Gaussian."""
        return np.cbrt(X)

    def moments(self, params: ParameterDict) -> tuple[Floats, Floats]:
        means, shapes, zeros = (params[name] for name in NAMES)
        return (1 - zeros) * means, (1 - zeros) * means**2 * (1 / shapes + zeros)

    def cdf(self, params: ParameterDict, X: Floats) -> Floats:
        means, shapes, zeros = (params[name] for name in NAMES)
        positive = gammainc(shapes, X[:, None].clip(0) * shapes / means)
        return (X[:, None] >= 0) * (zeros + (1 - zeros) * positive)

    def sample(self, params: ParameterDict, states: Integers, rng: np.random.Generator) -> Floats:
        means, shapes, zeros = (params[name][states] for name in NAMES)
        return rng.gamma(shapes, means / shapes) * (rng.random(means.shape) >= zeros)
