"""Keep a learnt filter from running away.

EM regresses the state on its true previous value. The filter has only its own estimate of that, so
under a transition near 1 it adds up every error of the model, and above 1 it diverges. So the
state's equation may be fitted again, with a cap on the transition's spectral radius and with the
regimes shrunk towards their common equation. The filter's error on held-out rows chooses both.
"""

from dataclasses import replace
from itertools import pairwise, product

import numpy as np

from .._stats.gaussian_regressions import GaussianRegressions
from .._stats.scaling import Scaling
from .._typing import Floats
from ._dimensions import ParameterDict
from ._em import SwitchingEM
from ._regimes import filter_regimes
from ._states import state_moments

#: Each cap halves the state's memory. A smaller radius than the last magnifies errors little.
CAPS = (1.0, 0.99, 0.98, 0.96, 0.92, 0.84)
#: Each branch also sees all the rows, with this fraction of the weight of an average branch.
POOLINGS = (0.0, 0.1, 1.0)
#: One filter is clearly better than another if it has this fraction of its squared error.
CLEAR_GAIN = 0.8
#: Each fold's filter is judged on so many steps at most.
N_FOLDS = 4
MAX_STEPS = 1500


def stabilise(problem: SwitchingEM, values: ParameterDict) -> ParameterDict:
    """A stable fit stands unless another is clearly better, and an explosive one only if it is."""
    radius = _radii(values["state_transition"]).max()
    if radius <= CAPS[-1] or len(problem.data.states) < 2 * N_FOLDS:
        return values
    edges = np.linspace(0, len(problem.data.states), N_FOLDS + 1).astype(np.int64).tolist()
    spans = [slice(start, stop) for start, stop in pairwise(edges)]
    moments = problem.state_moments(values, spans)
    total = np.sum(moments, axis=0)
    candidates = list(product([cap for cap in CAPS if cap < radius], POOLINGS))
    errors = np.zeros(1 + len(candidates))
    for span, own in zip(spans, moments, strict=True):
        fold = _Fold(problem, values, span)
        for place, candidate in enumerate([(np.inf, 0.0), *candidates]):
            errors[place] += fold.squared_error(_refit(problem, values, total - own, *candidate))
    margin = 1 / CLEAR_GAIN if radius > 1 else CLEAR_GAIN
    if errors[0] * margin <= errors[1:].min():
        return values
    return _refit(problem, values, total, *candidates[int(np.argmin(errors[1:]))])


def _radii(transition: Floats) -> Floats:
    """Each branch's spectral radius, in a shape that broadcasts against its matrix."""
    return np.abs(np.linalg.eigvals(transition)).max(axis=-1)[..., None, None]


def _refit(
    problem: SwitchingEM, values: ParameterDict, moments: Floats, cap: float, pooling: float
) -> ParameterDict:
    """An M step on the state's equation, and another with its transitions held under the cap."""
    dimensions = problem.dimensions
    learner = problem.regression_learners["state_cov"]
    moments = moments + pooling * moments.mean(axis=0)
    regressions = learner.update(dimensions.regressions(values, "state_cov"), moments)
    transition = regressions.weights[:, :, dimensions.context_size :]
    if _radii(transition).max() > cap:
        transition *= cap / _radii(transition).clip(cap)
        free_weights = learner.free.weights.copy()
        free_weights[:, :, dimensions.context_size :] = 0
        held = replace(learner, free=GaussianRegressions(free_weights, learner.free.covariances))
        regressions = held.update(regressions, moments)
    return values | dimensions.named_values(regressions, "state_cov")


class _Fold:
    """Some steps and their filtered regimes, which do not depend on the state's equation."""

    def __init__(self, problem: SwitchingEM, values: ParameterDict, span: slice) -> None:
        span = slice(span.start, min(span.stop, span.start + MAX_STEPS))
        observed = problem.data.observed.part(span)
        self.scaling = Scaling.learn(problem.data.states)
        self.states = self.scaling.standardise(problem.data.states[span])
        self.model = problem.model(values, self.scaling.center)
        self.chain = self.model.chain_at(observed.covariates)
        self.age = observed.age
        self.contexts, log_likelihoods = self.model.evaluate(observed)
        self.posterior = filter_regimes(self.chain, log_likelihoods, self.age)

    def squared_error(self, values: ParameterDict) -> float:
        """The sum over the known states, in standard units; infinite if it overflows."""
        model = replace(self.model, values=values)
        equation = model.state_equation()
        inputs = model.state_inputs(equation, self.contexts, self.age)
        likelihoods = self.posterior.likelihoods
        probabilities = self.posterior.probabilities
        with np.errstate(over="ignore", invalid="ignore"):
            mean = state_moments(
                self.chain, equation, inputs, likelihoods, probabilities, self.age, full=False
            )[0]
            squares = (mean / self.scaling.scale - self.states) ** 2
            error = np.sum(squares, where=~np.isnan(self.states))
        return float(error) if error < np.inf else np.inf
