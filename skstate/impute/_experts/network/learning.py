"""Train the networks on further cells of the training data, hidden under several masks."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, Self

import numpy as np

from ...._runtime.parallel import map_tasks
from ...._sequences.gaps import gap_lengths
from ...._sequences.packed import Packed, sample_segments
from ...._typing import Booleans, Floats, Integers
from ... import _masks as masks
from ..._holdout import Fold
from ..._pipeline import consult
from ..._protocol import Context, Request, adjust
from ..._stage import ExpertStage, Learner, TrainingSet
from ..._statistics import related_columns, typical_change
from . import sweep
from .correction import Network
from .features import MAX_NAMED_COLUMNS, FeatureMap, Reference
from .perceptron import WEIGHT_DECAY, Perceptron, Trainer
from .regressions import LocalRegressions, RowRegression

N_RELATED = 3
#: Without a fold's steps, and for the final network as many again with them.
N_EPOCHS = 2
#: A mixed mask hides this fraction of the cells in each of three kinds of gap.
MIXED_FRACTION = 0.07
#: The cells of a row err together, so a short, wide table has far fewer examples than cells. The
#: linear model has also fitted those too closely for their errors to be typical.
MIN_ROWS_PER_COLUMN = 3
#: Longer seasons are left out of the features, since a stream would carry a whole cycle.
MAX_PERIOD = 20_000
#: A table of more observed cells than this is sampled, in a few long segments.
MAX_OBSERVED = 400_000
#: Past so many observed cells, the examples grow and the weight decay falls in proportion, by this
#: factor at most. On intensive-care stays, with 800,000, that lowered the error by 4%.
PLENTY_OBSERVED = 200_000
MAX_PLENTY = 4.0
#: The cells of one gap err together. So in a gap longer than this, the number that are examples
#: grows only as the root of its length.
LONG_GAP = 8
#: A cell's weight is the root of its expected error, but no more than this quantile of those.
MAX_WEIGHT_QUANTILE = 0.98
#: The loss is quadratic up to the median error. For a column that rests at 0 it is so up to this
#: many root mean squares, since fitting its median would bias its mean.
INTERMITTENT_CORNER = 4.0


class _Effort(NamedTuple):
    """Masks are drawn until one of the first three is reached."""

    n_masks: int
    n_cells: int
    #: The linear smoother's multiplications. Twice as many may go into half of ``n_cells``.
    budget: float
    #: Fewer cells teach a network nothing that holds.
    min_cells: int

    def is_spent(self, n_cells: float, cost: float) -> bool:
        budget = self.budget if 2 * n_cells >= self.n_cells else 2 * self.budget
        return n_cells >= self.n_cells or cost >= budget


SMOOTHING = _Effort(n_masks=20, n_cells=105_000, budget=2.5e9, min_cells=5000)
FILTERING = _Effort(n_masks=4, n_cells=12_000, budget=2.5e8, min_cells=500)


class _Examples(NamedTuple):
    """Each array has a row for each cell."""

    features: Floats
    #: The reference's error over its expected size, and that size in standard units.
    targets: Floats
    size: Floats
    is_intermittent: Booleans
    #: In the training table.
    step: Integers


class NetworkStage(ExpertStage):
    """The examples are gathered once. A fold's networks learn from those of its other steps."""

    expert = Network

    def candidates(self, data: TrainingSet) -> Iterable[Self]:
        n_steps, n_columns = data.original.values.shape
        is_long = n_steps >= MIN_ROWS_PER_COLUMN * n_columns
        n_examples = SMOOTHING.n_masks * masks.OWN_FRACTION * data.original.observed.sum()
        has_examples = is_long and n_examples >= SMOOTHING.min_cells
        return [self] if has_examples and data.settings.noise is None else []

    def fit(self, data: TrainingSet) -> Learner[Network | None]:
        source = _Source(data)
        examples = [found for causal in (False, True) if (found := source.examples(causal))]
        if len(examples) < 2:
            return lambda _: None
        trained: dict[Fold, tuple[Trainer, Perceptron]] = {}

        def without(fold: Fold) -> Network:
            if fold.is_final and trained:
                # The causal network has few examples, and going on gains it nothing.
                trainer, filtering = trained[min(trained, key=lambda each: each.withheld.argmax())]
                smoothing = trainer.run(np.arange(len(trainer.targets)), N_EPOCHS)
                return Network(source.features, smoothing, filtering)
            withheld = fold.steps(len(data.original))
            trainers = [_trainer(each, source.plenty) for each in examples]
            smoothing, filtering = (
                trainer.run(
                    np.flatnonzero(~withheld[each.step] | withheld[each.step].all()), N_EPOCHS
                )
                for trainer, each in zip(trainers, examples, strict=True)
            )
            trained[fold] = trainers[0], filtering
            return Network(source.features, smoothing, filtering)

        return without


