"""Convex weights on the experts, by column and by the kind and depth of a gap.

All the weight starts on the first expert, or between two equal readings on the second, the straight
line. It moves by forward stagewise selection (Caruana et al. 2004), each step of which must pass
the judge's rule: first for all the columns together, and then for each. Where no hidden gap was
like a real one, it stays where it began.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._saving.records import saved
from .._typing import Booleans, Floats, Integers
from ._gap_kinds import BEFORE, BROAD_KIND, N_KINDS, N_KNOTS, OUTAGE, Distances, Places, groupings
from ._holdout import N_CLUSTERS, cluster_sums, loss, net_gain
from ._protocol import Estimate

#: A step moves one of these shares of the weight to one expert. There are at most so many.
STEP_SIZES = 2.0 ** -np.arange(5)
MAX_STEPS = 8
#: An error counts for at most so many of the standard deviations that were expected. One in a
#: stretch that had been flat would otherwise set the width of every interval.
MAX_RATIO = 10.0
#: Hidden gaps vouch for departures from the first expert of up to so many times their greatest.
DEPARTURE_REACH = 2.0


class Cells(NamedTuple):
    """What the experts say of some cells. Each array has a row for each cell."""

    column: Integers
    kind: Integers
    depth: Floats
    #: (n_cells, n_experts). The first expert stands in for one that has no estimate.
    means: Floats
    stds: Floats
    #: The first expert's.
    volatility: Floats

    @classmethod
    def of(
        cls,
        estimates: Sequence[Estimate | None],
        distances: Distances,
        chosen: Booleans,
        causal: bool,
    ) -> "Cells":
        first = estimates[0]
        assert first is not None
        present = [each or first for each in estimates]
        cells = np.nonzero(chosen)
        means = np.column_stack([each.mean[cells] for each in present])
        variances = np.column_stack([each.variance[cells] for each in present])
        volatility = np.ones(len(means)) if first.volatility is None else first.volatility[cells]
        places = Places.of(distances, cells[0], cells[1], causal)
        return cls(*places, means, np.sqrt(variances.clip(1e-30, 1e200)), volatility)

    @classmethod
    def none(cls, n_experts: int) -> "Cells":
        integers = np.empty(0, np.int64)
        means = np.empty((0, n_experts))
        return cls(integers, integers, np.empty(0), means, means, np.empty(0))

    @property
    def places(self) -> Places:
        return Places(self.column, self.kind, self.depth)

    @property
    def departures(self) -> Floats:
        """How far each estimate is from the first, in the errors that the first makes nearby."""
        nearby = self.stds[:, 0] * np.sqrt(self.volatility)
        return np.abs(self.means - self.means[:, :1]) / nearby[:, None]

    def take(self, chosen: Booleans) -> "Cells":
        return Cells._make(each[chosen] for each in self)


class Evidence(NamedTuple):
    """Hidden cells with their truth, in adjusted units; see `Trial` for the rest."""

    cells: Cells
    truth: Floats
    unit: Floats
    cluster: Integers

    def take(self, chosen: Booleans) -> "Evidence":
        return Evidence(
            self.cells.take(chosen), self.truth[chosen], self.unit[chosen], self.cluster[chosen]
        )

    def losses(self, mean: Floats) -> Floats:
        return loss((mean - self.truth) / self.unit)

    @property
    def halves(self) -> tuple[Booleans, Booleans]:
        """For cross-fitting."""
        is_even = self.cluster % 2 == 0
        return is_even, ~is_even


@saved("impute.weights")
@dataclass(frozen=True)
class Weights:
    table: Floats  # (n_columns, N_KINDS, N_KNOTS, n_experts)
    #: (n_columns, n_experts): how many times its own standard deviation each expert errs by.
    error_ratios: Floats
    #: What the hidden gaps vouch for: each expert's greatest `Cells.departures`, and the least and
    #: the greatest depth of an outage.
    max_departures: Floats
    outage_depths: Floats
    #: The weights hold in outages up to so many times as deep: the spacing of the knots.
    depth_reach: float = 4.0

    @classmethod
    def learn(cls, evidence: Evidence, n_columns: int) -> "Weights":
        """The same for all the columns."""
        cells = evidence.cells
        n_experts = cells.means.shape[1]
        first = np.where(np.arange(N_KINDS) == BROAD_KIND, 0, min(1, n_experts - 1))
        table = np.tile(np.eye(n_experts)[first, None], (n_columns, 1, N_KNOTS, 1))
        ratios = np.minimum(np.abs(cells.means - evidence.truth[:, None]) / cells.stds, MAX_RATIO)
        counts = np.bincount(cells.column, minlength=n_columns)
        sums = np.column_stack([np.bincount(cells.column, each, n_columns) for each in ratios.T])
        error_ratios = (sums * np.sqrt(np.pi / 2) + 1) / (counts[:, None] + 1)
        depths = cells.depth[BROAD_KIND[cells.kind] == OUTAGE]
        outage_depths = np.ones(2)
        if len(depths):
            outage_depths = np.array([depths.min(), depths.max()])
        max_departures = DEPARTURE_REACH * cells.departures.max(axis=0, initial=1e-9)
        start = cls(table, error_ratios, max_departures, outage_depths)
        return start.moved(evidence, groupings(n_columns)[0])

    def moved(self, evidence: Evidence, partitions: list[Integers]) -> "Weights":
        """After the steps that pass in the groups of each partition of the table, in turn."""
        table = self.table.copy()
        # A decay runs backwards without bound, but so seldom that hidden gaps would not show it.
        evidence = evidence.take(evidence.cells.kind != BEFORE)
        for groups in partitions:
            _move_weights(table, groups, evidence)
        return replace(self, table=table)

    @property
    def is_used(self) -> Booleans:
        """For each expert, whether it has any weight."""
        return self.table.sum(axis=(0, 1, 2)) > 0

    def take(self, places: list[int], is_bounded: list[bool]) -> "Weights":
        """Those of the experts at these places, where -1 is one that has no weight."""
        table = np.pad(self.table, [(0, 0)] * 3 + [(0, 1)])[..., places]
        max_departures = np.where(is_bounded, np.inf, self.max_departures[places])
        return Weights(table, self.error_ratios[:, places], max_departures, self.outage_depths)

    def at(self, cells: Cells, novelty: Floats | float = 1.0) -> Floats:
        """Of shape (n_cells, n_experts).

        Weight returns to the first expert as the square of any ``novelty`` above 1, and of the
        factors by which a cell is beyond what the hidden gaps vouch for.
        """
        least, greatest = self.outage_depths
        beyond = np.maximum(
            np.maximum(least / cells.depth, cells.depth / greatest / self.depth_reach), 1
        )
        novelty = novelty * np.where(BROAD_KIND[cells.kind] == OUTAGE, beyond, 1.0)
        novelty = novelty[:, None] * np.maximum(cells.departures / self.max_departures, 1)
        weights = cells.places.interpolate(self.table) / np.minimum(novelty, 1e100) ** 2
        weights[:, 0] = np.maximum(1 - weights[:, 1:].sum(axis=1), 0)
        return weights

    def widened(self, cells: Cells, std: Floats) -> Floats:
        """In an outage deeper than any hidden one, it grows in proportion, up to the first's."""
        beyond = np.where(BROAD_KIND[cells.kind] == OUTAGE, cells.depth / self.outage_depths[1], 1)
        return np.maximum(std, np.minimum(std * beyond, cells.stds[:, 0]))

    def moments(self, cells: Cells, novelty: Floats | float = 1.0) -> tuple[Floats, Floats]:
        """The blend, and its own idea of its error: the experts', and how far they disagree."""
        weights = self.at(cells, novelty)
        mean = np.einsum("ne,ne->n", weights, cells.means)
        std = np.einsum("ne,ne->n", weights, cells.stds * self.error_ratios[cells.column])
        disagreement = np.einsum("ne,ne->n", weights, (cells.means - mean[:, None]) ** 2)
        return mean, np.sqrt(std**2 + disagreement)


