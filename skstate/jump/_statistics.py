"""The E step of one shard: what its steps add to the sufficient statistics."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._sequences.packed import Packed, bounds_within
from .._stats.gaussian_regressions import RegressionRows, log_densities, weighted_moments
from .._typing import Floats, Integers
from ._lag_model import LagModel, look_back
from ._model import Form, Values, observation_rows
from ._regimes import Switching, as_trellis, filter_regimes, smooth_regimes


class Guess(NamedTuple):
    """``costs`` is, by equation, what the variance floor takes from each column's log density.

    With a ``bridge``, missing lags are matched afresh.
    """

    values: Values
    costs: Values
    bridge: LagModel | None


@dataclass(frozen=True)
class Shard:
    """``rows`` are by equation. ``labels`` is NaN where the regime is unknown."""

    form: Form
    age: Integers
    bounds: Integers
    labels: Floats
    rows: dict[str, RegressionRows]

    def part(self, span: slice) -> "Shard":
        bounds = bounds_within(self.bounds, span) - span.start
        rows = {name: each.part(span) for name, each in self.rows.items()}
        return Shard(self.form, self.age[span], bounds, self.labels[span], rows)

    def _bridged(self, bridge: LagModel | None) -> "Shard":
        if bridge is None:
            return self
        rows, d = self.rows["observation_cov"], self.form.n_observed
        observed = Packed(rows.values[:, -d:] + rows.center[-d:], self.bounds)
        rows = observation_rows(
            observed.values, look_back(bridge, observed, False), rows.center[-d:]
        )
        return replace(self, rows=self.rows | {"observation_cov": rows})

    def e_step(self, guess: Guess) -> Values:
        shard = self._bridged(guess.bridge)
        shares, counts = shard.posterior(guess)
        return counts | shard.moments(guess.values, shares)

    def regime_shares(self, guess: Guess) -> Floats:
        return (
            self._bridged(guess.bridge).posterior(guess)[0]
            @ np.eye(self.form.n_regimes)[self.form.regime_of]
        )

    def posterior(self, guess: Guess) -> tuple[Floats, Values]:
        """Each step's share in each column, and the chain's counts with the log-likelihood."""
        form, (values, costs, _) = self.form, guess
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
            shares, transition, sojourn = (
                result.probabilities,
                result.transition_counts,
                switching.sojourn,
            )
            first, log_density = shares[self.bounds[:-1]], result.log_density
        else:
            filtered = filter_regimes(switching, logs, self.age)
            shares, transition, sojourn = smooth_regimes(switching, filtered, self.age, True)
            first, log_density = (
                filtered.probabilities[self.bounds[:-1]].sum(axis=2),
                filtered.log_density,
            )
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
