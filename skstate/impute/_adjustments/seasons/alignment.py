"""The phase of a sequence that has no stamps: a posterior over the phase of its first row.

Under each phase, the cells less the profile are a first-order autoregression with Laplace
innovations. The profile is averaged over the posterior, and its scale is widened by what is still
unknown, so a sequence that has shown nothing yet gets no season at all.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...._runtime.compilation import inplace_kernel, kernel
from ...._saving.records import saved
from ...._sequences.packed import Packed
from ...._typing import Floats, Integers
from ..._statistics import variance_and_autocorrelation
from .profile import Profile

#: The phase is settled by two periods of rows that are not empty, but by no fewer than the first,
#: and by no more than the second allows of operations.
MIN_ROWS = 300
MAX_OPERATIONS = 3e8
#: Phases whose log posterior is this far below the best are left out of the average.
NEGLIGIBLE = 14.0
#: Only keeps the innovations' variance positive. A lower limit would leave part of a trend in
#: them, which drowns the season.
MAX_AUTOCORRELATION = 1 - 1e-9
#: No cell's loss exceeds this, or one spike would choose the phase that has the largest scale.
MAX_LOSS = 50.0


@saved("seasons.alignment_state")
class AlignmentState(NamedTuple):
    """What a sequence has shown so far."""

    #: (n_phases,): minus the log posterior of each first phase.
    losses: Floats
    #: (2, n_columns): the latest observed value, and its age or -1.
    latest: Floats
    #: The phases that are not negligible, and their weights: the first ``counts[1]`` of each.
    phases: Integers
    weights: Floats
    #: The number of rows that were used, and that of those phases.
    counts: Integers


@saved("seasons.alignment")
@dataclass(frozen=True)
class Alignment:
    """The arrays describe each column's residuals around the profiles, over their scale."""

    autocorrelation: Floats
    variance: Floats
    #: The prior probability that a sequence starts at time 0, as those of training did.
    starts_at_zero: float

    @classmethod
    def learn(cls, residuals: Packed, starts_at_zero: float) -> "Alignment":
        variance, autocorrelation = variance_and_autocorrelation(residuals)
        return cls(np.minimum(autocorrelation, MAX_AUTOCORRELATION), variance, starts_at_zero)

    def smooth(self, profile: Profile, packed: Packed) -> tuple[Floats, Floats]:
        """The level and the scale at each step, from the whole sequence."""
        state = initial_alignment(profile)
        return _align_sequences(self._model(profile), packed.values, packed.bounds, state)

    def filter(
        self, profile: Profile, rows: Floats, age: Integers, state: AlignmentState
    ) -> tuple[Floats, Floats]:
        """The same from the earlier rows. These follow ``state``, which is kept up to date."""
        return _align_rows(self._model(profile), rows, age, state)

    def _model(self, profile: Profile) -> "_Model":
        max_rows = min(2 * profile.period, MAX_OPERATIONS / profile.level.size)
        return _Model(
            profile.level,
            profile.scale,
            len(profile.level) / profile.period,
            self.autocorrelation,
            self.variance,
            self.starts_at_zero,
            max(int(max_rows), MIN_ROWS),
        )


def initial_alignment(profile: Profile) -> AlignmentState:
    """Its content is set at a sequence's first row."""
    n_phases, n_columns = profile.level.shape
    return AlignmentState(
        np.zeros(n_phases),
        np.zeros((2, n_columns)),
        np.zeros(n_phases, np.int64),
        np.zeros(n_phases),
        np.zeros(2, np.int64),
    )


class _Model(NamedTuple):
    level: Floats
    scale: Floats
    phases_per_step: float
    autocorrelation: Floats
    variance: Floats
    starts_at_zero: float
    max_rows: int


@kernel
def _align_rows(
    model: _Model, rows: Floats, age: Integers, state: AlignmentState
) -> tuple[Floats, Floats]:
    level = np.empty(rows.shape)
    scale = np.empty(rows.shape)
    for t in range(len(rows)):
        if age[t] == 0:
            _restart(model, state)
            _weigh_phases(state)
        _average_profile(model, age[t], state, level[t], scale[t])
        if state.counts[0] < model.max_rows:
            _observe(model, rows[t], age[t], state)
            _weigh_phases(state)
    return level, scale


