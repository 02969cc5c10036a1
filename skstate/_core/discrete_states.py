"""Label switching and warnings about degenerate fits, for discrete states or regimes."""

from collections.abc import Callable, Mapping

import numpy as np

from .._runtime.user_warnings import warn
from .._typing import AnyArray, Floats, Integers

#: Distinct rows are counted among at most this many, evenly spaced.
MAX_ROWS_COMPARED = 2000
#: A state is degenerate if it is expected to hold fewer steps than this.
MIN_OCCUPANCY = 2
#: A state is absorbing if its expected exits round to zero, and it is expected to follow itself at
#: least this often.
MIN_EXITS = 0.5
MIN_SELF_TRANSITIONS = 2
#: Entered this often, it is a true end, such as a word's last sound, and no cause for a warning.
MIN_TRUE_ENDINGS = 5
#: A partition's overlap may begin in any state. So faint a chance leaves a true start as it is.
FAINT_START = 1e-100


def with_any_start(parameters: dict[str, Floats], weight: float = 1.0) -> dict[str, Floats]:
    """With that weight of the first state's distribution spread evenly."""
    start = parameters["start"]
    return parameters | {"start": (1 - weight) * start + weight / len(start)}


def reordered(
    parameters: Mapping[str, AnyArray], order: Integers, by_pair: tuple[str, ...] = ()
) -> dict[str, AnyArray]:
    """The parameters, or their masks, with state ``order[k]`` renumbered as k.

    The transition, its weights, and names that start with one of ``by_pair`` have two leading axes
    of states.
    """
    return {
        name: value[order][:, order]
        if name in ("transition", "transition_weights") or name.startswith(by_pair)
        else value[order]
        for name, value in parameters.items()
    }


def interchangeable(
    n_states: int, reorder: Callable[..., Mapping[str, AnyArray]], *settings: Mapping[str, AnyArray]
) -> bool:
    """Whether the caller's settings treat all states alike, so that they may be put in order.

    ``reorder(setting, permutation)`` renumbers the states in each array of a setting.
    """
    states: Integers = np.arange(n_states)
    # A rotation and one swap generate every permutation.
    rotation = np.roll(states, 1)
    swap = np.r_[states[:2][::-1], states[2:]]
    return all(
        np.array_equal(permuted, setting[name])
        for setting in settings
        for permutation in (rotation, swap)
        for name, permuted in reorder(setting, permutation).items()
    )


def warn_of_spare_states(occupancy: Floats, rows: Floats, parameter: str) -> None:
    """Warn if there are more states than the data support.

    ``occupancy`` is the expected number of steps in each state, and ``parameter`` names the option
    that sets how many states there are.
    """
    n_states = len(occupancy)
    stride = len(rows) // MAX_ROWS_COMPARED + 1
    n_distinct = len(np.unique(np.nan_to_num(rows[::stride]), axis=0))
    if n_distinct < n_states:
        problem = f"X has only {n_distinct} distinct rows for {parameter}={n_states}"
    elif n_states > 1 and occupancy.min() < MIN_OCCUPANCY:
        problem = f"One of the {n_states} states holds only {occupancy.min():.1f} rows"
    else:
        return
    warn(
        f"{problem}, so some states may be alike or spent on outliers. Lower {parameter}, or mark "
        "outliers as missing."
    )


def warn_of_absorbing_states(transition_counts: Floats, labels: AnyArray) -> None:
    """Warn of the first state that is absorbing in the expected ``transition_counts``."""
    self_transitions = transition_counts.diagonal()
    exits = transition_counts.sum(axis=1) - self_transitions
    absorbing = (exits < MIN_EXITS) & (self_transitions >= MIN_SELF_TRANSITIONS)
    absorbing &= transition_counts.sum(axis=0) - self_transitions < MIN_TRUE_ENDINGS
    if len(transition_counts) > 1 and absorbing.any():
        label = labels.tolist()[absorbing.argmax()]
        warn(
            f"State {label!r} is never left in the training data, so the model can hardly leave "
            "it. Raise pseudocount, or fit on more data."
        )
