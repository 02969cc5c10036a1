"""Maximum likelihood for the noises of a dynamic linear model, block by block, by L-BFGS.

The parameters are the logs of the factors on the starting variances, whose correlations are kept.
EM would serve badly: it crawls where the state's noise is small beside the sensors'.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from ..._runtime.parallel import map_tasks
from ..._runtime.user_warnings import warn
from ..._sequences.packed import Packed, sample_segments
from ..._typing import Booleans, Floats, Integers
from .arrays import Block, Readings, make_results, no_reweighting
from .families import successive_changes
from .filter import initial_state, run_filter
from .model import FREEDOM, DynamicLinearModel, dynamics_names

#: A longer table is sampled in a few segments: a handful of variances need no more.
MAX_STEPS = 20_000
N_SEGMENTS = 4
#: The likelihood is flat where a noise is negligible, so the start is the best of these factors.
STATE_FACTORS = 10.0 ** np.arange(-8, 3, 2)
SENSOR_FACTORS = (1.0, 1e-2, 1e-4)
#: No variance or rate moves by more than these factors.
STATE_RANGE = (1e-24, 1e12)
SENSOR_RANGE = (1e-12, 1e12)
DAMPING_RANGE = (1e-6, 1e2)
#: From the Cauchy distribution to one that is all but Gaussian.
MIN_FREEDOM = 1.0
MAX_FREEDOM = 100.0
#: Readings are rounded to their least change if this fraction equal the one before.
MIN_UNCHANGED = 0.25
#: While learning, a jump is followed so many times later. A cheap rescue would let the state's
#: noise shrink until every manoeuvre needs one.
LEARNING_PATIENCE = 5
#: It is worth a warning if this fraction of the readings were logged twice.
MANY_DUPLICATES = 0.05
#: Of the finite differences, in the logs. It is far above the error of Student's quadrature.
DIFFERENCE_STEP = 1e-4
#: The search stops at an iteration that gains this fraction of ``tol``, since L-BFGS has slow ones.
TOL_FRACTION = 0.01
#: The loss of an impossible model, for each step.
MAX_LOSS = 1e100


class FreeNoises(NamedTuple):
    """Which variances of the states and of the sensors are learnt, and whose degrees of freedom."""

    states: Booleans
    sensors: Booleans
    freedom: Booleans
    #: Of the states: those whose rate of decay, on the diagonal of the drift, is learnt too.
    damping: Booleans
    max_freedom: Floats | float = MAX_FREEDOM

    @property
    def n_parameters(self) -> int:
        return int(
            sum(mask.sum() for mask in (self.states, self.sensors, self.freedom, self.damping))
        )


class NoiseFit(NamedTuple):
    model: DynamicLinearModel
    #: The log-likelihood per observed step, at the start and after each iteration.
    history: Floats
    converged: bool
    free: FreeNoises
    n_steps: int

    @property
    def bic(self) -> float:
        return float(
            self.free.n_parameters * np.log(self.n_steps) - 2 * self.n_steps * self.history[-1]
        )


def learn_noises(
    model: DynamicLinearModel, packed: Packed, free: FreeNoises, max_iter: int, tol: float
) -> NoiseFit:
    """``packed`` has whole sequences of features."""
    packed = training_sample(packed)
    readings = _without_duplicates(model.readings(packed))
    n_steps = max(int(np.sum(~np.isnan(readings.values).all(axis=1))), 1)
    problems = [_Problem.of(model, block, readings, free, n_steps) for block in model.blocks]
    tasks = [(problem, packed.with_values(readings.values), max_iter, tol) for problem in problems]
    runs = map_tasks("noises", _Problem.solve, tasks, local=True)
    history = np.zeros(max(len(losses) for _, losses, _ in runs))
    for problem, (logs, losses, _) in zip(problems, runs, strict=True):
        model = problem.apply(model, logs)
        history -= np.pad(losses, (0, len(history) - len(losses)), mode="edge")
    return NoiseFit(model, history, all(converged for *_, converged in runs), free, n_steps)


def training_sample(packed: Packed) -> Packed:
    """The steps that are learnt from, whatever the order of the sequences."""
    packed = packed.canonical()
    return packed.at(sample_segments(packed, MAX_STEPS, N_SEGMENTS))


def _without_duplicates(readings: Readings) -> Readings:
    """A row that was logged twice would show a sensor without noise."""
    readings.values[1:][_duplicates(readings)] = np.nan
    return readings


def _duplicates(readings: Readings) -> Booleans:
    """From the second step on, the readings with the stamp and the value of the one before."""
    is_repeat = (readings.elapsed[1:] == 0) & (readings.age[1:] > 0)
    return is_repeat[:, None] & (readings.values[1:] == readings.values[:-1])


def warn_of_duplicates(readings: Readings) -> None:
    n_duplicates = int(_duplicates(readings).sum())
    if n_duplicates > MANY_DUPLICATES * np.count_nonzero(~np.isnan(readings.values)):
        warn(
            f"{n_duplicates} readings repeat both the stamp and the value of the one before. The "
            "fit skips them, but filtering counts each, so intervals will be too narrow. Drop the "
            "rows that were logged twice."
        )


@dataclass(frozen=True)
class _Problem:
    """One block's likelihood. The last four fields are the places of what is learnt."""

    model: DynamicLinearModel
    block: Block
    readings: Readings
    n_steps: int
    max_freedom: Floats
    states: Integers
    sensors: Integers
    freedom: Integers
    damped: Integers

    @classmethod
    def of(
        cls,
        model: DynamicLinearModel,
        block: Block,
        readings: Readings,
        free: FreeNoises,
        n_steps: int,
    ) -> "_Problem":
        seen = block.sensors[~np.isnan(readings.values[:, block.sensors]).all(axis=0)]
        states = block.states if len(seen) else block.states[:0]
        return cls(
            model,
            block,
            readings,
            n_steps,
            np.full(model.n_sensors, free.max_freedom),
            states[free.states[states]],
            seen[free.sensors[seen]],
            seen[free.freedom[seen]],
            states[free.damping[states]],
        )

    @property
    def counts(self) -> list[int]:
        return [len(self.states), len(self.sensors), len(self.freedom), len(self.damped)]

    def apply(self, model: DynamicLinearModel, logs: Floats) -> DynamicLinearModel:
        """The model with its starting values multiplied."""
        factors = np.split(np.exp(logs), np.cumsum(self.counts))
        noise_name = dynamics_names(model.values)[1]
        values = {
            noise_name: _rescaled(model.values[noise_name], self.states, factors[0]),
            "observation_cov": _rescaled(model.values["observation_cov"], self.sensors, factors[1]),
        }
        if len(self.freedom):
            values[FREEDOM] = model.values[FREEDOM].copy()
            values[FREEDOM][self.freedom] *= factors[2]
        if len(self.damped):
            values["drift"] = model.values["drift"].copy()
            values["drift"][self.damped, self.damped] *= factors[3]
        return model.with_values(values)

    def loss(self, logs: Floats) -> float:
        block = self.apply(self.model, logs).block(self.block.states, self.block.sensors)
        block = block._replace(patience=LEARNING_PATIENCE)
        results = make_results(len(self.readings.age), 0, 0, "log_density")
        run_filter(block, self.readings, initial_state(block), results, no_reweighting())
        return -float(np.fmax(results.log_density, -MAX_LOSS).sum()) / self.n_steps

    def solve(self, table: Packed, max_iter: int, tol: float) -> tuple[Floats, list[float], bool]:
        """The logs, the loss at each iteration, and whether they converged."""
        bounds = self._bounds(table)
        factors = product(STATE_FACTORS, SENSOR_FACTORS, [1.0], [1.0])
        grid = [np.repeat(np.log(each), self.counts).clip(*bounds.T) for each in factors]
        starts = list({tuple(each): each for each in grid}.values())
        start_losses = [self.loss(each) for each in starts]
        start = starts[int(np.argmin(start_losses))]
        losses = [min(start_losses)]
        if not len(start):
            return start, 2 * losses, True

        def record(intermediate_result: OptimizeResult) -> None:
            losses.append(losses[0] + intermediate_result.fun)

        result = minimize(
            lambda logs: self.loss(logs) - losses[0],  # so that the tolerance has no units
            start,
            method="L-BFGS-B",
            bounds=bounds,
            callback=record,
            options={
                "maxiter": max_iter,
                "ftol": TOL_FRACTION * tol,
                "gtol": TOL_FRACTION * tol,
                "eps": DIFFERENCE_STEP,
            },
        )
        return result.x, losses if len(losses) > 1 else 2 * losses, result.status != 1

    def _bounds(self, table: Packed) -> Floats:
        """Of the logs: (n_parameters, 2)."""
        values = self.model.values
        ranges = [STATE_RANGE] * len(self.states)
        for sensor in self.sensors:
            rounding = _rounding_variance(table.with_values(table.values[:, [sensor]]))
            least = max(
                self.model.is_robust * rounding / values["observation_cov"][sensor, sensor],
                SENSOR_RANGE[0],
            )
            ranges.append((least, max(10 * least, SENSOR_RANGE[1])))
        for sensor in self.freedom:
            start = values[FREEDOM][sensor]
            ranges.append((MIN_FREEDOM / start, self.max_freedom[sensor] / start))
        ranges += [DAMPING_RANGE] * len(self.damped)
        return np.log(ranges).reshape(-1, 2)


def _rescaled(covariance: Floats, places: Integers, factors: Floats) -> Floats:
    """With those variances multiplied, and the same correlations."""
    roots = np.sqrt(factors)
    rescaled = covariance.copy()
    rescaled[places] *= roots[:, None]
    rescaled[:, places] *= roots
    return rescaled


def _rounding_variance(column: Packed) -> float:
    """Without this floor, Student's t would take each change of a coarse sensor for an outlier."""
    changes = np.abs(successive_changes(column))
    is_coarse = changes.any() and np.mean(changes == 0) > MIN_UNCHANGED
    return float(changes[changes > 0].min() ** 2 / 12) if is_coarse else 0.0
