"""What the estimators with discrete states or regimes share after learning."""

from collections.abc import Callable, Mapping

import numpy as np

from .._runtime.user_warnings import warn
from .._typing import AnyArray, Floats, Integers


def interchangeable(
    count: int, reorder: Callable[..., Mapping[str, AnyArray]], *settings: Mapping[str, AnyArray]
) -> bool:
    """Whether the caller's settings treat all states alike, so that they may be put in order."""
    states: Integers = np.arange(count)
    shuffles = np.roll(states, 1), np.r_[states[:2][::-1], states[2:]]  # these generate all others
    return all(
        np.array_equal(value, setting[name])
        for setting in settings
        for order in shuffles
        for name, value in reorder(setting, order).items()
    )


def warn_of_spare_states(occupancy: Floats, rows: Floats, parameter: str) -> None:
    """``occupancy`` is the expected number of steps in each state."""
    count, distinct = (
        len(occupancy),
        len(np.unique(np.nan_to_num(rows[:: len(rows) // 2000 + 1]), axis=0)),
    )
    if distinct < count:
        problem = f"X has only {distinct} distinct rows for {parameter}={count}"
    elif count > 1 and occupancy.min() < 2:
        problem = f"One of the {count} states holds only {occupancy.min():.1f} rows"
    else:
        return
    warn(
        f"{problem}, so some states may be alike or spent on outliers. Lower {parameter}, or mark "
        "outliers as missing."
    )


def warn_of_dead_ends(moves: Floats, labels: AnyArray) -> None:
    """``moves`` is the expected number of transitions from each state to each."""
    stuck = (moves.sum(axis=1) - moves.diagonal() < 0.5) & (moves.diagonal() >= 2)
    if len(moves) > 1 and stuck.any():
        warn(
            f"State {labels.tolist()[stuck.argmax()]!r} is never left in the training data, so the "
            "model can hardly leave it. Raise pseudocount, or fit on more data."
        )