@kernel
def _align_sequences(
    model: _Model, rows: Floats, bounds: Integers, state: AlignmentState
) -> tuple[Floats, Floats]:
    level = np.empty(rows.shape)
    scale = np.empty(rows.shape)
    for sequence in range(len(bounds) - 1):
        start = bounds[sequence]
        _restart(model, state)
        for t in range(start, bounds[sequence + 1]):
            if state.counts[0] < model.max_rows:
                _observe(model, rows[t], t - start, state)
        _weigh_phases(state)
        for t in range(start, bounds[sequence + 1]):
            _average_profile(model, t - start, state, level[t], scale[t])
    return level, scale


@inplace_kernel
def _restart(model: _Model, state: AlignmentState) -> None:
    uniform = (1 - model.starts_at_zero) / len(state.losses)
    for phase in range(len(state.losses)):
        state.losses[phase] = -np.log(uniform)
    state.losses[0] = -np.log(uniform + model.starts_at_zero)
    for j in range(state.latest.shape[1]):
        state.latest[1, j] = -1.0
    state.counts[0] = 0


@inplace_kernel
def _observe(model: _Model, row: Floats, age: int, state: AlignmentState) -> None:
    """Add the row's negative log-likelihood under each phase."""
    n_phases = len(state.losses)
    # The columns are not independent witnesses, so they count as the root of their number.
    temperature = np.sqrt(len(row))
    now = round(age * model.phases_per_step) % n_phases
    is_empty = True
    for j in range(len(row)):
        if np.isnan(row[j]):
            continue
        is_empty = False
        previous_age = state.latest[1, j]
        previous = state.latest[0, j] if previous_age >= 0 else 0.0
        carried = model.autocorrelation[j] ** (age - previous_age) if previous_age >= 0 else 0.0
        precision = np.sqrt(2 / (model.variance[j] * (1 - carried**2)))
        here = now
        there = round(previous_age * model.phases_per_step) % n_phases
        for phase in range(n_phases):
            scale = model.scale[here, j]
            residual = (row[j] - model.level[here, j]) / scale
            residual -= carried * (previous - model.level[there, j]) / model.scale[there, j]
            loss = min(precision * abs(residual), MAX_LOSS)
            state.losses[phase] += (loss + np.log(scale)) / temperature
            here = here + 1 if here + 1 < n_phases else 0
            there = there + 1 if there + 1 < n_phases else 0
        state.latest[0, j] = row[j]
        state.latest[1, j] = age
    if not is_empty:
        state.counts[0] += 1


@inplace_kernel
def _weigh_phases(state: AlignmentState) -> None:
    least = np.inf
    for loss in state.losses:
        least = min(least, loss)
    count = 0
    total = 0.0
    for phase in range(len(state.losses)):
        # A loss may have overflowed, in which case every phase is kept.
        excess = state.losses[phase] - least if least < np.inf else 0.0
        if excess < NEGLIGIBLE:
            state.phases[count] = phase
            state.weights[count] = np.exp(-excess) - np.exp(-NEGLIGIBLE)
            total += state.weights[count]
            count += 1
    for k in range(count):
        state.weights[k] /= total
    state.counts[1] = count


@inplace_kernel
def _average_profile(
    model: _Model, age: int, state: AlignmentState, level: Floats, scale: Floats
) -> None:
    """Write the posterior mean of the level at that age, and the scale of the rest."""
    n_phases = len(state.losses)
    shift = age * model.phases_per_step
    fraction = shift - int(shift)
    for j in range(len(level)):
        level[j] = 0.0
        scale[j] = 0.0
    for k in range(state.counts[1]):
        before = (state.phases[k] + int(shift)) % n_phases
        after = before + 1 if before + 1 < n_phases else 0
        for j in range(len(level)):
            mean = (1 - fraction) * model.level[before, j] + fraction * model.level[after, j]
            size = (1 - fraction) * model.scale[before, j] + fraction * model.scale[after, j]
            level[j] += state.weights[k] * mean
            scale[j] += state.weights[k] * (size**2 + mean**2 / model.variance[j])
    for j in range(len(level)):
        scale[j] = np.sqrt(scale[j] - level[j] ** 2 / model.variance[j])
