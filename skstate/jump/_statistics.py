"""The E step of one shard: what its steps add to the sufficient statistics."""

from dataclasses import dataclass

import numpy as np

from .._core.gaussians import Rows, log_densities, weighted_moments
from .._sequences.arrays import Floats, Integers
from .._sequences.packed import bounds_within
from ._model import Form, Values
from ._regimes import Switching, as_trellis, filter_regimes, smooth_regimes

#: The parameters, and by equation what the variance floor takes from each column's log density.
Costed = tuple[Values, Values]


@dataclass(frozen=True)
class Shard:
    """``rows`` are by equation. ``labels`` is NaN where the regime is unknown."""

    form: Form
    age: Integers
    bounds: Integers
    labels: Floats
    rows: dict[str, Rows]

    def part(self, span: slice) -> "Shard":
        bounds = bounds_within(self.bounds, span) - span.start
        rows = {name: each.part(span) for name, each in self.rows.items()}
        return Shard(self.form, self.age[span], bounds, self.labels[span], rows)

    def expect(self, parameters: Costed) -> Values:
        shares, counts = self.posterior(parameters)
        return counts | self.moments(parameters[0], shares)

    def regime_shares(self, parameters: Costed) -> Floats:
        return self.posterior(parameters)[0] @ np.eye(self.form.n_regimes)[self.form.regime_of]

    def posterior(self, parameters: Costed) -> tuple[Floats, Values]:
        """Each step's share in each column, and the chain's counts with the log-likelihood."""
        form, (values, costs) = self.form, parameters
        logs: Floats = np.zeros(1)
        for name, rows in self.rows.items():
            table = log_densities(form.bank(values, name), rows)
            table -= costs[name]
            logs = table if name == "observation_cov" else logs + table * (self.age > 0)[:, None]
        known = np.flatnonzero(~np.isnan(self.labels))
        logs[known] = np.where(self.labels[known, None] == form.regime_of, logs[known], -np.inf)
        return self._weigh_regimes(form.switching(values), logs)

    def _weigh_regimes(self, switching: Switching, logs: Floats) -> tuple[Floats, Values]:
        if self.form.plain:
            result = as_trellis(switching, logs, self.bounds).run("pairs")
            shares, transition, sojourn = result.laws, result.pairs, switching.sojourn
            first, log_density = shares[self.bounds[:-1]], result.log_density
        else:
            filtered = filter_regimes(switching, logs, self.age)
            shares, transition, sojourn = smooth_regimes(switching, filtered, self.age, True)
            first, log_density = filtered.laws[self.bounds[:-1]].sum(axis=2), filtered.log_density
        counts = {"start": first.sum(axis=0), "transition": transition, "sojourn": sojourn}
        return shares, counts | {"log_likelihood": log_density.sum()}

    def moments(self, values: Values, shares: Floats) -> Values:
        return {
            name: weighted_moments(
                self.form.bank(values, name),
                rows,
                shares * (self.age > 0)[:, None] if name == "state_cov" else shares,
            )
            for name, rows in self.rows.items()
        }
