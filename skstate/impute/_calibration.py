"""The predictive distribution, from cross-fitted errors, as in split conformal prediction.

An error is ``scale * blend_std * volatility ** exponent * quantile(z)``, for a standard normal z.
The scale varies by column and by the kind and depth of the gap, and is shrunk towards 1 as far as
the hidden gaps were few.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr, stdtrit

from .._saving.records import saved
from .._typing import Floats
from ._blend import MAX_RATIO, Cells, Evidence
from ._gap_kinds import N_KINDS, N_KNOTS, groupings
from ._holdout import N_CLUSTERS

#: The standard normal values at which the errors' quantiles are tabulated: up to 99.4% coverage.
NORMAL_SCORES = np.linspace(0, 2.75, 23)
#: The exponents of the volatility that are tried.
EXPONENTS = np.linspace(0, 1, 5)
#: What is expected beforehand counts as so many clusters of hidden gaps.
PRIOR_CLUSTERS = 6.0
#: That is Student's t with so many degrees of freedom, whose mean absolute value is 1.
PRIOR_FREEDOM = 4.0
#: Errors are expected to be larger by this factor on later data than on hidden cells.
DRIFT = 1.05
#: The first expert has seen the hidden cells, and spent about so many degrees of freedom on them.
N_PARAMETERS = 3


@saved("impute.calibration")
@dataclass(frozen=True)
class Calibration:
    """A symmetric distribution for the error of the blend."""

    exponent: Floats  # (1, N_KINDS, N_KNOTS)
    scale: Floats  # (n_columns, N_KINDS, N_KNOTS)
    #: The absolute normalised error at each of the standard normal ``scores``.
    scores: Floats
    quantiles: Floats

    @classmethod
    def learn(cls, evidence: Evidence, ratios: Floats, n_observed: Floats) -> "Calibration":
        """``ratios`` are the absolute errors over the blend's own idea of them."""
        n_columns = len(n_observed)
        ratios = np.minimum(ratios, MAX_RATIO)
        normalised = np.empty(len(ratios))
        for half in evidence.halves:
            other = cls._with_scales(evidence.take(~half), ratios[~half], n_columns)
            normalised[half] = ratios[half] / other._scale_at(evidence.cells.take(half))
        calibration = cls._with_scales(evidence, ratios, n_columns)
        quantiles = calibration.quantiles
        if n_clusters := len(np.unique(evidence.cluster)):
            found = np.quantile(normalised, 2 * ndtr(NORMAL_SCORES) - 1)
            quantiles = found + (quantiles - found) / (1 + (n_clusters / PRIOR_CLUSTERS) ** 2)
        # Akaike's final prediction error, over the error in sample.
        optimism = np.sqrt(1 + 2 * N_PARAMETERS / np.maximum(n_observed - N_PARAMETERS, 1))
        scale = DRIFT * optimism[:, None, None] * calibration.scale
        return replace(calibration, scale=scale, quantiles=np.append(0, quantiles[1:]))

    @classmethod
    def _with_scales(cls, evidence: Evidence, ratios: Floats, n_columns: int) -> "Calibration":
        """The likeliest exponents and scales under Laplace errors, and the prior's quantiles."""
        cells = evidence.cells
        entry = cells.places.entry
        log_volatility = np.log(cells.volatility)
        exponent = np.zeros((1, N_KINDS, N_KNOTS))
        for knot in np.unique(entry[2]):
            own = entry[2] == knot
            logs = np.outer(log_volatility[own], EXPONENTS)
            losses = logs.mean(axis=0) + np.log(ratios[own] @ np.exp(-logs) + 1e-300)
            exponent[..., knot] = EXPONENTS[np.argmin(losses.round(9))]
        ratios = ratios / cells.volatility ** exponent[0, 0, entry[2]]
        scale = np.full((n_columns, N_KINDS, N_KNOTS), np.sqrt(2 / np.pi))
        shared, own = groupings(n_columns)
        for groups in [np.zeros(scale.shape, np.int64), *shared, *own]:
            group = groups[entry]
            size = groups.max() + 1
            mean = np.bincount(group, ratios / scale[entry], size) / np.bincount(
                group, None, size
            ).clip(1)
            count = np.bincount(
                np.unique(group * N_CLUSTERS + evidence.cluster) // N_CLUSTERS, None, size
            )
            scale *= ((count * mean + PRIOR_CLUSTERS) / (count + PRIOR_CLUSTERS))[groups]
        return cls(exponent, scale, NORMAL_SCORES, stdtrit(PRIOR_FREEDOM, ndtr(NORMAL_SCORES)))

    def std(self, cells: Cells, blend_std: Floats) -> Floats:
        """The standard deviation of each cell's error."""
        return blend_std * self._scale_at(cells) * self._quantile_std

    def standard_error(self, normal: Floats) -> Floats:
        """The error, in standard deviations, at the quantile that a standard normal value is at."""
        return self._quantile(normal) / self._quantile_std

    def _scale_at(self, cells: Cells) -> Floats:
        places = cells.places
        exponent = places._replace(column=0 * places.column).interpolate(self.exponent)
        return places.interpolate(self.scale) * cells.volatility**exponent

    def _quantile(self, normal: Floats) -> Floats:
        """Beyond the table, the tails are Gaussian."""
        beyond = np.maximum(np.abs(normal) / self.scores[-1], 1)
        return np.sign(normal) * np.interp(np.abs(normal), self.scores, self.quantiles) * beyond

    @cached_property
    def _quantile_std(self) -> float:
        """That of `_quantile` under a standard normal, by the trapezoidal rule."""
        grid = np.linspace(0, 6, 241)
        density = np.exp(-(grid**2) / 2)
        density[0] /= 2
        return float(np.sqrt(self._quantile(grid) ** 2 @ density / density.sum()))
