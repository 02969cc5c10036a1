"""The named parameters of a switching model, and inference with them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.checks import as_probabilities, check_covariance
from .._core.em_estimator import check_names
from .._sequences.packed import Packed
from .._stats.gaussian_regressions import (
    GaussianRegressions,
    RegressionRows,
    log_densities,
    project_incomplete,
)
from .._typing import Floats, Integers
from ..chain import stationary_law
from ._lag_model import LagModel, Law, Window, look_back, make_lag_model
from ._regimes import Switching
from ._states import Dynamics

Values = dict[str, Floats]
PROBABILITIES = ("start", "transition", "sojourn")


@dataclass(frozen=True)
class Form:
    """The sizes of a model. With no state, ``n_states`` is 0."""

    n_regimes: int
    n_observed: int
    n_states: int
    n_lags: int
    n_terms: int
    max_sojourn: int
    paired: bool

    @property
    def plain(self) -> bool:
        """Whether the regimes are a plain hidden Markov model, which has faster recursions."""
        return self.max_sojourn == 1 and not self.paired

    @property
    def step_cost(self) -> float:
        """Roughly, the nanoseconds that smoothing takes for a step."""
        columns, m = self.n_regimes ** (1 + self.paired), self.n_states or self.n_observed
        context = 1 + self.width + self.n_observed
        return (
            10 * (self.n_regimes * self.max_sojourn + columns) * (1 + m**3 / 8 + m * context / 16)
            + self.n_regimes**2
        )

    @property
    def edge(self) -> Integers:
        columns = np.arange(self.n_regimes**2).reshape(self.n_regimes, -1)
        return columns if self.paired else columns % self.n_regimes

    @property
    def regime_of(self) -> Integers:
        """The regime that each column leads into."""
        return np.arange(self.edge.max() + 1) % self.n_regimes

    @property
    def width(self) -> int:
        """The number of earlier cells in the context (1, earlier rows, the row)."""
        return self.n_observed * max(self.n_lags, (self.n_terms - 1) * (self.n_states > 0))

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        k, d, m = self.n_regimes, self.n_observed, self.n_states
        lead = (k, k) if self.paired else (k,)
        shapes = {
            "start": (k,),
            "transition": (k, k),
            "sojourn": (k, self.max_sojourn),
            "observation_offset": (*lead, d),
            "observation_feedback": (*lead, d, d * self.n_lags),
            "observation_cov": (*lead, d, d),
            "state_transition": (*lead, m, m),
            "state_offset": (*lead, m),
            "state_observation": (*lead, m, d * self.n_terms),
            "state_cov": (*lead, m, m),
            "initial_mean": (k, m),
            "initial_observation": (k, m, d * (self.n_terms > 0)),
            "initial_cov": (k, m, m),
        }
        return dict(shapes)

    def check(self, given: Values) -> Values:
        """A value without the axes of regimes serves them all. Scalars need no axes."""
        check_names("init", given, self.shapes)
        values = {}
        for name, value in given.items():
            shape = self.shapes[name]
            if name in PROBABILITIES:
                values[name] = as_probabilities(name, value, shape)
                continue
            rank = 1 if name.endswith(("offset", "mean")) else 2
            if np.prod(shape[-rank:]) == 1 and value.shape in (shape[:1], shape[:-rank]):
                value = value.reshape(*value.shape, *shape[-rank:])
            elif rank == 2 and shape[-2] == 1 and value.shape == (*shape[:-2], shape[-1]):
                value = value.reshape(shape)  # a row for each regime
            if value.shape not in [
                shape[start:] for start in range(len(shape) - rank + 1)
            ] and not (value.size == 1 == np.prod(shape[-rank:])):
                raise ValueError(f"{name} must have shape {shape}, by regime; got {value.shape}.")
            values[name] = np.broadcast_to(value, shape).copy()
            if name.endswith("_cov"):
                check_covariance(name, values[name], definite=name == "observation_cov")
        return values

    def complete(self, given: Values) -> Values:
        even = {
            name: np.full(self.shapes[name], 1 / self.shapes[name][-1]) for name in PROBABILITIES
        }
        return {name: np.zeros(shape) for name, shape in self.shapes.items()} | even | given

    @cached_property
    def blocks(self) -> dict[str, tuple[int, dict[str, Integers | int]]]:
        """For each equation, by its covariance: its number of regressors, and its blocks' places.

        The state's regressors are the context and then the earlier state.
        """
        d, known = self.n_observed, 1 + self.width + self.n_observed
        terms = np.r_[known - d : known, 1 : 1 + self.width][: d * self.n_terms]
        state: dict[str, Integers | int] = {"state_offset": 0, "state_observation": terms}
        state["state_transition"] = known + np.arange(self.n_states)
        return {
            "observation_cov": (
                1 + self.width,
                {"observation_offset": 0, "observation_feedback": 1 + np.arange(d * self.n_lags)},
            ),
            "state_cov": (known + self.n_states, state),
            "initial_cov": (known, {"initial_mean": 0, "initial_observation": terms[:d]}),
        }

    def bank(self, values: Values, covariance: str) -> GaussianRegressions:
        size, (width, blocks) = values[covariance].shape[-1], self.blocks[covariance]
        covariances = values[covariance].reshape(-1, size, size) * 1.0
        weights = np.zeros((len(covariances), size, width))
        for name, at in blocks.items():
            weights[:, :, at] = values[name].reshape(len(weights), size, *np.shape(at))
        return GaussianRegressions(weights, covariances)

    def named(self, bank: GaussianRegressions, covariance: str) -> Values:
        values = {name: bank.weights[:, :, at] for name, at in self.blocks[covariance][1].items()}
        values[covariance] = bank.covariances
        return {name: value.reshape(self.shapes[name]) for name, value in values.items()}

    def switching(self, values: Values) -> Switching:
        start, transition, sojourn = (np.ascontiguousarray(values[name]) for name in PROBABILITIES)
        return Switching(start, transition, sojourn, self.edge)


def context_center(center: Floats, size: int) -> Floats:
    """The centre of (1, a window of ``size`` cells)."""
    return np.concatenate([[0.0], *[center] * (size // len(center))])


def observation_rows(rows: Floats, window: Window, center: Floats) -> RegressionRows:
    """The context of each step, from the windows before their own rows are seen."""
    d, size = rows.shape[1], window.means.shape[1]
    v, origin = np.empty((len(rows), 1 + size)), context_center(center, size)
    v[:, 0] = 1.0
    np.subtract(window.means[:, d:], origin[1:-d], out=v[:, 1:-d])
    np.subtract(rows, center, out=v[:, -d:])
    doubt = np.zeros((len(window.incomplete), 1 + size - d, 1 + size - d))
    doubt[:, 1:, 1:] = window.doubt[:, d:, d:]
    return RegressionRows(v, origin, window.incomplete, doubt)


@dataclass(frozen=True)
class Model:
    """The centres of the observations and of the state only serve to keep digits."""

    form: Form
    values: Values
    center: Floats
    state_center: Floats

    @cached_property
    def switching(self) -> Switching:
        return self.form.switching(self.values)

    @cached_property
    def observations(self) -> GaussianRegressions:
        return self.form.bank(self.values, "observation_cov")

    @cached_property
    def bridge(self) -> LagModel:
        start, transition, sojourn, edge = self.switching
        renewals = stationary_law(transition, start)
        flows = renewals[:, None] * transition + np.diag(
            renewals * (sojourn @ np.arange(sojourn.shape[1]))
        )
        shares = np.bincount(edge.ravel(), flows.ravel())
        return make_lag_model(self.observations, shares / shares.sum(), self.center)

    def read(
        self, packed: Packed, age: Integers | None = None, law: Law | None = None
    ) -> tuple[RegressionRows, Floats]:
        """The context of each step, and the log density of its row along each column.

        To go on from earlier rows, give the steps' ``age`` and the ``law``, as for `look_back`.
        """
        if max(np.fmax.reduce(packed.values, None), -np.fmin.reduce(packed.values, None)) > 1e100:
            packed = packed.with_values(packed.values.clip(-1e100, 1e100))
        window = look_back(self.bridge, packed, False, age, law)
        rows = observation_rows(packed.values, window, self.center)
        return rows, log_densities(self.observations, rows)

    def state_equations(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The ``slopes``, ``maps`` and ``noises`` of `Dynamics`, and the origin of the state.

        Without a state, the regime's expected observation stands for it.
        """
        form, bank = self.form, self.observations
        center = context_center(self.center, form.width + form.n_observed)
        count, m, n, origin = len(bank.weights), form.n_states, len(center), self.state_center
        if not m:
            m, origin = form.n_observed, self.center
            slopes, maps = np.zeros((count, m, m)), np.zeros((count, 2, m, n))
            maps[..., :-m], noises = bank.weights[:, None], np.zeros((count, 2, m, m))
        else:
            state, initial = (form.bank(self.values, name) for name in ("state_cov", "initial_cov"))
            slopes = np.ascontiguousarray(state.weights[:, :, n:])
            maps = np.stack([state.weights[:, :, :n], initial.weights[form.regime_of]], axis=1)
            noises = np.stack([state.covariances, initial.covariances[form.regime_of]], axis=1)
        maps[..., 0] += maps @ center - origin
        maps[:, 0, :, 0] += slopes @ origin
        return slopes, maps, noises, origin

    def dynamics(self, rows: RegressionRows, age: Integers) -> tuple[Dynamics, Floats]:
        """Those of the state, about the origin returned."""
        bank, (slopes, maps, noises, origin) = self.observations, self.state_equations()
        (drifts, doubts), first = (
            project_incomplete(bank, rows, maps[:, 0]),
            age[rows.incomplete] == 0,
        )
        opening = rows._replace(
            incomplete=rows.incomplete[first], regressor_cov=rows.regressor_cov[first]
        )
        drifts[first], doubts[first] = project_incomplete(bank, opening, maps[:, 1])
        slot = np.full(len(age), -1)
        slot[rows.incomplete] = np.arange(len(rows.incomplete))
        return Dynamics(slopes, maps, noises, rows.values, slot, drifts, doubts), origin

    def columns(self, path: Integers, age: Integers) -> Integers:
        return self.form.edge[np.where(age > 0, np.roll(path, 1), path), path]
