"""The one judge: blocked cross-validation on hidden gaps, one loss, and one rule.

A fold withholds blocks of time from the learners. Its trial has copies of those blocks, with the
rows around them, under several patterns of gaps. Nothing here depends on a model.

The cells of a gap err together, and so do the copies of a cell. So losses are summed over clusters
of nearby steps, and the clusters are the sample from which a standard error is taken.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from .._autoregression.lags import max_candidate_lag
from .._sequences.gaps import distances_to_data, find_runs, paint
from .._sequences.packed import Packed, join
from .._typing import Booleans, Floats, Integers
from . import _masks as masks
from ._statistics import sequence_sizes

#: A fold withholds one part in so many. A table of more steps, or of more cells, has enough in
#: one fold; a smaller one has more folds.
N_PARTS = 4
ENOUGH_STEPS = 4000
ENOUGH_CELLS = 20_000
#: A fold has at most so many blocks, of at most so many steps. A shorter one is shown with the rows
#: around it, up to the third number on each side.
MAX_BLOCKS = 6
MAX_BLOCK = 500
MAX_MARGIN = 100
#: Each pattern is laid over at most so many rows, cells, and copies of a block, and may cost the
#: linear smoother so many multiplications.
MAX_ROWS = 2400
MAX_CELLS = 50_000
MAX_COPIES = 6
MAX_COST = 4e8
#: The fewest rows of a pattern, whatever they cost.
MIN_ROWS = 30
#: The cells that are judged, of those that are hidden, and the clusters that they form.
MAX_JUDGED = 24_000
N_CLUSTERS = 64

Pattern = Callable[[Packed, np.random.Generator], Booleans]
#: The table's own gaps count twice. The others serve tables that are still to come.
PATTERNS: tuple[Pattern, ...] = (
    masks.own_gaps,
    masks.own_gaps,
    masks.cells,
    masks.column_runs,
    masks.row_runs,
    masks.open_ends,
    masks.sparse_sensors,
)


@dataclass(frozen=True, eq=False)
class Fold:
    """The cells that a learner must not see. A column of one entry marks whole steps."""

    withheld: Booleans
    #: Whether what is learnt will be kept, and not just judged.
    is_final: bool = False

    NONE: ClassVar["Fold"]

    def steps(self, n_steps: int) -> Booleans:
        """Those that are withheld as a whole."""
        return np.broadcast_to(self.withheld.all(axis=1), n_steps)


Fold.NONE = Fold(np.zeros((1, 1), bool), is_final=True)


class Trial(NamedTuple):
    """``masked`` is ``truth`` with more gaps. The errors of its ``judged`` cells count."""

    fold: Fold
    masked: Packed
    truth: Floats
    judged: Booleans
    #: Shaped like ``truth``: the `unit` of each cell's error, and its cluster.
    unit: Floats
    cluster: Integers
    #: 1 if its gap is shaped like the table's own, and 2 if none of those has lengthened it.
    likeness: Integers

    def take(self, columns: Integers) -> "Trial":
        """Those columns alone."""
        masked = self.masked.with_values(self.masked.values[:, columns])
        names = ("truth", "judged", "unit", "cluster", "likeness")
        cells = {name: getattr(self, name)[:, columns] for name in names}
        return self._replace(masked=masked, **cells)


def loss(errors: Floats) -> Floats:
    """The pseudo-Huber loss of errors in their `Trial.unit`: quadratic within one, then linear."""
    return np.sqrt(1 + errors * errors) - 1


def net_gain(gains: Floats, starts: Sequence[int] | Integers = (0,)) -> Floats:
    """The total of the clusters' gains, less its standard error. One lucky cluster nets nothing.

    The first axis is that of the clusters, in groups that begin at ``starts``.
    """
    count = np.diff(starts, append=len(gains)).reshape(-1, *[1] * (gains.ndim - 1))
    total = np.add.reduceat(gains, starts)
    spread = count * np.add.reduceat(gains**2, starts) - total**2
    standard_error = np.sqrt(np.maximum(spread, 0) / np.maximum(count - 1, 1))
    return np.where(count > 1, total - standard_error * (1 + 1e-6) - 1e-9, 0.0)


def improves(new: Floats, old: Floats) -> Booleans:
    """The rule for every choice: whether the clusters' losses fall by over a standard error."""
    return net_gain(old - new)[0] > 0


def cluster_sums(losses: Floats, cluster: Integers) -> Floats:
    return np.bincount(cluster, losses, N_CLUSTERS).astype(np.float64)


