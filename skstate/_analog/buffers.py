"""The arrays that the forward and backward recursions read and write."""

from typing import NamedTuple

import numpy as np

from .._typing import Floats, Integers

#: The ``excluded_states`` of `Observations` when every step may be in any state.
NO_EXCLUDED_STATES = np.empty((0, 2), np.int64)


class Observations(NamedTuple):
    """The data of a forward pass."""

    #: (n_steps, n_features), with NaN at the missing cells.
    rows: Floats
    #: (n_steps,), 0 where a sequence starts.
    age: Integers
    #: (n_steps, 2): the half-open range of states that each step may not be in. It has no rows if
    #: nothing is excluded.
    excluded_states: Integers


class Distributions(NamedTuple):
    """The sparse state distributions of a block of steps, end to end.

    Slot ``s`` has ``states[starts[s]:stops[s]]``, with the matching ``probabilities``. The block's
    first step is in slot 1, and slot 0 holds the step before it.
    """

    #: (n_slots,) each.
    starts: Integers
    stops: Integers
    #: (n_entries,) each.
    states: Integers
    probabilities: Floats
    #: (n_slots,): the probability that was spread evenly over the catalog on entering each step.
    recovery_mass: Floats


def make_distributions(n_entries: int) -> Distributions:
    """Empty buffers. A block ends when it runs out of either entries or slots."""
    # Three more slots: for the step before the block, for the step after it, and a spare.
    n_slots = min(n_entries, 2**16) + 3
    return Distributions(
        starts=np.zeros(n_slots, np.int64),
        stops=np.zeros(n_slots, np.int64),
        states=np.empty(n_entries, np.uint32),
        probabilities=np.empty(n_entries),
        recovery_mass=np.zeros(n_slots),
    )


class Scratch(NamedTuple):
    """The working arrays of one step of a forward recursion."""

    #: (n_states,): the predicted probability of every state. It is all zero between steps.
    predicted: Floats
    #: (n_states + 1,) each: the states that are possible at this step, and two numbers for each.
    active: Integers
    weights: Floats
    half_mahalanobis: Floats


def make_scratch(n_states: int) -> Scratch:
    """The lists have a spare entry, since a branchless append writes before it counts."""
    return Scratch(
        predicted=np.zeros(n_states),
        active=np.empty(n_states + 1, np.uint32),
        weights=np.empty(n_states + 1),
        half_mahalanobis=np.empty(n_states + 1),
    )
