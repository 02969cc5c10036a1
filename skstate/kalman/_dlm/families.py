"""The models that are built from a table: kinematic ones, and regressions with drifting slopes.

Their noises are only starting values, of the right order for the data's units.
"""

from typing import NamedTuple

import numpy as np

from ..._sequences.packed import Packed
from ..._typing import Booleans, Floats
from .._known_columns import ColumnRoles
from .model import DynamicLinearModel, Values

#: By the number of states for each column.
MOTIONS = ("level", "velocity", "acceleration")
#: The initial standard deviation of a level or a coefficient, as a multiple of its scale in the
#: training data. A later track may start anywhere.
DIFFUSE_SCALE = 1e4
#: That of a derivative, as a multiple of the finite differences, noise included. It is no wider
#: since each sequence pays its log in the likelihood that chooses the motion.
DERIVATIVE_SCALE = 3.0
#: The starting rate of decay, for each step.
INITIAL_DAMPING = 0.1
#: How far a value may be outside the central 90%, in widths of that range.
MAX_RANGES = 10.0
#: From the median absolute value of a Gaussian to its standard deviation.
MAD_FACTOR = 1.4826


class ColumnScales(NamedTuple):
    """Of one column's readings. Where there are too few, or they are constant, all are positive."""

    center: float
    std: float
    #: The root mean square change from reading to reading, and a robust variance of the noise.
    change: float
    noise_variance: float

    @classmethod
    def of(cls, column: Packed) -> "ColumnScales":
        column = column.with_values(_tamed(column.values))
        values = column.values[column.observed]
        center = float(values.mean()) if len(values) else 0.0
        std = (float(values.std()) if len(values) else 0.0) or abs(center) or 1.0
        changes = np.abs(successive_changes(column))
        changes = changes[changes > 0]
        if not len(changes):
            return cls(center, std, std, std**2)
        noise_variance = (MAD_FACTOR * float(np.median(changes))) ** 2 / 2
        return cls(center, std, float(np.sqrt(np.mean(changes**2))), noise_variance)


def _tamed(values: Floats) -> Floats:
    """Clipped far outside their usual range, so that no fill value such as 1e36 sets a scale."""
    if np.isnan(values).all():
        return values
    lower, upper = np.nanquantile(values, [0.05, 0.95], method="nearest")
    margin = MAX_RANGES * (upper - lower) or np.inf
    return values.clip(lower - margin, upper + margin)


def successive_changes(column: Packed) -> Floats:
    """From each reading of a single column to the next in its sequence."""
    steps = np.flatnonzero(column.observed[:, 0])
    within = np.diff(steps) <= column.age[steps[1:]]
    return np.diff(column.values[steps, 0])[within]


def kinematic_model(
    packed: Packed, roles: ColumnRoles, step: float, motion: str, is_extended: bool
) -> Values:
    """White noise drives each column's last derivative. The state has the columns first.

    If it ``is_extended``, that derivative decays, as in an animal's correlated random walk,
    and the level has a noise of its own, as in a local linear trend.
    """
    order = MOTIONS.index(motion)
    n_columns = len(roles.observed)
    n_states = n_columns * (order + 1)
    scales = [ColumnScales.of(packed.with_values(packed.values[:, [j]])) for j in roles.observed]
    center, std, change, noise_variance = np.transpose(scales)
    derivatives = [DERIVATIVE_SCALE * change / step**k for k in range(1, order + 1)]
    undriven = np.zeros(n_states - n_columns)
    diffusion = np.r_[undriven, noise_variance / step ** (2 * order + 1)]
    diffusion[:n_columns] += is_extended * noise_variance / step
    rates = np.full(n_columns, is_extended * INITIAL_DAMPING / step)
    return {
        "drift": np.eye(n_states, k=n_columns) - np.diag(np.r_[undriven, rates]),
        "diffusion": np.diag(diffusion),
        "observation": np.eye(n_columns, n_states),
        "observation_cov": np.diag(noise_variance),
        "initial_mean": np.r_[center, undriven],
        "initial_cov": np.diag(np.concatenate([DIFFUSE_SCALE * std, *derivatives]) ** 2),
    }


def drifting_regression(packed: Packed, roles: ColumnRoles, step: float) -> Values:
    """Each coefficient is a random walk. The state has those of each observed column in turn."""
    regressors = packed.values[:, roles.regressors]
    is_complete = ~np.isnan(regressors).any(axis=1)
    if not is_complete.any():
        raise ValueError("No row has all its regressor_columns. Fill them, or drop the emptiest.")
    size = np.sqrt(np.mean(regressors[is_complete] ** 2, axis=0))
    size[size == 0] = 1.0
    means = []
    stds = []
    noises = []
    for target in packed.values[:, roles.observed].T:
        target = _tamed(target)
        rows = is_complete & ~np.isnan(target)
        coefficients = np.linalg.lstsq(regressors[rows] / size, target[rows], rcond=None)[0] / size
        residuals = packed.with_values((target - regressors @ coefficients)[:, None])
        scales = ColumnScales.of(packed.with_values(target[:, None]))
        means.append(coefficients)
        stds.append(DIFFUSE_SCALE * np.hypot(scales.center, scales.std) / size)
        noises.append(ColumnScales.of(residuals).noise_variance)
    n_states = len(noises) * len(size)
    return {
        "drift": np.zeros((n_states, n_states)),
        "diffusion": np.diag(np.outer(noises, 1 / (step * size**2)).ravel()),
        "observation": np.kron(np.eye(len(noises)), np.ones(len(size))),
        "observation_cov": np.diag(noises),
        "initial_mean": np.concatenate(means),
        "initial_cov": np.diag(np.concatenate(stds) ** 2),
    }


def with_reported_variances(
    model: DynamicLinearModel, packed: Packed, held: Booleans | bool = False
) -> DynamicLinearModel:
    """Where a sensor reports no variance it has the median of its reports, unless ``held``."""
    noise = model.values["observation_cov"].copy()
    for sensor in np.flatnonzero((model.roles.variances >= 0) & np.logical_not(held)):
        reported = packed.values[:, model.roles.variances[sensor]]
        reported = reported[reported > 0]
        if len(reported) and noise[sensor, sensor] > 0:
            factor = np.sqrt(np.median(reported) / noise[sensor, sensor])
            noise[sensor] *= factor
            noise[:, sensor] *= factor
    return model.with_values({"observation_cov": noise})