class HoldOut:
    """The folds of a table, and trials on them.

    ``by_time`` withholds the same times in all the sequences, which may share their weather.
    ``reach`` is a lag that a trial must leave room for. ``noise`` makes every cell unknown to the
    linear smoother, and ``added_noise`` is what the table still lacks of it.
    """

    def __init__(
        self,
        packed: Packed,
        by_time: bool = False,
        reach: int = 0,
        noise: Floats | None = None,
        added_noise: Floats | None = None,
    ) -> None:
        self.packed = packed
        self.max_lag = reach or max_candidate_lag(packed)
        self.is_noisy = noise is not None
        self.added_noise = added_noise
        self.change, self.spread = sequence_sizes(packed)
        tick = np.arange(len(packed))
        if by_time and packed.time is not None:
            tick = np.unique(np.rint(packed.time), return_inverse=True)[1]
        n_ticks = int(tick.max()) + 1
        shortage = min(ENOUGH_STEPS / n_ticks, ENOUGH_CELLS / packed.values.size)
        n_folds = min(int(np.ceil(shortage)), N_PARTS, n_ticks)
        n_blocks = int(np.clip(n_ticks // (N_PARTS * MAX_BLOCK), 1 + (n_folds == 1), MAX_BLOCKS))
        length = n_ticks / (N_PARTS * n_blocks)
        block, place = np.divmod(tick, length)
        parts = [(block % N_PARTS == part) & (place < MAX_BLOCK) for part in (2, 0, 3, 1)]
        # Those come first that show the most columns, since a sensor may have come late.
        counts = np.array([packed.observed[part].sum(axis=0) for part in parts])
        n_shown = np.sum(counts > counts.max(axis=0) / N_PARTS, axis=1)
        order = np.argsort(-n_shown, kind="stable")[:n_folds]
        self.folds = [Fold(parts[place][:, None]) for place in order]
        self.folds = [fold for fold in self.folds if fold.withheld.any()]
        self.margin = max(reach, min(MAX_MARGIN, max(MAX_BLOCK - length, 0) // 2))
        self.max_rows = max(MAX_ROWS, 4 * reach)

    def trials(
        self, effort: float = 1.0, max_cost: float = MAX_COST, n_folds: int = N_PARTS
    ) -> list[Trial]:
        """One for each fold. ``effort`` scales their size."""
        rng = np.random.default_rng(0)
        folds = self.folds[:n_folds]
        share = effort / len(folds)
        n_rows = share * min(self.max_rows, MAX_CELLS / self.packed.values.shape[1])
        cost = share * max_cost * (1 + 5 * self.is_noisy)
        n_copies = max(round(effort * MAX_COPIES), 1)
        limits = (
            int(MIN_ROWS * effort**0.5),
            max(int(n_rows), MIN_ROWS),
            n_copies,
            cost,
            self.max_lag,
        )
        masked = [self._mask(fold, *limits, rng) for fold in folds]
        withheld = [
            steps[fold.withheld[steps, 0]] for fold, (steps, *_) in zip(folds, masked, strict=True)
        ]
        distinct = np.unique(np.concatenate(withheld))
        pairs = zip(folds, masked, strict=True)
        return [self._trial(fold, *each, distinct, share, rng) for fold, each in pairs]

    def _mask(
        self,
        fold: Fold,
        min_rows: int,
        n_rows: int,
        n_copies: int,
        cost: float,
        max_lag: int,
        rng: np.random.Generator,
    ) -> tuple[Integers, Packed, Booleans, Booleans]:
        """A trial's steps, those as sequences, the hidden cells, and the steps of `own_gaps`."""
        marked = self.packed.with_values(np.where(fold.withheld, 0.0, np.nan))
        distances = np.hstack(distances_to_data(marked))
        shown = np.flatnonzero(((distances >= 0) & (distances <= self.margin)).any(axis=1))
        starts = self.packed.at(shown).bounds[:-1]
        found = []
        for number, pattern in enumerate(PATTERNS):
            # Each pattern starts from another block, in case it cannot afford them all.
            steps = np.roll(shown, -starts[number * len(starts) // len(PATTERNS)])
            steps = np.tile(steps, n_copies)[: n_rows + int(self.margin)]
            part = self.packed.at(steps)
            hidden = pattern(part, rng) & part.observed
            costs = masks.smoothing_costs(hidden | ~part.observed | self.is_noisy, max_lag)
            n_steps = int(np.clip(np.searchsorted(np.cumsum(costs), cost), min_rows, n_rows))
            first = max(int(fold.withheld[steps, 0].argmax()) - n_steps // 2, 0)
            span = slice(first, min(first + n_steps, len(steps)))
            is_own = np.full(span.stop - first, pattern is masks.own_gaps)
            found.append((steps[span], part.part(span), hidden[span], is_own))
        steps, parts, hidden, is_own = zip(*found, strict=True)
        return np.concatenate(steps), join(list(parts)), np.vstack(hidden), np.concatenate(is_own)

    def _trial(
        self,
        fold: Fold,
        steps: Integers,
        truth: Packed,
        hidden: Booleans,
        is_own: Booleans,
        distinct: Integers,
        share: float,
        rng: np.random.Generator,
    ) -> Trial:
        masked = truth.masked(hidden)
        if self.added_noise is not None:
            errors = rng.standard_normal(hidden.shape) @ np.linalg.cholesky(self.added_noise).T
            masked = masked.with_values(masked.values + errors)
        runs = find_runs(~masked.observed, masked.bounds)
        length = np.maximum(paint(runs, hidden.shape, runs.length), 1)
        sequence = np.searchsorted(self.packed.bounds, steps, side="right") - 1
        # What a random walk would move in half the gap, but no more than the sequence does.
        change = self.change[sequence]
        unit = np.minimum(
            change * np.sqrt((length + 1) / 2), np.maximum(self.spread[sequence], change)
        )
        middle = steps[paint(runs, hidden.shape, runs.start + runs.length // 2)]
        cluster = np.searchsorted(distinct, middle) * N_CLUSTERS // (len(distinct) + 1)
        judged = hidden & fold.withheld[steps]
        priority = np.where(judged, rng.random(hidden.shape) * np.sqrt(length), np.inf).ravel()
        n_judged = int(share * MAX_JUDGED)
        if judged.sum() > n_judged:  # a long gap can best spare some of its cells
            judged = (priority < np.partition(priority, n_judged)[n_judged]).reshape(hidden.shape)
        hidden_runs = find_runs(hidden, masked.bounds)
        is_alone = paint(hidden_runs, hidden.shape, hidden_runs.length) == length
        likeness = is_own[:, None] * (1 + is_alone)
        return Trial(fold, masked, truth.values, judged, unit, cluster, likeness)
