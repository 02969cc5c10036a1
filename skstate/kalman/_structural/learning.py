"""The posterior mode of a structural model's parameters, by Fisher scoring.

The parameters are logarithms, under a normal prior. The score and the information come from finite
differences of the innovations (Harvey 1989, section 3.4.5), all in one pass of the filter.
"""

from typing import NamedTuple

import numpy as np
from scipy.stats import norm, qmc

from ..._sequences.packed import Packed
from ..._typing import Floats, Integers
from .model import StructuralModel

#: The mean and standard deviation of each parameter's log, where a typical change is 1. The log of
#: ``season_decay`` is the power by which the variance of a harmonic falls with its number.
PRIOR = {
    "noise": (-2.5, 2.0),
    "level": (-1.5, 2.0),
    "drift": (-3.0, 2.0),
    "slope": (-3.5, 2.0),
    "short": (-0.5, 2.0),
    "slope_time": (1.0, 1.0),
    "short_time": (1.0, 1.0),
    "season": (-1.0, 2.5),
    "season_time": (4.0, 1.5),
    "season_decay": (1.5, 1.0),
}
#: The logs of the variances also share a term, which has this standard deviation.
VARIANCES = ("noise", "level", "drift", "slope", "short", "season")
COMMON_STD = 3.0
#: The search begins at the best of so many points, and ends when a step promises under `TOLERANCE`.
N_STARTS = 8
MAX_ITERATIONS = 20
TOLERANCE = 0.1
DIFFERENCE = 1e-4
#: Columns are fitted together up to so many cells, which bounds the memory.
MAX_BATCH_CELLS = 2**17


class StructuralFit(NamedTuple):
    model: StructuralModel
    #: (n_columns,): Laplace's approximation to the log marginal likelihood, up to a constant.
    log_evidence: Floats
    #: (n_columns, n_parameters): the mode.
    parameters: Floats


