"""Notice a series that stands still while nothing is logged, as a price does overnight."""

import numpy as np

from .._runtime.user_warnings import warn
from .._typing import Floats, Integers
from .clock import learn_opening_hours
from .table import Table

#: Fewer nights or weekends than this are too few to judge, and may be outages.
_MIN_CLOSURES = 8
#: A closure has at least this many absent steps.
_MIN_CLOSED_STEPS = 2
#: A column has memory if it changes this many times more over a long lag than over a short one.
_MIN_GROWTH = 1.3
#: A closure must change a column less than open time does, by this many standard errors.
_N_STANDARD_ERRORS = 2.5
#: Nothing is at stake if a column changes near closures by less than this fraction of its usual
#: change, as solar power does at dusk.
_MIN_ACTIVITY = 0.2
#: At most this many columns are looked at, evenly spaced.
_MAX_COLUMNS = 16


def warn_of_closures(table: Table) -> None:
    """Warn if hours that never have a row are counted as steps, and most columns rest in them.

    A temperature that is logged by day goes on changing at night, so there the count is right.
    """
    layout = table.layout
    clock = layout.clock
    if layout.steps is None or layout.time is None or clock is None:
        return
    if clock.unit != "seconds" or layout.time.values.dtype.kind != "M":
        return
    rows, steps, _ = layout.in_time_order()
    sequence = np.searchsorted(layout.bounds, steps, side="right")
    is_hole = np.diff(steps) > _MIN_CLOSED_STEPS
    if np.count_nonzero(is_hole) < _MIN_CLOSURES:
        return
    stamps = layout.time.take(rows)
    try:
        hours = learn_opening_hours(stamps, clock)
    except ValueError:
        return
    n_closed = np.where(is_hole, np.diff(steps) - hours.ratios(stamps), 0)
    closures = np.flatnonzero(n_closed >= _MIN_CLOSED_STEPS)
    if len(np.unique(stamps.local[closures].astype("datetime64[D]"))) < _MIN_CLOSURES:
        return
    columns = table.rows.T[:: -(-table.rows.shape[1] // _MAX_COLUMNS)]
    verdicts = [_rests(column[rows], sequence, closures, n_closed[closures]) for column in columns]
    if verdicts.count(True) > verdicts.count(False):
        warn(
            f"X has rows only at {hours.rule}. time_step='auto' counts the hours between as "
            "unobserved steps, but the values hardly move in them, so estimates near an opening "
            "or closing are worse than they need be. Set time_step='opening_hours', or "
            f"time_step={clock.describe()!r} to keep those steps."
        )


def _rests(values: Floats, sequence: Integers, closures: Integers, n_closed: Floats) -> bool | None:
    """Whether a column changes across closures as between neighbouring rows, and no more.

    This compares three points of its madogram, the mean absolute change by lag. It is None if the
    column has too few values there, is calm, or has no memory to lose.

    Parameters
    ----------
    values, sequence : ndarray of shape (n_rows,)
        In time order.
    closures, n_closed : ndarray of shape (n_closures,)
        The row before each closure, and its length in steps.
    """
    observed = np.flatnonzero(~np.isnan(values))
    if len(observed) < _MIN_CLOSURES:
        return None

    def at_or_before(rows: Integers) -> Integers:
        return observed[(np.searchsorted(observed, rows, side="right") - 1).clip(0)]

    def at_or_after(rows: Integers) -> Integers:
        return observed[np.searchsorted(observed, rows).clip(max=len(observed) - 1)]

    def change(start: Integers, stop: Integers) -> Floats:
        is_pair = (start < stop) & (sequence[start] == sequence[stop])
        return np.where(is_pair, np.abs(values[stop] - values[start]), np.nan)

    before = at_or_before(closures)
    after = at_or_after(closures + 1)

    def on_both_sides(lag: Integers) -> Floats:
        earlier = change(at_or_after(before - lag), before)
        return (earlier + change(after, at_or_before(after + lag))) / 2

    session = int(np.median(np.diff(closures)))
    n_apart = after - before
    whole = np.maximum(session - n_apart, 1)
    changes = np.array(
        [
            change(before, after),
            on_both_sides(n_apart),
            # Over a whole session a daily cycle cancels, and a closure may be shorter than one.
            on_both_sides(whole),
            on_both_sides(np.minimum(whole, n_closed.astype(np.int64) + n_apart)),
        ]
    )
    changes = changes[:, ~np.isnan(changes).any(axis=0) & (n_apart < whole)]
    if changes.shape[1] < _MIN_CLOSURES:
        return None
    across, near, *longer = changes
    far = min(longer, key=np.mean)
    is_calm = near.mean() < _MIN_ACTIVITY * np.nanmean(change(observed[:-1], observed[1:]))
    if is_calm or far.mean() <= _MIN_GROWTH * near.mean():
        return None
    standard_error = np.std(far - across, ddof=1) / np.sqrt(len(far))
    is_nearer_to_rest = across.mean() ** 2 < near.mean() * far.mean()
    return bool(is_nearer_to_rest and np.mean(far - across) > _N_STANDARD_ERRORS * standard_error)
