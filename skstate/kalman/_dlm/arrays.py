"""What the kernels take and fill. The arrays of readings and results serve every block."""

from typing import NamedTuple

import numpy as np

from ..._typing import Floats, Integers
from .discretisation import Dynamics


class Block(NamedTuple):
    """Some states and the sensors that see them, independent of all the others."""

    #: Their places in the whole model.
    states: Integers
    sensors: Integers
    dynamics: Dynamics
    #: (n_sensors, n_states)
    observation: Floats
    #: (n_states,): the regressor that multiplies each column of ``observation``, or -1.
    regressor_of: Integers
    #: (n_sensors,), for readings without a variance of their own.
    noise_variance: Floats
    #: (n_sensors, n_sensors), or empty if the sensors are independent.
    noise_correlation: Floats
    #: (n_sensors, 4): see `make_quadrature`. Empty for Gaussian noise.
    quadrature: Floats
    initial_mean: Floats
    #: Its transpose times itself is the initial covariance.
    initial_sqrt: Floats
    #: What multiplies the rows that a robust filter waits before it follows a jump.
    patience: int = 1


class Readings(NamedTuple):
    """Sequences end to end, with a row for each step. An array with no rows is absent."""

    #: Less any offsets, and NaN where missing.
    values: Floats
    #: Of each reading, or NaN for that of its sensor.
    variances: Floats
    regressors: Floats
    #: What is added to the state on the way to each step.
    intercepts: Floats
    #: The time since the step before, and the index within the sequence.
    elapsed: Floats
    age: Integers


class Reweighting(NamedTuple):
    """What makes a Gaussian smoother robust. Both are empty for none."""

    #: (n_steps, n_sensors) of the whole model: what divides each reading's variance.
    weights: Floats
    #: (n_steps,): what multiplies one block's predicted standard deviations, at a jump.
    inflation: Floats


class Results(NamedTuple):
    """Each has a row for each step, or no rows if it is not wanted."""

    mean: Floats
    variance: Floats
    covariance: Floats
    #: The moments of what each sensor would read without its noise, and less any offset.
    signal_mean: Floats
    signal_variance: Floats
    innovations: Floats
    #: Each block adds its own.
    log_density: Floats


def no_reweighting() -> Reweighting:
    return Reweighting(np.empty((0, 0)), np.empty(0))


def make_results(n_steps: int, n_states: int, n_sensors: int, *wanted: str) -> Results:
    """Zeros for the fields that are named."""
    states = (n_states,)
    sensors = (n_sensors,)
    shapes = [states, states, states * 2, sensors, sensors, sensors, ()]
    pairs = zip(Results._fields, shapes, strict=True)
    return Results(*(np.zeros((n_steps * (name in wanted), *shape)) for name, shape in pairs))


class Workspace(NamedTuple):
    """The scratch arrays of one block's kernels."""

    #: The transition and the square root of the noise over ``elapsed[0]``, and two more squares.
    matrices: Floats
    elapsed: Floats
    #: (2 * n_states, n_states), and (n_states,).
    stack: Floats
    vector: Floats
    #: The present row, with its sensors made independent: their loadings, values and variances.
    loadings: Floats
    targets: Floats
    noise: Floats
    #: (n_sensors, n_sensors): the regressions among them.
    slopes: Floats
    #: For each sensor at the latest update: the standardised innovation, the variance of the
    #: signal before it, and the reading's weight.
    innovations: Floats
    signal_variance: Floats
    weights: Floats


def make_workspace(block: Block) -> Workspace:
    n_sensors, n_states = block.observation.shape
    return Workspace(
        matrices=np.zeros((4, n_states, n_states)),
        elapsed=np.full(1, np.nan),
        stack=np.zeros((2 * n_states, n_states)),
        vector=np.zeros(n_states),
        loadings=np.zeros((n_sensors, n_states)),
        targets=np.zeros(n_sensors),
        noise=np.zeros(n_sensors),
        slopes=np.zeros(block.noise_correlation.shape),
        innovations=np.zeros(n_sensors),
        signal_variance=np.zeros(n_sensors),
        weights=np.zeros(n_sensors),
    )