def cross_fitted(evidence: Evidence, weights: Sequence[Weights]) -> tuple[Floats, Floats]:
    """`Weights.moments` on each half of the clusters, under the weights that the other chose."""
    mean, std = np.empty((2, len(evidence.truth)))
    for half, chosen in zip(evidence.halves, weights[::-1], strict=True):
        mean[half], std[half] = chosen.moments(evidence.cells.take(half))
    return mean, std


def pooled_losses(evidence: Evidence, n_columns: int, is_cross_fitted: bool) -> Floats:
    """Each cluster's, under weights that all the columns share."""
    if is_cross_fitted:
        weights = [Weights.learn(evidence.take(half), n_columns) for half in evidence.halves]
        mean = cross_fitted(evidence, weights)[0]
    else:
        mean = Weights.learn(evidence, n_columns).moments(evidence.cells)[0]
    return cluster_sums(evidence.losses(mean), evidence.cluster)


def fit_weights(evidence: Evidence, n_columns: int) -> tuple[Weights, Floats, Floats]:
    """The weights, and the `cross_fitted` moments.

    A column has few gaps of each kind, and the best of many steps flatters itself. So it keeps
    weights of its own only where they improve on the shared ones when cross-fitted.
    """
    samples = [*(evidence.take(half) for half in evidence.halves), evidence]
    partitions = groupings(n_columns)[1]
    shared = [Weights.learn(sample, n_columns) for sample in samples]
    own = [each.moved(sample, partitions) for each, sample in zip(shared, samples, strict=True)]
    before, after = (np.array(cross_fitted(evidence, each[:2])) for each in (shared, own))
    group = partitions[0][evidence.cells.places.entry]
    keys, cluster = np.unique(group * N_CLUSTERS + evidence.cluster, return_inverse=True)
    gains = np.bincount(cluster, evidence.losses(before[0]) - evidence.losses(after[0]))
    judged, starts = np.unique(keys // N_CLUSTERS, return_index=True)
    kept = judged[net_gain(gains.astype(np.float64), starts) > 0]
    table = np.where(np.isin(partitions[0], kept)[..., None], own[-1].table, shared[-1].table)
    # A sparse column has no reading to hide near another, so its shallowest weights serve there.
    column, kind, knot = evidence.cells.places.entry
    shallowest = np.full((n_columns, N_KINDS), N_KNOTS)
    np.minimum.at(shallowest, (column, BROAD_KIND[kind]), knot)
    knots = np.maximum(np.arange(N_KNOTS), shallowest[:, BROAD_KIND, None] % N_KNOTS)
    table = np.take_along_axis(table, knots[..., None], axis=2)
    mean, std = np.where(np.isin(group, kept), after, before)
    return replace(shared[-1], table=table), mean, std


def _move_weights(table: Floats, groups: Integers, evidence: Evidence) -> None:
    """Take the best step in each group of the table's entries, for as long as one passes."""
    entry = evidence.cells.places.entry
    errors = (evidence.cells.means - evidence.truth[:, None]) / evidence.unit[:, None]
    key = groups[entry] * N_CLUSTERS + evidence.cluster
    order = np.argsort(key, kind="stable")
    blended = np.einsum("ne,ne->n", table[entry], errors)[order]
    errors = errors[order]
    key = key[order]
    for _ in range(MAX_STEPS):
        if not len(key):
            return
        cluster_starts = np.flatnonzero(np.diff(key, prepend=-1))
        group, starts = np.unique(key[cluster_starts] // N_CLUSTERS, return_index=True)
        towards = errors - blended[:, None]
        before = np.add.reduceat(loss(blended), cluster_starts)[:, None]
        after = [
            np.add.reduceat(loss(blended[:, None] + size * towards), cluster_starts)
            for size in STEP_SIZES
        ]
        gains = net_gain(before - np.hstack(after), starts)
        place, expert = np.divmod(gains.argmax(axis=1), errors.shape[1])
        sizes = np.zeros(groups.max() + 1)
        sizes[group] = STEP_SIZES[place] * (gains.max(axis=1) > 0)
        experts = np.zeros(len(sizes), np.int64)
        experts[group] = expert
        table += sizes[groups, None] * (np.eye(errors.shape[1])[experts[groups]] - table)
        own = key // N_CLUSTERS
        blended += sizes[own] * towards[np.arange(len(own)), experts[own]]
        moved = sizes[own] > 0
        key, errors, blended = key[moved], errors[moved], blended[moved]
