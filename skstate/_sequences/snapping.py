"""Choose the step of an untidy log, and give each of its stamps a place on that grid."""

from dataclasses import replace

import numpy as np

from .._typing import AnyArray, Booleans, Floats, Integers
from .clock import JITTER, RESTART, Clock, learn_opening_hours, learn_step, rounding_error, show
from .columns import Column
from .grid import Grid, in_fine_units, resultants

#: A row that was sent again comes within this fraction of the usual distance between stamps. Two
#: readings a day that are half an hour apart are then both kept.
_MAX_ECHO = 0.02
#: The usual distance is this quantile, which holds even if every row was sent twice.
_USUAL_QUANTILE = 0.75
#: Stamps are regular if at most this fraction of their distances is off the step. Of random
#: stamps, more than half are.
_MAX_IRREGULAR = 0.1
#: Stamps keep a beat if the mean resultant length of their phases is above this. It is 0 for
#: random stamps, and 0.5 for a jitter that is uniform within 0.3 of a step.
_MIN_RESULTANT = 0.45
#: Stamps are finer than the step if their usual distance is below this many steps.
_MAX_FINER = 0.6
#: The steps that loggers are set to, in seconds, from a minute to a day.
_USUAL_STEPS = (
    np.array([1, 2, 3, 5, 6, 10, 15, 20, 30, 60, 120, 180, 240, 360, 480, 720, 1440]) * 60
)
#: Below a minute, and for plain numbers, they are these times a power of ten.
_USUAL_DIGITS = np.array([1, 1.5, 2, 2.5, 3, 4, 5, 6, 10])
_WEEK = 7 * 86400.0


def choose_step(clock: Clock | None, stamps: Column, sequence: Integers) -> Clock | None:
    """The given clock, or that of sorted stamps with repeats; None if no sequence has two."""
    if clock is not None:
        clock.check_type(stamps)
        if clock.is_known:
            return clock
    distances = np.diff(in_fine_units(stamps.values)).astype(np.float64)
    within = np.diff(sequence) == 0
    if not (distances[within] > 0).any():
        return None
    usual = np.quantile(distances[within & (distances > 0)], _USUAL_QUANTILE, method="lower")
    for echo in (_MAX_ECHO * usual, 0.0):
        rows = np.flatnonzero(np.append(True, ~within | (distances > echo)))
        are_echoes = within & (distances > 0) & (distances <= echo)
        # A burst of close stamps is the step itself, between long pauses.
        if np.count_nonzero(are_echoes[1:] & are_echoes[:-1]) > are_echoes.sum() / 2:
            continue
        learnt = _regular_step(stamps.take(rows), sequence[rows])
        if clock is not None:
            # The sessions of one day need not share a beat.
            learnt = learnt or learn_step(stamps.take(rows), np.diff(sequence[rows]) == 0)
            return learnt and learn_opening_hours(stamps, learnt)
        if learnt is not None:
            return learnt
    examples = ", ".join(show(stamps, row) for row in rows[:4])
    raise ValueError(
        f"The stamps of {stamps.name!r} keep no regular step: they start {examples}. Give "
        "regularize the time_step that you want. If the table mixes several series, name their "
        "label in id_column."
    )


def _regular_step(stamps: Column, sequence: Integers) -> Clock | None:
    """The step of distinct stamps, or None if they keep none."""
    within = np.diff(sequence) == 0
    clock = learn_step(stamps, within)
    assert clock is not None
    ratios = clock.ratios(stamps)
    if clock.calendar is None and rounding_error(ratios[within]).any():
        # Heavy jitter biases the learnt step, and a small bias soon leaves the beat.
        usual = replace(clock, size=_usual_step(clock, np.median(ratios[within]) * clock.size))
        best = max(clock, usual, key=lambda each: _concentration(each.ratios(stamps), sequence))
        if _concentration(best.ratios(stamps), sequence) > _MIN_RESULTANT:
            return best
    is_off = (rounding_error(ratios) > JITTER) & (ratios < RESTART)
    return clock if is_off[within].mean() <= _MAX_IRREGULAR else None


def _usual_step(clock: Clock, distance: float) -> float:
    """The step that a person would have set which is nearest to this distance."""
    if clock.unit == "seconds" and distance > _USUAL_STEPS[0]:
        steps = _USUAL_STEPS
    else:
        steps = _USUAL_DIGITS * 10.0 ** np.floor(np.log10(distance))
    return float(f"{steps[np.argmin(np.abs(np.log(steps / distance)))]:.12g}")


def _concentration(ratios: Floats, sequence: Integers) -> float:
    """The mean resultant length of the stamps' phases, less what random phases would have."""
    lengths = np.abs(resultants(np.append(0.0, np.cumsum(ratios)), sequence))
    return float((lengths - np.sqrt(np.bincount(sequence))).sum() / len(sequence))


def place_stamps(grid: Grid, sequence: Integers) -> tuple[Grid, AnyArray, Integers]:
    """As `Grid.snap`, but stamps that keep no beat of this step go to the start of theirs."""
    clock = grid.clock
    stamps = grid.zone.stamps
    ratios = clock.ratios(stamps)
    clock.check_open(stamps, strict=True)
    within = np.diff(sequence) == 0
    distinct: Booleans = within & (stamps.values[1:] != stamps.values[:-1])
    if not distinct.any() or clock.unit == "opening_hours":
        return grid, *grid.snap(sequence)
    are_finer = np.quantile(ratios[distinct], _USUAL_QUANTILE) < _MAX_FINER
    if clock.calendar is not None or (clock.unit == "seconds" and clock.size >= _WEEK):
        if are_finer:
            raise ValueError(
                f"The stamps of {stamps.name!r} are much closer than the time step "
                f"{clock.describe()!r}. To summarise weeks or calendar periods, use pandas' "
                "resample or polars' group_by_dynamic, which let you choose their ends."
            )
        return grid, *grid.snap(sequence)
    off_step = np.abs(ratios - np.rint(ratios))[distinct] > JITTER
    is_irregular = off_step.mean() > _MAX_IRREGULAR and off_step.sum() > 2
    if are_finer or (is_irregular and _concentration(ratios * within, sequence) < _MIN_RESULTANT):
        return _bin(grid, sequence)
    return grid, *grid.snap(sequence)


def _bin(grid: Grid, sequence: Integers) -> tuple[Grid, AnyArray, Integers]:
    """Count whole steps since the first local midnight, or since 0, as pandas' resample does."""
    stamps = grid.zone.stamps
    size = grid.clock.size
    grid = replace(grid, keeps_local_hour=stamps.wall is not None and size % 86400 == 0)
    values = in_fine_units(stamps.values)
    origin = np.zeros(1, values.dtype)
    if values.dtype.kind == "M":
        midnight = stamps.local.min(keepdims=True).astype("datetime64[D]")
        origin = grid.zone.to_utc(midnight.astype(values.dtype))
    elapsed = values - origin
    if values.dtype.kind in "mM":
        elapsed = elapsed / np.timedelta64(1, "s")
    counts = np.rint(elapsed / size).astype(np.int64)
    counts -= grid.shift(origin.repeat(len(counts)), counts) > values
    return grid, origin.repeat(sequence[-1] + 1), counts
