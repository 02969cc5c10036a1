"""EM for the pairwise model. With no gap in X or y, its M step is the closed form."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._runtime.parallel import Shared
from .._runtime.shards import make_shards, sum_statistics
from .._sequences.packed import Packed
from .._stats.constrained_regression import FLOOR, Equation, Regression
from .._stats.covariances import misfit
from .._stats.scaling import Scaling
from .._typing import Booleans, Floats
from ._inference import make_sums, step_cost
from ._parameters import Form, Line, Parameters
from ._statistics import Shard


@dataclass(frozen=True)
class Learning:
    """The objective is the log-likelihood of all known cells, less the ridge and floor penalties.

    A few sequences cannot show how sequences start, so the initial law is also drawn towards
    ``prior``, a mean and a covariance, with the weight of one sequence for each variance learnt.
    """

    form: Form
    pairs: Packed
    controls: Floats
    n_bins: int
    regressions: list[Regression]
    prior: tuple[Floats, Floats]
    #: The variance of each cell's change in one step, in the first guess.
    moves: Floats

    @classmethod
    def prepare(
        cls,
        form: Form,
        free: dict[str, Booleans],
        pairs: Packed,
        controls: Floats,
        guess: Floats,
        alpha: float,
        n_bins: int,
    ) -> "Learning":
        """``guess`` is the pairs with every gap roughly filled. It sets the units and the prior."""
        scaling, of_controls = Scaling.learn(guess), Scaling.learn(controls)
        cells = form.state_cells
        center = np.concatenate([scaling.center[cells], of_controls.center, [0], scaling.center])
        scale = np.concatenate([scaling.scale[cells], of_controls.scale, [1], scaling.scale])
        regressions = [
            Regression(
                line.targets,
                *_marks(form, free, line),
                form.constant,
                center,
                scale,
                alpha + floor,
                floor,
            )
            for line in form.lines
            for floor in [FLOOR * (1 if line is form.lines[-1] else len(pairs))]
        ]
        size = len(form.lines[-1].targets)
        offsets = (guess - scaling.center)[:, :size]
        spread = offsets.T @ offsets / len(guess) + 1e-9 * np.diag(scaling.scale[:size] ** 2)
        moves = np.diff(guess, axis=0)[pairs.age[1:] > 0].var(axis=0)
        prior = scaling.center[:size], spread
        return cls(form, pairs, controls, n_bins, regressions, prior, moves)

    def _shard(self, span: slice) -> Shard:
        center = self.regressions[0].center
        return Shard(self.form, self.pairs.part(span), self.controls[span], self.n_bins, center)

    @cached_property
    def shards(self) -> list[Shared[Shard]]:
        spans = make_shards(self.pairs.bounds, step_cost(self.form.n_state))
        return [Shared(self._shard(span)) for span in spans]

    @cached_property
    def n_steps(self) -> int:
        return max(int(self.pairs.observed.any(axis=1).sum()), 1)

    def e_step(self, parameters: Parameters) -> tuple[float, Floats]:
        statistics = sum_statistics(Shard.e_step, self.shards, parameters.system())
        objective = statistics["log_likelihood"] - self._prior_penalty(parameters)
        for line, regression in zip(self.form.lines, self.regressions, strict=True):
            objective -= regression.penalty(self._equation(parameters, line))
        return float(objective) / self.n_steps, statistics["moments"]

    def m_step(self, statistics: Floats, parameters: Parameters) -> Parameters:
        form, later = self.form, statistics.copy()
        later[0] = 0
        used = [later] if form.paired else [later, statistics if form.hidden_start else later]
        used.append(statistics[:1] + self._prior_moments())
        equations = [
            regression.update(self._equation(parameters, line), moments)
            for line, regression, moments in zip(form.lines, self.regressions, used, strict=True)
        ]
        return self._rewrite(parameters, equations)

    def alternatives(self, parameters: Parameters) -> list[Parameters]:
        """The same model with more of one noise."""
        others = []
        for line, regression in zip(self.form.lines[:-1], self.regressions, strict=False):
            cells = line.targets - self.form.constant - 1
            extra = np.diag(self.moves[cells] * regression.free_covariance.diagonal())
            for share in (1e-4, 1e-2, 0.1) if extra.any() else ():
                noise = {line.covariance: parameters.values[line.covariance] + share * extra}
                others.append(Parameters(self.form, parameters.values | noise))
        return others

    def flatten(self, parameters: Parameters) -> Floats:
        parts = zip(self.form.lines, self.regressions, strict=True)
        return np.concatenate(
            [each.flatten(self._equation(parameters, line)) for line, each in parts]
        )

    def unflatten(self, vector: Floats, like: Parameters) -> Parameters | None:
        pieces = np.split(vector, np.cumsum([each.n_parameters for each in self.regressions])[:-1])
        equations = []
        for line, regression, piece in zip(self.form.lines, self.regressions, pieces, strict=True):
            equation = regression.unflatten(piece, self._equation(like, line))
            if equation is None:
                return None
            equations.append(equation)
        return self._rewrite(like, equations)

    def regress(self, guess: Floats, doubt: Floats, parameters: Parameters) -> Parameters:
        """An M step on guessed pairs, whose cells have the variances ``doubt``."""
        form, age = self.form, self.pairs.age
        steps, states = np.arange(len(age)), [guess]
        for lag in range(1, form.n_lags):
            lagged = guess[steps - np.minimum(lag, age), form.n_hidden :]
            states.append(lagged * (age >= lag)[:, None] if form.hidden_start else lagged)
        sums, cells = make_sums(self.n_bins, form.n_state), form.state_cells
        bins = np.minimum(age, self.n_bins - 1)
        for number, cell in enumerate(cells):
            totals = np.bincount(bins, doubt[:, cell], self.n_bins)
            sums.current[:, number, number] = sums.previous[:, number, number] = totals
        moments = self._shard(slice(0, len(age))).moments(np.hstack(states), sums)
        return self.m_step(moments, parameters)

    def holding(self, free: dict[str, Booleans]) -> "Learning":
        """The same problem with other entries free."""
        regressions = []
        for line, regression in zip(self.form.lines, self.regressions, strict=True):
            weights, covariance = _marks(self.form, free, line)
            regressions.append(
                replace(regression, free_weights=weights, free_covariance=covariance)
            )
        return replace(self, regressions=regressions)

    def _equation(self, parameters: Parameters, line: Line) -> Equation:
        return Equation(parameters.weights(line), parameters.stack(line.covariance))

    def _rewrite(self, parameters: Parameters, equations: list[Equation]) -> Parameters:
        values = dict(parameters.values)
        for line, equation in zip(self.form.lines, equations, strict=True):
            learnt = {name: equation.weights[0][:, at] for name, at in line.blocks.items()}
            learnt[line.covariance] = equation.covariance[0]
            values |= {name: v for name, v in learnt.items() if v.shape == values[name].shape}
        return Parameters(self.form, values)

    def _prior_weight(self) -> int:
        initial = self.regressions[-1]
        return int(np.sum(initial.free_covariance.any(axis=1)))

    def _prior_moments(self) -> Floats:
        (mean, covariance), initial = self.prior, self.regressions[-1]
        v = np.zeros(len(initial.center))
        v[initial.targets], v[initial.constant] = mean - initial.center[initial.targets], 1
        moments = np.outer(v, v)
        moments[np.ix_(initial.targets, initial.targets)] += covariance
        return self._prior_weight() * moments

    def _prior_penalty(self, parameters: Parameters) -> float:
        """The prior's weight times its Kullback-Leibler divergence from the initial law."""
        (mean, covariance), initial = self.prior, self.regressions[-1]
        if not self._prior_weight():
            return 0.0
        offset, scale = mean - parameters.values["initial_mean"], initial.scale[initial.targets]
        law = parameters.values["initial_cov"] + 1e-15 * np.diag(scale**2)
        excess = misfit(covariance + np.outer(offset, offset), law) - misfit(covariance, covariance)
        return self._prior_weight() * excess / 2


def _marks(form: Form, free: dict[str, Booleans], line: Line) -> tuple[Booleans, Booleans]:
    marks = Parameters(form, {name: mask.astype(np.float64) for name, mask in free.items()})
    return marks.weights(line)[0] > 0, free[line.covariance]
