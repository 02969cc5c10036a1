"""The E step of EM on one shard: the expected second moments of the vector v of `_dimensions`.

Each is the outer product of the smoothed means plus the smoothed covariance. The means are kept for
every step, but the smoother sums the covariances as it goes, so none is stored for a step.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._sequences.packed import Packed
from .._typing import Floats, Integers
from ._dimensions import Dimensions
from ._filter import make_output
from ._inference import run_smoother
from ._smoother import CovarianceSums, make_covariance_sums
from ._system import System, make_steps


@dataclass(frozen=True)
class Shard:
    """Some whole sequences of the training data."""

    dimensions: Dimensions
    pairs: Packed
    controls: Floats
    #: A bin for each age if anything varies in time; else two, for first steps and for the rest.
    n_bins: int
    #: The point about which the moments of v are taken.
    center: Floats

    @cached_property
    def age(self) -> Integers:
        """Each step's index within its sequence, worked out once for all the iterations."""
        return self.pairs.age

    def e_step(self, system: System) -> dict[str, Floats]:
        """The shard's log-likelihood and moments, both of which add up over shards."""
        state_dim = self.dimensions.state_dim
        steps = make_steps(system, self.pairs.values, self.controls, self.age)
        sums = make_covariance_sums(self.n_bins, state_dim)
        output = run_smoother(system, steps, make_output(len(self.pairs), state_dim), sums)
        return {
            "log_likelihood": output.log_density.sum(),
            "moments": self.moments(output.mean, sums),
        }

    def moments(self, state_means: Floats, sums: CovarianceSums) -> Floats:
        """The second moments of ``v - center``, of shape (n_bins, len(v), len(v))."""
        state = slice(self.dimensions.state_dim)
        pair = self.dimensions.pair_slice
        pair_dim = self.dimensions.pair_dim
        moments = self._outer_products(state_means)
        moments[:, pair, pair] += sums.current[:, :pair_dim, :pair_dim]
        moments[1:, state, state] += sums.previous[1:]
        moments[:, state, pair] += sums.cross[:, :, :pair_dim]
        moments[:, pair, state] += sums.cross[:, :, :pair_dim].transpose(0, 2, 1)
        return moments

    def _outer_products(self, state_means: Floats) -> Floats:
        """The part of the moments that comes from the means, given as (n_steps, state_dim)."""
        dimensions = self.dimensions
        state_dim = dimensions.state_dim
        first_steps = self.pairs.bounds[:-1]
        v = np.empty((len(self.center), len(state_means)))  # a row a variable, for long copies
        v[:state_dim, 1:] = state_means[:-1].T
        v[:state_dim, first_steps] = 0.0
        v[state_dim : dimensions.constant_index] = self.controls.T
        v[dimensions.constant_index] = 1.0
        v[dimensions.pair_slice] = state_means[:, : dimensions.pair_dim].T
        v -= self.center[:, None]
        if self.n_bins == 2:
            first = v[:, first_steps]
            v[:, first_steps] = 0.0
            return np.array([first @ first.T, v @ v.T])
        products = np.zeros((self.n_bins, len(v), len(v)))
        for i, variable in enumerate(v):
            np.add.at(products[:, i], self.age, (v * variable).T)
        return products
