"""Whether a level and a scale for each sequence pay, by the held-out error of a small linear model.

They do not where the sequences are pieces of one process, or where a level follows from the other
columns.
"""

import numpy as np

from .._autoregression.filter import run_filter
from .._autoregression.learning import learn_var_process
from .._autoregression.process import VARProcess
from .._sequences.packed import Packed, sample_segments
from .._typing import Booleans, Floats, Integers
from ._sequence_scaler import SequenceScaler
from ._validation import MIN_CELLS, HoldOut, MaskedValidation, mask_segments

#: A table whose rows lack more cells than this is left alone. The cost of a fit grows steeply
#: with the unknown cells within its lags: on intensive-care stays, centring took six times as long.
MAX_MISSING_COLUMNS = 16
#: The small model is fitted to about so many cells at most, and so many rows.
MAX_CELLS = 10_000
MAX_ROWS = 2500
#: Its lags are those of these that fit in half a sequence, and in a state of so many numbers.
LAGS = np.array([1, 2, 3, 4, 6, 8, 12])
MAX_STATE_SIZE = 48
#: See ``BUDGET`` in ``_validation``.
EFFORT = 0.1
#: The gain is the fall in the log of the absolute error, plus that in the negative log-likelihood,
#: which also rewards intervals that suit each sequence. Chance moves it by about this much.
MIN_GAIN = 0.1
#: Errors below this fraction of the median count as alike.
NEGLIGIBLE_ERROR = 0.2
#: A column is left out if its own error grows by more than this factor.
MAX_COLUMN_RATIO = 1.15
#: Where levels have this variance, as a multiple of that within a sequence, the scaler need not
#: prove a gain: it stays unless validation shows this loss.
OBVIOUS_LEVEL_VARIANCE = 4.0
MAX_OBVIOUS_LOSS = 0.05
#: Where they have this much, the loss may be larger by the second, over the root of the number of
#: sequences. On two to eight such series, validation showed losses of up to 0.7 that were not real.
HUGE_LEVEL_VARIANCE = 50.0
FEW_SEQUENCES_LOSS = 1.5


def select_sequence_scaler(
    training: Packed, hold_out: HoldOut, noise: Floats | None
) -> SequenceScaler | None:
    """None if no column gains."""
    if len(training.lengths) == 1 or (~training.observed).sum(axis=1).mean() > MAX_MISSING_COLUMNS:
        return None
    scaler = SequenceScaler.learn(training, rescales=noise is None)
    if scaler.active.any() and hold_out.usable:
        scaler = scaler.only(_columns_that_gain(scaler, training, hold_out, noise))
    else:
        scaler = scaler.only(_levels_are_obvious(scaler))
    return scaler if scaler.active.any() else None


def _levels_are_obvious(scaler: SequenceScaler) -> Booleans:
    return scaler.level_variance > OBVIOUS_LEVEL_VARIANCE * scaler.typical_std**2


def _required_gain(scaler: SequenceScaler, n_sequences: int) -> float:
    """Negative where the levels of all the active columns speak for themselves."""
    level_variance = np.min((scaler.level_variance / scaler.typical_std**2)[scaler.active])
    if level_variance > HUGE_LEVEL_VARIANCE:
        return -MAX_OBVIOUS_LOSS - FEW_SEQUENCES_LOSS / n_sequences**0.5
    return -MAX_OBVIOUS_LOSS if level_variance > OBVIOUS_LEVEL_VARIANCE else MIN_GAIN


