"""Expectation-maximisation (EM) for the pairwise Gaussian model.

The E step smooths the unknown cells, and sums the second moments of the vector v of `_dimensions`.
The M step is a linear regression on those moments for each equation. With no gap in X or y the
moments are known, so one M step is the closed form.

The objective is the log-likelihood of all the known cells, less the penalties of the ridge and of
the floor on the noise. A few sequences cannot show how sequences start, so the initial distribution
is also drawn towards a prior: that of all the steps together, with the weight of one sequence for
each variance that is learnt.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._runtime.parallel import Shared
from .._runtime.shards import make_shards, sum_statistics
from .._sequences.packed import Packed
from .._stats.constrained_regression import VARIANCE_FLOOR, ConstrainedRegression, Equation
from .._stats.covariances import gaussian_deviance
from .._stats.scaling import Scaling
from .._typing import Booleans, Floats
from ._dimensions import Dimensions, EquationLayout
from ._inference import step_cost
from ._parameters import KalmanParameters
from ._smoother import make_covariance_sums
from ._statistics import Shard

#: Added to the prior's variances, in standard units, so that its covariance is never singular.
PRIOR_JITTER = 1e-9
#: Likewise for the initial covariance, where its divergence from the prior is measured.
INITIAL_JITTER = 1e-15
#: The fractions of a cell's ``change_variance`` that are tried as more noise before EM stops.
EXTRA_NOISE_FRACTIONS = (1e-4, 1e-2, 0.1)


@dataclass(frozen=True)
class KalmanEM:
    """The training data and the two steps, as the EM driver takes them."""

    dimensions: Dimensions
    #: (n_steps, pair_dim), with NaN where a cell is unknown.
    pairs: Packed
    #: (n_steps, n_controls)
    controls: Floats
    #: The number of bins of the moments; see `Shard`.
    n_bins: int
    #: One for each of ``dimensions.equations``. They share their ``center`` and ``scale``.
    regressions: list[ConstrainedRegression]
    #: The prior's moments, in the shapes of ``initial_mean`` and ``initial_cov``.
    prior_mean: Floats
    prior_cov: Floats
    #: (pair_dim,): the variance of each cell's change in one step, in the first imputation.
    change_variance: Floats

    @classmethod
    def from_data(
        cls,
        dimensions: Dimensions,
        free: dict[str, Booleans],
        pairs: Packed,
        controls: Floats,
        imputed: Floats,
        alpha: float,
        n_bins: int,
    ) -> "KalmanEM":
        """``imputed`` is the pairs with every gap roughly filled. It sets the units and prior."""
        pair_scaling = Scaling.learn(imputed)
        control_scaling = Scaling.learn(controls)
        center = dimensions.arrange_as_v(pair_scaling.center, control_scaling.center, constant=0)
        scale = dimensions.arrange_as_v(pair_scaling.scale, control_scaling.scale, constant=1)
        constant = dimensions.constant_index
        initial = dimensions.equations[-1]
        regressions = []
        for layout in dimensions.equations:
            masks = _free_masks(dimensions, free, layout)
            floor = VARIANCE_FLOOR if layout is initial else VARIANCE_FLOOR * len(pairs)
            ridge = alpha + floor
            regression = ConstrainedRegression(
                layout.targets, *masks, constant, center, scale, ridge, floor
            )
            regressions.append(regression)

        n_initial = len(initial.targets)
        prior_mean = pair_scaling.center[:n_initial]
        deviations = (imputed - pair_scaling.center)[:, :n_initial]
        jitter = PRIOR_JITTER * np.diag(pair_scaling.scale[:n_initial] ** 2)
        prior_cov = deviations.T @ deviations / len(imputed) + jitter
        change_variance = np.diff(imputed, axis=0)[pairs.age[1:] > 0].var(axis=0)
        return cls(
            dimensions, pairs, controls, n_bins, regressions, prior_mean, prior_cov, change_variance
        )

    @property
    def center(self) -> Floats:
        """The typical value of each entry of v, about which the moments are taken."""
        return self.regressions[0].center

    @property
    def scale(self) -> Floats:
        """The standard unit of each entry of v."""
        return self.regressions[0].scale

    @cached_property
    def shards(self) -> list[Shared[Shard]]:
        """The data in groups of sequences, whose E steps can run at once."""
        spans = make_shards(self.pairs.bounds, step_cost(self.dimensions.state_dim))
        return [Shared(self._shard(span)) for span in spans]

    @cached_property
    def n_observed_steps(self) -> int:
        """The number of steps with a known cell, or 1 if there is none."""
        return max(int(self.pairs.observed.any(axis=1).sum()), 1)

    def over(self, shards: Sequence[Any], n_observed_steps: int) -> Self:
        """The same problem, but that `e_step` is of other data."""
        other = replace(self)
        vars(other).update(shards=shards, n_observed_steps=n_observed_steps)
        return other

    def e_step(self, parameters: KalmanParameters) -> tuple[float, Floats]:
        """The objective per observed step, and the moments of `Shard.moments` over all the data."""
        statistics = sum_statistics(Shard.e_step, self.shards, parameters.to_system())
        objective = statistics["log_likelihood"] - self._prior_penalty(parameters)
        for regression, equation in self._equations(parameters):
            objective -= regression.penalty(equation)
        return float(objective) / self.n_observed_steps, statistics["moments"]

    def m_step(self, statistics: Floats, parameters: KalmanParameters) -> KalmanParameters:
        """Refit each equation to the moments of the steps that it governs."""
        later_steps = statistics.copy()
        later_steps[0] = 0
        first_steps = statistics[:1] + self._prior_moments()
        if self.dimensions.pair_form:
            moments = [later_steps, first_steps]
        elif self.dimensions.initial_hidden_only:  # the first observation follows its equation too
            moments = [later_steps, statistics, first_steps]
        else:
            moments = [later_steps, later_steps, first_steps]
        updated = [
            regression.update(equation, moments[i])
            for i, (regression, equation) in enumerate(self._equations(parameters))
        ]
        return self._with_equations(parameters, updated)

    def m_step_from_imputed(
        self, imputed: Floats, variances: Floats, parameters: KalmanParameters
    ) -> KalmanParameters:
        """An M step on imputed pairs whose cells have independent errors of those variances."""
        dimensions = self.dimensions
        age = self.pairs.age
        steps = np.arange(len(age))
        columns = [imputed]
        for lag in range(1, dimensions.n_lags):
            lagged = imputed[steps - np.minimum(lag, age), dimensions.n_hidden :]
            if dimensions.initial_hidden_only:
                lagged[age < lag] = 0.0
            columns.append(lagged)

        sums = make_covariance_sums(self.n_bins, dimensions.state_dim)
        bins = np.minimum(age, self.n_bins - 1)
        for i, cell in enumerate(dimensions.state_cells):
            totals = np.bincount(bins, variances[:, cell], self.n_bins)
            sums.current[:, i, i] = totals
            sums.previous[:, i, i] = totals
        moments = self._shard(slice(0, len(age))).moments(np.hstack(columns), sums)
        return self.m_step(moments, parameters)

    def alternatives(self, parameters: KalmanParameters) -> list[KalmanParameters]:
        """The same model with more of one noise, since EM is slow to leave a noise near zero."""
        alternatives = []
        step_layouts = self.dimensions.equations[:-1]
        for layout, regression in zip(step_layouts, self.regressions[:-1], strict=True):
            cells = layout.targets - self.dimensions.pair_slice.start
            free = regression.free_covariance.diagonal()
            extra = np.diag(np.where(free, self.change_variance[cells], 0.0))
            if not extra.any():
                continue
            name = layout.covariance_name
            for fraction in EXTRA_NOISE_FRACTIONS:
                covariance = parameters.values[name] + fraction * extra
                alternatives.append(parameters.with_values({name: covariance}))
        return alternatives

    def flatten(self, parameters: KalmanParameters) -> Floats:
        """The free entries as one vector, in the coordinates in which EM is extrapolated."""
        equations = self._equations(parameters)
        return np.concatenate([regression.flatten(equation) for regression, equation in equations])

    def unflatten(self, vector: Floats, like: KalmanParameters) -> KalmanParameters | None:
        """The inverse of `flatten`, with the fixed entries of ``like``; None if it is no model."""
        ends = np.cumsum([regression.n_parameters for regression in self.regressions])
        pieces = np.split(vector, ends[:-1])
        equations = []
        for piece, (regression, template) in zip(pieces, self._equations(like), strict=True):
            equation = regression.unflatten(piece, template)
            if equation is None:
                return None
            equations.append(equation)
        return self._with_equations(like, equations)

    def with_free(self, free: dict[str, Booleans]) -> "KalmanEM":
        """The same problem with other entries free."""
        regressions = []
        for layout, regression in zip(self.dimensions.equations, self.regressions, strict=True):
            weights, covariance = _free_masks(self.dimensions, free, layout)
            regression = replace(regression, free_weights=weights, free_covariance=covariance)
            regressions.append(regression)
        return replace(self, regressions=regressions)

    def empty_shard(self) -> Shard:
        """One without steps, to be given others."""
        pairs = Packed.single(np.empty((0, self.dimensions.pair_dim)))
        return Shard(self.dimensions, pairs, self.controls[:0].copy(), self.n_bins, self.center)

    def _shard(self, span: slice) -> Shard:
        """The sequences that make up those steps."""
        pairs = self.pairs.part(span)
        return Shard(self.dimensions, pairs, self.controls[span], self.n_bins, self.center)

    def _equations(
        self, parameters: KalmanParameters
    ) -> list[tuple[ConstrainedRegression, Equation]]:
        """Each regression, with the values that ``parameters`` give its equation."""
        equations = [
            Equation(parameters.weights(layout), parameters.stack(layout.covariance_name))
            for layout in self.dimensions.equations
        ]
        return list(zip(self.regressions, equations, strict=True))

    def _with_equations(
        self, parameters: KalmanParameters, equations: list[Equation]
    ) -> KalmanParameters:
        """Split the equations into named blocks. Those that vary in time are fixed, so stay."""
        values = {}
        for layout, equation in zip(self.dimensions.equations, equations, strict=True):
            for name, indexes in layout.blocks.items():
                values[name] = equation.weights[0][:, indexes]
            values[layout.covariance_name] = equation.covariance[0]
        constant = {
            name: value
            for name, value in values.items()
            if value.shape == parameters.values[name].shape
        }
        return parameters.with_values(constant)

    def _prior_weight(self) -> int:
        """In sequences: one for each row of the initial covariance with a free entry."""
        initial = self.regressions[-1]
        return int(np.sum(initial.free_covariance.any(axis=1)))

    def _prior_moments(self) -> Floats:
        """What the prior adds to the moments of the first steps."""
        initial = self.regressions[-1]
        v = np.zeros(len(initial.center))
        v[initial.targets] = self.prior_mean - initial.center[initial.targets]
        v[initial.constant] = 1
        moments = np.outer(v, v)
        moments[np.ix_(initial.targets, initial.targets)] += self.prior_cov
        return self._prior_weight() * moments

    def _prior_penalty(self, parameters: KalmanParameters) -> float:
        """The prior's weight times its Kullback-Leibler divergence from the initial Gaussian."""
        weight = self._prior_weight()
        if not weight:
            return 0.0
        scale = self.scale[self.regressions[-1].targets]
        initial_cov = parameters.values["initial_cov"] + INITIAL_JITTER * np.diag(scale**2)
        error = self.prior_mean - parameters.values["initial_mean"]
        scatter = self.prior_cov + np.outer(error, error)
        excess = gaussian_deviance(scatter, initial_cov) - gaussian_deviance(
            self.prior_cov, self.prior_cov
        )
        return weight * excess / 2


def _free_masks(
    dimensions: Dimensions, free: dict[str, Booleans], layout: EquationLayout
) -> tuple[Booleans, Booleans]:
    """Which of an equation's weights on v are free, and which entries of its covariance."""
    indicators: dict[str, Floats] = {name: mask.astype(np.float64) for name, mask in free.items()}
    free_weights = KalmanParameters(dimensions, indicators).weights(layout)[0] > 0
    return free_weights, free[layout.covariance_name]
