"""The von Mises emission, for angles in radians."""

import numpy as np
from scipy import stats
from scipy.special import i0e, i1e

from ..._saving.records import saved
from ..._stats.student import solve_increasing
from ..._typing import Booleans, Floats, Integers
from .named import ExponentialFamily, require_within
from .protocol import Masks, ParameterDict, Shapes

#: From all but uniform to a standard deviation of 1e-4 radians.
CONCENTRATION_RANGE = (1e-8, 1e8)
#: A whole turn, with room for rounding.
MAX_ANGLE = 2 * np.pi + 0.05


@saved("hmm.von_mises")
class VonMisesEmission(ExponentialFamily):
    """Its directions, samples and quantiles run from minus pi to pi."""

    requirement = "emission='von_mises' needs radians, of at most one turn. Use numpy.radians"

    def is_valid(self, X: Floats) -> Booleans:
        return np.abs(X) <= MAX_ANGLE

    def param_shapes(self, n_states: int, n_features: int) -> Shapes:
        return dict.fromkeys(("directions", "concentrations"), (n_states, n_features))

    def check_param(self, name: str, value: Floats) -> None:
        if name == "concentrations":
            require_within(name, value, 0)

    def features(self, X: Floats) -> Floats:
        return np.array([np.ones(X.shape), np.cos(X), np.sin(X)])

    def natural_parameters(self, params: ParameterDict) -> Floats:
        concentrations = params["concentrations"]
        constant = -np.log(2 * np.pi * i0e(concentrations)) - concentrations
        pull = concentrations * np.exp(1j * params["directions"])
        return np.array([constant, pull.real, pull.imag])

    def m_step(
        self, params: ParameterDict, statistics: dict[str, Floats], free: Masks
    ) -> ParameterDict:
        count, cosines, sines = statistics["sums"] + self.prior
        directions = np.where(free["directions"], np.arctan2(sines, cosines), params["directions"])
        length = (cosines * np.cos(directions) + sines * np.sin(directions)) / count
        concentrations = solve_increasing(
            lambda value: _resultant_length(value) - length, CONCENTRATION_RANGE, length.shape
        )
        return {"directions": directions, "concentrations": concentrations}

    def clustering_values(self, X: Floats) -> Floats:
        return np.hstack([np.cos(X), np.sin(X)])

    def moments(self, params: ParameterDict) -> tuple[Floats, Floats]:
        means, stds = self.mixture_moments(params, np.eye(len(params["directions"])))
        return means, stds**2

    def mixture_moments(
        self, params: ParameterDict, probabilities: Floats
    ) -> tuple[Floats, Floats]:
        """The circular mean and standard deviation."""
        own = _resultant_length(params["concentrations"]) * np.exp(1j * params["directions"])
        resultant = probabilities @ own
        return np.angle(resultant), np.sqrt(-2 * np.log(np.abs(resultant).clip(1e-300, 1)))

    def cdf(self, params: ParameterDict, X: Floats) -> Floats:
        concentrations = params["concentrations"].clip(CONCENTRATION_RANGE[0])
        upto, start = (
            stats.vonmises.cdf(each - params["directions"], concentrations)
            for each in (X[:, None].clip(-np.pi, np.pi), -np.pi)
        )
        return upto - start

    def sample(self, params: ParameterDict, states: Integers, rng: np.random.Generator) -> Floats:
        return rng.vonmises(params["directions"][states], params["concentrations"][states])


def _resultant_length(concentrations: Floats) -> Floats:
    return i1e(concentrations) / i0e(concentrations)
