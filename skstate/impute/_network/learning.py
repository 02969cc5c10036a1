"""Train the networks on further cells of the training data, hidden under several masks."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import huber

from ..._runtime.parallel import map_tasks
from ..._runtime.progress import stage
from ..._sequences.gaps import gap_lengths
from ..._sequences.packed import Packed, sample_segments
from ..._typing import Booleans, Floats
from .._base_models import LinearSmoother, Query
from .._local_statistics import related_columns, typical_change
from .._normaliser import Normaliser
from .._seasons import SeasonFits
from .._validation import HoldOut, MaskedValidation, smoothing_costs, training_mask
from .correction import NetworkCorrection
from .features import MAX_NAMED_COLUMNS, FeatureMap
from .perceptron import WEIGHT_DECAY, Perceptron, Trainer
from .regressions import LocalRegressions, RowRegression
from .sweep import Context

N_RELATED = 3
#: Without the held-out cells, and as many again with them.
N_EPOCHS = 2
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
#: The factors that a network's output may be shrunk by.
SLOPES = np.linspace(0, 1, 21)
#: Fewer held-out examples cannot choose one. A smoothing network lacks them only on a table so long
#: that it seldom meets a cell twice.
MIN_HELD_OUT = 1000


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


SMOOTHING = _Effort(n_masks=20, n_cells=105_000, budget=2.5e9, min_cells=4000)
FILTERING = _Effort(n_masks=4, n_cells=12_000, budget=2.5e8, min_cells=400)


class _Training(NamedTuple):
    """The table before normalisation, and what has been learnt from it."""

    original: Packed
    #: (n_steps,): the steps that will validate the result.
    held_out: Booleans
    intermittent: Booleans
    normaliser: Normaliser
    seasons: SeasonFits | None
    linear: LinearSmoother
    features: FeatureMap
    #: See `PLENTY_OBSERVED`.
    plenty: float


class _Mask(NamedTuple):
    """The cells to hide, and those of them to learn from."""

    causal: bool
    hidden: Booleans
    chosen: Booleans


class _Examples(NamedTuple):
    """Each array has a row for each cell."""

    features: Floats
    #: The reference's error over its expected size, and that size in standard units.
    targets: Floats
    size: Floats
    is_intermittent: Booleans
    is_held_out: Booleans


@stage("training the network")
def learn_correction(
    original: Packed,
    hold_out: HoldOut,
    normaliser: Normaliser,
    seasons: SeasonFits | None,
    linear: LinearSmoother,
) -> tuple[NetworkCorrection, NetworkCorrection] | None:
    """One of which held-out cells set only the calibration slope, and the final one.

    None if the table is too small, its noise is given, or nothing that was learnt validates.
    """
    training = _prepare(original, hold_out, normaliser, seasons, linear)
    if training is None:
        return None
    tasks = []
    for causal in (False, True):
        examples = _gather_examples(training, causal)
        if examples is None:
            return None
        tasks.append((examples, training.plenty, causal))
    smoothing, filtering = map_tasks("networks", _learn_perceptrons, tasks, local=True)
    if smoothing[0].is_zero:
        return None
    validated = NetworkCorrection(training.features, smoothing[0], filtering[0])
    return validated, NetworkCorrection(training.features, smoothing[1], filtering[1])


def _prepare(
    original: Packed,
    hold_out: HoldOut,
    normaliser: Normaliser,
    seasons: SeasonFits | None,
    linear: LinearSmoother,
) -> _Training | None:
    if not hold_out.usable or hold_out.legacy or linear.noise is not None:
        return None
    if len(original) < MIN_ROWS_PER_COLUMN * original.values.shape[1]:
        return None
    n_steps = len(original) * MAX_OBSERVED // max(int(original.observed.sum()), 1)
    steps = sample_segments(original, max(n_steps, 3), count=3)
    if len(steps) < len(original):  # a cell is then a negligible part of its seasonal mean
        seasons = None
    sample = original.at(steps)
    normalised = normaliser.normalise(sample)
    periods = [] if normaliser.seasons is None else normaliser.seasons.periods
    lengths = np.array([round(each.steps) for each in periods if each.steps <= MAX_PERIOD], int)
    related, signs = related_columns(normalised, N_RELATED)
    context = Context(lengths, np.ascontiguousarray(related), signs)
    value_range = np.nan_to_num([np.fmin.reduce(original.values), np.fmax.reduce(original.values)])
    period = int(lengths[0]) if len(lengths) else 0
    local = LocalRegressions(RowRegression.learn(normalised), RowRegression.learn(sample), period)
    change = typical_change(normalised)
    features = FeatureMap(context, change, value_range, local, MAX_NAMED_COLUMNS)
    plenty = float(np.clip(original.observed.sum() / PLENTY_OBSERVED, 1, MAX_PLENTY))
    held_out = hold_out.steps[steps]
    return _Training(
        sample, held_out, hold_out.intermittent, normaliser, seasons, linear, features, plenty
    )


def _gather_examples(training: _Training, causal: bool) -> _Examples | None:
    """None if they are too few."""
    masks = list(_draw_masks(training, causal))
    n_cells = sum(np.count_nonzero(mask.chosen[~training.held_out]) for mask in masks)
    if n_cells < (FILTERING if causal else SMOOTHING).min_cells:
        return None
    tasks = [(training, mask) for mask in masks]
    groups = [each for own in map_tasks("masks", _examples, tasks, local=True) for each in own]
    return _Examples(*map(np.concatenate, zip(*groups, strict=True)))


def _learn_perceptrons(examples: _Examples, plenty: float, causal: bool) -> list[Perceptron]:
    """One without the held-out cells, which then goes on to learn from all.

    The causal one has few examples, and stops. Going on gained nothing on nine real tables, and
    lost on sequences unlike the training ones.
    """
    features, targets, size, is_intermittent, is_held_out = examples
    sample_weight = np.sqrt(np.minimum(size, np.quantile(size, MAX_WEIGHT_QUANTILE)))
    errors = np.abs(targets[~is_held_out])
    wide_corner = INTERMITTENT_CORNER * np.sqrt(np.mean(errors**2))
    corner = np.where(is_intermittent, wide_corner, np.median(errors))
    trainer = Trainer(features, targets, sample_weight, corner, WEIGHT_DECAY / plenty)
    validated = trainer.run(np.flatnonzero(~is_held_out), N_EPOCHS)
    slope = _calibration_slope(validated, examples, sample_weight, corner)
    final = validated
    if slope > 0 and not causal:
        final = trainer.run(np.arange(len(targets)), N_EPOCHS)
    return [validated.scaled(slope), final.scaled(slope)]


def _calibration_slope(
    network: Perceptron, examples: _Examples, sample_weight: Floats, corner: Floats
) -> float:
    """The factor on the network's output with the least loss on the held-out examples.

    Where the linear model is right, a network learns only noise, which raised the error by 3%.
    """
    rows = np.flatnonzero(examples.is_held_out)
    if len(rows) < MIN_HELD_OUT:
        return 1.0
    errors = examples.targets[rows] - np.outer(SLOPES, network.predict(examples.features[rows]))
    return float(SLOPES[np.argmin(huber(corner[rows], errors) @ sample_weight[rows])])


def _draw_masks(training: _Training, causal: bool) -> Iterator[_Mask]:
    original = training.original
    scaler = training.normaliser.scaler
    rng = np.random.default_rng(0)
    n_cells = 0
    cost = 0.0
    effort = FILTERING if causal else SMOOTHING
    for number in range(effort.n_masks):
        hidden = training_mask(original, number, rng)
        masked = original.masked(hidden)
        chosen = hidden.copy()
        if scaler is not None:  # a level that the other cells do not show is no model's error
            chosen &= scaler.estimate(masked, causal).unseen_variance == 0
        length = np.maximum(gap_lengths(chosen, masked.bounds), 1)
        chosen &= rng.random(hidden.shape) ** 2 < LONG_GAP / length
        yield _Mask(causal, hidden, chosen)
        n_cells += int(chosen.sum())
        cost += smoothing_costs(~masked.observed, int(training.linear.process.lags[-1])).sum()
        if effort.is_spent(n_cells / training.plenty, cost / training.plenty):
            return


def _examples(training: _Training, mask: _Mask) -> list[_Examples]:
    original = training.original
    steps = np.arange(len(original))
    cells = MaskedValidation(original.masked(mask.hidden), original.values, mask.hidden, steps)
    normaliser = _normaliser_of(cells.masked, training)
    (masked, truth, *_), scaling = normaliser.normalise_validation(cells, mask.causal)
    reference = training.linear.predict(masked, Query(mask.causal))
    errors = truth - reference.means["linear"]
    query = Query(mask.causal, scaling=scaling, reference=reference)
    groups = []
    for step, column, features, unit in training.features.inputs(masked, query, mask.chosen):
        size = unit if scaling is None else unit * scaling.scale[step, column]
        targets = errors[step, column] / unit
        flags = training.intermittent[column], training.held_out[step]
        groups.append(_Examples(features, targets, size, *flags))
    return groups


def _normaliser_of(masked: Packed, training: _Training) -> Normaliser:
    """With seasons that have not seen the hidden cells, which the features would give away."""
    if training.seasons is None:
        return training.normaliser
    scaler = training.normaliser.scaler
    return Normaliser(scaler, training.seasons.refit(Normaliser(scaler).normalise(masked)))
