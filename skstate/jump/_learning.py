"""EM over the hidden regimes. States and regimes that are known count as observations."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .._runtime.parallel import Shared
from .._runtime.shards import concatenate_shards, make_shards, sum_statistics
from .._sequences.gaps import find_runs, interpolate
from .._sequences.packed import Packed
from .._stats.gaussian_learner import GaussianRegressionsLearner
from .._stats.gaussian_regressions import GaussianRegressions, RegressionRows, weighted_moments
from .._stats.initialisation import (
    align_labels,
    count_transitions,
    kmeans_labels,
    smoothing_window,
    soft_labels,
)
from .._stats.scaling import Scaling
from .._stats.simplex import SimplexLearner
from .._typing import Booleans, Floats, Integers
from ._lag_model import Window, look_back, make_lag_model
from ._model import PROBABILITIES, Form, Model, Values, observation_rows
from ._statistics import Guess, Shard

#: The lengths of a sojourn share this many pseudocounts.
SMOOTHED_SOJOURNS = 3


@dataclass(frozen=True)
class Learning:
    """``rows`` and ``learners`` are by equation. The initial law is fitted apart, at the end."""

    form: Form
    age: Integers
    bounds: Integers
    labels: Floats
    rows: dict[str, RegressionRows]
    learners: dict[str, GaussianRegressionsLearner]
    simplexes: dict[str, SimplexLearner]
    n_steps: int
    #: Whether missing lags follow the model being learnt, as they will after the fit. Then an M
    #: step need not climb, so by default they follow one plain autoregression throughout.
    own_bridge: bool = False

    @classmethod
    def prepare(
        cls,
        form: Form,
        observed: Packed,
        states: Floats,
        labels: Floats,
        free: dict[str, Booleans],
        pseudocount: float,
    ) -> "Learning":
        d, age, scaling = form.n_observed, observed.age, Scaling.learn(observed.values)
        depth = form.width // d
        rows = {
            "observation_cov": observation_rows(
                observed.values, _window(observed, depth, False), scaling.center
            )
        }
        scales = {"observation_cov": np.append(1, np.tile(scaling.scale, depth + 1))}
        if form.n_states:
            own, context = Scaling.learn(states), _window(observed, depth, True)
            earlier = _window(observed.with_values(states), 1, False)
            for name, copies in [("state_cov", 2), ("initial_cov", 1)]:
                center = np.concatenate([rows["observation_cov"].center, *[own.center] * copies])
                rows[name] = _state_rows(
                    context, earlier if copies == 2 else None, states, center, d
                )
                scales[name] = np.concatenate([scales["observation_cov"], *[own.scale] * copies])
        marks = {name: mask * 1.0 for name, mask in free.items()}
        learners = {
            n: GaussianRegressionsLearner.prepare(rows[n], scales[n], form.bank(marks, n))
            for n in rows
        }
        shares = {"sojourn": min(1, SMOOTHED_SOJOURNS / form.max_sojourn)}
        simplexes = {
            n: SimplexLearner(free[n], pseudocount * shares.get(n, 1)) for n in PROBABILITIES
        }
        return cls(
            form,
            age,
            observed.bounds,
            labels,
            rows,
            learners,
            simplexes,
            max(int(observed.observed.any(axis=1).sum()), 1),
        )

    @property
    def equations(self) -> list[str]:
        return [name for name in self.rows if name != "initial_cov"]

    @property
    def n_parameters(self) -> int:
        banks = sum(self.learners[name].n_parameters for name in self.equations)
        return banks + sum(each.n_parameters for each in self.simplexes.values())

    @property
    def _whole(self) -> Shard:
        rows = {name: self.rows[name] for name in self.equations}
        return Shard(self.form, self.age, self.bounds, self.labels, rows)

    @cached_property
    def _spans(self) -> list[slice]:
        return make_shards(self.bounds, self.form.step_cost)

    @cached_property
    def shards(self) -> list[Shared[Shard]]:
        return [Shared(self._whole.part(span)) for span in self._spans]

    def with_own_bridge(self) -> "Learning":
        other = replace(self, own_bridge=True)
        vars(other)["shards"] = self.shards  # which a cluster has already
        return other

    def _banks(self, values: Values) -> dict[str, GaussianRegressions]:
        return {name: self.form.bank(values, name) for name in self.equations}

    def _guess(self, values: Values, banks: dict[str, GaussianRegressions]) -> Guess:
        costs = {name: self.learners[name].row_costs(bank) for name, bank in banks.items()}
        center = self.rows["observation_cov"].center[-self.form.n_observed :]
        model = Model(self.form, values, center, np.empty(0))
        return Guess(values, costs, model.bridge if self.own_bridge else None)

    def e_step(self, parameters: Values) -> tuple[float, Values]:
        banks = self._banks(parameters)
        statistics = sum_statistics(Shard.e_step, self.shards, self._guess(parameters, banks))
        penalty = sum(self.learners[name].penalty(bank) for name, bank in banks.items())
        penalty += sum(each.penalty(parameters[name]) for name, each in self.simplexes.items())
        return float(statistics["log_likelihood"] - penalty) / self.n_steps, statistics

    def m_step(self, statistics: Values, parameters: Values) -> Values:
        values = parameters | {
            n: each.update(parameters[n], statistics[n]) for n, each in self.simplexes.items()
        }
        for name in self.equations:
            values |= self.form.named(
                self.learners[name].update(self.form.bank(values, name), statistics[name]), name
            )
        return values

    def alternatives(self, parameters: Values) -> list[Values]:
        return []

    def flatten(self, parameters: Values) -> Floats:
        parts = [learner.flatten(parameters[name]) for name, learner in self.simplexes.items()]
        parts += [
            self.learners[name].flatten(self.form.bank(parameters, name)) for name in self.equations
        ]
        return np.concatenate(parts)

    def unflatten(self, vector: Floats, like: Values) -> Values | None:
        values = dict(like)
        for name, learner in self.simplexes.items():
            part, vector = np.split(vector, [learner.free.sum()])
            values[name] = learner.unflatten(part, like[name])
        for name in self.equations:
            old = self.form.bank(like, name)
            part, vector = np.split(vector, [old.weights.size + old.covariances.size])
            bank = self.learners[name].unflatten(part, old)
            if bank is None:
                return None
            values |= self.form.named(bank, name)
        return values

    def blank(self, given: Values) -> Values:
        """Every regime the same, with the overall means and variances."""
        values = self.form.complete({})
        for name, learner in self.learners.items():
            weights, covariances = self.form.bank(values, name)
            weights[:, :, 0] = learner.center[weights.shape[2] :] * learner.free.weights[:, :, 0]
            values |= self.form.named(
                GaussianRegressions(
                    weights, covariances + np.diag(learner.scale[weights.shape[2] :] ** 2)
                ),
                name,
            )
        return values | given

    def from_labels(self, labels: Floats, doubt: float, given: Values) -> Values:
        """An M step on a guess of each step's regime."""
        form, count, longest = self.form, self.form.n_regimes, self.form.max_sojourn
        shares, transition_counts = (
            soft_labels(labels, count, doubt),
            count_transitions(labels, self.age, count),
        )
        counts = {"start": np.ones(count), "sojourn": np.ones((count, longest))}
        if longest > 1:  # a run too long for one sojourn is several
            regime, _, length = find_runs(
                labels[:, None] == np.arange(count),
                self.bounds,
            )
            pieces, seen = -(-length // longest), np.zeros((count, longest))
            np.add.at(seen, (regime, length // pieces - 1), pieces)
            counts["sojourn"] = gaussian_filter1d(seen, 1.0, axis=1) + 0.2 * seen.mean(
                axis=1, keepdims=True
            )
            np.fill_diagonal(transition_counts, np.bincount(regime, pieces - 1, count))
        counts["transition"] = (
            transition_counts
            + 0.1 * doubt * transition_counts.sum(axis=1, keepdims=True) / count
            + doubt
        )
        if form.paired:
            before = np.where((self.age > 0)[:, None], np.roll(shares, 1, axis=0), shares)
            shares = (before[:, :, None] * shares[:, None]).reshape(len(shares), -1)
        blank = self.blank(given)
        return self.m_step(counts | self._whole.moments(blank, shares), blank)

    def guesses(self, n_init: int, rng: np.random.Generator) -> list[Floats]:
        """Quantiles or clusters of the state; without one, of the rows or their surprises."""
        count, d, m = self.form.n_regimes, self.form.n_observed, self.form.n_states
        if not np.isnan(self.labels).any():
            return [self.labels]
        name = "state_cov" if m else "observation_cov"
        rows, learner = self.rows[name], self.learners[name]
        level = np.nan_to_num(rows.values[:, -(m or d) :] / learner.scale[-(m or d) :])
        past = np.nan_to_num(rows.values[:, : -(m or d)] / learner.scale[: -(m or d)])
        surprisal = level - past @ np.linalg.lstsq(past, level, rcond=1e-9)[0]
        surprisal /= surprisal.std(axis=0) + 1e-12
        views, guesses = [level, np.log(np.abs(surprisal) + 0.3), surprisal.clip(-3, 3)], []
        for attempt in range(n_init):
            view, window = (
                views[attempt % 3],
                smoothing_window(attempt // 3 + (attempt % 3 == 1), len(level), count),
            )
            if attempt == 0 and view.shape[1] == 1:
                guesses.append(
                    np.argsort(np.argsort(view[:, 0], kind="stable")) * count // len(view) * 1.0
                )
            else:
                guesses.append(kmeans_labels(view, count, window, rng) * 1.0)
        if np.isnan(self.labels).all():
            return guesses
        return [self.labels, *(align_labels(guess, self.labels, count) for guess in guesses)]

    def regime_shares(self, values: Values) -> Floats:
        guess = self._guess(values, self._banks(values))
        tasks = [(shard, guess) for shard in self.shards]
        return concatenate_shards("regimes", Shard.regime_shares, tasks, self._spans)

    def with_initial_law(self, values: Values, shares: Floats) -> Values:
        """A sequence is taken to start like any step of its first regime."""
        if not self.form.n_states or not self.learners["initial_cov"].n_parameters:
            return values
        bank = self.form.bank(values, "initial_cov")
        for _ in range(
            1 + 20 * bool(len(self.rows["initial_cov"].incomplete) > np.sum(self.age < 2))
        ):
            bank = self.learners["initial_cov"].update(
                bank, weighted_moments(bank, self.rows["initial_cov"], shares)
            )
        return values | self.form.named(bank, "initial_cov")


def _window(packed: Packed, depth: int, given_row: bool) -> Window:
    """Under one plain autoregression, fitted to the rows with their gaps interpolated."""
    scaling = Scaling.learn(packed.values)
    filled = interpolate(packed.with_values(scaling.standardise(packed.values)))
    steps, age = np.arange(len(packed)), packed.age
    past = np.column_stack(
        [np.ones(len(age)), *(filled[steps - np.minimum(age, lag + 1)] for lag in range(depth))]
    )
    weights = np.linalg.solve(past.T @ past + 1e-3 * np.eye(past.shape[1]), past.T @ filled).T
    count = packed.observed.sum() / max(packed.observed.any(axis=0).sum(), 1)
    errors, scale = filled - past @ weights.T, scaling.scale
    noise = (errors.T @ errors / max(count, 1) + 1e-9 * np.eye(len(scale))) * np.outer(scale, scale)
    weights *= scale[:, None] / np.append(1, np.tile(scale, depth))
    weights[:, 0] += scaling.center - weights[:, 1:] @ np.tile(scaling.center, depth)
    return look_back(
        make_lag_model(GaussianRegressions(weights[None], noise[None]), np.ones(1), scaling.center),
        packed,
        given_row,
    )


def _state_rows(
    context: Window, earlier: Window | None, states: Floats, center: Floats, d: int
) -> RegressionRows:
    """v = (1, earlier rows, the row, maybe the earlier state, the state)."""
    size, m = context.means.shape[1], states.shape[1]
    order, regressors = np.roll(np.arange(size), -d), len(center) - m
    parts = [
        np.ones((len(states), 1)),
        context.means[:, order],
        *([earlier.means[:, m:]] if earlier else []),
        states,
    ]
    incomplete = np.union1d(
        context.incomplete,
        earlier.incomplete if earlier else np.flatnonzero(np.isnan(states).any(axis=1)),
    )
    doubt = np.zeros((len(incomplete), regressors, regressors))
    doubt[np.searchsorted(incomplete, context.incomplete), 1 : 1 + size, 1 : 1 + size] = (
        context.doubt[:, order[:, None], order]
    )
    if earlier:
        doubt[np.searchsorted(incomplete, earlier.incomplete), -m:, -m:] = earlier.doubt[:, m:, m:]
    return RegressionRows.of(np.hstack(parts), center, incomplete, doubt)
