"""A dynamic linear model's filter for a stream."""

from functools import cached_property

import numpy as np

from ..._saving.records import saved
from ..._typing import Floats
from .._online import IMPOSSIBLE_ROW
from .arrays import Reweighting, Workspace, make_results, make_workspace
from .filter import FilterState, filter_steps, initial_state
from .model import DynamicLinearModel


@saved("kalman.online_dlm")
class OnlineDLMFilter:
    """Filters one row at a time. A missing control keeps its last value."""

    def __init__(self, model: DynamicLinearModel) -> None:
        self.model = model
        self.states = [initial_state(block) for block in model.blocks]
        #: The time from the latest step to the next. A stream in continuous time sets it.
        self.elapsed = model.step
        #: Those of the latest row's readings, under Student's t noise.
        self.weights: Floats | None = None
        self.restart()

    @cached_property
    def _workspaces(self) -> list[Workspace]:
        return [make_workspace(block) for block in self.model.blocks]

    def restart(self) -> None:
        """Take the next row as the first of a sequence."""
        self.age = 0
        self.last_controls: Floats = np.zeros(len(self.model.roles.controls))

    def step(self, row: Floats) -> tuple[Floats, Floats, float]:
        """A row that is refused leaves the filter as it was."""
        model = self.model
        model.roles.check_variances(row[None])
        given = row[model.roles.controls]
        controls = np.where(np.isnan(given), self.last_controls, given)
        elapsed = np.array([self.elapsed])
        readings = model.read_rows(row[None], controls[None], elapsed, np.array([self.age]))
        wanted = "mean", "covariance", "log_density"
        results = make_results(1, model.n_states, model.n_sensors, *wanted)
        found = Reweighting(np.ones((1, model.n_sensors)), np.empty(0))
        states = [FilterState._make(array.copy() for array in state) for state in self.states]
        for block, state, work in zip(model.blocks, states, self._workspaces, strict=True):
            filter_steps(block, readings, 0, 1, state, results, found, work)
        log_density = results.log_density.item()
        if not log_density > -np.inf:
            raise ValueError(IMPOSSIBLE_ROW)
        self.states = states
        self.age += 1
        self.last_controls = controls
        self.weights = found.weights[0] if model.is_robust else None
        return results.mean[0], results.covariance[0], log_density
