"""The E step of one shard: what its steps add to the sufficient statistics."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._sequences.packed import Packed
from .._typing import Floats, Integers
from ._backward import Sums
from ._inference import make_output, make_sums, run_smoother
from ._parameters import Form
from ._system import System, make_steps


@dataclass(frozen=True)
class Shard:
    """Moments are binned by step if anything varies in time, else as first rows and the rest."""

    form: Form
    pairs: Packed
    controls: Floats
    n_bins: int
    center: Floats

    @cached_property
    def age(self) -> Integers:
        return self.pairs.age

    def e_step(self, system: System) -> dict[str, Floats]:
        steps, n = make_steps(system, self.pairs.values, self.controls, self.age), self.form.n_state
        sums = make_sums(self.n_bins, n)
        output = run_smoother(system, steps, make_output(len(self.pairs), n), sums)
        return {
            "log_likelihood": output.log_density.sum(),
            "moments": self.moments(output.mean, sums),
        }

    def moments(self, states: Floats, sums: Sums) -> Floats:
        """The second moments of ``v - center`` by bin, from the states' means and covariances."""
        form, firsts = self.form, self.pairs.bounds[:-1]
        n, pair = form.n_state, slice(form.constant + 1, None)
        v = np.empty((len(self.center), len(states)))  # a row a variable, so that copies are long
        v[:n, 1:], v[n : form.constant] = states[:-1].T, self.controls.T
        v[:n, firsts], v[form.constant], v[pair] = 0.0, 1.0, states[:, : form.n_pair].T
        v -= self.center[:, None]
        if self.n_bins == 2:
            first, v[:, firsts] = v[:, firsts], 0.0
            moments = np.array([first @ first.T, v @ v.T])
        else:
            moments = np.zeros((self.n_bins, len(v), len(v)))
            for column, cells in enumerate(v):
                np.add.at(moments[:, column], self.age, (v * cells).T)
        moments[:, pair, pair] += sums.current[:, : form.n_pair, : form.n_pair]
        moments[1:, :n, :n] += sums.previous[1:]
        moments[:, :n, pair] += sums.cross[:, :, : form.n_pair]
        moments[:, pair, :n] += sums.cross[:, :, : form.n_pair].transpose(0, 2, 1)
        return moments