def _trainer(examples: _Examples, plenty: float) -> Trainer:
    features, targets, size, is_intermittent, _ = examples
    sample_weight = np.sqrt(np.minimum(size, np.quantile(size, MAX_WEIGHT_QUANTILE)))
    wide_corner = INTERMITTENT_CORNER * np.sqrt(np.mean(targets**2))
    corner = np.where(is_intermittent, wide_corner, np.median(np.abs(targets)))
    return Trainer(features, targets, sample_weight, corner, WEIGHT_DECAY / plenty)


class _Source:
    """A sample of the training table, and the features of its cells under further masks."""

    def __init__(self, data: TrainingSet) -> None:
        self.data = data
        self.linear = data.experts["linear"](Fold.NONE)
        original = data.original
        n_observed = max(int(original.observed.sum()), 1)
        #: See `PLENTY_OBSERVED`.
        self.plenty = float(np.clip(n_observed / PLENTY_OBSERVED, 1, MAX_PLENTY))
        self.steps = sample_segments(
            original, max(len(original) * MAX_OBSERVED // n_observed, 3), count=3
        )
        self.sample = original.at(self.steps)
        adjusted = data.adjusted.at(self.steps)
        periods = np.array(
            [round(each.steps) for each in data.periods if each.steps <= MAX_PERIOD], int
        )
        related, signs = related_columns(adjusted, N_RELATED)
        regressions = RowRegression.learn(adjusted), RowRegression.learn(self.sample)
        self.features = FeatureMap(
            sweep.Context(periods, np.ascontiguousarray(related), signs),
            typical_change(adjusted),
            np.nan_to_num([np.fmin.reduce(original.values), np.fmax.reduce(original.values)]),
            LocalRegressions(*regressions, int(periods[0]) if len(periods) else 0),
            MAX_NAMED_COLUMNS,
        )

    def examples(self, causal: bool) -> _Examples | None:
        """None if they are too few."""
        tasks = [(hidden, chosen, causal) for hidden, chosen in self._masks(causal)]
        groups = [
            each for own in map_tasks("masks", self._examples, tasks, local=True) for each in own
        ]
        if sum(len(each.step) for each in groups) < (FILTERING if causal else SMOOTHING).min_cells:
            return None
        return _Examples(*map(np.concatenate, zip(*groups, strict=True)))

    def _masks(self, causal: bool) -> Iterator[tuple[Booleans, Booleans]]:
        """The cells to hide, and those of them to learn from."""
        sample = self.sample
        rng = np.random.default_rng(0)
        n_cells = 0
        cost = 0.0
        effort = FILTERING if causal else SMOOTHING
        for number in range(effort.n_masks):
            hidden = _mask(sample, number, rng) & sample.observed
            length = np.maximum(gap_lengths(hidden, sample.bounds), 1)
            chosen = hidden & (rng.random(hidden.shape) ** 2 < LONG_GAP / length)
            yield hidden, chosen
            n_cells += int(chosen.sum())
            cost += masks.smoothing_costs(
                hidden | ~sample.observed, int(self.linear.process.lags[-1])
            ).sum()
            if effort.is_spent(n_cells / self.plenty, cost / self.plenty):
                return

    def _examples(self, hidden: Booleans, chosen: Booleans, causal: bool) -> list[_Examples]:
        masked = self.sample.masked(hidden)
        # The features would give away a cell that is in its own seasonal mean, unless it is a
        # negligible part of it, as in a table so long that it is sampled.
        fold = Fold(hidden) if len(self.steps) == len(self.data.original) else Fold.NONE
        scaling = adjust(self.data.adjustments_without(fold), masked, causal)
        data = masked if scaling is None else scaling.normalise(masked)
        context = Context(
            masked, scaling, masked.age, np.full(len(masked), causal), Request(observed_too=False)
        )
        consult(self.linear, data, context, causal)
        reference = Reference(*context.estimates["linear"][:2], scaling)
        cell_scaling = context.cell_scaling
        errors = cell_scaling.normalise(self.sample).values - reference.mean
        chosen = chosen & (cell_scaling.unseen_variance == 0)  # such a level is no one's error
        groups = []
        for step, column, features, unit in self.features.inputs(data, reference, chosen, causal):
            size = unit * cell_scaling.scale[step, column]
            targets = errors[step, column] / unit
            groups.append(
                _Examples(features, targets, size, self.data.intermittent[column], self.steps[step])
            )
        return groups


def _mask(packed: Packed, number: int, rng: np.random.Generator) -> Booleans:
    """By turns, gaps like the table's own and gaps of every kind.

    Every other mixed mask hides more single cells, since a later table may be much emptier.
    """
    if number % 2 == 0 and not packed.observed.all():
        return masks.own_gaps(packed, rng)
    hidden = masks.cells(packed, rng, masks.OTHER_FRACTION if number % 4 == 3 else MIXED_FRACTION)
    hidden |= masks.column_runs(packed, rng, MIXED_FRACTION)
    return hidden | masks.row_runs(packed, rng, MIXED_FRACTION)
