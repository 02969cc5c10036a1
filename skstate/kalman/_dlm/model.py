"""A dynamic linear model's parameters, its independent blocks, and its readings of a table."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..._saving.records import saved
from ..._sequences.packed import Packed
from ..._stats.student import FREEDOM
from ..._typing import Floats, Integers
from .._controls import held_controls
from .._known_columns import ColumnRoles
from .._system import square_root
from .arrays import Block, Readings
from .discretisation import continuous_dynamics, discrete_dynamics
from .student import make_quadrature

#: Arrays by their names in ``params_``.
Values = dict[str, Floats]


def dynamics_names(values: Values) -> tuple[str, str]:
    """Those of the state's matrix and of its noise, in continuous or in discrete time."""
    return ("drift", "diffusion") if "drift" in values else ("transition", "transition_cov")


@saved("kalman.dlm")
@dataclass(frozen=True)
class DynamicLinearModel:
    """The noise is Student's t if ``values`` has FREEDOM."""

    values: Values
    roles: ColumnRoles
    #: The time from step to step, where a table does not give it. It is 1 in discrete time.
    step: float = 1.0

    @property
    def n_states(self) -> int:
        return self.values["observation"].shape[1]

    @property
    def n_sensors(self) -> int:
        return len(self.values["observation"])

    @property
    def is_robust(self) -> bool:
        return FREEDOM in self.values

    def with_values(self, values: Values) -> "DynamicLinearModel":
        """A copy in which these replace those of the same names."""
        return replace(self, values=self.values | values)

    @cached_property
    def blocks(self) -> list[Block]:
        """The connected components of the graph of states and sensors."""
        values = self.values
        names = [*dynamics_names(values), "initial_cov"]
        among_states = np.any([values[name] != 0 for name in names], axis=0)
        sees = values["observation"] != 0
        links = np.block([[among_states, sees.T], [sees, values["observation_cov"] != 0]])
        labels = connected_components(links, directed=False)[1]
        of_states, of_sensors = np.split(labels, [self.n_states])
        of_sensors[~np.isin(of_sensors, of_states)] = of_states[0]  # those that see no state
        return [
            self.block(np.flatnonzero(of_states == label), np.flatnonzero(of_sensors == label))
            for label in np.unique(of_states)
        ]

    def block(self, states: Integers, sensors: Integers) -> Block:
        """That part of the model, as the kernels take it."""
        values = self.values
        square = np.ix_(states, states)
        make_dynamics = continuous_dynamics if "drift" in values else discrete_dynamics
        noise = values["observation_cov"][np.ix_(sensors, sensors)]
        variance = noise.diagonal().copy()
        correlation = np.empty((0, 0))
        if (noise != np.diag(variance)).any():
            std = np.sqrt(np.where(variance > 0, variance, 1.0))
            correlation = noise / std / std[:, None]
        n_regressors = len(self.roles.regressors)
        freedom = values[FREEDOM][sensors] if self.is_robust else np.empty(0)
        return Block(
            states,
            sensors,
            make_dynamics(*(values[name][square] for name in dynamics_names(values))),
            values["observation"][np.ix_(sensors, states)],
            states % n_regressors if n_regressors else np.full(len(states), -1),
            variance,
            correlation,
            make_quadrature(freedom),
            values["initial_mean"][states],
            np.ascontiguousarray(square_root(values["initial_cov"][square])),
        )

    def readings(self, packed: Packed) -> Readings:
        """Of whole sequences of features."""
        controls = held_controls(packed, self.roles.controls)
        return self.read_rows(packed.values, controls, self.elapsed(packed), packed.age)

    def elapsed(self, packed: Packed) -> Floats:
        """The time that leads to each step."""
        return np.full(len(packed), self.step) if packed.elapsed is None else packed.elapsed

    def read_rows(self, rows: Floats, controls: Floats, elapsed: Floats, age: Integers) -> Readings:
        """``controls`` have no gaps. A reading without its regressors is taken as missing."""
        roles = self.roles
        values = rows.take(roles.observed, axis=1)
        regressors = rows.take(roles.regressors, axis=1)
        variances: Floats = np.empty((0, 0))
        intercepts: Floats = np.empty((0, 0))
        if len(roles.regressors):
            values[np.isnan(regressors).any(axis=1)] = np.nan
        if (roles.variances >= 0).any():
            variances = rows.take(roles.variances, axis=1)
            variances[:, roles.variances < 0] = np.nan
        if "transition" in self.values:
            values -= self.offsets("observation", controls)
            intercepts = self.offsets("transition", controls)
        return Readings(values, variances, regressors, intercepts, elapsed, age)

    def offsets(self, equation: str, controls: Floats) -> Floats:
        """What a model in discrete time adds in its "transition" or "observation" at each step."""
        effects = controls @ self.values[f"{equation}_control"].T
        return effects + self.values[f"{equation}_offset"]