def _columns_that_gain(
    scaler: SequenceScaler,
    training: Packed,
    hold_out: HoldOut,
    noise: Floats | None,
) -> Booleans:
    n_columns = len(scaler.active)
    steps = _sample_steps(training, hold_out.steps)
    max_lag = min(MAX_STATE_SIZE // n_columns, np.median(training.at(steps).lengths) // 2)
    lags = LAGS[max(max_lag, 1) >= LAGS]
    patterns = ["own", "columns", "rows"]
    segments = hold_out.segments
    validation = mask_segments(segments, patterns, EFFORT, lags[-1], noise, hold_out.added_noise)
    if validation.hidden.sum() < MIN_CELLS or training.at(steps).lengths.max() < 2:
        return np.zeros(n_columns, bool)
    # Errors count relative to their sequence's size, or the largest would decide alone.
    size = scaler.estimate(validation.masked.with_values(validation.truth), causal=False).scale
    relative = []
    losses: list[float] = []
    for candidate in (scaler.only(np.zeros(n_columns, bool)), scaler):
        sample = candidate.estimate(training, causal=False).normalise(training).at(steps)
        process = learn_var_process(
            sample,
            hold_out.training_noise,
            lags,
            exempt=hold_out.intermittent,
            piecewise=hold_out.piecewise,
        )[0]
        # A running level can spoil smooth dynamics that a fixed one leaves alone.
        passes = [
            _errors(process, candidate, validation, noise, causal) for causal in (False, True)
        ]
        relative.append(np.concatenate([errors / size for errors, _ in passes]))
        losses.append(float(np.mean([loss for _, loss in passes])))
    ratios = _error_ratios(relative[1], relative[0], np.tile(validation.hidden, (2, 1)))
    counts = validation.hidden.sum(axis=0) * scaler.active + 1e-12
    sharpening = losses[0] - losses[1]
    # Sequences that are nearly flat can make the error fall for no good reason, hence the cap.
    fall = min(-np.average(np.log(ratios), weights=counts), max(sharpening, 0) + MIN_GAIN)
    pays = fall + sharpening > _required_gain(scaler, len(training.lengths))
    return pays & ((ratios < MAX_COLUMN_RATIO) | _levels_are_obvious(scaler))


def _errors(
    process: VARProcess,
    scaler: SequenceScaler,
    validation: MaskedValidation,
    noise: Floats | None,
    causal: bool,
) -> tuple[Floats, float]:
    """Each cell's absolute error, and the hidden ones' `_laplace_loss`."""
    scaling = scaler.estimate(validation.masked, causal)
    normalised = scaling.normalise(validation.masked)
    if causal:
        mean, variance, *_ = run_filter(process, normalised, noise, False)
    else:
        smoothed = process.smooth(normalised, noise, "variance")
        assert smoothed.covariance is not None
        mean = smoothed.mean
        variance = smoothed.covariance
    errors = np.abs(scaling.level + scaling.scale * mean - validation.truth)
    std = np.sqrt(scaling.scale**2 * variance + scaling.unseen_variance + 1e-24)
    return errors, _laplace_loss(errors[validation.hidden], std[validation.hidden])


def _error_ratios(errors: Floats, baseline: Floats, hidden: Booleans) -> Floats:
    """For each column, a geometric mean: an ordinary one would be all about a few hopeless gaps."""
    ratios = np.ones(hidden.shape[1])
    for column in np.flatnonzero(hidden.any(axis=0)):
        both = np.stack([each[hidden[:, column], column] for each in (errors, baseline)])
        logs = np.log(both + NEGLIGIBLE_ERROR * np.median(both) + 1e-12).mean(axis=1)
        ratios[column] = np.exp(logs[0] - logs[1])
    return ratios


def _sample_steps(training: Packed, held_out: Booleans) -> Integers:
    """Stretches of the steps that are not held out."""
    kept = np.flatnonzero(~held_out)
    n_rows = int(np.clip(MAX_CELLS // training.values.shape[1], 300, MAX_ROWS))
    return kept[sample_segments(training.at(kept), n_rows)]


def _laplace_loss(errors: Floats, std: Floats) -> float:
    """The negative log-likelihood, up to a constant, once a common factor is calibrated away."""
    return float(np.log(np.mean(errors / std) + 1e-12) + np.mean(np.log(std)))
