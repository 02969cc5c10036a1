"""The square-root Kalman filter for a stream: the kernel of `_filter`, on blocks of one step.

The pool of gains is kept from row to row, so a stream reuses converged gains as a table does.
"""

from typing import Any

import numpy as np

from .._runtime.simd import aligned_zeros
from .._saving.records import saved
from .._typing import Floats, Integers
from ._blocks import BlockFilter, Checkpoint
from ._factorisation import FILTER
from ._filter import CURRENT_GAIN, make_output
from ._system import Steps, System, make_steps

#: The pool is sized as for a block of this many steps. Once it is full, it is emptied.
POOL_STEPS = 200
IMPOSSIBLE_ROW = (
    "The model gives this row a probability of zero, so it was not taken in. Give the "
    "observations some noise, or leave the row's cells missing."
)


@saved("kalman.online")
class OnlineKalmanFilter:
    """Filters one row at a time. A missing control keeps its last value.

    ``observed_indexes`` and ``control_indexes`` say where in a row each kind of column is.
    """

    def __init__(
        self, system: System, observed_indexes: Integers, control_indexes: Integers
    ) -> None:
        self.system = system
        self.observed_indexes = observed_indexes
        self.control_indexes = control_indexes
        self._allocate(None)
        self.restart()

    def _allocate(self, checkpoint: Checkpoint | None) -> None:
        """Make every buffer and view once: a step takes less time than making an array."""
        system = self.system
        self.block_filter = BlockFilter(system, POOL_STEPS, smoothing=False)
        if checkpoint is not None:
            self.block_filter.resume(checkpoint)
        self.steps = Steps(
            pairs=np.full((1, system.pair_dim), np.nan),
            intercepts=aligned_zeros(1, system.pair_dim),
            age=np.zeros(1, np.int64),
        )
        self.output = make_output(1, system.n_hidden, "full")
        self.run_kernel = self.block_filter.bind_kernel(self.steps, 0, 1, self.output, FILTER)
        self.intercept_is_final = False

        self.observation_view = self.steps.pairs[0, system.n_hidden :]
        self.age_view = self.steps.age.data
        self.previous_state_mean = self.block_filter.history.means[0]
        self.state_mean = self.block_filter.history.means[1]
        self.hidden_mean = self.output.mean[0]
        self.hidden_cov = self.output.covariance[0]

    def __getstate__(self) -> dict[str, Any]:
        """Save a checkpoint in place of the buffers."""
        names = ("system", "observed_indexes", "control_indexes", "age", "last_controls")
        state = {name: getattr(self, name) for name in names}
        return state | {"checkpoint": self.block_filter.checkpoint(0)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Make the buffers anew, and resume from the saved checkpoint."""
        self.__dict__.update(state)
        self._allocate(self.__dict__.pop("checkpoint"))

    def restart(self) -> None:
        """Take the next row as the first of a sequence."""
        self.age = 0
        self.last_controls: Floats = np.zeros(len(self.control_indexes))
        self.intercept_is_final = False

    def step(self, row: Floats) -> tuple[Floats, Floats, float]:
        """The hidden state's filtered mean and covariance, and the row's log density.

        A row that the model cannot have made raises, and leaves the filter as it was.
        """
        block_filter = self.block_filter
        controls = self.last_controls
        if len(controls):
            given = row[self.control_indexes]
            controls = np.where(np.isnan(given), controls, given)
            row = row[self.observed_indexes]
        self.observation_view[:] = row
        self.age_view[0] = self.age
        if not self.intercept_is_final:
            steps = make_steps(self.system, self.steps.pairs, controls[None], self.steps.age)
            self.steps.intercepts[:] = steps.intercepts
            constant = self.system.horizon == 1 and not len(controls)
            self.intercept_is_final = constant and self.age > 0

        previous_gain = block_filter.cursor.item(CURRENT_GAIN)
        if not self.run_kernel():  # the pool of gains is full
            block_filter.resume(block_filter.checkpoint(0))
            previous_gain = block_filter.cursor.item(CURRENT_GAIN)
            self.run_kernel()
        log_density = self.output.log_density.item()
        if log_density == -np.inf:
            block_filter.cursor[CURRENT_GAIN] = previous_gain
            raise ValueError(IMPOSSIBLE_ROW)
        self.previous_state_mean[:] = self.state_mean
        self.age += 1
        self.last_controls = controls
        return self.hidden_mean.copy(), self.hidden_cov.copy(), log_density