def fit_structural(packed: Packed, period: float | None = None) -> StructuralFit:
    """A model for each column, whose changes from step to step should be of the order of 1."""
    posterior = Posterior(packed, period)
    n_columns = packed.values.shape[1]
    uniform = qmc.Sobol(len(posterior.mean), scramble=False).random(2 * N_STARTS)[1 : N_STARTS + 1]
    starts = posterior.mean + norm.ppf(uniform) * posterior.std
    n_batches = min(n_columns, packed.values.size * N_STARTS // MAX_BATCH_CELLS + 1)
    batches = np.array_split(np.arange(n_columns), n_batches)
    found = [posterior.maximise(batch, starts) for batch in batches]
    parameters, value, information = map(np.concatenate, zip(*found, strict=True))
    volume = np.linalg.slogdet(posterior.precision)[1] - np.linalg.slogdet(information)[1]
    return StructuralFit(posterior.model(parameters), value + volume / 2, parameters)


class Posterior:
    """The last axis of any ``parameters`` follows ``names``."""

    def __init__(self, packed: Packed, period: float | None) -> None:
        self.values = packed.values
        self.age = packed.age
        self.period = period
        self.names = [name for name in PRIOR if period or not name.startswith("season")]
        self.mean, self.std = np.transpose([PRIOR[name] for name in self.names])
        self.is_variance = np.isin(self.names, VARIANCES)
        common = COMMON_STD**2 * np.outer(self.is_variance, self.is_variance)
        self.precision = np.linalg.inv(np.diag(self.std**2) + common)

    def model(self, parameters: Floats) -> StructuralModel:
        """With a column for each row of ``parameters``."""
        values = dict(zip(self.names, np.exp(parameters.clip(-25, 25).T), strict=True))
        if self.period is None:
            values["season"] = np.empty((0, len(parameters)))
            values["season_time"] = np.ones(len(parameters))
        else:
            harmonics = np.arange(1, int(self.period // 2) + 1)[:, None]
            values["season"] = values["season"] * harmonics ** -np.log(values.pop("season_decay"))
            values["season_time"] = values["season_time"] * self.period
        return StructuralModel(**values, period=self.period or 1.0)

    def log_prior(self, parameters: Floats) -> Floats:
        deviation = parameters - self.mean
        return -np.sum(deviation @ self.precision * deviation, axis=-1) / 2

    def maximise(self, columns: Integers, starts: Floats) -> tuple[Floats, Floats, Floats]:
        """Each column's mode, and the log density and information there, by Levenberg's method."""
        parameters, values = self._rescale(columns, np.tile(starts, (len(columns), 1, 1)))
        best = parameters[np.arange(len(columns)), values.argmax(axis=1)]
        value, score, information = self._expand(columns, best)
        damping = np.full(len(columns), 0.3)
        active = np.arange(len(columns))
        for _ in range(MAX_ITERATIONS):
            damped = information[active] + damping[active, None, None] * np.eye(len(self.mean))
            step = np.linalg.solve(damped, score[active, :, None])[..., 0]
            goes_on = np.sum(step * score[active], axis=1) > TOLERANCE
            active = active[goes_on]
            if not len(active):
                break
            trial = best[active] + step[goes_on]
            found = self._expand(columns[active], trial)
            better = found[0] > value[active]
            for kept, new in zip((best, value, score, information), (trial, *found), strict=True):
                kept[active[better]] = new[better]
            damping[active] *= np.where(better, 0.4, 6)
        return best, value, information

    def _innovations(self, columns: Integers, parameters: Floats) -> tuple[Floats, Floats, Floats]:
        """They and their variances, of shape (n_steps, n_columns, n_candidates), and how many."""
        rows = self.values[:, columns.repeat(parameters.shape[1])]
        mean, variance, _ = self.model(np.concatenate(parameters)).filter(rows, self.age)
        errors = rows - mean
        counted = np.isfinite(errors + variance) & (variance > 0)
        shape = (-1, *parameters.shape[:2])
        return (
            np.where(counted, errors, 0.0).reshape(shape),
            np.where(counted, variance, 1.0).reshape(shape),
            counted.sum(axis=0).reshape(shape[1:]),
        )

    def _rescale(self, columns: Integers, parameters: Floats) -> tuple[Floats, Floats]:
        """The candidates with their variances at the likeliest size, and the log density there."""
        errors, variance, count = self._innovations(columns, parameters)
        squares = np.sum(errors**2 / variance, axis=0)
        log_scale = np.log((squares + 1e-6) / (count + 1e-6))
        parameters = parameters + log_scale[..., None] * self.is_variance
        log_likelihood = -(np.log(variance).sum(axis=0) + count * (log_scale + 1)) / 2
        return parameters, self.log_prior(parameters) + log_likelihood

    def _expand(self, columns: Integers, parameters: Floats) -> tuple[Floats, Floats, Floats]:
        """The log density at each column's parameters, its gradient, and the information."""
        offsets = DIFFERENCE * np.eye(len(self.mean) + 1, len(self.mean), k=-1)
        errors, variance, _ = self._innovations(columns, parameters[:, None] + offsets)
        error = errors[..., :1] / np.sqrt(variance[..., :1])
        d_error = (errors[..., 1:] - errors[..., :1]) / np.sqrt(variance[..., :1]) / DIFFERENCE
        d_log = (variance[..., 1:] / variance[..., :1] - 1) / DIFFERENCE
        value = -np.sum(np.log(variance[..., 0]) + error[..., 0] ** 2, axis=0) / 2
        score = np.sum(d_log * (error**2 - 1) / 2 - error * d_error, axis=0)
        information = _gram(d_error) + _gram(d_log) / 2
        return (
            value + self.log_prior(parameters),
            score - (parameters - self.mean) @ self.precision,
            information + self.precision,
        )


def _gram(derivatives: Floats) -> Floats:
    """For each column, the sum over the steps of their outer products."""
    return derivatives.transpose(1, 2, 0) @ derivatives.transpose(1, 0, 2)
